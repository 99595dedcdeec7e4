"""The weak residuals of a PDE on one tile, their Jacobian in the samples, and their variances.

A tile is a box of the grid, with time as its first axis, and a field is an array of values on it. For each
equation and each of the tile's test functions ψ_k, the residual is r_k = ∫ ψ_k (u_t - Φ(u) c), with terms Φ,
coefficients c, and the rate u_t. Arrays of residuals have the shape (equations, test functions). Noise ε in
the samples changes r by J ε to first order, where

    (J ε)_k = Σ over derivatives α and columns q of ∫ ψ_k ∂^α(f[α, q] · ε_q).

A column is a measured state or input, α (`orders`) is a derivative's order along each axis, and the fields f
are called sensitivities. The integral of a derivative is one integral matrix (test functions, points) applied
along each axis.

The noise has a white part, a part that is correlated between nearby samples, a constant offset for each
sensor (position in space), and an error at fronts (jumps that the grid does not resolve). Its spectrum is the
variance of the first two parts in each test function, relative to white noise. The PDE's own error, beyond
the noise, has a variance of `misspecification` times the local mean square of the rate's integrals.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from sympy import Expr, Symbol

from mfsindy.data.observations import Array, Orders
from mfsindy.likelihood.spline.mesh import along_axes
from mfsindy.likelihood.weak.integrals import TermIntegrals
from mfsindy.likelihood.weak.noise import GridNoise, SampleCovariance, local_power
from mfsindy.likelihood.weak.tiles import apply_along_each
from mfsindy.tuning import WEAK_LONG_CORRELATION, WEAK_UNCANCELLED_FRACTION


@dataclass(frozen=True)
class VarianceComponents:
    """The residuals' variances (..., equations, test functions) under each source of error, at unit size."""

    white: Array  # with a first axis for the columns
    correlated: Array  # likewise, and still to be multiplied by the correlated part's spectrum
    offsets: Array  # likewise
    fronts: Array  # summed over the columns
    # The rate's squared integrals, averaged over neighbouring frequencies. The variance of the PDE's own
    # error is taken to be in proportion to this.
    rate_power: Array

    def total(self, noise: GridNoise, spectrum: Array | float) -> Array:
        """Return the residuals' variances under this noise, whose spectrum is given."""
        white = noise.white_fraction * np.tensordot(noise.variances, self.white, 1)
        total = white + noise.front_variance_factor * self.fronts
        if noise.is_correlated:
            total += (spectrum - noise.white_fraction) * np.tensordot(noise.variances, self.correlated, 1)
        if noise.offset_variance_ratio:
            total += noise.offset_variance_ratio * np.tensordot(noise.variances, self.offsets, 1)
        return (total + noise.misspecification[:, None] * self.rate_power).clip(1e-300)


