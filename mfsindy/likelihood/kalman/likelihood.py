"""The likelihood of an ODE."""

import logging
from collections.abc import Sequence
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
    TiesLevels,
    TrialQuadratic,
)
from mfsindy.likelihood.estimate import Estimate, split_draws, split_undetermined
from mfsindy.likelihood.kalman import (
    estimate,
    holds,
    kinds,
    pooling,
    refinement,
    residual_tests,
    restricted,
    sizes,
    streaming,
    trials,
)
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.newton import (
    Latent,
    carried,
    filtered_at,
    fit_of,
    maximise,
    shortened,
    with_noise,
)
from mfsindy.likelihood.kalman.record import Record
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.quadratic import Quadratic, profile_out
from mfsindy.likelihood.statistics import (
    ResidualSummary,
)
from mfsindy.model.measurement.noise_model import ABSORBING_KINDS
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.model.prior import Prior
from mfsindy.tuning import DRAWS, FEW_CORRELATION_TIMES, FIT_STEPS

log = logging.getLogger(__name__)

_ROUNDS = 6
_LONE = "These samples lie too far from all others to tell anything of the law, and were left out"


@dataclass(frozen=True, eq=False)
class KalmanLikelihood(FollowsPaths, ChoosesNoise, AdaptsPrior, TiesLevels):
    grid: Discretisation
    windows: Sequence[Record] = ()  # those that are not held in memory
    visited: streaming.Visit = field(default_factory=streaming.Visit)
    caution: float = 1.0  # a factor on every charge; see `around`
    _other_noises: dict[Fit, list[Fit]] = field(default_factory=dict, init=False)
    _remainders: dict[Fit, tuple[ResidualSummary, bool]] = field(default_factory=dict, init=False)

    @property
    def problem(self) -> Problem:
        return self.grid.problem

    @classmethod
    def _of(cls, problem: Problem) -> "KalmanLikelihood":
        record, unknowns = Record.of(problem), len(problem.library.variables.state_vector)
        # A window that is only visited could not fit what belongs to its run alone.
        is_whole = not problem.all_states_measured or problem.layout.populations
        searched, *others = [record] if is_whole else streaming.windows(record, unknowns)
        return cls(Discretisation.of(problem, searched, holds.first_holds(problem)), others)

    @classmethod
    def from_data(
        cls, problem: Problem, laws: Sequence[Array], rng: np.random.Generator
    ) -> tuple[Likelihood, list[Fit]]:
        likelihood = cls._of(problem)
        if problem.conditions and likelihood.windows:
            raise Breakdown("its runs are too long to be fitted in one piece")
        like = _first(likelihood.grid, laws[0])
        fits = [likelihood.initial_fit(law, like) for law in laws]
        if not problem.library.free.any():  # process noise may lead a law astray that fits without it
            strict = maximise(likelihood.grid, with_noise(like, like.latent.noise.without("process")), 24)
            fits = [min(strict, maximise(likelihood.grid, fits[0], 24), key=lambda fit: fit.deviance)]
        fits.sort(key=lambda fit: fit.deviance + likelihood.prior.penalty(fit.support))
        return likelihood, fits

    @cached_property
    def prior(self) -> Prior:
        grid = self.grid
        spare = np.count_nonzero(grid.record.rows.bound == 0) - grid.free_starts
        spare -= len(self.problem.layout.indices(self.library.parameters_of(())))
        prior = Prior.of(
            self.problem.centring,
            max(spare / grid.rates.states, 2.0),
            lower_level_terms=self.problem.lower_level_terms,
        )
        return replace(prior, penalties=self.caution * prior.penalties, penalty_factor=self.caution)

    def with_prior_for(self, fit: Fit) -> Likelihood:
        """A drift that hardly repeats within the record is poorly known, so useless terms gain more."""
        return replace(self, caution=self._caution(fit))

    def prior_suits(self, fit: Fit) -> bool:
        return not abs(self._caution(fit) - self.caution) > 0.25

    def _caution(self, fit: Fit) -> float:
        time = residual_tests.drift_time(filtered_at(self.grid, fit)) if "slow" in fit.noise_kinds else 0.0
        return 1 + min(1.0, FEW_CORRELATION_TIMES * time / self.grid.mesh.lengths.sum())

    @property
    def search_effort(self) -> SearchEffort:
        return SearchEffort.DENSE_STARTS

    def initial_fit(self, coefficients: Array, like: Fit) -> Fit:
        latent = Latent(self.grid.reference, kinds.loosened(self.grid, like.latent.noise))
        start = Fit(self.library.support(coefficients), coefficients, latent, parameters=self.grid.numbers)
        return maximise(self.grid, start, 2)

    def fit(self, start: Fit, *, steps: int = FIT_STEPS, abandon_above: float = np.inf) -> Fit:
        if steps == 1:
            return maximise(self.grid, start, 1)
        fit = maximise(self.grid, start, 2 * steps, abandon_above)  # the noise takes steps too
        # Every start has process noise, whatever the user has stated.
        return fit if self.problem.stated_noise is None else self.with_best_noise(fit)

    def with_best_noise(self, fit: Fit) -> Fit:
        return kinds.with_best_noise(self.grid, fit)

    def with_stricter_noise(self, fit: Fit) -> list[Fit]:
        if (
            fit not in self._other_noises
            and fit.noise_kinds & ABSORBING_KINDS
            and self.problem.stated_noise is None
        ):
            with suppress(Breakdown):
                filtered = filtered_at(self.grid, fit)
                self._other_noises[fit] = [
                    with_noise(fit, x) for x in kinds.alternatives(filtered, filtered.tilt)
                ]
        return self._other_noises.get(fit, [])

    def quadratic(self, fit: Fit, chosen: Array, refitted: Array) -> Quadratic:
        slots, k = fit.coefficients.size + self.problem.layout.indices(refitted), len(chosen)
        filtered = filtered_at(self.grid, fit, np.r_[chosen, slots])
        rows = profile_out(np.column_stack([filtered.reduced[:-1, :-1], filtered.target(filtered.tilt)]), k)
        root = np.zeros((k, fit.coefficients.size))
        root[:, chosen] = rows[:, :-1]
        target = rows[:, -1] + root @ (fit.coefficients - self.library.fixed).ravel()
        return Quadratic.of(root, target, filtered.least(filtered.tilt))

    def covariance(self, fit: Fit) -> Array:
        root = filtered_at(self.grid, fit).spread
        return root @ root.T

    def with_parameters(self, fit: Fit, parameters: Array, held: Array) -> Fit:
        chosen = np.setdiff1d(fit.fitted_indices(self.problem), fit.coefficients.size + held)
        with suppress(Breakdown):  # the noise must not take up the misfit before the other numbers have
            filtered = filtered_at(self.grid, replace(fit, parameters=parameters), chosen)
            for _ in range(8):
                before, filtered = filtered, next(shortened(filtered, filtered.step(0 * chosen)), filtered)
                if abs(before.misfit - filtered.misfit) < 1e-3 * filtered.misfit:
                    break
            lag = filtered.misfit - filtered_at(self.grid, fit, chosen).misfit
            return replace(fit_of(filtered, fit), deviance=fit.deviance + lag, converged=False)
        return replace(fit, deviance=np.inf)

    @property
    def can_add_terms(self) -> bool:
        return self.grid.remote is None

    def variables_on_path(self, fit: Fit) -> dict[Symbol, Array]:
        rates = self.grid.rates
        symbols = [*rates.symbols, *map(Symbol, self.library.variables.axes + self.library.variables.inputs)]
        return dict(zip(symbols, rates.evaluator(fit.latent.path).matrix(symbols).reshape(len(symbols), -1)))

    def paths_to_try(self, fit: Fit) -> list[Fit]:
        if "slow" not in fit.noise_kinds or self.problem.stated_noise is not None:
            return [fit]
        loose = with_noise(fit, kinds.loosened(self.grid, fit.latent.noise.without("slow")))
        loose = maximise(self.grid, loose, 4)
        return [fit, loose] if np.isfinite(loose.deviance) else [fit]

    def known_terms_only(self, fit: Fit) -> Fit:
        grid, law = self.grid, self.library.fixed
        latent = Latent(grid.surrogates_path, kinds.loosened(grid, fit.latent.noise))
        return Fit(
            self.library.support(law), law, latent, noise_kinds=latent.noise.kinds, parameters=grid.numbers
        )

    def trial_quadratics(self, fit: Fit, row: int, columns: Array) -> list[TrialQuadratic]:
        return list(trials.trials(self.grid, fit, row, columns))

    def with_problem(self, problem: Problem) -> Likelihood:
        return replace(
            self,
            grid=replace(self.grid, problem=problem, numbers=problem.layout.with_starts(self.grid.numbers)),
        )

    def term_sizes(self, fit: Fit) -> TermSizes:
        return sizes.term_sizes(self.grid, fit)

    def resolution(self, fit: Fit, contributions: Array, *, is_fitted: bool) -> Array:
        def patterned() -> Array:
            left, has_pattern = self._appraised(fit)
            return left.unexplained * has_pattern

        return sizes.resolution(self.grid, fit, contributions, patterned if is_fitted else None)

    def _appraised(self, fit: Fit) -> tuple[ResidualSummary, bool]:
        if fit not in self._remainders:
            self._remainders[fit] = residual_tests.appraise(filtered_at(self.grid, fit))
        return self._remainders[fit]

    def residuals(self, fit: Fit) -> ResidualSummary:
        summary, filtered = self._appraised(fit)[0], filtered_at(self.grid, fit)
        parts = [*residual_tests.compare_parts(filtered, filtered.tilt), *self.visited.disagreements]
        return replace(summary, parts=parts)

    def refined(self, fits: Sequence[Fit], search: SearchStep) -> tuple[Likelihood, list[Fit]]:
        current, leaders = self._settled(fits, search)
        for _ in range(2 if self.windows else 0):  # once more if all the data prefers other terms
            support, grid = leaders[0].support, replace(current.grid, remote=None)
            visited = streaming.visit(grid, leaders[0], self.windows, np.random.default_rng(0))
            current = replace(current, grid=replace(grid, remote=visited.remote), visited=visited)
            current, leaders = current._searched(leaders, search)
            if leaders[0].support == support:
                break
        return current, leaders

    def _searched(self, fits: Sequence[Fit], search: SearchStep) -> tuple["KalmanLikelihood", list[Fit]]:
        return cast(tuple[KalmanLikelihood, list[Fit]], search(self, fits))

    def _settled(self, fits: Sequence[Fit], search: SearchStep) -> tuple["KalmanLikelihood", list[Fit]]:
        current, leaders = self, list(fits)
        for _ in range(_ROUNDS):
            current, (before, *others) = current._adapted(leaders)
            current, leaders = current._searched([before, *others], search)
            follows_reference = (leaders[0].noise_kinds - before.noise_kinds) & {"relative", "growing"}
            if leaders[0].support == before.support and not follows_reference:
                break
        return current, leaders

    @classmethod
    def boundary_kinds(cls, problem: Problem) -> list[str]:
        return ["free"]

    @property
    def sharing(self) -> Sharing:
        return self.problem.sharing

    def with_sharing(self, sharing: Sharing, fit: Fit) -> tuple[TiesLevels, Fit] | None:
        problem = replace(self.problem, sharing=sharing)
        if not sharing.pooled:
            other = replace(self, grid=replace(self.grid, problem=problem))
            return other, other.fit(fit)
        if self.windows:
            return None
        problem = problem.with_levels(problem.lower_levels)
        grid = Discretisation.of(problem, Record.of(problem), self.grid.holds, self.grid.units)
        other, latent = (
            replace(self, grid=grid),
            Latent(grid.reference, kinds.transferred(grid, fit.latent.noise)),
        )
        return other, other.fit(other.initial_fit(fit.coefficients, replace(fit, latent=latent)))

    @property
    def covers_all_samples(self) -> bool:
        return not self.windows

    def conditional_deviance(self, fit: Fit) -> float:
        return fit.deviance - (pooling.lower_deviance(self.grid, fit) if self.sharing.pooled else 0.0)

    def has_few_samples(self, fit: Fit) -> bool:
        return restricted.is_short(self.grid, fit)

    def with_reml_noise(self, fit: Fit) -> Fit:
        return restricted.refitted(self.grid, fit) if restricted.applies(self.grid, fit) else fit

    def _adapted(self, fits: list[Fit]) -> tuple["KalmanLikelihood", list[Fit]]:
        """With the reference path, the holds and the mesh that suit the first fit."""
        grid = self.grid.along(fits[0])
        grid, best = refinement.refined(*holds.with_best_holds(grid, maximise(grid, fits[0], 12)))
        log.debug("%d nodes, inputs %s", len(grid.mesh), grid.holds)
        others = [carried(fit, self.grid.mesh, grid.mesh) for fit in fits[1:]]
        return replace(self, grid=grid), [best, *others]

    def estimate(
        self,
        fit: Fit,
        rng: np.random.Generator,
        *,
        law_fits: bool,
        competitors: Sequence[Fit] = (),
        draws: int = DRAWS,
    ) -> Estimate:
        fit = min(fit, maximise(self.grid, fit, 10), key=lambda f: (not f.converged, f.deviance))
        fit, grid, states = self.with_reml_noise(fit), self.grid, self.grid.rates.states
        filtered, written = (
            filtered_at(grid, fit),
            len(self.problem.layout.indices(self.library.parameters_of(()))),
        )
        samples, unknowns = self.prior.samples * states + written, len(filtered.spread)
        # The noise is estimated too, as in Student's t. Restricted, it has allowed for the coefficients.
        spare = samples - unknowns
        inflation = (spare if restricted.applies(grid, fit) else samples) / max(spare - 2, 1)
        spread = estimate.spread(filtered, max(inflation, 1))
        spread = np.column_stack([spread, *pooling.calibration_errors(grid, fit)])
        spread, loose = split_undetermined(spread, filtered.linearised.sizes)
        steps, noise = split_draws(spread, draws)
        pieces = estimate.pieces(filtered, estimate.deviations(filtered, steps, noise, rng), competitors)
        squares, counts = estimate.squared_residuals(filtered) + self.visited.squares
        measured = grid.counts[: len(counts)] > 0
        used = (unknowns + grid.free_starts) / measured.sum()
        return Estimate(
            fit.values,
            spread @ spread.T,
            np.sqrt(squares / (counts - used).clip(1))[measured],
            estimate.noise_model(filtered),
            [*(replace(piece, coefficient_draws=steps) for piece in pieces), *self.visited.pieces],
            [f"{_LONE}: {', '.join(grid.record.lone)}."] if grid.record.lone else [],
            undetermined=loose,
        )


def _first(grid: Discretisation, coefficients: Array) -> Fit:
    return Fit((), coefficients, Latent(grid.reference, kinds.first_noise(grid)), parameters=grid.numbers)


def bic_per_sample(problem: Problem, coefficients: Array) -> float:
    grid = KalmanLikelihood._of(problem).grid
    fit = maximise(grid, _first(grid, coefficients), 20, chosen=np.zeros(0, int))
    n, rows = len(grid.record.rows), grid.record.rows
    numbers = np.count_nonzero(
        coefficients[:, ~problem.library.has_parameter[:, problem.library.is_required_parameter].any(1)]
    )
    numbers += len(fit.fitted_indices(problem)) + len(
        problem.library.with_own_parameters(problem.library.support(coefficients))
    )
    total = fit.deviance + np.log(rows.count).sum() + numbers * np.log(n)
    return float(total / n - 1)
