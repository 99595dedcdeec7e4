"""Adds to the library those functions beyond polynomials that promise to win or to compete, and fits them."""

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
        by_row = [_untried(row, tried)[:FUNCTIONS_FITTED] for row in proposals_by_row(search, search.best)]
        proposals = [proposal for row in by_row for proposal in row]
        if not proposals:
            break
        tried |= {proposal.key for proposal in proposals}
        functions = [function for proposal in proposals for function, _ in proposal.functions]
        search = search.with_library(search.library.with_functions(functions))
        before = search.best
        # First all equations at once, with the best proposal for each that was found along the same path.
        for like in dict.fromkeys(proposal.like for proposal in proposals):
            gaining = ([x for x in row if x.like is like and x.gain > 0] for row in by_row)
            _fit(search, before, [max(row, key=lambda x: x.gain) for row in gaining if row])
        for proposal in proposals:
            _fit(search, search.best, [proposal])
        if (
            descend(search, search.best, within=DECISIVE_SCORE_GAP, choose_noise=True).support
            == before.support
        ):
            break
    return search


def _untried(proposals: Sequence[Proposal], tried: set[Hashable]) -> list[Proposal]:
    """Return the first proposal with each new set of terms. One that recurs takes the place of its last."""
    first = {proposal.key: proposal for proposal in reversed(proposals) if proposal.key not in tried}
    return list(reversed(first.values()))


def _fit(search: LawSearch, like: Fit, proposals: Sequence[Proposal]) -> None:
    """Fit the law of `like` with the proposed equations in place of its own, and descend if it is close."""
    library, layout = search.library, search.problem.layout
    coefficients, parameters = like.coefficients.copy(), like.parameters.copy()
    for proposal in proposals:
        row = coefficients[proposal.row]
        row[:] = library.fixed[proposal.row]
        row[list(proposal.terms)] = list(proposal.terms.values())
        for function, coefficient in proposal.functions:
            j = library.terms.index(function.term)
            row[j] = coefficient
            inside = layout.indices(np.flatnonzero(library.has_parameter[j]))
            parameters[inside] = [parameter.start for parameter in function.parameters]
    start = replace(
        like,
        support=library.support(coefficients),
        coefficients=coefficients,
        parameters=layout.clipped(parameters),
        deviance=np.inf,
        converged=False,
    )
    # A large gain that was found under other noise may need the path that goes with that noise.
    if (
        proposals
        and proposals[0].like.noise_kinds != like.noise_kinds
        and proposals[0].gain > ABANDON_SCORE_GAP
    ):
        start = replace(start, latent=proposals[0].like.latent, noise_kinds=proposals[0].like.noise_kinds)
    with suppress(Breakdown):
        fit = search.fit_and_rank(start, to_beat=like)
        if proposals and (lag := search.score_lead(search.best, fit)) < LOCAL_SEARCH_SCORE_GAP:
            descend(search, fit, choose_noise=lag < DECISIVE_SCORE_GAP or bool(fit.noise_kinds))
