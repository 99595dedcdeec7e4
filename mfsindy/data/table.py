"""Which columns of a table are time, space, runs, states and inputs."""

import re

import numpy as np
import pandas as pd

from mfsindy.data import sigma
from mfsindy.data.checks import MOST_VALUES, check_size
from mfsindy.data.columns import Columns
from mfsindy.data.headerless import with_names
from mfsindy.data.labels import runs_of
from mfsindy.data.moments import Times
from mfsindy.data.names import RUN, SPACE, find, real_parts, require, select, time_candidates
from mfsindy.data.observations import Array, Run, Samples
from mfsindy.data.options import Caution, Reading, ReadOptions
from mfsindy.data.steps import check_step
from mfsindy.data.text import Table
from mfsindy.data.time_column import find_time, restates_time, stepped_times
from mfsindy.errors import InputError

_REMARK = re.compile(
    r"(?i)(.*_)?(notes?|comments?|remarks?|labels?|names?|id"
    r"|operator|status|description|source|units?|flags?|extra)(_.*)?"
)
_COUNTER = re.compile(r"(?i)index|idx|row|no|nr|id")
HEAD_ROWS = 20_000
_ROWS_PER_FRAME = 4  # fewer rows at a time are repeated measurements, not a field


def read_table(table: Table, options: ReadOptions, *, partial: bool = False) -> Reading:
    """With `partial`, as for a lower fidelity level, named states and inputs may be absent."""
    columns, notes = Columns(table if table.headed else with_names(table, options), options), table.notes
    time, given, used = find_time(columns)
    left = [name for name in columns.names if name not in used]
    inputs = select(options.inputs or [], left, "--inputs", partial=partial)
    states = select(options.states or [], left, "--states", partial=partial)
    space = list(select(options.space or [], left, "--space").values())
    run = (
        (find(options.run, left) if partial else require(options.run, left, "--run")) if options.run else None
    )
    roles = [*inputs.values(), *states.values(), *space, *filter(None, [run])]
    if twice := next((name for name in roles if roles.count(name) > 1), None):
        raise InputError(f"The column {twice!r} is named for two roles.")
    left = [name for name in left if name not in roles]
    if run is None and (run := next((name for name in left if RUN.fullmatch(name)), None)):
        left.remove(run)
    times = np.arange(float(len(table.frame))) if given is None else given.values
    codes, names = (np.zeros(len(times), int), [""]) if run is None else runs_of(columns, run, times)
    if given is None:
        times = stepped_times(columns, used, codes, _groups(codes, *map(columns.numbers, space)))
    elif options.dt is not None and not partial:
        check_step(time, times, options.dt)
    frames = _groups(codes, times)
    if options.space is None:
        space = _space(columns, frames, left, spare=bool(states))
        left = [name for name in left if name not in space]
    if options.states is None:
        left = [name for name in left if _is_state(columns, name, left, codes)]
        clocks = [name for name in left if restates_time(columns, name, given or Times(times), codes)]
        notes += [f"the column {name} only restates the time and was left out" for name in clocks]
        states = {name: name for name in left if name not in clocks}
    if not states:
        raise InputError(f"It has no column to take as a state. Its columns are {', '.join(columns.names)}.")

    coords = np.column_stack([times, *map(columns.numbers, space)])
    if np.iscomplexobj(coords):
        raise InputError("Its coordinates are complex numbers.")
    placed = np.asarray(~np.isnan(coords).any(1))
    for kept, lack in ((placed, "a time or place"), (~placed | (codes >= 0), "a run label")):
        if not kept.all():
            notes.append(
                Caution(
                    f"{(~kept).sum()} rows without {lack} were left out, the first in {columns.place(~kept)}"
                )
            )
    placed &= codes >= 0
    if repeats := placed.sum() - len(np.unique(_groups(codes, *coords.T)[placed])):
        notes.append(
            f"{repeats} rows repeat a time{' and place' * bool(space)}, and count as repeated measurements"
        )
    values = [_values(columns, chosen) for chosen in (states, inputs)]
    check_size(sum(int((~np.isnan(v)).sum()) for v in values[0].values()), coords.shape[1])
    known = sigma.by_row(sigma.stated(options.sigma or []), *values)
    order = np.flatnonzero(placed)[np.argsort(codes[placed], kind="stable")]
    runs = []
    for label, rows in zip(
        names, np.split(order, np.bincount(codes[placed], minlength=len(names)).cumsum()[:-1])
    ):
        own = [
            {
                name: Samples.of(coords[rows], v[rows], known[name][rows] if name in known else None)
                for name, v in side.items()
            }
            for side in values
        ]
        if len(rows):
            runs.append(Run(own[0], own[1], label))
    renamed = {time: time} | {name: name for name in space} | states | inputs
    units = {new: columns.units[old] for new, old in renamed.items() if old in columns.units}
    calendar, origin = (None, 0) if given is None else (given.calendar, given.origin)
    return Reading((time, *space), runs, units, calendar, origin, notes)


