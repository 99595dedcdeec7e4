"""Bayesian model averaging over the hypotheses about what one data set shares with less accurate ones.

A level is a data set of one accuracy, and lower levels are cheaper and less accurate. We seek one level's
law, its system of differential equations, whose solution over time and space is the field. A hypothesis is of
one of three kinds. The level and a lower one are pooled: they sample the same field. Or they are tied: the
lower level's initial and boundary conditions are a prior for this level's, whose relative width is the tie's
`discrepancy`. Or they share NOTHING, as the widest tie is also taken to mean. Each hypothesis has its own
search among laws, and a score: -2 log posterior probability, up to a constant.

The winner is the best hypothesis of the likeliest kind, and gives the law's support, its set of terms. Let θ
be the coefficients and nonlinear parameters of that law, with mean mₕ and covariance Cₕ under a hypothesis h
of probability pₕ. The estimate m is the weighted mean of mₕ over the winner's kind alone. Its covariance is
the mean squared error over all hypotheses, Σₕ pₕ (Cₕ + (mₕ - m)(mₕ - m)ᵀ).
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import logsumexp

from mfsindy.data.observations import Array
from mfsindy.discovery.fidelity.hypotheses import Hypothesis, likeliest, probabilities, tying_likelihood
from mfsindy.discovery.law import FittedLaw
from mfsindy.discovery.regression import Regression
from mfsindy.discovery.select.local_search import search_from
from mfsindy.discovery.select.posterior import Posterior, weigh_laws
from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.selection import Selection
from mfsindy.discovery.select.strategy import final_search
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.estimate import Estimate, SplinePiece
from mfsindy.likelihood.mixture import with_mixture_draws
from mfsindy.likelihood.quadratic import Support
from mfsindy.model.measurement.sharing import NOTHING, Sharing
from mfsindy.tuning import AVERAGING_WINDOW, OCCAM_WINDOW, POSTERIOR_FITS

_NOTABLY_WIDER = 1.5  # the ratio of error bars from which a note says what stating a shared field would gain

Moments = tuple[Array, Array]
"""The mean and the covariance of θ."""


@dataclass(frozen=True)
class AveragedEstimate:
    """The estimate of a law over all hypotheses."""

    estimate: Estimate  # θ with its covariance, the noise and the fitted field
    unpooled_law: FittedLaw  # the same terms, with θ averaged over the hypotheses that do not pool, if any
    information_fraction: float = 0.0  # of the information about θ, the part that lower levels give


@dataclass(frozen=True)
class ModelAverage:
    """The hypotheses about all lower levels."""

    tried: Sequence[Hypothesis]
    allowed: Sequence[Hypothesis]  # those that agree with what the user has stated
    winner: Hypothesis | None  # None if none is allowed, as when there is no lower level
    alone: LawSearch  # the search on this level's samples alone
    regressions: Sequence[Regression]  # of each time derivative on the terms; they suggest competitors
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
        """Return the average. A winner that pools first repeats its search on a refined mesh."""
        if not allowed:
            return cls(tried, (), None, alone, regressions, notes)
        winner = likeliest(allowed)
        if winner.sharing.kind == NOTHING:
            # The hypotheses of this kind merge into one, with their total probability and the law of `alone`.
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
        """Return the winner's best law, with the posterior over laws averaged over the hypotheses.

        `probabilities` gives the unpooled hypotheses a floor, so a term that only a lower level shows stays
        in doubt.
        """
        selection = Selection.of(self.winner.search if self.winner else self.alone, self.regressions)
        if self.winner is None:
            return selection
        weights = dict(zip(self.allowed, probabilities(self.allowed)))
        if self.kind == NOTHING:  # the winner stands for several, and a very wide tie may have a better law
            unshared = [h for h in self.tried if h.sharing.kind == NOTHING]
            weights |= dict(zip(unshared, weights.pop(self.winner) * probabilities(unshared)))
        plausible = [h for h in weights if weights[h] > np.exp(-OCCAM_WINDOW / 2)]
        # Weighing laws is costly. So most hypotheses that agree on the law borrow a posterior: a pooled one
        # the winner's, and a tied one that of the likeliest tie. The loosest tie has its own, with the most
        # doubt.
        agreeing = [h for h in plausible if h.best.support == selection.best.support]
        ties = sorted((h for h in agreeing if not h.sharing.pooled), key=lambda h: -weights[h])
        loosest = max(ties, key=lambda h: h.sharing.discrepancy or np.inf, default=None)
        posteriors, parts = {selection.search: selection.posterior}, []
        for h in plausible:
            source = h
            if h in ties and h is not loosest:
                source = ties[0]
            elif h in agreeing and h.sharing.pooled and self.winner.sharing.pooled:
                source = self.winner
            with suppress(Breakdown):
                if source.search not in posteriors:
                    # Under a hypothesis that prefers another law, the chosen one is in doubt without further
                    # fits.
                    laws = weigh_laws(
                        source.search, source.best, fits=POSTERIOR_FITS if source in ties else 0
                    )
                    posteriors[source.search] = Posterior.of(laws.pop(source.best.support), laws.values())
                parts.append((posteriors[source.search], weights[h]))
        # The chosen law needs a weight above zero, even if the last search has found it after all hypotheses.
        parts.append((selection.posterior, np.exp(-OCCAM_WINDOW)))
        return replace(selection, posterior=selection.posterior.averaged(parts))

    def averaged(
        self, selection: Selection, estimate: Estimate, rng: np.random.Generator, draws: int
    ) -> AveragedEstimate:
        """Return the average over all hypotheses, given the estimate under the winner.

        `draws` is the number of posterior draws of the field, if another hypothesis has to supply some.
        """
        winner, estimated = self.winner, selection.best.estimated_indices(selection.search.problem)
        if winner is None or not len(estimated):
            return AveragedEstimate(estimate, selection.law(estimate))

        def with_moments(mean: Array, covariance: Array) -> Estimate:
            theta = estimate.theta.copy()
            theta[estimated] = mean
            return replace(estimate, theta=theta, covariance=covariance)

        moments = {winner: (estimate.theta[estimated], estimate.covariance)}
        moments |= self._moments_under_others(winner, selection.best.support)
        mean, _ = _mixture({h: x for h, x in moments.items() if h.sharing.kind == self.kind})
        overall_mean, covariance = _mixture(moments)
        averaged = with_moments(mean, covariance + np.outer(mean - overall_mean, mean - overall_mean))
        unpooled = {h: x for h, x in moments.items() if not h.sharing.pooled}
        if winner.sharing.pooled and unpooled:
            unpooled_probability = probabilities(list(moments))[[h in unpooled for h in moments]].sum()
            best_unpooled = min(unpooled, key=lambda h: h.score)
            pieces = _with_bias_allowed(estimate, best_unpooled, unpooled_probability, rng, draws)
            notes = [*estimate.notes, *_note_on_bias(winner.level, estimate.covariance, averaged.covariance)]
            averaged = replace(averaged, pieces=pieces, notes=notes)
        # The information fraction compares two covariances. Unless the winner pools, both are taken as they
        # were fitted, before any allowance for the noise being estimated.
        if winner.sharing.pooled:
            covariance = estimate.covariance
        else:
            covariance = winner.search.likelihood.covariance(selection.best)
        unpooled_law = selection.law(with_moments(*_mixture(unpooled or moments)))
        fraction = self._information_fraction(winner, selection.best.support, covariance)
        return AveragedEstimate(averaged, unpooled_law, fraction)

    def _moments_under_others(self, winner: Hypothesis, support: Support) -> dict[Hypothesis, Moments]:
        """Return θ's moments for this support, under each other hypothesis of non-negligible probability."""
        best_unpooled = min((h.score for h in self.allowed if not h.sharing.pooled), default=-np.inf)
        score_limit, found = max(winner.score, best_unpooled) + AVERAGING_WINDOW, {}
        for other in self.allowed:
            if other is not winner and other.score < score_limit and (refitted := other.with_terms(support)):
                with suppress(Breakdown):
                    mean, covariance = refitted.mean_and_covariance()
                    if np.isfinite(covariance).all():
                        found[refitted] = mean, covariance
        return found

    def _information_fraction(self, winner: Hypothesis, support: Support, covariance: Array) -> float:
        """Return 1 - (det C / det C₀)^(1/k), the fraction of the information that lower levels give.

        C is `covariance`, C₀ is the covariance of θ if nothing is shared, and k is the length of θ.
        """
        unshared = [h for h in self.tried if h.level == winner.level and h.sharing.kind == NOTHING]
        if self.kind == NOTHING or not unshared:
            return 0.0
        # If the widest tie was tried, it gives C₀, since it discretises the field on the winner's mesh.
        reference = next((h for h in reversed(unshared) if h.sharing.discrepancy), unshared[-1])
        reference = reference.with_terms(support) or reference
        unshared_covariance = reference.search.likelihood.covariance(replace(reference.best, support=support))
        log_ratio = np.linalg.slogdet(covariance).logabsdet - np.linalg.slogdet(unshared_covariance).logabsdet
        return float(np.fmax(1 - np.exp(log_ratio / len(covariance)), 0))


