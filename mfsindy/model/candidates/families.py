"""The functions beyond cubic polynomials that model selection may add to the terms of an ODE.

A family is a function of the ODE's variables with up to two parameters, such as x/(K + x), and a range for
each parameter. Only those families are offered that are defined on the values that the variables take, and
that could be told from a polynomial there. The ranges are set from a variable's `size`, its largest absolute
value, and its `span`, the difference between its largest and smallest value.

A family's complexity plays the part of a monomial's degree: the higher it is, the lower is the term's prior
probability, which keeps these many functions from being chosen by chance. The complexities and the limits of
the ranges are the tuned constants `FAMILY_...`.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol, cos, exp, log, sin, tanh

from mfsindy.data.observations import Array
from mfsindy.model.terms.evaluation import Abs, Evaluator
from mfsindy.tuning import (
    FAMILY_ANGLE_SPANS,
    FAMILY_ARRHENIUS_DIVISOR,
    FAMILY_BEND_RANGE,
    FAMILY_COMPLEXITIES,
    FAMILY_EXPONENT_CHANGE,
    FAMILY_HILL_EXPONENTS,
    FAMILY_HILL_RANGE,
    FAMILY_LARGEST_ARRHENIUS_EXPONENT,
    FAMILY_LARGEST_EXPONENT,
    FAMILY_LOGISTIC_DIVISORS,
    FAMILY_MONOMIAL_DEGREE,
    FAMILY_PHASE_SPANS,
    FAMILY_POLE_CLEARANCE,
    FAMILY_POWER_RANGE,
    FAMILY_REPRESSION_COMPLEXITY,
    FAMILY_SATURATION_RANGE,
    FAMILY_SIGN_TOLERANCE,
    FAMILY_SINUSOID_PHASE_CHANGE,
    FAMILY_SINUSOID_PHASES,
    FAMILY_TYPICAL_DIVISOR,
)

K, RATE, POWER, MIDPOINT, EXPONENT = (Symbol(f"{letter} of") for letter in "Kkpan")
"""The parameters, shown by their first letters. The space keeps their names apart from any in the data."""

_LARGEST_LOG_POWER = 230  # of |n log K|, so that the cube of Kⁿ in a second derivative does not overflow


@dataclass(frozen=True)
class Range:
    """The values that a family's parameter may take. A fraction from 0 to 1 is a position among them."""

    low: float
    high: float
    geometric: bool = True  # whether fractions are on a logarithmic scale

    def at(self, fraction: Array | float) -> Array:
        """Return the value at this fraction of the way from `low` to `high`."""
        if self.geometric:
            return np.asarray(self.low * (self.high / self.low) ** fraction)
        return np.asarray(self.low + (self.high - self.low) * fraction)

    def fraction(self, value: float) -> float:
        """Return the fraction at which a value lies, or that of the nearest end if it is outside."""
        low, high = self.low, self.high
        if self.geometric:
            low, high, value = np.log([low, high, value])
        return float(np.clip((value - low) / (high - low), 0, 1))

    @property
    def typical(self) -> float:
        """The magnitude against which a change of the parameter is judged, while its value is smaller."""
        return self.low if self.geometric else (self.high - self.low) / FAMILY_TYPICAL_DIVISOR


@dataclass(frozen=True)
class Family:
    """A function with letters for its parameters. Each choice of their values is one shape."""

    form: Expr
    complexity: float
    ranges: Mapping[Symbol, Range]  # of each parameter

    def values(self, variables: Mapping[Symbol, Array], fractions: Array) -> Array:
        """Return the function's values (points, shapes), given each variable's values at the points.

        `fractions` (shapes, parameters) gives each shape by where its parameters lie in their ranges.
        """
        columns = {x: values[:, None] for x, values in variables.items()}
        parameters = {p: self.ranges[p].at(column) for p, column in zip(self.ranges, fractions.T)}
        return np.asarray(Evaluator(columns | parameters)(self.form))