def from_frame(frame: pd.DataFrame) -> Table:
    """An index becomes columns if it has a name, or if it is all that could be time."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        return Table(frame.reset_index())
    if frame.index.dtype.kind in "fMm" and not time_candidates([str(name) for name in frame.columns]):
        return Table(frame.rename_axis("t").reset_index())
    return Table(frame)


def check_head(head: Table, rows: int, options: ReadOptions) -> None:
    """Refuse a table of so many rows from the values in its first ones, before the rest is parsed."""
    if rows * head.frame.shape[1] > MOST_VALUES and rows > len(head.frame):
        try:
            reading = read_table(head, options, partial=True)
        except InputError:  # the whole table will tell
            return
        check_size(reading.count * rows // len(head.frame), len(reading.axes), estimated=True)


def _values(columns: Columns, chosen: dict[str, str]) -> dict[str, Array]:
    values: dict[str, Array] = {}
    for new, old in chosen.items():
        numbers = columns.numbers(old)
        if missing := np.isnan(numbers).sum():
            columns.table.notes.append(
                f"{new} has no value in {missing} rows, the first in {columns.place(np.isnan(numbers))}"
            )
        values |= real_parts(new, numbers, columns.table.notes)
    return values


def _groups(*keys: Array) -> Array:
    """(rows,): one number for each distinct combination of the keys."""
    groups = np.zeros(len(keys[0]), int)
    for key in keys:
        codes, distinct = pd.factorize(key, use_na_sentinel=False)
        groups = pd.factorize(groups * len(distinct) + codes)[0]
    return groups


def _space(columns: Columns, frames: Array, left: list[str], *, spare: bool) -> list[str]:
    """Those of x, y and z that tell the rows of one time apart. `spare` says that a state is known."""
    n, count = len(frames), frames.max() + 1
    if n < 1.5 * count:
        return []

    def recurs(name: str) -> bool:
        return columns.series[name].nunique() <= n / _ROWS_PER_FRAME

    def ranges_within_frames(name: str) -> bool:
        values = pd.Series(columns.numbers(name).real)
        return bool((values - values.groupby(frames).transform("mean")).var() > 0.25 * values.var())

    named = [name for axis in SPACE if (name := find(axis, left)) and not columns.is_text(name)]
    named = list(filter(ranges_within_frames, named)) if n >= _ROWS_PER_FRAME * count else []
    space: list[str] = []
    for name in filter(recurs, named):
        finer = _groups(frames, columns.numbers(name))
        if finer.max() > frames.max() or len(left) > len(space) + 1:
            space, frames = [*space, name], finer
    if frames.max() + 1 > n / 1.5:
        return space
    others = [name for name in left if name not in space]
    for name in filter(recurs, others):
        if _groups(frames, columns.series[name].to_numpy()).max() + 1 > 1.4 * (frames.max() + 1):
            raise InputError(
                f"Times repeat, and the column {name!r} tells those rows apart. Add --space "
                f"{','.join([*space, name])} "
                f"if it is a position, or --run {name} if it labels separate runs."
            )
    moving = [name for name in named if name not in space]  # points that move between frames
    return sorted(space + moving[: len(others) - (not spare)], key=named.index)


def _is_state(columns: Columns, name: str, left: list[str], runs: Array) -> bool:
    notes, series = columns.table.notes, columns.series[name]
    if columns.is_calendar(name) or (
        columns.is_text(name) and (_REMARK.fullmatch(name) or series.nunique() < 2)
    ):
        notes.append(f"the column {name} holds no numbers and was left out")
        return False
    values = columns.numbers(name)
    numbered = name in columns.unnamed or _COUNTER.fullmatch(name)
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
