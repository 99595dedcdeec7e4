"""Adds promising non-polynomial terms, here called functions, to the search for an ODE, and fits them.

A law is a system of equations whose terms come from a list, the library. Its coefficients are an array (rows,
terms), with a row for each equation or reaction, and its support is the set of its estimated terms. Laws are
compared by their score, -2 log of likelihood times prior probability, and lower is better.

A `Proposal` is a new set of terms for one row, with functions such as x/(K + x) among them. It comes from a
screen, a quick subset selection along the path (the fitted trajectory) of some fit, and has an expected gain
in score. Each round appends the proposed functions to the library, fits the proposals in full, and descends:
it runs a local search over laws, which fits the neighbours expected to score less than `within` worse.
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mfsindy.discovery.select.functions.proposals import Proposal, proposals_by_row
from mfsindy.discovery.select.local_search import descend
from mfsindy.discovery.select.search import LawSearch
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.tuning import (
    ABANDON_SCORE_GAP,
    DECISIVE_SCORE_GAP,
    FUNCTION_ROUNDS,
    FUNCTIONS_FITTED,
    LOCAL_SEARCH_SCORE_GAP,
)


def with_functions_tried(search: LawSearch) -> LawSearch:
    """Return the search after functions have been proposed and fitted, until its best law stays the same."""
    if not (search.library.may_add_functions and search.series_likelihood.can_add_terms):
        return search
    tried = set[Hashable]()
    for _ in range(FUNCTION_ROUNDS):
        screened_rows = list(proposals_by_row(search, search.best))
        by_row = [_untried(row, tried)[:FUNCTIONS_FITTED] for row in screened_rows]
        proposals = [proposal for row in by_row for proposal in row]
        if not proposals:
            break
        tried |= {proposal.key for proposal in proposals}
        functions = [function for proposal in proposals for function, _ in proposal.functions]
        search = search.with_library(search.library.with_functions(functions))
        before = search.best
        # First change all rows at once: for each screened path, take every row's best proposal from that
        # path.
        for screened in dict.fromkeys(proposal.screened_fit for proposal in proposals):
            gaining = ([p for p in row if p.screened_fit is screened and p.gain > 0] for row in by_row)
            _fit(search, before, [max(row, key=lambda p: p.gain) for row in gaining if row])
        # Then each proposal alone.
        for proposal in proposals:
            _fit(search, search.best, [proposal])
        after = descend(search, search.best, within=DECISIVE_SCORE_GAP, choose_noise=True)
        if after.support == before.support:
            break
    # The functions that came close join the library unfitted, so that the posterior can weigh them.
    close = [function for row in screened_rows for proposal in row for function, _ in proposal.functions]
    return search.with_library(search.library.with_functions(close)) if close else search


def _untried(proposals: Sequence[Proposal], tried: set[Hashable]) -> list[Proposal]:
    """Return the first proposal with each set of terms that has not been tried.

    If a set of terms recurs in the list, its first proposal is put at the position of its last.
    """
    first = {
        proposal.key: proposal
        for proposal in reversed(proposals)
        if proposal.is_promising and proposal.key not in tried
    }
    return list(reversed(first.values()))


def _fit(search: LawSearch, base: Fit, proposals: Sequence[Proposal]) -> None:
    """Fit the law of `base` with the proposed rows in place of its own, and descend if it scores well."""
    library, layout = search.library, search.problem.parameter_layout
    coefficients, parameters = base.coefficients.copy(), base.parameters.copy()
    for proposal in proposals:
        row = coefficients[proposal.row]
        row[:] = library.fixed[proposal.row]  # the known coefficients, and zero elsewhere
        row[list(proposal.terms)] = list(proposal.terms.values())
        for function, coefficient in proposal.functions:
            j = library.terms.index(function.term)
            row[j] = coefficient
            parameter_indices = layout.positions_of(np.flatnonzero(library.has_parameter[j]))
            parameters[parameter_indices] = [parameter.start for parameter in function.parameters]
    start = replace(
        base,
        support=library.support(coefficients),
        coefficients=coefficients,
        parameters=layout.clipped(parameters),
        deviance=np.inf,
        converged=False,
    )
    # A large gain that was found under another noise model may need that model and the path that goes with
    # it. A fit's `latent` holds both.
    if proposals:
        screened, gain = proposals[0].screened_fit, proposals[0].gain
        if screened.noise_kinds != base.noise_kinds and gain > ABANDON_SCORE_GAP:
            start = replace(start, latent=screened.latent, noise_kinds=screened.noise_kinds)
    with suppress(Breakdown):  # a numerical failure only loses this start
        fit = search.fit_and_rank(start, to_beat=base)
        # The deficit is the fit's score less the best law's. The descent also selects the noise model if the
        # deficit is too small to be decisive, or if the fit has more than white noise.
        if proposals and (deficit := search.score_lead(search.best, fit)) < LOCAL_SEARCH_SCORE_GAP:
            descend(search, fit, choose_noise=deficit < DECISIVE_SCORE_GAP or bool(fit.noise_kinds))
