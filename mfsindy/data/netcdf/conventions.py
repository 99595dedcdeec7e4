"""The CF conventions, as far as xarray leaves them: calendars, missing values and auxiliary variables."""

import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.data.reading.dates import Times, from_array, from_numbered_dates
from mfsindy.data.reading.options import SECONDS, Calendar
from mfsindy.errors import InputError

_SINCE = re.compile(r"(?i)\s*(\w+?)s?\s+since\s+(.+)")
_UNITS = {
    **dict.fromkeys(("nanosecond", "n"), "ns"),
    **dict.fromkeys(("microsecond", "usec", "u"), "us"),
    **dict.fromkeys(("millisecond", "msec", "m"), "ms"),
    **dict.fromkeys(("second", "sec", "s"), "s"),
    **dict.fromkeys(("minute", "min"), "min"),
    **dict.fromkeys(("hour", "hr", "h"), "h"),
    **dict.fromkeys(("day", "d"), "d"),
    **dict.fromkeys(("month", "mon"), "month"),
    **dict.fromkeys(("year", "yr", "a", "common_year"), "yr"),
}
_DAYS_A_YEAR = {"noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366, "360_day": 360}
_STANDARD = ("standard", "gregorian", "proleptic_gregorian")
_DEFAULT_FILLS = {  # of cells that were never written; bytes have none
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_POINTERS = ("bounds", "climatology", "ancillary_variables", "cell_measures")


def auxiliary(dataset: Any) -> set[str]:
    """The variables that describe others: cell bounds, quality flags and the like."""
    found = set()
    for name, variable in dataset.variables.items():
        attributes = variable.encoding | variable.attrs
        found |= {
            word for key in _POINTERS for word in str(attributes.get(key, "")).split() if word[-1] != ":"
        }
        bounds = re.fullmatch(r"(.+)_(bnds|bounds)", str(name))
        if "flag_meanings" in attributes or (bounds and bounds[1] in dataset.variables):
            found.add(name)
    return found


def is_time(variable: Any) -> bool:
    attributes = variable.attrs
    marked = attributes.get("axis") == "T" or attributes.get("standard_name") == "time"
    return (
        marked
        or variable.dtype.kind in "Mm"
        or bool(_SINCE.fullmatch(str(attributes.get("units", ""))))
        or holds_model_dates(variable)
    )


def holds_model_dates(variable: Any) -> bool:
    return variable.dtype.kind == "O" and variable.size > 0 and hasattr(variable.values.flat[0], "calendar")


def invalid(variable: Any) -> Array:
    """Where a loaded variable was never written, or lies outside its valid range."""
    values, attributes, encoding = variable.values, variable.attrs, variable.encoding
    if values.dtype.kind not in "iuf":
        return np.zeros(values.shape, bool)
    stored = np.dtype(encoding.get("dtype", values.dtype))
    packed = stored.kind in "iu" and bool({"scale_factor", "add_offset"} & encoding.keys())
    raw = values
    if {"scale_factor", "add_offset"} & encoding.keys():
        raw = (values.astype(float) - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
        raw = np.round(raw) if packed else raw
    bad = np.zeros(values.shape, bool)
    fill, declared = _DEFAULT_FILLS.get(stored.str[1:]), encoding.get("_FillValue")
    if fill is not None and stored.kind == "f":
        bad |= raw >= 0.999 * fill if declared is None or np.isnan(declared) else False
    elif fill is not None and declared is None and "dtype" in encoding:
        bad |= raw == fill
    limits = np.ravel(attributes.get("valid_range", ()))
    low, high = limits if len(limits) == 2 else (attributes.get("valid_min"), attributes.get("valid_max"))
    for limit, beyond in ((low, np.less), (high, np.greater)):
        if (limit := np.asarray(limit)).dtype.kind in "iuf" and limit.size == 1:
            if str(encoding.get("_Unsigned")).lower() == "true" and limit.dtype.kind == "i":
                limit = limit.astype(f"u{stored.itemsize}")
            # A limit is in packed units, unless it has the type of the unpacked values.
            unpacked = packed and limit.dtype.kind == "f"
            compared = values if unpacked else raw
            bad |= beyond(compared, limit.astype(compared.dtype) if compared.dtype.kind == "f" else limit)
    return bad


def decode_times(variable: Any, notes: list[str]) -> Times:
    """Ordinary dates are as any others. A model calendar, months and years keep the file's unit."""
    values, units = variable.values, str(variable.attrs.get("units", ""))
    if holds_model_dates(variable):
        return _model_dates(variable)
    if values.dtype.kind in "iuf" and re.match(r"day as %Y%m%d", units):
        return from_numbered_dates(values.astype(float), "1970", notes)
    since = _SINCE.fullmatch(units)
    if values.dtype.kind not in "iufMm":
        raise InputError("Its time coordinate must hold numbers or dates.")
    if values.dtype.kind in "Mm" or not since or (unit := _UNITS.get(since[1].lower())) is None:
        return from_array(values)
    name = str(variable.attrs.get("calendar", "standard")).lower()
    if name in _STANDARD and (dates := _ordinary_dates(variable)) is not None:
        return from_array(dates)
    calendar = _calendar(name, unit)
    return Times(values.astype(float) * calendar.seconds(unit), calendar, _seconds_to(since[2], name))


def _calendar(name: str, unit: str | None) -> Calendar:
    return Calendar(unit, _DAYS_A_YEAR[name] * SECONDS["d"] if name in _DAYS_A_YEAR else SECONDS["yr"])


def _ordinary_dates(variable: Any) -> Array | None:
    import xarray

    with suppress(ValueError, OverflowError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        bare = xarray.Dataset({"dates": (variable.dims, variable.values, variable.attrs)})
        dates = xarray.decode_cf(bare, mask_and_scale=False)["dates"].values
        return dates if dates.dtype.kind == "M" else None
    return None


def _seconds_to(reference: str, calendar: str) -> int:
    """From 1970, so that files with different reference dates line up."""
    import cftime

    reference = re.sub(
        r"^(-?\d+)(-\d+)?$", lambda match: f"{match[1]}{match[2] or '-1'}-1", reference.strip()
    )
    for known in (calendar, "proleptic_gregorian"):
        with suppress(ValueError, TypeError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            start = cftime.num2date(0, f"days since {reference}", known)
            return round(float(cftime.date2num(start, "seconds since 1970-01-01", known)))
    return 0


def _model_dates(variable: Any) -> Times:
    """As xarray gives them for a file that the user has opened."""
    import cftime

    name, since = variable.values.flat[0].calendar, _SINCE.fullmatch(variable.encoding.get("units", ""))
    seconds = cftime.date2num(variable.values, "seconds since 1970-01-01", name)
    return Times(np.asarray(seconds, float), _calendar(name, _UNITS.get(since[1].lower()) if since else None))
