"""Competing models: the other laws that fit about as well as the best one.

A law is a system of differential equations with a given set of terms, its support. Its score is its deviance
(-2 log likelihood) plus its penalty (-2 log prior probability), and its deficit is its score less the best
law's. Most competitors are only scored on the quadratic, an approximation of the deviance near the best fit
as a quadratic in the coefficients. The terms come from a list, the library, and a support holds indices into
the flattened coefficients (rows, terms), with a row for each equation or reaction. A function here means a
non-polynomial term that the search has added, such as sin(x) or x/(K + x).

A competitor's margin is its deficit less the deficit that would rule it out. It stays open unless that margin
is positive. The prior may choose among laws that fit alike, but only the data can rule one out. So a law that
lacks one of the best law's terms stays open if its deviance is as low, even if its penalty is much higher.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from mfsindy.discovery.regression import Regression
from mfsindy.discovery.select.collinear import collinear_competitor, is_nested
from mfsindy.discovery.select.extrapolation import Extrapolation
from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.subsets import Projection, Subsets, best_approximations
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.quadratic import Support
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.linear_dependence import spans
from mfsindy.tuning import (
    ABANDON_SCORE_GAP,
    AIC_PENALTY,
    COMPETITOR_PROPOSALS,
    COMPETITORS_FITTED,
    COMPETITORS_FITTED_IF_OPEN,
    DECISIVE_SCORE_GAP,
    FOLLOW_UP_SCORE_GAP,
    FUNCTION_SCORE_GAP,
    LINEAR_TERM_PENALTY,
    SAME_FUNCTION_TOLERANCE,
    SMALL_FRACTION,
    SURPLUS_PENALTY_WEIGHT,
    WHITE_NOISE_REFIT_MARGIN,
)


@dataclass(frozen=True)
class Competitor:
    """A law other than the best one."""

    fit: Fit
    delta_score: float  # its deficit
    margin: float  # by how much deviance it is ruled out; if this is negative, it is still open
    is_collinear: bool = False  # whether its terms are nearly collinear with the best law's on this data


def find_competitors(search: LawSearch, best: Fit, regressions: Sequence[Regression]) -> list[Competitor]:
    """Return the laws that compete with `best`, the least ruled out first.

    The closest are fitted, and the others are scored on the quadratic. If none is open, a law with collinear
    terms is looked for, with the help of `regressions`: each equation's regression on the smoothed samples.
    """
    found = _with_closest_fitted(search, best, _expected_competitors(search, best))
    for fit in search.ranked():
        if fit.converged:
            found[fit.support] = _competitor(search, best, fit, search.score_lead(best, fit))
    found = {support: other for support, other in found.items() if not _is_same_law(search, best, other.fit)}
    if all(other.margin > 0 for other in found.values()) and (
        collinear := collinear_competitor(search, best, regressions)
    ):
        fit, delta_score = collinear
        found[fit.support] = Competitor(fit, delta_score, -DECISIVE_SCORE_GAP, is_collinear=True)
    return sorted(found.values(), key=lambda other: other.margin)


def distinct(library: Library, competitors: Sequence[Competitor]) -> Iterator[Competitor]:
    """Yield each law once. Different terms can give one law: ∇²u and u_xx span the same as ∇²u and u_yy."""
    seen: list[Support] = []
    for competitor in competitors:
        if not any(_have_one_span(library, competitor.fit.support, support) for support in seen):
            seen.append(competitor.fit.support)
            yield competitor


def _expected_competitors(search: LawSearch, best: Fit) -> list[Competitor]:
    """Return competitors as the quadratic scores them: its best laws, and those that replace a term."""
    found = {
        start.support: _competitor(search, best, start, deficit)
        for deficit, start in islice(search.proposals(best), COMPETITOR_PROPOSALS)
    }
    for subsets in search.subset_selections(best):
        for support in _with_a_term_replaced(subsets, best.support, search.library):
            start = search.start_at_quadratic_minimum(support, subsets.quadratic, best)
            if support not in found and search.negligible_term(start) is None:
                deficit = subsets.score(support) - subsets.score(best.support)
                found[support] = _competitor(search, best, start, deficit)
    return sorted(found.values(), key=lambda other: other.margin)


def _with_a_term_replaced(subsets: Subsets, support: Support, library: Library) -> Iterator[Support]:
    """Yield, for each term, the law without it, and with the best one or two other terms in its place."""
    prior, unused, changes = subsets.prior, subsets.unused(support), np.abs(library.stoichiometry)
    for index in support:
        if prior.forced[index]:
            continue
        rest = tuple(i for i in support if i != index)
        yield rest
        # Only a term that changes one of the same states can take its place.
        # `changes` (rows, states) says how much each row changes each state.
        others = unused[changes[unused // prior.terms_per_row] @ changes[index // prior.terms_per_row] > 0]
        for _, columns in best_approximations(Projection.of(subsets.quadratic, rest, others).residuals):
            yield tuple(sorted([*rest, *others[columns].tolist()]))


def _with_closest_fitted(
    search: LawSearch, best: Fit, expected: Sequence[Competitor]
) -> dict[Support, Competitor]:
    """Fit the closest competitors, and return those for which the search has no converged fit.

    The first few are fitted if they are nearly open, and some more if they are open.
    """
    # The quadratic holds the noise fixed, so it is less reliable if the noise is not white.
    refit_margin = FOLLOW_UP_SCORE_GAP if best.noise_kinds else WHITE_NOISE_REFIT_MARGIN
    found = {}
    for rank, guess in enumerate(expected):
        if guess.margin > (refit_margin if rank < COMPETITORS_FITTED else 0):
            found[guess.fit.support] = guess
        elif rank < COMPETITORS_FITTED_IF_OPEN:
            fit = search.fit_and_rank(guess.fit, to_beat=best)
            if fit.support == guess.fit.support and not fit.converged:
                deficit = min(search.score_lead(best, fit), guess.delta_score)
                found[fit.support] = _competitor(search, best, fit, deficit)
    return found


def _competitor(search: LawSearch, best: Fit, fit: Fit, delta_score: float) -> Competitor:
    """Return the law as a competitor, with the margin by which the data rules it out."""
    # The unknowns are the estimated coefficients and nonlinear parameters.
    more_unknowns = len(fit.estimated_indices(search.problem)) - len(best.estimated_indices(search.problem))
    gains_function = _has_other_function(search.library, fit, best)
    loses_function = _has_other_function(search.library, best, fit)
    more_penalty = search.prior.penalty(fit.support) - search.prior.penalty(best.support)

    # For small x, sin(x) is the same law as x, and leaves nothing open. The distance is the relative
    # difference of the right-hand sides, in a region somewhat wider than the data.
    is_elaboration = gains_function and (more_unknowns > 0 or not loses_function)
    if is_elaboration and Extrapolation.of(search, best).distance(best, fit) < SMALL_FRACTION:
        return Competitor(fit, delta_score, max(delta_score, 0.0))

    # A larger model that contains the best law. A law that gains a function with a parameter counts as
    # larger, since a monomial is a limit of that function.
    extends_a_term = gains_function and not loses_function and more_unknowns > 0
    if is_nested(search, best.support, fit.support) or extends_a_term:
        # A linear term's penalty is about what a useless term can gain by chance. Any further penalty is
        # partly a taste for simplicity, so only a part of it counts towards ruling the law out.
        taste = SURPLUS_PENALTY_WEIGHT * max(more_penalty - LINEAR_TERM_PENALTY, 0)
        return Competitor(fit, delta_score, delta_score - AIC_PENALTY - taste)

    # The best law's function was picked from very many, so it needs a larger lead over a law without it.
    needed = FUNCTION_SCORE_GAP if loses_function and not gains_function else DECISIVE_SCORE_GAP
    by_deviance = _margin_by_deviance(search, best, fit, delta_score - more_penalty, more_unknowns)
    return Competitor(fit, delta_score, min(delta_score - needed, by_deviance))


def _margin_by_deviance(search: LawSearch, best: Fit, fit: Fit, deficit: float, more_unknowns: int) -> float:
    """Return the margin without the prior's help. `deficit` is the law's deviance less the best law's.

    The margin is infinite if the law has at least two more unknowns than the best law.
    """
    if more_unknowns > 1:
        return np.inf
    near = best  # the fit whose quadratic is used below
    # Between PDEs of different order, a part of `deficit` can be chance. For other laws that part is zero.
    if fit.converged and deficit < ABANDON_SCORE_GAP and (chance := search.chance_score_lead(best, fit)):
        near, deficit = (
            fit,
            deficit - chance,
        )  # the best law's quadratic does not reach a PDE of another order
    # Two terms may replace one. But among many pairs, some pair always gains by chance from a term that is
    # not worth its penalty, so each new term has to be needed.
    if more_unknowns == 1 and not (
        deficit < ABANDON_SCORE_GAP and _needs_each_new_term(search.subset_selection(near), fit, best)
    ):
        return np.inf
    return deficit + AIC_PENALTY * (more_unknowns - 1)


def _needs_each_new_term(subsets: Subsets, fit: Fit, best: Fit) -> bool:
    """Return whether the fit's score would be worse without any one of the terms that `best` lacks."""
    new = set(fit.support) - set(best.support)
    smaller = (tuple(i for i in fit.support if i != index) for index in new)
    return subsets.score(fit.support) < min(map(subsets.score, smaller), default=np.inf)


def _has_other_function(library: Library, fit: Fit, other: Fit) -> bool:
    """Return whether the fit has a function beyond polynomials where the other one does not."""
    return any(
        i % len(library.terms) in library.non_polynomial_forms for i in set(fit.support) - set(other.support)
    )


def _is_same_law(search: LawSearch, best: Fit, other: Fit) -> bool:
    """Return whether two sets of terms give one law, as 1/(1 + x) and 1 - x/(1 + x) do."""
    library, count = search.library, len(search.library.terms)
    if not all(any(i % count in library.non_polynomial_forms for i in fit.support) for fit in (best, other)):
        return _have_one_span(library, best.support, other.support)
    ours, theirs = (
        {(i // count, library.term_name(i % count)) for i in fit.support} for fit in (best, other)
    )
    return ours == theirs or Extrapolation.of(search, best).distance(best, other) < SAME_FUNCTION_TOLERANCE


def _have_one_span(library: Library, one: Support, other: Support) -> bool:
    return spans(library, one, other) and spans(library, other, one)