class _Extent(NamedTuple):
    """Where the values of a variable lie."""

    low: float
    high: float
    size: float  # the largest absolute value
    span: float  # high - low

    @property
    def is_nonnegative(self) -> bool:
        """Whether the variable stays above zero, but for slight dips such as a fitted concentration has."""
        return self.low > -FAMILY_SIGN_TOLERANCE * self.span

    @property
    def changes_sign(self) -> bool:
        """Whether the variable is clearly on both sides of zero."""
        tolerance = FAMILY_SIGN_TOLERANCE * self.span
        return self.low < -tolerance and self.high > tolerance


def univariate(x: Symbol, values: Array) -> Iterator[Family]:
    """Yield the families of one variable that suit its values."""
    extent = _Extent(values.min(), values.max(), np.abs(values).max(), np.ptp(values))
    for name, form in _forms_without_parameters(x, extent).items():
        yield Family(form, FAMILY_COMPLEXITIES[name], {})
    yield from _families_for_any_sign(x, extent)
    if extent.is_nonnegative:
        yield from _families_for_nonnegative_values(x, extent)
    if extent.low > 0:
        yield _arrhenius(x, extent)


def multivariate(values: Mapping[Symbol, Array]) -> Iterator[Family]:
    """Yield the families of several variables, other than a variable times a function of one."""
    for x, y in itertools.combinations(values, 2):
        if _could_be_angle(np.ptp(values[x] - values[y])):
            for sinusoid in (sin, cos):
                _, without_sign = sinusoid(x - y).as_coeff_Mul()  # SymPy may write -sin(y - x)
                yield Family(without_sign, FAMILY_COMPLEXITIES["sinusoid of x - y"], {})
        if (values[x] + values[y]).min() > 0:
            for numerator in (x, y, x * y):
                yield Family(numerator / (x + y), FAMILY_COMPLEXITIES["ratio to x + y"], {})
    for factors in itertools.combinations_with_replacement(values, FAMILY_MONOMIAL_DEGREE):
        if len(set(factors)) > 1:
            yield Family(sympy.Mul(*factors), FAMILY_COMPLEXITIES["mixed monomial"], {})


def _could_be_angle(span: float) -> bool:
    """Return whether a sine differs from a polynomial over this span, without making too many turns."""
    narrowest, widest = FAMILY_ANGLE_SPANS
    return narrowest < span < widest


def _forms_without_parameters(x: Symbol, extent: _Extent) -> dict[str, Expr]:
    """Return the parameterless functions that suit the variable, by their keys in FAMILY_COMPLEXITIES."""
    forms = {"x^4": x**4, "x^5": x**5}
    if _could_be_angle(extent.span):
        forms |= {"sin(x)": sin(x), "cos(x)": cos(x), "sin(2x)": sin(2 * x), "cos(2x)": cos(2 * x)}
    if extent.changes_sign:
        forms |= {"x|x|": x * Abs(x), "|x|": Abs(x)}
    if extent.is_nonnegative:
        forms |= {"sqrt(x)": sympy.sqrt(x)}
    if extent.low > 0:
        forms |= {"log(x)": log(x), "1/x": 1 / x, "1/x^2": x**-2}
    return forms


