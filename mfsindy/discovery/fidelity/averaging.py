"""One law from several hypotheses: the likeliest gives its terms, and all give its errors and rivals."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import logsumexp

from mfsindy.data.observations import Array
from mfsindy.discovery.fidelity.hypotheses import Hypothesis, likeliest, weights
from mfsindy.discovery.initialise.starting_laws import Starts
from mfsindy.discovery.law import Coefficients
from mfsindy.discovery.select.competitors import Rival, rivals
from mfsindy.discovery.select.search import Search, searched
from mfsindy.discovery.select.strategy import Choice, refined
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.estimate import Estimate, SplinePiece
from mfsindy.likelihood.mixture import mixed
from mfsindy.likelihood.quadratic import Support
from mfsindy.model.measurement.sharing import NOTHING, Sharing
from mfsindy.tuning import TIE

Moments = tuple[Array, Array]
"""A mean and a covariance."""


@dataclass(frozen=True)
class Average:
    tried: Sequence[Hypothesis]
    allowed: Sequence[Hypothesis]  # by what the user has stated
    winner: Hypothesis | None
    alone: Search  # without any lower level

    @classmethod
    def of(cls, tried: Sequence[Hypothesis], allowed: Sequence[Hypothesis], alone: Search) -> "Average":
        if not allowed:
            return cls(tried, (), None, alone)
        winner = likeliest(allowed)
        if winner.sharing.kind == NOTHING:  # then it keeps the law that it has alone, with all their weight
            score = -2 * logsumexp([-h.score / 2 for h in allowed if h.sharing.kind == NOTHING])
            winner = Hypothesis(winner.level, alone, alone.best, float(score))
            allowed = [winner, *(h for h in allowed if h.sharing.kind != NOTHING)]
        final = _refined(winner) if winner.sharing.pooled else winner
        return cls(tried, [final if h is winner else h for h in allowed], final, alone)

    @property
    def kind(self) -> str:
        return self.winner.sharing.kind if self.winner else NOTHING

    def choice(self, starts: Starts) -> Choice:
        choice = Choice.of(self.winner.search if self.winner else self.alone, starts)
        found = {rival.fit.support: rival for rival in choice.rivals}
        for rival in self._rivals(choice.best.support, starts):
            if rival.fit.support not in found or rival.margin < found[rival.fit.support].margin:
                found[rival.fit.support] = rival
        found.pop(choice.best.support, None)
        return replace(choice, rivals=sorted(found.values(), key=lambda rival: rival.margin))

    def _rivals(self, support: Support, starts: Starts) -> Iterator[Rival]:
        """A law is only as sure as it is under each hypothesis that remains open.

        A shared field always leaves one open, so a term that only the cheap level shows is in doubt.
        """
        if (winner := self.winner) is None:
            return
        odds = dict(zip(self.allowed, weights(self.allowed)))
        behind = {h: 2 * float(np.log(odds[winner] / odds[h])) for h in odds if odds[h] > 0}
        close = sorted((h for h in behind if behind[h] < TIE), key=behind.__getitem__)
        lags = {h: max(behind[h], 0.0) for h in close}
        yield from (Rival(h.best, lag, lag - TIE) for h, lag in lags.items())
        if self.kind == NOTHING:  # it keeps the law that it has alone, which a loose tie may have bettered
            apart = [h for h in self.tried if h.sharing.kind == NOTHING]
            least = min(h.score for h in apart)
            yield from (Rival(h.best, h.score - least, h.score - least - TIE) for h in apart)
        own = [h for h in close if not h.sharing.pooled and h.best.support == support]
        for h in dict.fromkeys(own[:1] + sorted(own, key=lambda h: -(h.sharing.slack or np.inf))[:1]):
            with suppress(Breakdown):
                for rival in rivals(h.search, h.best, starts.regressions) if h is not winner else ():
                    yield replace(rival, behind=rival.behind + lags[h], margin=rival.margin + lags[h])

    def estimate(
        self, choice: Choice, estimate: Estimate, rng: np.random.Generator, draws: int
    ) -> tuple[Estimate, Coefficients, float]:
        """Averaged over the hypotheses.

        With it come the law if it is not taken to be the lower level's, and that level's share of the
        information.
        """
        support, winner, problem = choice.best.support, self.winner, choice.search.likelihood.problem
        unknowns = choice.best.unknowns(problem)

        def values(mean: Array) -> Array:
            found = estimate.values.copy()
            found[unknowns] = mean
            return found

        def coefficients(mean: Array, covariance: Array) -> Coefficients:
            return Coefficients.of(problem, choice.best.with_values(values(mean)), covariance, estimate.loose)

        first = estimate.values[unknowns], estimate.covariance
        if winner is None or not len(unknowns):
            return estimate, coefficients(*first), 0.0
        unpooled = min((h.score for h in self.allowed if not h.sharing.pooled), default=-np.inf)
        reach = max(winner.score, unpooled) + 2 * TIE
        others = (h.on(support) for h in self.allowed if h is not winner and h.score < reach)
        parts = {winner: first} | _with_moments(others)
        # The law is that of the likeliest kind, and is off by more if another kind is right.
        mean = _mixture({h: moments for h, moments in parts.items() if h.sharing.kind == self.kind})[0]
        middle, covariance = _mixture(parts)
        covariance = covariance + np.outer(mean - middle, mean - middle)
        separate = {h: moments for h, moments in parts.items() if not h.sharing.pooled}
        pieces, notes = estimate.pieces, list(estimate.notes)
        if winner.sharing.pooled and separate:
            doubt = weights(list(parts))[[h in separate for h in parts]].sum()
            pieces = _doubted(estimate, min(separate, key=lambda h: h.score), doubt, rng, draws)
            notes += _cost_of_doubt(winner.level, estimate.covariance, covariance)
        averaged = replace(estimate, values=values(mean), covariance=covariance, pieces=pieces, notes=notes)
        # A tie is set against a looser one as it was weighed, before either allows for unsure noise.
        plain = (
            estimate.covariance if winner.sharing.pooled else winner.search.likelihood.covariance(choice.best)
        )
        return averaged, coefficients(*_mixture(separate or parts)), self._share(support, plain)

    def _share(self, support: Support, covariance: Array) -> float:
        """The part of the coefficients' precision that they would lack if nothing were shared."""
        level = self.winner and self.winner.level
        apart = [h for h in self.tried if h.level == level and h.sharing.kind == NOTHING]
        if self.kind == NOTHING or not apart:
            return 0.0
        loosest = next((h for h in reversed(apart) if h.sharing.slack), apart[-1])
        loosest = loosest.on(support) or loosest
        alone = loosest.search.likelihood.covariance(replace(loosest.best, support=support))
        log_ratio = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(alone)[1]
        return float(np.fmax(1 - np.exp(log_ratio / len(covariance)), 0))


