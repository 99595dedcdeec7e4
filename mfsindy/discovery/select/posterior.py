"""The posterior distribution over laws: explored on a quadratic, and confirmed by fitting the likeliest laws.

A law is a system of differential equations with a given set of terms, its support. The terms come from a
list, the library. Its candidates are those that the search may choose. It also holds outside terms, such as
higher powers and terms that the user has excluded. A law with one of those is weighed too, since its weight
shows that the candidates are too few, but it is never chosen.

A law's score is -2 log of its posterior probability, and `Evidence` gives it for any law near a fit, on the
quadratic approximation of the deviance (-2 log likelihood). The laws are visited in the order of their scores,
and those far behind the best are not followed further, as in Occam's window (Madigan and Raftery, 1994).
"""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np
from scipy.special import logsumexp, softmax

from mfsindy.data.observations import Array
from mfsindy.discovery.select.contributions import is_excluded
from mfsindy.discovery.select.evidence import Evidence, Marginal
from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.subsets import Projection, Subsets, best_approximations
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.quadratic import Support
from mfsindy.model.candidates.neighbouring_terms import next_in_series
from mfsindy.tuning import (
    ABANDON_SCORE_GAP,
    DECISIVE_SCORE_GAP,
    OCCAM_WINDOW,
    ODDS_PER_DEGREE,
    POSTERIOR_BRANCHES,
    POSTERIOR_FITS,
    POSTERIOR_STEPS,
    POWER_SERIES_RATIOS,
    STRICT_NOISE_PROPOSALS,
)


@dataclass(frozen=True, eq=False)
class WeighedLaw:
    """A law with its weight. If it has not been fitted, its coefficients are their posterior means."""

    fit: Fit
    score: float  # less the best law's
    deviance: float  # less the best law's
    root: Array  # L, for which L Lᵀ is the covariance of the support's coefficients
    is_fitted: bool = False

    @property
    def support(self) -> Support:
        """The indices of its terms."""
        return self.fit.support


@dataclass(frozen=True)
class Posterior:
    """The laws that have been weighed. The first is the best one, and the others follow by their scores."""

    laws: Sequence[WeighedLaw]

    @classmethod
    def of(cls, best: WeighedLaw, others: Iterable[WeighedLaw]) -> "Posterior":
        """Return the posterior, in which laws with the same terms add their weights."""
        found = {best.fit.support: best}
        for law in others:
            same = found.setdefault(law.fit.support, law)
            if same is not law:
                found[law.fit.support] = replace(
                    same, score=-2 * np.logaddexp(-same.score / 2, -law.score / 2)
                )
        best, *rest = found.values()
        laws = [best, *sorted(rest, key=lambda law: law.score)]
        return cls([replace(law, score=law.score - best.score) for law in laws])

    @classmethod
    def mixture(cls, parts: Sequence[tuple["Posterior", float]]) -> "Posterior":
        """Return the average of posteriors with these weights. The first one's best law stays the best."""
        best, *others = (
            # A fit belongs to the likelihood that made it, so only the first posterior's count as fitted.
            replace(
                law,
                score=-2 * np.log(max(weight * probability, 1e-300)),
                is_fitted=law.is_fitted and posterior is parts[0][0],
            )
            for posterior, weight in parts
            for law, probability in zip(posterior.laws, posterior.probabilities)
        )
        return cls.of(best, others)

    @cached_property
    def probabilities(self) -> Array:
        """The probability of each law, if the truth is one of them."""
        return softmax([-law.score / 2 for law in self.laws])


