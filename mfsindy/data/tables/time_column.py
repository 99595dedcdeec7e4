"""Where a table has its time: in one column, in a date and an hour, or in the order of its rows."""

import re

import numpy as np
import pandas as pd

from mfsindy.data.checks import FEWEST_POSITIONS
from mfsindy.data.names import RUN, SPACE, find, require, surely_time, time_candidates
from mfsindy.data.observations import Array
from mfsindy.data.reading.dates import Times
from mfsindy.data.reading.options import SECONDS
from mfsindy.data.steps import PERIOD, names_a_step, stored_step
from mfsindy.data.tables.columns import Columns
from mfsindy.errors import InputError

_DAY = SECONDS["d"]
_CLOCK_NAME = re.compile(
    r"(?i)((year|month|week|day|hour|hr|minute|min|second|sec|sample|frame|tick|epoch)s?"
    r"|time|timestamp|elapsed|unix|doy)(_?(no|nr|num|number|index|id|time|of_\w+|since_\w+|elapsed))?"
    r"|(t|time|elapsed|elapsed_time)_([mµμun]?s|sec|seconds|min|minutes|h|hr|hours|d|days)"
)
_DATE_PARTS = ("year", "month", "day", "day_of_year", "hour", "minute", "second")


def find_time(columns: Columns) -> tuple[str, Times | None, list[str]]:
    """The time axis's name, its values, and the columns that it uses up. None leaves time to a step."""
    options = columns.options
    named = [
        find(entry.rpartition("=")[2], columns.names)
        for entry in (*(options.states or []), *(options.inputs or []), options.run or "")
    ]
    steps = [name for name in columns.names if name not in named and _holds_a_step(columns, name)]
    names = [name for name in columns.names if name not in steps]
    calendar = [name for name in names if name not in named and columns.is_calendar(name)]
    if options.time and not (options.time == "t" and steps and not find("t", names)):
        found = [require(options.time, columns.names, "--time")]
    elif options.dt is not None:
        found = (
            time_candidates([name for name in names if surely_time(name) and name not in named]) or calendar
        )
    else:
        found = time_candidates(names) or calendar
    if not found and (steps or options.dt is not None):
        return "tt" if "t" in names else "t", None, steps
    if len(found) != 1:
        cause = f"Any of {', '.join(found)} may be time" if found else "No column is named t or time"
        raise InputError(
            f"{cause}. Name the time column with --time{'' if found else ', or give the step with --dt'}. "
            f"The columns are {', '.join(columns.names)}."
        )
    (time,) = found
    pair = list(dict.fromkeys([time, *calendar]))
    if len(pair) == 2 and (joined := _date_and_hour(columns, pair)):
        return time, joined, pair
    return time, columns.times(time), [time]


def _holds_a_step(columns: Columns, name: str) -> bool:
    """One value, or one for each run. `ts` may also be time stamps, and `dT` a state."""
    if not names_a_step(name) or columns.is_calendar(name):
        return False
    try:
        values = pd.Series(columns.numbers(name))
    except InputError:
        return False
    if values.nunique() == 1 or columns.options.dt is not None:
        return bool(values.nunique() == 1)
    return bool(
        values.nunique() <= len(values) / 8 and (values.isna().mean() > 0.5 or not time_candidates([name]))
    )


def _date_and_hour(columns: Columns, pair: list[str]) -> Times | None:
    """A date in one column, and in the other a clock time or a spreadsheet's fraction of a day."""
    try:
        days, hours = sorted(map(columns.times, pair), key=lambda t: np.nanmax(t.absolute.real), reverse=True)
    except InputError:  # the time column will say so again, and the other need not be sound
        return None
    if days.calendar is None or np.nanmax(days.absolute % _DAY) > 0:
        return None
    if hours.calendar is None:
        wraps, dated = np.diff(hours.values) < 0, np.diff(days.values) > 0
        if not (
            0 <= np.nanmin(hours.values) <= 0.5 < np.nanmax(hours.values) < 1 and _is_hour(columns, pair[0])
        ):
            return None
        if not wraps.any() or not np.array_equal(wraps, dated):
            return None
        hours = Times(np.round(hours.values * _DAY, 3))
    elif np.nanmax(hours.absolute) >= np.nanmin(days.absolute):
        return None
    elif not hours.of_day and np.nanmax(hours.absolute) > _DAY:  # a duration needs no date
        return hours if (np.diff(hours.values) >= 0).all() else None
    first = int(np.nanmin(days.absolute))
    since_midnight = hours.values - hours.absolute // _DAY * _DAY
    return Times(days.absolute - first + since_midnight, days.calendar, first + hours.origin)


