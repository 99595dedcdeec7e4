"""Local search over laws: fit the most promising neighbours of a law, and move to the first that is better.

A law is a system of differential equations with a given set of terms, its support. Its score is its deviance
(-2 log likelihood) plus its penalty (-2 log prior probability). One law leads another by the amount that its
score is lower, and each SCORE_GAP is the furthest that a law may be behind for some further work to be
worthwhile. Neighbours are proposed by subset selection on the fit's quadratic, the approximation of the
deviance near the fit as a quadratic in the coefficients. A start is a `Fit` that has yet to be optimised.

A fit may also select its noise model. The absorbing kinds of noise, random kicks to the states and errors
that are correlated in time, can take the place of a missing term. A stricter noise model has less of these. A
`Breakdown` is a numerical failure, and where it is suppressed it only ends that attempt.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

import numpy as np

from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.subsets import Subsets
from mfsindy.likelihood.base import Breakdown, Fit, Likelihood
from mfsindy.likelihood.capabilities import AdaptsPrior
from mfsindy.model.measurement.noise_model import ABSORBING_KINDS
from mfsindy.tuning import (
    ABANDON_SCORE_GAP,
    ABANDON_UNFITTED_SCORE_GAP,
    DECISIVE_SCORE_GAP,
    DROPPED_TERM_SCORE_GAP,
    ELIMINATION_DIVISOR,
    LOCAL_SEARCH_SCORE_GAP,
    NEIGHBOUR_FIT_STEPS,
    PRIOR_UPDATES,
    PROPOSALS_FITTED,
    SECONDARY_FIT_STEPS,
    STRICT_NOISE_PROPOSALS,
)


def with_prior_for(likelihood: Likelihood, fit: Fit) -> Likelihood:
    """Return the likelihood with the penalties that suit laws near this fit.

    What a useless term gains by chance can depend on the residuals. The penalties change only under a
    likelihood for which it does.
    """
    return likelihood.with_prior_for(fit) if isinstance(likelihood, AdaptsPrior) else likelihood


def search_from(likelihood: Likelihood, fits: Sequence[Fit]) -> LawSearch:
    """Return the search that refits these fits under the likelihood, and descends from the best.

    The search is repeated if the law that it ends with calls for other penalties.
    """
    likelihood = with_prior_for(likelihood, fits[0])
    for _ in range(PRIOR_UPDATES):
        search = LawSearch(likelihood, fits[0])
        first = search.fit_and_rank(fits[0])
        for fit in fits[1:]:
            search.fit_and_rank(fit, to_beat=first, steps=SECONDARY_FIT_STEPS)
        best = descend(search, search.best, within=DECISIVE_SCORE_GAP, choose_noise=True)
        if not isinstance(likelihood, AdaptsPrior) or likelihood.prior_suits(best):
            break
        likelihood, fits = likelihood.with_prior_for(best), search.best_few_fits()
    return search


def descend(search: LawSearch, fit: Fit, *, within: float = 0.0, choose_noise: bool = False) -> Fit:
    """Return the local minimum of the score that is reached from this fit.

    Neighbours are fitted if they are expected to be behind by less than `within`. With `choose_noise`, the
    noise model is selected too. The descent stops if it returns to a fit, so it cannot cycle.
    """
    visited: set[Fit] = set()
    while np.isfinite(fit.deviance) and fit not in visited:
        visited.add(fit)
        if (fit, within) not in search.improvements:  # a cache
            search.improvements[fit, within] = _better_neighbour(search, fit, within)
        better = search.improvements[fit, within]
        if better is None and choose_noise:
            better = search.choose_noise(fit)
            if better is fit:
                better = _better_with_other_noise(search, fit)
        fit = better or fit
    return fit


def descend_from_start(search: LawSearch, start: Fit) -> None:
    """Fit a further start and descend. If the result is near the best law, select its noise model too."""
    if start.support in search.noise_chosen:  # the supports whose noise model has been selected
        return
    fit = descend(search, search.fit_and_rank(start))
    if search.score_lead(search.best, fit) < ABANDON_SCORE_GAP:
        descend(search, fit, choose_noise=True)


def eliminate_backwards(search: LawSearch, fit: Fit) -> Fit:
    """Return what backward elimination leaves of a law with many terms, refitting after every few drops."""
    likelihood = search.likelihood
    with suppress(Breakdown):
        while np.isfinite((fit := likelihood.fit(fit, steps=1)).deviance):
            refitted = search.library.parameters_of(fit.support)  # nonlinear parameters to profile out
            subsets = Subsets(likelihood.quadratic(fit, np.array(fit.support, int), refitted), search.prior)
            scores, supports = zip((subsets.score(fit.support), fit.support), *subsets.eliminate(fit.support))
            best_to_drop = int(np.argmin(scores))  # a number of terms
            if best_to_drop == 0:
                break
            # Only some of the terms go before the next refit, since the quadratic goes stale.
            most_to_drop = max(1, len(fit.support) // ELIMINATION_DIVISOR)
            fit = search.start_at_quadratic_minimum(
                supports[min(best_to_drop, most_to_drop)], subsets.quadratic, fit
            )
    return fit


def _better_neighbour(search: LawSearch, fit: Fit, within: float) -> Fit | None:
    """Return the first of a few proposals that beats the fit once it is fitted, if one does."""
    with suppress(Breakdown):
        proposals = (start for _, start in search.proposals(fit, within))
        # The quadratic may be wrong far from the fit, so the last try differs by one term or one swap.
        single_moves = (start for start in proposals if len(set(start.support) ^ set(fit.support)) <= 2)
        for start in chain(islice(proposals, PROPOSALS_FITTED), islice(single_moves, 1)):
            other = search.fit_and_rank(start, to_beat=fit, steps=NEIGHBOUR_FIT_STEPS)
            if search.score_lead(other, fit) > 0:
                return other
    return None


def _better_with_other_noise(search: LawSearch, fit: Fit) -> Fit | None:
    """Return a law that beats the fit when terms and noise model change together, if there is one."""
    with suppress(Breakdown):
        for start in _trades_with_noise(search, fit):
            other = search.fit_and_rank(start, to_beat=fit)
            # Noise of another kind can take the place of a dropped term, and so make up a larger deficit.
            largest_deficit = (
                DROPPED_TERM_SCORE_GAP if len(other.support) < len(fit.support) else LOCAL_SEARCH_SCORE_GAP
            )
            if 0 < search.score_lead(fit, other) < largest_deficit:
                other = search.choose_noise(other)
            if search.score_lead(other, fit) > 0:
                return other
    return None


def _trades_with_noise(search: LawSearch, fit: Fit) -> Iterator[Fit]:
    """Yield starts for laws that the fit's quadratic undervalues, because it holds the noise model fixed."""
    # A term that imitates correlated noise seems to be worth more than it is, so try dropping terms.
    if fit.noise_kinds & ABSORBING_KINDS:
        subsets = search.subset_selection(fit)
        for score, support in islice(subsets.eliminate(fit.support), PROPOSALS_FITTED):
            if score < subsets.score(fit.support) + ABANDON_UNFITTED_SCORE_GAP:
                yield search.start_at_quadratic_minimum(support, subsets.quadratic, fit)
    # A term that the noise has absorbed seems to be worth less than it is, so search under stricter noise.
    for strict in search.with_stricter_noise(fit):
        subsets = search.subset_selection(strict)
        for support in islice(
            subsets.best_first_search([fit.support], PROPOSALS_FITTED), STRICT_NOISE_PROPOSALS
        ):
            if support == fit.support:
                break
            yield search.start_at_quadratic_minimum(support, subsets.quadratic, strict)
