"""Which columns of a table are time, space, runs, states and inputs."""

import re

import numpy as np
import pandas as pd

from mfsindy.data.columns import Columns
from mfsindy.data.names import SPACE, find, real_parts, require, select, time_candidates
from mfsindy.data.observations import Array, Run, Samples
from mfsindy.data.options import Reading, ReadOptions
from mfsindy.data.text import Table
from mfsindy.errors import InputError

_RUN = re.compile(r"(?i)(run|traj|trajectory|trial|experiment)(_?id)?")
_REMARK = re.compile(
    r"(?i)(.*_)?(notes?|comments?|remarks?|labels?|names?|id"
    r"|operator|status|description|source|units?|flags?|extra)(_.*)?"
)
_COUNTER = re.compile(r"(?i)index|idx|row|no|nr|id")
_ROWS_PER_FRAME = 4  # fewer rows at a time are repeated measurements, not a field


def read_table(table: Table, options: ReadOptions, *, partial: bool = False) -> Reading:
    """With `partial`, as for a lower fidelity level, named states and inputs may be absent."""
    columns, notes = Columns(table, options), table.notes
    time, times, used = _time(columns, options.time)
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
    if run is None and (run := next((name for name in left if _RUN.fullmatch(name)), None)):
        left.remove(run)
    labels = columns.series[run].map(lambda cell: str(cell).strip().removesuffix(".0")) if run else None
    codes, names = (np.zeros(len(times), int), [""]) if labels is None else pd.factorize(labels, sort=True)
    frames = _groups(codes, times)
    if options.space is None:
        space = _space(columns, frames, left, spare=bool(states))
        left = [name for name in left if name not in space]
    if options.states is None:
        states = {name: name for name in left if _is_state(columns, name, left)}
    if not states:
        raise InputError(f"It has no column to take as a state. Its columns are {', '.join(columns.names)}.")

    coords = np.column_stack([times, *map(columns.numbers, space)])
    if np.iscomplexobj(coords):
        raise InputError("Its coordinates are complex numbers.")
    placed = ~np.isnan(coords).any(1)
    if not placed.all():
        notes.append(
            f"{(~placed).sum()} rows without a time or place were left out, the first in "
            f"{columns.place(~placed)}"
        )
    if repeats := placed.sum() - len(np.unique(_groups(codes, *coords.T)[placed])):
        notes.append(
            f"{repeats} rows repeat a time{' and place' * bool(space)}, and count as repeated measurements"
        )
    values = [_values(columns, chosen) for chosen in (states, inputs)]
    order = np.flatnonzero(placed)[np.argsort(codes[placed], kind="stable")]
    runs = []
    for label, rows in zip(
        names, np.split(order, np.bincount(codes[placed], minlength=len(names)).cumsum()[:-1])
    ):
        own = [{name: Samples.of(coords[rows], v[rows]) for name, v in side.items()} for side in values]
        if len(rows):
            runs.append(Run(own[0], own[1], label))
    renamed = {time: time} | {name: name for name in space} | states | inputs
    units = {new: columns.units[old] for new, old in renamed.items() if old in columns.units}
    return Reading((time, *space), runs, units, columns.is_calendar(time), notes)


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


def _time(columns: Columns, wanted: str | None) -> tuple[str, Array, list[str]]:
    """The time column's name, its values, and the columns that went into them."""
    calendar = [name for name in columns.names if columns.is_calendar(name)]
    found = (
        [require(wanted, columns.names, "--time")] if wanted else time_candidates(columns.names) or calendar
    )
    if len(found) != 1:
        cause = f"Any of {', '.join(found)} may be time" if found else "No column is named t or time"
        raise InputError(
            f"{cause}. Name the time column with --time. The columns are {', '.join(columns.names)}."
        )
    (time,) = found
    if time in calendar and len(calendar) == 2:  # a date in one column and the hour in the other
        days, hours = sorted(map(columns.numbers, calendar), key=np.nanmax, reverse=True)
        if np.nanmax(days % 86400) == 0 and np.nanmax(hours) < np.nanmin(days):
            return time, days + hours % 86400, calendar
    return time, columns.numbers(time), [time]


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


def _is_state(columns: Columns, name: str, left: list[str]) -> bool:
    notes, series = columns.table.notes, columns.series[name]
    if columns.is_calendar(name) or (
        columns.is_text(name) and (_REMARK.fullmatch(name) or series.nunique() < 2)
    ):
        notes.append(f"the column {name} holds no numbers and was left out")
        return False
    values = columns.numbers(name)
    if (name in columns.unnamed or _COUNTER.fullmatch(name)) and (np.diff(np.sort(values)) == 1).all():
        notes.append(f"the column {name} numbers the rows and was left out")
        return False
    if np.nanmin(values) == np.nanmax(values) and any(columns.series[other].nunique() > 1 for other in left):
        notes.append(f"the column {name} is constant and was left out")
        return False
    return True
