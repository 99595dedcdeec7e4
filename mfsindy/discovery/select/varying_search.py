"""A varying-coefficient model: one coefficient of a PDE may be a smooth function of position.

The coefficient is a(x) = c₀ + Σ cₖ Tₖ(x), a constant plus a Chebyshev series. The cₖ have a Gaussian prior
that favours smoothness, and are integrated out. Each cₖ is the coefficient of one more term in the library,
the list of terms. A law is a PDE with a given set of those terms, its support. `free` marks the terms that
may be chosen, and `forced` those that have to be. A law's score is its deviance (-2 log likelihood) plus its
penalty (-2 log prior probability), and one law leads another by the amount that its score is lower. A law
with a varying coefficient pays the further LACK_OF_FIT_PENALTY.

The search runs on the weak form, in which the PDE's residual is integrated against test functions. Each free
term gives one moment, a weighted sum of those integrals, as in the method of moments. The weights come from
the residuals' covariance under one law. While they are held, the deviance is a quadratic in the coefficients.
They are renewed as the best law changes, at first roughly, which is quicker.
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
    COMPLEXITY_PENALTY,
    LACK_OF_FIT_PENALTY,
    MEASUREMENT_ACCURACY,
    TERM_PENALTY,
    VARYING_ROUGH_REWEIGHTINGS,
    VARYING_SEARCH_STEPS,
)


@dataclass(frozen=True)
class VaryingFit:
    """The best law with a varying coefficient, and how it compares with the alternatives."""

    search: LawSearch  # the final search, in which every law has that coefficient
    coefficient: VaryingCoefficient
    # Its lead in Rao's score test against constant coefficients, which may be joined by confounders: terms
    # whose coefficients vary with the state or with time.
    lead_over_constant: float
    confounder: Expr | None  # the most useful confounder, if the test uses any
    second: VaryingCoefficient | None  # the next best choice of what varies; None if that is no variation
    lead_over_second: float

    @property
    def has_lost(self) -> bool:
        """Whether Rao's score test prefers constant coefficients."""
        return self.lead_over_constant < 0


@dataclass(frozen=True)
class _Trial:
    """The best law for one choice of the varying coefficient, which is None if all are constant."""

    score: float
    varying: VaryingCoefficient | None
    fit: Fit


def search_varying_coefficient(search: LawSearch, constant: FittedLaw) -> VaryingFit | None:
    """Return the best law with a varying coefficient, or None if nothing varies by a measurable amount.

    `search` holds the laws fitted in weak form, and `constant` is the best law with constant coefficients.
    """
    assert isinstance(search.likelihood, HasFixedWeights)
    problem, candidates = search.problem, list(varying_candidates(search.library, _domain(search.problem)))
    if not candidates:
        return None
    # With chosen=False the series only become available. With chosen=True, below, every law has the series.
    library = with_varying_coefficients(search.library, candidates, chosen=False)
    best = _in_library(search.best, search.library, library)
    likelihood = search.likelihood.with_problem(problem.with_library(library), best)
    for reweighting in range(VARYING_ROUGH_REWEIGHTINGS + 1):
        first, second = _best_two(likelihood, best, candidates)
        # The weights may still be those of a constant law that imitates the variation with other terms. So a
        # varying coefficient that comes a close second is taken all the same.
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
    likelihood: HasFixedWeights, current: Fit, candidates: Sequence[VaryingCoefficient]
) -> list[_Trial]:
    """Return the best two choices of the coefficient that varies, of which one may be that none does."""
    prior = _without_series(likelihood.prior, likelihood.library, candidates)
    trials = [_best_law(likelihood, current, varying, prior) for varying in (None, *candidates)]
    return sorted(trials, key=lambda trial: trial.score)[:2]


