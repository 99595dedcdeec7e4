"""The library's terms and their slopes at the stages of a path."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.interpolation import interpolant
from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman import collocation
from mfsindy.likelihood.kalman.mesh import Mesh
from mfsindy.likelihood.problem import Problem
from mfsindy.model.terms.evaluation import Evaluator, slope, where_defined

_SWITCH = 0.25  # the width of a smoothed sign, in changes of its argument over an interval
_STUCK = 1e-3  # its least width, in deviations of the argument


class Rates:
    """A path holds the standardised states and, in second order, their rates after them."""

    def __init__(
        self,
        problem: Problem,
        mesh: Mesh,
        holds: Mapping[str, str],
        units: Array,
        reference: Array,
        numbers: Array,
    ) -> None:
        """`units` are those of the unknowns. Along `reference`, each sign is smoothed over its interval."""
        self.problem, self.mesh, self.holds, self.units = problem, mesh, holds, units
        variables, self.numbers = problem.library.variables, numbers
        self.states, self.symbols = len(variables.states), variables.state_vector
        self.shift = np.r_[problem.shift[: self.states], np.zeros(len(units) - self.states)]
        self.forced = len(units) - self.states  # the first of the unknowns whose rates the law gives
        self.lhs_units = units[self.forced :] * (problem.map_step or 1.0)  # of a standardised rate
        self.known = {Symbol(variables.axes[0]): mesh.stages, **self.inputs(holds)}
        self.terms = [self._smoothed(term, self.evaluator(reference)) for term in problem.library.terms]

    def inputs(self, holds: Mapping[str, str]) -> dict[Symbol, Array]:
        values = {name: np.empty((len(self.mesh), 3)) for name in holds}
        for run in np.unique(self.mesh.run) if holds else ():
            own = self.mesh.run == run
            for name, hold in holds.items():
                curve = interpolant(
                    self.problem.runs[run].inputs[name], "linear" if self.problem.map_step else hold
                )
                values[name][own] = curve(self.mesh.stages[own].reshape(-1, 1)).reshape(-1, 3)
        return {Symbol(name): value for name, value in values.items()}

    def _smoothed(self, term: Expr, evaluate: Evaluator) -> Expr:
        """A jump has no slope, and Gauss-Newton would not see that the time of a switch can move."""
        smooth = {}
        for jump in () if self.problem.map_step else term.atoms(sympy.sign):
            argument = np.nan_to_num(evaluate.matrix(jump.args)[0])
            change = np.abs(argument[:, 2] - argument[:, 0]) / (1 - collocation.STAGES[0])
            width = Symbol(f"width of {jump}")
            self.known[width] = np.maximum(_SWITCH * change, _STUCK * (argument.std() or 1.0))[:, None]
            smooth[jump] = sympy.tanh(jump.args[0] / width)
        return term.xreplace(smooth)

    def evaluator(
        self, path: Array, numbers: Array | None = None, known: Mapping[Symbol, Array] | None = None
    ) -> Evaluator:
        values = {x: path[:, :, i] * self.units[i] + self.shift[i] for i, x in enumerate(self.symbols)}
        values |= self.problem.layout.by_symbol(
            self.numbers if numbers is None else numbers, self.mesh.run[:, None]
        )
        return Evaluator({**values, **self.known, **(known or {})})

    def outputs(self, evaluate: Evaluator, symbol: Symbol | None = None) -> Array:
        """(nodes, 3, outputs): what the observed columns measure, standardised; or its slope in a symbol."""
        outputs, problem = self.problem.library.outputs, self.problem
        values = evaluate.matrix(outputs if symbol is None else [slope(h, symbol) for h in outputs])
        shift = problem.shift[self.states :] * (symbol is None)
        return (values.transpose(1, 2, 0) - shift) / problem.scale[self.states :]

    def quantities(self, path: Array, numbers: Array) -> Array:
        """(nodes, 3, quantities), standardised."""
        if not self.problem.library.outputs:
            return path[:, :, : self.states]
        return np.dstack([path[:, :, : self.states], self.outputs(self.evaluator(path, numbers))])

    def loadings(self, evaluate: Evaluator) -> Array:
        """(nodes, outputs, unknowns): the slopes of the outputs at the nodes."""
        return where_defined(np.dstack([self.outputs(evaluate, x)[:, -1] for x in self.symbols]) * self.units)

    def of_loadings(self, evaluate: Evaluator, weights: Array, symbol: Symbol) -> Array:
        """(nodes,): the slope of Σ weights·loadings in a symbol."""
        terms = [slope(slope(h, x), symbol) for h in self.problem.library.outputs for x in self.symbols]
        mixed = where_defined(evaluate.matrix(terms)[:, :, -1].T.reshape(weights.shape))
        return np.sum(weights * mixed * self.units / self.problem.scale[self.states :, None], (1, 2))

    def values(self, evaluate: Evaluator, columns: Sequence[int] | Array) -> Array:
        """(columns, nodes, 3)"""
        return evaluate.matrix([self.terms[j] for j in columns])

    def at_nodes(self, evaluate: Evaluator) -> Array:
        """(nodes, terms), zero where a term is undefined."""
        return where_defined(evaluate.matrix(self.terms)[:, :, -1].T)

    def slopes(self, evaluate: Evaluator, column: int) -> list[tuple[int, Array | float]]:
        """Of one term, in each standardised unknown that it has."""
        return [(i, evaluate(derivative) * self.units[i]) for i, derivative in self.derivatives[column]]

    @cached_property
    def derivatives(self) -> list[list[tuple[int, Expr]]]:
        """Of each term, in each unknown that it has."""
        return [
            [(i, slope(term, x)) for i, x in enumerate(self.symbols) if x in term.free_symbols]
            for term in self.terms
        ]

    def bends(self, evaluate: Evaluator, coefficients: Array, weights: Array) -> Array:
        """(nodes, 3, unknowns): the gradient of Σ weights·Jacobian, given (unknowns, equations, nodes·3)."""
        gradient, scaled = np.zeros(weights.shape[::2]), coefficients / self.lhs_units[:, None]
        for j in np.flatnonzero(coefficients.any(0)).tolist():
            for i, derivative in self.derivatives[j]:
                for k, x in enumerate(self.symbols):
                    if x in derivative.free_symbols:
                        bend = evaluate.matrix([slope(derivative, x)]).ravel() * self.units[i] * self.units[k]
                        gradient[k] += bend * (scaled[:, j] @ weights[i])
        return gradient.T.reshape(-1, 3, len(gradient))

    def law(self, path: Array, evaluate: Evaluator, coefficients: Array) -> tuple[Array, Array]:
        """The standardised rates (nodes, 3, unknowns), and their Jacobians (nodes, 3, unknowns, unknowns)."""
        rates, jacobians = np.zeros(path.shape), np.zeros((*path.shape, path.shape[-1]))
        for i in range(self.forced):
            jacobians[:, :, i, self.states + i] = ratio = self.units[self.states + i] / self.units[i]
            rates[:, :, i] = ratio * path[:, :, self.states + i]
        scaled = coefficients / self.lhs_units[:, None]
        for j in np.flatnonzero(coefficients.any(0)).tolist():
            value, slopes = evaluate(self.terms[j]), self.slopes(evaluate, j)
            for e in np.flatnonzero(scaled[:, j]):
                rates[:, :, self.forced + e] += scaled[e, j] * value
                for i, derivative in slopes:
                    jacobians[:, :, self.forced + e, i] += scaled[e, j] * derivative
        if step := self.problem.map_step:  # a map's increment
            rates -= (path + self.shift / self.units) / step
            jacobians -= np.eye(self.states) / step
        # A power has no slope at a state that is just zero, as at a known start.
        return rates, jacobians if np.isfinite(jacobians.sum()) else np.where(
            np.isnan(jacobians), 0, jacobians
        )
