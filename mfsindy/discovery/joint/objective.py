"""The cost over all patches, minimised by Gauss-Newton for a given set of terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.joint.banded import Breakdown, Factor
from mfsindy.discovery.joint.patch import Patch, Reduction, State, Weights
from mfsindy.discovery.joint.scene import Scene
from mfsindy.discovery.library import Library
from mfsindy.discovery.subsets import Quadratic, Support
from mfsindy.progress import heartbeat

_BASE_CHARGE = 7.0
_COMPLEXITY_CHARGE = 4.0
_SURCHARGE = 0.12  # the share of an equation's residual that a term has to explain
_COSTLY_WORK = 2e8
_HEAVY_WORK = 4e9
_CONVERGED = 0.1
FEW_SAMPLES = 300


@dataclass(frozen=True, eq=False)
class Fit:
    support: Support  # indices into the flattened coefficients (equations, terms)
    coefficients: Array
    fields: Sequence[Array]  # one for each patch
    cost: float = np.inf
    converged: bool = False


@dataclass(frozen=True, eq=False)
class Elsewhere:
    """The cost of patches that are not held in memory, as a quadratic about `centre`."""

    gram: Array
    pull: Array
    centre: Array
    law_costs: Array  # (equations,)

    def cost(self, coefficients: Array) -> float:
        step = coefficients.ravel() - self.centre
        return float(step @ (self.gram @ step - 2 * self.pull))


@dataclass(frozen=True, eq=False)
class Objective:
    patches: Sequence[Patch]
    weights: Weights
    elsewhere: Elsewhere | None = None
    surcharge: Array | float = 0.0  # (equations, 1) on every term; see `surcharged`
    spare: float = np.inf  # the samples that the fit leaves over to measure the noise

    @property
    def library(self) -> Library:
        return self.scene.library

    @property
    def scene(self) -> Scene:
        return self.patches[0].scene

    @property
    def work(self) -> float:
        return sum(patch.work for patch in self.patches)

    @property
    def is_costly(self) -> bool:
        """Whether this is a PDE whose steps are too slow for trials that seldom pay."""
        return len(self.scene.lengths) > 1 and self.work > _COSTLY_WORK

    @property
    def is_heavy(self) -> bool:
        """Whether a step takes so long, as in two space dimensions, that only one start is followed."""
        return self.work > _HEAVY_WORK

    @cached_property
    def charges(self) -> Array:
        """What a term must take off the cost, a chi-square, to be worth having.

        About 11 for a linear term keeps false terms to a percent or two of runs in a library of tens.
        """
        charges = _BASE_CHARGE + self.surcharge + _COMPLEXITY_CHARGE * self.library.complexity
        return np.where(self.library.forced, 0.0, charges).ravel()

    def score(self, fit: Fit) -> float:
        return float(self.profiled(np.array(fit.cost)) + self.charges[list(fit.support)].sum())

    def profiled(self, cost: Array) -> Array:
        """With few samples the noise level is unsure, so each law is judged at the one that suits it.

        Otherwise a poor law would inflate the noise, and then no further term could earn its charge.
        """
        if self.spare > FEW_SAMPLES or self.elsewhere is not None or self.weights.precision[1:].any():
            return cost
        floor = self.spare * self.scene.noise_floor**2 * self.weights.precision[0].mean()
        return self.spare * np.log((np.abs(cost) + floor) / self.spare)

    def stiffer(self, factor: float | Array) -> "Objective":
        return replace(self, weights=replace(self.weights, stiffness=self.weights.stiffness * factor))

    def within(self, mesh_excess: float) -> "Objective":
        """No stiffer than the mesh can bear."""
        return self.stiffer(max(mesh_excess, 1) ** -0.5)

    def surcharged(self, fit: Fit) -> "Objective":
        """Against a residual that no term explains, as real data leaves, a chi-square overstates a term."""
        left = np.sum([state.law_costs for state in self.states(fit)], 0)
        left += self.elsewhere.law_costs if self.elsewhere else 0
        return replace(self, surcharge=_SURCHARGE * left[:, None])

    def states(self, fit: Fit) -> list[State]:
        return [
            State(patch, field, fit.coefficients, self.weights)
            for patch, field in zip(self.patches, fit.fields)
        ]

    def _cost(self, states: Sequence[State]) -> float:
        return sum(s.cost for s in states) + (
            self.elsewhere.cost(states[0].coefficients) if self.elsewhere else 0
        )

    def reduce(
        self, states: Sequence[State], factors: Sequence[Factor], chosen: Array
    ) -> tuple[Array, Array, float, list[Reduction]]:
        """The gram, pull and floor of all patches together, and each patch's own."""
        parts = [Reduction.of(state, factor, chosen) for state, factor in zip(states, factors)]
        gram, pull = (np.sum([getattr(part, name) for part in parts], 0) for name in ("gram", "pull"))
        floor = sum(part.floor for part in parts)
        if (other := self.elsewhere) is not None:
            here = states[0].coefficients
            gram = gram + other.gram[np.ix_(chosen, chosen)]
            pull = pull + (other.pull - other.gram @ (here.ravel() - other.centre))[chosen]
            floor += other.cost(here)
        # Damping: no step makes a term a hundred times the rate, and rounding cannot make gram indefinite.
        energy = np.sum([s.rate_cost for s in states], 0)
        equations = chosen // len(self.library.terms)
        damping = np.sum([part.sizes for part in parts], 0) * (1e-4 / (1 + energy[equations]) + 1e-13)
        gram[np.diag_indices_from(gram)] += np.where(damping > 0, damping, 1.0)
        if not (np.isfinite(gram).all() and np.isfinite(floor)):
            raise Breakdown("its linearisation overflowed")
        return gram, pull, floor, parts

    def minimise(self, fit: Fit, *, steps: int = 12, hopeless: float = np.inf, hold: bool = False) -> Fit:
        """From `fit`'s field and coefficients, giving up once the cost cannot fall below `hopeless`.

        With `hold`, only the field moves.
        """
        chosen = np.array([] if hold else fit.support, int)
        states = self.states(fit)
        fit = replace(fit, cost=self._cost(states), converged=False)
        for number in range(steps if np.isfinite(fit.cost) else 0):
            heartbeat()
            try:
                factors = [state.factor() for state in states]
                gram, pull, floor, parts = self.reduce(states, factors, chosen)
            except Breakdown:
                break
            size = np.sqrt(np.abs(gram.diagonal()))
            step = np.linalg.solve(gram / np.outer(size, size), pull / size) / size
            promised = floor - float(step @ pull)
            if number and promised > hopeless + 0.5 * (fit.cost - promised):
                break
            before = fit.cost
            fit, states = self._advance(
                fit, states, factors, chosen, step, [p.field_step(step) for p in parts]
            )
            # The second test stops a slow crawl along a flat valley, such as noise fitted at an edge.
            if before - promised < _CONVERGED or before - fit.cost < _CONVERGED:
                return replace(fit, converged=before - promised < 10 + 1e-3 * abs(before))
            if abs(fit.cost - promised) < _CONVERGED and before - fit.cost < 3:
                return replace(fit, converged=True)
        return fit

    def _advance(
        self,
        fit: Fit,
        states: list[State],
        factors: Sequence[Factor],
        chosen: Array,
        step: Array,
        moves: Sequence[Array],
    ) -> tuple[Fit, list[State]]:
        for length in 0.4 ** np.arange(7):
            coefficients = fit.coefficients.copy()
            coefficients.flat[chosen] += length * step
            fields = [field + length * move.reshape(field.shape) for field, move in zip(fit.fields, moves)]
            trial = replace(fit, coefficients=coefficients, fields=fields)
            moved = self.states(trial)
            # A stiff law makes the valley narrow and curved. Steps with the same factor lead back into it.
            for _ in range(2):
                if not np.isfinite(self._cost(moved)):
                    break
                back = [f.backward(f.forward(s.descent[None])[0]) for f, s in zip(factors, moved)]
                other = replace(trial, fields=[f + b.reshape(f.shape) for f, b in zip(trial.fields, back)])
                corrected = self.states(other)
                if not self._cost(corrected) < self._cost(moved):
                    break
                trial, moved = other, corrected
                if self._cost(moved) < fit.cost:
                    break
            if self._cost(moved) < fit.cost:
                return replace(trial, cost=self._cost(moved)), moved
        return fit, states

    def quadratic(self, fit: Fit, chosen: Array | None = None) -> Quadratic:
        """The cost near `fit` in all free coefficients, or in the chosen ones, with the field refitted."""
        library, states = self.library, self.states(fit)
        chosen = np.flatnonzero(library.free) if chosen is None else chosen
        gram, pull, floor, _ = self.reduce(states, [state.factor() for state in states], chosen)
        here = (fit.coefficients - library.fixed).ravel()[chosen]
        whole, moment = np.eye(library.free.size), np.zeros(library.free.size)
        whole[np.ix_(chosen, chosen)], moment[chosen] = gram, pull + gram @ here
        constant = floor + here @ (2 * pull + gram @ here)
        masks = library.free.ravel(), library.forced.ravel()
        return Quadratic(whole, moment, constant, self.charges, *masks, self.profiled)

    def term_gram(self, fit: Fit) -> Array:
        """(terms, terms): the terms' inner products on the fitted field."""
        everything = np.arange(len(self.library.terms))
        rows = [state.terms(everything) * state.patch.root_volume for state in self.states(fit)]
        return np.sum([r @ r.T for r in rows], 0)

    def proposal(self, fit: Fit, quadratic: Quadratic, support: Support) -> Fit:
        """Where the quadratic puts other terms' coefficients."""
        return Fit(
            support, self.library.fixed + quadratic.solve(support).reshape(fit.coefficients.shape), fit.fields
        )
