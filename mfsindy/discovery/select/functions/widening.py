"""Bringing functions beyond polynomials into the library, where they could win or tie."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mfsindy.discovery.law import Coefficients
from mfsindy.discovery.select.functions.proposals import Proposal, proposals
from mfsindy.discovery.select.search import Search
from mfsindy.likelihood.base import HOPELESS, Breakdown, Fit
from mfsindy.model.candidates.library import Library
from mfsindy.tuning import TIE

# These bound the effort.
_ROUNDS = 5
_FITTED = 5  # for each equation in a round


def inherited(library: Library, lower: Coefficients) -> Library:
    """With the functions that a lower level has brought in, in the shapes that it found."""
    values = lower.slots.values(lower.numbers, 0)
    return library.with_functions(
        [
            replace(f, parameters=tuple(replace(p, start=float(values[p.symbol])) for p in f.parameters))
            for f in lower.library.brought
        ]
    )


def widened(search: Search) -> Search:
    """The search after it has been offered functions, until they no longer change its best law."""
    fitted = set[Hashable]()
    for _ in range(_ROUNDS if search.library.functions and search.series.can_widen else 0):
        found = [
            list({p.key: p for p in own[::-1] if p.key not in fitted}.values())[::-1][:_FITTED]
            for own in proposals(search, search.best)
        ]
        fitted |= {proposal.key for own in found for proposal in own}
        if not any(found):
            break
        functions = [function for own in found for proposal in own for function, _ in proposal.functions]
        search = search.with_library(search.library.with_functions(functions))
        before = search.best
        for like in dict.fromkeys(p.like for own in found for p in own):  # all equations at once
            winners = ([p for p in own if p.like is like and p.gain > 0] for own in found)
            _try(search, before, [max(own, key=lambda p: p.gain) for own in winners if own])
        for proposal in (proposal for own in found for proposal in own):
            _try(search, search.best, [proposal])
        if search.descend(search.best, slack=TIE, settle=True).support == before.support:
            break
    return search


def _try(search: Search, like: Fit, changes: Sequence[Proposal]) -> None:
    library, slots = search.library, search.likelihood.problem.slots
    coefficients, numbers = like.coefficients.copy(), like.numbers.copy()
    for proposal in changes:
        row = coefficients[proposal.row]
        row[:] = library.fixed[proposal.row]
        row[list(proposal.terms)] = list(proposal.terms.values())
        for function, coefficient in proposal.functions:
            j = library.terms.index(function.term)
            row[j] = coefficient
            numbers[slots.of(np.flatnonzero(library.holds[j]))] = [p.start for p in function.parameters]
    numbers = slots.within(numbers)
    start = replace(like, support=library.support(coefficients), coefficients=coefficients, numbers=numbers)
    # A large gain under other noise may need that noise's path too.
    if changes and changes[0].like.kinds != like.kinds and changes[0].gain > HOPELESS:
        start = replace(start, latent=changes[0].like.latent, kinds=changes[0].like.kinds)
    with suppress(Breakdown):
        fit = search.add(replace(start, deviance=np.inf, converged=False), rival=like)
        if changes and search.lead(search.best, fit) < HOPELESS / 2:
            search.descend(fit, settle=search.lead(search.best, fit) < TIE or bool(fit.kinds))