def _best_law(
    likelihood: HasFixedWeights, current: Fit, varying: VaryingCoefficient | None, prior: Prior
) -> _Trial:
    """Return the best law of the prior's free terms in which this coefficient varies, or none does."""
    library, quadratic = likelihood.library, _quadratic(likelihood, current)
    free, forced, penalties = prior.free.copy(), library.forced.flatten(), prior.penalties.copy()
    if varying is not None:
        indices = library.varying_indices(varying)  # of c₀, and then of the series
        free[indices], forced[indices], penalties[indices[1:]] = True, True, 0.0
    required = np.flatnonzero(forced).tolist()
    starts = [tuple(sorted({*required, *(i for i in current.support if free[i])})), tuple(required)]
    if varying is not None:
        quadratic = with_smoothness_prior(
            quadratic, starts[0], library, varying, likelihood.term_sizes(current)
        )
    subsets = Subsets(quadratic, replace(prior, free=free, forced=forced, penalties=penalties))
    support, score = next(iter(subsets.best_first_search(starts, VARYING_SEARCH_STEPS).items()))
    coefficients = library.fixed + quadratic.solve(support).reshape(library.fixed.shape)
    if varying is not None:
        score += LACK_OF_FIT_PENALTY
    return _Trial(score, varying, replace(current, support=support, coefficients=coefficients))


def _varies_measurably(search: LawSearch, varying: VaryingCoefficient) -> bool:
    """Return whether the series changes the time derivative by more than a sensor's inaccuracy could."""
    series = np.array(search.library.varying_indices(varying)[1:])  # without c₀
    # The norm of a combination of the columns of `gram_root` is the root mean square of that sum of terms.
    columns = search.term_sizes.gram_root[:, series % len(search.library.terms)]
    variation = np.linalg.norm(columns @ search.best.coefficients.flat[series])
    return bool(variation > MEASUREMENT_ACCURACY * search.term_sizes.rate_sizes[varying.equation])


def _score_test(search: LawSearch, constant: FittedLaw) -> tuple[float, Expr | None]:
    """Return the varying coefficient's lead over the constant law with confounders, and the best confounder.

    This is a score test in Rao's sense, with the constant law as the null hypothesis. A confounder is a
    coefficient that varies with the state or with time, which in one experiment can look like one that varies
    with position. With the moments of all free terms, a varying coefficient gains merely by shrinking its
    term where that term is mostly noise. So the test uses the weights of the constant law, and only the
    moments of the two laws' terms and the confounders.
    """
    assert isinstance(search.likelihood, HasFixedWeights)
    (varying,) = search.library.varying_coefficients
    confounders = confounding_terms(constant.library, varying.equation, _domain(search.problem))
    library = constant.library.with_non_candidates(
        [x for x in confounders if x not in constant.library.terms]
    )
    library = with_varying_coefficients(library, [varying], chosen=False)
    null = _in_library(_null_fit(search, constant), constant.library, library)
    best = _in_library(search.best, search.library, library)

    tested = np.zeros(library.free.shape, bool)
    tested[varying.equation, [library.terms.index(term) for term in confounders]] = True
    is_confounder = (tested & ~library.free).ravel()
    tested.flat[[*null.support, *best.support]] = True
    test = search.likelihood.for_score_test(search.problem.with_library(replace(library, free=tested)), null)
    prior = replace(
        test.prior, penalties=np.where(is_confounder, TERM_PENALTY + COMPLEXITY_PENALTY, test.prior.penalties)
    )
    confounded = _best_law(test, null, varying=None, prior=_without_series(prior, library, [varying]))
    lead = (
        confounded.score
        - _best_law(test, best, varying, replace(prior, free=prior.free & ~is_confounder)).score
    )

    support, quadratic = confounded.fit.support, _quadratic(test, null)
    deviance_without = {
        i: quadratic.minimum(tuple(k for k in support if k != i)) for i in support if is_confounder[i]
    }
    if not deviance_without:
        return lead, None
    return lead, confounders[
        library.terms[max(deviance_without, key=deviance_without.__getitem__) % len(library.terms)]
    ]


def _null_fit(search: LawSearch, constant: FittedLaw) -> Fit:
    """Return the constant law as a fit.

    If the law lacks the term whose coefficient varies, it gains that term, which the weights must allow for.
    """
    (varying,) = search.library.varying_coefficients
    coefficients = constant.coefficients.copy()
    place = varying.equation, constant.library.terms.index(varying.term)
    if not coefficients[place]:
        constant_part, *_ = search.library.varying_indices(varying)
        coefficients[place] = search.best.coefficients.flat[constant_part]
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