class Neighbourhood:
    """Weighs the laws near one fit, relative to it."""

    def __init__(self, search: LawSearch, centre: Fit) -> None:
        """Take the quadratics at the fit, in the coefficients of the candidates and the outside terms."""
        self.search, self.centre, library = search, centre, search.library
        self.prior = replace(
            search.prior, free=search.prior.free | library.is_outside.ravel(), positive=False
        )
        # The parameters inside a term are profiled out for the laws that keep it. In a law without the term
        # they would go on improving the fit, so such laws need a second quadratic.
        self._shaped = set(library.terms_with_optional_parameters(centre.support))
        self._without_shapes = self._evidence(centre, np.flatnonzero(self.prior.free), ())
        self._with_shapes = self._without_shapes
        if self._shaped:
            self._with_shapes = self._evidence(centre, np.flatnonzero(self.prior.free), centre.support)
        self._at_centre = {e: e.of(centre.support) for e in {self._with_shapes, self._without_shapes}}

    def _evidence(self, fit: Fit, chosen: Array, refitted: Support) -> Evidence:
        search = self.search
        quadratic = search.likelihood.quadratic(fit, chosen, search.library.parameters_of(refitted))
        return Evidence(quadratic, self.prior, search.term_sizes_of(fit), search.problem.centring)

    def _evidence_for(self, support: Support) -> Evidence:
        return self._with_shapes if self._shaped.issubset(support) else self._without_shapes

    def approximated(self, support: Support) -> WeighedLaw | None:
        """Return a law as the quadratic weighs it, or None if the prior excludes it."""
        evidence = self._evidence_for(support)
        marginal, at_centre = evidence.of(support), self._at_centre[evidence]
        coefficients = self.search.library.fixed.copy()
        coefficients.flat[list(support)] += marginal.mean
        start = replace(
            self.centre, support=support, coefficients=coefficients, deviance=np.inf, converged=False
        )
        law = WeighedLaw(
            start, marginal.score - at_centre.score, marginal.deviance - at_centre.deviance, marginal.root
        )
        if not min(law.score, law.deviance) < ABANDON_SCORE_GAP or is_excluded(self.search.problem, start):
            return None
        # A term that is too small to count gets no credit for being significant.
        if law.deviance < -DECISIVE_SCORE_GAP and self.search.negligible_term(start) is not None:
            return None
        return law

    def fitted(self, fit: Fit) -> WeighedLaw:
        """Return a fitted law, weighed by its own deviance and information."""
        search, at_centre = self.search, self._at_centre[self._without_shapes]
        if fit is self.centre:
            return WeighedLaw(fit, 0.0, 0.0, at_centre.root, is_fitted=True)
        # Any term will do as a column if the law has none.
        own: Marginal = self._evidence(fit, np.array(fit.support or [0]), ()).of(fit.support)
        deviance = search.deviance_lead(self.centre, fit) / self.prior.penalty_factor
        return WeighedLaw(fit, deviance + own.penalty - at_centre.penalty, deviance, own.root, is_fitted=True)

    def explore(self, starts: Iterable[Support] = ()) -> dict[Support, WeighedLaw]:
        """Return the laws that a best-first search meets, from the centre and from these starts."""
        centre = self.fitted(self.centre)
        found: dict[Support, WeighedLaw | None] = {centre.fit.support: centre}
        frontier, least = [(-np.inf, centre.fit.support)], 0.0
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
            supports = self._neighbours(support, least + 2 * OCCAM_WINDOW - max(score, least))
        return {support: law for support, law in found.items() if law is not None}

    def _neighbours(self, support: Support, within: float) -> Iterator[Support]:
        """Yield the likeliest laws with one term added, dropped or swapped, by a rough form of their scores."""
        evidence, prior = self._evidence_for(support), self.prior
        subsets, inside = Subsets(evidence.quadratic, prior), np.array(support, int)
        outside = subsets.unused(support)
        added, dropped, swapped = subsets.deviances_after_moves(support, outside)
        # Occam's factor for an added term follows from its information, given the other terms.
        residuals = Projection.of(evidence.quadratic, support, outside).residuals[:, :-1]
        scales = (evidence.quadratic.column_norms * evidence.units)[outside]
        occam = np.log1p(np.sum((residuals * scales) ** 2, 0))
        costs, present = prior.improbabilities, evidence.quadratic.minimum(support)
        table = np.block([[swapped, dropped[:, None]], [added, np.inf]])  # the last row and column: no term
        rises = (
            (table - present) / prior.penalty_factor
            + np.r_[costs[outside], 0]
            - np.r_[costs[inside], 0][:, None]
        )
        rises[-1, :-1] += occam
        rises[:-1, -1] -= OCCAM_WINDOW  # what a dropped term's Occam factor may give back
        for k in np.argsort(rises, None, kind="stable")[:POSTERIOR_BRANCHES].tolist():
            i, o = divmod(k, len(outside) + 1)
            if rises[i, o] < within:
                yield tuple(sorted([*support[:i], *support[i + 1 :], *outside[o : o + 1].tolist()]))

    def _replacements(self) -> Iterator[Support]:
        """Yield the laws that have the best one or two monomials in place of one, which may be far away."""
        support, prior, changes = self.centre.support, self.prior, np.abs(self.search.library.stoichiometry)
        quadratic = self._without_shapes.quadratic
        unused = Subsets(quadratic, self.search.prior).unused(support)
        unused = unused[
            ~np.isin(unused % prior.terms_per_row, list(self.search.library.non_polynomial_forms))
        ]
        for index in (i for i in support if not prior.forced[i]):
            rest = tuple(i for i in support if i != index)
            yield rest
            # Only a term that changes one of the same states can take its place.
            others = unused[
                changes[unused // prior.terms_per_row] @ changes[index // prior.terms_per_row] > 0
            ]
            for _, columns in best_approximations(Projection.of(quadratic, rest, others).residuals):
                yield tuple(sorted([*rest, *others[columns].tolist()]))

    def power_series(self) -> Iterator[WeighedLaw]:
        """Yield the laws in which two of the centre's terms begin the power series of a smooth function.

        If c₁x + c₂x³ begins a sine, x⁵ has the coefficient 0.3 c₂²/c₁, in any units, and other functions have
        other such ratios. A function counts as one degree more complex than its first two terms.
        """
        library, centre, evidence = self.search.library, self.centre, self._with_shapes
        count, c = len(library.terms), centre.coefficients.ravel()
        for first, second in permutations(centre.support, 2):
            if not library.same_row(first, second):
                continue
            term = next_in_series(library.terms[first % count], library.terms[second % count], library)
            # A series about zero means nothing for a variable that stays far from zero.
            if term not in library.terms or term.free_symbols & self.search.problem.centring.far_from_zero:
                continue
            third = first - first % count + library.terms.index(term)
            if library.is_outside.flat[third]:
                support = tuple(sorted([*centre.support, third]))
                root, estimates = (
                    evidence.quadratic.covariance_root(support),
                    evidence.quadratic.solve(support),
                )
                slopes = root @ root[support.index(third)]  # the covariances with the third coefficient
                variance, values = (
                    slopes[support.index(third)],
                    np.array(POWER_SERIES_RATIOS) * c[second] ** 2 / c[first],
                )
                rises = values * (values - 2 * estimates[third]) / variance / self.prior.penalty_factor
                estimates[list(support)] += slopes / variance * (values[rises.argmin()] - estimates[third])
                start = replace(
                    centre, support=support, coefficients=library.fixed + estimates.reshape(-1, count)
                )
                score = -2 * logsumexp(-rises / 2, b=ODDS_PER_DEGREE / len(rises))
                yield WeighedLaw(
                    start, score, rises.min(), root - np.outer(slopes / variance, root[support.index(third)])
                )


def weigh_laws(search: LawSearch, centre: Fit, *, fits: int = POSTERIOR_FITS) -> dict[Support, WeighedLaw]:
    """Return the laws around a fit by their supports, with scores relative to it.

    The laws that the search has fitted keep those fits, and up to `fits` further ones are fitted.
    """
    near = Neighbourhood(search, centre)
    close = [fit for fit in search.ranked() if search.score_lead(centre, fit) < ABANDON_SCORE_GAP]
    found = near.explore(fit.support for fit in close)
    # The quadratic holds the noise fixed, and noise may absorb a term. So the laws that stricter noise favours
    # are fitted too, whatever they promise.
    with suppress(Breakdown):
        for start in _under_stricter_noise(search, centre) if fits else ():
            close.append(_fit(search, start, centre))
    for fit in close:
        _confirm(near, found, fit)
    tried = {fit.support for fit in close} | {centre.support}
    for _ in range(fits):
        law = min(
            (law for law in found.values() if law.fit.support not in tried),
            key=lambda x: x.score,
            default=None,
        )
        if law is None or law.score > min(other.score for other in found.values()) + OCCAM_WINDOW:
            break
        tried.add(law.fit.support)
        fit = _fit(search, law.fit, centre)
        if fit.support != law.fit.support and law.score < 0:  # it has lost a negligible term
            del found[law.fit.support]
        _confirm(near, found, fit)
    if not search.library.may_add_functions:  # or the functions themselves have been weighed
        for law in near.power_series():
            found[law.support] = min(found.get(law.support, law), law, key=lambda x: x.score)
    # Only a fit can confirm a large gain, which may be due to terms that are too small to count.
    return {
        support: law
        if law.is_fitted
        else replace(law, score=law.score + max(-law.deviance - OCCAM_WINDOW, 0))
        for support, law in found.items()
    }


def _fit(search: LawSearch, start: Fit, centre: Fit) -> Fit:
    """Return the fit from a start. The search only gets to know of it if it has no outside term."""
    fit = search.fit_without_ranking(start, to_beat=centre)
    return search.keep(fit) if search.may_choose(fit.support) else fit


def _confirm(near: Neighbourhood, found: dict[Support, WeighedLaw], fit: Fit) -> None:
    """Enter a fit in place of its approximation. A fit that has not converged can only improve on that."""
    search, before = near.search, found.get(fit.support)
    if fit.support == near.centre.support or not np.isfinite(fit.deviance):
        return
    if search.score_lead(near.centre, fit) > ABANDON_SCORE_GAP:
        if fit.converged:
            found.pop(fit.support, None)
        return
    with suppress(Breakdown):
        law = near.fitted(fit)
        if before is None or (fit.converged and not before.is_fitted) or law.score < before.score:
            found[fit.support] = law


def _under_stricter_noise(search: LawSearch, fit: Fit) -> Iterator[Fit]:
    """Yield starts for the laws with outside terms that beat the fit if its noise can absorb less."""
    for strict in search.with_stricter_noise(fit):
        near = Neighbourhood(search, strict)
        subsets = Subsets(near._without_shapes.quadratic, near.prior)
        scores = subsets.best_first_search([fit.support], STRICT_NOISE_PROPOSALS)
        for support in list(scores)[:STRICT_NOISE_PROPOSALS]:
            if scores[support] < scores[fit.support] and not search.may_choose(support):
                yield search.start_at_quadratic_minimum(support, subsets.quadratic, strict)
