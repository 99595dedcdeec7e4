"""Other laws that fit about as well as the best one.

The prior may choose among laws that fit alike, but only the data can support one. So a law that lacks one
of the chosen terms is a tie if it fits as well before charges, even with two terms in that one's place.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from mfsindy.discovery.regression import Regression
from mfsindy.discovery.select.contributions import own_shares, unused_shares
from mfsindy.discovery.select.extrapolation import Box
from mfsindy.discovery.select.search import Search
from mfsindy.discovery.select.subsets import Projection, Subsets, closest
from mfsindy.likelihood.base import HOPELESS, Fit
from mfsindy.likelihood.quadratic import Quadratic, Support, norms
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.stoichiometry import spans
from mfsindy.tuning import COMPLEXITY, FINEST_SHARE, NEAR_TIE, SMALL_SHARE, TERM, TIE

# These bound the effort.
_FITTED = 6
_ALIKE = 0.6  # the relative distance between a term and its look-alikes up to which they are tried


@dataclass(frozen=True)
class Rival:
    fit: Fit
    behind: float  # with the charges
    margin: float  # by which it misses a tie; below zero it is one
    # Whether its terms are nearly the same function as the best law's on this data.
    is_collinear: bool = False


def rivals(search: Search, best: Fit, regressions: Sequence[Regression]) -> list[Rival]:
    """The nearest to a tie first. Those are fitted, and the others keep the quadratic's estimate."""
    subsets = search.subsets(best)
    guesses = {
        fit.support: _rival(search, subsets, best, fit, behind)
        for behind, fit in islice(search.proposals(best), 8)
    }
    for view in search.views(best):
        for support in _replacements(view, best.support, search.library):
            fit = search.moved(best, view.quadratic, support)
            if support not in guesses and search.needless(fit, fitted=False) is None:
                behind = view.score(support) - view.score(best.support)
                guesses[support] = _rival(search, subsets, best, fit, behind)
    found = {}
    for number, guess in enumerate(sorted(guesses.values(), key=lambda rival: rival.margin)):
        if guess.margin > (HOPELESS / 4 if best.kinds else TIE / 2) * (number < _FITTED):
            found[guess.fit.support] = guess
        elif number < 2 * _FITTED:
            fit = search.add(guess.fit, rival=best)
            if fit.support == guess.fit.support and not fit.converged:
                found[fit.support] = _rival(
                    search, subsets, best, fit, min(search.lead(best, fit), guess.behind)
                )
    found |= {
        f.support: _rival(search, subsets, best, f, search.lead(best, f))
        for f in search.ranked()
        if f.converged
    }
    found = {support: rival for support, rival in found.items() if not _is_same(search, best, rival.fit)}
    if all(rival.margin > 0 for rival in found.values()):
        found |= {twin.fit.support: twin for twin in islice(_twins(search, best, regressions), 1)}
    return sorted(found.values(), key=lambda rival: rival.margin)


def distinct(library: Library, others: Sequence[Rival]) -> Iterator[Rival]:
    """Each law once, though a Laplacian and u_xx are also a Laplacian and u_yy."""
    seen: list[Support] = []
    for rival in others:
        if not any(_have_one_span(library, rival.fit.support, support) for support in seen):
            seen.append(rival.fit.support)
            yield rival


def left_out(search: Search, best: Fit) -> set[int]:
    """Terms that the data clearly shows, and that the law lacks only because they are small."""
    subsets = search.subsets(best)
    scores = subsets.explore([best.support], 3)
    support = next(iter(scores))
    if not scores[support] < scores[best.support] - TIE:
        return set()
    shares = own_shares(
        search.sizes_of(best), search.library, search.moved(best, subsets.quadratic, support).coefficients
    )
    return {i for i in set(support) - set(best.support) if FINEST_SHARE < shares.flat[i] < SMALL_SHARE}


def undetermined(search: Search, best: Fit) -> tuple[float, int] | None:
    """The unused linear term that could have the largest share of a rate, for all the data shows.

    In a short series, what a law misses passes for noise, so there the own share of any term counts too.
    """
    subsets, complexity = search.subsets(best), search.library.complexity
    others = subsets.unused(search.prior.closure(best.support))
    if (
        search.library.transfers is not None or search.library.operators
    ):  # one that the law's own can make up would be the same law
        others = others[[not spans(search.library, best.support, [i]) for i in others.tolist()]]
    if not len(others):
        return None
    rest = Projection.of(subsets.quadratic, best.support, others).rest
    lengths = np.linalg.norm(rest[:, :-1], axis=0)
    errors = 1 / (lengths * subsets.quadratic.units[others])
    equations, terms = np.divmod(others, len(complexity))
    sizes = norms(search.sizes.root @ search.likelihood.problem.origin.centred)
    shares = np.where(complexity[terms] <= 1, 2 * errors * sizes[terms] / search.sizes.rates[equations], 0)
    if search.likelihood.is_short(best):
        limits = (np.abs(rest[:, -1] @ rest[:, :-1]) / lengths + 2) * errors
        shares = np.fmax(shares, limits * unused_shares(search.sizes, best.coefficients).flat[others])
    return float(shares.max()), int(others[shares.argmax()])


