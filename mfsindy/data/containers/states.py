"""Which of the variables that span time are states."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mfsindy.data.checks import FEWEST_SAMPLES, MOST_VALUES
from mfsindy.data.containers.axes import Coordinates
from mfsindy.data.containers.listing import Cell, Path, Variable, mesh_vector
from mfsindy.data.reading.labelled_arrays import MOST_COMPONENTS
from mfsindy.data.reading.options import ReadOptions

Clocks = Mapping[Variable, Variable]


def named_states(candidates: Sequence[Variable], options: ReadOptions, partial: bool) -> list[Variable]:
    """Those that `--states` picks. It picks none where it gives new names to the columns of a matrix."""
    entries = options.states or []
    picked = [variable for variable in candidates if any(map(variable.answers_to, entries))]
    if not partial and not all(any(variable.answers_to(entry) for variable in picked) for entry in entries):
        return []
    originals = {variable.name for variable in picked if not variable.alias}
    return [variable for variable in picked if not (variable.alias and variable.name in originals)]


def inferred_states(
    candidates: Sequence[Variable], variables: Sequence[Variable], clocks: Clocks, coordinates: Coordinates
) -> list[Variable]:
    """Each rule narrows the choice, unless it would leave nothing."""
    states = list(candidates)

    def keep(wanted: Callable[[Variable], object]) -> None:
        states[:] = list(filter(wanted, states)) or states

    keep(lambda v: not (v.alias or v.text) and v.path != ("ans",))
    samples: Counter[str] = Counter()
    for variable in states:
        samples[variable.name] += clocks[variable].size
    keep(lambda v: samples[v.name] >= FEWEST_SAMPLES)

    # A cell makes runs if all of it spans time, or goes with a cell of times. Any other holds odds and ends.
    mixed = {_cell(v) for v in variables if v.size and v not in clocks} - {None}
    keep(lambda v: _cell(v) not in mixed or clocks[v].place == v.place)

    # A log or a calibration with times of its own lies deeper than the data, and holds other names.
    names = defaultdict(set)
    for variable in states:
        names[clocks[variable]].add(variable.name)
    depth = min(len(clock.place) for clock in names)
    outermost = {frozenset(own) for clock, own in names.items() if len(clock.place) == depth}
    keep(lambda v: frozenset(names[clocks[v]]) in outermost)

    # Beside a field, a series in time is a summary of it or an input.
    axes = {variable: coordinates.of(variable, clocks[variable]) for variable in states}
    grids = {coordinate for own in axes.values() for coordinate in own}
    keep(lambda v: v not in grids)
    most = max(len(axes[variable]) for variable in states)
    keep(lambda v: len(axes[v]) == most)

    # `du` beside `u` is an answer key.
    matrices = {v.name for v in states if len(v.shape) > len(clocks[v].shape)}
    keep(lambda v: not (v.name[:1] == "d" and v.name[1:] in matrices))

    # A matrix too wide to be states is no data, unless a vector to match makes it a field that needs --space.
    vectors = {v.size for v in variables if len(v.shape) == 1 and v not in clocks and v not in names}
    nodes = {v: clocks[v].size * np.prod([coordinates.length(c) for c in axes[v]]) for v in states}
    keep(lambda v: v.size <= MOST_COMPONENTS * nodes[v] or vectors & set(v.shape) - {clocks[v].size})

    if sum(variable.size for variable in states) <= MOST_VALUES:  # else nothing is read before it is refused
        keep(lambda v: not _repeats(v, [clocks[v], *axes[v]]))
    return states


def _cell(variable: Variable) -> Path | None:
    return variable.path[:-1] if isinstance(variable.path[-1], Cell) else None


def _repeats(variable: Variable, axes: Sequence[Variable]) -> bool:
    """Whether it is a copy or a mesh grid of one of its axes."""
    own = mesh_vector(variable)
    return any(np.array_equal(own, mesh_vector(axis)) for axis in axes)
