"""What every back end is given: the samples, the candidate terms and a first estimate of the states."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from mfsindy.data.observations import Array, Run
from mfsindy.likelihood.calibration import Calibration, LowerLevel
from mfsindy.likelihood.conditions import Conditions
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.candidates.library import Library
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.model.parameters import ParameterLayout


@dataclass(frozen=True, eq=False)
class Problem:
    """The inputs of a joint fit of the law and the states.

    A run is one experiment. A quantity is a state or an observed function of the states. The surrogates are
    the Gaussian processes that were fitted to each quantity, and every fit starts from their means.
    """

    centring: Centring  # the library of candidate terms, and the centres of their variables
    levels: Sequence[Sequence[Run]]  # the runs of each fidelity level in the fit, the top level first
    surrogate_mean: Callable[[int, Array], Array]  # run, points (n, axes) -> values (n, quantities)
    length_scales: Array  # (axes,) of the surrogates, time first
    shift: Array  # (quantities,); fits work on (value - shift)/scale
    scale: Array  # (quantities,)
    noise: Array  # (levels, quantities) the surrogates' standard deviations of the noise, divided by scale
    rate_deviation: Array  # (states,) the surrogates' typical error in the left-hand side
    user_noise_kinds: frozenset[str] | None = None  # the kinds of noise, if the user has stated them
    held_inputs: frozenset[str] = frozenset()  # stated to keep their value from one sample to the next
    lower_level_terms: Array | bool = False  # (equations, terms) whether a lower level's law has the term
    lower_levels: Sequence[LowerLevel] = ()  # whose samples may be pooled with the top level's
    # By run, a lower level's initial and boundary conditions, and the units that they were converted by.
    conditions: Mapping[int, Conditions] = field(default_factory=dict)
    calibrations: Mapping[str, Calibration] = field(default_factory=dict)
    sharing: Sharing = Sharing()  # what is assumed to be shared with the lower levels
    map_step: float = 0.0  # the time step if the law is a map, and zero for a differential equation
    initial_parameters: Array | None = None  # that go with the surrogates' means; by default, the starts
    weak_form: bool = False  # whether a PDE is fitted in weak form

    @property
    def library(self) -> Library:
        """The candidate terms."""
        return self.centring.library

    @property
    def runs(self) -> Sequence[Run]:
        """The runs of the top level."""
        return self.levels[0]

    @property
    def is_series(self) -> bool:
        """Whether time is the only axis, so that the law is an ODE or a map."""
        return len(self.library.variables.axes) == 1

    @cached_property
    def layout(self) -> ParameterLayout:
        """Where each nonlinear parameter stands in a fit's vector of them."""
        return ParameterLayout(self.library.parameters, len(self.runs))

    @property
    def all_states_measured(self) -> bool:
        """Whether every state has samples of its own."""
        return self.runs[0].states.keys() >= set(self.library.variables.states)

    def run_name(self, run: int) -> str:
        """Return the name of a run, for a message."""
        return f"run {self.runs[run].label or run}"

    def patch_name(self, run: int, box: Array) -> str:
        """Return the name of the part of a run within a box (2, axes), for a message."""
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
            box[0], box[1, 1:] = np.minimum(box[0], low), np.maximum(box[1], high)[1:]
        return box

    def with_library(self, library: Library) -> Self:
        """Return the same problem with other candidate terms."""
        return replace(self, centring=replace(self.centring, library=library))

    def with_levels(self, lower: Sequence[LowerLevel]) -> Self:
        """Return the problem with the samples of these lower levels added, in the top level's units."""
        names = self.library.variables.quantities
        noise = np.reshape(
            [[level.noise_deviation(name) for name in names] for level in lower], (-1, len(names))
        )
        levels = [self.runs, *(level.calibrated() for level in lower)]
        return replace(self, levels=levels, noise=np.vstack([self.noise[:1], noise / self.scale]))
