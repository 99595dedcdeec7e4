"""The assembly of a container's runs: finding the times, coordinates and inputs that go with the states.

A part is a set of one run's variables that have the same times and coordinates; its clock is the array of
those times. Most runs have one part. A run's key is the steps of its states' paths that set it apart from the
other runs.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mfsindy.data.checks import MOST_VALUES
from mfsindy.data.containers.axes import Coordinates
from mfsindy.data.containers.listing import Path, Variable, same_values, spans
from mfsindy.data.containers.nearby import Nearby, is_above
from mfsindy.data.names import RUN, SPACE, find, listed
from mfsindy.data.reading.options import ReadOptions
from mfsindy.errors import InputError


@dataclass
class Part:
    """Those variables of one run that have the same times and coordinates."""

    clock: Variable
    coordinates: list[Variable] = field(default_factory=list)
    states: list[Variable] = field(default_factory=list)
    inputs: list[Variable] = field(default_factory=list)
    companions: list[Variable] = field(
        default_factory=list
    )  # other columns, which may give positions or runs

    @property
    def variables(self) -> list[Variable]:
        """All its variables, in whatever role."""
        return [self.clock, *self.coordinates, *self.states, *self.inputs, *self.companions]

    @property
    def is_table(self) -> bool:
        """Whether all its arrays have one shape, as columns do, or a field with a mesh grid of times."""
        return all(variable.shape == self.clock.shape for variable in self.variables)

    @property
    def times_repeat(self) -> bool:
        """Whether the times may repeat: they are text, or do not strictly increase."""
        if self.clock.size > MOST_VALUES:  # it will be refused in any case, so it is not loaded
            return False
        times = self.clock.values.ravel()
        return times.dtype.kind not in "iufMm" or not np.all(times[1:] > times[:-1])

    def count(self, options: ReadOptions) -> int:
        """Return the number of state values that the part will give, without loading the states."""
        count = 0
        for variable in self.states:
            entries = list(filter(variable.is_selected_by, options.states or []))
            may_be_space = not entries and options.space is None and variable.short.lower() in SPACE
            if entries and not any(map(variable.is_named_by, entries)):  # some columns of a matrix
                count += len(entries) * variable.size // min(variable.shape)
            elif not (may_be_space and self.is_table and self.times_repeat):
                count += variable.size
        return count


def is_run_label(variable: Variable, options: ReadOptions) -> bool:
    """Return whether the variable says which run each sample belongs to."""
    if options.run:
        return bool(find(options.run, [variable.name]))
    return bool(RUN.fullmatch(variable.name)) and not any(map(variable.is_named_by, options.states or []))


class Assembly:
    """The search for what each run's states need, which never takes anything from another run.

    `runs` has the states under each run's key, and `inputs` the variables that match each entry of
    `--inputs`.
    """

    def __init__(
        self,
        runs: Mapping[Path, Sequence[Variable]],
        inputs: Sequence[Sequence[Variable]],
        clocks: Mapping[Variable, Variable],
        coordinates: Coordinates,
        options: ReadOptions,
    ) -> None:
        self.runs, self.clocks, self.coordinates, self.options = runs, clocks, coordinates, options
        self.inputs = [Nearby(namesakes) for namesakes in inputs]
        self.run_of_place = {variable.place: key for key, states in runs.items() for variable in states}
        self.variables_of_clock = defaultdict(list)
        for variable, clock in clocks.items():
            self.variables_of_clock[clock].append(variable)

    def parts(self, key: Path) -> list[Part]:
        """Return a run's states, grouped into parts."""
        parts: list[Part] = []
        for state in self.runs[key]:
            self._part_of(state, parts).states.append(state)
        return parts

    def add_inputs(self, key: Path, parts: list[Part]) -> bool:
        """Add each input to the run's parts, and return whether the run has all the inputs.

        An input joins the first part unless it has separate times.
        """
        main = parts[0]
        complete = True
        lengths = {*main.clock.shape, *map(self.coordinates.length, main.coordinates)}

        def has_separate_times(v: Variable) -> bool:
            clock = self.clocks.get(v)
            return clock is not None and is_above(clock, v.place) and not same_values(clock, main.clock)

        def fits(v: Variable) -> bool:
            if not self._may_use(key, v):
                return False
            return spans(v, main.clock) or set(v.shape) <= lengths or has_separate_times(v)

        for nearby in self.inputs:
            nearest = nearby.nearest(main.states[0].place, fits)
            if len(nearest) > 1:
                raise InputError(
                    f"Any of {listed(map(str, nearest))} may be the input of {main.states[0]}. Choose by "
                    "path with --inputs."
                )
            if not nearest:
                complete = False
            for variable in nearest:
                part = self._part_of(variable, parts) if has_separate_times(variable) else main
                if variable not in part.variables:
                    part.inputs.append(variable)
        return complete

    def add_companions(self, key: Path, part: Part) -> None:
        """Add to a part that is a table the other columns that may give its positions or runs.

        They are those that are named so. Where times repeat, any numeric column that `--states` has left out
        may be what tells the rows apart.
        """
        if not part.is_table:
            return
        options = self.options
        taken = {variable.short for variable in part.variables}
        for v in self.variables_of_clock[part.clock]:
            if v.shape == part.clock.shape and v.short not in taken and self._may_use(key, v):
                is_named = is_run_label(v, options) or any(map(v.is_named_by, options.space or []))
                if is_named or (options.states and not v.text and part.times_repeat):
                    part.companions.append(v)
                    taken.add(v.short)

    def _part_of(self, variable: Variable, parts: list[Part]) -> Part:
        """Return the part with the variable's times and coordinates, and append it if it is new."""
        clock = self.clocks[variable]
        axes = [clock, *self.coordinates.spanned_by(variable, clock)]
        for part in parts:
            part_axes = [part.clock, *part.coordinates]
            if len(part_axes) == len(axes) and all(map(same_values, part_axes, axes)):
                return part
        parts.append(Part(clock, axes[1:]))
        return parts[-1]

    def _may_use(self, key: Path, variable: Variable) -> bool:
        """Return whether a run may use the variable, because it is not inside another run's group."""
        if is_above(variable, self.runs[key][0].place):
            return True
        groups = (variable.place[:depth] for depth in range(len(variable.place), 0, -1))
        return next((self.run_of_place[group] for group in groups if group in self.run_of_place), key) == key
