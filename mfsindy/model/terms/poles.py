"""No solution of a law passes through a pole, but a fit that sees the law at points can put one between."""

from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.model.terms.evaluation import Evaluator, slope


@cache
def _residues(term: Expr, parameters: frozenset[Symbol]) -> list[tuple[Expr, Expr]]:
    """The reciprocals whose poles a fit can move, each with what it multiplies."""
    found, inverse = [], sympy.Dummy(real=True)
    for power in term.atoms(sympy.Pow):
        symbols = power.base.free_symbols
        if power.exp.is_Integer and power.exp < 0 and symbols & parameters and symbols - parameters:
            found.append((power, slope(term.xreplace({power: inverse}), inverse).xreplace({inverse: power})))
    return found


def fractions(
    evaluate: Evaluator, side: Iterable[tuple[float, Expr]], parameters: frozenset[Symbol]
) -> Iterator[Array]:
    """(2, *points): each such denominator in a sum of terms, and its numerator."""
    numerators = dict[Expr, Array]()
    for coefficient, term in side:
        for power, residue in _residues(term, parameters):
            numerators[power] = numerators.get(power, 0) + coefficient * evaluate.matrix([residue])[0]
    for power, numerator in numerators.items():
        yield np.stack([evaluate.matrix([power.base])[0], numerator])


def crossings(fraction: Array) -> Array:
    """Whether it has a pole between neighbours on the last axis.

    Where the numerator changes sign too, as in Hodgkin and Huxley's rates, the singularity is removable.
    """
    denominator, numerator = np.diff(fraction > 0)
    return np.asarray(denominator & ~numerator)
