"""Which columns of a table are time, space, runs, states and inputs."""

import numpy as np
import pandas as pd

from mfsindy.data.checks import MOST_VALUES, check_size
from mfsindy.data.names import (
    COUNTER,
    REMARK,
    RUN,
    SPACE,
    find,
    listed,
    numbered_headings,
    require,
    select,
    time_candidates,
)
from mfsindy.data.observations import Array, Run, Samples
from mfsindy.data.reading import missing
from mfsindy.data.reading.dates import Times
from mfsindy.data.reading.options import Caution, Reading, ReadOptions
from mfsindy.data.steps import check_step
from mfsindy.data.tables import quantities
from mfsindy.data.tables.columns import Columns, group_numbers
from mfsindy.data.tables.headerless import with_names
from mfsindy.data.tables.labels import runs_of
from mfsindy.data.tables.long import with_a_column_for_each_quantity
from mfsindy.data.tables.sampled import Sources, grouped, input_values, samples_of, state_values
from mfsindy.data.tables.text import Table
from mfsindy.data.tables.time_column import find_time, restates_time, stepped_times
from mfsindy.data.tables.transposed import with_time_down_the_rows
from mfsindy.data.tables.wide import with_a_row_for_each_sample, with_numeric_header
from mfsindy.errors import InputError

HEAD_ROWS = 20_000
_ROWS_PER_FRAME = 4  # fewer rows at a time are repeated measurements, not a field


def read_table(table: Table, options: ReadOptions, *, partial: bool = False) -> Reading:
    """With `partial`, as for a lower fidelity level, named states and inputs may be absent."""
    columns = _with_one_layout(table, options, partial)
    options, notes = columns.options, columns.table.notes
    time, given, used = find_time(columns)
    left = [name for name in columns.names if name not in used]
    replicated = quantities.replicates(left)
    inputs = select(options.inputs or [], left, "--inputs", partial=partial)
    states = select(
        options.states or [], list(dict.fromkeys([*left, *replicated])), "--states", partial=partial
    )
    stated_space = _stated_space(options, left)
    space = list(select(stated_space or [], left, "--space").values())
    run = (
        (find(options.run, left) if partial else require(options.run, left, "--run")) if options.run else None
    )
    roles = [*inputs.values(), *states.values(), *space, *filter(None, [run])]
    if twice := next((name for name in roles if roles.count(name) > 1), None):
        raise InputError(f"The column {twice!r} is named for two roles.")
    left = [name for name in left if name not in roles]
    if run is None and (run := next((name for name in left if RUN.fullmatch(name)), None)):
        left.remove(run)
    times = np.arange(float(len(columns.table.frame))) if given is None else given.values
    codes, names = (np.zeros(len(times), int), [""]) if run is None else runs_of(columns, run, times)
    if given is None:
        times = stepped_times(columns, used, codes, group_numbers(codes, *map(columns.numbers, space)))
    else:
        check_step(time, times, None if partial else options.dt)
        left = _without_replicate_label(columns, left)
    if stated_space is None:
        space = _space(columns, group_numbers(codes, times), left, spare=bool(states))
        left = [name for name in left if name not in space]
    if options.states is None:
        sources = _state_columns(columns, left, given or Times(times), codes)
    else:
        sources = {
            new: Sources(replicated.get(old, [old]) if old not in columns.names else [old])
            for new, old in states.items()
        }
        notes += [
            f"{name} was left out; --sigma {new}={name} makes it the standard deviations of {new}"
            for name, owner in quantities.deviations([*left, *states.values()]).items()
            for new, old in states.items()
            if old == owner and name in left
        ]
    if not sources:
        raise InputError(f"It has no column to take as a state. Its columns are {', '.join(columns.names)}.")

    coords = np.column_stack([times, *map(columns.numbers, space)])
    known_inputs = input_values(columns, inputs)
    measured = state_values(columns, sources, known_inputs)
    check_size(
        sum(int((~np.isnan(x.values)).sum()) for own in measured.values() for x in own), coords.shape[1]
    )
    placed = _placed(columns, time, coords, codes)
    order = np.flatnonzero(placed)[np.argsort(codes[placed], kind="stable")]
    ends = np.bincount(codes[placed], minlength=len(names)).cumsum()[:-1]
    runs = [
        Run(
            {name: samples_of(own, coords, rows) for name, own in measured.items()},
            {name: Samples.of(coords[rows], values[rows]) for name, values in known_inputs.items()},
            label,
            float(coords[rows, 0].min()),
        )
        for label, rows in zip(names, np.split(order, ends))
        if len(rows)
    ]
    renamed = {name: name for name in (time, *space)} | {s: x.values[0] for s, x in sources.items()} | inputs
    units = {new: columns.units[old] for new, old in renamed.items() if old in columns.units}
    calendar, origin = (None, 0) if given is None else (given.calendar, given.origin)
    return Reading((time, *space), runs, units, calendar, origin, notes)


def _with_one_layout(table: Table, options: ReadOptions, partial: bool) -> Columns:
    """Return the table with a row for each time and place, and a column for each quantity."""
    if table.times:  # records from a file that says what is what
        return Columns(table, options)
    table = with_numeric_header(with_time_down_the_rows(table, options), options)
    columns = Columns(table if table.headed else with_names(table, options), options)
    columns.table.notes.extend(
        Caution(f"the signs in {name} are not used. A bound has its sign in its own cell, as in <0.1")
        for name, series in columns.series.items()
        if series.dtype.kind == "O" and series.isin(["<", ">"]).any()
    )
    return with_a_row_for_each_sample(
        with_a_column_for_each_quantity(columns, partial=partial), partial=partial
    )


