"""The functions beyond cubic polynomials that a series' search may bring in.

They are many and much alike, so each is charged enough not to win by chance: three units of complexity more
than the monomial that it resembles, and with a number inside it, more than the two that it could replace.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr, Symbol, cos, exp, log, sin, tanh

from mfsindy.data.observations import Array
from mfsindy.model.terms.evaluation import Abs, Evaluator

K, RATE, POWER, MIDDLE = (Symbol(f"{letter} of") for letter in ("K", "k", "p", "a"))
"""No column can have these names."""


@dataclass(frozen=True)
class Range:
    """Of a number inside a function."""

    low: float
    high: float
    geometric: bool = True

    def at(self, fraction: Array | float) -> Array:
        if self.geometric:
            return np.asarray(self.low * (self.high / self.low) ** fraction)
        return np.asarray(self.low + (self.high - self.low) * fraction)

    def fraction(self, number: float) -> float:
        low, high, number = (
            np.log([self.low, self.high, number]) if self.geometric else (self.low, self.high, number)
        )
        return float(np.clip((number - low) / (high - low), 0, 1))

    @property
    def typical(self) -> float:
        return self.low if self.geometric else (self.high - self.low) / 8


@dataclass(frozen=True)
class Family:
    form: Expr
    complexity: float
    ranges: Mapping[Symbol, Range]

    def values(self, states: Mapping[Symbol, Array], fractions: Array) -> Array:
        """(points, shapes), for fractions (shapes, numbers) of the ranges."""
        numbers = {x: own.at(column) for (x, own), column in zip(self.ranges.items(), fractions.T)}
        found = Evaluator({**{x: values[:, None] for x, values in states.items()}, **numbers})(self.form)
        return np.asarray(found)


def univariate(x: Symbol, values: Array) -> Iterator[Family]:
    """Those that are defined, and could be told from a polynomial, on these values."""
    low, high, top, span = values.min(), values.max(), np.abs(values).max(), np.ptp(values)
    is_positive = low > -0.02 * span  # a fitted concentration may dip below zero
    plain = {x**4: 5.5, x**5: 6.0}
    if 0.3 < span < 300:  # it could be an angle
        plain |= {sin(x): 4.0, cos(x): 4.5, sin(2 * x): 5.5, cos(2 * x): 6.0}
    if low < -0.02 * span and high > 0.02 * span:
        plain |= {x * Abs(x): 4.5, Abs(x): 4.5}
    if is_positive:
        plain |= {sympy.sqrt(x): 4.0}
    if low > 0:
        plain |= {log(x): 4.0, 1 / x: 4.0, x**-2: 4.5}
    yield from (Family(form, complexity, {}) for form, complexity in plain.items())

    # Beside a constant, repression is the same law as activation, which is then the one to be shown.
    knee, fastest = {K: Range(max(top / 100, -3 * low * is_positive), 10 * top)}, min(12 / span, 50 / top)
    bend, wave = {K: Range(top / 30, 3 * top)}, {RATE: Range(0.7 / top, max(14 / span, 1.4 / top))}
    yield Family(exp(RATE * x), 7.0, {RATE: Range(-fastest, fastest, geometric=False)})
    yield from (Family(x**n / (K**2 + x**2), 7.0 + (n == 0) / 8, bend) for n in range(3))
    yield Family(tanh(x / K), 7.5, bend)
    if top < 2 * span:  # or its phase would be a matter of the origin
        yield from (Family(f(RATE * x), 8.5, wave) for f in (sin, cos))
    logistic = {
        MIDDLE: Range(low, high, geometric=False),
        K: Range(max(span / 25, top / 150), max(span, top / 50)),
    }
    yield Family(1 / (1 + exp((MIDDLE - x) / K)), 9.0, logistic)
    if is_positive:
        yield from (Family(x**n / (K + x), 7.0 + (n == 0) / 8, knee) for n in range(2))
        steep = {K: Range(max(top / 12, -3 * low), 2 * top)}
        yield from (Family(x**n / (K**n + x**n), 7.5, steep) for n in (3, 4, 5, 6, 8))
        yield from (Family(1 / (K**n + x**n), 7.625, steep) for n in (3, 4))
        yield Family(x**POWER, 7.0, {POWER: Range(0.1, 5.0)})
    if low > 0:
        yield Family(exp(-K / x), 7.5, {K: Range(low / 3, min(12 * low * high / span, 100 * low))})


def multivariate(values: Mapping[Symbol, Array]) -> Iterator[Family]:
    """Besides a variable times a function of one."""
    for x, y in itertools.combinations(values, 2):
        if 0.3 < np.ptp(values[x] - values[y]) < 300:
            yield from (Family(f(x - y).as_coeff_Mul()[1], 5.0, {}) for f in (sin, cos))
        if (values[x] + values[y]).min() > 0:
            yield from (Family(top / (x + y), 6.0, {}) for top in (x, y, x * y))
    for factors in itertools.combinations_with_replacement(values, 4):
        if len(set(factors)) > 1:
            yield Family(sympy.Mul(*factors), 6.0, {})
