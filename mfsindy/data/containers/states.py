"""The choice of a container's states, among the candidates: the variables that span time.

`clocks` gives each such variable's array of times. A place is a variable's path without its name, and a cell
is a list of arrays, as in MATLAB.
"""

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
    """Return the candidates that `--states` picks, without links to those that are picked already.

    If some entry matches nothing, the list is empty, since the entries may be new names for the columns of a
    matrix. With `partial`, as for a lower fidelity level, such entries are skipped instead.
    """
    entries = options.states or []
    picked = [variable for variable in candidates if any(map(variable.is_selected_by, entries))]
    if not partial and not all(
        any(variable.is_selected_by(entry) for variable in picked) for entry in entries
    ):
        return []
    originals = {variable.name for variable in picked if not variable.alias}
    return [variable for variable in picked if not (variable.alias and variable.name in originals)]


def inferred_states(
    candidates: Sequence[Variable], variables: Sequence[Variable], clocks: Clocks, coordinates: Coordinates
) -> list[Variable]:
    """Return the candidates that look like states.

    A series of rules narrows the choice, and a rule that would leave nothing is skipped.
    """
    states = list(candidates)

    def keep(wanted: Callable[[Variable], object]) -> None:
        states[:] = list(filter(wanted, states)) or states

    # Links, text and MATLAB's last result are no states, nor is anything with too few samples over all runs.
    keep(lambda v: not (v.alias or v.text) and v.path != ("ans",))
    samples: Counter[str] = Counter()
    for variable in states:
        samples[variable.name] += clocks[variable].size
    keep(lambda v: samples[v.name] >= FEWEST_SAMPLES)

    # A cell's elements are runs only if all of them span time, or if they go with a cell of times.
    mixed_cells = {_enclosing_cell(v) for v in variables if v.size and v not in clocks} - {None}
    keep(lambda v: _enclosing_cell(v) not in mixed_cells or clocks[v].place == v.place)

    # A log or a calibration with times of its own lies deeper than the data, and holds other names.
    names_by_clock = defaultdict(set)
    for variable in states:
        names_by_clock[clocks[variable]].add(variable.name)
    depth = min(len(clock.place) for clock in names_by_clock)
    outermost = {frozenset(names) for clock, names in names_by_clock.items() if len(clock.place) == depth}
    keep(lambda v: frozenset(names_by_clock[clocks[v]]) in outermost)

    # Beside a field, a series in time is a summary of it or an input.
    axes = {variable: coordinates.spanned_by(variable, clocks[variable]) for variable in states}
    coordinate_arrays = {coordinate for spanned in axes.values() for coordinate in spanned}
    keep(lambda v: v not in coordinate_arrays)
    most_axes = max(len(axes[variable]) for variable in states)
    keep(lambda v: len(axes[v]) == most_axes)

    # `du` beside the matrix `u` is its true derivative, which benchmarks store as the answer.
    matrices = {v.name for v in states if len(v.shape) > len(clocks[v].shape)}
    keep(lambda v: not (v.name[:1] == "d" and v.name[1:] in matrices))

    # A matrix with too many columns to be states is dropped, unless some vector has the length of its other
    # dimension. Then it may be a field, and it stays so that the user is asked for --space.
    vector_lengths = {
        v.size for v in variables if len(v.shape) == 1 and v not in clocks and v not in names_by_clock
    }
    nodes = {v: clocks[v].size * np.prod([coordinates.length(c) for c in axes[v]]) for v in states}
    keep(lambda v: v.size <= MOST_COMPONENTS * nodes[v] or vector_lengths & (set(v.shape) - {clocks[v].size}))

    # This rule loads the values, so it is skipped for data that will be refused as too large.
    if sum(variable.size for variable in states) <= MOST_VALUES:
        keep(lambda v: not _copies_an_axis(v, [clocks[v], *axes[v]]))
    return states


def _enclosing_cell(variable: Variable) -> Path | None:
    """Return the path of the cell that the variable is an element of, or None."""
    return variable.path[:-1] if isinstance(variable.path[-1], Cell) else None


def _copies_an_axis(variable: Variable, axes: Sequence[Variable]) -> bool:
    """Return whether the variable is a copy or a mesh grid of one of its axes."""
    values = mesh_vector(variable)
    return any(np.array_equal(values, mesh_vector(axis)) for axis in axes)
