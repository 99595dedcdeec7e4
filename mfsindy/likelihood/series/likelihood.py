"""The likelihood of an ODE."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mfsindy.data.interpolation import HOLDS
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
from mfsindy.likelihood.estimate import Estimate, LevelUse
from mfsindy.likelihood.quadratic import Quadratic, norms, triangle
from mfsindy.likelihood.series import kinds, refinement, remainder, summary
from mfsindy.likelihood.series.discretisation import Discretisation
from mfsindy.likelihood.series.newton import Latent, carried, filtered_at, maximise
from mfsindy.likelihood.series.record import Record
from mfsindy.model import tuning
from mfsindy.model.prior import Prior

log = logging.getLogger(__name__)

_SLACK = frozenset({"slow", "process", "growing"})  # the kinds of noise that can take up a law's error
_DRAWS = 64
_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class SeriesLikelihood(Likelihood):
    grid: Discretisation
    levels: dict[int, LevelUse] = field(default_factory=dict)
    _remainders: dict[Fit, tuple[Array, tuple[float, float] | None]] = field(default_factory=dict, init=False)

    @property
    def problem(self) -> Problem:
        return self.grid.problem

    @classmethod
    def _of(cls, problem: Problem) -> "SeriesLikelihood":
        holds = {name: _first_hold(problem, name) for name in problem.library.variables.inputs}
        return cls(Discretisation.of(problem, Record.of(problem), holds))

    @classmethod
    def opened(
        cls, problem: Problem, laws: Sequence[Array], rng: np.random.Generator
    ) -> tuple[Likelihood, list[Fit]]:
        likelihood = cls._of(problem)
        like = Fit((), laws[0], Latent(likelihood.grid.reference, kinds.first_noise(likelihood.grid)))
        fits = [likelihood.start(law, like) for law in laws]
        fits.sort(key=lambda fit: fit.deviance + likelihood.prior(fit.support))
        return likelihood, fits

    @classmethod
    def objective(cls, problem: Problem, coefficients: Array) -> float:
        grid = cls._of(problem).grid
        fit = maximise(grid, Fit((), coefficients, Latent(grid.reference, kinds.first_noise(grid))), 20)
        n, rows = len(grid.record.rows), grid.record.rows
        total = fit.deviance + np.log(rows.count).sum() + np.count_nonzero(coefficients) * np.log(n)
        return float(total / n - 1)

    @cached_property
    def prior(self) -> Prior:
        grid = self.grid
        spare = np.count_nonzero(grid.record.rows.bound == 0) - len(grid.mesh.slices) * len(grid.units)
        return Prior.of(self.problem.origin, max(spare / grid.rates.states, 2.0))

    @property
    def effort(self) -> int:
        return 2

    def start(self, coefficients: Array, like: Fit) -> Fit:
        latent = Latent(self.grid.reference, kinds.loosened(self.grid, like.latent.noise))
        return maximise(self.grid, Fit(self.library.support(coefficients), coefficients, latent), 2)

    def fit(self, start: Fit, *, steps: int = 12, hopeless: float = np.inf) -> Fit:
        return maximise(self.grid, start, steps if steps < 6 else 2 * steps, hopeless)

    def with_best_noise(self, fit: Fit) -> Fit:
        with suppress(Breakdown):
            for _ in range(3):  # other noise moves the path, which may change the choice
                filtered = filtered_at(self.grid, fit)
                if (noise := kinds.chosen(filtered, filtered.tilt).noise).kinds == fit.kinds:
                    break
                other = self.fit(replace(fit, latent=Latent(fit.latent.path, noise)))
                if not other.deviance < (fit.deviance if self.problem.kinds is None else np.inf):
                    break
                fit = other
                if not fit.kinds:
                    break
        return fit

    def quadratic(self, fit: Fit, chosen: Array) -> Quadratic:
        filtered = filtered_at(self.grid, fit, chosen)
        root = np.zeros((len(chosen), fit.coefficients.size))
        root[:, chosen] = filtered.reduced[:-1, :-1]
        target = filtered.target(filtered.tilt) + root @ (fit.coefficients - self.library.fixed).ravel()
        return Quadratic.of(root, target, filtered.least(filtered.tilt))

    def term_sizes(self, fit: Fit) -> TermSizes:
        """At the nodes, with the inputs at their sampled values. Each node counts alike, however uneven."""
        rates, path = self.grid.rates, fit.latent.path
        evaluate = rates.evaluator(path, rates.inputs(dict.fromkeys(self.grid.holds, "held")))
        columns = np.nan_to_num(
            rates.values(evaluate, range(len(rates.terms)))[:, :, -1].T, posinf=0, neginf=0
        )
        lengths = norms(columns)
        root = triangle(columns / lengths) * lengths / np.sqrt(len(columns))
        return TermSizes(root, self.grid.paces_of(path))

    def unresolved(self, fit: Fit, shares: Array, *, fitted: bool) -> Array:
        grid, nonlinear = self.grid, self.library.complexity > 1
        turns = grid.mesh.longest * grid.paces / grid.units[grid.rates.forced :]
        small = shares < np.minimum(
            tuning.FINEST_SHARE, np.where(nonlinear, 1, tuning.ADDED_UP / turns[:, None])
        )
        doubtful = nonlinear & (fit.coefficients != 0) & (shares < tuning.SMALL_REMAINDER)
        if fitted and fit.kinds & _SLACK and doubtful.any() and not small[fit.coefficients != 0].any():
            left, wave = self._remainder(fit)
            small |= doubtful & (
                shares < np.maximum(tuning.FINEST_MEASURED_SHARE, left[:, None] * bool(wave))
            )
        return small

    def _remainder(self, fit: Fit) -> tuple[Array, tuple[float, float] | None]:
        if fit not in self._remainders:
            filtered = filtered_at(self.grid, fit)
            wave = remainder.waves(filtered, filtered.tilt) if fit.kinds & _SLACK else None
            self._remainders[fit] = remainder.shares(filtered, filtered.tilt), wave
        return self._remainders[fit]

    def remainder(self, fit: Fit) -> Remainder:
        shares, wave = self._remainder(fit)
        share, left = wave or (0.0, 0.0)
        counts = share > np.clip(left, tuning.FINEST_MEASURED_SHARE, tuning.SMALL_REMAINDER)
        filtered = filtered_at(self.grid, fit)
        return Remainder(shares, share * counts, drift=remainder.drift(filtered, filtered.tilt))

    def disagreements(self, fit: Fit) -> list[Disagreement]:
        filtered = filtered_at(self.grid, fit)
        return list(remainder.disagreements(filtered, filtered.tilt))

    def refined(self, fits: Sequence[Fit], search: Search) -> tuple[Likelihood, list[Fit]]:
        current, leaders = self, list(fits)
        for _ in range(_ROUNDS):
            current, leaders = current._adapted(leaders)
            support, noise = leaders[0].support, leaders[0].kinds
            leaders = search(current, leaders)[1]
            same = leaders[0].support == support and leaders[0].kinds == noise
            if same or not (leaders[0].support != support or leaders[0].kinds & {"relative", "growing"}):
                break
        return current, leaders

    def _adapted(self, fits: list[Fit]) -> tuple["SeriesLikelihood", list[Fit]]:
        """With the reference path, the holds and the mesh that suit the first fit."""
        grid = replace(self.grid, reference=fits[0].latent.path)
        best = maximise(grid, fits[0], 12)
        for name in grid.holds.keys() - self.problem.held:
            for hold in set(HOLDS) - {grid.holds[name]}:
                other = replace(grid, holds={**grid.holds, name: hold})
                if (
                    trial := maximise(other, best, 12, best.deviance)
                ).deviance < best.deviance - tuning.NEAR_TIE:
                    grid, best = other, trial
        for _ in range(_ROUNDS):
            try:
                mesh = refinement.finer(filtered_at(grid, best))
            except Breakdown:
                break
            if mesh is None:
                break
            finer = replace(grid, reference=best.latent.path).on(mesh)
            if not np.isfinite((trial := maximise(finer, carried(best, grid.mesh, mesh), 12)).deviance):
                break
            grid, best = finer, trial
        log.debug("%d nodes, inputs %s", len(grid.mesh), grid.holds)
        return replace(self, grid=grid), [
            best,
            *(carried(fit, self.grid.mesh, grid.mesh) for fit in fits[1:]),
        ]

    def estimate(self, fit: Fit, rng: np.random.Generator, *, trusted: bool) -> Estimate:
        fit = min(fit, maximise(self.grid, fit, 40), key=lambda f: (not f.converged, f.deviance))
        filtered, grid = filtered_at(self.grid, fit), self.grid
        samples, k = self.prior.samples * grid.rates.states, len(fit.support)
        inflation = samples / max(samples - k - 2, 1)  # the noise was estimated, from what the law left
        if (tails := filtered.noise.precisions.get("heavy")) is not None:
            inflation *= (tails.degrees + 3) / (tails.degrees + 1)  # the weights overstate the information
        spread = np.sqrt(inflation) * filtered.spread
        errors = refinement.error_innovations(filtered, refinement.step_errors(filtered))
        bias = filtered.spread @ (filtered.spread.T @ (errors @ filtered.whitened[:, :-1]))
        draws = summary.deviations(filtered, spread @ rng.standard_normal((k, _DRAWS)), rng)
        squares, counts = summary.squared_residuals(filtered)
        used = k / grid.rates.states + len(grid.mesh.slices) * self.library.variables.time_order
        return Estimate(
            fit.coefficients,
            spread @ spread.T + np.outer(bias, bias),
            np.sqrt(squares / (counts - used).clip(1)),
            summary.noise_model(filtered),
            list(summary.pieces(filtered, draws)),
            self.levels,
        )


def _first_hold(problem: Problem, name: str) -> str:
    steps = np.concatenate([np.diff(run.inputs[name].values) for run in problem.runs])
    return "held" if name in problem.held or np.mean(steps == 0) > 0.5 else "band-limited"
