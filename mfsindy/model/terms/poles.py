"""Detects a pole of a law, such as x = -K in x/(K + x), between two points of a path.

No solution of a law passes through a pole. But a fit only evaluates the law at points, and can move a
parameter so that a pole lies between two of them. The sign of the denominator then differs at those two.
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
    """Return the term's negative powers whose base has a parameter and a variable, each with its numerator.

    The numerator is what the power multiplies, which is the term's derivative with respect to it.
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
    """Yield the values (2, *points) of each denominator that the parameters move, and of its numerator.

    `summands` are the coefficients and terms of a sum. Those with the same denominator are added.
    """
    numerators: dict[Expr, Array] = {}
    for coefficient, term in summands:
        for power, numerator in _movable_reciprocals(term, parameters):
            numerators[power] = numerators.get(power, 0) + coefficient * evaluate.matrix([numerator])[0]
    for power, values in numerators.items():
        yield np.stack([evaluate.matrix([power.base])[0], values])


def crosses_pole(denominator_and_numerator: Array) -> Array:
    """Return whether there is a pole between each two neighbouring points, along the last axis.

    Where the numerator changes sign too, as in Hodgkin and Huxley's rates, the singularity is removable.
    """
    denominator_changes_sign, numerator_changes_sign = np.diff(denominator_and_numerator > 0)
    return np.asarray(denominator_changes_sign & ~numerator_changes_sign)