class Residuals:
    """The residuals (`values`) of a PDE, which is given as each equation's terms with their coefficients.

    `covariance` is the covariance of the tile's samples, as it was estimated without the PDE.
    """

    def __init__(
        self,
        integrals: TermIntegrals,
        equations: Sequence[Mapping[Expr, float]],
        covariance: SampleCovariance,
    ) -> None:
        self.integrals = integrals
        self.tile = integrals.tile
        self.front_variances = covariance.front_variances
        self._sample_noise = covariance.noise
        # Each equation with all its terms on the left-hand side.
        self._equations = [
            {Symbol(lhs): 1.0} | {term: -c for term, c in equation.items()}
            for lhs, equation in zip(integrals.variables.lhs, equations)
        ]
        self._sensitivities = [integrals.sensitivities(equation) for equation in self._equations]
        self.values = self._integrate(coarse=False)

    @cached_property
    def interpolation_error(self) -> Array:
        """The change of the residuals when the samples are interpolated with a lower degree."""
        return self._integrate(coarse=True) - self.values

    def jacobian_times(self, noise: Mapping[int, Array]) -> Array:
        """Return J ε, for noise that is given by column and is zero in all other columns."""
        response = np.zeros(self.values.shape)
        for row, sensitivities in zip(response, self._sensitivities):
            for orders, keys in itertools.groupby(sorted(sensitivities), lambda key: key[0]):
                fields = [
                    sensitivities[orders, column] * noise[column] for _, column in keys if column in noise
                ]
                if fields:
                    row += self.tile.integrate(sum(fields[1:], fields[0]), orders)
        return response

    def jacobian_transposed_times(self, multipliers: Array) -> dict[int, Array]:
        """Return Jᵀ λ by column, for one multiplier λ per residual. Zero columns may be left out."""
        fields: dict[int, Array] = {}
        for row, sensitivities in zip(multipliers, self._sensitivities):
            if not row.any():
                continue
            for orders, keys in itertools.groupby(sorted(sensitivities), lambda key: key[0]):
                on_grid = self.tile.integrate_transposed(row, orders)
                for _, column in keys:
                    if column in fields:
                        fields[column] += sensitivities[orders, column] * on_grid
                    else:
                        fields[column] = sensitivities[orders, column] * on_grid
        return fields

    @cached_property
    def components(self) -> VarianceComponents:
        """The diagonal of the residuals' covariance, split by the source of the error."""
        tile = self.tile  # its `relative_variances` are the samples' stated variances divided by their mean
        rate_power = []
        for lhs in self.integrals.variables.lhs:
            moving_average, _ = local_power(
                self.integrals.smoothed(Symbol(lhs)).reshape(tile.test_shape) ** 2
            )
            rate_power.append(moving_average)
        return VarianceComponents(
            white=self._independent_variances(tile.relative_variances, tile.integral_matrices),
            correlated=self._independent_variances(tile.relative_variances, self._correlated_matrices),
            offsets=self._offset_variances(),
            fronts=self._independent_variances(self.front_variances, tile.integral_matrices).sum(0),
            rate_power=np.reshape(rate_power, self.values.shape),
        )

    def cancelled_variances(self, noise: GridNoise) -> Array:
        """Return the variance that is missing where one derivative undoes another's response to the noise.

        Added to a residual's variance, the result raises it to at least a set fraction of what it would be if
        the derivatives' responses were independent.
        """
        spectrum = noise.test_function_spectrum(self.tile)
        separate = np.zeros(self.values.shape)
        for row, sensitivities in zip(separate, self._sensitivities):
            for (orders, column), field in sensitivities.items():
                matrices = self.tile.integral_matrices(orders)
                unit_variances = noise.white_fraction * _squared_norms(matrices)
                if noise.is_correlated:
                    correlated = _squared_norms(self._correlated_matrices(orders))
                    unit_variances += (spectrum - noise.white_fraction) * correlated
                summed_over_time = [matrices[0].sum(1, keepdims=True), *matrices[1:]]
                unit_variances += noise.offset_variance_ratio * _squared_norms(summed_over_time)
                row += np.mean(np.square(field)) * noise.variances[column] * unit_variances
        return (WEAK_UNCANCELLED_FRACTION * separate - self.components.total(noise, spectrum)).clip(0)

    @cached_property
    def derivative_variances(self) -> Array:
        """The variances that noise in space derivatives of every order would add to the residuals.

        Each derivative is taken to be a term of the PDE, with a coefficient that makes it as large as the
        rate.
        """
        integrals, tile = self.integrals, self.tile
        rate_squares = np.array(
            [np.sum(integrals.smoothed(Symbol(lhs)) ** 2) for lhs in integrals.variables.lhs]
        )
        directions = np.eye(len(tile.axes), dtype=int)[1:]  # the orders of each first space derivative
        total = np.zeros(self.values.shape[1])
        for state in range(len(rate_squares)):
            first = self._derivative_power(state, directions)
            second = self._derivative_power(state, 2 * directions)
            if not min(first, second) > 0:
                continue
            for axis, direction in zip(tile.axes[1:], directions):
                for order in range(1, axis.highest_order + 1):
                    # Higher derivatives are too rough to be measured, so their power is extrapolated.
                    power = first * (second / first) ** (order - 1)
                    unit_variances = _squared_norms(tile.integral_matrices(order * direction))
                    total += np.mean(integrals.variances[state]) * unit_variances / power
        return np.outer(rate_squares, total)

    def _integrate(self, *, coarse: bool) -> Array:
        rows = [
            sum(c * self.integrals.sampled(term, coarse=coarse) for term, c in equation.items())
            for equation in self._equations
        ]
        return np.array(rows)

    def _derivative_power(self, state: int, derivatives: Array) -> float:
        """Return the sum of squares of a smoothed derivative's integrals, averaged over some derivatives."""
        symbols = [self.integrals.variables.symbol((state, tuple(orders))) for orders in derivatives]
        return np.mean([np.sum(self.integrals.smoothed(symbol) ** 2) for symbol in symbols])

    def _derivative_pairs(self, equation: int, column: int) -> Iterator[tuple[int, Orders, Orders]]:
        """Yield the terms of (Σ_α ∂^α)² for one column's derivatives α: a multiplicity and two orders."""
        derivatives = sorted(orders for orders, q in self._sensitivities[equation] if q == column)
        for first, second in itertools.combinations_with_replacement(derivatives, 2):
            yield (1 if first == second else 2), first, second

    def _independent_variances(
        self, variances: Sequence[Array | float], matrices: Callable[[Orders], list[Array]]
    ) -> Array:
        """Return the residuals' variances that are due to independent noise in each column.

        `variances` are the noise's, and `matrices` gives the integral matrices of a derivative.
        """
        result = np.zeros((len(variances), *self.values.shape))
        for column, equation in np.ndindex(result.shape[:2]):
            if not np.any(variances[column]):
                continue
            sensitivities = self._sensitivities[equation]
            for count, first, second in self._derivative_pairs(equation, column):
                products = [a * b for a, b in zip(matrices(first), matrices(second))]
                field = sensitivities[first, column] * sensitivities[second, column] * variances[column]
                field = np.broadcast_to(field, self.tile.shape)
                result[column, equation] += count * apply_along_each(products, field).ravel()
        return result.clip(0)

    def _correlated_matrices(self, orders: Orders) -> list[Array]:
        """Return a derivative's integral matrices, scaled for how much correlated noise they pass.

        Their rows are rougher than the test functions, and so pass less of that noise than the spectrum says.
        If the samples show no correlation, the scaling is for a long correlation, the only kind that the
        samples could have hidden.
        """
        noise = self._sample_noise
        if not noise.is_correlated:
            noise = replace(noise, correlation_lengths=np.full(len(orders), WEAK_LONG_CORRELATION))
        matrices = []
        for axis, by_lag, order in zip(self.tile.axes, noise.correlations(self.tile), orders):
            # `variance_ratios` divides each integral's variance under this noise by that under white noise.
            ratios = axis.variance_ratios(by_lag, order) / axis.variance_ratios(by_lag).clip(1e-9)
            matrices.append(axis.integral_matrix(order) * np.sqrt(ratios)[:, None])
        return matrices

    def _offset_variances(self) -> Array:
        """Return the residuals' variances that are due to sensor offsets of unit variance in each column."""
        tile = self.tile
        result = np.zeros((len(tile.values), *self.values.shape))
        for column, equation in np.ndindex(result.shape[:2]):
            # An offset is constant in time, so the integral over time comes before the square.
            over_time = {
                orders: along_axes(tile.integral_matrices(orders)[:1], np.broadcast_to(field, tile.shape))
                for (orders, q), field in self._sensitivities[equation].items()
                if q == column
            }
            for count, first, second in self._derivative_pairs(equation, column):
                pairs = zip(tile.integral_matrices(first)[1:], tile.integral_matrices(second)[1:])
                over_space = along_axes([a * b for a, b in pairs], over_time[first] * over_time[second])
                result[column, equation] += count * over_space.ravel()
        return result.clip(0)


def _squared_norms(matrices: Sequence[Array]) -> Array:
    """Return the squared norm of each row of the matrices' Kronecker product."""
    return reduce(np.multiply.outer, [np.sum(matrix**2, 1) for matrix in matrices]).ravel()
