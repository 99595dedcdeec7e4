"""A varying-coefficient model: one coefficient of a PDE may be a smooth function of position.

The function is a constant plus a Chebyshev series with a Gaussian prior, and the series is integrated out.
The search runs on the weak form, whose weights belong to one reference law and are renewed as that changes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from sympy import Expr

from mfsindy.data.observations import Array
from mfsindy.discovery.law import FittedLaw
from mfsindy.discovery.select.local_search import search_from
from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.strategy import final_search
from mfsindy.discovery.select.subsets import Subsets
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.capabilities import HasFixedWeights
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.quadratic import Quadratic
from mfsindy.likelihood.smoothness_prior import with_smoothness_prior
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.special_terms import VaryingCoefficient
from mfsindy.model.candidates.varying_coefficients import (
    confounding_terms,
    varying_candidates,
    with_varying_coefficients,
)
from mfsindy.model.prior import Prior
from mfsindy.tuning import (
    LACK_OF_FIT_PENALTY,
    LINEAR_TERM_PENALTY,
    MEASUREMENT_ACCURACY,
    VARYING_ROUGH_REWEIGHTINGS,
    VARYING_SEARCH_STEPS,
)


@dataclass(frozen=True)
class VaryingFit:
    """The best law with a varying coefficient, and how it compares with the alternatives."""

    search: LawSearch  # the final one, in which every law has that coefficient
    coefficient: VaryingCoefficient
    # Its lead in a score test against constant coefficients, with terms that vary with the state or time.
    lead_over_constant: float
    confounder: Expr | None  # the most useful of those terms, if any is used
    second: VaryingCoefficient | None  # the next best choice of what varies; None for nothing
    lead_over_second: float

    @property
    def has_lost(self) -> bool:
        """Whether the score test prefers constant coefficients."""
        return self.lead_over_constant < 0


@dataclass(frozen=True)
class _Trial:
    score: float
    varying: VaryingCoefficient | None
    fit: Fit


def search_varying_coefficient(search: LawSearch, constant: FittedLaw) -> VaryingFit | None:
    """Return the best law with a varying coefficient, or None if nothing varies by a measurable amount.

    `search` is a first search in weak form, and `constant` the best law with constant coefficients.
    """
    assert isinstance(search.likelihood, HasFixedWeights)
    problem, candidates = search.problem, list(varying_candidates(search.library, _domain(search.problem)))
    if not candidates:
        return None
    library = with_varying_coefficients(search.library, candidates, chosen=False)
    best = _in_library(search.best, search.library, library)
    likelihood = search.likelihood.with_problem(problem.with_library(library), best)
    for reweighting in range(VARYING_ROUGH_REWEIGHTINGS + 1):
        first, second = _best_two(likelihood, best, candidates)
        # Under the weights of a law that imitates it, a varying coefficient gets the benefit of the doubt.
        if first.varying is None and second.score < first.score + LACK_OF_FIT_PENALTY:
            first = second
        if first.varying is None:
            return None
        best = first.fit
        likelihood = likelihood.weighted_for(best, rough=reweighting < VARYING_ROUGH_REWEIGHTINGS)
    first, second = _best_two(likelihood, best, candidates)
    if first.varying is None:
        return None
    chosen = with_varying_coefficients(search.library, [first.varying], chosen=True)
    best = _in_library(first.fit, library, chosen)
    final = final_search(search_from(likelihood.with_problem(problem.with_library(chosen), best), [best]))
    if not _varies_measurably(final, first.varying):
        return None
    lead, confounder = _score_test(final, constant)
    return VaryingFit(final, first.varying, lead, confounder, second.varying, second.score - first.score)


def _best_two(
    likelihood: HasFixedWeights, like: Fit, candidates: Sequence[VaryingCoefficient]
) -> list[_Trial]:
    """Return the best two choices of the coefficient that varies, of which one may be that none does."""
    prior = _without_series(likelihood.prior, likelihood.library, candidates)
    trials = [_best_law(likelihood, like, varying, prior) for varying in (None, *candidates)]
    return sorted(trials, key=lambda trial: trial.score)[:2]


def _best_law(
    likelihood: HasFixedWeights, like: Fit, varying: VaryingCoefficient | None, prior: Prior
) -> _Trial:
    """Return the best law of the prior's candidates in which this coefficient varies."""
    library, quadratic = likelihood.library, _quadratic(likelihood, like)
    free, forced, penalties = prior.free.copy(), library.forced.flatten(), prior.penalties.copy()
    if varying is not None:
        indices = library.varying_indices(varying)
        free[indices], forced[indices], penalties[indices[1:]] = True, True, 0.0
    required = np.flatnonzero(forced).tolist()
    starts = [tuple(sorted({*required, *(i for i in like.support if free[i])})), tuple(required)]
    if varying is not None:
        quadratic = with_smoothness_prior(quadratic, starts[0], library, varying, likelihood.term_sizes(like))
    subsets = Subsets(quadratic, replace(prior, free=free, forced=forced, penalties=penalties))
    support, score = next(iter(subsets.explore(starts, VARYING_SEARCH_STEPS).items()))
    coefficients = library.fixed + quadratic.solve(support).reshape(library.fixed.shape)
    if varying is not None:
        score += LACK_OF_FIT_PENALTY
    return _Trial(score, varying, replace(like, support=support, coefficients=coefficients))


