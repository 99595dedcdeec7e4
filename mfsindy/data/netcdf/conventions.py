"""The parts of the Climate and Forecast (CF) conventions that xarray does not apply for us.

They are auxiliary variables, default fill values, valid ranges, and times in the calendars of climate models,
such as one with 360 days a year. Every `variable` here is an xarray variable.
"""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.data.reading.dates import Times, from_array, from_numbered_dates
from mfsindy.data.reading.options import SECONDS, Calendar
from mfsindy.errors import InputError

_SINCE = re.compile(r"(?i)\s*(\w+?)s?\s+since\s+(.+)")
_UNITS = {  # as `_SINCE` captures them, without a final s: "ns" arrives as "n"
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
_STANDARD_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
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
_AUXILIARY_ATTRIBUTES = ("bounds", "climatology", "ancillary_variables", "cell_measures")


def auxiliary_names(dataset: Any) -> set[str]:
    """Return the names of the variables that describe others: cell bounds, quality flags and the like."""
    names = set()
    for name, variable in dataset.variables.items():
        attributes = variable.encoding | variable.attrs
        names |= {
            word
            for key in _AUXILIARY_ATTRIBUTES
            for word in str(attributes.get(key, "")).split()
            if word[-1] != ":"
        }
        bounds = re.fullmatch(r"(.+)_(bnds|bounds)", str(name))
        if "flag_meanings" in attributes or (bounds and bounds[1] in dataset.variables):
            names.add(name)
    return names


def is_time(variable: Any) -> bool:
    """Return whether a variable's attributes or type mark it as time."""
    attributes = variable.attrs
    marked = attributes.get("axis") == "T" or attributes.get("standard_name") == "time"
    return (
        marked
        or variable.dtype.kind in "Mm"
        or bool(_SINCE.fullmatch(str(attributes.get("units", ""))))
        or holds_model_dates(variable)
    )


def holds_model_dates(variable: Any) -> bool:
    """Return whether a variable holds cftime's dates, as xarray gives for a model's calendar."""
    return variable.dtype.kind == "O" and variable.size > 0 and hasattr(variable.values.flat[0], "calendar")


def invalid_mask(variable: Any) -> Array:
    """Return a mask of where a loaded variable was never written, or lies outside its valid range."""
    values, encoding = variable.values, variable.encoding
    if values.dtype.kind not in "iuf":
        return np.zeros(values.shape, bool)
    stored_type = np.dtype(encoding.get("dtype", values.dtype))
    is_scaled = "scale_factor" in encoding or "add_offset" in encoding
    is_packed = is_scaled and stored_type.kind in "iu"
    raw = values  # as the file stores them
    if is_scaled:
        raw = (values.astype(float) - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
    if is_packed:
        raw = np.round(raw)
    invalid = np.zeros(values.shape, bool)
    invalid |= _unwritten_mask(raw, stored_type, encoding)
    for limit, is_beyond in zip(_valid_range(variable.attrs), (np.less, np.greater)):
        if limit.dtype.kind not in "iuf" or limit.size != 1:
            continue
        if str(encoding.get("_Unsigned")).lower() == "true" and limit.dtype.kind == "i":
            limit = limit.astype(f"u{stored_type.itemsize}")
        # A limit is in packed units, unless it has the type of the unpacked values.
        compared = values if is_packed and limit.dtype.kind == "f" else raw
        invalid |= is_beyond(compared, limit.astype(compared.dtype) if compared.dtype.kind == "f" else limit)
    return invalid


def _unwritten_mask(raw: Array, stored_type: np.dtype, encoding: Mapping[str, Any]) -> Array:
    """Return where the values are NetCDF's default fill value, unless the variable declares another."""
    default = _DEFAULT_FILLS.get(stored_type.str[1:])
    declared = encoding.get("_FillValue")
    if default is not None and stored_type.kind == "f":
        if declared is None or np.isnan(declared):
            return raw >= 0.999 * default
    elif default is not None and declared is None and "dtype" in encoding:
        return raw == default
    return np.zeros(raw.shape, bool)


def _valid_range(attributes: Mapping[str, Any]) -> tuple[Array, Array]:
    """Return the lowest and the highest valid value as the attributes have them, which may be no numbers."""
    limits = np.ravel(attributes.get("valid_range", ()))
    low, high = limits if len(limits) == 2 else (attributes.get("valid_min"), attributes.get("valid_max"))
    return np.asarray(low), np.asarray(high)


def decode_times(variable: Any, notes: list[str]) -> Times:
    """Return the times in a variable, in seconds if they are dates.

    Ordinary dates are treated like those in a table. With a model's calendar, or with months or years as the
    unit, the result records the file's unit so that the law can keep it.
    """
    values, units = variable.values, str(variable.attrs.get("units", ""))
    if holds_model_dates(variable):
        return _model_dates(variable)
    if values.dtype.kind in "iuf" and re.match(r"day as %Y%m%d", units):
        return from_numbered_dates(values.astype(float), "1970", notes)
    since = _SINCE.fullmatch(units)
    if values.dtype.kind not in "iufMm":
        raise InputError("Its time coordinate must hold numbers or dates.")
    unit = _UNITS.get(since[1].lower()) if since else None
    if values.dtype.kind in "Mm" or not since or unit is None:
        return from_array(values)
    name = str(variable.attrs.get("calendar", "standard")).lower()
    dates = _ordinary_dates(variable) if name in _STANDARD_CALENDARS else None
    if dates is not None:
        return from_array(dates)
    calendar = _calendar(name, unit)
    return Times(values.astype(float) * calendar.seconds(unit), calendar, _seconds_since_1970(since[2], name))


def _calendar(name: str, unit: str | None) -> Calendar:
    """Return the calendar of this CF name, with the length of its year."""
    return Calendar(unit, _DAYS_A_YEAR[name] * SECONDS["d"] if name in _DAYS_A_YEAR else SECONDS["yr"])


def _ordinary_dates(variable: Any) -> Array | None:
    """Return the values as NumPy's dates, or None if xarray cannot decode them to those."""
    import xarray

    with suppress(ValueError, OverflowError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        bare = xarray.Dataset({"dates": (variable.dims, variable.values, variable.attrs)})
        dates = xarray.decode_cf(bare, mask_and_scale=False)["dates"].values
        return dates if dates.dtype.kind == "M" else None
    return None


def _seconds_since_1970(reference: str, calendar: str) -> int:
    """Return the seconds from 1970 to a reference date, or 0 if it cannot be parsed.

    With this as their origin, files with different reference dates line up.
    """
    import cftime

    # A bare year, or a year and a month, stands for its first day.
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
    """Return the times of cftime's dates, which come from a file that the user has opened with xarray."""
    import cftime

    name = variable.values.flat[0].calendar
    since = _SINCE.fullmatch(variable.encoding.get("units", ""))
    seconds = cftime.date2num(variable.values, "seconds since 1970-01-01", name)
    return Times(np.asarray(seconds, float), _calendar(name, _UNITS.get(since[1].lower()) if since else None))
