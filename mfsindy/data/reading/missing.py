"""Codes: numbers such as -999 that stand for a missing sample.

`markers` are the entries of `--missing`, which may be numbers or words. A number among them is always a code.
A customary code counts unasked if it is too far from the other values to be a reading. An empty list of
markers, unlike None, says that the data has no codes at all.
"""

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
# Fewer other values have no range to judge a code by. A switch between 0 and 999 holds no code.
_FEWEST_DISTINCT_VALUES = 4
# A positive code lies above the other values by more than so many times their range.
_POSITIVE_CODE_RANGES = 10.0
# A code that could be a reading gets a warning if it is this many times as frequent as any other value.
_SUSPICIOUS_FREQUENCY = 5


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
    """Return which times are missing or are codes.

    A stated code still counts as a time if it is zero, or if there are times on both sides of it.
    """
    if markers:
        outside = [c for c in stated_codes(markers) if not ((times < c).any() and (times > c).any())]
        markers = [str(code) for code in outside if code != 0] or None  # None keeps the customary codes
    return np.asarray(np.isnan(without_codes(name, times, markers, notes)))


def without_codes(name: str, values: Array, markers: Sequence[str] | None, notes: list[str]) -> Array:
    """Return the values with NaN in place of every stated or customary code, and add notes on them."""
    if values.dtype.kind not in "iuf" or markers == []:
        return values
    for code in stated_codes(markers):
        if (is_code := _equal(values, code)).any():
            notes.append(f"{_describe_code(name, code, is_code)}, and that counts as missing (see --missing)")
            values = np.where(is_code, np.nan, values)
    present = values[~np.isnan(values)]
    # Only codes within the values' range need a search. The margin is for single precision.
    limits = 1.001 * float(present.min(initial=0)), 1.001 * float(present.max(initial=0))
    for code in (*_NEGATIVE_CODES, *_POSITIVE_CODES):
        if not limits[0] <= code <= limits[1]:
            continue
        is_code = _equal(values, code)
        if not is_code.any():
            continue
        others = values[~is_code & ~np.isnan(values)]
        description = _describe_code(name, code, is_code)
        if _cannot_be_a_reading(code, others):
            notes.append(Caution(f"{description}, and that is taken to mean missing (--missing '' keeps it)"))
            values = np.where(is_code, np.nan, values)
        elif is_code.sum() > _SUSPICIOUS_FREQUENCY * np.unique(others, return_counts=True)[1].max(initial=1):
            notes.append(
                Caution(f"{description}, and that is taken as data (--missing={code:g} leaves it out)")
            )
    return values


def _describe_code(name: str, code: float, is_code: Array) -> str:
    return f"{name} is {code:g} in {counted(is_code.sum(), 'sample')}"


def _equal(values: Array, code: float) -> Array:
    """Return where the values equal the code, or its rounding to single precision.

    Single precision holds -999.9 only roughly, and the values may have been widened since.
    """
    with np.errstate(over="ignore"):
        return np.asarray((values == code) | (values == float(np.float32(code))))


def _cannot_be_a_reading(code: float, others: Array) -> bool:
    """Return whether a customary code is too far from the other values to be one of them.

    A negative code is so if they are never negative, or lie more than their range above it. A positive one
    might be a large dose, so it has to be further off. Few distinct values have no range to judge by, and
    then only the most unmistakable codes count.
    """
    distinct = np.setdiff1d(others, (*_NEGATIVE_CODES, *_POSITIVE_CODES))
    if len(distinct) < _FEWEST_DISTINCT_VALUES:
        return bool(code <= -999 and len(distinct) and distinct[0] >= 0)
    low, high = distinct[[0, -1]]
    if code > 0:
        return bool(code > high + _POSITIVE_CODE_RANGES * (high - low))
    return bool(low >= 0 or code < low - (high - low))
