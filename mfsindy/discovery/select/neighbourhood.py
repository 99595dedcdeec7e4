"""Explores the posterior over laws near one fitted law, the centre, without fitting any other.

A law is a system of differential equations with a given set of terms, its support. The terms come from a
list, the library. Its candidates are those that the search may choose. It also holds outside terms, such as
higher powers and terms that the user has excluded. A law with one of those is weighed too, since its weight
shows that the candidates are too few.

A law's score is -2 log of its posterior probability. `Evidence` gives it for any law, on the quadratic
approximation of the deviance (-2 log likelihood) at the centre. The laws are visited in the order of their
scores, and those far behind are not followed further, as in Occam's window (Madigan and Raftery, 1994).
"""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from scipy.special import logsumexp

from mfsindy.data.observations import Array
from mfsindy.discovery.select.contributions import is_excluded
from mfsindy.discovery.select.evidence import Evidence
from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.subsets import Projection, Subsets, best_approximations
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.quadratic import Support
from mfsindy.model.candidates.neighbouring_terms import next_in_series
from mfsindy.tuning import (
    ABANDON_SCORE_GAP,
    DECISIVE_SCORE_GAP,
    FUNCTION_ODDS_PER_DEGREE,
    OCCAM_WINDOW,
    POSTERIOR_BRANCHES,
    POSTERIOR_STEPS,
    POWER_SERIES_RATIOS,
    TERM_PENALTY,
)


@dataclass(frozen=True, eq=False)
class WeighedLaw:
    """A law with its weight. If it has not been fitted, its coefficients are their posterior means."""

    fit: Fit
    score: float  # less the centre's
    deviance: float  # less the centre's
    root: Array  # L, for which L Lᵀ is the covariance of the support's coefficients
    is_fitted: bool = False

    @property
    def support(self) -> Support:
        """The indices of its terms among the flattened coefficients (rows, terms)."""
        return self.fit.support


