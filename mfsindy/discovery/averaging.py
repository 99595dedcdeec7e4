"""One law from several hypotheses: the likeliest gives its terms, and all give its errors and rivals."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.hypotheses import Hypothesis, likeliest, weights
from mfsindy.discovery.joint import Choice, refined
from mfsindy.discovery.law import Coefficients
from mfsindy.discovery.rivals import Rival, rivals
from mfsindy.discovery.search import Search, searched
from mfsindy.discovery.starts import Starts
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.estimate import Estimate
from mfsindy.likelihood.quadratic import Support
from mfsindy.model.sharing import NOTHING, Sharing
from mfsindy.model.tuning import TIE

Moments = tuple[Array, Array]
"""A mean and a covariance."""


@dataclass(frozen=True)
class Average:
    tried: Sequence[Hypothesis]
    allowed: Sequence[Hypothesis]  # by what the user has stated
    winner: Hypothesis | None

    @classmethod
    def of(cls, tried: Sequence[Hypothesis], allowed: Sequence[Hypothesis]) -> "Average":
        if not allowed:
            return cls(tried, (), None)
        winner = likeliest(allowed)
        # Pooled samples bear a finer mesh and a stiffer law than the hypotheses were compared on.
        final = {h: _refined(h) for h in allowed if h.sharing.pooled and h.score < winner.score + TIE}
        return cls(tried, [final.get(h, h) for h in allowed], final.get(winner, winner))

    @property
    def kind(self) -> str:
        return self.winner.sharing.kind if self.winner else NOTHING

    def stands_alone(self, alone: Search) -> bool:
        """Whether the level shares nothing, and has not even come upon a better law with the others' help."""
        return self.winner is None or (
            self.kind == NOTHING and self.winner.best.support == alone.best.support
        )

    def choice(self, alone: Search, starts: Starts) -> Choice:
        choice = Choice.of(
            self.winner.search if self.winner and not self.stands_alone(alone) else alone, starts
        )
        found = {rival.fit.support: rival for rival in choice.rivals}
        for rival in self._rivals(choice.best.support, starts):
            if rival.fit.support not in found or rival.margin < found[rival.fit.support].margin:
                found[rival.fit.support] = rival
        found.pop(choice.best.support, None)
        return replace(choice, rivals=sorted(found.values(), key=lambda rival: rival.margin))

    def _rivals(self, support: Support, starts: Starts) -> Iterator[Rival]:
        """A law is only as sure as it is under each hypothesis that remains open."""
        if (winner := self.winner) is None:
            return
        close = sorted((h for h in self.allowed if h.score < winner.score + TIE), key=lambda h: h.score)
        lags = {h: max(h.score - winner.score, 0.0) for h in close}
        yield from (Rival(h.best, lag, lag - TIE) for h, lag in lags.items())
        own = [h for h in close if not h.sharing.pooled and h.best.support == support]
        for h in dict.fromkeys(own[:1] + sorted(own, key=lambda h: -(h.sharing.slack or np.inf))[:1]):
            with suppress(Breakdown):
                for rival in rivals(h.search, h.best, starts.regressions) if h is not winner else ():
                    yield Rival(rival.fit, rival.behind + lags[h], rival.margin + lags[h])

    def estimate(self, choice: Choice, estimate: Estimate) -> tuple[Estimate, Coefficients, float]:
        """Averaged over the hypotheses.

        With it come the law if it is not taken to be the lower level's, and that level's share of the
        information.
        """
        support, winner = choice.best.support, self.winner

        def coefficients(mean: Array, covariance: Array) -> Coefficients:
            values = estimate.coefficients.copy()
            values.flat[list(support)] = mean
            return Coefficients.of(values, support, covariance)

        first = estimate.coefficients.flat[list(support)], estimate.covariance
        if winner is None or not support:
            return estimate, coefficients(*first), 0.0
        reach = winner.score + 2 * TIE + 2 * len(support) * winner.sharing.pooled
        others = (h.on(support) for h in self.allowed if h is not winner and h.score < reach)
        parts = {winner: first} | _with_moments(others)
        # The law is that of the likeliest kind, and is off by more if another kind is right.
        mean = _mixture({h: moments for h, moments in parts.items() if h.sharing.kind == self.kind})[0]
        middle, covariance = _mixture(parts)
        covariance = covariance + np.outer(mean - middle, mean - middle)
        separate = {h: moments for h, moments in parts.items() if not h.sharing.pooled}
        loosest = [h for h in self.tried if h.sharing.kind == NOTHING and h.level == winner.level][-1:]
        share = 0.0
        for _, alone in _with_moments(h.on(support) for h in loosest if self.kind != NOTHING).values():
            log_ratio = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(alone)[1]
            share = max(1 - float(np.exp(log_ratio / len(support))), 0.0)
        averaged = replace(
            estimate, coefficients=coefficients(mean, covariance).values, covariance=covariance
        )
        return averaged, coefficients(*_mixture(separate or parts)), share


def _refined(hypothesis: Hypothesis) -> Hypothesis:
    with suppress(Breakdown):
        search = hypothesis.search
        if hypothesis.sharing.slack is not None:  # a tie would count the lower level's samples twice
            likelihood, fit = search.likelihood.under(Sharing(pooled=True), hypothesis.best) or (None, None)
            search = searched(likelihood, [fit]) if likelihood and fit else search
        search = refined(search)
        return replace(hypothesis, search=search, best=search.best)
    return hypothesis


def _with_moments(hypotheses: Iterator[Hypothesis | None]) -> dict[Hypothesis, Moments]:
    found = {}
    for hypothesis in filter(None, hypotheses):
        with suppress(Breakdown):
            found[hypothesis] = hypothesis.moments
    return found


def _mixture(parts: dict[Hypothesis, Moments]) -> Moments:
    odds, means = weights(list(parts)), np.array([mean for mean, _ in parts.values()])
    apart = means - odds @ means
    return odds @ means, np.tensordot(odds, [v for _, v in parts.values()], 1) + (odds * apart.T) @ apart
