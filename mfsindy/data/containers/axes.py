"""The axes of a container's variables: which array holds their times, and which their space coordinates.

A clock is an array of times. A variable spans a clock or a coordinate if one of its dimensions has that
length. Where several arrays fit, the nearest in the container's tree is taken. A variable's place is its path
without its name.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from mfsindy.data.checks import FEWEST_POSITIONS, MOST_VALUES
from mfsindy.data.containers.listing import (
    Path,
    Variable,
    describe_paths,
    mesh_vector,
    same_values,
    short_name,
    spans,
)
from mfsindy.data.containers.nearby import Nearby, is_above
from mfsindy.data.names import SPACE, find, is_surely_time, listed, require, source_name, time_candidates
from mfsindy.data.reading.dates import from_array
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.steps import check_step, is_step_name, stored_step
from mfsindy.errors import InputError


class Coordinates:
    """The arrays that may be space coordinates.

    They are those that `--space` names, or else those named x, y and z and any others of `--axes`.
    """

    def __init__(self, variables: Sequence[Variable], options: ReadOptions) -> None:
        arrays = [variable for variable in variables if variable.size > 1]
        if options.space is None:
            axes = [[v for v in arrays if short_name(v.name).lower() == axis] for axis in SPACE]
            axes += [[v for v in arrays if v.name == name] for name in _other_axes(arrays, options)]
        else:
            names = list(dict.fromkeys(variable.name for variable in arrays))
            wanted = [require(source_name(entry), names, "--space") for entry in options.space]
            axes = [[variable for variable in arrays if variable.name == name] for name in wanted]
        self._candidates_by_axis = [Nearby(axis) for axis in axes]
        self._places_and_names = {(variable.place, variable.name) for variable in arrays}
        self._name_counts = Counter(variable.name for variable in arrays)
        self._are_stated = bool(options.space or options.axes)
        # A short x beside an ODE's matrix of states is an initial state or a setting.
        self._shortest = FEWEST_POSITIONS if options.space is None else 2
        self._lengths: dict[Variable, int] = {}

    def spanned_by(self, variable: Variable, clock: Variable | None = None) -> list[Variable]:
        """Return the coordinates that the variable spans, in the dimensions that its clock does not take."""
        free_lengths = Counter(variable.shape) - Counter(clock.shape if clock else ())
        if not free_lengths or len(variable.shape) < 2:
            return []
        spanned = []
        for candidates in self._candidates_by_axis:
            fitting = candidates.nearest(
                variable.place, lambda c: self._fits(c, variable, free_lengths), all_branches=True
            )
            if not fitting:
                continue
            best = min(fitting, key=lambda c: (c.name not in SPACE, len(c.shape)))
            for other in fitting:
                if other.name == best.name and not same_values(other, best):
                    raise InputError(f"Either {best} or {other} may go with {variable}. Choose with --space.")
            spanned.append(best)
            free_lengths[self.length(best)] -= 1
        return spanned

    def _fits(self, coordinate: Variable, variable: Variable, free_lengths: Counter[int]) -> bool:
        """Return whether a coordinate can belong to one of the variable's dimensions that are still free."""
        if coordinate is variable or Counter(coordinate.shape) - Counter(variable.shape):
            return False
        length = self.length(coordinate)
        if length < self._shortest or free_lengths[length] < 1:
            return False
        is_beside_namesake = (coordinate.place, variable.name) in self._places_and_names
        if is_beside_namesake and not is_above(coordinate, variable.place):
            # It belongs to another run, and only serves this one if it is the only array of its name.
            return self._name_counts[coordinate.name] == 1
        # An x as long as time may be a state, and the square matrix its covariance.
        return self._are_stated or variable.shape.count(length) < 2 or _is_monotonic(coordinate)

    def length(self, coordinate: Variable) -> int:
        """Return a coordinate's number of positions, or 0 if it is neither a vector nor a mesh grid."""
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


def _is_monotonic(coordinate: Variable) -> bool:
    values = mesh_vector(coordinate).real
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def find_clocks(
    variables: Sequence[Variable],
    coordinates: Coordinates,
    options: ReadOptions,
    partial: bool,
    notes: list[str],
) -> dict[Variable, Variable]:
    """Return the clock of each variable that spans one, or raise an InputError if none does.

    Without any array of times, clocks are made from a step. With `partial`, as for a lower fidelity level,
    the times need not agree with `--dt`.
    """
    arrays = [variable for variable in variables if variable.size > 1]
    steps = [v for v in variables if v.size == 1 and v.load and not v.text and is_step_name(v.name)]
    chosen = _named_clocks(arrays, options, has_stored_step=bool(steps))
    if not chosen:
        if clocks := _clocks_from_steps(arrays, steps, coordinates, options, notes):
            return clocks
        raise InputError(
            "No array is named t or time. Name the time array with --time, or give the step with --dt. "
            f"It holds {listed(describe_paths(variables), 20) or 'nothing'}."
        )
    names = {clock.name for clock in chosen}
    # Clocks of the same name compete at first, so that another run's variables do not take the chosen ones.
    namesakes = [variable for variable in arrays if variable.name in names]
    clocks = _assign_clocks(arrays, namesakes, chosen) or _assign_clocks(arrays, chosen, chosen)
    if not clocks:
        shapes = listed(
            (f"{v} {v.shape or f'({v.remark})'}" for v in variables if v.size > 1 or v.remark), 20
        )
        cause = f"No array spans the times in {listed(map(str, chosen))}, or it is open which. See --time"
        raise InputError(f"{cause}. The arrays are {shapes}.")
    if options.dt is not None and not partial:
        for clock in set(clocks.values()):
            if not clock.text:
                check_step(str(clock), from_array(clock.values).values, options.dt)
    return clocks