class Neighbourhood:
    """Weighs the laws near one fit, relative to it."""

    def __init__(self, search: LawSearch, centre: Fit) -> None:
        """Take the quadratics at the fit, in the coefficients of the candidates and the outside terms."""
        self.search, self.centre, library = search, centre, search.library
        may_enter = search.prior.free | library.is_outside.ravel()
        self.prior = replace(search.prior, free=may_enter, positive=False)
        # The parameters inside a chosen term, such as K in x/(K + x), are refitted for the laws that keep it.
        # Without the term they would go on improving the fit, so for other laws they are held.
        self._with_parameters = set(library.terms_with_optional_parameters(centre.support))
        self._held = self._refitted = self._evidence(centre, np.flatnonzero(may_enter), refitted=())
        if self._with_parameters:
            self._refitted = self._evidence(centre, np.flatnonzero(may_enter), refitted=centre.support)
        self._at_centre = {evidence: evidence.of(centre.support) for evidence in (self._held, self._refitted)}
        if not all(np.isfinite(marginal.score) for marginal in self._at_centre.values()):
            raise Breakdown("the best law's information is not finite")

    def _evidence(self, fit: Fit, chosen: Array, refitted: Support) -> Evidence:
        search = self.search
        quadratic = search.likelihood.quadratic(fit, chosen, search.library.parameters_of(refitted))
        return Evidence(quadratic, self.prior, search.term_sizes_of(fit), search.problem.centring)

    def _evidence_for(self, support: Support) -> Evidence:
        return self._refitted if self._with_parameters.issubset(support) else self._held

    def _start(self, support: Support, values: Array) -> Fit:
        coefficients = self.search.library.fixed.copy()
        coefficients.flat[list(support)] += values
        return replace(
            self.centre, support=support, coefficients=coefficients, deviance=np.inf, converged=False
        )

    def approximated(self, support: Support) -> WeighedLaw | None:
        """Return a law as the quadratic weighs it, or None if it is hopeless or the prior excludes it."""
        evidence = self._evidence_for(support)
        marginal, at_centre = evidence.of(support), self._at_centre[evidence]
        deviance, start = marginal.deviance - at_centre.deviance, self._start(support, marginal.mean)
        if not deviance < ABANDON_SCORE_GAP or is_excluded(self.search.problem, start):
            return None
        # A term that is too small to count gets no credit for being significant.
        if deviance < -DECISIVE_SCORE_GAP and self.search.negligible_term(start) is not None:
            return None
        return WeighedLaw(start, marginal.score - at_centre.score, deviance, marginal.root)

    def fitted(self, fit: Fit) -> WeighedLaw:
        """Return a fitted law, weighed by its own deviance and information."""
        if fit is self.centre:
            return WeighedLaw(fit, 0.0, 0.0, self._at_centre[self._held].root, is_fitted=True)
        evidence = self._evidence_for(fit.support)
        at_centre, refitted = self._at_centre[evidence], () if evidence is self._held else self.centre.support
        chosen = np.array(fit.support or [0])  # a quadratic needs a column, even for a law without terms
        own = self._evidence(fit, chosen, refitted).of(fit.support)
        deviance = self.search.deviance_lead(self.centre, fit) / self.prior.penalty_factor
        return WeighedLaw(fit, deviance + own.penalty - at_centre.penalty, deviance, own.root, is_fitted=True)

    def explore(self, starts: Iterable[Support]) -> dict[Support, WeighedLaw]:
        """Return the laws that a best-first search meets, from the centre and from these starts."""
        found: dict[Support, WeighedLaw | None] = {self.centre.support: self.fitted(self.centre)}
        frontier, least = [(-np.inf, self.centre.support)], 0.0
        supports: Iterable[Support] = [*starts, *self._replacements()]
        for _ in range(POSTERIOR_STEPS):
            for support in supports:
                if support not in found:
                    found[support] = law = self.approximated(support)
                    if law is not None:
                        heapq.heappush(frontier, (law.score, support))
                        least = min(least, law.score)
            if not frontier or frontier[0][0] > least + OCCAM_WINDOW:
                break
            score, support = heapq.heappop(frontier)
            # Laws beyond the window are weighed too, since many of them can add up.
            supports = self._neighbours(support, within=2 * OCCAM_WINDOW - max(score - least, 0))
        return {support: law for support, law in found.items() if law is not None}

    def _neighbours(self, support: Support, within: float) -> Iterator[Support]:
        """Yield the likeliest laws with one term added, dropped or swapped, by rough rises of the score."""
        evidence, costs = self._evidence_for(support), self.prior.improbabilities
        quadratic, subsets = evidence.quadratic, Subsets(evidence.quadratic, self.prior)
        unused = subsets.unused(support)
        added, dropped, swapped = subsets.deviances_after_moves(support, unused)
        # A row for the term that leaves and a column for the one that enters. The last of each is for none.
        deviances = np.block([[swapped, dropped[:, None]], [added, np.inf]]) - quadratic.minimum(support)
        rises = deviances / self.prior.penalty_factor + np.r_[costs[unused], 0]
        rises[:-1] -= costs[list(support), None]
        # Occam's factor for an added term follows from its information, given the other terms.
        residuals = Projection.of(quadratic, support, unused).residuals[:, :-1]
        rises[-1, :-1] += np.log1p(
            np.sum(residuals**2, 0) * (quadratic.column_norms * evidence.units)[unused] ** 2
        )
        rises[:-1, -1] -= TERM_PENALTY  # about what a dropped term's Occam factor gives back
        for k in np.argsort(rises, None, kind="stable")[:POSTERIOR_BRANCHES].tolist():
            leaves, enters = divmod(k, len(unused) + 1)
            if rises[leaves, enters] < within:
                kept = support[:leaves] + support[leaves + 1 :]
                yield tuple(sorted([*kept, *unused[enters : enters + 1].tolist()]))

    def _replacements(self) -> Iterator[Support]:
        """Yield the laws that have the best one or two monomials in place of a term."""
        library, support, quadratic = self.search.library, self.centre.support, self._held.quadratic
        unused = Subsets(quadratic, self.search.prior).unused(support)
        rows, terms = np.divmod(unused, len(library.terms))
        is_monomial, changes = (
            ~np.isin(terms, list(library.non_polynomial_forms)),
            np.abs(library.stoichiometry),
        )
        for index in (i for i in support if not self.prior.forced[i]):
            rest = tuple(i for i in support if i != index)
            yield rest
            # Only a term that changes one of the same states can take its place.
            others = unused[is_monomial & (changes[rows] @ changes[index // len(library.terms)] > 0)]
            for _, columns in best_approximations(Projection.of(quadratic, rest, others).residuals):
                yield tuple(sorted([*rest, *others[columns].tolist()]))

    def power_series(self) -> Iterator[WeighedLaw]:
        """Yield the laws in which two of the centre's terms begin the power series of a smooth function.

        If c₁x + c₂x³ begins a sine, x⁵ has the coefficient 0.3 c₂²/c₁, in any units, and other functions have
        other such ratios. The odds of any such function against its first two terms are those of one more
        degree.
        """
        c, quadratic = self.centre.coefficients.ravel(), self._refitted.quadratic
        for first, second in permutations(self.centre.support, 2):
            if (third := self._next_outside_term(first, second)) is None:
                continue
            support = tuple(sorted([*self.centre.support, third]))
            k, root = support.index(third), quadratic.covariance_root(support)
            estimates, variance = quadratic.solve(support)[list(support)], root[k] @ root[k]
            values = np.array(POWER_SERIES_RATIOS) * c[second] ** 2 / c[first]
            rises = values * (values - 2 * estimates[k]) / variance / self.prior.penalty_factor
            score = -2 * logsumexp(-rises / 2, b=FUNCTION_ODDS_PER_DEGREE / len(rises))
            # Condition the other coefficients on the likeliest value of the third.
            slopes = root @ root[k] / variance
            start = self._start(support, estimates + slopes * (values[rises.argmin()] - estimates[k]))
            yield WeighedLaw(start, score, rises.min(), root - np.outer(slopes, root[k]))

    def _next_outside_term(self, first: int, second: int) -> int | None:
        """Return the term that would continue a power series of these two, if it is an outside term."""
        library = self.search.library
        (row, i), (other_row, j) = divmod(first, len(library.terms)), divmod(second, len(library.terms))
        if row != other_row:
            return None
        term = next_in_series(library.terms[i], library.terms[j], library)
        # A series about zero means nothing for a variable that stays far from zero.
        if term not in library.terms or term.free_symbols & self.search.problem.centring.far_from_zero:
            return None
        k = library.terms.index(term)
        return row * len(library.terms) + k if library.is_outside[row, k] else None
