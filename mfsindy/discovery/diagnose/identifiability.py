"""The parameters that the data does not determine, and the combinations of them that it does."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.law import Coefficients, Law
from mfsindy.model.parameters import SHAPE
from mfsindy.model.terms.display import readable
from mfsindy.model.terms.evaluation import Evaluator, slope

_MOST_FACTORS = 3
_MOST_COMBINED = 10


def with_doubt(law: Law) -> Law:
    found = law.coefficients
    for p in found.used:
        values = found.numbers[found.slots.of([found.library.parameters.index(p)])]
        if np.isin(values[values != 0], [p.low, p.high]).any():  # at zero it only says that a term is absent
            name = "The shape of a function" if p.role == SHAPE else p.name
            law = law.doubted(f"{name} is held at a bound, beyond which the data would take it.")
    if not (loose := [p for p in found.used if found.estimate(p.symbol)[1] is None]):
        return law
    if not (named := [p.symbol for p in loose if p.role != SHAPE]):
        return law.doubted("The data does not determine the shape of a function in this law.")
    known = [
        f"{readable(str(x))} = {value:.4g} ± {error:.2g}" for x, value, error in combinations(found, named)
    ]
    where = (
        " in the first run" * any(found.slots.run[found.slot(x)] >= 0 for x in named) * (found.slots.runs > 1)
    )
    return law.doubted(
        f"The data cannot determine {_listed(list(map(str, named)))}, so this law is one choice of many. "
        + (f"It does determine {_listed(known)}{where}. " if known else "")
        + "A known value, a known start (--initial) or another measured state would decide."
    )


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def combinations(found: Coefficients, loose: Sequence[Symbol]) -> Iterator[tuple[Expr, float, float]]:
    """The simplest independent ones, with their values and errors."""
    loose, seen = loose[:_MOST_COMBINED], np.zeros((0, min(len(loose), _MOST_COMBINED)))
    values = found.slots.values(found.numbers, 0)
    evaluate, sizes = Evaluator(values), np.abs([values[x] for x in loose])
    for candidate in _candidates(found, loose):
        value, error = found.estimate(candidate)
        if error is not None and error < abs(value) / 2:
            gradient: Array = evaluate.matrix([slope(candidate, x) for x in loose]) * sizes
            wider = np.vstack([seen, gradient / np.linalg.norm(gradient)])
            if np.linalg.matrix_rank(wider, 1e-3) > len(seen):
                seen = wider
                yield candidate, value, error
        if len(seen) == len(loose) - 1:
            return


def _candidates(found: Coefficients, loose: Sequence[Symbol]) -> Iterator[Expr]:
    """First what the law itself is written in, since near one point a sum may look like a product."""
    library, symbols = found.library, [p.symbol for p in found.library.parameters]
    for term in (*(library.terms[j] for j in np.flatnonzero(found.values.any(0))), *library.outputs):
        for part in sympy.preorder_traversal(term):
            if part.is_Add:
                own = sympy.Add(*(x for x in part.args if x.free_symbols <= set(symbols)))
                if len(own.free_symbols & set(loose)) > 1:
                    yield -own if own.could_extract_minus_sign() else own
    for powers in ((1, -1), (1, -1, 2, -2)):
        for size in range(2, _MOST_FACTORS + 1):
            for first, *others in itertools.combinations(loose, size):
                for exponents in itertools.product(powers[::2], *[powers] * len(others)):
                    yield sympy.Mul(*(x**n for x, n in zip((first, *others), exponents)))
    yield from (x + sign * y for x, y in itertools.combinations(loose, 2) for sign in (1, -1))