def _named_clocks(
    arrays: Sequence[Variable], options: ReadOptions, *, has_stored_step: bool
) -> list[Variable]:
    """Return the arrays that `--time` names, or else those whose names are most likely to mean time."""
    names = list(dict.fromkeys(variable.name for variable in arrays))
    # `--time t` may also refer to the times that a stored step will give.
    if options.time and not (options.time == "t" and has_stored_step and not find("t", names)):
        if not find(options.time, names):
            at_path = [variable for variable in arrays if variable.matches_path(options.time)]
            if at_path:
                return at_path
        name = require(options.time, names, "--time")
        return [variable for variable in arrays if variable.name == name]
    named = [
        v for v in arrays if time_candidates([v.name]) and (options.dt is None or is_surely_time(v.name))
    ]
    # Times that nothing spans, such as `tspan`, give way to other times or to a step. Text gives way too.
    spanned = _spanned_clocks(named, arrays)
    if spanned or has_stored_step or options.dt:
        named = spanned
    named = [v for v in named if not v.text] or named
    best_names = set(time_candidates([variable.name for variable in named]))
    clocks = [variable for variable in named if variable.name in best_names]
    _check_unambiguous(clocks, arrays)
    return clocks


def _check_unambiguous(clocks: Sequence[Variable], arrays: Sequence[Variable]) -> None:
    """Raise an InputError if one group has two clocks that differ in both name and values."""
    first_in_group: dict[Path, Variable] = {}
    for clock in clocks:
        group = tuple(step for step in clock.place if isinstance(step, str))
        other = first_in_group.setdefault(group, clock)
        if other.name != clock.name and not same_values(other, clock):
            raise InputError(
                f"Any of {listed(describe_paths(clocks))} may be time. Name the time array with --time. The "
                f"arrays are {listed(describe_paths(arrays), 20)}."
            )


def _assign_clocks(
    arrays: Sequence[Variable], clocks: Sequence[Variable], chosen: Sequence[Variable]
) -> dict[Variable, Variable]:
    """Return for each array the nearest of the `clocks` that it spans, if that is among the `chosen`."""
    all_clocks, wanted = set(clocks), set(chosen)
    nearby = Nearby(_spanned_clocks(clocks, arrays))
    assigned = {}
    for variable in arrays:
        if variable in all_clocks:
            continue
        nearest = nearby.nearest(variable.place, partial(spans, variable))
        fitting = [clock for clock in nearest if clock in wanted]
        if _is_unambiguous(fitting, variable):
            assigned[variable] = fitting[0]

    clocks_by_name = defaultdict(set)
    for variable, clock in assigned.items():
        if is_above(clock, variable.place):
            clocks_by_name[variable.name].add(clock)
    places_with_clocks = {clock.place for clock in clocks}

    def may_borrow(variable: Variable) -> bool:
        """Return whether it may take times from a side branch, which must not be one of several runs."""
        runs = len(clocks_by_name[variable.name])
        if variable.place in places_with_clocks:
            runs += 1
        return runs < 2

    return {v: clock for v, clock in assigned.items() if is_above(clock, v.place) or may_borrow(v)}


def _is_unambiguous(nearest: Sequence[Variable], variable: Variable) -> bool:
    """Return whether the first of the nearest arrays is the only one, or is above the variable."""
    return len(nearest) == 1 or (len(nearest) > 1 and is_above(nearest[0], variable.place))


def _spanned_clocks(clocks: Sequence[Variable], arrays: Sequence[Variable]) -> list[Variable]:
    """Return the clocks whose length, or whole shape, some array of another name has."""
    names = defaultdict(set)
    for variable in arrays:
        for shape in (variable.shape, *((n,) for n in variable.shape)):
            names[shape].add(variable.name)
    return [clock for clock in clocks if len(names[clock.shape]) > 1]


def _clocks_from_steps(
    arrays: Sequence[Variable],
    steps: Sequence[Variable],
    coordinates: Coordinates,
    options: ReadOptions,
    notes: list[str],
) -> dict[Variable, Variable]:
    """Return evenly spaced times for each array that has a step, from `--dt` or the nearest of `steps`.

    Time runs along the dimension that `--axes` gives, or else along the longest one that is not space.
    """

    @cache
    def clock(count: int, step: float) -> Variable:
        return Variable(("t",), (count,), lambda: np.arange(count) * step)

    nearby = Nearby(steps)
    clocks = {}
    for variable in arrays:
        other_lengths = Counter(variable.shape) - Counter(
            map(coordinates.length, coordinates.spanned_by(variable))
        )
        count = (
            max(other_lengths) if max(other_lengths, default=0) >= FEWEST_POSITIONS else max(variable.shape)
        )
        if options.axes and len(options.axes) == len(variable.shape) and "t" in options.axes:
            count = variable.shape[options.axes.index("t")]
        nearest_steps = nearby.nearest(variable.place, lambda step: step.values.dtype.kind in "iuf")
        if options.dt is not None:
            clocks[variable] = clock(count, options.dt)
        elif _is_unambiguous(nearest_steps, variable):
            clocks[variable] = clock(
                count, stored_step(nearest_steps[0].name, nearest_steps[0].values.ravel(), notes)
            )
    return clocks
