"""Hypotheses about what a level shares with a lower one, and their posterior probabilities.

There are three kinds. The levels have the same field, so their samples are pooled. Or they have the same
initial and boundary conditions up to a discrepancy, so they are tied. Or they share nothing.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from mfsindy.data.observations import Array
from mfsindy.discovery.select.search import LawSearch
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.capabilities import ChoosesNoise, TiesLevels
from mfsindy.likelihood.quadratic import Support
from mfsindy.model.measurement.sharing import KINDS, Sharing
from mfsindy.tuning import UNSEEN_BIAS_PROBABILITY


def tying_likelihood(search: LawSearch) -> TiesLevels:
    """Return the search's likelihood. A level with levels below it always gets one that can tie them."""
    assert isinstance(search.likelihood, TiesLevels)
    return search.likelihood


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One assumption about what is shared, with the search under it and a law from that search."""

    level: int  # the number of the lower level
    search: LawSearch
    best: Fit
    score: float  # -2 log of the posterior probability of the assumption and the law, up to a constant

    @property
    def sharing(self) -> Sharing:
        """What it assumes."""
        return tying_likelihood(self.search).sharing

    def with_terms(self, support: Support) -> "Hypothesis | None":
        """Return the same assumption with a law of these terms, or None if that cannot be fitted."""
        search, best = self.search, self.best
        with suppress(Breakdown):
            fit = best if support == best.support else search.fits.get(support)
            if fit is None:
                fit = search.fit_and_rank(
                    search.start_for(support, search.quadratic_approximation(best), best)
                )
            if fit.support == support and np.isfinite(fit.deviance):
                return replace(self, best=fit, score=self.score + search.score_lead(best, fit))
        return None

    def mean_and_covariance(self) -> tuple[Array, Array]:
        """Return the law's fitted values and their covariance."""
        likelihood, fit = self.search.likelihood, self.best
        if isinstance(likelihood, ChoosesNoise):
            fit = likelihood.with_reml_noise(fit)
        return fit.theta[fit.estimated_indices(likelihood.problem)], likelihood.covariance(fit)


def probabilities(hypotheses: Sequence[Hypothesis]) -> Array:
    """Return their posterior probabilities.

    No samples can rule out a bias below their own error, so the hypotheses that do not pool the samples
    always keep some probability.
    """
    logs = np.array([-hypothesis.score / 2 for hypothesis in hypotheses])
    found, pooled = softmax(logs), np.array([hypothesis.sharing.pooled for hypothesis in hypotheses])
    if not pooled.all() and found[~pooled].sum() < UNSEEN_BIAS_PROBABILITY:
        found[pooled] = (1 - UNSEEN_BIAS_PROBABILITY) * softmax(logs[pooled])
        found[~pooled] = UNSEEN_BIAS_PROBABILITY * softmax(logs[~pooled])
    return found


def likeliest(hypotheses: Sequence[Hypothesis]) -> Hypothesis:
    """Return the best hypothesis of the kind whose probabilities add up to the most."""
    kinds, found = np.array([h.sharing.kind for h in hypotheses]), probabilities(hypotheses)
    kind = max(KINDS, key=lambda kind: found[kinds == kind].sum())
    return min((h for h in hypotheses if h.sharing.kind == kind), key=lambda h: h.score)
