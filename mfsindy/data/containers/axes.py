"""The axes of a container's variables: which span time, by which clock, and with which coordinates."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from mfsindy.data.checks import FEWEST_POSITIONS, MOST_VALUES
from mfsindy.data.containers.listing import (
    Path,
    Variable,
    mesh_vector,
    overview,
    same_values,
    short_name,
    spans,
)
from mfsindy.data.containers.nearby import Nearby, is_above
from mfsindy.data.names import SPACE, find, listed, require, surely_time, time_candidates
from mfsindy.data.reading.dates import from_array
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.steps import check_step, names_a_step, stored_step
from mfsindy.errors import InputError


class Coordinates:
    """The vectors that `--space` names, or else those named x, y and z and any others of `--axes`."""

    def __init__(self, variables: Sequence[Variable], options: ReadOptions) -> None:
        arrays = [variable for variable in variables if variable.size > 1]
        if options.space is None:
            axes = [[v for v in arrays if short_name(v.name).lower() == axis] for axis in SPACE]
            axes += [[v for v in arrays if v.name == name] for name in _other_axes(arrays, options)]
        else:
            names = list(dict.fromkeys(variable.name for variable in arrays))
            wanted = [require(entry.rpartition("=")[2], names, "--space") for entry in options.space]
            axes = [[variable for variable in arrays if variable.name == name] for name in wanted]
        self._nearby = [Nearby(axis) for axis in axes]
        self._places = {(variable.place, variable.name) for variable in arrays}
        self._counts = Counter(variable.name for variable in arrays)
        self._declared = bool(options.space or options.axes)
        # A short x beside an ODE's matrix is a start or a setting.
        self._shortest = FEWEST_POSITIONS if options.space is None else 2
        self._lengths: dict[Variable, int] = {}

    def of(self, variable: Variable, clock: Variable | None = None) -> list[Variable]:
        """Those that it spans besides time."""
        room, found = Counter(variable.shape) - Counter(clock.shape if clock else ()), []

        def fits(coordinate: Variable) -> bool:
            if coordinate is variable or Counter(coordinate.shape) - Counter(variable.shape):
                return False
            if (length := self.length(coordinate)) < self._shortest or room[length] < 1:
                return False
            if (coordinate.place, variable.name) in self._places and not is_above(coordinate, variable.place):
                return self._counts[coordinate.name] == 1  # it is another run's, unless that is all there is
            # An x as long as time may be a state, and the square matrix its covariance.
            return self._declared or variable.shape.count(length) < 2 or _is_sorted(coordinate)

        for nearby in self._nearby if room and len(variable.shape) > 1 else []:
            if fitting := nearby.to(variable.place, fits, past_own=True):
                best = min(fitting, key=lambda c: (c.name not in SPACE, len(c.shape)))
                if rival := next(
                    (c for c in fitting if c.name == best.name and not same_values(c, best)), None
                ):
                    raise InputError(f"Either {best} or {rival} may go with {variable}. Choose with --space.")
                found.append(best)
                room[self.length(best)] -= 1
        return found

    def length(self, coordinate: Variable) -> int:
        """0 if it is neither a vector nor a mesh grid."""
        if coordinate not in self._lengths:
            shape = coordinate.shape
            if len(shape) > 1 and coordinate.size <= MOST_VALUES:
                shape = mesh_vector(coordinate).shape
            self._lengths[coordinate] = shape[0] if len(shape) == 1 else 0
        return self._lengths[coordinate]


def _other_axes(arrays: Sequence[Variable], options: ReadOptions) -> list[str]:
    """Return the arrays that `--axes` names, other than the time and x, y and z."""
    names = list(dict.fromkeys(variable.name for variable in arrays))
    named = [name for axis in options.axes or () if axis != "t" and (name := find(axis, names))]
    times = [find(options.time, names)] if options.time else time_candidates(names)
    return [name for name in named if name not in times and short_name(name).lower() not in SPACE]


def _is_sorted(coordinate: Variable) -> bool:
    values = mesh_vector(coordinate).real
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def find_clocks(
    variables: Sequence[Variable],
    coordinates: Coordinates,
    options: ReadOptions,
    partial: bool,
    notes: list[str],
) -> dict[Variable, Variable]:
    """For each variable that spans a time axis, the variable that holds its times."""
    arrays = [variable for variable in variables if variable.size > 1]
    steps = [v for v in variables if v.size == 1 and v.load and not v.text and names_a_step(v.name)]
    chosen = _named_clocks(arrays, options, stepped=bool(steps))
    if not chosen:
        if clocks := _stepped(arrays, steps, coordinates, options, notes):
            return clocks
        raise InputError(
            "No array is named t or time. Name the time array with --time, or give the step with --dt. "
            f"It holds {listed(overview(variables), 20) or 'nothing'}."
        )
    names = {clock.name for clock in chosen}
    # A variable beside another run's times must not take the chosen ones.
    clocks = _bound(arrays, [v for v in arrays if v.name in names], chosen) or _bound(arrays, chosen, chosen)
    if not clocks:
        shapes = listed(
            (f"{v} {v.shape or f'({v.remark})'}" for v in variables if v.size > 1 or v.remark), 20
        )
        cause = f"No array spans the times in {listed(map(str, chosen))}, or it is open which. See --time"
        raise InputError(f"{cause}. The arrays are {shapes}.")
    for clock in set(clocks.values()) if options.dt is not None and not partial else ():
        check_step(str(clock), np.zeros(0) if clock.text else from_array(clock.values).values, options.dt)
    return clocks


def _named_clocks(arrays: Sequence[Variable], options: ReadOptions, *, stepped: bool) -> list[Variable]:
    names = list(dict.fromkeys(variable.name for variable in arrays))
    if options.time and not (options.time == "t" and stepped and not find("t", names)):
        if not find(options.time, names) and (found := [v for v in arrays if v.lies_at(options.time)]):
            return found
        name = require(options.time, names, "--time")
        return [variable for variable in arrays if variable.name == name]
    named = [v for v in arrays if time_candidates([v.name]) and (options.dt is None or surely_time(v.name))]
    # Times that nothing spans, such as `tspan`, give way, and so does text.
    named = _spanned(named, arrays) or ([] if stepped or options.dt else named)
    named = [v for v in named if not v.text] or named
    best = set(time_candidates([variable.name for variable in named]))
    found, first = [variable for variable in named if variable.name in best], dict[Path, Variable]()
    for clock in found:
        other = first.setdefault(tuple(step for step in clock.place if isinstance(step, str)), clock)
        if other.name != clock.name and not same_values(other, clock):
            raise InputError(
                f"Any of {listed(overview(found))} may be time. Name the time array with --time. The arrays "
                f"are {listed(overview(arrays), 20)}."
            )
    return found


def _bound(
    arrays: Sequence[Variable], clocks: Sequence[Variable], chosen: Sequence[Variable]
) -> dict[Variable, Variable]:
    wanted, excluded, places, found = set(chosen), set(clocks), {clock.place for clock in clocks}, {}
    nearby = Nearby(_spanned(clocks, arrays))
    for variable in (v for v in arrays if v not in excluded):
        fitting = [clock for clock in nearby.to(variable.place, partial(spans, variable)) if clock in wanted]
        if len(fitting) == 1 or (fitting and is_above(fitting[0], variable.place)):
            found[variable] = fitting[0]
    # A group without times does not borrow them from one of several runs.
    own = defaultdict(set)
    for variable, clock in found.items():
        if is_above(clock, variable.place):
            own[variable.name].add(clock)
    return {
        v: clock
        for v, clock in found.items()
        if is_above(clock, v.place) or len(own[v.name]) + (v.place in places) < 2
    }


def _spanned(clocks: Sequence[Variable], arrays: Sequence[Variable]) -> list[Variable]:
    """The clocks whose length some array of another name has."""
    names = defaultdict(set)
    for variable in arrays:
        for shape in (variable.shape, *((n,) for n in variable.shape)):
            names[shape].add(variable.name)
    return [clock for clock in clocks if len(names[clock.shape]) > 1]


def _stepped(
    arrays: Sequence[Variable],
    steps: Sequence[Variable],
    coordinates: Coordinates,
    options: ReadOptions,
    notes: list[str],
) -> dict[Variable, Variable]:
    """Without times, time runs along a variable's longest axis that is not space."""

    @cache
    def clock(count: int, step: float) -> Variable:
        return Variable(("t",), (count,), lambda: np.arange(count) * step)

    nearby, found = Nearby(steps), {}
    for variable in arrays:
        rest = Counter(variable.shape) - Counter(map(coordinates.length, coordinates.of(variable)))
        count = max(rest) if max(rest, default=0) >= FEWEST_POSITIONS else max(variable.shape)
        if options.axes and len(options.axes) == len(variable.shape) and "t" in options.axes:
            count = variable.shape[options.axes.index("t")]
        own = nearby.to(variable.place, lambda step: step.values.dtype.kind in "iuf")
        if options.dt is not None:
            found[variable] = clock(count, options.dt)
        elif len(own) == 1 or (own and is_above(own[0], variable.place)):
            found[variable] = clock(count, stored_step(own[0].name, own[0].values.ravel(), notes))
    return found
