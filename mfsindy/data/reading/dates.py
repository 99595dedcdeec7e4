"""Conversion of dates, clock times and durations to seconds, without losing any of their digits.

A float holds about 16 digits, too few for nanoseconds since 1970. Such times are counted from an integer
origin. A serial date is a spreadsheet's number of days since its epoch, and a packed date is a number such as
20240131.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from mfsindy.data.observations import Array
from mfsindy.data.reading.options import Calendar
from mfsindy.data.tables import cells
from mfsindy.data.tables.cells import BadCell
from mfsindy.errors import InputError

FINE_STEP = 1e-3
"""Seconds since 1970 hold microseconds as floats, which is enough down to steps of this size."""

_ISO = re.compile(r"\d{4}\D")
_SERIAL_DATES = (10_000, 100_000)  # 1927 to 2173; a smaller number in a date column is a year or a count
_DAY = 86400


@dataclass(frozen=True)
class Times:
    """The times of some samples: in seconds if there is a calendar, and else in the data's unit."""

    values: Array  # since the origin, and NaN where there is none
    calendar: Calendar | None = None
    origin: int = 0
    of_day: bool = False  # whether they were read off a clock, which starts again at midnight

    @property
    def absolute(self) -> Array:
        """The times with their origin added, at the cost of their last digits."""
        return self.values + self.origin


def smallest_step(values: Array) -> float:
    """Return the smallest gap between distinct values, or infinity if there are under two."""
    return float(np.diff(np.unique(values[~np.isnan(values)])).min(initial=np.inf))


