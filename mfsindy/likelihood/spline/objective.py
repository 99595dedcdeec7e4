"""The cost over all patches, minimised by Gauss-Newton for a given set of terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.estimate import UNDETERMINED_ERROR
from mfsindy.likelihood.quadratic import Quadratic, gram_root, profile_out, triangular_inverse
from mfsindy.likelihood.spline.banded import Factor
from mfsindy.likelihood.spline.patch import Linearisation, Patch, Reduction, Weights
from mfsindy.likelihood.spline.problem import FieldProblem
from mfsindy.model.candidates.library import Library
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.model.prior import Prior
from mfsindy.progress import heartbeat
from mfsindy.tuning import EXPLAINED_RESIDUAL

_COSTLY_WORK = 2e8
_HEAVY_WORK = 4e9
_CONVERGED = 0.1
FEW_SAMPLES = 300


@dataclass(frozen=True, eq=False)
class SplineFit(Fit):
    cost: float = np.inf  # the deviance at the present noise level

    @classmethod
    def of(cls, problem: FieldProblem, coefficients: Array, fields: Sequence[Array]) -> "SplineFit":
        numbers = problem.layout.with_starts(problem.initial_parameters)
        return cls(problem.library.support(coefficients), coefficients, fields, parameters=numbers)

    @property
    def fields(self) -> Sequence[Array]:
        """The splines' coefficients, for each patch."""
        return self.latent


@dataclass(frozen=True, eq=False)
class Streamed:
    """The cost of patches that are not held in memory, as a quadratic about `centre`."""

    gram: Array
    pull: Array
    centre: Array
    law_costs: Array  # (equations,)
    into_basis: Array  # from steps of all values to those that gram and pull are for

    def step(self, values: Array) -> Array:
        return self.into_basis @ (values - self.centre)

    def cost(self, values: Array) -> float:
        step = self.step(values)
        return float(step @ (self.gram @ step - 2 * self.pull))


