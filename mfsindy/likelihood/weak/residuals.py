"""A law's integrals on one tile, which noise alone should keep from zero, and their covariance."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from sympy import Expr, Symbol

from mfsindy.data.observations import Array, Orders
from mfsindy.likelihood.spline.mesh import along_axes
from mfsindy.likelihood.weak.noise import LONG_BLUR, Covariance, GridNoise, local_power
from mfsindy.likelihood.weak.terms import Slopes, Terms
from mfsindy.likelihood.weak.tiles import along_all
from mfsindy.progress import heartbeat


class Residuals:
    """Arrays over the test functions are (equations, test functions)."""

    def __init__(self, terms: Terms, laws: Sequence[Mapping[Expr, float]], seen: Covariance) -> None:
        self.terms, self.tile, self.unresolved, self._seen = terms, terms.tile, seen.unresolved, seen.noise
        self._sides = [
            {Symbol(lhs): 1.0} | {term: -c for term, c in law.items()}
            for lhs, law in zip(terms.variables.lhs, laws)
        ]
        self.slopes: list[Slopes] = [terms.slopes(side) for side in self._sides]
        self.values = self._values(coarse=False)

    def _values(self, *, coarse: bool) -> Array:
        sampled = self.terms.sampled
        return np.array([sum(c * sampled(x, coarse=coarse) for x, c in side.items()) for side in self._sides])

    @cached_property
    def truncation(self) -> Array:
        """How they change with a cruder interpolation of the samples."""
        return self._values(coarse=True) - self.values

    def response(self, noise: Mapping[int, Array]) -> Array:
        """To a change of the samples in some columns."""
        response = np.zeros(self.values.shape)
        for row, slopes in zip(response, self.slopes):
            for orders, group in itertools.groupby(sorted(slopes), lambda key: key[0]):
                if parts := [slopes[key] * noise[key[1]] for key in group if key[1] in noise]:
                    row += self.tile.tested(sum(parts[1:], parts[0]), orders)
        return response

    def gradient(self, multipliers: Array) -> dict[int, Array]:
        """The transpose of `response`."""
        fields: dict[int, Array] = {}
        for row, slopes in zip(multipliers, self.slopes):
            for orders, group in itertools.groupby(sorted(slopes) if row.any() else (), lambda key: key[0]):
                spread = self.tile.spread(row, orders)
                for _, column in group:
                    if column in fields:
                        fields[column] += slopes[orders, column] * spread
                    else:
                        fields[column] = slopes[orders, column] * spread
        return fields

    def _pairs(self, equation: int, column: int) -> Iterator[tuple[int, Orders, Orders]]:
        """Of the derivatives under which a column's noise enters, with how often each pair occurs."""
        orders = sorted(own for own, other in self.slopes[equation] if other == column)
        for one, other in itertools.combinations_with_replacement(orders, 2):
            yield 1 + (one != other), one, other

    def _under(self, variances: Sequence[Array | float], rows: Callable[[Orders], list[Array]]) -> Array:
        """(columns, equations, test functions): the variances of these integrals under independent noise."""
        tile, found = self.tile, np.zeros((len(variances), *self.values.shape))
        for q, e in np.ndindex(found.shape[:2]):
            for times, one, other in self._pairs(e, q) if np.any(variances[q]) else ():
                products = [a * b for a, b in zip(rows(one), rows(other))]
                factor = self.slopes[e][one, q] * self.slopes[e][other, q] * variances[q]
                found[q, e] += times * along_all(products, np.broadcast_to(factor, tile.shape)).ravel()
        return found.clip(0)

    def _blurred(self, orders: Orders) -> list[Array]:
        """A derivative's integrals are rougher than the test function, and take up less of blurred noise."""
        noise = (
            self._seen
            if self._seen.white < 1
            else replace(self._seen, lengths=np.full(len(orders), LONG_BLUR))
        )
        own = zip(self.tile.axes, noise.correlations(self.tile), orders)
        return [
            x.integrals(k) * np.sqrt(x.spectrum(lags, k) / x.spectrum(lags).clip(1e-9))[:, None]
            for x, lags, k in own
        ]

    def _under_offsets(self) -> Array:
        tile, found = self.tile, np.zeros((len(self.tile.values), *self.values.shape))
        for q, e in np.ndindex(found.shape[:2]):
            over_time = {
                orders: along_axes(tile.integrals(orders)[:1], np.broadcast_to(factor, tile.shape))
                for (orders, column), factor in self.slopes[e].items()
                if column == q
            }
            for times, one, other in self._pairs(e, q):
                rows = [a * b for a, b in zip(tile.integrals(one), tile.integrals(other))][1:]
                found[q, e] += times * along_axes(rows, over_time[one] * over_time[other]).ravel()
        return found.clip(0)

    @cached_property
    def parts(self) -> "Parts":
        waves = self.tile.waves
        signal = [
            local_power(self.terms.smoothed(Symbol(x)).reshape(waves) ** 2)[0]
            for x in self.terms.variables.lhs
        ]
        return Parts(
            self._under(self.tile.weights, self.tile.integrals),
            self._under(self.tile.weights, self._blurred),
            self._under_offsets(),
            self._under(self.unresolved, self.tile.integrals).sum(0),
            np.reshape(signal, self.values.shape),
        )

    def cancelled(self, noise: GridNoise) -> Array:
        """The variance that is missing where one derivative undoes another's response to the noise."""
        tile, spectrum, apart = self.tile, noise.spectrum(self.tile), np.zeros(self.values.shape)
        for row, slopes in zip(apart, self.slopes):
            for (orders, column), factor in slopes.items():
                time, *space = rows = tile.integrals(orders)
                white, steady = _squares(rows), _squares([time.sum(1, keepdims=True), *space])
                blurred = (spectrum - noise.white) * _squares(self._blurred(orders)) if noise.white < 1 else 0
                power = np.mean(np.square(factor)) * noise.variances[column]
                row += power * (noise.white * white + blurred + noise.offsets * steady)
        return (apart / 2 - self.parts.total(noise, spectrum)).clip(0)

    @cached_property
    def doubt(self) -> Array:
        """The variances that space derivatives of every order would add, if each had the size of the rate."""
        terms, variables, tile = self.terms, self.terms.variables, self.tile
        rates = np.array([np.sum(terms.smoothed(Symbol(lhs)) ** 2) for lhs in variables.lhs])
        total, unit = np.zeros(self.values.shape[1]), np.eye(len(tile.axes), dtype=int)
        for s in range(len(rates)):
            # Higher derivatives are too rough to be measured, so they follow from the first two.
            slopes, curvatures = (
                [np.sum(terms.smoothed(variables.symbol((s, tuple(n * own)))) ** 2) for own in unit[1:]]
                for n in (1, 2)
            )
            if min(slope := np.mean(slopes), curvature := np.mean(curvatures)) > 0:
                for axis, own in zip(tile.axes[1:], unit[1:]):
                    for order in range(1, axis.vanishing + 1):
                        size = slope * (curvature / slope) ** (order - 1)
                        total += np.mean(terms.variances[s]) * _squares(tile.integrals(order * own)) / size
        return np.outer(rates, total)


