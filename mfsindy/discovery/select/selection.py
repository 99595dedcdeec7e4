"""The end of model selection: the best law with its competitors, and its final estimate.

A law is a system of differential equations with a given set of terms, its support. The `LawSearch` holds the
laws fitted so far, and ranks them by their score: the deviance (-2 log likelihood) plus a penalty (-2 log
prior probability). A competitor is another law that fits about as well as the best. Its `delta_score` is its
score less the best law's, and its `margin` is the deviance by which it is ruled out. A competitor without a
positive margin is still open. Runners-up are the competitors that a result lists.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.law import FittedLaw, RunnerUp
from mfsindy.discovery.regression import Regression
from mfsindy.discovery.select.competitors import Competitor, distinct, find_competitors
from mfsindy.discovery.select.contributions import relative_sizes
from mfsindy.discovery.select.local_search import descend
from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.strategy import try_for_few_samples
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.estimate import Estimate
from mfsindy.likelihood.quadratic import column_norms
from mfsindy.model.measurement.noise_model import ABSORBING_KINDS
from mfsindy.progress import Progress
from mfsindy.tuning import AIC_PENALTY, COMPETITOR_ROUNDS, DECISIVE_SCORE_GAP, FINAL_FIT_STEPS

_LISTED = 4  # runners-up in a result


@dataclass(frozen=True)
class Selection:
    """The best law of a search, and the laws that compete with it, the least ruled out first."""

    search: LawSearch
    best: Fit
    competitors: Sequence[Competitor]

    @classmethod
    def of(cls, search: LawSearch, regressions: Sequence[Regression]) -> "Selection":
        """Return the selection, after a last local search (`descend`) and after fitting the competitors.

        `regressions` are each equation's regression of the smoothed time derivative on the terms. They serve
        to find terms that are collinear with the best law's.
        """
        with Progress("Joint fit, runners-up"):
            try_for_few_samples(search)  # fits further laws if the samples are few
            _choose_noise_of_closer_fits(search)
            for _ in range(COMPETITOR_ROUNDS):  # a competitor may turn out to be the better law
                best = descend(search, search.best, within=DECISIVE_SCORE_GAP, choose_noise=True)
                competitors = find_competitors(search, best, regressions)
                if search.best.support == best.support:
                    break
            if not best.converged:
                best = search.likelihood.fit(best, steps=FINAL_FIT_STEPS)
        return cls(search, best, competitors)

    def estimate(self, rng: np.random.Generator, draws: int, *, law_fits: bool) -> Estimate:
        """Return the best law's final estimates and covariance, and posterior draws of its states.

        If `law_fits`, the law describes the data well enough to test further assumptions, such as periodic
        boundaries. The states of close competitors are kept too, for choosing where to measure next.
        """
        fitted = (
            competitor
            for competitor in self.competitors
            if self.search.fits.get(competitor.fit.support) is competitor.fit
        )
        close = [competitor.fit for competitor in fitted if competitor.margin < AIC_PENALTY]
        estimate = self.search.likelihood.estimate(
            self.best, rng, law_fits=law_fits, competitors=close[:_LISTED], draws=draws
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

    def runners_up(self) -> list[RunnerUp]:
        """Return the few competitors with the best scores, and the least ruled out one if it is open."""
        first = [competitor for competitor in self.competitors[:1] if not competitor.margin > 0]
        rest = sorted(self.competitors[len(first) :], key=lambda competitor: competitor.delta_score)
        listed = islice(distinct(self.search.library, [*first, *rest]), _LISTED)
        found = [
            RunnerUp(FittedLaw.of(self.search.problem, competitor.fit), max(competitor.delta_score, 0.0))
            for competitor in listed
        ]
        return sorted(found, key=lambda runner_up: runner_up.delta_score)


def _choose_noise_of_closer_fits(search: LawSearch) -> None:
    """Select the noise model of the laws that have a clearly lower deviance than the best law.

    These laws have inherited the best law's noise model. If that absorbs the best law's error, as random
    kicks to the states or drifting errors can, they may do better without it.
    """
    best, *others = search.best_few_fits()
    for fit in others:
        if fit.noise_kinds & ABSORBING_KINDS and fit.deviance < best.deviance - DECISIVE_SCORE_GAP:
            search.choose_noise(fit)
