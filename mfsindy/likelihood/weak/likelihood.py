"""The `Likelihood` of a PDE on a grid, in weak form. The package's docstring describes the method."""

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
from mfsindy.likelihood.weak.reference import Reference
from mfsindy.likelihood.weak.refinement import iterate_weights
from mfsindy.likelihood.weak.residual_tests import compare_tiles, summarise_residuals
from mfsindy.likelihood.weak.score_tests import compare_laws
from mfsindy.likelihood.weak.term_sizes import measure_terms
from mfsindy.likelihood.weak.weighting import Stage, Weighting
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
    weighting: Weighting
    is_score_test: bool = False  # whether it comes from `for_score_test`

    # --- Making one ---

    @classmethod
    def from_data(
        cls, problem: Problem, laws: Sequence[Array], rng: np.random.Generator
    ) -> tuple[Likelihood, list[Fit]]:
        """Return the likelihood with rough weights for the first law, and all the laws' fits, best first."""
        data = GriddedData.of(problem, rng)
        parameters = problem.layout.with_starts(problem.initial_parameters)
        starts = [Fit(problem.library.support(law), law, None, parameters=parameters) for law in laws]
        likelihood = cls(data, Weighting.rough(data, Reference(problem, starts[0])))
        fits = [likelihood.fit(start) for start in starts]
        return likelihood, sorted(fits, key=lambda fit: fit.deviance + likelihood.prior.penalty(fit.support))

    @classmethod
    def is_smooth_with_white_noise(cls, problem: Problem) -> bool:
        """Return whether the samples show no fronts, no noise in the inputs, and none but white noise."""
        data = GriddedData.of(problem, np.random.default_rng(0))
        return data.noise_model(data.noise).kinds == ["white"]

    def weighted_for(self, fit: Fit, *, rough: bool) -> "WeakLikelihood":
        """Return the likelihood with the fit as its reference law, and rough or final weights."""
        return self.reweighted(fit, Stage.ROUGH if rough else Stage.FINAL)

    def reweighted(self, fit: Fit, stage: Stage) -> "WeakLikelihood":
        """Return the likelihood with the fit as its reference law, and the weights of this stage."""
        weighting = self.weighting.renewed(self.data, Reference(self.problem, fit), stage)
        log.debug("%s %s: %s", weighting.stage.name, weighting.noise, weighting.reference.equations)
        return replace(self, weighting=weighting)

    def restarted_with_present_noise(self) -> "WeakLikelihood":
        """Return the likelihood with rough weights, as if the samples had shown the residuals' noise."""
        data = self.data.with_noise(self.weighting.noise)
        return WeakLikelihood(data, Weighting.rough(data, self.weighting.reference))

    def with_problem(self, problem: Problem, fit: Fit) -> "WeakLikelihood":
        """Return the likelihood for another library, with rough weights for a fit in that library."""
        return replace(self, weighting=Weighting.rough(self.data, Reference(problem, fit)))

    def for_score_test(self, problem: Problem, fit: Fit) -> "WeakLikelihood":
        """Return the likelihood with the null fit's weights, and the moments of the free terms alone."""
        weighting = self.weighting.under_null(self.data, Reference(problem, fit))
        return WeakLikelihood(self.data, weighting, is_score_test=True)

    def refined(self, fits: Sequence[Fit], search: SearchStep) -> tuple[Likelihood, list[Fit]]:
        """Return the likelihood whose final weights suit the best law, and its best fits."""
        return iterate_weights(self, fits, search)

    # --- What it holds ---

    @property
    def problem(self) -> Problem:
        """The data and the candidate terms."""
        return self.weighting.reference.problem

    @property
    def search_effort(self) -> SearchEffort:
        """Every kind of start but single terms, which only a field with few samples needs."""
        return SearchEffort.REPLACED_TERMS

    @cached_property
    def prior(self) -> Prior:
        """The prior over laws, corrected for the reference law's error and for sensor offsets."""
        if self.weighting.noise.offset_ratio:
            return prior_with_offsets(self.weighting, self.deviance.quadratic, self.sizes)
        return prior_without_offsets(self.weighting)

    @cached_property
    def deviance(self) -> Deviance:
        """The quadratic that gives the deviance of every law."""
        return Deviance.of(self._tile_moments, self.weighting.reference, self.sizes)

    @cached_property
    def sizes(self) -> TermSizes:
        """The sizes of all terms on the smoothed field."""
        return measure_terms(self.data, self.weighting.reference)

    @cached_property
    def _tile_moments(self) -> list[Moments]:
        """Each tile's moments: one for each candidate coefficient, and one for each nonlinear parameter."""
        library = self.library
        has_moment = library.free
        if self.weighting.stage == Stage.FINAL and not self.is_score_test:
            # The lack-of-fit tests need the terms that are no candidates too.
            has_moment = has_moment | ~library.has_parameter.any(1)
        chosen = np.r_[np.flatnonzero(has_moment), has_moment.size + np.arange(len(library.parameters))]
        if self.is_score_test:
            return self.weighting.efficient_moments(chosen, WEAK_SOLVER_BUDGET)
        return self.weighting.search_moments(chosen)

    # --- Fitting and comparing laws ---

    def initial_fit(self, coefficients: Array, like: Fit) -> Fit:
        """Return the best fit of the terms that have these coefficients."""
        return self.fit(replace(like, support=self.library.support(coefficients), coefficients=coefficients))

    def fit(self, start: Fit, *, steps: int = FIT_STEPS, abandon_above: float = np.inf) -> Fit:
        """Return the best fit of the start's terms. It takes no iteration, so the limits are not needed."""
        return self.deviance.minimise(start)

    def quadratic(self, fit: Fit, chosen: Array, refitted: Array) -> Quadratic:
        """Return the deviance as a quadratic in all coefficients, which is the same near every fit."""
        return self.deviance.in_coefficients(refitted)

    def covariance(self, fit: Fit) -> Array:
        """Return the covariance of the values at `fit.fitted_indices`."""
        root = self.deviance.covariance_root(fit)
        return root @ root.T

    def term_sizes(self, fit: Fit) -> TermSizes:
        """Return the sizes of all terms, which are the same for every fit."""
        return self.sizes

    def resolution(self, fit: Fit, contributions: Array, *, is_fitted: bool) -> Array:
        """Return the accuracy of a sensor as the least contribution of any term with a full penalty.

        A constant that the sensors hardly test has a lower penalty, and is exempt: it may be small by chance.
        """
        has_full_penalty = self.prior.penalties.reshape(contributions.shape) >= TERM_PENALTY
        return np.where(has_full_penalty, MEASUREMENT_ACCURACY, 0.0)

    def compare(self, best: Fit, other: Fit, wald: float) -> tuple[Statistic, Fit] | None:
        """Return the score test of another law under its own weights, and its fit, unless it is far worse."""
        return compare_laws(self, best, other, wald)

    # --- The result ---

    def residuals(self, fit: Fit) -> ResidualSummary:
        """Return the statistics of the residuals, and how each tile differs from the fit."""
        comparisons = compare_tiles(
            fit, self.data.tiles, self._tile_moments, self.weighting.reference, self.sizes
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
        """Return the final estimate. If the law fits, it comes from the law's own moments, weighted better.

        The competitors' fields are not kept, and the number of draws is always `WEAK_FIELD_DRAWS`.
        """
        deviance = self.deviance
        fitted = fit.estimated_indices(self.problem)
        if len(fitted) and law_fits:
            moments = self.weighting.efficient_moments(fitted, WEAK_ESTIMATE_BUDGET)
            deviance = Deviance.of(moments, self.weighting.reference, self.sizes)
        return final_estimate(self.data, self.weighting, deviance, fit, rng)
