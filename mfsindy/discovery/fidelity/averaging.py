"""Bayesian model averaging over the hypotheses about what is shared with the lower fidelity levels.

The likeliest hypothesis gives the law's terms, and the likeliest kind of hypothesis its values. The
covariance is the mean squared error of those values over all hypotheses, and the competitors come from all.
Levels are pooled if they have the same field, and tied if they have the same initial and boundary conditions.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import logsumexp

from mfsindy.data.observations import Array
from mfsindy.discovery.fidelity.hypotheses import Hypothesis, likeliest, probabilities, tying_likelihood
from mfsindy.discovery.law import FittedLaw
from mfsindy.discovery.regression import Regression
from mfsindy.discovery.select.competitors import Competitor, find_competitors
from mfsindy.discovery.select.local_search import search_from
from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.selection import Selection
from mfsindy.discovery.select.strategy import final_search
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.estimate import Estimate, SplinePiece
from mfsindy.likelihood.mixture import with_mixture_draws
from mfsindy.likelihood.quadratic import Support
from mfsindy.model.measurement.sharing import NOTHING, Sharing
from mfsindy.tuning import AVERAGING_WINDOW, DECISIVE_SCORE_GAP

_NOTABLY_WIDER = 1.5  # the ratio of error bars from which a note says what stating a shared field would gain

Moments = tuple[Array, Array]
"""The mean and the covariance of a law's fitted values."""


@dataclass(frozen=True)
class AveragedEstimate:
    """The estimate of a law over all hypotheses."""

    estimate: Estimate
    unpooled_law: FittedLaw  # the same law under the hypotheses that do not take it to be the lower level's
    information_fraction: float = 0.0  # of the information about the values, which comes from lower levels


