"""The likelihood of an ODE or a map, by collocation and a Kalman filter: the interface that `discovery` uses.

A law is a system of ODEs, or a map (a discrete-time model), with a given set of terms. The terms come from a
list, the library, and the support indexes the law's estimated coefficients. The model is dx = law
dt + process noise, and samples = h(x) + measurement noise. A law's deviance is -2 log likelihood with x
integrated out, and its penalty is -2 log prior probability.

A discretisation is the samples on a mesh of times, with a rule for interpolating each input (its hold) and a
reference path, a trajectory near the truth that sets the sizes of terms and of noise. At first that is the
mean of the surrogates, the Gaussian processes that smooth the samples. A fit's latent part is its own
trajectory, the path, and its noise model. A start is a fit that has yet to be optimised. Besides white noise,
the kinds of noise include "slow" (autocorrelated), "relative" (to the value), "process", and "growing"
(process noise that grows with the state). Of a long record only a few windows of time are in memory. The
others are streamed: read in turn, and reduced to a quadratic in the coefficients and parameters.

A level is a data set of one accuracy, and a lower level is less accurate. Levels are pooled if they sample
the same trajectory, and tied if the lower one's initial state is the prior of the upper one's. `Sharing` says
which holds. The methods' contracts are in the base classes, after which the sections below are named.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit, Likelihood, SearchEffort, SearchStep, TermSizes
from mfsindy.likelihood.capabilities import (
    AdaptsPrior,
    ChoosesNoise,
    FollowsPaths,
    ForceRegression,
    HeldFit,
    PastPath,
    TiesLevels,
    TrialQuadratic,
)
from mfsindy.likelihood.estimate import Estimate
from mfsindy.likelihood.kalman import (
    coefficient_quadratics,
    final_estimate,
    forces,
    input_holds,
    noise_selection,
    pooling,
    refinement,
    reml,
    residual_tests,
    streaming,
    term_sizes,
)
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.gauss_newton import maximise_likelihood, refit_from_parameters
from mfsindy.likelihood.kalman.held_fit import KalmanHeldFit
from mfsindy.likelihood.kalman.latent import PathAndNoise, filter_fit, resample_fit, with_noise
from mfsindy.likelihood.kalman.record import Record
from mfsindy.likelihood.kalman.tabulation import tabulate
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.quadratic import Quadratic
from mfsindy.likelihood.statistics import ResidualSummary
from mfsindy.model.measurement.noise_model import ABSORBING_KINDS
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.model.prior import Prior
from mfsindy.tuning import (
    DRAWS,
    FEW_CORRELATION_TIMES,
    FIT_STEPS,
    KALMAN_FINAL_FIT_STEPS,
    KALMAN_FIT_STEPS_FACTOR,
    KALMAN_INITIAL_FIT_STEPS,
    KALMAN_NEW_NOISE_FIT_STEPS,
    KALMAN_REFIT_STEPS,
    KALMAN_SECOND_PATH_STEPS,
    SERIES_ADAPTATION_ROUNDS,
    SERIES_PENALTY_FACTOR_TOLERANCE,
    SERIES_STREAMING_PASSES,
)

log = logging.getLogger(__name__)

_SearchState = tuple["KalmanLikelihood", list[Fit]]  # a likelihood and its best fits, best first


@dataclass(frozen=True, eq=False)
class KalmanLikelihood(FollowsPaths, ChoosesNoise, AdaptsPrior, TiesLevels):
    """The likelihood of any law in a library, for samples in time alone."""

    discretisation: Discretisation  # of the windows in memory
    streamed_records: Sequence[Record] = ()
    streamed: streaming.StreamedWindows = streaming.StreamedWindows()  # what those add, once fitted
    penalty_factor: float = 1.0  # on the penalty of every term; above 1 if slow noise is poorly known
    _stricter_starts: dict[Fit, list[Fit]] = field(default_factory=dict, init=False)  # a cache
    _residuals: dict[Fit, residual_tests.Residuals] = field(default_factory=dict, init=False)  # a cache

    # --- Likelihood ---

    @classmethod
    def from_data(
        cls, problem: Problem, laws: Sequence[Array], rng: np.random.Generator
    ) -> tuple[Likelihood, list[Fit]]:
        """Return the likelihood on a first mesh, and each law's `initial_fit`, best first."""
        discretisation, streamed_records = discretise_problem(problem)
        if problem.conditions and streamed_records:  # `conditions` are a lower level's initial states
            raise Breakdown("its runs are too long to be fitted in one piece")
        likelihood, first = cls(discretisation, streamed_records), first_start(discretisation, laws[0])
        fits = [likelihood.initial_fit(law, first) for law in laws]
        # With no terms to choose, the user has written the whole law. Process noise may lead its fit astray,
        # so it is fitted both without and with that noise.
        if not problem.library.free.any():
            starts = with_noise(first, first.latent.noise.without("process")), fits[0]
            finished = [
                maximise_likelihood(discretisation, start, KALMAN_NEW_NOISE_FIT_STEPS) for start in starts
            ]
            fits = [min(finished, key=lambda fit: fit.deviance)]
        fits.sort(key=lambda fit: fit.deviance + likelihood.prior.penalty(fit.support))
        return likelihood, fits

    @property
    def problem(self) -> Problem:
        """The data and the candidate terms."""
        return self.discretisation.problem

    @cached_property
    def prior(self) -> Prior:
        """The prior over laws for the number of samples in memory, with the factor on its penalties."""
        problem, factor = self.problem, self.penalty_factor
        samples = self.discretisation.samples_per_equation
        prior = Prior.of(problem.centring, samples, lower_level_terms=problem.lower_level_terms)
        return replace(prior, penalties=factor * prior.penalties, penalty_factor=factor)

    @property
    def search_effort(self) -> SearchEffort:
        """The starting laws to try, which include backward elimination from laws with many terms."""
        return SearchEffort.DENSE_STARTS

    def initial_fit(self, coefficients: Array, like: Fit) -> Fit:
        """Return a fit of a few steps from the reference path, with measurement noise based on `like`'s."""
        discretisation = self.discretisation
        noise = noise_selection.noise_for_other_law(discretisation, like.latent.noise)
        latent = PathAndNoise(discretisation.reference_path, noise)
        parameters = discretisation.reference_parameters
        start = Fit(self.library.support(coefficients), coefficients, latent, parameters=parameters)
        return maximise_likelihood(discretisation, start, KALMAN_INITIAL_FIT_STEPS)

    def fit(self, start: Fit, *, steps: int = FIT_STEPS, abandon_above: float = np.inf) -> Fit:
        """Return the maximum-likelihood fit, with the user's kinds of noise, or else the start's."""
        if steps == 1:
            return maximise_likelihood(self.discretisation, start, steps=1)
        fit = maximise_likelihood(self.discretisation, start, KALMAN_FIT_STEPS_FACTOR * steps, abandon_above)
        # Every initial fit has process noise, so the kinds may still have to be changed to the user's.
        return fit if self.problem.user_noise_kinds is None else self.with_best_noise(fit)

    def quadratic(self, fit: Fit, chosen: Array, refitted: Array) -> Quadratic:
        """Return the Gauss-Newton approximation of the deviance, at the fit's path and noise."""
        return coefficient_quadratics.library_quadratic(self.discretisation, fit, chosen, refitted)

    def covariance(self, fit: Fit) -> Array:
        """Return the inverse of the Gauss-Newton information matrix of the estimates."""
        root = filter_fit(self.discretisation, fit).covariance_root
        return root @ root.T

    def term_sizes(self, fit: Fit) -> TermSizes:
        """Return the sizes of all terms at the nodes of the fit's path."""
        return term_sizes.sizes_at_nodes(self.discretisation, fit)

    def resolution(self, fit: Fit, contributions: Array, *, is_fitted: bool) -> Array:
        """Return the least contribution of each coefficient that no error of a solver or a sensor explains.

        A contribution is the fraction of an equation's left-hand side that is lost without a term. Unless
        `is_fitted`, the fit's path does not go with its coefficients.
        """

        def systematic_residual() -> Array:
            summary, is_systematic = self._cached_residuals(fit)
            return summary.unexplained if is_systematic else np.zeros_like(summary.unexplained)

        residual = systematic_residual if is_fitted else None
        return term_sizes.resolution(self.discretisation, fit, contributions, residual)

    def residuals(self, fit: Fit) -> ResidualSummary:
        """Return the statistics of the residuals, with the tests of each run and of the streamed windows."""
        summary = self._cached_residuals(fit).summary
        in_memory = residual_tests.compare_parts(filter_fit(self.discretisation, fit))
        return replace(summary, parts=[*in_memory, *self.streamed.disagreements])

    def _cached_residuals(self, fit: Fit) -> residual_tests.Residuals:
        if fit not in self._residuals:
            self._residuals[fit] = residual_tests.summarise(filter_fit(self.discretisation, fit))
        return self._residuals[fit]

    def refined(self, fits: Sequence[Fit], search: SearchStep) -> tuple[Likelihood, list[Fit]]:
        """Return the likelihood that suits the best law and has the streamed windows, and its best fits."""
        likelihood, fits = self, list(fits)
        for _ in range(SERIES_ADAPTATION_ROUNDS):
            likelihood, fits = likelihood._adapt_to_best(fits)
            before = fits[0]
            likelihood, fits = cast(_SearchState, search(likelihood, fits))
            # These kinds of noise scale with the reference path, so gaining one calls for a new path.
            needs_reference = (fits[0].noise_kinds - before.noise_kinds) & {"relative", "growing"}
            if fits[0].support == before.support and not needs_reference:
                break
        if self.streamed_records:
            for _ in range(SERIES_STREAMING_PASSES):
                before = fits[0]
                likelihood, fits = cast(_SearchState, search(likelihood._with_streamed_windows(before), fits))
                if fits[0].support == before.support:
                    break
        return likelihood, fits

    def _adapt_to_best(self, fits: Sequence[Fit]) -> _SearchState:
        """Return the likelihood whose reference, holds and mesh suit the first fit, and the fits on it."""
        adapted = self.discretisation.with_reference(fits[0])
        best = maximise_likelihood(adapted, fits[0], KALMAN_REFIT_STEPS)
        adapted, best = input_holds.with_best_holds(adapted, best)
        adapted, best = refinement.refine_mesh(adapted, best)
        log.debug("%d nodes, inputs %s", len(adapted.mesh), adapted.holds)
        others = [resample_fit(fit, self.discretisation.mesh, adapted.mesh) for fit in fits[1:]]
        return replace(self, discretisation=adapted), [best, *others]

    def _with_streamed_windows(self, fit: Fit) -> "KalmanLikelihood":
        """Return the likelihood that includes the streamed windows, by their quadratic about this fit."""
        streamed = streaming.stream(self.discretisation, fit, self.streamed_records)
        discretisation = replace(self.discretisation, streamed=streamed.quadratic)
        return replace(self, discretisation=discretisation, streamed=streamed)

    def estimate(
        self,
        fit: Fit,
        rng: np.random.Generator,
        *,
        law_fits: bool,
        competitors: Sequence[Fit] = (),
        draws: int = DRAWS,
    ) -> Estimate:
        """Return the final estimates and their covariance, the noise, and the path with posterior draws."""
        continued = maximise_likelihood(self.discretisation, fit, KALMAN_FINAL_FIT_STEPS)
        fit = self.with_reml_noise(min(fit, continued, key=lambda one: (not one.converged, one.deviance)))
        return final_estimate.assemble(self.discretisation, fit, self.streamed, competitors, draws, rng)

    # --- AdaptsPrior ---

    def with_prior_for(self, fit: Fit) -> Likelihood:
        """Return the likelihood with higher penalties if the fit has slow noise with a long correlation time.

        Noise that hardly repeats within the record is poorly known, so useless terms gain more by chance.
        """
        return replace(self, penalty_factor=self._penalty_factor_for(fit))

    def prior_suits(self, fit: Fit) -> bool:
        """Return whether the factor on the penalties is close to what the fit's slow noise calls for."""
        return not abs(self._penalty_factor_for(fit) - self.penalty_factor) > SERIES_PENALTY_FACTOR_TOLERANCE

    def _penalty_factor_for(self, fit: Fit) -> float:
        time = 0.0
        if "slow" in fit.noise_kinds:
            time = residual_tests.longest_correlation_time(filter_fit(self.discretisation, fit))
        return 1 + min(1.0, FEW_CORRELATION_TIMES * time / self.discretisation.mesh.lengths.sum())

    # --- ChoosesNoise ---

    def with_best_noise(self, fit: Fit) -> Fit:
        """Return the fit with the likeliest kinds of noise, or the user's; the same object if it has them."""
        return noise_selection.with_best_noise(self.discretisation, fit)

    def with_stricter_noise(self, fit: Fit) -> list[Fit]:
        """Return starts with less noise that could absorb a missing term, unless the user gave the kinds."""
        can_be_stricter = fit.noise_kinds & ABSORBING_KINDS and self.problem.user_noise_kinds is None
        if can_be_stricter and fit not in self._stricter_starts:
            with suppress(Breakdown):
                self._stricter_starts[fit] = noise_selection.stricter_starts(self.discretisation, fit)
        return self._stricter_starts.get(fit, [])

    def has_few_samples(self, fit: Fit) -> bool:
        """Return whether some measured quantity has few samples for each estimated unknown."""
        return reml.has_few_samples(self.discretisation, fit)

    def with_reml_noise(self, fit: Fit) -> Fit:
        """Return the fit with the restricted estimate of its noise, if that is white and samples are few."""
        return reml.refit(self.discretisation, fit) if reml.applies(self.discretisation, fit) else fit

    # --- FollowsPaths ---

    @property
    def can_add_terms(self) -> bool:
        """Whether the library may gain terms. It may not once the streamed windows' quadratic is made."""
        return self.discretisation.streamed is None

    def with_problem(self, problem: Problem) -> Likelihood:
        """Return the likelihood on the same mesh for a library that has gained terms."""
        return replace(self, discretisation=self.discretisation.with_problem(problem))

    def rough_fit_from_parameters(self, fit: Fit, parameters: Array, held: Array) -> Fit:
        """Return a rough fit at the same noise from other nonlinear parameters, keeping those at `held`."""
        return refit_from_parameters(self.discretisation, fit, parameters, held)

    def held_fit(self, fit: Fit) -> HeldFit:
        """Return the filter's pass along the fit's path, with no parameter held yet."""
        return KalmanHeldFit(filter_fit(self.discretisation, fit), fit.estimated_indices(self.problem))

    def variables_on_path(self, fit: Fit) -> dict[Symbol, Array]:
        """Return the state vector, time and the inputs at the path's 3 collocation stages, (nodes·3,)."""
        dynamics, variables = self.discretisation.dynamics, self.library.variables
        symbols = [*dynamics.symbols, *map(Symbol, variables.axes + variables.inputs)]
        evaluate = dynamics.evaluator(fit.latent.path, self.discretisation.reference_parameters)
        return dict(zip(symbols, evaluate.matrix(symbols).reshape(len(symbols), -1)))

    def paths_to_try(self, fit: Fit) -> list[Fit]:
        """Return the fit and, if slow noise was selected for it, a fit with process noise in its place."""
        if "slow" not in fit.noise_kinds or self.problem.user_noise_kinds is not None:
            return [fit]
        noise = noise_selection.noise_for_other_law(self.discretisation, fit.latent.noise.without("slow"))
        other = maximise_likelihood(self.discretisation, with_noise(fit, noise), KALMAN_SECOND_PATH_STEPS)
        return [fit, other] if np.isfinite(other.deviance) else [fit]

    def known_terms_only(self, fit: Fit) -> Fit:
        """Return a start with only the known terms, on the surrogates' path, with noise like the fit's."""
        discretisation, known = self.discretisation, self.library.fixed
        noise = noise_selection.noise_for_other_law(discretisation, fit.latent.noise)
        latent = PathAndNoise(discretisation.surrogate_path, noise)
        parameters = discretisation.reference_parameters
        return Fit(self.library.support(known), known, latent, noise_kinds=noise.kinds, parameters=parameters)

    def trial_quadratics(self, fit: Fit, row: int, columns: Array) -> list[TrialQuadratic]:
        """Return the deviance as a quadratic in one equation's coefficients and those of further terms.

        `columns` are those terms' values on the path. A second quadratic omits any process noise of the
        equation.
        """
        return coefficient_quadratics.trial_quadratics(self.discretisation, fit, row, columns)

    def past_path(self, fit: Fit) -> PastPath:
        """Return the variables at the stages, with the filter's estimates of the states."""
        return forces.past_path(self.discretisation, fit)

    def force_regressions(self, fit: Fit, row: int, columns: Array) -> Iterator[ForceRegression]:
        """Yield the regressions of the filter's innovations on forces in one equation."""
        return forces.regressions(self.discretisation, fit, row, columns)

    # --- TiesLevels ---

    @classmethod
    def boundary_kinds(cls, problem: Problem) -> list[str]:
        """Return only "free", which means no tie at the ends of space, since a time series has none."""
        return ["free"]

    @property
    def sharing(self) -> Sharing:
        """What this likelihood assumes to be shared with the lower level."""
        return self.problem.sharing

    def with_sharing(self, sharing: Sharing, fit: Fit) -> tuple[TiesLevels, Fit] | None:
        """Return the likelihood under another assumption, and the law refitted.

        The result is None if the levels are to be pooled and the record does not fit in memory.
        """
        problem = replace(self.problem, sharing=sharing)
        if not sharing.pooled:
            other = replace(self, discretisation=replace(self.discretisation, problem=problem))
            return other, other.fit(fit)
        if self.streamed_records:
            return None
        pooled, moved = pooling.pool_levels(self.discretisation, problem, fit)
        other = replace(self, discretisation=pooled)
        return other, other.fit(other.initial_fit(fit.coefficients, moved))

    @property
    def covers_all_samples(self) -> bool:
        """Whether all samples are in memory."""
        return not self.streamed_records

    def conditional_deviance(self, fit: Fit) -> float:
        """Return the fit's deviance, less that of the lower levels' samples if those are pooled with it."""
        if not self.sharing.pooled:
            return fit.deviance
        return fit.deviance - pooling.lower_levels_deviance(self.discretisation, fit)


def discretise_problem(problem: Problem) -> tuple[Discretisation, list[Record]]:
    """Return the first discretisation of the windows in memory, and the records of the streamed ones."""
    in_memory = tabulate(problem)
    streamed: list[Record] = []
    # A streamed window could not estimate what belongs to its experiment alone: an unmeasured state's initial
    # value, or a parameter that differs between experiments (a random effect).
    if problem.all_states_measured and not problem.parameter_layout.random_effects:
        components = len(problem.library.variables.state_vector)
        in_memory, streamed = streaming.split_into_windows(in_memory, components)
    return Discretisation.of(problem, in_memory, input_holds.initial_holds(problem)), streamed


def first_start(discretisation: Discretisation, coefficients: Array) -> Fit:
    """Return a start on the reference path with the initial noise, and with an empty support."""
    latent = PathAndNoise(discretisation.reference_path, noise_selection.initial_noise(discretisation))
    return Fit((), coefficients, latent, parameters=discretisation.reference_parameters)
