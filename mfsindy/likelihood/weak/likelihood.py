"""The likelihood of a PDE on a grid, from its weak form and the generalised method of moments.

A law is a PDE u_t = Φ(u) c whose terms are chosen from a list, the library. θ holds the flattened
coefficients c (equations, terms), followed by any nonlinear parameters inside the terms. A `Fit` is a law
with an estimate of θ, and its support lists the coefficients that it estimates. The residuals r are the
integrals of u_t - Φ(u) c against test functions on each tile, a box of the grid. The deviance, or -2 log
likelihood, is

    gᵀ Cov(g)⁻¹ g,    for the moments g = Zᵀ r(θ).

Z has a column for each entry of θ in question: -∂r/∂θ on the smoothed samples, times the weights V⁻¹. V is
the covariance of r under one fit, the reference law, so the deviance of every law is the same quadratic.
The weights go through stages: rough ones use only V's diagonal, and later ones, up to the final, all of V.
The search for a law minimises the deviance plus the penalty, -2 log prior probability.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, Likelihood, SearchEffort, SearchStep, TermSizes
from mfsindy.likelihood.capabilities import ComparesDistantLaws, HasFixedWeights
from mfsindy.likelihood.estimate import Estimate
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.quadratic import Quadratic
from mfsindy.likelihood.statistics import ResidualSummary, Statistic
from mfsindy.likelihood.weak.deviance import Deviance
from mfsindy.likelihood.weak.final_estimate import final_estimate
from mfsindy.likelihood.weak.gridded import GriddedData
from mfsindy.likelihood.weak.moments import Moments
from mfsindy.likelihood.weak.penalties import prior_with_offsets, prior_without_offsets
from mfsindy.likelihood.weak.reference import ReferenceLaw
from mfsindy.likelihood.weak.refinement import iterate_weights
from mfsindy.likelihood.weak.residual_tests import compare_tiles, summarise_residuals
from mfsindy.likelihood.weak.score_tests import compare_laws
from mfsindy.likelihood.weak.term_sizes import measure_terms
from mfsindy.likelihood.weak.weighting import ResidualWeighting, Stage
from mfsindy.model.prior import Prior
from mfsindy.tuning import (
    DRAWS,
    FIT_STEPS,
    MEASUREMENT_ACCURACY,
    TERM_PENALTY,
    WEAK_ESTIMATE_BUDGET,
    WEAK_SOLVER_BUDGET,
)

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class WeakLikelihood(HasFixedWeights, ComparesDistantLaws):
    """The generalised method of moments on the weak form, with the weights of one reference law."""

    data: GriddedData
    # The reference law, with the noise and the smoothed samples that V and Z need.
    weighting: ResidualWeighting
    is_score_test: bool = False  # whether it comes from `for_score_test`

    # --- Making one ---

    @classmethod
    def from_data(
        cls, problem: Problem, laws: Sequence[Array], rng: np.random.Generator
    ) -> tuple[Likelihood, list[Fit]]:
        """Return the likelihood with rough weights for the first law, and all the laws' fits, best first.

        Each of the `laws` is given as an array of coefficients.
        """
        data = GriddedData.of(problem, rng)
        # The starting values of the nonlinear parameters.
        parameters = problem.parameter_layout.padded_with_starting_values(problem.initial_parameters)
        starts = [Fit(problem.library.support(law), law, latent=None, parameters=parameters) for law in laws]
        likelihood = cls(data, ResidualWeighting.rough(data, ReferenceLaw(problem, starts[0])))
        fits = [likelihood.fit(start) for start in starts]
        return likelihood, sorted(fits, key=lambda fit: fit.deviance + likelihood.prior.penalty(fit.support))

    @classmethod
    def is_smooth_with_white_noise(cls, problem: Problem) -> bool:
        """Return whether the samples show only white noise, exact inputs, and no unresolved jumps."""
        data = GriddedData.of(problem, np.random.default_rng(0))
        return data.noise_model(data.noise).kinds == ["white"]

    def weighted_for(self, fit: Fit, *, rough: bool) -> "WeakLikelihood":
        """Return the likelihood with the fit as its reference law, and rough or final weights."""
        return self.reweighted(fit, Stage.ROUGH if rough else Stage.FINAL)

    def reweighted(self, fit: Fit, stage: Stage) -> "WeakLikelihood":
        """Return the likelihood with the fit as its reference law, and the weights of this stage."""
        weighting = self.weighting.renewed(self.data, ReferenceLaw(self.problem, fit), stage)
        log.debug("%s %s: %s", weighting.stage.name, weighting.noise, weighting.reference.equations)
        return replace(self, weighting=weighting)

    def restarted_with_present_noise(self) -> "WeakLikelihood":
        """Return the likelihood with rough weights, and the present model of the noise as its starting point.

        That model, which was estimated from the residuals, replaces the one that was estimated from the
        samples alone.
        """
        data = self.data.with_noise(self.weighting.noise)
        return WeakLikelihood(data, ResidualWeighting.rough(data, self.weighting.reference))

    def with_problem(self, problem: Problem, fit: Fit) -> "WeakLikelihood":
        """Return the likelihood for another library, with rough weights for a fit in that library."""
        return replace(self, weighting=ResidualWeighting.rough(self.data, ReferenceLaw(problem, fit)))

    def for_score_test(self, problem: Problem, fit: Fit) -> "WeakLikelihood":
        """Return the likelihood for a score test, weighted for the fit, which is the null hypothesis.

        Only the problem's candidate terms, those that a search may choose, and its nonlinear parameters have
        moments.
        """
        weighting = self.weighting.under_null(self.data, ReferenceLaw(problem, fit))
        return WeakLikelihood(self.data, weighting, is_score_test=True)

    def refined(self, fits: Sequence[Fit], search: SearchStep) -> tuple[Likelihood, list[Fit]]:
        """Return the likelihood whose final weights suit the best law, and its best fits.

        The weights are renewed for the best law and `search` is run again, in turn, until the two agree.
        """
        return iterate_weights(self, fits, search)

    # --- What it holds ---

    @property
    def problem(self) -> Problem:
        """The data and the candidate terms."""
        return self.weighting.reference.problem

    @property
    def search_effort(self) -> SearchEffort:
        """Which starting laws the search tries: all kinds up to those that lack a term of the best law.

        That omits only laws of a single term, which are needed for data with few samples.
        """
        return SearchEffort.REPLACED_TERMS

    @cached_property
    def prior(self) -> Prior:
        """The prior over laws, with two corrections.

        One is for the part of the residuals that is the reference law's own error and not noise. The other is
        for sensors that each have a constant offset.
        """
        if self.weighting.noise.offset_variance_ratio:
            return prior_with_offsets(self.weighting, self.deviance.quadratic, self.term_norms)
        return prior_without_offsets(self.weighting)

    @cached_property
    def deviance(self) -> Deviance:
        """The quadratic that gives the deviance of every law."""
        return Deviance.of(self._tile_moments, self.weighting.reference, self.term_norms)

    @cached_property
    def term_norms(self) -> TermSizes:
        """The norms and inner products of the terms, and the norms of the left-hand sides."""
        return measure_terms(self.data, self.weighting.reference)

    @cached_property
    def _tile_moments(self) -> list[Moments]:
        """Each tile's moments: one for each candidate coefficient, and one for each nonlinear parameter."""
        library = self.library
        has_moment = library.free  # (equations, terms): the candidates, which the search may choose
        if self.weighting.stage == Stage.FINAL and not self.is_score_test:
            # Lack-of-fit tests try terms that the search may not choose, so every term without a nonlinear
            # parameter gets a moment too.
            has_moment = has_moment | ~library.has_parameter.any(1)
        theta_indices = np.r_[
            np.flatnonzero(has_moment), has_moment.size + np.arange(len(library.parameters))
        ]
        if self.is_score_test:
            # The budget limits the work of applying V⁻¹ by conjugate gradients.
            return self.weighting.efficient_moments(theta_indices, WEAK_SOLVER_BUDGET)
        # Unlike efficient moments, these add variances to V, since other laws are judged by them too.
        return self.weighting.search_moments(theta_indices)

    # --- Fitting and comparing laws ---

    def initial_fit(self, coefficients: Array, like: Fit) -> Fit:
        """Return the best fit of the law whose terms are the nonzero entries of `coefficients`.

        `like` is an earlier fit, which supplies the other attributes.
        """
        return self.fit(replace(like, support=self.library.support(coefficients), coefficients=coefficients))

    def fit(self, start: Fit, *, steps: int = FIT_STEPS, abandon_above: float = np.inf) -> Fit:
        """Return the best fit of the start's terms. It takes no iteration, so the limits are not needed."""
        return self.deviance.minimise(start)

    def quadratic(self, fit: Fit, chosen: Array, refitted: Array) -> Quadratic:
        """Return the deviance as a quadratic in all coefficients, which is the same near every fit.

        The nonlinear parameters with the indices `refitted` are profiled out. Every coefficient may vary, so
        the interface's list of those that have to, `chosen`, is not needed.
        """
        return self.deviance.in_coefficients(refitted)

    def covariance(self, fit: Fit) -> Array:
        """Return the covariance of the entries of θ that the fit estimates."""
        root = self.deviance.covariance_root(fit)
        return root @ root.T

    def term_sizes(self, fit: Fit) -> TermSizes:
        """Return the norms of the terms and of the left-hand sides, which are the same for every fit."""
        return self.term_norms

    def resolution(self, fit: Fit, contributions: Array, *, is_fitted: bool) -> Array:
        """Return the least contribution (equations, terms) that a sensor's inaccuracy could not explain.

        A term's contribution is the fraction of the left-hand side that is lost without it. A constant term
        that sensors with offsets hardly test has less than the usual penalty, and is exempt from the limit:
        its estimate may be small by chance.
        """
        has_full_penalty = self.prior.penalties.reshape(contributions.shape) >= TERM_PENALTY
        return np.where(has_full_penalty, MEASUREMENT_ACCURACY, 0.0)

    def compare(self, best: Fit, other: Fit, wald: float) -> tuple[Statistic, Fit] | None:
        """Return the score test of another law under its own weights, and its fit; None if it is far worse.

        The other law replaces a term of the best law, and `wald` is that term's Wald statistic.
        """
        return compare_laws(self, best, other, wald)

    # --- The result ---

    def residuals(self, fit: Fit) -> ResidualSummary:
        """Return the statistics of the residuals, and how each tile differs from the fit."""
        comparisons = compare_tiles(
            fit, self.data.tiles, self._tile_moments, self.weighting.reference, self.term_norms
        )
        return summarise_residuals(self.data, self.weighting, list(comparisons))

    def estimate(
        self,
        fit: Fit,
        rng: np.random.Generator,
        *,
        law_fits: bool,
        competitors: Sequence[Fit] = (),
        draws: int = DRAWS,
    ) -> Estimate:
        """Return the final estimate of θ, of the noise and of the states.

        If `law_fits`, meaning that no lack of fit was found, θ is estimated from the moments of the law's own
        terms alone, with a closer approximation of V⁻¹. The states under the `competitors`, other laws that
        fit about as well, are not kept. The number of random posterior draws is always `WEAK_FIELD_DRAWS`.
        """
        deviance = self.deviance
        estimated = fit.estimated_indices(self.problem)
        if len(estimated) and law_fits:
            moments = self.weighting.efficient_moments(estimated, WEAK_ESTIMATE_BUDGET)
            deviance = Deviance.of(moments, self.weighting.reference, self.term_norms)
        return final_estimate(self.data, self.weighting, deviance, fit, rng)