def _squares(rows: Sequence[Array]) -> Array:
    """Of each of their tensor products."""
    return reduce(np.multiply.outer, [np.sum(x**2, 1) for x in rows]).ravel()


@dataclass(frozen=True)
class Parts:
    """The residuals' variances under each source of error, at unit size."""

    white: Array  # (columns, ...)
    blurred: Array  # (columns, ...) before the spectrum
    offsets: Array  # (columns, ...)
    fronts: Array
    signal: Array  # of the rates, near each test function

    def total(self, noise: GridNoise, spectrum: Array | float) -> Array:
        total = noise.white * np.tensordot(noise.variances, self.white, 1) + noise.fronts * self.fronts
        if noise.white < 1:
            total += (spectrum - noise.white) * np.tensordot(noise.variances, self.blurred, 1)
        if noise.offsets:
            total += noise.offsets * np.tensordot(noise.variances, self.offsets, 1)
        return (total + noise.slack[:, None] * self.signal).clip(1e-300)


class Weights:
    """The residuals' covariance under some noise. It is only ever applied, and never formed."""

    def __init__(self, residuals: Residuals, noise: GridNoise, doubt: Array | float = 0.0) -> None:
        self.residuals, self.noise = residuals, noise
        self.samples = Covariance(noise, residuals.tile, residuals.unresolved)
        self._slack = noise.slack[:, None] * residuals.parts.signal + doubt
        self.variances = residuals.parts.total(noise, noise.spectrum(residuals.tile)) + doubt

    def noise_of(self, multipliers: Array) -> dict[int, Array]:
        """The likeliest noise in each column that gives the residuals `times(multipliers)`."""
        fields = self.residuals.gradient(multipliers)
        return {q: self.samples.times(q, field) for q, field in fields.items()}

    def explained(self, multipliers: Array) -> Array:
        """The same as an array (columns, *shape)."""
        noise = np.zeros(self.residuals.tile.values.shape)
        for column, own in self.noise_of(multipliers).items():
            noise[column] = own
        return noise

    def times(self, multipliers: Array) -> Array:
        heartbeat()
        return self.residuals.response(self.noise_of(multipliers)) + self._slack * multipliers

    def divided(self, target: Array) -> Array:
        """As if the residuals were independent."""
        return target / self.variances

    def solve(self, target: Array, steps: int, tolerance: float) -> Array:
        """By conjugate gradients, until a step adds less than this share to targetᵀ · solution.

        Each residual is made orthogonal to all earlier ones again. Offsets give the covariance a few huge
        eigenvalues, and the plain recursion would then amplify round-off until it decided the answer.
        """
        solution, left = np.zeros(target.shape), target.copy()
        earlier: list[tuple[Array, float]] = []
        direction = left / self.variances
        size, total = np.vdot(left, direction), 0.0
        for _ in range(steps if size > 0 else 0):
            earlier.append((left / self.variances, float(size)))
            image = self.times(direction)
            length = size / np.vdot(direction, image)
            solution, left, total = (
                solution + length * direction,
                left - length * image,
                total + length * size,
            )
            if not length * size > tolerance * total:
                break
            for scaled, norm in earlier:
                left -= np.vdot(scaled, left) / norm * self.variances * scaled
            size, before = np.vdot(left, scaled := left / self.variances), size
            direction = scaled + size / before * direction
        return solution