def _varies_measurably(search: LawSearch, varying: VaryingCoefficient) -> bool:
    """Return whether the variation changes the rate by more than an instrument's own error could."""
    series = np.array(search.library.varying_indices(varying)[1:])
    columns = search.term_sizes.gram_root[:, series % len(search.library.terms)]
    variation = np.linalg.norm(columns @ search.best.coefficients.flat[series])
    return bool(variation > MEASUREMENT_ACCURACY * search.term_sizes.rate_sizes[varying.equation])


def _score_test(search: LawSearch, constant: FittedLaw) -> tuple[float, Expr | None]:
    """Return the varying coefficient's lead over the constant law with confounders, and the best of those.

    A confounder is a coefficient that varies with the state or with time, which in one run can look like one
    that varies with position. With the moments of all candidates, a varying coefficient gains merely by
    shrinking its term where that is mostly noise. So the test uses the weights of the constant law, and the
    moments of these few terms alone.
    """
    assert isinstance(search.likelihood, HasFixedWeights)
    (varying,) = search.library.varying_coefficients
    confounders = confounding_terms(constant.library, varying.equation, _domain(search.problem))
    library = constant.library.extended([x for x in confounders if x not in constant.library.terms])
    library = with_varying_coefficients(library, [varying], chosen=False)
    null = _in_library(_null_fit(search, constant), constant.library, library)
    best = _in_library(search.best, search.library, library)

    tested = np.zeros(library.free.shape, bool)
    tested[varying.equation, [library.terms.index(term) for term in confounders]] = True
    is_confounder = (tested & ~library.free).ravel()
    tested.flat[[*null.support, *best.support]] = True
    test = search.likelihood.for_score_test(search.problem.with_library(replace(library, free=tested)), null)
    prior = replace(test.prior, penalties=np.where(is_confounder, LINEAR_TERM_PENALTY, test.prior.penalties))
    confounded = _best_law(test, null, None, _without_series(prior, library, [varying]))
    lead = (
        confounded.score
        - _best_law(test, best, varying, replace(prior, free=prior.free & ~is_confounder)).score
    )

    support, quadratic = confounded.fit.support, _quadratic(test, null)
    without = {i: quadratic.minimum(tuple(k for k in support if k != i)) for i in support if is_confounder[i]}
    if not without:
        return lead, None
    return lead, confounders[library.terms[max(without, key=without.__getitem__) % len(library.terms)]]


def _null_fit(search: LawSearch, constant: FittedLaw) -> Fit:
    """Return the constant law as a fit. It gets the term that varies, which its weights must allow for."""
    (varying,) = search.library.varying_coefficients
    coefficients = constant.coefficients.copy()
    place = varying.equation, constant.library.terms.index(varying.term)
    if not coefficients[place]:
        coefficients[place] = search.best.coefficients.flat[search.library.varying_indices(varying)[0]]
    return replace(search.best, coefficients=coefficients, parameters=constant.parameters)


def _quadratic(likelihood: HasFixedWeights, fit: Fit) -> Quadratic:
    library = likelihood.library
    return likelihood.quadratic(fit, np.flatnonzero(library.free), library.parameters_of(fit.support))


def _without_series(prior: Prior, library: Library, candidates: Sequence[VaryingCoefficient]) -> Prior:
    """Return the prior under which the terms of these Chebyshev series cannot be chosen one by one."""
    free = prior.free.copy()
    free[[i for varying in candidates for i in library.varying_indices(varying)[1:]]] = False
    return replace(prior, free=free)


def _domain(problem: Problem) -> Array:
    """Return the lower and upper corner (2, axes) of the box that holds all runs."""
    boxes = np.array([run.box for run in problem.runs])
    return np.array([boxes[:, 0].min(0), boxes[:, 1].max(0)])


def _in_library(fit: Fit, old: Library, new: Library) -> Fit:
    """Return the same law with its coefficients in the order of another library."""
    coefficients = np.zeros(new.fixed.shape)
    for j in np.flatnonzero(fit.coefficients.any(0)):
        coefficients[:, new.terms.index(old.terms[j])] = fit.coefficients[:, j]
    return replace(fit, support=new.support(coefficients), coefficients=coefficients)
