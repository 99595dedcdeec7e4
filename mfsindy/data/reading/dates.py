"""Dates, clock times and durations as seconds, with all the digits that they came with."""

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
from mfsindy.data.tables import cells as text
from mfsindy.data.tables.cells import BadCell
from mfsindy.errors import InputError

FINE_STEP = 1e-3
"""Seconds since 1970 hold microseconds as floats, which is enough down to steps of this size."""

_ISO = re.compile(r"\d{4}\D")
_SERIAL_DATES = (10_000, 100_000)  # 1927 to 2173; a smaller number in a date column is a year or a count
_DAY = 86400


@dataclass(frozen=True)
class Times:
    values: Array  # since the origin, and NaN where there is none
    calendar: Calendar | None = None
    origin: int = 0
    of_day: bool = False  # read off a clock, which starts again at midnight

    @property
    def absolute(self) -> Array:
        return self.values + self.origin


def smallest_step(values: Array) -> float:
    return float(np.diff(np.unique(values[~np.isnan(values)])).min(initial=np.inf))


def from_pandas(moments: pd.Series) -> Times:
    """Dates since 1970, or durations."""
    if moments.dtype.kind == "M":
        moments = pd.to_datetime(moments, utc=True) - pd.Timestamp(0, tz="UTC").as_unit("s")
    second, origin = np.timedelta64(1, "s"), 0
    if smallest_step(((moments - moments.min()) / second).to_numpy(float, na_value=np.nan)) < FINE_STEP:
        origin = int(moments.min() // second)
    return Times(((moments - origin * second) / second).to_numpy(float, na_value=np.nan), Calendar(), origin)


def from_numbers(values: Array, written: Array, decimal: str = ".") -> Times:
    """Stamps such as nanoseconds since 1970 have more digits than a float, so they count from the first."""
    if written.dtype.kind not in "iuO" or np.iscomplexobj(values) or np.isnan(values).all():
        return Times(values)
    distinct = np.unique(values[~np.isnan(values)])
    step = np.median(np.diff(distinct)) if len(distinct) > 1 else 0.0
    if np.spacing(np.abs(distinct).max()) < 1e-3 * step or np.abs(distinct).max() < 1e6:
        return Times(values)
    origin, exact = int(distinct[0]), values.copy()
    for row in np.flatnonzero(~np.isnan(values)):
        exact[row] = Decimal(text.plain(text.tidy(str(written[row])), decimal) or values[row]) - origin
    return Times(exact, None, origin)


def from_array(values: Array) -> Times:
    flat = values.ravel()
    times = (
        from_pandas(pd.Series(flat)) if flat.dtype.kind in "Mm" else from_numbers(flat.astype(float), flat)
    )
    return replace(times, values=times.values.reshape(values.shape))


def are_dates(values: Array) -> bool:
    """Whether the numbers in a column of dates are a spreadsheet's serial dates, or written as 20240131."""
    present = values[~np.isnan(values)]
    if not len(present) or np.iscomplexobj(present):
        return False
    return bool(_serial(present).all() or _packed(present).notna().all())


def _serial(values: Array) -> Array:
    return (values >= _SERIAL_DATES[0]) & (values < _SERIAL_DATES[1])


def _packed(values: Array) -> pd.Series:
    days = pd.Series(np.where((values >= 1e7) & (values < 1e8), values, 0).astype(int).astype(str))
    return pd.to_datetime(days, format="%Y%m%d", errors="coerce")


def _from_serial(values: Array, epoch: str) -> Array:
    # A spreadsheet keeps milliseconds; what lies below them is rounding.
    return np.round(values * _DAY, 3) + pd.Timestamp(epoch).timestamp()


def from_numbered_dates(values: Array, epoch: str, notes: list[str]) -> Times:
    first = values[~np.isnan(values)][0]
    if _serial(first):
        seconds, kind = (
            np.where(_serial(values), _from_serial(values, epoch), np.nan),
            "a spreadsheet's serial date",
        )
    else:
        seconds, kind = (
            from_pandas(_packed(values)).values + np.round(values % 1 * _DAY, 3),
            "year, month and day",
        )
    if (bad := np.isnan(seconds) & ~np.isnan(values)).any():
        raise BadCell(int(bad.argmax()), f"{values[bad][0]:g}")
    notes.append(f"{first:.12g} is read as {kind}")
    return Times(seconds, Calendar())


def from_text(cells: Sequence[str], order: str | None, decimal: str, epoch: str, notes: list[str]) -> Times:
    """Clock times and durations, or dates. Among dates, a bare number is one that has lost its format."""
    cells = [text.tidy(cell) for cell in cells]
    rows = [row for row, cell in enumerate(cells) if not text.is_missing(cell)]
    clock = next(text.CLOCK.fullmatch(cells[row]) for row in rows if text.is_moment(cells[row]))
    fits = np.array([bool((text.CLOCK if clock else text.DATE).fullmatch(cells[row])) for row in rows])
    values, written = np.full(len(cells), np.nan), np.array(rows)[fits]
    try:
        present = [cells[row] for row in written]
        times = _clock(present, notes) if clock else _dates(present, order)
    except BadCell as error:
        raise BadCell(written[error.row], error.text) from None
    values[written] = times.values
    for row in np.array(rows)[~fits]:
        number = np.array(float(text.plain(cells[row], decimal) or "nan"))
        if clock or not _serial(number):
            raise BadCell(row, cells[row])
        values[row] = _from_serial(number, epoch) - times.origin
    return replace(times, values=values)


def _clock(cells: Sequence[str], notes: list[str]) -> Times:
    parts = [match for match in map(text.CLOCK.fullmatch, cells) if match]
    stopwatch = any(part["fraction"] and not part["seconds"] for part in parts)  # as in 12:30.5
    if not any(part["seconds"] or part["days"] for part in parts):
        notes.append(f"{cells[-1]} is read as {'minutes:seconds' if stopwatch else 'hours:minutes'}")
    whole, fraction = np.empty(len(parts), np.int64), np.empty(len(parts))
    for i, part in enumerate(parts):
        days, hours, minutes, seconds = (
            int(part[key] or 0) for key in ("days", "hours", "minutes", "seconds")
        )
        if part["half"]:
            hours = hours % 12 + 12 * (part["half"].lower() == "pm")
        if stopwatch and not part["seconds"]:
            hours, minutes, seconds = 0, hours, minutes
        sign = -1 if part["minus"] else 1
        inner = 1 if "day" in part[0].lower() else sign  # `-1 days +23:00:00` is an hour before zero
        whole[i] = sign * days * _DAY + inner * (3600 * hours + 60 * minutes + seconds)
        fraction[i] = inner * float("0." + (part["fraction"] or ".0")[1:])
    values = whole - whole.min() + fraction
    steps = np.diff(values)
    midnights = steps < -_DAY / 2
    of_day = whole.min() >= 0 and whole.max() <= _DAY and not any(part["days"] for part in parts)
    if of_day and midnights.any() and (steps[~midnights] >= 0).all():
        notes.append("the clock passes midnight, so the rows are taken to be in order")
        values[1:] += _DAY * midnights.cumsum()
    return Times(values, Calendar(), int(whole.min()), bool(of_day))


def _dates(cells: Sequence[str], order: str | None) -> Times:
    def parsed(**options: Any) -> Times:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return from_pandas(pd.Series(pd.to_datetime(cells, utc=True, errors="coerce", **options)))

    if _ISO.match(cells[0]) or not re.match(r"\d+[-/.]\d+[-/.]", cells[0]):
        readings = [parsed(format="mixed", yearfirst=bool(_ISO.match(cells[0])))]
    else:
        fields = np.array([(re.findall(r"\d+", cell) + ["0"])[:2] for cell in cells], int)
        orders = (
            [order]
            if order
            else [name for name, month in (("dmy", 1), ("mdy", 0)) if fields[:, month].max() <= 12]
        )
        if not orders or (order and fields[:, int(order == "dmy")].max() > 12):
            row = int(fields[:, int(order != "mdy")].argmax())
            raise BadCell(row, cells[row])
        readings = [parsed(format="mixed", dayfirst=name == "dmy") for name in orders]
    if (bad := np.isnan(readings[0].values)).any():
        raise BadCell(int(bad.argmax()), cells[int(bad.argmax())])
    if not np.array_equal(np.diff(readings[0].values), np.diff(readings[-1].values)):
        raise InputError(
            f"In dates such as {cells[-1]!r} the day may come first or second. Add --dates dmy or "
            "--dates mdy."
        )
    return readings[0]
