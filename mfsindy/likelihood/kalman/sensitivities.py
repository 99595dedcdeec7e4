"""How a series depends on the numbers inside its law, and what is known of those before any sample."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import helmert

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.collocation import Responses
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.model.parameters import ParameterLayout
from mfsindy.model.terms.evaluation import Evaluator, slope, where_defined

_SPREADS = (1e-3, 3.0)  # of a population, over its mean: from as good as one value, to no pooling at all


class Sensitivities:
    """Of the rates, the samples and the starts, in the chosen slots."""

    def __init__(
        self, grid: Discretisation, evaluate: Evaluator, law: Array, numbers: Array, chosen: Array
    ) -> None:
        """`law` is (states, terms)."""
        self.grid, self.evaluate, self.numbers, slots = grid, evaluate, numbers, grid.problem.layout
        owners, self.where = np.unique(slots.parameter_index[chosen], return_inverse=True)
        self.symbols, rates = [slots.parameters[k].symbol for k in owners], grid.rates
        self.acts = (slots.run_index[chosen] < 0) | (
            slots.run_index[chosen] == grid.mesh.run[:, None]
        )  # (nodes, chosen)
        self.scaled = law / rates.lhs_units[:, None]
        self.pairs = np.argwhere(
            grid.problem.library.has_parameter[:, owners] & law.any(0, keepdims=True).T
        ).tolist()
        self.impulses = np.zeros((len(grid.mesh), 3, len(grid.units), len(owners)))
        for j, k in self.pairs:
            force = where_defined(evaluate.matrix([slope(rates.terms[j], self.symbols[k])])[0])
            self.impulses[:, :, rates.forced :, k] += force[:, :, None] * self.scaled[:, j]
        self.impulses *= grid.mesh.lengths[:, None, None, None]

    def drive(self, responses: Responses) -> Array:
        """(nodes, unknowns, chosen)"""
        grid = self.grid
        drive = responses.end @ self.impulses.reshape(len(grid.mesh), -1, len(self.symbols))
        for k, symbol in enumerate(self.symbols):
            drive[grid.mesh.first, :, k] = grid.stated_starts(self.numbers, symbol)
        return drive[:, :, self.where] * self.acts[:, None]

    def of_outputs(self) -> Array:
        """(nodes, outputs, chosen)"""
        slopes = np.dstack([self.grid.rates.outputs(self.evaluate, x)[:, -1] for x in self.symbols])
        return where_defined(slopes)[:, :, self.where] * self.acts[:, None]

    def of_loadings(self, weights: Array) -> Array:
        """(chosen,): the gradient of Σ weights·loadings."""
        by_node = np.transpose([self.grid.rates.of_loadings(self.evaluate, weights, x) for x in self.symbols])
        return (by_node[:, self.where] * self.acts).sum(0)

    def stage_impulses(self, step: Array) -> Array:
        by_owner = (self.acts * step) @ (self.where[:, None] == np.arange(len(self.symbols)))
        return np.einsum("ksip,kp->ksi", self.impulses, by_owner)

    def of_jacobians(self, weights: Array) -> Array:
        """(chosen,): the gradient of Σ weights·Jacobian, given (unknowns, equations, nodes·3)."""
        rates, by_node = self.grid.rates, np.zeros((len(self.acts), len(self.symbols)))
        for j, k in self.pairs:
            for i, derivative in rates.derivatives[j]:
                mixed = self.evaluate(slope(derivative, self.symbols[k]))
                own = (self.scaled[:, j] @ weights[i]).reshape(-1, 3)
                by_node[:, k] += rates.units[i] * where_defined(mixed * own).sum(1)
        return (by_node[:, self.where] * self.acts).sum(0)


def _contrasts(slots: ParameterLayout, numbers: Array, own: Array) -> tuple[Array, Array]:
    """How a parameter differs between runs, and the slopes of that; in logarithms if it keeps its sign."""
    values, contrasts = numbers[own], helmert(len(own))
    if (values * values[0] > 0).all():
        return contrasts @ np.log(np.abs(values)), contrasts / values
    size = slots.scales(numbers)[own].max()
    return contrasts @ values / size, contrasts / size


def _populations(slots: ParameterLayout, numbers: Array, chosen: Array) -> Iterator[tuple[int, Array, Array]]:
    """The slot of each one's spread, its contrasts, and their slopes in the `chosen` slots."""
    for own, spread in slots.populations:
        if own[0] in chosen:
            apart, slopes = _contrasts(slots, numbers, own)
            yield spread, apart, slopes @ (own[:, None] == chosen)


def population_rows(slots: ParameterLayout, numbers: Array, chosen: Array) -> Array:
    """(rows, chosen + 1): the runs' values are drawn from one normal distribution, as in a mixed model."""
    rows = [np.c_[slopes, -apart] / numbers[i] for i, apart, slopes in _populations(slots, numbers, chosen)]
    return np.vstack([np.zeros((0, len(chosen) + 1)), *rows])


def population_charge(
    slots: ParameterLayout, numbers: Array, chosen: Array, root: Array
) -> tuple[float, Array]:
    """What integrating the runs' values out adds to the deviance, with a flat prior on each spread.

    `root` is that of the chosen slots' covariance. With the charge comes a basis for the columns of the
    root that are integrated over.
    """
    found = list(_populations(slots, numbers, chosen))
    if not found:
        return 0.0, np.zeros((root.shape[1], 0))
    basis, upper = np.linalg.qr(np.vstack([slopes @ root / numbers[i] for i, _, slopes in found]).T)
    return float(-2 * np.log([*np.abs(upper.diagonal()), *(numbers[i] for i, _, _ in found)]).sum()), basis


def respread(slots: ParameterLayout, numbers: Array, chosen: Array, root: Array) -> Array:
    """After a step of expectation-maximisation in the spreads."""
    numbers = numbers.copy()
    for i, apart, slopes in list(_populations(slots, numbers, chosen)):
        squares = apart @ apart + np.sum((slopes @ root) ** 2)
        numbers[i] = np.clip(np.sqrt(squares / max(slots.runs - 2, 1e-9)), *_SPREADS)
    return numbers
