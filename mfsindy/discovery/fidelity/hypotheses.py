"""Hypotheses about what two data sets have in common, and their posterior probabilities.

A level is a data set of one accuracy. We seek the law, the system of differential equations, behind one
level, with help from a lower level: a cheaper and less accurate data set, such as a coarse simulation. There
are three kinds of hypothesis (`KINDS`):

    pooled:  both levels sample the same solution of the law, so one fit uses the samples of both.
    tied:    the lower level's fitted initial and boundary conditions are the mean of a Gaussian prior on
             this level's conditions. The two solutions and laws may otherwise differ.
    nothing: the two levels are unrelated.

A `Sharing` records the kind, and the details of a tie. A law's support is the set of its terms that have
estimated coefficients. Its deviance is -2 log likelihood, with the solution integrated out. A `LawSearch`
holds the laws that have been fitted under one hypothesis, by support.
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
    """Return the search's likelihood, typed as one that can pool and tie, as it is if lower levels exist."""
    assert isinstance(search.likelihood, TiesLevels)
    return search.likelihood


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One assumption about what the two levels share, with one law that was fitted under that assumption."""

    level: int  # the number of the lower level, counted from the least accurate
    search: LawSearch
    best: Fit  # the law: the best of the search, unless `with_terms` has put another in its place
    score: float  # -2 log of the posterior probability of the assumption and the law, up to a constant

    @property
    def sharing(self) -> Sharing:
        """What this hypothesis assumes that the two levels share."""
        return tying_likelihood(self.search).sharing

    def with_terms(self, support: Support) -> "Hypothesis | None":
        """Return the same assumption with a law of these terms, or None if that cannot be fitted."""
        search, best = self.search, self.best
        with suppress(Breakdown):  # a numerical failure of the fit
            fit = best if support == best.support else search.fits.get(support)
            if fit is None:
                # Near `best` the deviance is about quadratic in the coefficients. The minimum of that
                # quadratic over the new support gives the starting coefficients.
                approximate_deviance = search.quadratic_approximation(best)
                fit = search.fit_and_rank(
                    search.start_at_quadratic_minimum(support, approximate_deviance, best)
                )
            if fit.support == support and np.isfinite(fit.deviance):
                # 2 log of the posterior odds of `best` to `fit`.
                score_increase = search.score_lead(best, fit)
                return replace(self, best=fit, score=self.score + score_increase)
        return None

    def mean_and_covariance(self) -> tuple[Array, Array]:
        """Return the estimates of the law's coefficients and nonlinear parameters, and their covariance."""
        likelihood, fit = self.search.likelihood, self.best
        if isinstance(likelihood, ChoosesNoise):  # such a likelihood estimates a noise model with each fit
            fit = likelihood.with_reml_noise(fit)
        return fit.theta[fit.estimated_indices(likelihood.problem)], likelihood.covariance(fit)


def probabilities(hypotheses: Sequence[Hypothesis]) -> Array:
    """Return the posterior probabilities of the hypotheses, in proportion to exp(-score/2) but for a floor.

    The lower level's solution may differ systematically from this level's by less than the samples' error,
    and no samples can rule that out. So the hypotheses that do not pool the samples keep a total probability
    of at least UNSEEN_BIAS_PROBABILITY.
    """
    log_weights = np.array([-hypothesis.score / 2 for hypothesis in hypotheses])
    posterior = softmax(log_weights)
    pooled = np.array([hypothesis.sharing.pooled for hypothesis in hypotheses])
    if not pooled.all() and posterior[~pooled].sum() < UNSEEN_BIAS_PROBABILITY:
        posterior[pooled] = (1 - UNSEEN_BIAS_PROBABILITY) * softmax(log_weights[pooled])
        posterior[~pooled] = UNSEEN_BIAS_PROBABILITY * softmax(log_weights[~pooled])
    return posterior


def likeliest(hypotheses: Sequence[Hypothesis]) -> Hypothesis:
    """Return the best hypothesis of the kind whose probabilities add up to the most."""
    kinds, posterior = np.array([h.sharing.kind for h in hypotheses]), probabilities(hypotheses)
    kind = max(KINDS, key=lambda kind: posterior[kinds == kind].sum())
    return min((h for h in hypotheses if h.sharing.kind == kind), key=lambda h: h.score)
