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
from mfsindy.likelihood.base import (
    Breakdown,
    Disagreement,
    Fit,
    Likelihood,
    Problem,
    Remainder,
    Search,
    TermSizes,
)
from mfsindy.likelihood.estimate import DRAWS, Estimate, loose_apart, split_draws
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
from mfsindy.likelihood.paths import PathLikelihood, Trial
from mfsindy.likelihood.quadratic import Quadratic, profiled
from mfsindy.model.measurement.noise_model import SLACK
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.model.prior import Prior
from mfsindy.tuning import FEW_DRIFTS

log = logging.getLogger(__name__)

_ROUNDS = 6
_LONE = "These samples lie too far from all others to tell anything of the law, and were left out"


@dataclass(frozen=True, eq=False)
class SeriesLikelihood(PathLikelihood):
    grid: Discretisation
    windows: Sequence[Record] = ()  # those that are not held in memory
    visited: streaming.Visit = field(default_factory=streaming.Visit)
    caution: float = 1.0  # a factor on every charge; see `around`
    _other_noises: dict[Fit, list[Fit]] = field(default_factory=dict, init=False)
    _remainders: dict[Fit, tuple[Remainder, bool]] = field(default_factory=dict, init=False)

    @property
    def problem(self) -> Problem:
        return self.grid.problem

    @classmethod
    def _of(cls, problem: Problem) -> "SeriesLikelihood":
        record, unknowns = Record.of(problem), len(problem.library.variables.unknowns)
        # A window that is only visited could not fit what belongs to its run alone.
        is_whole = not problem.is_measured or problem.slots.populations
        searched, *others = [record] if is_whole else streaming.windows(record, unknowns)
        return cls(Discretisation.of(problem, searched, holds.first_holds(problem)), others)

    @classmethod
    def opened(
        cls, problem: Problem, laws: Sequence[Array], rng: np.random.Generator
    ) -> tuple[Likelihood, list[Fit]]:
        likelihood = cls._of(problem)
        if problem.set_ups and likelihood.windows:
            raise Breakdown("its runs are too long to be fitted in one piece")
        like = _first(likelihood.grid, laws[0])
        fits = [likelihood.start(law, like) for law in laws]
        if not problem.library.free.any():  # process noise may lead a law astray that fits without it
            strict = maximise(likelihood.grid, with_noise(like, like.latent.noise.without("process")), 24)
            fits = [min(strict, maximise(likelihood.grid, fits[0], 24), key=lambda fit: fit.deviance)]
        fits.sort(key=lambda fit: fit.deviance + likelihood.prior(fit.support))
        return likelihood, fits

    @classmethod
    def objective(cls, problem: Problem, coefficients: Array) -> float:
        grid = cls._of(problem).grid
        fit = maximise(grid, _first(grid, coefficients), 20, chosen=np.zeros(0, int))
        n, rows = len(grid.record.rows), grid.record.rows
        numbers = np.count_nonzero(coefficients[:, ~problem.library.holds[:, problem.library.written].any(1)])
        numbers += len(fit.unknowns(problem)) + len(
            problem.library.shaped(problem.library.support(coefficients))
        )
        total = fit.deviance + np.log(rows.count).sum() + numbers * np.log(n)
        return float(total / n - 1)

    @cached_property
    def prior(self) -> Prior:
        grid = self.grid
        spare = np.count_nonzero(grid.record.rows.bound == 0) - grid.free_starts
        spare -= len(self.problem.slots.of(self.library.used(())))
        prior = Prior.of(self.problem.origin, max(spare / grid.rates.states, 2.0), likely=self.problem.likely)
        return replace(prior, charges=self.caution * prior.charges, caution=self.caution)

    def around(self, fit: Fit) -> Likelihood:
        """A drift that hardly repeats within the record is poorly known, so useless terms gain more."""
        return replace(self, caution=self._caution(fit))

    def mischarges(self, fit: Fit) -> bool:
        return abs(self._caution(fit) - self.caution) > 0.25

    def _caution(self, fit: Fit) -> float:
        time = residual_tests.drift_time(filtered_at(self.grid, fit)) if "slow" in fit.kinds else 0.0
        return 1 + min(1.0, FEW_DRIFTS * time / self.grid.mesh.lengths.sum())

    @property
    def effort(self) -> int:
        return 2

    def start(self, coefficients: Array, like: Fit) -> Fit:
        latent = Latent(self.grid.reference, kinds.loosened(self.grid, like.latent.noise))
        start = Fit(self.library.support(coefficients), coefficients, latent, numbers=self.grid.numbers)
        return maximise(self.grid, start, 2)

    def fit(self, start: Fit, *, steps: int = 12, hopeless: float = np.inf) -> Fit:
        if steps == 1:
            return maximise(self.grid, start, 1)
        fit = maximise(self.grid, start, 2 * steps, hopeless)  # the noise takes steps too
        # Every start has process noise, whatever the user has stated.
        return fit if self.problem.kinds is None else self.with_best_noise(fit)

    def with_best_noise(self, fit: Fit) -> Fit:
        return kinds.with_best_noise(self.grid, fit)

    def with_other_noise(self, fit: Fit) -> list[Fit]:
        if fit not in self._other_noises and fit.kinds & SLACK and self.problem.kinds is None:
            with suppress(Breakdown):
                filtered = filtered_at(self.grid, fit)
                self._other_noises[fit] = [
                    with_noise(fit, x) for x in kinds.alternatives(filtered, filtered.tilt)
                ]
        return self._other_noises.get(fit, [])

    def _quadratic(self, fit: Fit, chosen: Array, following: Array) -> Quadratic:
        slots, k = fit.coefficients.size + self.problem.slots.of(following), len(chosen)
        filtered = filtered_at(self.grid, fit, np.r_[chosen, slots])
        rows = profiled(np.column_stack([filtered.reduced[:-1, :-1], filtered.target(filtered.tilt)]), k)
        root = np.zeros((k, fit.coefficients.size))
        root[:, chosen] = rows[:, :-1]
        target = rows[:, -1] + root @ (fit.coefficients - self.library.fixed).ravel()
        return Quadratic.of(root, target, filtered.least(filtered.tilt))

    def covariance(self, fit: Fit) -> Array:
        root = filtered_at(self.grid, fit).spread
        return root @ root.T

    def with_numbers(self, fit: Fit, numbers: Array, held: Array) -> Fit:
        chosen = np.setdiff1d(fit.unknowns(self.problem), fit.coefficients.size + held)
        with suppress(Breakdown):  # the noise must not take up the misfit before the other numbers have
            filtered = filtered_at(self.grid, replace(fit, numbers=numbers), chosen)
            for _ in range(8):
                before, filtered = filtered, next(shortened(filtered, filtered.step(0 * chosen)), filtered)
                if abs(before.misfit - filtered.misfit) < 1e-3 * filtered.misfit:
                    break
            lag = filtered.misfit - filtered_at(self.grid, fit, chosen).misfit
            return replace(fit_of(filtered, fit), deviance=fit.deviance + lag, converged=False)
        return replace(fit, deviance=np.inf)

    @property
    def can_widen(self) -> bool:
        return self.grid.remote is None

    def along(self, fit: Fit) -> dict[Symbol, Array]:
        rates = self.grid.rates
        symbols = [*rates.symbols, *map(Symbol, self.library.variables.axes + self.library.variables.inputs)]
        return dict(zip(symbols, rates.evaluator(fit.latent.path).matrix(symbols).reshape(len(symbols), -1)))

    def paths_to_try(self, fit: Fit) -> list[Fit]:
        if "slow" not in fit.kinds or self.problem.kinds is not None:
            return [fit]
        loose = with_noise(fit, kinds.loosened(self.grid, fit.latent.noise.without("slow")))
        loose = maximise(self.grid, loose, 4)
        return [fit, loose] if np.isfinite(loose.deviance) else [fit]

    def afresh(self, fit: Fit) -> Fit:
        grid, law = self.grid, self.library.fixed
        latent = Latent(grid.surrogates_path, kinds.loosened(grid, fit.latent.noise))
        return Fit(self.library.support(law), law, latent, kinds=latent.noise.kinds, numbers=grid.numbers)

    def trials(self, fit: Fit, row: int, columns: Array) -> list[Trial]:
        return list(trials.trials(self.grid, fit, row, columns))

    def with_problem(self, problem: Problem) -> Likelihood:
        return replace(
            self, grid=replace(self.grid, problem=problem, numbers=problem.slots.filled(self.grid.numbers))
        )

    def term_sizes(self, fit: Fit) -> TermSizes:
        return sizes.term_sizes(self.grid, fit)

    def unresolved(self, fit: Fit, shares: Array, *, fitted: bool) -> Array:
        def patterned() -> Array:
            left, has_pattern = self._appraised(fit)
            return left.shares * has_pattern

        return sizes.unresolved(self.grid, fit, shares, patterned if fitted else None)

    def _appraised(self, fit: Fit) -> tuple[Remainder, bool]:
        if fit not in self._remainders:
            self._remainders[fit] = residual_tests.appraise(filtered_at(self.grid, fit))
        return self._remainders[fit]

    def remainder(self, fit: Fit) -> Remainder:
        return self._appraised(fit)[0]

    def disagreements(self, fit: Fit) -> list[Disagreement]:
        filtered = filtered_at(self.grid, fit)
        return [*residual_tests.disagreements(filtered, filtered.tilt), *self.visited.disagreements]

    def refined(self, fits: Sequence[Fit], search: Search) -> tuple[Likelihood, list[Fit]]:
        current, leaders = self._settled(fits, search)
        for _ in range(2 if self.windows else 0):  # once more if all the data prefers other terms
            support, grid = leaders[0].support, replace(current.grid, remote=None)
            visited = streaming.visit(grid, leaders[0], self.windows, np.random.default_rng(0))
            current = replace(current, grid=replace(grid, remote=visited.remote), visited=visited)
            current, leaders = current._searched(leaders, search)
            if leaders[0].support == support:
                break
        return current, leaders

    def _searched(self, fits: Sequence[Fit], search: Search) -> tuple["SeriesLikelihood", list[Fit]]:
        return cast(tuple[SeriesLikelihood, list[Fit]], search(self, fits))

    def _settled(self, fits: Sequence[Fit], search: Search) -> tuple["SeriesLikelihood", list[Fit]]:
        current, leaders = self, list(fits)
        for _ in range(_ROUNDS):
            current, (before, *others) = current._adapted(leaders)
            current, leaders = current._searched([before, *others], search)
            follows_reference = (leaders[0].kinds - before.kinds) & {"relative", "growing"}
            if leaders[0].support == before.support and not follows_reference:
                break
        return current, leaders

    def under(self, sharing: Sharing, fit: Fit) -> tuple[Likelihood, Fit] | None:
        problem = replace(self.problem, sharing=sharing)
        if not sharing.pooled:
            other = replace(self, grid=replace(self.grid, problem=problem))
            return other, other.fit(fit)
        if self.windows:
            return None
        problem = problem.with_levels(problem.lower)
        grid = Discretisation.of(problem, Record.of(problem), self.grid.holds, self.grid.units)
        other, latent = (
            replace(self, grid=grid),
            Latent(grid.reference, kinds.transferred(grid, fit.latent.noise)),
        )
        return other, other.fit(other.start(fit.coefficients, replace(fit, latent=latent)))

    @property
    def is_whole(self) -> bool:
        return not self.windows

    def evidence(self, fit: Fit) -> float:
        return fit.deviance - (pooling.lower_deviance(self.grid, fit) if self.sharing.pooled else 0.0)

    def is_short(self, fit: Fit) -> bool:
        return restricted.is_short(self.grid, fit)

    def restricted(self, fit: Fit) -> Fit:
        return restricted.refitted(self.grid, fit) if restricted.applies(self.grid, fit) else fit

    def _adapted(self, fits: list[Fit]) -> tuple["SeriesLikelihood", list[Fit]]:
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
        trusted: bool,
        rivals: Sequence[Fit] = (),
        draws: int = DRAWS,
    ) -> Estimate:
        fit = min(fit, maximise(self.grid, fit, 10), key=lambda f: (not f.converged, f.deviance))
        fit, grid, states = self.restricted(fit), self.grid, self.grid.rates.states
        filtered, written = filtered_at(grid, fit), len(self.problem.slots.of(self.library.used(())))
        samples, unknowns = self.prior.samples * states + written, len(filtered.spread)
        # The noise is estimated too, as in Student's t. Restricted, it has allowed for the coefficients.
        spare = samples - unknowns
        inflation = (spare if restricted.applies(grid, fit) else samples) / max(spare - 2, 1)
        spread = estimate.spread(filtered, max(inflation, 1))
        spread = np.column_stack([spread, *pooling.calibration_errors(grid, fit)])
        spread, loose = loose_apart(spread, filtered.linearised.sizes)
        steps, noise = split_draws(spread, draws)
        pieces = estimate.pieces(filtered, estimate.deviations(filtered, steps, noise, rng), rivals)
        squares, counts = estimate.squared_residuals(filtered) + self.visited.squares
        measured = grid.counts[: len(counts)] > 0
        used = (unknowns + grid.free_starts) / measured.sum()
        return Estimate(
            fit.values,
            spread @ spread.T,
            np.sqrt(squares / (counts - used).clip(1))[measured],
            estimate.noise_model(filtered),
            [*(replace(piece, steps=steps) for piece in pieces), *self.visited.pieces],
            [f"{_LONE}: {', '.join(grid.record.lone)}."] if grid.record.lone else [],
            loose=loose,
        )


def _first(grid: Discretisation, coefficients: Array) -> Fit:
    return Fit((), coefficients, Latent(grid.reference, kinds.first_noise(grid)), numbers=grid.numbers)
