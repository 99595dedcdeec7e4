"""The likelihood of an ODE."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from mfsindy.data.interpolation import HOLDS
from mfsindy.data.observations import Array
from mfsindy.likelihood.base import (
    HOPELESS,
    Breakdown,
    Disagreement,
    Fit,
    Likelihood,
    Problem,
    Remainder,
    Search,
    TermSizes,
)
from mfsindy.likelihood.estimate import Estimate
from mfsindy.likelihood.levels import LowerLevel, miscalibrated
from mfsindy.likelihood.quadratic import Quadratic, norms, triangle
from mfsindy.likelihood.series import fusion, kinds, refinement, remainder, streaming, summary
from mfsindy.likelihood.series.discretisation import Discretisation
from mfsindy.likelihood.series.newton import Latent, carried, filtered_at, maximise
from mfsindy.likelihood.series.record import Record
from mfsindy.model import tuning
from mfsindy.model.noise import SLACK
from mfsindy.model.prior import Prior

log = logging.getLogger(__name__)

_DRAWS = 64
_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class SeriesLikelihood(Likelihood):
    grid: Discretisation
    others: Sequence[Record] = ()  # the windows that are not held in memory
    visited: streaming.Visit = field(default_factory=streaming.Visit)
    laws: Sequence[Array] = ()  # that the search started from
    shares: Mapping[int, float] = field(default_factory=dict)  # of the lower levels in use, by their number
    caution: float = 1.0  # a factor on every charge; see `around`
    _others: dict[Fit, list[Fit]] = field(default_factory=dict, init=False)
    _remainders: dict[Fit, tuple[Array, tuple[float, float] | None]] = field(default_factory=dict, init=False)

    @property
    def problem(self) -> Problem:
        return self.grid.problem

    @classmethod
    def _of(cls, problem: Problem) -> "SeriesLikelihood":
        holds = {name: _first_hold(problem, name) for name in problem.library.variables.inputs}
        variables = problem.library.variables
        searched, *others = streaming.windows(
            Record.of(problem), len(variables.states) * variables.time_order
        )
        return cls(Discretisation.of(problem, searched, holds), others)

    @classmethod
    def opened(
        cls, problem: Problem, laws: Sequence[Array], rng: np.random.Generator
    ) -> tuple[Likelihood, list[Fit]]:
        likelihood = replace(cls._of(problem), laws=laws)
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
        prior = Prior.of(self.problem.origin, max(spare / grid.rates.states, 2.0))
        return replace(prior, charges=self.caution * prior.charges)

    def around(self, fit: Fit) -> Likelihood:
        """A drift that hardly repeats within the record is poorly known, so useless terms gain more."""
        return replace(self, caution=self._caution(fit))

    def mischarges(self, fit: Fit) -> bool:
        return abs(self._caution(fit) - self.caution) > 0.25

    def _caution(self, fit: Fit) -> float:
        return (
            1 + min(1.0, 4 * remainder.drift_time(filtered_at(self.grid, fit)) / self.grid.mesh.lengths.sum())
            if "slow" in fit.kinds
            else 1.0
        )

    @property
    def effort(self) -> int:
        return 2

    def start(self, coefficients: Array, like: Fit) -> Fit:
        latent = Latent(self.grid.reference, kinds.loosened(self.grid, like.latent.noise))
        return maximise(self.grid, Fit(self.library.support(coefficients), coefficients, latent), 2)

    def fit(self, start: Fit, *, steps: int = 12, hopeless: float = np.inf) -> Fit:
        if steps == 1:
            return maximise(self.grid, start, 1)
        fit = maximise(self.grid, start, 2 * steps, hopeless)  # the noise takes steps too
        # Every start has process noise, whatever the user has stated.
        return fit if self.problem.kinds is None else self.with_best_noise(fit)

    def with_best_noise(self, fit: Fit) -> Fit:
        with suppress(Breakdown):
            for _ in range(3):  # other noise moves the path, which may change the choice
                filtered = filtered_at(self.grid, fit)
                if (noise := kinds.chosen(filtered, filtered.tilt).noise).kinds == fit.kinds:
                    break
                other = maximise(self.grid, replace(fit, latent=Latent(fit.latent.path, noise)), 24)
                if not other.deviance < (fit.deviance if self.problem.kinds is None else np.inf):
                    break
                fit = other
                if not fit.kinds or self.problem.kinds is not None:
                    break
        return fit

    def with_other_noise(self, fit: Fit) -> list[Fit]:
        if fit not in self._others and fit.kinds & SLACK and self.problem.kinds is None:
            with suppress(Breakdown):
                filtered = filtered_at(self.grid, fit)
                self._others[fit] = [
                    replace(fit, latent=Latent(fit.latent.path, noise), kinds=noise.kinds, deviance=np.inf)
                    for noise in kinds.alternatives(filtered, filtered.tilt)
                ]
        return self._others.get(fit, [])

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
        grid, linear, used = self.grid, self.library.complexity <= 1, fit.coefficients != 0
        turns = grid.mesh.longest * grid.paces / grid.units[grid.rates.forced :]
        adds_up = linear & (shares * turns[:, None] > tuning.SMALL_SHARE)
        small = (shares < tuning.FINEST_SHARE) & ~adds_up
        small |= (shares < tuning.FINEST_MEASURED_SHARE) & ~linear & bool(fit.kinds & SLACK)
        doubtful = used & (shares < tuning.SMALL_SHARE) & ~(adds_up & self.library.own)
        if not fitted or small[used].any() or not doubtful.any():
            return small
        if (tiny := doubtful & (shares < tuning.FINEST_SHARE)).any():  # it may add up; does it?
            small |= tiny & (self._effects(fit) < tuning.FINEST_MEASURED_SHARE)
        left, wave = self._remainder(fit)
        return small | (doubtful & (shares < left[:, None]) & bool(wave))

    def _effects(self, fit: Fit) -> Array:
        """(equations, terms): by what share of the states the fit would miss the samples without each."""
        filtered, effects = filtered_at(self.grid, fit), np.zeros(fit.coefficients.shape)
        deviations = fit.coefficients.flat[list(fit.support)] / np.linalg.norm(filtered.spread, axis=1)
        effects.flat[list(fit.support)] = np.abs(deviations) / np.sqrt(np.sum(1 / filtered.own_variance))
        return effects

    def _remainder(self, fit: Fit) -> tuple[Array, tuple[float, float] | None]:
        if fit not in self._remainders:
            filtered = filtered_at(self.grid, fit)
            wave = remainder.waves(filtered, filtered.tilt) if fit.kinds & SLACK else None
            self._remainders[fit] = remainder.shares(filtered, filtered.tilt), wave
        return self._remainders[fit]

    def remainder(self, fit: Fit) -> Remainder:
        shares, wave = self._remainder(fit)
        share, left = wave or (0.0, 0.0)
        counts = share > np.clip(left, tuning.FINEST_MEASURED_SHARE, tuning.SMALL_SHARE)
        filtered = filtered_at(self.grid, fit)
        return Remainder(
            shares,
            share * counts,
            wander=remainder.wander(filtered, filtered.tilt),
            random=remainder.is_random(filtered),
        )

    def disagreements(self, fit: Fit) -> list[Disagreement]:
        filtered = filtered_at(self.grid, fit)
        return [*remainder.disagreements(filtered, filtered.tilt), *self.visited.disagreements]

    def refined(self, fits: Sequence[Fit], search: Search) -> tuple[Likelihood, list[Fit]]:
        current, leaders = self._settled(fits, search)
        for level in self.problem.lower if not self.others else ():
            current, leaders = current._with_level(level, leaders, search)
        for _ in range(2 if self.others else 0):  # once more if all the data prefers other terms
            support, grid = leaders[0].support, replace(current.grid, remote=None)
            visited = streaming.visit(grid, leaders[0], self.others, np.random.default_rng(0))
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

    def _on_levels(self, lower: Sequence[LowerLevel]) -> Discretisation:
        problem = self.problem.with_levels(lower)
        return Discretisation.of(problem, Record.of(problem), self.grid.holds, self.grid.units)

    @property
    def _used(self) -> list[LowerLevel]:
        return [level for level in self.problem.lower if level.number in self.shares]

    def _with_level(
        self, level: LowerLevel, fits: list[Fit], search: Search
    ) -> tuple["SeriesLikelihood", list[Fit]]:
        """With the level's samples, if they agree with those so far under the law that all of them give."""
        with suppress(Breakdown):
            both = replace(self, grid=self._on_levels([*self._used, level]))
            like = replace(
                fits[0],
                latent=Latent(both.grid.reference, kinds.transferred(both.grid, fits[0].latent.noise)),
            )
            starts = [both.start(law, like) for law in (fits[0].coefficients, *self.laws)]
            both, leaders = both._settled(search(both, starts)[1], search)
            law = replace(fits[0], support=leaders[0].support, coefficients=leaders[0].coefficients)
            alone = self.fit(law)
            behind = alone.deviance + self.prior(law.support) - fits[0].deviance - self.prior(fits[0].support)
            pair = filtered_at(both.grid, leaders[0]), filtered_at(self.grid, alone)
            if behind < HOPELESS and fusion.agrees(*pair):
                share = fusion.share(*pair)
                shares = {number: (1 - share) * own for number, own in self.shares.items()}
                return replace(both, shares=shares | {level.number: share}), leaders
        return self, fits

    def _adapted(self, fits: list[Fit]) -> tuple["SeriesLikelihood", list[Fit]]:
        """With the reference path, the holds and the mesh that suit the first fit."""
        grid = replace(self.grid, reference=fits[0].latent.path)
        best = maximise(grid, fits[0], 12)
        for name in sorted(grid.holds.keys() - self.problem.held):
            for hold in sorted(set(HOLDS) - {grid.holds[name]}):
                other = replace(grid, holds={**grid.holds, name: hold})
                if (
                    trial := maximise(other, best, 12, best.deviance)
                ).deviance < best.deviance - tuning.NEAR_TIE:
                    grid, best = other, trial
        grid, best = refinement.refined(grid, best)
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
        spread = np.sqrt(inflation) * remainder.overdispersion(filtered)[:, None] * filtered.spread
        errors = refinement.error_innovations(filtered, refinement.step_errors(filtered))
        bias = filtered.spread @ (filtered.spread.T @ (errors @ filtered.whitened[:, :-1]))
        draws = summary.deviations(filtered, spread @ rng.standard_normal((k, _DRAWS)), rng)
        squares, counts = summary.squared_residuals(filtered) + self.visited.squares
        used = k / grid.rates.states + len(grid.mesh.slices) * self.library.variables.time_order
        return Estimate(
            fit.coefficients,
            spread @ spread.T + sum(np.outer(step, step) for step in (bias, *self._calibration_errors(fit))),
            np.sqrt(squares / (counts - used).clip(1)),
            summary.noise_model(filtered),
            [*summary.pieces(filtered, draws), *self.visited.pieces],
            {
                level.number: level.use(
                    float(level.number in self.shares), self.shares.get(level.number, 0.0)
                )
                for level in self.problem.lower
            },
        )

    def _calibration_errors(self, fit: Fit) -> Iterator[Array]:
        """How the coefficients move when a fitted scale or offset is off by one deviation."""
        for lower in miscalibrated(self._used, [True] * len(self._used)):
            grid = replace(self.grid, record=Record.of(self.problem.with_levels(lower)))
            yield (maximise(grid, fit, 4).coefficients - fit.coefficients).flat[list(fit.support)]


def _first_hold(problem: Problem, name: str) -> str:
    steps = np.concatenate([np.diff(run.inputs[name].values) for run in problem.runs])
    return "held" if name in problem.held or np.mean(steps == 0) > 0.5 else "band-limited"
