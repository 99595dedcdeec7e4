"""Coefficients to start the joint fit from. One start is not enough: the cost has local minima."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.joint.objective import Fit
from mfsindy.discovery.library import Library
from mfsindy.discovery.regression import Regression
from mfsindy.discovery.stwls import priced
from mfsindy.discovery.subsets import explore


def as_fit(library: Library, fitted: Array, fields: Sequence[Array]) -> Fit:
    """`fitted` has a column for each term that the regression knew, and no fixed coefficients."""
    coefficients = library.fixed.copy()
    coefficients[:, : fitted.shape[1]] += fitted
    support = np.flatnonzero(library.free & ((coefficients != 0) | library.forced))
    return Fit(tuple(support.tolist()), coefficients, fields)


def _distinct(starts: Iterable[Array]) -> list[Array]:
    found: dict[bytes, Array] = {}
    for start in starts:
        found.setdefault((start != 0).tobytes(), start)
    return list(found.values())


def sparse_starts(
    library: Library, regressions: Sequence[Regression], stwls: Array, more: int
) -> list[Array]:
    """STWLS's coefficients, the best subsets when terms are cheaper and dearer, and `more` of simple terms."""

    def best(r: Regression, price: float, limit: float = np.inf) -> list[Array]:
        complexity = library.complexity[: len(r.free)]
        problem = replace(priced(r, price * complexity), free=r.free & (complexity <= limit))
        supports = list(explore(problem, [tuple(np.flatnonzero(r.forced).tolist())], 30))
        return [r.solve(np.array(support, int)) * r.units for support in supports[: max(1, more)]]

    others = [np.array([best(r, price)[0] for r in regressions]) for price in (0.08, 0.8)]
    simple = [np.array(rows) for rows in zip(*(best(r, 0.3, 2) for r in regressions))]
    return _distinct([stwls, *others, *simple[:more]])


def dense_starts(library: Library, regressions: Sequence[Regression], limits: Iterable[float]) -> list[Array]:
    """All terms up to each complexity, for backward elimination."""

    def dense(r: Regression, limit: float) -> Array:
        simple = library.complexity[: len(r.free)] <= limit
        return r.solve(np.flatnonzero(r.free & (r.forced | simple)), 1e-5) * r.units

    return _distinct(np.array([dense(r, limit) for r in regressions]) for limit in limits)
