"""Weighing what a level shares with a lower one, by how likely each hypothesis makes its samples."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from mfsindy.data.observations import Array
from mfsindy.discovery.select.contributions import shares
from mfsindy.discovery.select.search import Search, searched
from mfsindy.likelihood.base import HOPELESS, Breakdown, Fit
from mfsindy.likelihood.quadratic import Support, norms
from mfsindy.model.measurement.sharing import KINDS, NOTHING, Sharing
from mfsindy.tuning import NEAR_TIE, SLACKS, SMALL_SHARE, UNSEEN

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Hypothesis:
    level: int  # the lower one
    search: Search
    best: Fit
    score: float  # -2 log of its posterior probability with this law, up to a constant

    @property
    def sharing(self) -> Sharing:
        return self.search.likelihood.sharing

    def on(self, support: Support) -> "Hypothesis | None":
        """With a law of these terms, if it can be fitted."""
        search, best = self.search, self.best
        with suppress(Breakdown):
            fit = best if support == best.support else search.fits.get(support)
            fit = fit or search.add(search.moved(best, search.quadratic(best), support))
            if fit.support == support and np.isfinite(fit.deviance):
                return replace(self, best=fit, score=self.score + search.lead(best, fit))
        return None

    @property
    def moments(self) -> tuple[Array, Array]:
        """The mean and the covariance of its law's unknowns."""
        fit = (likelihood := self.search.likelihood).restricted(self.best)
        return fit.values[fit.unknowns(likelihood.problem)], likelihood.covariance(fit)


def weights(hypotheses: Sequence[Hypothesis]) -> Array:
    """Their probabilities. No samples can rule out a small difference, so pooling is never sure."""
    logs = np.array([-hypothesis.score / 2 for hypothesis in hypotheses])
    odds, pooled = softmax(logs), np.array([hypothesis.sharing.pooled for hypothesis in hypotheses])
    if not pooled.all() and odds[~pooled].sum() < UNSEEN:
        odds[pooled], odds[~pooled] = (1 - UNSEEN) * softmax(logs[pooled]), UNSEEN * softmax(logs[~pooled])
    return odds


def likeliest(hypotheses: Sequence[Hypothesis]) -> Hypothesis:
    """The best of the kind that is likeliest as a whole."""
    kinds = np.array([hypothesis.sharing.kind for hypothesis in hypotheses])
    kind = max(KINDS, key=lambda kind: weights(hypotheses)[kinds == kind].sum())
    return min((h for h in hypotheses if h.sharing.kind == kind), key=lambda h: h.score)


