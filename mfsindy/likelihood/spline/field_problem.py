"""The inputs for fitting a partial differential equation with splines, and the settings derived from them.

The equations are rate = Φ(u) c. The states u are functions of time and space, together called the field, and
the rate is their time derivative. The library lists the candidate terms Φ. A run is one experiment. A level
is a data set of one accuracy: level 0 is the top one, the most accurate, and lower levels are cheaper.

Each state has a surrogate, a Gaussian process that smooths its samples. The surrogates supply a length scale
for each axis (time first), a first estimate of the noise, and `rate_standard_error`, their typical error in
the rate. Samples and noise are standardised, as (value - shift)/scale.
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
        """Return the problem as a `FieldProblem`, with its lower levels' samples appended to `levels`."""
        copy = cls(*(getattr(problem, entry.name) for entry in fields(Problem)))
        return copy.with_lower_samples_added(problem.lower_levels)

    @property
    def axis_count(self) -> int:
        """The number of axes, time included."""
        return len(self.length_scales)

    @property
    def state_count(self) -> int:
        """The number of states, which is also the number of equations."""
        return len(self.state_shift)

    @property
    def sample_count(self) -> int:
        """The number of the top level's samples, of all states together."""
        return sum(len(samples) for run in self.runs for samples in run.states.values())

    @cached_property
    def degree(self) -> int:
        """The splines' degree, which exceeds the order of every derivative in the library."""
        return max(SPLINE_DEGREES[self.axis_count], max(self.library.highest_orders) + 1)

    @cached_property
    def samples_per_length_scale_box(self) -> float:
        """The mean number of a state's samples in a box whose sides are one length scale."""
        boxes = sum(np.maximum(np.ptp(run.box, axis=0) / self.length_scales, 1).prod() for run in self.runs)
        return self.sample_count / self.state_count / boxes

    @cached_property
    def noise_floor(self) -> float:
        """The least standard deviation that a sample is given, however clean the data is.

        A field that is held to cleaner data cannot absorb the error where the splines are too coarse for a
        high derivative, so the coefficients c would absorb it. The mean of the samples in a box of one length
        scale is thus trusted only to SPLINE_FIELD_ACCURACY, but the floor never exceeds MEASUREMENT_ACCURACY.
        """
        return min(MEASUREMENT_ACCURACY, SPLINE_FIELD_ACCURACY * np.sqrt(self.samples_per_length_scale_box))

    @cached_property
    def floored_noise(self) -> Array:
        """The surrogates' standard deviations of the noise (levels, states), raised to the noise floor."""
        return np.maximum(self.noise, self.noise_floor)

    @cached_property
    def first_tolerance(self) -> Array:
        """The error (states,) in rate - Φ(u) c that each equation is allowed when fitting starts.

        The fit penalises the square of rate - Φ(u) c divided by this. It is the surrogates' error in the
        rate, with a lower limit so that clean data does not start with too strict a penalty.
        """
        time_scale = self.length_scales[0]
        typical_rate = self.state_scale / time_scale**self.library.variables.time_order
        from_noise = (
            SPLINE_TOLERANCE_OVER_NOISE_FLOOR * self.noise_floor / np.sqrt(self.samples_per_length_scale_box)
        )
        return np.maximum(
            self.rate_standard_error, typical_rate * max(SPLINE_LEAST_FIRST_TOLERANCE, from_noise)
        )

    def samples(self, level: int, run: int, state: int, box: Array) -> Samples:
        """Return the standardised samples of a state within a box (2, axes)."""
        samples = self.levels[level][run].states.get(self.library.variables.states[state])
        if samples is None:
            return Samples(np.empty((0, box.shape[1])), np.empty(0))
        samples = samples.within(box)
        # Standard deviations that the user gives only weigh the samples against each other. Their common
        # factor is estimated.
        sigma = None if samples.sigma is None else samples.sigma / self._typical_sigma[state]
        return Samples(
            samples.coords, (samples.values - self.state_shift[state]) / self.state_scale[state], sigma
        )

    @cached_property
    def _typical_sigma(self) -> list[float]:
        """The root mean square of the standard deviations that the user gives for each state's samples.

        A run without any counts as one sample with a standard deviation of 1.
        """
        typical = []
        for name in self.library.variables.states:
            by_run = [run.states[name].sigma for run in self.runs]
            stated = np.concatenate([np.ones(1) if sigma is None else sigma for sigma in by_run])
            typical.append(float(np.sqrt(np.mean(stated**2))))
        return typical

    def known_variables(self, run: int, points: Array) -> dict[Symbol, Array]:
        """Return the values of the coordinates and of the inputs at points (n, axes) of a run.

        An input is a measured variable, such as a forcing, that the terms may use but that has no equation.
        """
        variables = self.library.variables
        values = {Symbol(name): column for name, column in zip(variables.axes, points.T)}
        for name in variables.inputs:
            if (run, name) not in self._input_interpolants:
                # A held input keeps its value from one sample to the next.
                hold = "held" if name in self.held_inputs else None
                self._input_interpolants[run, name] = interpolant(self.runs[run].inputs[name], hold)
            values[Symbol(name)] = self._input_interpolants[run, name](points)
        return values
