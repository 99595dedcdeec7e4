"""Laws whose terms are collinear with the best law's on this data, as u and u_xx are on one sine wave.

A law is a system of differential equations with a given set of terms, its support. The terms come from a
list, the library, and the coefficients are an array (rows, terms), with a row for each equation or reaction.
A candidate (`free`) is a term that the search may choose, and a `forced` one cannot be dropped. Laws are
compared by their score, the deviance (-2 log likelihood) plus a penalty (-2 log prior probability).

Other laws are usually found from a quadratic approximation of the deviance near the best fit. That misses a
collinear law if the law needs another mesh, or other weights for its residuals. So here each of the best
law's terms is regressed on the unused candidates, once on the fitted states and once on the surrogates, the
Gaussian processes that smooth the samples. `regressions` holds each equation's terms on the surrogates.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.regression import Regression
from mfsindy.discovery.select.contributions import is_excluded
from mfsindy.discovery.select.neighbourhood import WeighedLaw
from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.subsets import Projection, best_approximations
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.capabilities import ComparesDistantLaws
from mfsindy.likelihood.quadratic import Quadratic, Support
from mfsindy.model.candidates.linear_dependence import spans
from mfsindy.tuning import (
    COLLINEAR_LAWS_COMPARED,
    DECISIVE_SCORE_GAP,
    FARTHEST_SUBSTITUTE,
    NEAR_EXACT_SUBSTITUTE,
    SUBSTITUTE_TERM_FACTOR,
)


@dataclass(frozen=True)
class _Substitution:
    """The best law with one term replaced by its regression on one or two others."""

    start: Fit
    replaced: int  # that term's index in the flattened coefficients
    distance: float  # the norm of the regression's residual, relative to the term's
    added: int  # how many terms take its place

    @property
    def order_key(self) -> float:
        """The order of trying: closer substitutes first, and one term before two."""
        return max(self.distance, NEAR_EXACT_SUBSTITUTE) * SUBSTITUTE_TERM_FACTOR**self.added


def is_nested(search: LawSearch, smaller: Support, larger: Support) -> bool:
    """Return whether the larger law has all terms of the smaller, if need be after a shift of origin."""
    # `with_implied_terms` adds the terms that such a shift brings, as x² brings x and 1.
    return spans(search.library, search.prior.with_implied_terms(larger), smaller)


def collinear_laws(
    search: LawSearch, best: Fit, regressions: Sequence[Regression], weighed: Mapping[Support, WeighedLaw]
) -> Iterator[WeighedLaw]:
    """Yield the first collinear law that its own comparison cannot rule out, unless one is close already.

    The test's critical value stands for decisive odds, and the two laws' Occam factors are taken to be equal.
    """
    likelihood, prior = search.likelihood, search.prior
    replacing = (law for law in weighed.values() if not set(best.support) <= set(law.support))
    if not isinstance(likelihood, ComparesDistantLaws) or any(
        x.score < DECISIVE_SCORE_GAP for x in replacing
    ):
        return
    variances = (search.quadratic_approximation(best).covariance_root(best.support) ** 2).sum(1)
    wald = dict(zip(best.support, best.coefficients.flat[list(best.support)] ** 2 / variances))
    for substitution in _substitutions(search, best, regressions)[:COLLINEAR_LAWS_COMPARED]:
        compared = likelihood.compare(best, substitution.start, wald[substitution.replaced])
        if compared is not None and not is_excluded(search.problem, compared[1]):
            test, fit = compared  # the test is of whether the substitution raises the deviance
            if not test.is_significant:
                deviance = DECISIVE_SCORE_GAP * max(test.value, 0) / max(test.critical_value, 1e-300)
                score = deviance + prior.improbability(fit.support) - prior.improbability(best.support)
                yield WeighedLaw(fit, max(score, 0), deviance, np.zeros((len(fit.support), 0)))
                return


def _substitutions(search: LawSearch, best: Fit, regressions: Sequence[Regression]) -> list[_Substitution]:
    """Return the close substitutions for all terms, each set of terms once, in the order of trying."""
    found: dict[Support, _Substitution] = {}
    for index in best.support:
        for substitution in _substitutions_for(search, best, index, regressions):
            support = substitution.start.support
            is_closer = support not in found or substitution.order_key < found[support].order_key
            if (
                substitution.distance < FARTHEST_SUBSTITUTE
                and is_closer
                and not is_nested(search, best.support, support)
            ):
                found[support] = substitution
    return sorted(found.values(), key=lambda substitution: substitution.order_key)


def _substitutions_for(
    search: LawSearch, best: Fit, index: int, regressions: Sequence[Regression]
) -> Iterator[_Substitution]:
    """Yield the substitutions for the term at this index of the flattened coefficients."""
    library, candidate_count = search.library, len(regressions[0].free)
    row, term = divmod(index, len(library.terms))
    kept = [k for k in np.flatnonzero(best.coefficients[row] * library.free[row]).tolist() if k != term]
    # The regressions cover only the library's first `candidate_count` terms, so an equation with a later term
    # is skipped. If that term is non-polynomial, its substitutes were tried when it was proposed.
    if library.forced[row, term] or max([term, *kept]) >= candidate_count:
        return
    unused = np.flatnonzero(
        library.free[row, :candidate_count] & (best.coefficients[row, :candidate_count] == 0)
    )
    # The columns of `gram_root` have the same inner products as the terms have on the fitted states.
    for design in _designs(search.term_sizes.gram_root[:, :candidate_count], regressions[row : row + 1]):
        replaced_term = design.design[:, term] * design.column_norms[term] * best.coefficients[row, term]
        regression = replace(design, response=replaced_term)
        for distance, columns in best_approximations(
            Projection.of(regression, tuple(kept), unused).residuals
        ):
            coefficients = best.coefficients.copy()
            coefficients[row, :candidate_count] += regression.solve((*kept, *unused[columns].tolist()))
            coefficients[row, term] = 0
            if np.isfinite(coefficients).all():
                start = replace(best, support=library.support(coefficients), coefficients=coefficients)
                yield _Substitution(start, index, distance, len(columns))


def _designs(on_fitted_states: Array, regressions: Sequence[Regression]) -> Iterator[Quadratic]:
    """Yield designs whose columns are the candidates: on the fitted states, and then on the surrogates.

    The surrogates have smoother derivatives. Each design is held in a `Quadratic`, as unit-norm columns and
    their `column_norms` in the user's units, and the caller supplies the response.
    """
    yield Quadratic.of(on_fitted_states, np.zeros(len(on_fitted_states)), constant=0.0)
    for regression in regressions:
        yield replace(regression.quadratic, column_norms=regression.quadratic.column_norms / regression.units)