def _rival(search: Search, subsets: Subsets, best: Fit, fit: Fit, behind: float) -> Rival:
    prior, problem, forms = search.prior, search.likelihood.problem, search.library.forms
    more = len(fit.unknowns(problem)) - len(best.unknowns(problem))
    gained, lost = (
        {i % prior.terms for i in set(a.support) - set(b.support)} & forms.keys()
        for a, b in ((fit, best), (best, fit))
    )
    extra = prior(fit.support) - prior(best.support)
    if gained and (more > 0 or not lost) and Box.of(search, best).apart(best, fit) < SMALL_SHARE:
        return Rival(fit, behind, max(behind, 0.0))  # as sin(x) is the same law as x, for a small x
    # A function with a number in it has a plain term as its limit.
    if _same_law_elsewhere(search, best.support, fit.support) or (gained and not lost and more > 0):
        # Chance gains about what a linear term costs. The rest of a charge is partly a taste for simplicity.
        return Rival(fit, behind, behind - NEAR_TIE - max(extra - TERM - COMPLEXITY, 0) / 2)
    # A function is the best of many shapes, so by chance it leads plain terms by more.
    margin, lag = behind - TIE * (2 if lost and not gained else 1), behind - extra
    # Among many pairs of terms, one always gains by chance from a member that does not earn its charge.
    if more <= 1 and fit.converged and lag < HOPELESS and (scatter := search.scatter(best, fit)):
        subsets, lag = search.subsets(fit), lag - scatter  # the best law's quadratic does not reach so far
    if more < 1 or (more == 1 and lag < HOPELESS and _earns_every_term(subsets, fit.support, best.support)):
        margin = min(margin, lag + NEAR_TIE * (more - 1))
    return Rival(fit, behind, margin)


def _earns_every_term(subsets: Subsets, support: Support, best: Support) -> bool:
    smaller = (tuple(i for i in support if i != index) for index in set(support) - set(best))
    return subsets.score(support) < min(map(subsets.score, smaller), default=np.inf)


def _same_law_elsewhere(search: Search, best: Support, other: Support) -> bool:
    """Whether, about this origin or any other, the other law has all the terms of the best one."""
    return spans(search.library, search.prior.closure(other), best)


def _is_same(search: Search, best: Fit, other: Fit) -> bool:
    """As other transfers may add up to the same law, and 1/(1 + x) is 1 - x/(1 + x)."""
    library = search.library
    if all({i % len(library.terms) for i in fit.support} & library.forms.keys() for fit in (best, other)):
        forms = [
            {(i // len(library.terms), library.name(i % len(library.terms))) for i in fit.support}
            for fit in (best, other)
        ]
        return forms[0] == forms[1] or Box.of(search, best).apart(best, other) < FINEST_SHARE / 10
    return _have_one_span(library, best.support, other.support)


def _have_one_span(library: Library, one: Support, other: Support) -> bool:
    return spans(library, one, other) and spans(library, other, one)


def _replacements(subsets: Subsets, support: Support, library: Library) -> Iterator[Support]:
    """For each term, the law without it, and with the best one or two others of its equation instead."""
    prior, unused = subsets.prior, subsets.unused(support)
    for index in support:
        if not prior.forced[index]:
            rest, others = (
                tuple(i for i in support if i != index),
                unused[
                    np.abs(library.changes[unused // prior.terms])
                    @ np.abs(library.changes[index // prior.terms])
                    > 0
                ],
            )
            yield rest
            for _, columns in closest(Projection.of(subsets.quadratic, rest, others).rest):
                yield tuple(sorted([*rest, *others[columns].tolist()]))


def _twins(search: Search, best: Fit, regressions: Sequence[Regression]) -> Iterator[Rival]:
    """Laws with other terms that are the same function on this data, as u and u_xx are on one sine mode."""
    variances = (search.quadratic(best).spread(best.support) ** 2).sum(1)
    worths = dict(zip(best.support, best.coefficients.flat[list(best.support)] ** 2 / variances))
    for distance, index, start in _look_alikes(search, best, regressions)[:_FITTED]:
        charges = search.prior(start.support) - search.prior(best.support)
        if distance < 1e-6:  # what an input does between its samples is a guess, and cannot tell them apart
            yield Rival(start, charges, -TIE, is_collinear=True)
        elif (found := search.likelihood.stand_in(best, start, worths[index])) is not None:
            yield Rival(found[1], found[0] + charges, -TIE, is_collinear=True)


def _look_alikes(
    search: Search, best: Fit, regressions: Sequence[Regression]
) -> list[tuple[float, int, Fit]]:
    """Read off the fitted states, and off the surrogates, whose high derivatives are smoother."""
    library, n = search.library, len(regressions[0].free)
    fitted = Quadratic.of(search.sizes.root[:, :n], np.zeros(len(search.sizes.root)), 0.0)
    found: dict[Support, tuple[float, float, int, Fit]] = {}
    for index in best.support:
        e, j = divmod(index, len(library.terms))
        kept = [k for k in np.flatnonzero(best.coefficients[e] * library.free[e]).tolist() if k != j]
        if max(j, *kept, 0) >= n:  # the screen has compared the functions
            continue
        others, views = np.flatnonzero(library.free[e, :n] & (best.coefficients[e, :n] == 0)), [fitted]
        for smoothed in regressions[e : e + 1]:
            views.append(replace(smoothed.quadratic, units=smoothed.quadratic.units / smoothed.units))
        for view in views if not library.forced[e, j] else ():
            view = replace(view, target=view.root[:, j] * view.units[j] * best.coefficients[e, j])
            for distance, columns in closest(Projection.of(view, tuple(kept), others).rest):
                coefficients = best.coefficients.copy()
                coefficients[e, :n] += view.solve((*kept, *others[columns].tolist()))
                coefficients[e, j] = 0
                support, rank = library.support(coefficients), max(distance, 0.01) * 3 ** len(columns)
                if (
                    distance < _ALIKE
                    and np.isfinite(coefficients).all()
                    and rank < found.get(support, (math.inf,))[0]
                    and not _same_law_elsewhere(search, best.support, support)
                ):
                    found[support] = (
                        rank,
                        distance,
                        index,
                        replace(best, support=support, coefficients=coefficients),
                    )
    return [item[1:] for item in sorted(found.values(), key=lambda item: item[0])]