def _stated_space(options: ReadOptions, left: list[str]) -> list[str] | None:
    """Return the columns of `--space`, or else those of `--axes`; None if they are to be inferred."""
    if options.space is not None:
        return options.space
    named = [name for axis in options.axes or () if (name := find(axis, left)) and axis != options.run]
    return sorted(named, key=lambda name: (*SPACE, name.lower()).index(name.lower())) or None


def _without_replicate_label(columns: Columns, left: list[str]) -> list[str]:
    labels = list(filter(quantities.REPLICATE_LABEL.fullmatch, left))
    columns.table.notes.extend(
        f"the column {name} labels repeated measurements (--run {name} makes them separate runs)"
        for name in labels
    )
    return [name for name in left if name not in labels]


def _state_columns(columns: Columns, left: list[str], times: Times, runs: Array) -> dict[str, Sources]:
    """Return the states among the columns that have no other role, each with the columns that it takes."""
    notes, sources = columns.table.notes, grouped(columns, left)
    for name in [name for name, own in sources.items() if own.values == [name]]:
        if not _is_state(columns, name, left, runs):
            del sources[name]
        elif restates_time(columns, name, times, runs):
            notes.append(f"the column {name} only restates the time and was left out")
            del sources[name]
    if columns.table.headed and (nameless := [name for name in sources if name in columns.unnamed - {"t"}]):
        said = f"{listed(nameless)} had no heading, and each is read as a state of its own"
        notes.append(Caution(f"{said}. Replicates are headed A_rep1, A_rep2 and so on"))
    order = np.lexsort((times.values.real, runs))
    plain = {name: columns.measured(name).values.real[order] for name in sources if name in left}
    for name in quantities.totals(plain, times.values.real[order]):
        notes.append(f"{name} is the sum of the other states and was left out")
        del sources[name]
    notes += quantities.look_like_replicates(plain)
    return sources


def _placed(columns: Columns, time: str, coords: Array, runs: Array) -> Array:
    """Return which rows have a time, a place and a run, and note the others."""
    if np.iscomplexobj(coords):
        raise InputError("Its coordinates are complex numbers.")
    notes = columns.table.notes
    placed = ~np.isnan(coords).any(1) & ~missing.lost_times(
        time, coords[:, 0], columns.options.missing, notes
    )
    for kept, lack in ((placed, "a time or place"), (~placed | (runs >= 0), "a run label")):
        if not kept.all():
            said = f"{(~kept).sum()} rows without {lack} were left out, the first in {columns.place(~kept)}"
            notes.append(Caution(said))
    placed &= runs >= 0
    if repeats := placed.sum() - len(np.unique(group_numbers(runs, *coords.T)[placed])):
        what = "a time" if coords.shape[1] == 1 else "a time and place"
        notes.append(f"{repeats} rows repeat {what}, and count as repeated measurements")
    return np.asarray(placed)


def from_frame(frame: pd.DataFrame) -> Table:
    """An index becomes columns if it has a name, or if it is all that could be time."""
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
    """Refuse a table of so many rows from the values in its first ones, before the rest is parsed."""
    if rows * head.frame.shape[1] > MOST_VALUES and rows > len(head.frame):
        try:
            reading = read_table(head, options, partial=True)
        except InputError:  # the whole table will tell
            return
        check_size(reading.count * rows // len(head.frame), len(reading.axes), estimated=True)


def _space(columns: Columns, frames: Array, left: list[str], *, spare: bool) -> list[str]:
    """Those of x, y and z that tell the rows of one time apart. `spare` says that a state is known."""
    n, count = len(frames), frames.max() + 1
    if n < 1.5 * count:
        return []

    def recurs(name: str) -> bool:
        return columns.series[name].nunique() <= n / _ROWS_PER_FRAME

    def ranges_within_frames(name: str) -> bool:
        values = pd.Series(columns.measured(name).values.real)
        return bool((values - values.groupby(frames).transform("mean")).var() > 0.25 * values.var())

    named = [name for axis in SPACE if (name := find(axis, left)) and not columns.is_text(name)]
    named = list(filter(ranges_within_frames, named)) if n >= _ROWS_PER_FRAME * count else []
    space: list[str] = []
    for name in filter(recurs, named):
        finer = group_numbers(frames, columns.numbers(name))
        if finer.max() > frames.max() or len(left) > len(space) + 1:
            space, frames = [*space, name], finer
    if frames.max() + 1 > n / 1.5:
        return space
    others = [name for name in left if name not in (*space, *quantities.deviations(left))]
    for name in filter(recurs, others):
        if group_numbers(frames, columns.series[name].to_numpy()).max() + 1 > 1.4 * (frames.max() + 1):
            raise InputError(
                f"Times repeat, and the column {name!r} tells those rows apart. Add --space "
                f"{','.join([*space, name])} "
                f"if it is a position, --run {name} if it labels separate runs, or --long {name}=COLUMN if "
                "it names the quantity that another column measures."
            )
    moving = [name for name in named if name not in space]  # points that move between frames
    return sorted(space + moving[: len(others) - (not spare)], key=named.index)


def _is_state(columns: Columns, name: str, left: list[str], runs: Array) -> bool:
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
    if numbered and any(_counts(values, groups) for groups in (np.zeros_like(runs), runs)):
        notes.append(f"the column {name} numbers the rows and was left out")
        return False
    if np.nanmin(values) == np.nanmax(values) and any(columns.series[other].nunique() > 1 for other in left):
        notes.append(f"the column {name} is constant and was left out")
        return False
    return True


def _counts(values: Array, groups: Array) -> bool:
    order = np.lexsort((values.real, groups))
    return bool((np.diff(values[order])[np.diff(groups[order]) == 0] == 1).all())
