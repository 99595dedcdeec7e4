"""The end of model selection: the posterior over laws, and the final estimate of the most probable one.

A law is a system of differential equations with a given set of terms, its support. The `LawSearch` holds the
laws fitted so far, which it ranks by a quick approximation of their posterior probabilities. Here they get
their marginal likelihoods, and so do the laws around them. A score is -2 log of a posterior probability.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.law import FittedLaw
from mfsindy.discovery.regression import Regression
from mfsindy.discovery.select.collinear import collinear_laws
from mfsindy.discovery.select.contributions import relative_sizes
from mfsindy.discovery.select.local_search import descend
from mfsindy.discovery.select.neighbourhood import WeighedLaw
from mfsindy.discovery.select.posterior import Posterior, weigh_laws
from mfsindy.discovery.select.same_law import SameLaw
from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.strategy import try_for_few_samples
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.estimate import Estimate
from mfsindy.likelihood.quadratic import column_norms
from mfsindy.model.measurement.noise_model import ABSORBING_KINDS
from mfsindy.progress import Progress
from mfsindy.tuning import COMPETITOR_ROUNDS, DECISIVE_SCORE_GAP, FINAL_FIT_STEPS, OCCAM_WINDOW

LISTED = 4  # runners-up in a result


@dataclass(frozen=True)
class Selection:
    """The fitted law of candidate terms with the best score, and the posterior over all laws."""

    search: LawSearch
    best: Fit
    posterior: Posterior

    @classmethod
    def of(cls, search: LawSearch, regressions: Sequence[Regression]) -> "Selection":
        """Return the selection, after a last local search and after fitting the likeliest other laws.

        `regressions` are each equation's regression of the smoothed time derivative on the terms. They serve
        to find terms that are collinear with the best law's.
        """
        with Progress("Joint fit, runners-up"):
            try_for_few_samples(search)  # fits further laws if the samples are few
            _choose_noise_of_closer_fits(search)
            best = descend(search, search.best, within=DECISIVE_SCORE_GAP, choose_noise=True)
            laws = weigh_laws(search, best)
            for _ in range(COMPETITOR_ROUNDS):
                eligible = (law for law in laws.values() if law.is_fitted and search.may_choose(law.support))
                leader = min(eligible, key=lambda law: law.score)
                if leader.fit is best:
                    break
                best = search.choose_noise(leader.fit)
                laws = weigh_laws(search, best)
            posterior = posterior_about(search, best, laws, regressions)
            if not best.converged:
                best = search.likelihood.fit(best, steps=FINAL_FIT_STEPS)
        return cls(search, best, posterior)

    def competitors(self) -> Iterator[WeighedLaw]:
        """Yield the other laws that have only candidate terms, the likeliest first."""
        return (law for law in self.posterior.laws[1:] if self.search.may_choose(law.support))

    def estimate(self, rng: np.random.Generator, draws: int, *, law_fits: bool) -> Estimate:
        """Return the best law's final estimates and covariance, and posterior draws of its states.

        If `law_fits`, the law describes the data well enough to test further assumptions, such as periodic
        boundaries. The states of close competitors are kept too, for choosing where to measure next.
        """
        fitted = (law for law in self.competitors() if self.search.fits.get(law.support) is law.fit)
        close = [law.fit for law in fitted if law.score < OCCAM_WINDOW]
        estimate = self.search.likelihood.estimate(
            self.best, rng, law_fits=law_fits, competitors=close[:LISTED], draws=draws
        )
        if not np.isfinite(estimate.covariance).all():
            raise Breakdown("the coefficients' covariance is not finite")
        return estimate

    def law(self, estimate: Estimate) -> FittedLaw:
        """Return the best law with the coefficients, parameters and covariance of this estimate."""
        fit = self.best.with_theta(estimate.theta)
        return FittedLaw.of(self.search.problem, fit, estimate.covariance, estimate.undetermined)

    def relative_sizes(self, law: FittedLaw) -> Array:
        """Return the root mean square (equations, terms) of each coefficient times its term, as a fraction.

        The terms are evaluated on the best fit's states, and the fractions of each equation add up to one.
        """
        # The norm of each column of `gram_root` is a term's root mean square.
        term_rms = column_norms(self.search.term_sizes_of(self.best).gram_root)
        return relative_sizes(term_rms, law.library.coefficients_by_state(law.coefficients))


def posterior_about(
    search: LawSearch, best: Fit, laws: dict[tuple[int, ...], WeighedLaw], regressions: Sequence[Regression]
) -> Posterior:
    """Return the posterior from the laws around the best one, with collinear laws and without duplicates."""
    laws = laws | {law.support: law for law in collinear_laws(search, best, regressions, laws)}
    centre, others = laws.pop(best.support), sorted(laws.values(), key=lambda law: law.score)
    is_same_law = SameLaw(search, best)
    for i, law in enumerate(others):
        if i < LISTED or law.score < OCCAM_WINDOW:
            earlier = (x for x in (centre, *others[: min(i, LISTED)]) if is_same_law(x.fit, law.fit))
            others[i] = replace(next(earlier, law), score=law.score)
    return Posterior.of(centre, others)


def _choose_noise_of_closer_fits(search: LawSearch) -> None:
    """Select the noise model of the laws that have a clearly lower deviance than the best law.

    These laws have inherited the best law's noise model. If that absorbs the best law's error, as random
    kicks to the states or drifting errors can, they may do better without it.
    """
    best, *others = search.best_few_fits()
    for fit in others:
        if fit.noise_kinds & ABSORBING_KINDS and fit.deviance < best.deviance - DECISIVE_SCORE_GAP:
            search.choose_noise(fit)
