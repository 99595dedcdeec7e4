"""Which columns of a table are time, space, runs, states and inputs.

The flags decide first, and the remaining columns are `unassigned` until their role is inferred. A frame is
the set of rows that have the same run and time. If frames have several rows, the table may be a field.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mfsindy.data.names import (
    COUNTER,
    REMARK,
    RUN,
    SPACE,
    find,
    listed,
    require,
    select,
)
from mfsindy.data.observations import Array
from mfsindy.data.reading.dates import Times
from mfsindy.data.reading.options import Caution, ReadOptions
from mfsindy.data.steps import check_step
from mfsindy.data.tables import quantities
from mfsindy.data.tables.columns import Columns, group_numbers
from mfsindy.data.tables.labels import run_numbers
from mfsindy.data.tables.measurements import StateColumns, group_by_state
from mfsindy.data.tables.time_column import find_time, restates_time, stepped_times
from mfsindy.errors import InputError

_REPEATING_ROWS_PER_FRAME = 1.5  # from this average on, times count as repeating
_ROWS_PER_FRAME = 4  # fewer rows at a time are repeated measurements, not a field


@dataclass(frozen=True)
class Roles:
    """What a table's columns hold."""

    time: str
    times: Times  # of each row
    space: list[str]
    runs: Array  # the number of each row's run, or -1 if it has none
    run_labels: list[str]
    states: dict[str, StateColumns]
    inputs: dict[str, str]  # the column of each


def assign_roles(columns: Columns, partial: bool) -> Roles:
    """Return the roles of the columns: first those that the flags state, and then the inferred ones.

    With `partial`, as for a lower fidelity level, states and inputs that the flags name may be absent.
    """
    options = columns.options
    time, times, time_columns = find_time(columns)
    unassigned = [name for name in columns.names if name not in time_columns]
    replicates = quantities.replicates(unassigned)
    inputs = select(options.inputs or [], unassigned, "--inputs", partial=partial)
    selectable = list(dict.fromkeys([*unassigned, *replicates]))
    stated_states = select(options.states or [], selectable, "--states", partial=partial)
    stated_space = _stated_space(options, unassigned)
    space = list(select(stated_space or [], unassigned, "--space").values())
    run = _stated_run(options, unassigned, partial)
    stated = [*inputs.values(), *stated_states.values(), *space, *filter(None, [run])]
    if duplicate := next((name for name in stated if stated.count(name) > 1), None):
        raise InputError(f"The column {duplicate!r} is named for two roles.")
    unassigned = [name for name in unassigned if name not in stated]

    if run is None:
        run = next(filter(RUN.fullmatch, unassigned), None)
        unassigned = [name for name in unassigned if name != run]
    runs, run_labels = _number_runs(columns, run, times)
    if times is None:
        series = group_numbers(runs, *map(columns.numbers, space))
        times = Times(stepped_times(columns, time_columns, runs, series))
    else:
        check_step(time, times.values, None if partial else options.dt)
        unassigned = _without_replicate_label(columns, unassigned)
    if stated_space is None:
        frames = group_numbers(runs, times.values)
        space = _infer_space(columns, frames, unassigned, has_state=bool(stated_states))
        unassigned = [name for name in unassigned if name not in space]
    if options.states is None:
        states = _infer_states(columns, unassigned, times, runs)
    else:
        states = _stated_state_columns(columns, stated_states, replicates, unassigned)
    if not states:
        raise InputError(f"It has no column to take as a state. Its columns are {', '.join(columns.names)}.")
    return Roles(time, times, space, runs, run_labels, states, inputs)


def _stated_run(options: ReadOptions, unassigned: list[str], partial: bool) -> str | None:
    """Return the column that `--run` names, or None."""
    if not options.run:
        return None
    return find(options.run, unassigned) if partial else require(options.run, unassigned, "--run")


def _number_runs(columns: Columns, run: str | None, times: Times | None) -> tuple[Array, list[str]]:
    """Return the number of each row's run and the runs' labels. Without a column `run`, there is one run."""
    row_times = np.arange(float(len(columns.table.frame))) if times is None else times.values
    if run is None:
        return np.zeros(len(row_times), int), [""]
    return run_numbers(columns, run, row_times)


def _stated_state_columns(
    columns: Columns, stated: dict[str, str], replicates: dict[str, list[str]], unassigned: list[str]
) -> dict[str, StateColumns]:
    """Return the columns of the states that `--states` names, and note their unused standard deviations."""
    columns.table.notes.extend(
        f"{name} was left out; --sigma {new}={name} makes it the standard deviations of {new}"
        for name, described in quantities.deviations([*unassigned, *stated.values()]).items()
        for new, old in stated.items()
        if old == described and name in unassigned
    )
    return {
        new: StateColumns([old] if old in columns.names else replicates[old]) for new, old in stated.items()
    }


def _stated_space(options: ReadOptions, unassigned: list[str]) -> list[str] | None:
    """Return the columns of `--space`, or else those of `--axes`; None if they are to be inferred."""
    if options.space is not None:
        return options.space
    named = [name for axis in options.axes or () if (name := find(axis, unassigned)) and axis != options.run]
    # x, y and z come first and in that order, and any others follow as they were given.
    rank = {axis: i for i, axis in enumerate(SPACE)}
    return sorted(named, key=lambda name: rank.get(name.lower(), len(SPACE))) or None


