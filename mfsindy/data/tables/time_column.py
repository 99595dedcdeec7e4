"""Finding a table's times: in one column, in a date and an hour, or in the order of its rows.

Without times, the rows are one step apart. The step comes from `--dt`, or from a column such as `dt`.
"""

import re

import numpy as np
import pandas as pd

from mfsindy.data.checks import FEWEST_POSITIONS
from mfsindy.data.names import RUN, SPACE, find, is_surely_time, require, source_name, time_candidates
from mfsindy.data.observations import Array
from mfsindy.data.reading.dates import Times
from mfsindy.data.reading.options import SECONDS
from mfsindy.data.steps import PERIOD, is_step_name, stored_step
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
    """Return the name of the time axis, its values, and the columns that are used up for it.

    The values are None if the times have to be made from a step. The columns are then those that hold one.
    """
    options = columns.options
    flagged = [
        find(source_name(entry), columns.names)
        for entry in (*(options.states or []), *(options.inputs or []), options.run or "")
    ]
    step_columns = [name for name in columns.names if name not in flagged and _holds_a_step(columns, name)]
    names = [name for name in columns.names if name not in step_columns]
    calendar_columns = [name for name in names if name not in flagged and columns.is_calendar(name)]
    # `--time t` may also refer to the times that a column of steps will give.
    if options.time and not (options.time == "t" and step_columns and not find("t", names)):
        candidates = [require(options.time, columns.names, "--time")]
    elif options.dt is not None:
        candidates = (
            time_candidates([name for name in names if is_surely_time(name) and name not in flagged])
            or calendar_columns
        )
    else:
        candidates = time_candidates(names) or calendar_columns
    if not candidates and (step_columns or options.dt is not None):
        return "tt" if "t" in names else "t", None, step_columns
    if len(candidates) != 1:
        cause = (
            f"Any of {', '.join(candidates)} may be time" if candidates else "No column is named t or time"
        )
        alternative = "" if candidates else ", or give the step with --dt"
        raise InputError(
            f"{cause}. Name the time column with --time{alternative}. "
            f"The columns are {', '.join(columns.names)}."
        )
    (time,) = candidates
    pair = list(dict.fromkeys([time, *calendar_columns]))
    joined = _date_and_hour(columns, pair) if len(pair) == 2 else None
    if joined is not None:
        return time, joined, pair
    return time, columns.times(time), [time]


def _holds_a_step(columns: Columns, name: str) -> bool:
    """Return whether the column is named like a step, and holds one value or about one for each run.

    The name alone does not decide, since `ts` may also be time stamps, and `dT` a state.
    """
    if not is_step_name(name) or columns.is_calendar(name):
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
    """Return the times of a column of dates joined with one of hours, or None if the pair is not that.

    The hours are clock times, or a spreadsheet's fractions of a day. Durations of over a day are returned
    alone, since they need no date. The first column of the pair is the one that was taken for time.
    """
    try:
        days, hours = sorted(map(columns.times, pair), key=lambda t: np.nanmax(t.absolute.real), reverse=True)
    except InputError:  # an error in the time column is raised again later, and the other need not be valid
        return None
    if days.calendar is None or np.nanmax(days.absolute % _DAY) > 0:
        return None
    if hours.calendar is None:
        if not (_are_fractions_of_days(hours.values, days.values) and _may_be_hour_of_day(columns, pair[0])):
            return None
        hours = Times(np.round(hours.values * _DAY, 3))
    elif np.nanmax(hours.absolute) >= np.nanmin(days.absolute):
        return None
    elif not hours.of_day and np.nanmax(hours.absolute) > _DAY:
        return hours if (np.diff(hours.values) >= 0).all() else None
    first = int(np.nanmin(days.absolute))
    since_midnight = hours.values - hours.absolute // _DAY * _DAY
    return Times(days.absolute - first + since_midnight, days.calendar, first + hours.origin)


def _are_fractions_of_days(values: Array, days: Array) -> bool:
    """Return whether values in [0, 1) reach both sides of noon, and fall exactly where the date advances."""
    if not 0 <= np.nanmin(values) <= 0.5 < np.nanmax(values) < 1:
        return False
    falls = np.diff(values) < 0
    return bool(falls.any() and np.array_equal(falls, np.diff(days) > 0))


def _may_be_hour_of_day(columns: Columns, name: str) -> bool:
    """Return whether a column of plain numbers is headed `time`, in a table without runs.

    Where each run has a different day, ordinary times also start again whenever the date advances.
    """
    return name.lower() == "time" and not (columns.options.run or any(map(RUN.fullmatch, columns.names)))


