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


def _best(library: Library, r: Regression, price: float, allowed: Array | bool = True) -> Array:
    problem = replace(priced(r, price * library.complexity[: len(r.free)]), free=r.free & allowed)
    support = next(iter(explore(problem, [tuple(np.flatnonzero(r.forced).tolist())], 30)))
    return r.solve(np.array(support, int)) * r.units


def sparse_starts(library: Library, regressions: Sequence[Regression], stwls: Array) -> list[Array]:
    """STWLS's coefficients, then the best subsets when terms are cheaper and when they are dearer."""
    return _distinct(
        [stwls, *(np.array([_best(library, r, price) for r in regressions]) for price in (0.08, 0.8))]
    )


def detours(library: Library, regressions: Sequence[Regression], fit: Fit) -> list[Array]:
    """For each term of the fit, the best simple laws that do without it.

    Where smoothing has flattened the data, a wrong term such as u for u_xx can lead every other start.
    """
    n, starts = len(regressions[0].free), []
    for equation, term in (divmod(index, len(library.terms)) for index in fit.support):
        for price in (0.3, 0.03) if not library.forced[equation, term] else ():
            start = (fit.coefficients - library.fixed)[:, :n]
            allowed = (library.complexity[:n] <= 2) & (np.arange(n) != term)
            start[equation] = _best(library, regressions[equation], price, allowed)
            starts.append(start)
    return _distinct(starts)


def dense_starts(library: Library, regressions: Sequence[Regression], limits: Iterable[float]) -> list[Array]:
    """All terms up to each complexity, for backward elimination."""

    def dense(r: Regression, limit: float) -> Array:
        simple = library.complexity[: len(r.free)] <= limit
        return r.solve(np.flatnonzero(r.free & (r.forced | simple)), 1e-5) * r.units

    return _distinct(np.array([dense(r, limit) for r in regressions]) for limit in limits)
