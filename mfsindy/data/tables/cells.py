"""Parsing single cells of text: numbers as people and spreadsheets write them, and missing values.

A cell counts as a value if it is a number, a date, a clock time, or a number with an annotation: a standard
deviation as in `1.2 ± 0.1`, or a bound as in `<0.1`. `BLQ`, for "below the limit of quantification", and its
relatives are bounds without a number.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.errors import InputError

_MISSING = re.compile(
    r"(?i)|[-–—?.]|--|n/?a|n\.a\.|nan|nat|<na>|null|none|missing|#(n/a|div/0!|value!|ref!|num!|name\?|null!)"
)
_NUMBER = re.compile(r"(?i)[-+(]?([.,]?\d[\d.,' ]*(?<!,)([ed][-+]?\d+)?|inf(inity)?|∞)[-)]?")
_COMPLEX = re.compile(r"(?i)\(?[-+]?[\d.]+(e[-+]?\d+)? ?[-+] ?[\d.]+(e[-+]?\d+)?[ij]\)?")
_PLUS_MINUS = re.compile(r"(.+?) *(?:±|\+/?-) *(.+)")
_BOUND = re.compile(r"(?:(?P<below><=?|≤)|>=?|≥) *(?P<limit>.+)")
_BEYOND_LIMIT = re.compile(r"(?i)(?P<below>blq|bql|bloq|bld|bdl|< *(l?lo[qd]|[mq]?dl))|alq|aloq|> *u?loq")
CLOCK = re.compile(
    r"(?i)(?P<minus>-)?(?=\d)(?:(?P<days>\d+)(?: ?days?|(?:d ?|\.)(?=\d+:\d\d:))(?:,? \+?)?)?"
    r"(?:(?P<hours>\d+):(?P<minutes>\d\d)(?::(?P<seconds>\d\d))?(?P<fraction>[.,]\d+)? ?(?P<half>[ap]m)?)?"
)
"""A time of day, or a duration such as `26:30:00` or `1 days 02:30:00`."""
DATE = re.compile(
    r"(?i)(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}-\d\d"
    r"|\d{1,2}[- ][a-z]{3,9}[- ]\d{2,4}|[a-z]{3,9}\.? \d{1,2},? \d{4})"
    r"([ t,]+\d{1,2}:\d.*)?"
)


class BadCell(ValueError):
    """A cell that cannot be parsed, with its position in the column and its text."""

    def __init__(self, row: int, text: str) -> None:
        self.row, self.text = row, text


def tidy(cell: str) -> str:
    """Return the cell stripped, and with plain forms of wide digits, typographic minus signs and spaces."""
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-").strip()


def is_missing(cell: str) -> bool:
    """Return whether a tidy cell is empty or says that it has no value, as `n/a` or `#DIV/0!` does."""
    return bool(_MISSING.fullmatch(cell))


class Annotated(NamedTuple):
    """What a cell says of one sample."""

    value: str  # empty for a bound whose limit is not given, as in `BLQ`
    deviation: str = ""
    side: int = 0  # -1 or 1 where the truth lies below or above the value


def split_annotation(cell: str) -> Annotated:
    """Return the parts of `1.2 ± 0.1`, `<0.1` or `BLQ`. Any other cell is a value as it stands."""
    if (match := _PLUS_MINUS.fullmatch(cell)) and all(map(_NUMBER.fullmatch, match.groups())):
        return Annotated(match[1], match[2])
    if (match := _BOUND.fullmatch(cell)) and _NUMBER.fullmatch(match["limit"]):
        return Annotated(match["limit"], side=-1 if match["below"] else 1)
    if match := _BEYOND_LIMIT.fullmatch(cell):
        return Annotated("", side=-1 if match["below"] else 1)
    return Annotated(cell)


def is_number(cell: str) -> bool:
    """Return whether a tidy cell looks like a real number, under any decimal mark."""
    return bool(_NUMBER.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Return whether a tidy cell holds a value, as opposed to a word or nothing."""
    is_plain = any(pattern.fullmatch(cell) for pattern in (_NUMBER, CLOCK, DATE, _COMPLEX))
    return is_plain or split_annotation(cell).value != cell


def is_date_or_clock(cell: str) -> bool:
    """Return whether a tidy cell is a date, a clock time or a duration."""
    return bool(CLOCK.fullmatch(cell) or DATE.fullmatch(cell))


def python_spelling(cell: str, decimal: str) -> str | None:
    """Return a number as Python would spell it, or None if it is not one under this decimal mark.

    `(5)` and `5-` are negative, as in accounting, and Fortran's `1d3` is `1e3`.
    """
    if cell[0] == "(" and cell[-1] == ")":
        cell = "-" + cell[1:-1]
    elif cell[-1] == "-":
        cell = "-" + cell[:-1]
    mark = re.escape(decimal)
    group = "[,' ]" if decimal == "." else "[.' ]"  # what may part the thousands
    whole = rf"(\d*|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    if not re.fullmatch(rf"(?i)[-+]?({whole}({mark}\d*)?([ed][-+]?\d+)?|inf(inity)?|∞)", cell):
        return None
    return re.sub(group, "", cell).replace(decimal, ".").replace("∞", "inf").lower().replace("d", "e")


def decimal_mark(cells: Iterable[str]) -> str:
    """Return the decimal mark under which more of the cells are numbers.

    If both marks do equally well and some number has a comma, raise an InputError.
    """
    texts = (text for cell in cells for text in split_annotation(cell)[:2])
    marked = [c for c in texts if ("," in c or "." in c) and _NUMBER.fullmatch(c) and not is_date_or_clock(c)]
    point, comma = (sum(python_spelling(cell, mark) is not None for cell in marked) for mark in ".,")
    example = next((cell for cell in marked if "," in cell), None)
    if point == comma > 0 and example:
        raise InputError(
            f"In {example!r} the comma may be a decimal mark or part the thousands. Say which with "
            "--decimal , or --decimal . (the decimal mark)."
        )
    return "," if comma > point else "."


def numbers(cells: Sequence[str], decimal: str) -> Array:
    """Return the cells as real or complex numbers, with NaN where missing. Other text raises BadCell."""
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
                values.append(float(python_spelling(cell, decimal) or "not a number"))
        except ValueError:
            raise BadCell(row, cell) from None
    return np.array(values)
