"""Numbers that stand for a missing sample, as -999 does: those that the user states, and customary ones."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from mfsindy.data.names import counted
from mfsindy.data.observations import Array
from mfsindy.data.reading.options import Caution
from mfsindy.data.tables import cells

_NINES = (999, 999.9, 999.99, 9999, 9999.9, 99999, 999999)
_NEGATIVE_CODES = (-99, -99.9, -99.99, -999.25, -7777, -8888, -32767, -32768, *(-code for code in _NINES))
_POSITIVE_CODES = (*_NINES, 32767, 65535, 9.9e37, 9.91e37)
_FEWEST_LEVELS = 4  # distinct other values; a switch between 0 and 999 holds no code
_FAR = 10.0  # times the range of the other values, by which a positive code lies above them
_PILE = 5  # a code that could be a reading gets a warning if it is this many times as frequent as any other


def stated_codes(markers: Sequence[str] | None) -> list[float]:
    """Return those entries of `--missing` that are numbers."""
    codes = []
    for marker in markers or ():
        with suppress(ValueError):
            codes.append(float(marker))
    return codes


def stated_words(markers: Sequence[str] | None) -> set[str]:
    """Return those entries of `--missing` that are not numbers, spelled as cells are."""
    return {cells.tidy(marker) for marker in markers or () if not cells.is_number(marker)}


def lost_times(name: str, times: Array, markers: Sequence[str] | None, notes: list[str]) -> Array:
    """Return which times are codes. Zero is a time in any case, as is a code between other times."""
    outside = [code for code in stated_codes(markers) if not ((times < code).any() and (times > code).any())]
    codes = markers and ([str(code) for code in outside if code] or None)
    return np.asarray(np.isnan(without_codes(name, times, codes, notes)))


def without_codes(name: str, values: Array, markers: Sequence[str] | None, notes: list[str]) -> Array:
    """Return the values with NaN in place of every code. An empty list of markers says that there is none."""
    if values.dtype.kind not in "iuf" or markers == []:
        return values
    for code in stated_codes(markers):
        if (found := _equal(values, code)).any():
            notes.append(f"{_where(name, code, found)}, and that counts as missing (see --missing)")
            values = np.where(found, np.nan, values)
    present = values[~np.isnan(values)]
    # Only codes within the values' range need a search. The margin is for single precision.
    reach = 1.001 * float(present.min(initial=0)), 1.001 * float(present.max(initial=0))
    for code in (*_NEGATIVE_CODES, *_POSITIVE_CODES):
        if not reach[0] <= code <= reach[1] or not (found := _equal(values, code)).any():
            continue
        others = values[~found & ~np.isnan(values)]
        said = _where(name, code, found)
        if _stands_apart(code, others):
            notes.append(Caution(f"{said}, and that is taken to mean missing (--missing '' keeps it)"))
            values = np.where(found, np.nan, values)
        elif found.sum() > _PILE * np.unique(others, return_counts=True)[1].max(initial=1):
            notes.append(Caution(f"{said}, and that is taken as data (--missing={code:g} leaves it out)"))
    return values


def _where(name: str, code: float, found: Array) -> str:
    return f"{name} is {code:g} in {counted(found.sum(), 'sample')}"


def _equal(values: Array, code: float) -> Array:
    """Single precision holds -999.9 only roughly, and may have been widened since."""
    with np.errstate(over="ignore"):
        return np.asarray((values == code) | (values == float(np.float32(code))))


def _stands_apart(code: float, others: Array) -> bool:
    """Whether no reading could be the code.

    A negative code stands apart from values that are never negative, or that lie more than their range
    above it. A positive one might be a large dose, so it has to be further off. Few distinct values
    have no range to judge by, and then only the most unmistakable codes count.
    """
    levels = np.setdiff1d(others, (*_NEGATIVE_CODES, *_POSITIVE_CODES))
    if len(levels) < _FEWEST_LEVELS:
        return bool(code <= -999 and len(levels) and levels[0] >= 0)
    low, high = levels[[0, -1]]
    if code > 0:
        return bool(code > high + _FAR * (high - low))
    return bool(low >= 0 or code < low - (high - low))