@dataclass(frozen=True)
class ModelAverage:
    """The hypotheses about all lower levels."""

    tried: Sequence[Hypothesis]
    allowed: Sequence[Hypothesis]  # those that agree with what the user has stated
    winner: Hypothesis | None  # None if none is allowed, as when there is no lower level
    alone: LawSearch  # without any lower level
    regressions: Sequence[Regression]  # those of STWLS
    notes: Sequence[str]  # on the lower levels that could not be used

    @classmethod
    def of(
        cls,
        tried: Sequence[Hypothesis],
        allowed: Sequence[Hypothesis],
        alone: LawSearch,
        regressions: Sequence[Regression],
        notes: Sequence[str],
    ) -> "ModelAverage":
        """Return the average, with the winner's search made final."""
        if not allowed:
            return cls(tried, (), None, alone, regressions, notes)
        winner = likeliest(allowed)
        if winner.sharing.kind == NOTHING:  # the level keeps the law that it has alone, with all their weight
            score = -2 * logsumexp([-h.score / 2 for h in allowed if h.sharing.kind == NOTHING])
            winner = Hypothesis(winner.level, alone, alone.best, float(score))
            allowed = [winner, *(h for h in allowed if h.sharing.kind != NOTHING)]
        final = _with_final_search(winner) if winner.sharing.pooled else winner
        return cls(tried, [final if h is winner else h for h in allowed], final, alone, regressions, notes)

    @property
    def kind(self) -> str:
        """What the winner says is shared."""
        return self.winner.sharing.kind if self.winner else NOTHING

    def selection(self) -> Selection:
        """Return the winner's best law, with its competitors under every hypothesis that remains open."""
        selection = Selection.of(self.winner.search if self.winner else self.alone, self.regressions)
        found = {competitor.fit.support: competitor for competitor in selection.competitors}
        for competitor in self._competitors_under_others(selection.best.support):
            support = competitor.fit.support
            if support not in found or competitor.margin < found[support].margin:
                found[support] = competitor
        found.pop(selection.best.support, None)
        return replace(selection, competitors=sorted(found.values(), key=lambda x: x.margin))

    def _competitors_under_others(self, support: Support) -> Iterator[Competitor]:
        """Yield the best laws of the open hypotheses, and the competitors that this law has under them.

        Pooling always leaves another hypothesis open, so a term that only a lower level shows stays in doubt.
        """
        lags = self._open_hypotheses()
        for hypothesis, lag in lags.items():
            yield Competitor(hypothesis.best, lag, lag - DECISIVE_SCORE_GAP)
        if self.winner is not None and self.kind == NOTHING:  # a very wide tie may have found a better law
            unshared = [h for h in self.tried if h.sharing.kind == NOTHING]
            least = min(h.score for h in unshared)
            yield from (
                Competitor(h.best, h.score - least, h.score - least - DECISIVE_SCORE_GAP) for h in unshared
            )
        agreeing = [h for h in lags if not h.sharing.pooled and h.best.support == support]
        if not agreeing:
            return
        # Finding competitors is costly, so only the likeliest of these and the least tied one are asked.
        least_tied = max(agreeing, key=lambda h: h.sharing.discrepancy or np.inf)
        for h in dict.fromkeys([agreeing[0], least_tied]):
            if h is not self.winner:
                with suppress(Breakdown):
                    for x in find_competitors(h.search, h.best, self.regressions):
                        yield replace(x, delta_score=x.delta_score + lags[h], margin=x.margin + lags[h])

    def _open_hypotheses(self) -> dict[Hypothesis, float]:
        """Return those that the winner does not clearly lead, likeliest first, with its lead over each."""
        if self.winner is None:
            return {}
        odds = dict(zip(self.allowed, probabilities(self.allowed)))
        leads = {h: 2 * float(np.log(odds[self.winner] / odds[h])) for h in odds if odds[h] > 0}
        return {
            h: max(leads[h], 0.0)
            for h in sorted(leads, key=leads.__getitem__)
            if leads[h] < DECISIVE_SCORE_GAP
        }

    def averaged(
        self, selection: Selection, estimate: Estimate, rng: np.random.Generator, draws: int
    ) -> AveragedEstimate:
        """Return the average over all hypotheses, given the estimate under the winner."""
        winner, fitted = self.winner, selection.best.estimated_indices(selection.search.problem)
        if winner is None or not len(fitted):
            return AveragedEstimate(estimate, selection.law(estimate))

        def with_moments(mean: Array, covariance: Array) -> Estimate:
            values = estimate.theta.copy()
            values[fitted] = mean
            return replace(estimate, theta=values, covariance=covariance)

        moments = {winner: (estimate.theta[fitted], estimate.covariance)}
        moments |= self._moments_under_others(winner, selection.best.support)
        mean = _mixture({h: x for h, x in moments.items() if h.sharing.kind == self.kind})[0]
        overall_mean, covariance = _mixture(moments)
        averaged = with_moments(mean, covariance + np.outer(mean - overall_mean, mean - overall_mean))
        unpooled = {h: x for h, x in moments.items() if not h.sharing.pooled}
        if winner.sharing.pooled and unpooled:
            probability = probabilities(list(moments))[[h in unpooled for h in moments]].sum()
            pieces = _with_bias_allowed(
                estimate, min(unpooled, key=lambda h: h.score), probability, rng, draws
            )
            notes = [*estimate.notes, *_note_on_bias(winner.level, estimate.covariance, averaged.covariance)]
            averaged = replace(averaged, pieces=pieces, notes=notes)
        # Ties are compared with each other as they were fitted, before any allowance for estimated noise.
        if winner.sharing.pooled:
            covariance = estimate.covariance
        else:
            covariance = winner.search.likelihood.covariance(selection.best)
        unpooled_law = selection.law(with_moments(*_mixture(unpooled or moments)))
        fraction = self._information_fraction(winner, selection.best.support, covariance)
        return AveragedEstimate(averaged, unpooled_law, fraction)

    def _moments_under_others(self, winner: Hypothesis, support: Support) -> dict[Hypothesis, Moments]:
        """Return the moments of the law with these terms under each other hypothesis that has any weight."""
        best_unpooled = min((h.score for h in self.allowed if not h.sharing.pooled), default=-np.inf)
        limit, found = max(winner.score, best_unpooled) + AVERAGING_WINDOW, {}
        for other in self.allowed:
            if other is not winner and other.score < limit and (refitted := other.with_terms(support)):
                with suppress(Breakdown):
                    mean, covariance = refitted.mean_and_covariance()
                    if np.isfinite(covariance).all():
                        found[refitted] = mean, covariance
        return found

    def _information_fraction(self, winner: Hypothesis, support: Support, covariance: Array) -> float:
        """Return 1 - (det C / det C₀)^(1/k), where C₀ is the k values' covariance if nothing is shared."""
        unshared = [h for h in self.tried if h.level == winner.level and h.sharing.kind == NOTHING]
        if self.kind == NOTHING or not unshared:
            return 0.0
        # The widest tie has the winner's mesh, so it is the better comparison if there is one.
        reference = next((h for h in reversed(unshared) if h.sharing.discrepancy), unshared[-1])
        reference = reference.with_terms(support) or reference
        without = reference.search.likelihood.covariance(replace(reference.best, support=support))
        log_ratio = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(without)[1]
        return float(np.fmax(1 - np.exp(log_ratio / len(covariance)), 0))