def stepped_times(columns: Columns, steps: list[str], runs: Array, series: Array) -> Array:
    """Return the time of each row, from `--dt` or else from the first of the columns `steps`.

    `runs` and `series` number each row's run and series. A series is a run, or one position in a run of a
    field, and its rows are one step apart.
    """
    table = columns.table
    if columns.options.space is None:
        _refuse_unstated_positions(columns)
    counts = _count_steps(columns, series)
    if columns.options.dt is not None:
        table.notes.extend(f"the column {name} was left out in favour of --dt" for name in steps)
        return counts * columns.options.dt
    name = steps[0]
    values = columns.numbers(name)
    if PERIOD.fullmatch(name) and name in columns.units:
        columns.units["t"] = columns.units[name]
    if pd.Series(values).nunique() == 1:
        return counts * stored_step(name, values, table.notes)
    for run in np.unique(runs[runs >= 0]):
        counts[runs == run] *= stored_step(name, values[runs == run], table.notes)
    return counts


def _refuse_unstated_positions(columns: Columns) -> None:
    """Raise an InputError if x, y or z takes each of its values equally often, as a position would."""
    for name in filter(None, (find(axis, columns.names) for axis in SPACE)):
        visits = columns.series[name].value_counts()
        if len(visits) >= FEWEST_POSITIONS and visits.min() == visits.max() >= FEWEST_POSITIONS:
            raise InputError(
                f"It has no times, and {name} takes each value {visits.max()} times. Add --space {name} "
                "if it is a position, or --space '' if it is a state."
            )


def _count_steps(columns: Columns, series: Array) -> Array:
    """Return how many steps each row is after the first of its series. A blank row counts as a step."""
    table = columns.table
    counts = pd.Series(series).groupby(series).cumcount().to_numpy(float, copy=True)
    if len(table.blank_rows):
        skipped = np.diff(np.searchsorted(table.blank_rows, table.frame.index), prepend=np.nan)
        skipped[np.diff(series, prepend=-1) != 0] = 0  # blank rows between two series only separate them
        counts += pd.Series(skipped).groupby(series).cumsum().to_numpy()
        if skipped.any():
            table.notes.append(
                f"{skipped.sum():.0f} empty rows count as missing samples, the first above "
                f"{columns.locate(skipped > 0)}"
            )
    return counts


def restates_time(columns: Columns, name: str, times: Times, runs: Array) -> bool:
    """Return whether a column only tells the time again, as a frame count or a day number does.

    A steady rise is not enough, since a state may be a ramp. The column also needs a name such as `frame`, or
    the times have to be dates and the column has to rise by one in each second, day or other unit.
    """
    values = columns.measured(name).values
    has_clock_name = bool(_CLOCK_NAME.fullmatch(name))
    known = ~np.isnan(values) & ~np.isnan(times.values)
    if not (has_clock_name or times.calendar) or np.iscomplexobj(values) or known.sum() < 3:
        return False
    order = np.flatnonzero(known)[np.lexsort((values[known], times.values[known], runs[known]))]
    same_run = np.diff(runs[order]) == 0
    rise, elapsed = np.diff(values[order])[same_run], np.diff(times.values[order])[same_run]
    if (
        has_clock_name
        and (rise >= 0).all()
        and _follows_time(values[order], times.values[order], runs[order], rise)
    ):
        return True
    if times.calendar is None:
        return False
    if rise.any() and any(
        np.allclose(rise * unit, elapsed, rtol=1e-6, atol=0) for unit in (*SECONDS.values(), 7 * _DAY)
    ):
        return True
    if not has_clock_name:
        return False
    dates = pd.DatetimeIndex(np.floor(times.absolute[known]).astype("int64").astype("datetime64[s]"))
    parts = [*(getattr(dates, part) for part in _DATE_PARTS), dates.isocalendar().week]
    return any(np.array_equal(values[known], part.to_numpy(float)) for part in parts)


def _follows_time(values: Array, times: Array, runs: Array, rise: Array) -> bool:
    """Return whether the values count the rows, or are linear in time to within their smallest rise.

    A column `sample` that holds a sample's rising temperature does neither.
    """
    if (rise == 1).all():
        return True
    v, t = (pd.Series(x) - pd.Series(x).groupby(runs).transform("mean") for x in (values, times))
    tick = rise[rise > 0].min(initial=np.inf)
    # The residuals of v regressed on t, times t·t to avoid a division.
    scaled_residuals = v * (t @ t) - t * (v @ t)
    return bool(scaled_residuals.abs().max() <= tick * (t @ t))
