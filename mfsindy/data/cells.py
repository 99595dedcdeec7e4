"""Cells of text, as people and spreadsheets write numbers, dates and clock times."""

import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from mfsindy.data.observations import Array
from mfsindy.errors import InputError

_MISSING = re.compile(
    r"(?i)|[-–—?]|--|n/?a|n\.a\.|nan|nat|<na>|null|none|missing|#(n/a|div/0!|value!|ref!|num!|name\?|null!)"
)
_NUMBER = re.compile(r"(?i)[-+(]?([.,]?\d[\d.,' ]*(?<!,)([ed][-+]?\d+)?|inf(inity)?|∞)[-)]?")
_COMPLEX = re.compile(r"(?i)\(?[-+]?[\d.]+(e[-+]?\d+)? ?[-+] ?[\d.]+(e[-+]?\d+)?[ij]\)?")
_CLOCK = re.compile(r"(?i)(\d+):(\d\d)(?::(\d\d))?([.,]\d+)? ?([ap]m)?")
_DATE = re.compile(
    r"(?i)(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}-\d\d"
    r"|\d{1,2}[- ][a-z]{3,9}[- ]\d{2,4}|[a-z]{3,9}\.? \d{1,2},? \d{4})"
    r"([ t,]+\d{1,2}:\d.*)?"
)
_ISO = re.compile(r"\d{4}\D")


class BadCell(ValueError):
    def __init__(self, row: int, text: str) -> None:
        self.row, self.text = row, text


def tidy(cell: str) -> str:
    """Full-width digits, typographic minus signs and no-break spaces become the plain ones."""
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-").strip()


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_value(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (_NUMBER, _CLOCK, _DATE, _COMPLEX))


def is_moment(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell) or _DATE.fullmatch(cell))


def _plain(cell: str, decimal: str) -> str | None:
    """The number in Python's spelling, or None if it is not one with this decimal mark."""
    if cell[0] == "(" and cell[-1] == ")":
        cell = "-" + cell[1:-1]
    elif cell[-1] == "-":
        cell = "-" + cell[:-1]
    mark, group = re.escape(decimal), "[,' ]" if decimal == "." else "[.' ]"
    whole = rf"(\d*|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    if not re.fullmatch(rf"(?i)[-+]?({whole}({mark}\d*)?([ed][-+]?\d+)?|inf(inity)?|∞)", cell):
        return None
    return re.sub(group, "", cell).replace(decimal, ".").replace("∞", "inf").lower().replace("d", "e")


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark under which more of the numbers can be read."""
    marked = [c for c in cells if ("," in c or "." in c) and _NUMBER.fullmatch(c) and not is_moment(c)]
    point, comma = (sum(_plain(cell, mark) is not None for cell in marked) for mark in ".,")
    if point == comma > 0 and (example := next((cell for cell in marked if "," in cell), None)):
        raise InputError(
            f"In {example!r} the comma may be a decimal mark or part the thousands. Say which with "
            "--decimal , or --decimal . (the decimal mark)."
        )
    return "," if comma > point else "."


def numbers(cells: Sequence[str], decimal: str) -> Array:
    """NaN where a cell is empty or says that it is. Raises BadCell for any other text."""
    if decimal == ".":
        with suppress(ValueError):
            if "_" not in "".join(cells):  # which Python would take for a thousands mark
                return np.array([cell or "nan" for cell in cells], float)
    values: list[complex] = []
    for row, cell in enumerate(map(tidy, cells)):
        try:
            if is_missing(cell):
                values.append(np.nan)
            elif _COMPLEX.fullmatch(cell):
                values.append(complex(cell.replace(" ", "").lower().replace("i", "j")))
            else:
                values.append(float(_plain(cell, decimal) or "?"))
        except ValueError:
            raise BadCell(row, cell) from None
    return np.array(values)


def seconds(cells: Sequence[str], order: str | None, notes: list[str]) -> Array:
    """Clock times since the first midnight, or dates since 1970."""
    cells = [tidy(cell) for cell in cells]
    rows = [row for row, cell in enumerate(cells) if not is_missing(cell)]
    pattern = _CLOCK if _CLOCK.fullmatch(cells[rows[0]]) else _DATE
    if (bad := next((row for row in rows if not pattern.fullmatch(cells[row])), None)) is not None:
        raise BadCell(bad, cells[bad])
    values, present = np.full(len(cells), np.nan), [cells[row] for row in rows]
    try:
        values[rows] = _clock(present, notes) if pattern is _CLOCK else _dates(present, order)
    except BadCell as error:
        raise BadCell(rows[error.row], error.text) from None
    return values


def _clock(cells: Sequence[str], notes: list[str]) -> Array:
    parts = [match.groups() for match in map(_CLOCK.fullmatch, cells) if match]
    stopwatch = any(fraction and not second for _, _, second, fraction, _ in parts)  # as in 12:30.5
    if not any(second for _, _, second, _, _ in parts):
        notes.append(f"{cells[-1]} is read as {'minutes:seconds' if stopwatch else 'hours:minutes'}")
    values = np.empty(len(parts))
    for i, (first, middle, last, fraction, half) in enumerate(parts):
        hours = int(first) % 12 + 12 * (half.lower() == "pm") if half else int(first)
        whole = (
            60 * int(first) + int(middle)
            if stopwatch and not last
            else 3600 * hours + 60 * int(middle) + int(last or 0)
        )
        values[i] = whole + float("0." + (fraction or ".0")[1:])
    steps = np.diff(values)
    midnights = steps < -43200
    if midnights.any() and (steps[~midnights] >= 0).all():
        notes.append("the clock passes midnight, so the rows are taken to be in order")
        values[1:] += 86400 * midnights.cumsum()
    return values


def _dates(cells: Sequence[str], order: str | None) -> Array:
    def parsed(**options: object) -> Array:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return since_1970(pd.Series(pd.to_datetime(cells, utc=True, errors="coerce", **options)))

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
    if np.isnan(readings[0]).any():
        row = int(np.isnan(readings[0]).argmax())
        raise BadCell(row, cells[row])
    if not np.array_equal(np.diff(readings[0]), np.diff(readings[-1])):
        raise InputError(
            f"In dates such as {cells[-1]!r} the day may come first or second. Add --dates dmy or "
            "--dates mdy."
        )
    return readings[0]


def since_1970(moments: pd.Series) -> Array:
    """Dates, or durations, in seconds."""
    if moments.dtype.kind == "M":
        moments = pd.to_datetime(moments, utc=True) - pd.Timestamp(0, tz="UTC")
    return (moments / pd.Timedelta(seconds=1)).to_numpy(float, na_value=np.nan)
