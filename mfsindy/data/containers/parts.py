"""One run's variables, in parts that share their times: states, coordinates and inputs."""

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
    clock: Variable
    coordinates: list[Variable] = field(default_factory=list)
    states: list[Variable] = field(default_factory=list)
    inputs: list[Variable] = field(default_factory=list)
    companions: list[Variable] = field(default_factory=list)  # columns that may give places or runs

    @property
    def variables(self) -> list[Variable]:
        return [self.clock, *self.coordinates, *self.states, *self.inputs, *self.companions]

    @property
    def is_table(self) -> bool:
        """Whether it is columns, or arrays with a coordinate at every node."""
        return all(variable.shape == self.clock.shape for variable in self.variables)

    @property
    def times_repeat(self) -> bool:
        if self.clock.size > MOST_VALUES:  # too large either way
            return False
        times = self.clock.values.ravel()
        return times.dtype.kind not in "iufMm" or not np.all(times[1:] > times[:-1])

    def count(self, options: ReadOptions) -> int:
        """How many values it will give, from its shapes."""
        count = 0
        for variable in self.states:
            entries = list(filter(variable.answers_to, options.states or []))
            may_be_space = not entries and options.space is None and variable.short.lower() in SPACE
            if entries and not any(map(variable.is_called, entries)):  # some columns of a matrix
                count += len(entries) * variable.size // min(variable.shape)
            elif not (may_be_space and self.is_table and self.times_repeat):
                count += variable.size
        return count


def labels_runs(variable: Variable, options: ReadOptions) -> bool:
    if options.run:
        return bool(find(options.run, [variable.name]))
    return bool(RUN.fullmatch(variable.name)) and not any(map(variable.is_called, options.states or []))


class Assembly:
    """Finds for each run's states what else they need, and never takes that from another run."""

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
        self.owners = {variable.place: key for key, states in runs.items() for variable in states}
        self.beside = defaultdict(list)
        for variable, clock in clocks.items():
            self.beside[clock].append(variable)

    def parts(self, key: Path) -> list[Part]:
        parts: list[Part] = []
        for state in self.runs[key]:
            self._part_of(state, parts).states.append(state)
        return parts

    def add_inputs(self, key: Path, parts: list[Part]) -> bool:
        """Whether the run has them all."""
        main, complete = parts[0], True
        lengths = {*main.clock.shape, *map(self.coordinates.length, main.coordinates)}

        def own_times(v: Variable) -> bool:
            clock = self.clocks.get(v)
            return clock is not None and is_above(clock, v.place) and not same_values(clock, main.clock)

        def fits(v: Variable) -> bool:
            return self._may_use(key, v) and (spans(v, main.clock) or set(v.shape) <= lengths or own_times(v))

        for nearby in self.inputs:
            found = nearby.to(main.states[0].place, fits)
            if len(found) > 1:
                raise InputError(
                    f"Any of {listed(map(str, found))} may be the input of {main.states[0]}. Choose by path "
                    "with --inputs."
                )
            complete &= bool(found)
            for variable in found:
                part = self._part_of(variable, parts) if own_times(variable) else main
                if variable not in part.variables:
                    part.inputs.append(variable)
        return complete

    def add_companions(self, key: Path, part: Part) -> None:
        """Where times repeat, any other column may be what tells the rows apart."""
        options, taken = self.options, {variable.short for variable in part.variables}
        for v in self.beside[part.clock] if part.is_table else []:
            if v.shape == part.clock.shape and v.short not in taken and self._may_use(key, v):
                named = labels_runs(v, options) or any(map(v.is_called, options.space or []))
                if named or (options.states and not v.text and part.times_repeat):
                    part.companions.append(v)
                    taken.add(v.short)

    def _part_of(self, variable: Variable, parts: list[Part]) -> Part:
        clock = self.clocks[variable]
        axes = [clock, *self.coordinates.of(variable, clock)]
        for part in parts:
            own = [part.clock, *part.coordinates]
            if len(own) == len(axes) and all(map(same_values, own, axes)):
                return part
        parts.append(Part(clock, axes[1:]))
        return parts[-1]

    def _may_use(self, key: Path, variable: Variable) -> bool:
        if is_above(variable, self.runs[key][0].place):
            return True
        groups = (variable.place[:depth] for depth in range(len(variable.place), 0, -1))
        return next((self.owners[group] for group in groups if group in self.owners), key) == key
