"""Laws whose terms are collinear with the best law's on this data, as u and u_xx are on one sine wave.

Such a law can need another mesh or other weights, so the best law's quadratic does not find it. It is found
by regressing each of the best law's terms on the unused candidates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.regression import Regression
from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.subsets import Projection, best_approximations
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.capabilities import ComparesDistantLaws
from mfsindy.likelihood.quadratic import Quadratic, Support
from mfsindy.model.candidates.linear_dependence import spans
from mfsindy.tuning import (
    COLLINEAR_LAWS_COMPARED,
    EXACT_SUBSTITUTE,
    FARTHEST_SUBSTITUTE,
    NEAR_EXACT_SUBSTITUTE,
    SUBSTITUTE_TERM_FACTOR,
)


@dataclass(frozen=True)
class _Substitution:
    """The best law with one term replaced by its regression on one or two others."""

    start: Fit
    replaced: int  # the index of that term
    distance: float  # the norm of the regression's residual, relative to the term's
    added: int  # how many terms take its place

    @property
    def rank(self) -> float:
        """The order of trying: closer substitutes first, and one term before two."""
        return max(self.distance, NEAR_EXACT_SUBSTITUTE) * SUBSTITUTE_TERM_FACTOR**self.added


def is_nested(search: LawSearch, smaller: Support, larger: Support) -> bool:
    """Return whether the larger law has all terms of the smaller, if need be after a shift of origin."""
    return spans(search.library, search.prior.closure(larger), smaller)


def collinear_competitor(
    search: LawSearch, best: Fit, regressions: Sequence[Regression]
) -> tuple[Fit, float] | None:
    """Return a collinear law that fits as well as the best one, with its lag in score, if there is one."""
    variances = (search.quadratic_approximation(best).covariance_root(best.support) ** 2).sum(1)
    wald = dict(zip(best.support, best.coefficients.flat[list(best.support)] ** 2 / variances))
    for substitution in _substitutions(search, best, regressions)[:COLLINEAR_LAWS_COMPARED]:
        start = substitution.start
        more_penalty = search.prior.penalty(start.support) - search.prior.penalty(best.support)
        # Equal at every sample. What an input does between its samples is a guess, and cannot decide.
        if substitution.distance < EXACT_SUBSTITUTE:
            return start, more_penalty
        if isinstance(search.likelihood, ComparesDistantLaws):
            compared = search.likelihood.compare(best, start, wald[substitution.replaced])
            if compared is not None and compared[0].value < compared[0].critical_value:
                test, fit = compared
                return fit, test.value + more_penalty
    return None


def _substitutions(search: LawSearch, best: Fit, regressions: Sequence[Regression]) -> list[_Substitution]:
    """Return the close substitutions for all terms, each set of terms once, in the order of trying."""
    found: dict[Support, _Substitution] = {}
    for index in best.support:
        for x in _substitutions_for(search, best, index, regressions):
            support = x.start.support
            is_closer = support not in found or x.rank < found[support].rank
            if (
                x.distance < FARTHEST_SUBSTITUTE
                and is_closer
                and not is_nested(search, best.support, support)
            ):
                found[support] = x
    return sorted(found.values(), key=lambda x: x.rank)


def _substitutions_for(
    search: LawSearch, best: Fit, index: int, regressions: Sequence[Regression]
) -> Iterator[_Substitution]:
    library, candidates = search.library, len(regressions[0].free)
    row, term = divmod(index, len(library.terms))
    kept = [k for k in np.flatnonzero(best.coefficients[row] * library.free[row]).tolist() if k != term]
    # An equation with a function beyond polynomials had its substitutes tried when that was screened.
    if library.forced[row, term] or max([term, *kept]) >= candidates:
        return
    unused = np.flatnonzero(library.free[row, :candidates] & (best.coefficients[row, :candidates] == 0))
    for design in _designs(search.term_sizes.gram_root[:, :candidates], regressions[row : row + 1]):
        target = design.design[:, term] * design.scales[term] * best.coefficients[row, term]
        regression = replace(design, response=target)
        for distance, columns in best_approximations(
            Projection.of(regression, tuple(kept), unused).residuals
        ):
            coefficients = best.coefficients.copy()
            coefficients[row, :candidates] += regression.solve((*kept, *unused[columns].tolist()))
            coefficients[row, term] = 0
            if np.isfinite(coefficients).all():
                start = replace(best, support=library.support(coefficients), coefficients=coefficients)
                yield _Substitution(start, index, distance, len(columns))


def _designs(on_fitted_states: Array, regressions: Sequence[Regression]) -> Iterator[Quadratic]:
    """Yield the candidates on the fitted states, and on the surrogates, whose derivatives are smoother."""
    yield Quadratic.of(on_fitted_states, np.zeros(len(on_fitted_states)), 0.0)
    for regression in regressions:
        yield replace(regression.quadratic, scales=regression.quadratic.scales / regression.units)