def _refined(hypothesis: Hypothesis) -> Hypothesis:
    """Pooled samples bear a finer mesh and a stiffer law than the hypotheses were compared on."""
    with suppress(Breakdown):
        search = hypothesis.search
        if hypothesis.sharing.slack is not None:  # a tie would count the lower level's samples twice
            untied = search.likelihood.under(Sharing(pooled=True), hypothesis.best)
            search = searched(untied[0], [untied[1]]) if untied else search
        search = refined(search)
        return replace(hypothesis, search=search, best=search.best)
    return hypothesis


def _doubted(
    pooled: Estimate, rival: Hypothesis, probability: float, rng: np.random.Generator, draws: int
) -> Sequence[SplinePiece]:
    """A pooled field is held by the lower level's samples, and would seem to need no more of this level's."""
    pieces, likelihood = list(pooled.pieces), rival.search.likelihood
    with suppress(Breakdown):
        fit = rival.best if rival.best.converged else likelihood.fit(rival.best)
        other = likelihood.estimate(fit, rng, trusted=False, draws=draws)
        step = (other.values - pooled.values)[fit.unknowns(likelihood.problem)]
        for (i, own), theirs in product(enumerate(pooled.pieces), other.pieces):
            is_same = own.run == theirs.run and theirs.holds(own.box.mean(0, keepdims=True))[0]
            if is_same and own.steps is not None and theirs.steps is not None:
                pieces[i] = mixed(own, theirs, step, probability)
    return pieces


def _cost_of_doubt(level: int, pooled: Array, averaged: Array) -> Iterator[str]:
    """A note, if stating that the field is shared would narrow the errors by much."""
    if (wider := np.median(np.sqrt(averaged.diagonal() / pooled.diagonal()))) > 1.5:
        yield (
            f"The error bars allow for a bias of fidelity level {level} that is too small to see. "
            f"If it has none, --low-shares field makes them about {wider:.2g} times narrower."
        )


def _with_moments(hypotheses: Iterable[Hypothesis | None]) -> dict[Hypothesis, Moments]:
    found = {}
    for hypothesis in filter(None, hypotheses):
        with suppress(Breakdown):
            if np.isfinite((moments := hypothesis.moments)[1]).all():
                found[hypothesis] = moments
    return found


def _mixture(parts: dict[Hypothesis, Moments]) -> Moments:
    odds, means = weights(list(parts)), np.array([mean for mean, _ in parts.values()])
    apart = means - odds @ means
    return odds @ means, np.tensordot(odds, [v for _, v in parts.values()], 1) + (odds * apart.T) @ apart