@dataclass(frozen=True, eq=False)
class Objective:
    patches: Sequence[Patch]
    weights: Weights
    streamed: Streamed | None = None
    surcharge: Array | float = 0.0  # (equations, 1) on every term; see `surcharged`
    spare: float = np.inf  # the samples that the fit leaves over to measure the noise

    @property
    def library(self) -> Library:
        return self.problem.library

    @property
    def problem(self) -> FieldProblem:
        return self.patches[0].problem

    @property
    def work(self) -> float:
        return sum(patch.work for patch in self.patches)

    @property
    def is_costly(self) -> bool:
        """Whether its steps are too slow for trials that seldom pay."""
        return self.work > _COSTLY_WORK

    @property
    def is_heavy(self) -> bool:
        """Whether a step takes so long, as in two space dimensions, that only one start is followed."""
        return self.work > _HEAVY_WORK

    @property
    def is_sparse(self) -> bool:
        """Whether its samples are so few that their noise level is unsure."""
        return self.spare <= FEW_SAMPLES and self.streamed is None and not self.weights.sharing.pooled

    @cached_property
    def prior(self) -> Prior:
        return Prior.of(self.problem.centring, np.inf, self.surcharge, self.problem.lower_level_terms)

    def score(self, fit: SplineFit) -> float:
        return float(self.profiled(np.array(fit.cost))) + self.prior.penalty(fit.support)

    def profiled(self, cost: Array) -> Array:
        """With few samples the noise level is unsure, so each law is judged at the one that suits it.

        Otherwise a poor law would inflate the noise, and then no further term could earn its charge.
        """
        if not self.is_sparse:
            return cost
        floor = self.spare * self.problem.noise_floor**2 * self.weights.precision[0].mean()
        return self.spare * np.log((np.abs(cost) + floor) / self.spare)

    def _cost_at(self, deviance: float) -> float:
        """The inverse of `profiled`, as far as giving up on a fit needs it."""
        if self.profiled(np.array(0.0)) == 0:
            return deviance
        return float(self.spare * np.exp(deviance / self.spare))

    def stiffer(self, factor: float | Array) -> "Objective":
        return replace(self, weights=replace(self.weights, stiffness=self.weights.stiffness * factor))

    def under(self, sharing: Sharing) -> "Objective":
        precision = self.weights.precision.copy()
        precision[1:] = sharing.pooled / self.problem.deviations[1:, None] ** 2
        return replace(self, weights=replace(self.weights, precision=precision, sharing=sharing))

    def within(self, mesh_excess: float) -> "Objective":
        """No stiffer than the mesh can bear."""
        return self.stiffer(max(mesh_excess, 1) ** -0.5)

    def surcharged(self, fit: SplineFit) -> "Objective":
        """Against a residual that no term explains, as real data leaves, a chi-square overstates a term."""
        left = np.sum([local.law_costs for local in self.linearised(fit)], 0)
        left += self.streamed.law_costs if self.streamed else 0
        return replace(self, surcharge=EXPLAINED_RESIDUAL * left[:, None])

    def linearised(self, fit: SplineFit) -> list[Linearisation]:
        return [
            Linearisation(patch, field, fit.coefficients, self.weights, fit.parameters)
            for patch, field in zip(self.patches, fit.fields)
        ]

    def _cost(self, states: Sequence[Linearisation]) -> float:
        return sum(s.cost for s in states) + (self.streamed.cost(states[0].values) if self.streamed else 0)

    def reduce(
        self, states: Sequence[Linearisation], factors: Sequence[Factor], chosen: Array
    ) -> tuple[Array, Array, float, list[Reduction]]:
        """The gram, pull and floor of all patches together, in `Origin.basis`, and each patch's own."""
        parts = [Reduction.of(local, factor, chosen) for local, factor in zip(states, factors)]
        gram, pull = (np.sum([getattr(part, name) for part in parts], 0) for name in ("gram", "pull"))
        floor = sum(part.floor for part in parts)
        if (other := self.streamed) is not None:
            here = states[0].values
            into = other.into_basis[:, chosen] @ self.problem.centring.basis(chosen)
            gram = gram + into.T @ other.gram @ into
            pull = pull + into.T @ (other.pull - other.gram @ other.step(here))
            floor += other.cost(here)
        # Damping: no step makes a term a hundred times the rate, and rounding cannot make gram indefinite.
        energy = np.sum([s.rate_cost for s in states], 0)
        equations = (chosen // len(self.library.terms)).clip(max=len(energy) - 1)
        damping = np.sum([part.sizes for part in parts], 0) * (1e-4 / (1 + energy[equations]) + 1e-13)
        if (slots := chosen[chosen >= self.library.free.size] - self.library.free.size).size:
            damping[-len(slots) :] = (
                UNDETERMINED_ERROR * self.problem.layout.scales(states[0].numbers)[slots]
            ) ** -2.0
        gram[np.diag_indices_from(gram)] += np.where(damping > 0, damping, 1.0)
        if not (np.isfinite(gram).all() and np.isfinite(floor)):
            raise Breakdown("its linearisation overflowed")
        return gram, pull, floor, parts

    def minimise(
        self, fit: SplineFit, *, steps: int = 12, abandon_above: float = np.inf, hold: bool = False
    ) -> SplineFit:
        """From `fit`'s field and coefficients, giving up once the deviance cannot fall below `hopeless`.

        With `hold`, only the field moves.
        """
        fit = self._minimised(fit, steps, self._cost_at(abandon_above), hold)
        return replace(fit, deviance=float(self.profiled(np.array(fit.cost))))

    def _minimised(self, fit: SplineFit, steps: int, abandon_above: float, hold: bool) -> SplineFit:
        chosen = np.zeros(0, int) if hold else fit.fitted_indices(self.problem)
        states = self.linearised(fit)
        fit = replace(fit, cost=self._cost(states), converged=False)
        for number in range(steps if np.isfinite(fit.cost) else 0):
            heartbeat()
            try:
                factors = [local.factor() for local in states]
                gram, pull, floor, parts = self.reduce(states, factors, chosen)
            except Breakdown:
                break
            step = self._step(fit, chosen, gram, pull)
            promised = floor - float(step @ pull)
            if number and promised > abandon_above + 0.5 * (fit.cost - promised):
                break
            before = fit.cost
            moves, step = [p.field_step(step) for p in parts], self.problem.centring.basis(chosen) @ step
            fit, states = self._advance(fit, states, factors, chosen, step, moves)
            # The second test stops a slow crawl along a flat valley, such as noise fitted at an edge.
            if before - promised < _CONVERGED or before - fit.cost < _CONVERGED:
                return replace(fit, converged=before - promised < 10 + 1e-3 * abs(before))
            if abs(fit.cost - promised) < _CONVERGED and before - fit.cost < 3:
                return replace(fit, converged=True)
        return fit

    def _step(self, fit: SplineFit, chosen: Array, gram: Array, pull: Array) -> Array:
        """With the numbers held that it would take further beyond their bounds."""
        sides = np.pad(self.problem.layout.active_bounds(fit.parameters), (fit.coefficients.size, 0))[chosen]
        size, step, free = np.sqrt(np.abs(gram.diagonal())), np.zeros(len(chosen)), np.ones(len(chosen), bool)
        while True:
            unit = (gram / np.outer(size, size))[np.ix_(free, free)]
            step[free] = np.linalg.solve(unit, (pull / size)[free]) / size[free]
            if not (outward := sides * step * size).max(initial=0) > 0:
                return step
            free[outward.argmax()], step[outward.argmax()] = False, 0.0

    def _advance(
        self,
        fit: SplineFit,
        states: list[Linearisation],
        factors: Sequence[Factor],
        chosen: Array,
        step: Array,
        moves: Sequence[Array],
    ) -> tuple[SplineFit, list[Linearisation]]:
        for length in 0.4 ** np.arange(7):
            values = fit.values
            values[chosen] += length * step
            fields = [field + length * move.reshape(field.shape) for field, move in zip(fit.fields, moves)]
            trial = fit.with_values(values)
            trial = replace(trial, latent=fields, parameters=self.problem.layout.clipped(trial.parameters))
            moved = self.linearised(trial)
            # A stiff law makes the valley narrow and curved. Steps with the same factor lead back into it.
            for _ in range(2):
                if not np.isfinite(self._cost(moved)):
                    break
                back = [f.backward(f.forward(s.descent[None])[0]) for f, s in zip(factors, moved)]
                other = replace(trial, latent=[f + b.reshape(f.shape) for f, b in zip(trial.fields, back)])
                corrected = self.linearised(other)
                if not self._cost(corrected) < self._cost(moved):
                    break
                trial, moved = other, corrected
                if self._cost(moved) < fit.cost:
                    break
            if self._cost(moved) < fit.cost:
                return replace(trial, cost=self._cost(moved)), moved
        return fit, states

    def quadratic(self, fit: SplineFit, chosen: Array, following: Sequence[int] | Array = ()) -> Quadratic:
        """The deviance near `fit` in the chosen coefficients, which the field and those parameters follow."""
        states, origin = self.linearised(fit), self.problem.centring
        moving = np.r_[chosen, fit.coefficients.size + self.problem.layout.indices(following)]
        gram, pull, floor, _ = self.reduce(states, [local.factor() for local in states], moving)
        upper, root = gram_root(gram), np.zeros((len(chosen), fit.coefficients.size))
        target = triangular_inverse(upper).T @ pull
        rows = profile_out(np.column_stack([upper, target]), len(chosen))
        root[:, chosen] = rows[:, :-1] @ origin.into_basis(chosen)
        here = root @ (fit.coefficients - self.library.fixed).ravel()
        return Quadratic.of(root, rows[:, -1] + here, floor - float(target @ target), self.profiled)

    def spread(self, fit: SplineFit) -> Array:
        """A square root of the covariance of its unknowns."""
        states, chosen = self.linearised(fit), fit.fitted_indices(self.problem)
        gram = self.reduce(states, [local.factor() for local in states], chosen)[0]
        return self.problem.centring.basis(chosen) @ triangular_inverse(gram_root(gram))

    def term_root(self, fit: SplineFit) -> Array:
        """(terms, terms): its columns have the terms' mean products on the fitted field."""
        everything, origin = np.arange(len(self.library.terms)), self.problem.centring
        rows = [local.terms(everything) * local.patch.root_volume for local in self.linearised(fit)]
        if origin.centres:
            rows = [origin.basis(everything).T @ r for r in rows]
        sizes = np.max([np.abs(r).max(1) for r in rows], 0).clip(1e-300)[:, None]
        gram = np.sum([(unit := r / sizes) @ unit.T for r in rows], 0) / sum(
            patch.volume for patch in self.patches
        )
        return (gram_root(gram) * sizes.T) @ origin.into_basis(everything)
