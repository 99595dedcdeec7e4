"""The likelihood of a partial differential equation (PDE), by spline smoothing with the PDE as a penalty.

A law is a PDE u_t = Φ(u) c with a given set of terms Φ, its support, from a library of candidates. u_t is
called the rate. The states u are tensor-product splines on a mesh, together called the field. With samples y
of noise variance σ², the field and the coefficients c minimise

    cost = Σ (y - u)²/σ²  +  w² ∫ (u_t - Φ(u) c)²

(Ramsay, Hooker, Campbell and Cao, 2007), from which the deviance, -2 log likelihood, follows. An `Objective`
is this cost for fixed meshes, σ and penalty weight w. It is slow, or very slow, by the number of operations
in one Gauss-Newton step. Fits start from the surrogates, Gaussian processes that smooth the samples. w starts
low and is raised by stages (continuation), on meshes that adapt to the best law.

Large runs (experiments) are cut into boxes called patches. The search, which is model selection among laws,
refits the patches in memory. The others are streamed: fitted one at a time, and kept as a quadratic in c. A
level is a data set of one accuracy, and the top level is the most accurate. A tie is a lower level's initial
and boundary conditions, used as a prior. Lists of fits have the best first.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit, Likelihood, SearchEffort, SearchStep, TermSizes
from mfsindy.likelihood.capabilities import (
    AdaptsPrior,
    ComparesDistantLaws,
    CountsDegreesOfFreedom,
    TiesLevels,
)
from mfsindy.likelihood.estimate import Estimate
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.quadratic import Quadratic
from mfsindy.likelihood.spline import (
    degrees_of_freedom,
    distant_laws,
    laplace,
    partition,
    residual_tests,
    ties,
)
from mfsindy.likelihood.spline.continuation import ObjectiveSearch, Stage, choose_weight
from mfsindy.likelihood.spline.field_problem import FieldProblem
from mfsindy.likelihood.spline.final_estimate import final_estimate
from mfsindy.likelihood.spline.first_fits import FirstFits, fit_starting_laws
from mfsindy.likelihood.spline.gauss_newton import minimise
from mfsindy.likelihood.spline.mesh_bias import spurious_contributions
from mfsindy.likelihood.spline.noise_level import fit_with_noise, sample_counts
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.likelihood.spline.refinement import (
    refine_by_trial,
    refine_to_tolerance,
    refine_until_law_settles,
    transfer_fields,
)
from mfsindy.likelihood.spline.streaming import StreamedPatches, stream
from mfsindy.likelihood.statistics import ResidualSummary, Statistic
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.model.prior import Prior
from mfsindy.tuning import (
    DRAWS,
    FIT_STEPS,
    MEASUREMENT_ACCURACY,
    SPLINE_CHANCE_DEVIATIONS,
    SPLINE_LAWS_ON_TRIAL_MESH,
    SPLINE_NEW_LAW_STEPS,
    SPLINE_SPURIOUS_TERM_FACTOR,
    SPLINE_STALE_PENALTY_FRACTION,
    SPLINE_STALE_PENALTY_MARGIN,
    SPLINE_STREAMING_PASSES,
    SPLINE_WEIGHT_STEP,
)


def _as_spline(fit: Fit) -> SplineFit:
    """Return the same object. Callers only ever pass this likelihood the fits that it has made."""
    return cast(SplineFit, fit)


@dataclass(frozen=True, eq=False)
class SplineLikelihood(TiesLevels, AdaptsPrior, CountsDegreesOfFreedom, ComparesDistantLaws):
    """The `Likelihood` for splines: an objective, with what is needed to adapt it to another law."""

    objective: Objective
    first: FirstFits  # the starting laws' rough fits, and the division into patches
    rng: np.random.Generator  # for the posterior draws of streamed patches
    streamed: StreamedPatches
    stage: Stage | None = None  # the continuation's last stage, once there has been one
    # By order of derivative, the fraction of the rate that a term may explain only by making up for a coarse
    # mesh. It is a cache that all copies share.
    spurious_by_order: dict[int, float] = field(default_factory=dict)

    # --- Likelihood ---

    @classmethod
    def from_data(
        cls, problem: Problem, laws: Sequence[Array], rng: np.random.Generator
    ) -> tuple[Likelihood, list[Fit]]:
        """Return the likelihood at a low penalty weight, and rough fits of the laws, best first."""
        problem = FieldProblem.of(problem)
        if problem.conditions and not partition.can_be_tied(problem):  # a tied run cannot be cut
            raise Breakdown("its runs are too large to be fitted in one piece")
        first = fit_starting_laws(problem, laws)
        objective, streamed = first.objective, StreamedPatches()
        if objective.is_very_slow and first.partition.streamed:
            # One small patch in memory cannot choose terms, so the others are streamed before any search.
            streamed = stream(objective, first.fits[0], first.partition.streamed, rng)
            objective = replace(objective, streamed=streamed.cost)
        fits = [minimise(objective, first.fits[0]), *first.fits[1:]]
        return cls(objective, replace(first, fits=fits), rng, streamed), list(fits)

    @property
    def problem(self) -> FieldProblem:
        """The data and the candidate terms."""
        return self.objective.problem

    @property
    def prior(self) -> Prior:
        """The prior over laws, with each term made less probable if the equations leave a large residual."""
        return self.objective.prior

    @property
    def search_effort(self) -> SearchEffort:
        """How many starting laws the meshes are small enough to try."""
        if self.objective.is_very_slow:
            return SearchEffort.SPARSE_STARTS
        if self.objective.is_slow:
            return SearchEffort.DENSE_STARTS
        return SearchEffort.SINGLE_TERMS if self.objective.has_few_samples else SearchEffort.REPLACED_TERMS

    def initial_fit(self, coefficients: Array, like: Fit) -> Fit:
        """Return a rough fit from the surrogates' fields, at the next lower weight. `like` is not needed."""
        first, objective = self.first, self.objective
        fields = transfer_fields(first.surrogate_fields, first.objective.patches, objective.patches)
        start = SplineFit.of(self.problem, coefficients, fields)
        return minimise(
            objective.with_weight_times(1 / SPLINE_WEIGHT_STEP), start, steps=SPLINE_NEW_LAW_STEPS
        )

    def fit(self, start: Fit, *, steps: int = FIT_STEPS, abandon_above: float = np.inf) -> Fit:
        """Return the fit of the start's terms and fields by Gauss-Newton."""
        return minimise(self.objective, _as_spline(start), steps=steps, abandon_above=abandon_above)

    def quadratic(self, fit: Fit, chosen: Array, refitted: Array) -> Quadratic:
        """Return the deviance near a fit in the chosen coefficients, with the fields profiled out.

        The nonlinear parameters with the indices `refitted` are profiled out too.
        """
        return self.objective.quadratic(_as_spline(fit), chosen, refitted)

    def covariance(self, fit: Fit) -> Array:
        """Return the inverse of the information matrix, with the fields profiled out."""
        root = self.objective.covariance_root(_as_spline(fit))
        return root @ root.T

    def term_sizes(self, fit: Fit) -> TermSizes:
        """Return the mean products of all terms, and the rates' root mean squares, on the fit's fields."""
        return self.objective.term_sizes(_as_spline(fit))

    def resolution(self, fit: Fit, contributions: Array, *, is_fitted: bool) -> Array:
        """Return the least contribution of each term that the mesh or the instrument does not explain.

        A term's contribution is the fraction of the rate that is lost without it. A very slow fit keeps a
        coarse mesh and a low penalty weight, and a high derivative can profit by both. So for such a fit the
        spurious contribution of each high order is measured, once. That needs `is_fitted`: the field has to
        be up to date, and not only the coefficients.
        """
        spurious = self.spurious_by_order
        if is_fitted and self.objective.is_very_slow:
            spurious.update(
                spurious_contributions(self.objective, _as_spline(fit), contributions, set(spurious))
            )
        by_term = np.array([spurious.get(order, 0.0) for order in self.library.space_orders.tolist()])
        least = np.maximum(SPLINE_SPURIOUS_TERM_FACTOR * by_term, MEASUREMENT_ACCURACY)
        return np.broadcast_to(least, contributions.shape)

    def refined(self, fits: Sequence[Fit], search: SearchStep) -> tuple[Likelihood, list[Fit]]:
        """Return the likelihood and its best fits, after refinement, continuation and streaming."""
        search_on = partial(self._search_on, search)
        objective, best_fits = self._adapt_meshes([_as_spline(fit) for fit in fits], search_on)
        stage = choose_weight(objective, best_fits, search_on, may_lower=not self.objective.is_very_slow)
        objective = stage.objective
        best_fits = [minimise(objective, stage.fits[0]), *stage.fits[1:]]
        if self._is_tie_worth_refining(objective, best_fits[0]):
            objective, best_fits = refine_until_law_settles(objective, best_fits)
        objective, best_fits, streamed = self._add_streamed_patches(objective, best_fits, search_on)
        return search(replace(self, objective=objective, streamed=streamed, stage=stage), best_fits)

    def _search_on(
        self, search: SearchStep, objective: Objective, fits: Sequence[SplineFit]
    ) -> tuple[Objective, list[SplineFit]]:
        """Return the last objective and the best fits of a search that starts on another objective."""
        likelihood, best_fits = search(replace(self, objective=objective), fits)
        return cast(SplineLikelihood, likelihood).objective, [_as_spline(fit) for fit in best_fits]

    def _adapt_meshes(
        self, fits: list[SplineFit], search_on: ObjectiveSearch
    ) -> tuple[Objective, list[SplineFit]]:
        """Return the objective whose meshes and prior suit the best law, and its best fits."""
        objective = self.objective
        if fits[0].support != self.first.fits[0].support:  # other terms may need another mesh
            objective, fits = refine_by_trial(objective, fits, refitted=SPLINE_LAWS_ON_TRIAL_MESH)
        objective, fits, excess = refine_to_tolerance(objective, fits)
        if objective is self.objective and self.prior_suits(fits[0]):
            return objective, fits
        # `excess` is the meshes' remaining error divided by the tolerated error. If above one, w is lowered.
        return search_on(objective.with_excess_removed(excess), fits)

    def _is_tie_worth_refining(self, objective: Objective, fit: SplineFit) -> bool:
        """Return whether there is a tie, unless the samples reject it and finer meshes would be slow.

        A tie that the samples reject leaves residuals larger than the noise, and no mesh mends that.
        """
        if not self.sharing.conditions_are_a_prior:
            return False
        if not objective.is_slow:
            return True
        return not any(ratio.is_significant for ratio in residual_tests.noise_ratios(objective, fit))

    def _add_streamed_patches(
        self, objective: Objective, fits: list[SplineFit], search_on: ObjectiveSearch
    ) -> tuple[Objective, list[SplineFit], StreamedPatches]:
        """Return the objective with the streamed patches' cost added, its best fits, and those patches.

        The patches are streamed again if all the data together prefers other terms.
        """
        regions, streamed = self.first.partition.streamed, self.streamed
        if not regions:
            return objective, fits, streamed
        for _ in range(SPLINE_STREAMING_PASSES):
            objective, fits = search_on(objective, fits)
            if streamed.support == fits[0].support:
                break
            streamed = stream(objective, fits[0], regions, self.rng)
            objective = replace(objective, streamed=streamed.cost)
        return objective, fits, streamed

    def residuals(self, fit: Fit) -> ResidualSummary:
        """Return the statistics of what the law leaves in its equations, in the samples and in each patch."""
        is_systematic = self.stage is not None and self.stage.rejects_higher_weight
        return residual_tests.summarise(
            self.objective, _as_spline(fit), self.streamed.comparisons, is_systematic=is_systematic
        )

    def estimate(
        self,
        fit: Fit,
        rng: np.random.Generator,
        *,
        law_fits: bool,
        competitors: Sequence[Fit] = (),
        draws: int = DRAWS,
    ) -> Estimate:
        """Return the final estimates with their covariance, the noise, and the fields of all patches.

        Periodic ends are only tested if `law_fits`. The fields of the `competitors`, which are other laws
        that fit about as well, are kept too.
        """
        if not fit.converged:
            raise Breakdown("Gauss-Newton did not converge")
        others = [_as_spline(competitor) for competitor in competitors]
        degrees = 0.0 if self.stage is None else self.stage.degrees_of_freedom
        in_memory = final_estimate(
            self.objective, _as_spline(fit), others, degrees, rng, law_fits=law_fits, draws=draws
        )
        pieces = [*in_memory.pieces, *self.streamed.pieces]
        return replace(in_memory, pieces=pieces, notes=[*in_memory.notes, *self.first.partition.notes])

    # --- TiesLevels ---

    @classmethod
    def boundary_kinds(cls, problem: Problem) -> list[str]:
        """Return the kinds of tie at the ends of space that the lower level allows, the most usual first."""
        return ties.boundary_kinds(problem)

    @property
    def sharing(self) -> Sharing:
        """What is assumed to be shared with the lower level: the whole field, a tie, or nothing."""
        return self.objective.weights.sharing

    def with_sharing(self, sharing: Sharing, fit: Fit) -> tuple[TiesLevels, Fit]:
        """Return the likelihood under another assumption of what is shared, with the law and σ refitted."""
        objective, refitted, degrees = fit_with_noise(self.objective.with_sharing(sharing), _as_spline(fit))
        stage = replace(self.stage or Stage(objective, [refitted]), degrees_of_freedom=degrees)
        # Any streamed patches were fitted without the lower level's samples, so mark them for a new fit.
        streamed = replace(self.streamed, support=None)
        return replace(self, objective=objective, stage=stage, streamed=streamed), refitted

    @property
    def covers_all_samples(self) -> bool:
        """Whether all patches are in memory."""
        return not self.first.partition.streamed

    def conditional_deviance(self, fit: Fit) -> float:
        """Return -2 log p(top level's samples | lower levels' samples), by Laplace's approximation."""
        return laplace.conditional_deviance(self.objective, _as_spline(fit))

    # --- AdaptsPrior ---

    def with_prior_for(self, fit: Fit) -> Likelihood:
        """Return the likelihood whose prior has the extra penalty for this fit.

        That penalty is a fraction of the fit's w² ∫ (u_t - Φ(u) c)², added to -2 log prior for each term.
        """
        return replace(self, objective=self.objective.with_extra_penalty_for(_as_spline(fit)))

    def prior_suits(self, fit: Fit) -> bool:
        """Return whether the extra penalty for this fit would not be much lower than the present one."""
        for_fit = self.objective.with_extra_penalty_for(_as_spline(fit)).extra_penalty
        least = SPLINE_STALE_PENALTY_FRACTION * self.objective.extra_penalty - SPLINE_STALE_PENALTY_MARGIN
        return not np.any(for_fit < least)

    # --- CountsDegreesOfFreedom ---

    def derivative_orders(self, fit: Fit) -> Hashable:
        """Return the highest derivative in space of each equation."""
        return tuple(((fit.coefficients != 0) * self.library.space_orders).max(1))

    def effective_degrees_of_freedom(self, fit: Fit) -> float:
        """Return the trace of the field's hat matrix.

        The trace depends on the law: u_t = c·u lets every position follow the noise, and diffusion does not.
        """
        return degrees_of_freedom.of_field(self.objective, _as_spline(fit))

    def chance_gain(self, degrees_of_freedom: float) -> float:
        """Return two standard deviations of a chi-square with so many degrees of freedom.

        That is the fall in deviance that chance may explain. With few samples, σ is estimated from only the
        degrees of freedom that the field leaves, so the same fall in cost lowers the deviance by more.
        """
        gain = SPLINE_CHANCE_DEVIATIONS * math.sqrt(2 * degrees_of_freedom)
        if not self.objective.has_few_samples:
            return gain
        samples = sample_counts(self.objective).sum()
        return gain * (samples / max(samples - degrees_of_freedom, 1))

    # --- ComparesDistantLaws ---

    def compare(self, best: Fit, other: Fit, wald: float) -> tuple[Statistic, Fit] | None:
        """Return the test that another law is worse than the best, on meshes that suit both, and its fit.

        `wald` is the Wald statistic of the term that the other law replaces. The result is None if the meshes
        cannot be what decides between the laws.
        """
        return distant_laws.compare(self.objective, _as_spline(best), _as_spline(other), wald)
