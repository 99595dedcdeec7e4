"""Cells of text: which are values, and numbers as people and spreadsheets write them."""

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
    def __init__(self, row: int, text: str) -> None:
        self.row, self.text = row, text


def tidy(cell: str) -> str:
    """Full-width digits, typographic minus signs and no-break spaces become the plain ones."""
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-").strip()


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


class Parts(NamedTuple):
    """What a cell says of one sample."""

    value: str  # empty for a bound whose limit is not given, as in `BLQ`
    deviation: str = ""
    side: int = 0  # -1 or 1 where the truth lies below or above the value


def parts(cell: str) -> Parts:
    """Split `1.2 ± 0.1`, `<0.1` or `BLQ`. Any other cell is its own value."""
    if (match := _PLUS_MINUS.fullmatch(cell)) and all(map(_NUMBER.fullmatch, match.groups())):
        return Parts(match[1], match[2])
    if (match := _BOUND.fullmatch(cell)) and _NUMBER.fullmatch(match["limit"]):
        return Parts(match["limit"], side=-1 if match["below"] else 1)
    if match := _BEYOND_LIMIT.fullmatch(cell):
        return Parts("", side=-1 if match["below"] else 1)
    return Parts(cell)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_value(cell: str) -> bool:
    plain = any(pattern.fullmatch(cell) for pattern in (_NUMBER, CLOCK, DATE, _COMPLEX))
    return plain or parts(cell).value != cell


def is_moment(cell: str) -> bool:
    return bool(CLOCK.fullmatch(cell) or DATE.fullmatch(cell))


def plain(cell: str, decimal: str) -> str | None:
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
    texts = (text for cell in cells for text in parts(cell)[:2])
    marked = [c for c in texts if ("," in c or "." in c) and _NUMBER.fullmatch(c) and not is_moment(c)]
    point, comma = (sum(plain(cell, mark) is not None for cell in marked) for mark in ".,")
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
                values.append(float(plain(cell, decimal) or "?"))
        except ValueError:
            raise BadCell(row, cell) from None
    return np.array(values)