def _with_final_search(pooled: Hypothesis) -> Hypothesis:
    """Return it after a search of its own, since pooled samples justify a finer mesh than the others."""
    with suppress(Breakdown):
        search = pooled.search
        if pooled.sharing.discrepancy is not None:  # a tie would count the lower level's samples twice
            untied = tying_likelihood(search).with_sharing(Sharing(pooled=True), pooled.best)
            if untied is not None:
                likelihood, fit = untied
                search = search_from(likelihood, [fit])
        search = final_search(search)
        return replace(pooled, search=search, best=search.best)
    return pooled


def _mixture(moments: Mapping[Hypothesis, Moments]) -> Moments:
    """Return the mean and covariance of the mixture, weighted by the hypotheses' probabilities."""
    weights, means = probabilities(list(moments)), np.array([mean for mean, _ in moments.values()])
    within = np.tensordot(weights, [covariance for _, covariance in moments.values()], 1)
    deviations = means - weights @ means
    return weights @ means, within + (weights * deviations.T) @ deviations


def _with_bias_allowed(
    pooled: Estimate, unpooled: Hypothesis, probability: float, rng: np.random.Generator, draws: int
) -> Sequence[SplinePiece]:
    """Return the pooled field, with draws from a mixture in which the other hypothesis has this probability.

    Otherwise the lower level's samples would fix the field, and no further sample would seem worth taking.
    """
    pieces, likelihood = list(pooled.pieces), unpooled.search.likelihood
    with suppress(Breakdown):
        fit = unpooled.best if unpooled.best.converged else likelihood.fit(unpooled.best)
        other = likelihood.estimate(fit, rng, law_fits=False, draws=draws)
        difference = (other.theta - pooled.theta)[fit.estimated_indices(likelihood.problem)]
        for (i, ours), theirs in product(enumerate(pooled.pieces), other.pieces):
            overlaps = ours.run == theirs.run and theirs.contains(ours.box.mean(0, keepdims=True))[0]
            if overlaps and ours.coefficient_draws is not None and theirs.coefficient_draws is not None:
                pieces[i] = with_mixture_draws(ours, theirs, difference, probability)
    return pieces


def _note_on_bias(level: int, pooled: Array, averaged: Array) -> list[str]:
    """Return a note if the pooled covariance, which the user may ask for, has much narrower error bars."""
    ratio = np.median(np.sqrt(averaged.diagonal() / pooled.diagonal()))
    if not ratio > _NOTABLY_WIDER:
        return []
    return [
        f"The error bars allow for a bias of fidelity level {level} that is too small to see. "
        f"If it has none, --low-shares field makes them about {ratio:.2g} times narrower."
    ]
