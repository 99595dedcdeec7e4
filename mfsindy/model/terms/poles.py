"""Detects a pole of a differential equation's right-hand side between two points of a fitted trajectory.

The term x/(K + x), with the estimated parameter K, has a pole at x = -K. No solution passes through a pole.
But a fit only evaluates the terms at separate points, and can move a parameter so that a pole lies between
two of them. The sign of the denominator then differs at those two points.
"""

from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative


@cache
def _movable_reciprocals(term: Expr, parameters: frozenset[Symbol]) -> list[tuple[Expr, Expr]]:
    """Return the term's reciprocals, such as (K + x)⁻¹, each with its numerator.

    Only those count whose pole a fit can move: negative whole powers of a base that has both a parameter and
    a variable. The numerator is what the reciprocal multiplies, which is ∂term/∂reciprocal.
    """
    reciprocals, dummy = [], sympy.Dummy(real=True)
    for power in term.atoms(sympy.Pow):
        symbols = power.base.free_symbols
        if power.exp.is_Integer and power.exp < 0 and symbols & parameters and symbols - parameters:
            numerator = partial_derivative(term.xreplace({power: dummy}), dummy).xreplace({dummy: power})
            reciprocals.append((power, numerator))
    return reciprocals


def denominators_and_numerators(
    evaluate: Evaluator, summands: Iterable[tuple[float, Expr]], parameters: frozenset[Symbol]
) -> Iterator[Array]:
    """Yield an array (2, *points) for each denominator with a movable pole: its values, and its numerator's.

    `summands` are the coefficients and terms of a right-hand side, and `evaluate` gives a term's values at
    the points. Numerators over the same denominator are added.
    """
    numerators: dict[Expr, Array] = {}
    for coefficient, term in summands:
        for power, numerator in _movable_reciprocals(term, parameters):
            (values,) = evaluate.matrix([numerator])
            numerators[power] = numerators.get(power, 0) + coefficient * values
    for power, numerator_values in numerators.items():
        (denominator_values,) = evaluate.matrix([power.base])
        yield np.stack([denominator_values, numerator_values])


def crosses_pole(denominator_and_numerator: Array) -> Array:
    """Return whether there is a pole between each two neighbouring points, along the last axis.

    Where the numerator changes sign too, the singularity is taken to be removable, as it is in
    x/(1 - exp(-x)), the form of some rates in Hodgkin and Huxley's model of a neuron.
    """
    denominator_changes_sign, numerator_changes_sign = np.diff(denominator_and_numerator > 0)
    return np.asarray(denominator_changes_sign & ~numerator_changes_sign)
