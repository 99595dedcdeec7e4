"""What a likelihood is given: the samples, the possible terms and a first estimate of the states.

The aim is to fit a law, a system of differential equations, together with its states. The law's terms come
from a list, the library. A run is one experiment, and a quantity is a state or a measured function of the
states. The surrogates are Gaussian processes that smooth each quantity, and every fit starts from their
means. The axes are time and then any space coordinates.

A fidelity level is a data set of one accuracy. The top level is the one whose law is sought, and lower levels
are less accurate. A lower level's samples may be pooled with the top level's in one fit, or its fitted
initial and boundary conditions may serve as a prior.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array, Run
from mfsindy.likelihood.calibration import Calibration, LowerLevel
from mfsindy.likelihood.conditions import Conditions
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.well_posedness import ShortWaves
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.model.parameters import ParameterLayout


@dataclass(frozen=True, eq=False)
class Problem:
    """The inputs of a joint fit of the law and the states."""

    centring: Centring  # the library, and the means on which its variables are centred to reduce collinearity
    levels: Sequence[Sequence[Run]]  # the runs of each fidelity level in the fit, the top level first
    surrogate_mean: Callable[[int, Array], Array]  # run, points (n, axes) -> values (n, quantities)
    length_scales: Array  # (axes,) of the surrogates, time first
    state_shift: Array  # (quantities,); fits work on (value - state_shift)/state_scale
    state_scale: Array  # (quantities,)
    noise: Array  # (levels, quantities) the surrogates' standard deviations of the noise, over state_scale
    rate_standard_error: Array  # (states,) the surrogates' typical error in each time derivative
    user_noise_kinds: frozenset[str] | None = None  # the noise model's parts, if the user has named them
    held_inputs: frozenset[str] = frozenset()  # inputs that the user says are constant between samples
    lower_level_terms: Array | bool = False  # (equations, terms) whether a lower level's law has the term
    lower_levels: Sequence[LowerLevel] = ()  # those whose samples may be pooled, each in its own units
    # By run, a lower level's initial and boundary conditions, converted to the top level's units.
    conditions: Mapping[int, Conditions] = field(default_factory=dict)
    calibrations: Mapping[str, Calibration] = field(default_factory=dict)  # by state, for that conversion
    sharing: Sharing = Sharing()  # whether the samples are pooled, or the conditions are used as a prior
    map_step: float = 0.0  # the time step of a map (a discrete-time law); zero for a differential equation
    # First values of the nonlinear parameters inside the terms, which go with the surrogates' means. If this
    # is None, each parameter's own starting value is used.
    initial_parameters: Array | None = None
    weak_form: bool = False  # whether a PDE is fitted in weak form, integrated against test functions

    @property
    def library(self) -> Library:
        """The candidate terms."""
        return self.centring.library

    @property
    def runs(self) -> Sequence[Run]:
        """The runs of the top level."""
        return self.levels[0]

    @property
    def is_time_series(self) -> bool:
        """Whether time is the only axis, so that the law is an ODE or a map."""
        return len(self.library.variables.axes) == 1

    @cached_property
    def parameter_layout(self) -> ParameterLayout:
        """Where each nonlinear parameter stands in a fit's vector of them."""
        return ParameterLayout(self.library.parameters, len(self.runs))

    @property
    def all_states_measured(self) -> bool:
        """Whether every state has samples of its own."""
        return self.runs[0].states.keys() >= set(self.library.variables.states)

    @cached_property
    def short_waves(self) -> ShortWaves:
        """How a PDE's terms respond to short waves, about the means of the states, inputs and coordinates."""
        variables, run, layout = self.library.variables, self.runs[0], self.parameter_layout
        means = dict(zip(variables.axes, run.box.mean(0)))
        means |= {name: samples.values.mean() for name, samples in {**run.states, **run.inputs}.items()}
        uniform = {Symbol(name): np.array(mean) for name, mean in means.items()}
        uniform |= layout.by_symbol(layout.padded_with_starting_values(self.initial_parameters), run=0)
        return ShortWaves.of(self.library, uniform, self.length_scales[1:])

    def run_name(self, run: int) -> str:
        """Return the name of a run, for a message."""
        return f"run {self.runs[run].label or run}"

    def patch_name(self, run: int, box: Array) -> str:
        """Return a message's name for a patch: the part of a run between two corners, `box` (2, axes)."""
        axes = zip(self.library.variables.axes, box.T)
        ranges = ", ".join(f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in axes)
        return f"the patch of {self.run_name(run)} with {ranges}"

    def box(self, run: int) -> Array:
        """Return the lower and upper corner (2, axes) of a run's domain.

        It holds the samples, and reaches the initial time and the boundaries of a lower level's conditions.
        """
        box = self.runs[run].box.copy()
        if run in self.conditions:
            low, high = self.conditions[run].box
            # The last time, box[1, 0], stays that of the samples.
            box[0], box[1, 1:] = np.minimum(box[0], low), np.maximum(box[1], high)[1:]
        return box

    def with_library(self, library: Library) -> Self:
        """Return the same problem with other candidate terms."""
        return replace(self, centring=replace(self.centring, library=library))

    def with_lower_samples_added(self, lower: Sequence[LowerLevel]) -> Self:
        """Return the problem with the samples of these lower levels added, in the top level's units."""
        names = self.library.variables.quantities
        noise = np.reshape(
            [[level.noise_deviation(name) for name in names] for level in lower], (-1, len(names))
        )
        levels = [self.runs, *(level.calibrated() for level in lower)]
        top_noise = self.noise[:1]
        return replace(self, levels=levels, noise=np.vstack([top_noise, noise / self.state_scale]))