class Weighing:
    """The hypotheses about one lower level, each reached from a search under one of them."""

    def __init__(self, level: int, base: Search, lower: Sequence[Array], alone: Search) -> None:
        """`lower` are the lower level's best laws, and `alone` is the search without it."""
        self.level, self.base, self.lower, self.alone = level, base, lower, alone
        self.ends = base.likelihood.kinds_of_ends(base.likelihood.problem)
        self.found = {base.likelihood.sharing: self._scored(base)}

    def hypotheses(self, pool: bool) -> list[Hypothesis]:
        """The base's first."""
        is_tied = self.base.likelihood.sharing.slack is not None
        if is_tied:
            self._try_ties()
            if self.alone.likelihood.is_whole:  # even the loosest tie is too tight for another experiment
                with suppress(Breakdown):
                    self.found[Sharing()] = self._scored(self.alone)
        if pool and is_tied:  # or it would lose for want of the smoothness and the ends that a tie knows of
            self._try(Sharing(True, SLACKS[0], self._leader().sharing.ends))
        elif pool:
            self._try(Sharing(pooled=True))
            self._bound_alone()
        return [self._less_truncation(h) if h.sharing.pooled else h for h in self.found.values()]

    def _less_truncation(self, pooled: Hypothesis) -> Hypothesis:
        """A solver's error is a small term more in the same law, so the other coefficients agree anyway.

        Where the two laws differ by such terms alone, that agreement says nothing for a shared field.
        """
        own = min((h for h in self.found.values() if not h.sharing.pooled), key=lambda h: h.score).best
        search, support = pooled.search, pooled.best.support
        if set(own.support) < set(support):
            sizes = shares(norms(search.sizes.root), pooled.best.coefficients)
            if sizes.flat[list(set(support) - set(own.support))].max() < SMALL_SHARE:
                return replace(pooled, score=pooled.score + self._freedom(pooled.best))
        return pooled

    def _try_ties(self) -> None:
        """Each kind of ends, and then each slack with the best of those."""
        for ends in self.ends:
            self._try(replace(self.base.likelihood.sharing, ends=ends))
        ends = self._leader().sharing.ends
        for sharing in [*(Sharing(slack=slack, ends=ends) for slack in SLACKS), Sharing(slack=SLACKS[-1])]:
            self._try(sharing)
        leader = self._leader()
        for sharing, found in self.found.items():  # a law that one has come upon may suit the others
            if found.best.support != leader.best.support and found.score < leader.score + HOPELESS:
                with suppress(Breakdown):
                    self.found[sharing] = self._scored(
                        searched(found.search.likelihood, [leader.best, found.best])
                    )

    def _leader(self) -> Hypothesis:
        return min(self.found.values(), key=lambda hypothesis: hypothesis.score)

    def _try(self, sharing: Sharing) -> None:
        with suppress(Breakdown):
            if sharing in self.found or not (pair := self.base.likelihood.under(sharing, self.base.best)):
                return
            (likelihood, fit), search = pair, Search(*pair)
            search.add(fit, steps=2)
            for law in (
                self.lower if sharing.pooled else [self.alone.best.coefficients] * (sharing.kind == NOTHING)
            ):
                if likelihood.library.support(law) not in search.fits:
                    search.add(likelihood.start(law, fit), rival=search.best, steps=6)
            found = self._scored(search)
            if found.score < self._leader().score + HOPELESS or (sharing.pooled and not self.lower):
                found = self._scored(searched(likelihood, search.leaders()))
            if np.isfinite(found.score):
                self.found[sharing] = found

    def _scored(self, search: Search) -> Hypothesis:
        best, sharing, prior = search.best, search.likelihood.sharing, self.base.prior
        score = search.likelihood.evidence(best) + prior(best.support) + self._charge(sharing)
        if sharing.pooled:  # its coefficients are no longer free to suit this level
            score -= self._freedom(best)
        log.debug("%s: %.1f, %s", sharing, score, search.described(best))
        return Hypothesis(self.level, search, best, score)

    def _charge(self, sharing: Sharing) -> float:
        """The three kinds are about as likely as each other. Of ties, close and usual ones are likelier."""
        problem = self.base.likelihood.problem
        if sharing.pooled:
            return sum(c.charge for level in problem.lower for c in level.calibrations.values())
        if sharing.slack is None:
            return 0.0
        halvings = 1 + (sharing.kind != NOTHING) * (
            self.ends.index(sharing.ends) + (sharing.slack > SLACKS[0])
        )
        return halvings * 2 * np.log(2) + sum(c.charge for c in problem.units.values())

    def _bound_alone(self) -> None:
        """Without a tie, sharing nothing also has to stand for the same set-up under another law.

        That would be as likely as pooling, but for what this level loses by the pooled coefficients.
        """
        if (pooled := self.found.get(Sharing(pooled=True))) is None:
            return
        alone, support, problem = self.found[Sharing()], pooled.best.support, self.base.likelihood.problem
        if (same := alone.on(support)) is None:
            loss = HOPELESS
        else:
            (mean, covariance), there = same.moments, pooled.best.values[pooled.best.unknowns(problem)]
            loss = same.score - alone.score + (there - mean) @ np.linalg.solve(covariance, there - mean)
        bound = pooled.score - self._charge(pooled.sharing) + self._freedom(pooled.best) - loss
        self.found[Sharing()] = replace(alone, score=min(alone.score, bound))

    def _freedom(self, fit: Fit) -> float:
        """What fitting its unknowns gains by chance, by Akaike's rule.

        It counts at least two, since one chi-square alone would turn a true sensor away too often.
        """
        prior, numbers = self.base.prior, len(fit.unknowns(self.base.likelihood.problem)) - len(fit.support)
        akaike = replace(
            prior, charges=np.full(len(prior.charges), NEAR_TIE), divisors=None, likely=frozenset()
        )
        return max(akaike(fit.support) + NEAR_TIE * numbers, 2 * NEAR_TIE)
