"""A field's data, with what the splines need to know of it."""

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np
from sympy import Symbol

from mfsindy.data.interpolation import Interpolant, interpolant
from mfsindy.data.observations import Array, Samples
from mfsindy.likelihood.problem import Problem


@dataclass(frozen=True, eq=False)
class FieldProblem(Problem):
    _inputs: dict[tuple[int, str], Interpolant] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, problem: Problem) -> "FieldProblem":
        own = cls(*(getattr(problem, entry.name) for entry in fields(Problem)))
        return own.with_levels(problem.lower_levels)

    @cached_property
    def deviations(self) -> Array:
        """(levels, states): the noise, as far as it is trusted."""
        return np.maximum(self.noise, self.noise_floor)

    @cached_property
    def degree(self) -> int:
        """High degrees pay where a mesh is costly and derivatives are high, but widen the band."""
        return max({2: 7, 3: 5, 4: 3}[len(self.length_scales)], max(self.library.highest_orders) + 1)

    @cached_property
    def density(self) -> float:
        """Samples of a state in a box of one length scale a side."""
        boxes = sum(np.maximum(np.ptp(run.box, axis=0) / self.length_scales, 1).prod() for run in self.runs)
        return (
            sum(len(samples) for run in self.runs for samples in run.states.values())
            / len(self.shift)
            / boxes
        )

    @cached_property
    def noise_floor(self) -> float:
        """Data is never trusted further than this, over scale.

        Pinned to cleaner data, the field cannot give way where the mesh misses a high derivative,
        and the coefficients would take the blame.
        """
        return min(0.01, 1e-3 * np.sqrt(self.density))

    @cached_property
    def rate_error(self) -> Array:
        """(states,): the error in the equation that the first, loosest fit allows."""
        per_time = self.scale / self.length_scales[0] ** self.library.variables.time_order
        return np.maximum(
            self.rate_deviation, per_time * max(5e-4, 2 * self.noise_floor / np.sqrt(self.density))
        )

    def samples(self, level: int, run: int, state: int, box: Array) -> Samples:
        found = self.levels[level][run].states.get(self.library.variables.states[state])
        if found is None:
            return Samples(np.empty((0, box.shape[1])), np.empty(0))
        found = found.within(box)
        # Stated deviations only weigh the samples against each other; their level is still estimated.
        sigma = None if found.sigma is None else found.sigma / self._usual_sigma[state]
        return Samples(found.coords, (found.values - self.shift[state]) / self.scale[state], sigma)

    @cached_property
    def _usual_sigma(self) -> list[float]:
        stated = ([run.states[s].sigma for run in self.runs] for s in self.library.variables.states)
        return [
            float(np.sqrt(np.mean(np.concatenate([np.ones(1) if x is None else x for x in runs]) ** 2)))
            for runs in stated
        ]

    def known(self, run: int, points: Array) -> dict[Symbol, Array]:
        """Coordinates and inputs at the points."""
        variables = self.library.variables
        values = {Symbol(name): column for name, column in zip(variables.axes, points.T)}
        for name in variables.inputs:
            if (run, name) not in self._inputs:
                self._inputs[run, name] = interpolant(
                    self.runs[run].inputs[name], "held" if name in self.held_inputs else None
                )
            values[Symbol(name)] = self._inputs[run, name](points)
        return values