def from_pandas(stamps: pd.Series) -> Times:
    """Return the times of pandas' dates, counted from 1970, or of its durations."""
    if stamps.dtype.kind == "M":
        stamps = pd.to_datetime(stamps, utc=True) - pd.Timestamp(0, tz="UTC").as_unit("s")
    second = np.timedelta64(1, "s")
    origin = 0
    if smallest_step(((stamps - stamps.min()) / second).to_numpy(float, na_value=np.nan)) < FINE_STEP:
        origin = int(stamps.min() // second)
    return Times(((stamps - origin * second) / second).to_numpy(float, na_value=np.nan), Calendar(), origin)


def from_numbers(values: Array, written: Array, decimal: str = ".") -> Times:
    """Return the times of plain numbers, given as floats and as the integers or text that were written.

    If the floats are too coarse for the step, as with nanoseconds since 1970, the times are computed exactly
    from what was written, and count from the earliest.
    """
    if written.dtype.kind not in "iuO" or np.iscomplexobj(values) or np.isnan(values).all():
        return Times(values)
    distinct = np.unique(values[~np.isnan(values)])
    step = np.median(np.diff(distinct)) if len(distinct) > 1 else 0.0
    if np.spacing(np.abs(distinct).max()) < 1e-3 * step or np.abs(distinct).max() < 1e6:
        return Times(values)
    origin = int(distinct[0])
    exact = values.copy()
    for row in np.flatnonzero(~np.isnan(values)):
        exact[row] = (
            Decimal(cells.python_spelling(cells.tidy(str(written[row])), decimal) or values[row]) - origin
        )
    return Times(exact, None, origin)


def from_array(values: Array) -> Times:
    """Return the times in an array of numbers, dates or durations, in the same shape."""
    flat = values.ravel()
    times = (
        from_pandas(pd.Series(flat)) if flat.dtype.kind in "Mm" else from_numbers(flat.astype(float), flat)
    )
    return replace(times, values=times.values.reshape(values.shape))


def are_dates(values: Array) -> bool:
    """Return whether the numbers in a column headed as dates are all serial dates, or all packed dates."""
    present = values[~np.isnan(values)]
    if not len(present) or np.iscomplexobj(present):
        return False
    return bool(_is_serial(present).all() or _parse_packed(present).notna().all())


def _is_serial(values: Array) -> Array:
    return (values >= _SERIAL_DATES[0]) & (values < _SERIAL_DATES[1])


def _parse_packed(values: Array) -> pd.Series:
    """Return the dates that numbers such as 20240131 stand for, and NaT for any other number."""
    days = pd.Series(np.where((values >= 1e7) & (values < 1e8), values, 0).astype(int).astype(str))
    return pd.to_datetime(days, format="%Y%m%d", errors="coerce")


def _from_serial(values: Array, epoch: str) -> Array:
    """Return serial dates as seconds since 1970."""
    # A spreadsheet keeps milliseconds; what lies below them is rounding.
    return np.round(values * _DAY, 3) + pd.Timestamp(epoch).timestamp()


def from_numbered_dates(values: Array, epoch: str, notes: list[str]) -> Times:
    """Return the times of serial or packed dates. The first value decides, and a misfit raises BadCell."""
    first = values[~np.isnan(values)][0]
    if _is_serial(first):
        kind = "a spreadsheet's serial date"
        seconds = np.where(_is_serial(values), _from_serial(values, epoch), np.nan)
    else:
        kind = "year, month and day"
        seconds = from_pandas(_parse_packed(values)).values + np.round(values % 1 * _DAY, 3)
    if (bad := np.isnan(seconds) & ~np.isnan(values)).any():
        raise BadCell(int(bad.argmax()), f"{values[bad][0]:g}")
    notes.append(f"{first:.12g} is read as {kind}")
    return Times(seconds, Calendar())


def from_text(texts: Sequence[str], order: str | None, decimal: str, epoch: str, notes: list[str]) -> Times:
    """Return the times in cells of text, or raise BadCell at one that is unlike the others.

    The first cell that is a time decides whether they are dates, or clock times and durations. Among dates, a
    bare number is a serial date that has lost its format. `order` is "dmy", "mdy", or None to infer it.
    """
    texts = [cells.tidy(cell) for cell in texts]
    rows = [row for row, cell in enumerate(texts) if not cells.is_missing(cell)]
    clock = next(cells.CLOCK.fullmatch(texts[row]) for row in rows if cells.is_date_or_clock(texts[row]))
    fits = np.array([bool((cells.CLOCK if clock else cells.DATE).fullmatch(texts[row])) for row in rows])
    values = np.full(len(texts), np.nan)
    fitting_rows = np.array(rows)[fits]
    try:
        present = [texts[row] for row in fitting_rows]
        times = _parse_clock_times(present, notes) if clock else _parse_dates(present, order)
    except BadCell as error:
        raise BadCell(fitting_rows[error.row], error.text) from None
    values[fitting_rows] = times.values
    for row in np.array(rows)[~fits]:
        number = np.array(float(cells.python_spelling(texts[row], decimal) or "nan"))
        if clock or not _is_serial(number):
            raise BadCell(row, texts[row])
        values[row] = _from_serial(number, epoch) - times.origin
    return replace(times, values=values)


def _parse_clock_times(texts: Sequence[str], notes: list[str]) -> Times:
    """Return the times of cells that match `CLOCK`. A clock that passes midnight goes into the next day."""
    parts = [match for match in map(cells.CLOCK.fullmatch, texts) if match]
    stopwatch = any(part["fraction"] and not part["seconds"] for part in parts)  # as in 12:30.5
    if not any(part["seconds"] or part["days"] for part in parts):
        notes.append(f"{texts[-1]} is read as {'minutes:seconds' if stopwatch else 'hours:minutes'}")
    whole, fraction = np.empty(len(parts), np.int64), np.empty(len(parts))
    for i, part in enumerate(parts):
        days, hours, minutes, seconds = (
            int(part[key] or 0) for key in ("days", "hours", "minutes", "seconds")
        )
        if part["half"]:
            hours %= 12
            if part["half"].lower() == "pm":
                hours += 12
        if stopwatch and not part["seconds"]:
            hours, minutes, seconds = 0, hours, minutes
        sign = -1 if part["minus"] else 1
        clock_sign = 1 if "day" in part[0].lower() else sign  # `-1 days +23:00:00` is an hour before zero
        whole[i] = sign * days * _DAY + clock_sign * (3600 * hours + 60 * minutes + seconds)
        fraction[i] = clock_sign * float("0." + (part["fraction"] or ".0")[1:])
    values = whole - whole.min() + fraction
    steps = np.diff(values)
    midnights = steps < -_DAY / 2
    of_day = whole.min() >= 0 and whole.max() <= _DAY and not any(part["days"] for part in parts)
    if of_day and midnights.any() and (steps[~midnights] >= 0).all():
        notes.append("the clock passes midnight, so the rows are taken to be in order")
        values[1:] += _DAY * midnights.cumsum()
    return Times(values, Calendar(), int(whole.min()), bool(of_day))


def _parse_dates(texts: Sequence[str], order: str | None) -> Times:
    """Return the times of dates. An open order of day and month is refused if it would change the steps."""

    def parse(**options: Any) -> Times:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return from_pandas(pd.Series(pd.to_datetime(texts, utc=True, errors="coerce", **options)))

    if _ISO.match(texts[0]) or not re.match(r"\d+[-/.]\d+[-/.]", texts[0]):
        readings = [parse(format="mixed", yearfirst=bool(_ISO.match(texts[0])))]
    else:
        readings = [parse(format="mixed", dayfirst=name == "dmy") for name in _possible_orders(texts, order)]
    if (bad := np.isnan(readings[0].values)).any():
        raise BadCell(int(bad.argmax()), texts[int(bad.argmax())])
    if not np.array_equal(np.diff(readings[0].values), np.diff(readings[-1].values)):
        raise InputError(
            f"In dates such as {texts[-1]!r} the day may come first or second. Add --dates dmy or "
            "--dates mdy."
        )
    return readings[0]


def _possible_orders(texts: Sequence[str], stated: str | None) -> list[str]:
    """Return the orders of day and month, or the stated one, under which no month is over 12.

    If there is none, raise BadCell at the largest month.
    """
    fields = np.array([(re.findall(r"\d+", cell) + ["0"])[:2] for cell in texts], int)
    months = {"dmy": fields[:, 1], "mdy": fields[:, 0]}
    candidates = [stated] if stated else list(months)
    orders = [order for order in candidates if months[order].max() <= 12]
    if not orders:
        row = int(months[candidates[0]].argmax())
        raise BadCell(row, texts[row])
    return orders