def _without_replicate_label(columns: Columns, unassigned: list[str]) -> list[str]:
    """Return the names without a column such as `replicate`, which only labels repeated measurements."""
    labels = list(filter(quantities.REPLICATE_LABEL.fullmatch, unassigned))
    columns.table.notes.extend(
        f"the column {name} labels repeated measurements (--run {name} makes them separate runs)"
        for name in labels
    )
    return [name for name in unassigned if name not in labels]


def _infer_states(
    columns: Columns, unassigned: list[str], times: Times, runs: Array
) -> dict[str, StateColumns]:
    """Return the states among the columns that have no other role, each with the columns that it takes."""
    notes = columns.table.notes
    states = group_by_state(columns, unassigned)
    for name in [name for name, state in states.items() if state.values == [name]]:
        if not _is_state(columns, name, unassigned, runs):
            del states[name]
        elif restates_time(columns, name, times, runs):
            notes.append(f"the column {name} only restates the time and was left out")
            del states[name]
    nameless = [name for name in states if name in columns.unnamed - {"t"}]
    if columns.table.has_header and nameless:
        note = f"{listed(nameless)} had no heading, and each is read as a state of its own"
        notes.append(Caution(f"{note}. Replicates are headed A_rep1, A_rep2 and so on"))
    order = np.lexsort((times.values.real, runs))
    single_columns = {
        name: columns.measured(name).values.real[order] for name in states if name in unassigned
    }
    for name in quantities.totals(single_columns, times.values.real[order]):
        notes.append(f"{name} is the sum of the other states and was left out")
        del states[name]
    notes += quantities.look_like_replicates(single_columns)
    return states


def _infer_space(columns: Columns, frames: Array, unassigned: list[str], *, has_state: bool) -> list[str]:
    """Return those of x, y and z that tell the rows of one frame apart.

    `frames` numbers each row's frame. Unless the flags name a state (`has_state`), one column is kept to be
    the state. If some other column tells the rows apart, its role is open, and this raises an InputError.
    """
    row_count, frame_count = len(frames), frames.max() + 1
    if row_count < _REPEATING_ROWS_PER_FRAME * frame_count:
        return []

    def recurs(name: str) -> bool:
        return columns.series[name].nunique() <= row_count / _ROWS_PER_FRAME

    def varies_within_frames(name: str) -> bool:
        values = pd.Series(columns.measured(name).values.real)
        return bool((values - values.groupby(frames).transform("mean")).var() > 0.25 * values.var())

    candidates = []
    if row_count >= _ROWS_PER_FRAME * frame_count:
        named = filter(None, (find(axis, unassigned) for axis in SPACE))
        candidates = [name for name in named if not columns.is_text(name) and varies_within_frames(name)]
    space: list[str] = []
    groups = frames  # of the rows that agree in run, time and the space columns so far
    for name in filter(recurs, candidates):
        finer = group_numbers(groups, columns.numbers(name))
        if finer.max() > groups.max() or len(unassigned) > len(space) + 1:
            space.append(name)
            groups = finer
    if groups.max() + 1 > row_count / _REPEATING_ROWS_PER_FRAME:
        return space

    others = [name for name in unassigned if name not in (*space, *quantities.deviations(unassigned))]
    for name in filter(recurs, others):
        if group_numbers(groups, columns.series[name].to_numpy()).max() + 1 > 1.4 * (groups.max() + 1):
            raise InputError(
                f"Times repeat, and the column {name!r} tells those rows apart. Add --space "
                f"{','.join([*space, name])} "
                f"if it is a position, --run {name} if it labels separate runs, or --long {name}=COLUMN if "
                "it names the quantity that another column measures."
            )
    # The values of the remaining candidates do not recur, so they are points that move between frames.
    moving = [name for name in candidates if name not in space]
    most_moving = len(others) if has_state else len(others) - 1
    return sorted(space + moving[:most_moving], key=candidates.index)


def _is_state(columns: Columns, name: str, unassigned: list[str], runs: Array) -> bool:
    """Return whether a column can be a state. If it holds remarks, row numbers or a constant, note that."""
    notes, series = columns.table.notes, columns.series[name]
    if columns.is_calendar(name) or (
        columns.is_text(name) and (REMARK.fullmatch(name) or series[series != ""].nunique() < 2)
    ):
        notes.append(f"the column {name} holds no numbers and was left out")
        return False
    values = columns.measured(name).values
    if np.isnan(values).all():
        notes.append(f"the column {name} is empty and was left out")
        return False
    numbered = name in columns.unnamed or COUNTER.fullmatch(name)
    if numbered and any(_counts_rows(values, groups) for groups in (np.zeros_like(runs), runs)):
        notes.append(f"the column {name} numbers the rows and was left out")
        return False
    if np.nanmin(values) == np.nanmax(values) and any(
        columns.series[other].nunique() > 1 for other in unassigned
    ):
        notes.append(f"the column {name} is constant and was left out")
        return False
    return True


def _counts_rows(values: Array, groups: Array) -> bool:
    """Return whether the values are consecutive numbers within each group, in any order."""
    order = np.lexsort((values.real, groups))
    return bool((np.diff(values[order])[np.diff(groups[order]) == 0] == 1).all())
