"""The integrals of terms against a tile's test functions, and how they respond to noise in the samples.

A derivative of a polynomial is integrated from the samples themselves, so it holds across a shock. Any
other term is expanded to first order about the smoothed field, which leaves it linear in the samples.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array, Orders
from mfsindy.likelihood.weak.tiles import Tile
from mfsindy.model.terms.evaluation import Evaluator, slope, where_defined
from mfsindy.model.terms.operators import conservation_form
from mfsindy.model.terms.variables import Variables

Slopes = dict[tuple[Orders, int], Array | float]
"""For a derivative and a column: the factor of that column's noise, under that derivative."""


class Terms:
    """About one smooth estimate (columns, *shape) of a tile's values, whose noise has these variances."""

    def __init__(
        self,
        tile: Tile,
        variables: Variables,
        smooth: Array,
        variances: Sequence[Array | float],
    ) -> None:
        self.tile, self.variables, self.smooth = tile, variables, smooth
        self.variances = variances
        self.columns = [Symbol(name) for name in variables.states + variables.inputs]
        self._variances = dict(zip(map(_variance, self.columns), map(np.asarray, variances)))
        self.forget()

    def forget(self) -> None:
        """Frees the derivatives and powers that terms share, which take many times the samples' memory."""
        self._values = dict(zip(self.columns, self.smooth)) | self.tile.coordinates(self.variables.axes)
        self._rough: dict[Symbol, Array | float] = {}
        self._smoothly = Evaluator(self._values)
        vars(self).pop("_sampled", None)

    @cached_property
    def _sampled(self) -> Evaluator:
        samples = np.where(self.tile.missing, self.smooth, self.tile.values)
        return Evaluator(dict(zip(self.columns, samples)) | self._variances)

    def _feature(self, symbol: Symbol) -> tuple[int, Orders] | None:
        if symbol in self.columns:
            return self.columns.index(symbol), self.variables.value
        return self.variables.feature(symbol.name)

    def _moving(self, term: Expr) -> Iterator[tuple[Symbol, int, Orders]]:
        for symbol in sorted(term.free_symbols, key=str):
            if (feature := self._feature(symbol)) is not None:
                yield symbol, *feature

    def at(self, term: Expr) -> Array | float:
        """On the smooth field, and zero where it is undefined."""
        for symbol, column, orders in self._moving(term):
            if symbol not in self._values:
                self._values[symbol] = np.asarray(self.tile.derivative(self.smooth[column], orders))
                self._smoothly.learn(symbol, self._values[symbol])
        values = self._smoothly(term)
        return where_defined(values) if isinstance(values, np.ndarray) else values

    def _left(self, symbol: Symbol, column: int, orders: Orders) -> Array | float:
        """What smoothing has taken from a derivative."""
        if symbol not in self._rough:
            left = np.where(self.tile.missing[column], 0, self.tile.values[column] - self.smooth[column])
            self._rough[symbol] = self.tile.derivative(left, orders)
        return self._rough[symbol]

    def sampled(self, term: Expr, *, coarse: bool = False) -> Array:
        """(test functions,), without the bias that noise gives to a power."""
        fluxes, rest = conservation_form(term, self.variables)
        parts = {orders: self._sampled(_unbiased(flux, *self.columns)) for orders, flux in fluxes.items()}
        if rest != 0:
            steps = (self.at(slope(rest, own[0])) * self._left(*own) for own in self._moving(rest))
            value = self.variables.value
            parts[value] = sum(steps, parts.get(value, 0.0) + self.at(rest))
        return np.sum([self.tile.tested(part, orders, coarse=coarse) for orders, part in parts.items()], 0)

    def smoothed(self, term: Expr) -> Array:
        """(test functions,)"""
        fluxes, rest = conservation_form(term, self.variables)
        parts = [*fluxes.items(), *[(self.variables.value, rest)] * (rest != 0)]
        return np.sum([self.tile.tested(self.at(part), orders) for orders, part in parts], 0)

    def slopes(self, law: Mapping[Expr, float]) -> Slopes:
        """Of a sum of terms with these factors."""
        slopes: Slopes = {}
        for term, factor in law.items():
            for key, values in self._slopes(term):
                if np.ndim(values) or values:
                    slopes[key] = slopes.get(key, 0.0) + factor * values
        return slopes

    def _slopes(self, term: Expr) -> Iterator[tuple[tuple[Orders, int], Array | float]]:
        fluxes, rest = conservation_form(term, self.variables)
        for orders, flux in fluxes.items():
            for symbol, column, _ in self._moving(flux):
                yield (orders, column), self.at(slope(flux, symbol))
        for symbol, column, orders in self._moving(rest):
            factor = self.at(slope(rest, symbol))
            # Leibniz's rule takes the derivative outside the product.
            for outer in itertools.product(*(range(n + 1) for n in orders)):
                inner = tuple(n - k for n, k in zip(orders, outer))
                ways = (-1) ** sum(inner) * math.prod(map(math.comb, orders, outer))
                yield (outer, column), ways * self.tile.derivative(factor, inner)


def _variance(column: Symbol) -> Symbol:
    return Symbol(f"variance of {column.name}")


@cache
def _unbiased(polynomial: Expr, *columns: Symbol) -> Expr:
    """Its mean under normal noise is the polynomial of the true values, as with Hermite's."""
    total = step = polynomial
    for k in itertools.count(1):
        step = sympy.expand(sum(-_variance(x) * step.diff(x, 2) / (2 * k) for x in columns))
        if step == 0:
            break
        total += step
    return total