def _is_hour(columns: Columns, name: str) -> bool:
    """Plain times also start again with the date, where each run has a day of its own."""
    return name.lower() == "time" and not (columns.options.run or any(map(RUN.fullmatch, columns.names)))


def stepped_times(columns: Columns, steps: list[str], runs: Array, series: Array) -> Array:
    """Rows lie one step apart within each series, which is a run or a position in one."""
    table, given = columns.table, columns.options.dt
    for name in filter(None, (find(axis, columns.names) for axis in SPACE if columns.options.space is None)):
        visits = columns.series[name].value_counts()
        if len(visits) >= FEWEST_POSITIONS and visits.min() == visits.max() >= FEWEST_POSITIONS:
            raise InputError(
                f"It has no times, and {name} takes each value {visits.max()} times. Add --space {name} "
                "if it is a position, or --space '' if it is a state."
            )
    counts = pd.Series(series).groupby(series).cumcount().to_numpy(float, copy=True)
    if len(table.blank):  # a row of empty cells is a sample that is missing, and takes its step
        skipped = np.diff(np.searchsorted(table.blank, table.frame.index), prepend=np.nan)
        skipped[np.diff(series, prepend=-1) != 0] = 0
        counts += pd.Series(skipped).groupby(series).cumsum().to_numpy()
        if skipped.any():
            table.notes.append(
                f"{skipped.sum():.0f} empty rows count as missing samples, the first above "
                f"{columns.place(skipped > 0)}"
            )
    if given is not None:
        table.notes.extend(f"the column {name} was left out in favour of --dt" for name in steps)
        return counts * given
    name, values = steps[0], columns.numbers(steps[0])
    if PERIOD.fullmatch(name) and name in columns.units:
        columns.units["t"] = columns.units[name]
    if pd.Series(values).nunique() == 1:
        return counts * stored_step(name, values, table.notes)
    for run in np.unique(runs[runs >= 0]):
        counts[runs == run] *= stored_step(name, values[runs == run], table.notes)
    return counts


def restates_time(columns: Columns, name: str, times: Times, runs: Array) -> bool:
    """A day number beside the date, or a frame count. A ramp alone is no sign: a state may be one."""
    values = columns.measured(name).values
    named, known = _CLOCK_NAME.fullmatch(name), ~np.isnan(values) & ~np.isnan(times.values)
    if not (named or times.calendar) or np.iscomplexobj(values) or known.sum() < 3:
        return False
    order = np.flatnonzero(known)[np.lexsort((values[known], times.values[known], runs[known]))]
    within = np.diff(runs[order]) == 0
    rise, elapsed = np.diff(values[order])[within], np.diff(times.values[order])[within]
    if named and (rise >= 0).all() and _keeps_pace(values[order], times.values[order], runs[order], rise):
        return True
    if times.calendar is None:
        return False
    if rise.any() and any(
        np.allclose(rise * unit, elapsed, 1e-6, 0) for unit in (*SECONDS.values(), 7 * _DAY)
    ):
        return True
    if not named:
        return False
    dates = pd.DatetimeIndex(np.floor(times.absolute[known]).astype("int64").astype("datetime64[s]"))
    parts = [*(getattr(dates, part) for part in _DATE_PARTS), dates.isocalendar().week]
    return any(np.array_equal(values[known], part.to_numpy(float)) for part in parts)


def _keeps_pace(values: Array, times: Array, runs: Array, rise: Array) -> bool:
    """Whether it counts the rows, or follows time to within a tick. A `sample` that warms up does neither."""
    v, t = (pd.Series(x) - pd.Series(x).groupby(runs).transform("mean") for x in (values, times))
    tick = rise[rise > 0].min(initial=np.inf)
    return bool((rise == 1).all() or (v * (t @ t) - t * (v @ t)).abs().max() <= tick * (t @ t))