def _with_final_search(pooled: Hypothesis) -> Hypothesis:
    """Return the pooled hypothesis after a search on a mesh refined for it, or unchanged if that fails.

    The hypotheses were compared on one mesh for the field, but the samples of two levels justify a finer one.
    """
    with suppress(Breakdown):
        search = pooled.search
        if pooled.sharing.conditions_are_a_prior:  # a tie would count the lower level's samples twice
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
    """Return the pooled field, with posterior draws that allow the lower level's field to differ from it.

    The draws come from a mixture in which the hypothesis `unpooled` has this probability. Otherwise the lower
    level's samples would pin the field down, and no further sample would seem worth taking.

    A field is stored as pieces. Each is a spline on a box (2, axes) of time and space, in one experiment or
    run. Its `coefficient_draws` are the draws of θ that go with its draws of the field.
    """
    pieces, likelihood = list(pooled.pieces), unpooled.search.likelihood
    with suppress(Breakdown):
        fit = unpooled.best if unpooled.best.converged else likelihood.fit(unpooled.best)
        other = likelihood.estimate(fit, rng, law_fits=False, draws=draws)
        difference = (other.theta - pooled.theta)[fit.estimated_indices(likelihood.problem)]
        for (i, ours), theirs in product(enumerate(pooled.pieces), other.pieces):
            centre = ours.box.mean(axis=0, keepdims=True)
            overlaps = ours.run == theirs.run and theirs.contains(centre).item()
            if overlaps and ours.coefficient_draws is not None and theirs.coefficient_draws is not None:
                pieces[i] = with_mixture_draws(ours, theirs, difference, probability)
    return pieces


def _note_on_bias(level: int, pooled: Array, averaged: Array) -> list[str]:
    """Return a note if the pooled covariance of θ gives much narrower error bars than the averaged one.

    The user can have the narrower ones by stating that the lower level samples the same field, without bias.
    """
    ratio = np.median(np.sqrt(averaged.diagonal() / pooled.diagonal()))
    if not ratio > _NOTABLY_WIDER:
        return []
    return [
        f"The error bars allow for a bias of fidelity level {level} that is too small to see. "
        f"If it has none, --low-shares field makes them about {ratio:.2g} times narrower."
    ]
