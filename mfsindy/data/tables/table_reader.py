"""Reading a table: bring it into one layout, assign roles to its columns, and split its rows into runs."""

import numpy as np
import pandas as pd

from mfsindy.data.checks import MOST_VALUES, check_size
from mfsindy.data.names import (
    numbered_headings,
    time_candidates,
)
from mfsindy.data.observations import Array, Run, Samples
from mfsindy.data.reading import missing
from mfsindy.data.reading.options import Caution, Reading, ReadOptions
from mfsindy.data.tables.columns import Columns, group_numbers
from mfsindy.data.tables.headerless import with_names
from mfsindy.data.tables.long import with_a_column_for_each_quantity
from mfsindy.data.tables.measurements import input_values, samples_of, state_values
from mfsindy.data.tables.roles import assign_roles
from mfsindy.data.tables.table import Table
from mfsindy.data.tables.transposed import with_time_down_the_rows
from mfsindy.data.tables.wide import with_a_row_for_each_sample, with_numeric_header
from mfsindy.errors import InputError

HEAD_ROWS = 20_000  # the first rows of a large table, from which its size is estimated


def read_table(table: Table, options: ReadOptions, *, partial: bool = False) -> Reading:
    """Return the runs in a table.

    With `partial`, as for a lower fidelity level, states and inputs that the flags name may be absent.
    """
    columns = _with_one_layout(table, options, partial)
    roles = assign_roles(columns, partial)
    coords = np.column_stack([roles.times.values, *map(columns.numbers, roles.space)])
    inputs = input_values(columns, roles.inputs)
    states = state_values(columns, roles.states, inputs)
    count = sum(int((~np.isnan(x.values)).sum()) for replicates in states.values() for x in replicates)
    check_size(count, coords.shape[1])

    usable = _usable_rows(columns, roles.time, coords, roles.runs)
    order = np.flatnonzero(usable)[np.argsort(roles.runs[usable], kind="stable")]
    ends = np.bincount(roles.runs[usable], minlength=len(roles.run_labels)).cumsum()[:-1]
    runs = [
        Run(
            {name: samples_of(replicates, coords, rows) for name, replicates in states.items()},
            {name: Samples.of(coords[rows], values[rows]) for name, values in inputs.items()},
            label,
            float(coords[rows, 0].min()),
        )
        for label, rows in zip(roles.run_labels, np.split(order, ends))
        if len(rows)
    ]
    axes = (roles.time, *roles.space)
    column_of = {axis: axis for axis in axes}
    column_of |= {name: state.values[0] for name, state in roles.states.items()}
    column_of |= roles.inputs
    units = {name: columns.units[column] for name, column in column_of.items() if column in columns.units}
    return Reading(axes, runs, units, roles.times.calendar, roles.times.origin, columns.table.notes)


def _with_one_layout(table: Table, options: ReadOptions, partial: bool) -> Columns:
    """Return the table with a row for each time and place, and a column for each quantity."""
    if table.times:  # records from a file that says what is what
        return Columns(table, options)
    table = with_numeric_header(with_time_down_the_rows(table, options), options)
    columns = Columns(table if table.has_header else with_names(table, options), options)
    columns.table.notes.extend(
        Caution(f"the signs in {name} are not used. A bound has its sign in its own cell, as in <0.1")
        for name, series in columns.series.items()
        if series.dtype.kind == "O" and series.isin(["<", ">"]).any()
    )
    return with_a_row_for_each_sample(
        with_a_column_for_each_quantity(columns, partial=partial), partial=partial
    )


def _usable_rows(columns: Columns, time: str, coords: Array, runs: Array) -> Array:
    """Return which rows have a time, a place and a run, and note the others."""
    if np.iscomplexobj(coords):
        raise InputError("Its coordinates are complex numbers.")
    notes = columns.table.notes
    usable = ~np.isnan(coords).any(1) & ~missing.lost_times(
        time, coords[:, 0], columns.options.missing, notes
    )
    for kept, lack in ((usable, "a time or place"), (~usable | (runs >= 0), "a run label")):
        if not kept.all():
            note = f"{(~kept).sum()} rows without {lack} were left out, the first in {columns.locate(~kept)}"
            notes.append(Caution(note))
    usable &= runs >= 0
    if repeats := usable.sum() - len(np.unique(group_numbers(runs, *coords.T)[usable])):
        what = "a time" if coords.shape[1] == 1 else "a time and place"
        notes.append(f"{repeats} rows repeat {what}, and count as repeated measurements")
    return np.asarray(usable)


def from_frame(frame: pd.DataFrame) -> Table:
    """Return a DataFrame as a Table. Its index becomes columns if it is named, or has to be the time."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        return Table(frame.reset_index())
    if frame.index.dtype.kind in "fMm" and not time_candidates([str(name) for name in frame.columns]):
        return Table(frame.rename_axis("t").reset_index())
    if (
        frame.index.dtype.kind == "O"
        and len(frame) < frame.shape[1]
        and numbered_headings(list(map(str, frame)))
    ):
        return Table(frame.rename_axis("t").reset_index())  # the index names the quantities
    return Table(frame)


def check_head(head: Table, rows: int, options: ReadOptions) -> None:
    """Raise an InputError if a table of so many `rows` has too many values, judged by its first ones."""
    if rows * head.frame.shape[1] > MOST_VALUES and rows > len(head.frame):
        try:
            reading = read_table(head, options, partial=True)
        except InputError:  # any such error is reported when the whole table is read
            return
        check_size(reading.count * rows // len(head.frame), len(reading.axes), estimated=True)
