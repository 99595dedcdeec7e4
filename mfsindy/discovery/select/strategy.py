"""The order of model selection: many starts on a coarse likelihood, then a search on ever better ones.

A law is a system of differential equations with a given set of terms, its support. As an array, a law is its
coefficients (rows, terms), with a row for each equation or reaction. Laws are compared by their score, -2 log
of likelihood times prior probability, and each SCORE_GAP says how far behind the best score a law may be and
still be pursued. To descend is to run a local search over laws. Its moves are proposed by the fit's
quadratic, an approximation of -2 log likelihood near the fit as a quadratic in the coefficients. That only
reaches nearby laws, so the `_try` functions here fit laws further away.

A back end is an implementation of the likelihood, on a mesh and perhaps with weights for the residuals. Its
`search_effort` says which of those further laws it is fast enough to try. The joint fit, as the progress
messages call it, estimates the states and the law together. A `Breakdown` is a numerical failure.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.initialise.starting_laws import Start, StartingLaws
from mfsindy.discovery.select.functions.widening import with_functions_tried
from mfsindy.discovery.select.local_search import (
    descend,
    descend_from_start,
    eliminate_backwards,
    search_from,
    with_prior_for,
)
from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.subsets import Projection, best_approximations
from mfsindy.likelihood import backend
from mfsindy.likelihood.base import Breakdown, Fit, Likelihood, SearchEffort
from mfsindy.model.measurement.noise_model import ABSORBING_KINDS
from mfsindy.progress import Progress
from mfsindy.tuning import (
    ABANDON_SCORE_GAP,
    ADDITIONS_TO_LOWER_LAW,
    ADDITIONS_TO_LOWER_LAW_UNDER_NOISE,
    ADDITIONS_TO_SINGLE_TERM,
    DENSE_ODE_COMPLEXITIES,
    DENSE_PDE_COMPLEXITIES,
    FOLLOW_UP_SCORE_GAP,
    LOCAL_SEARCH_SCORE_GAP,
    LOWER_LAW_ADDITION_STEPS,
    LOWER_LAW_FIT_STEPS,
    REPLACEMENTS_FITTED,
    SECONDARY_FIT_STEPS,
    SINGLE_TERMS_FITTED,
)


def first_search(start: Start, rng: np.random.Generator) -> LawSearch:
    """Return the search from many starting laws, on a coarse likelihood. May raise Breakdown.

    `start` holds the data, and makes sparse and dense starting laws by regression on the smoothed samples.
    """
    with Progress("Joint fit, first mesh"):
        likelihood, fits = backend(start.problem).from_data(start.problem, start.laws.sparse(), rng)
    with Progress("Joint fit, choosing terms"):
        search = LawSearch(with_prior_for(likelihood, fits[0]), fits[0])
        # The noise model is selected first: under a wrong one, a dense law spends terms on imitating the
        # noise.
        descend(search, search.fit_and_rank(fits[0]), choose_noise=True)
        for fit in fits[1:]:
            descend_from_start(search, fit)
        effort = search.likelihood.search_effort
        if effort >= SearchEffort.DENSE_STARTS:
            for law in start.laws.lower_level_laws:
                _try_lower_level_law(search, law)
            _try_dense_laws(search, start.laws)
        if effort >= SearchEffort.REPLACED_TERMS:
            _try_replaced_terms(search, start.laws)
        try_for_few_samples(search)
    return search


def final_search(search: LawSearch, *, try_functions: bool = False) -> LawSearch:
    """Return the search on the final likelihood, whose mesh and weights are adapted to the best law.

    With `try_functions`, non-polynomial terms such as sin(x) may join the list of terms on the way. The
    `best_few_fits`, which are the best fit and a few rivals, are carried from each likelihood to the next.
    """

    def search_again(likelihood: Likelihood, fits: Sequence[Fit]) -> tuple[Likelihood, list[Fit]]:
        nonlocal search
        search = search_from(likelihood, fits)
        if try_functions:
            search = with_functions_tried(search)
        return search.likelihood, search.best_few_fits()

    with Progress("Joint fit, refining"):
        likelihood, fits = search.likelihood.refined(search.best_few_fits(), search_again)
    return search if search.likelihood is likelihood else search_from(likelihood, fits)


def try_for_few_samples(search: LawSearch) -> None:
    """Fit the laws that no quadratic would propose, if the samples are few."""
    if search.likelihood.search_effort >= SearchEffort.SINGLE_TERMS:
        _try_single_terms(search)
    if search.has_few_samples(search.best):
        _try_more_terms(search)


def _try_lower_level_law(search: LawSearch, law: Array) -> None:
    """Fit the law of a lower fidelity level (less accurate data), then add each likely term in turn.

    Such data often comes from a simplified model, whose usual fault is a missing term. Absorbing noise, such
    as random kicks to the states, must not be left to take that term's place. So more additions are tried if
    the fit has such noise, and each is fitted under a stricter noise model, without it.
    """
    likelihood = search.likelihood
    with suppress(Breakdown):
        fit = likelihood.fit(likelihood.initial_fit(law, search.best), steps=LOWER_LAW_FIT_STEPS)
        noise_absorbs = bool(fit.noise_kinds & ABSORBING_KINDS)
        count = ADDITIONS_TO_LOWER_LAW_UNDER_NOISE if noise_absorbs else ADDITIONS_TO_LOWER_LAW
        for larger in islice(search.starts_with_one_more_term(fit), count):
            if noise_absorbs:
                larger = likelihood.fit(larger, steps=LOWER_LAW_ADDITION_STEPS)
            stricter = search.with_stricter_noise(larger)
            search.fit_and_rank(
                stricter[0] if stricter else larger, to_beat=search.best, steps=SECONDARY_FIT_STEPS
            )
        descend(search, search.best, choose_noise=True)


def _try_dense_laws(search: LawSearch, laws: StartingLaws) -> None:
    """Descend from what backward elimination leaves of laws with all simple terms."""
    for law in laws.dense(
        DENSE_ODE_COMPLEXITIES if search.problem.is_time_series else DENSE_PDE_COMPLEXITIES
    ):
        dense = search.likelihood.initial_fit(law, search.best)
        descend_from_start(search, eliminate_backwards(search, dense))


def _try_replaced_terms(search: LawSearch, laws: StartingLaws) -> None:
    """Fit simple laws that each do without one term of the best law."""
    for law in laws.with_a_term_replaced(search.best)[:REPLACEMENTS_FITTED]:
        if search.library.support(law) not in search.fits:
            fit = search.fit_and_rank(search.likelihood.initial_fit(law, search.best), to_beat=search.best)
            if search.score_lead(search.best, fit) < LOCAL_SEARCH_SCORE_GAP:
                descend(search, fit)


def _try_single_terms(search: LawSearch) -> None:
    """Fit each equation with each linear term alone, and then with the best additions to that.

    Few samples leave a PDE's solution so uncertain that the quadratic of one kind of PDE says nothing of
    another kind.
    """
    library, best = search.library, search.best
    # Indices, in the flattened coefficients, of the terms below degree two that the search may take or leave.
    linear = np.flatnonzero(library.free & ~library.forced & (library.complexity < 2))
    for index in linear[:SINGLE_TERMS_FITTED].tolist():
        kept = [i for i in best.support if library.forced.flat[i] or not library.same_row(i, index)]
        with suppress(Breakdown):
            law = search.start_at_quadratic_minimum(
                tuple(sorted([*kept, index])), search.quadratic_approximation(best), best
            ).coefficients
            initial = search.likelihood.initial_fit(law, best)
            single = search.fit_and_rank(initial, to_beat=best, steps=SECONDARY_FIT_STEPS)
            if search.score_lead(best, single) < ABANDON_SCORE_GAP:
                for larger in islice(search.starts_with_one_more_term(single), ADDITIONS_TO_SINGLE_TERM):
                    search.fit_and_rank(larger, to_beat=best)


def _try_more_terms(search: LawSearch) -> None:
    """Fit the likeliest additions of one term or two to the best law, whatever the quadratic promises.

    The estimated noise includes the misfit, so the quadratic cannot promise that any term lowers the score by
    more than the number of samples.
    """
    best = search.best
    with suppress(Breakdown):
        subsets = search.subset_selection(best)  # best-subset regression on the fit's quadratic
        unused = subsets.unused(best.support)
        # The unused terms that best explain what the law leaves, after regressing both on the law's terms.
        residuals = Projection.of(subsets.quadratic, best.support, unused).residuals
        for _, columns in best_approximations(residuals):
            support = tuple(sorted([*best.support, *unused[columns].tolist()]))
            fit = search.fit_and_rank(
                search.start_at_quadratic_minimum(support, subsets.quadratic, best), to_beat=best
            )
            if search.score_lead(best, fit) < FOLLOW_UP_SCORE_GAP:
                descend(search, fit)