def _families_for_any_sign(x: Symbol, extent: _Extent) -> Iterator[Family]:
    """Yield the exponential, ratios to K² + x², the hyperbolic tangent, sinusoids and the logistic."""
    low, high, size, span = extent
    # In exp(kx), k is limited both by how much kx changes over the data and by how large kx gets.
    fastest = min(FAMILY_EXPONENT_CHANGE / span, FAMILY_LARGEST_EXPONENT / size)
    rates = {RATE: Range(-fastest, fastest, geometric=False)}
    yield Family(exp(RATE * x), FAMILY_COMPLEXITIES["exp(kx)"], rates)

    divisor, factor = FAMILY_BEND_RANGE
    bend = {K: Range(size / divisor, factor * size)}  # these functions bend where |x| is about K
    complexity = FAMILY_COMPLEXITIES["ratio to K^2 + x^2"]
    # Beside a constant, 1/(K² + x²) is equivalent to x²/(K² + x²). An added complexity lets the latter win.
    yield Family(1 / (K**2 + x**2), complexity + FAMILY_REPRESSION_COMPLEXITY, bend)
    yield Family(x / (K**2 + x**2), complexity, bend)
    yield Family(x**2 / (K**2 + x**2), complexity, bend)
    yield Family(tanh(x / K), FAMILY_COMPLEXITIES["tanh(x/K)"], bend)

    if size < FAMILY_PHASE_SPANS * span:  # or the phase would depend on an arbitrary zero
        least_phase, always_allowed_phase = FAMILY_SINUSOID_PHASES  # values of k·size, in radians
        highest_frequency = max(FAMILY_SINUSOID_PHASE_CHANGE / span, always_allowed_phase / size)
        frequencies = Range(least_phase / size, highest_frequency)
        for sinusoid in (sin, cos):
            yield Family(sinusoid(RATE * x), FAMILY_COMPLEXITIES["sinusoid of kx"], {RATE: frequencies})

    span_divisor, size_divisor, widest_size_divisor = FAMILY_LOGISTIC_DIVISORS
    widths = Range(max(span / span_divisor, size / size_divisor), max(span, size / widest_size_divisor))
    ranges = {MIDPOINT: Range(low, high, geometric=False), K: widths}
    yield Family(1 / (1 + exp((MIDPOINT - x) / K)), FAMILY_COMPLEXITIES["logistic"], ranges)


def _families_for_nonnegative_values(x: Symbol, extent: _Extent) -> Iterator[Family]:
    """Yield Michaelis-Menten and Hill functions, and the power law.

    The first two come as activation, xⁿ/(Kⁿ + xⁿ), and as repression, 1/(Kⁿ + xⁿ). Beside a constant term
    these are equivalent, so repression gets slightly more complexity, which lets activation win.
    """
    ranges = {K: _half_saturation_range(extent, *FAMILY_SATURATION_RANGE)}
    complexity = FAMILY_COMPLEXITIES["Michaelis-Menten"]
    yield Family(1 / (K + x), complexity + FAMILY_REPRESSION_COMPLEXITY, ranges)
    yield Family(x / (K + x), complexity, ranges)

    halves, (least, most) = _half_saturation_range(extent, *FAMILY_HILL_RANGE), FAMILY_HILL_EXPONENTS
    representable = _LARGEST_LOG_POWER / np.abs(np.log([halves.low, halves.high])).max()
    ranges = {K: halves, EXPONENT: Range(least, np.clip(representable, 2 * least, most))}
    complexity, denominator = FAMILY_COMPLEXITIES["Hill"], K**EXPONENT + x**EXPONENT
    yield Family(1 / denominator, complexity + FAMILY_REPRESSION_COMPLEXITY, ranges)
    yield Family(x**EXPONENT / denominator, complexity, ranges)

    yield Family(x**POWER, FAMILY_COMPLEXITIES["x^p"], {POWER: Range(*FAMILY_POWER_RANGE)})


def _half_saturation_range(extent: _Extent, divisor: float, factor: float) -> Range:
    """Return the range of K, from size/divisor to factor·size, but with the pole x = -K below the data."""
    return Range(max(extent.size / divisor, -FAMILY_POLE_CLEARANCE * extent.low), factor * extent.size)


def _arrhenius(x: Symbol, extent: _Extent) -> Family:
    """Return exp(-K/x). Over the data its exponent changes by K·span/(low·high)."""
    low, high, _, span = extent
    largest = min(FAMILY_EXPONENT_CHANGE * low * high / span, FAMILY_LARGEST_ARRHENIUS_EXPONENT * low)
    ranges = {K: Range(low / FAMILY_ARRHENIUS_DIVISOR, largest)}
    return Family(exp(-K / x), FAMILY_COMPLEXITIES["Arrhenius"], ranges)
