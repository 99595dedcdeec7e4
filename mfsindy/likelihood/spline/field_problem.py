"""A PDE's problem, with the settings that the splines derive from its data.

Samples and noise are standardised, as (value - shift)/scale. A length scale is that of the surrogates.
"""

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np
from sympy import Symbol

from mfsindy.data.interpolation import Interpolant, interpolant
from mfsindy.data.observations import Array, Samples
from mfsindy.likelihood.problem import Problem
from mfsindy.tuning import (
    MEASUREMENT_ACCURACY,
    SPLINE_DEGREES,
    SPLINE_FIELD_ACCURACY,
    SPLINE_LEAST_FIRST_TOLERANCE,
    SPLINE_TOLERANCE_OVER_NOISE_FLOOR,
)


@dataclass(frozen=True, eq=False)
class FieldProblem(Problem):
    """A problem with time and one to three axes of space, in which every state is measured."""

    _input_interpolants: dict[tuple[int, str], Interpolant] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, problem: Problem) -> "FieldProblem":
        """Return the same problem, with the samples of its lower levels added."""
        copy = cls(*(getattr(problem, entry.name) for entry in fields(Problem)))
        return copy.with_levels(problem.lower_levels)

    @property
    def axis_count(self) -> int:
        """The number of axes, time included."""
        return len(self.length_scales)

    @property
    def state_count(self) -> int:
        """The number of states, which is also that of the equations."""
        return len(self.shift)

    @property
    def sample_count(self) -> int:
        """The number of the top level's samples, of all states together."""
        return sum(len(samples) for run in self.runs for samples in run.states.values())

    @cached_property
    def degree(self) -> int:
        """The splines' degree, which exceeds the order of every derivative in the library."""
        return max(SPLINE_DEGREES[self.axis_count], max(self.library.highest_orders) + 1)

    @cached_property
    def density(self) -> float:
        """The mean number of a state's samples in a box whose sides are one length scale."""
        boxes = sum(np.maximum(np.ptp(run.box, axis=0) / self.length_scales, 1).prod() for run in self.runs)
        return self.sample_count / self.state_count / boxes

    @cached_property
    def noise_floor(self) -> float:
        """The least standard deviation that a sample is given, however clean the data is.

        A field that is held to cleaner data cannot give way where the mesh misses a high derivative, and the
        law's coefficients would take up that error.
        """
        return min(MEASUREMENT_ACCURACY, SPLINE_FIELD_ACCURACY * np.sqrt(self.density))

    @cached_property
    def floored_noise(self) -> Array:
        """The surrogates' standard deviations of the noise (levels, states), raised to the noise floor."""
        return np.maximum(self.noise, self.noise_floor)

    @cached_property
    def first_tolerance(self) -> Array:
        """The error (states,) that the first fit allows in each equation: one over its penalty weight."""
        typical_rate = self.scale / self.length_scales[0] ** self.library.variables.time_order
        from_noise = SPLINE_TOLERANCE_OVER_NOISE_FLOOR * self.noise_floor / np.sqrt(self.density)
        return np.maximum(self.rate_deviation, typical_rate * max(SPLINE_LEAST_FIRST_TOLERANCE, from_noise))

    def samples(self, level: int, run: int, state: int, box: Array) -> Samples:
        """Return the standardised samples of a state within a box (2, axes)."""
        samples = self.levels[level][run].states.get(self.library.variables.states[state])
        if samples is None:
            return Samples(np.empty((0, box.shape[1])), np.empty(0))
        samples = samples.within(box)
        # Stated deviations only weigh the samples against each other. Their common factor is estimated.
        sigma = None if samples.sigma is None else samples.sigma / self._typical_sigma[state]
        return Samples(samples.coords, (samples.values - self.shift[state]) / self.scale[state], sigma)

    @cached_property
    def _typical_sigma(self) -> list[float]:
        """The root mean square of each state's stated deviations. A run without any counts as a single 1."""
        typical = []
        for name in self.library.variables.states:
            by_run = [run.states[name].sigma for run in self.runs]
            stated = np.concatenate([np.ones(1) if sigma is None else sigma for sigma in by_run])
            typical.append(float(np.sqrt(np.mean(stated**2))))
        return typical

    def known_variables(self, run: int, points: Array) -> dict[Symbol, Array]:
        """Return the values of the coordinates and of the inputs at points (n, axes) of a run."""
        variables = self.library.variables
        values = {Symbol(name): column for name, column in zip(variables.axes, points.T)}
        for name in variables.inputs:
            if (run, name) not in self._input_interpolants:
                hold = "held" if name in self.held_inputs else None
                self._input_interpolants[run, name] = interpolant(self.runs[run].inputs[name], hold)
            values[Symbol(name)] = self._input_interpolants[run, name](points)
        return values
