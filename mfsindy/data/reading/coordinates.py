"""Coordinates that need all sources at once: the unit and origin of dates, and where longitudes are cut."""

import logging
import re
from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array, Observations, Samples
from mfsindy.data.reading.dates import FINE_STEP
from mfsindy.data.reading.options import SECONDS, Calendar

log = logging.getLogger(__name__)

_USUAL_UNITS = ("s", "min", "h", "d", "yr")
_LONGITUDE = re.compile(r"(?i)lon|longitude")
_DEGREES_EAST = re.compile(r"(?i)degrees?_?e(ast)?")


def in_time_unit(observations: Observations, calendar: Calendar, unit: str | None) -> Observations:
    """Dates and clock times count from the first sample, in the largest unit within a usual step."""
    stamps = [np.unique(s.coords[:, 0]) for run in observations.runs for s in run.states.values() if len(s)]
    steps = np.concatenate([np.empty(0), *map(np.diff, stamps)])
    origin, step = min((times[0] for times in stamps), default=0.0), np.median(steps) if len(steps) else 1.0
    fitting = [name for name in _USUAL_UNITS if SECONDS[name] <= 1.01 * step]
    unit = unit or calendar.unit or (fitting or ["s"])[-1]
    log.info(
        "Time counts from the first sample in units of 1 %s, so rates are per %s (see --time-unit).",
        unit,
        unit,
    )
    # Rounding makes equal times equal, whichever way they came. It stays far below the smallest step.
    smallest, digits, seconds = steps.min(initial=1.0), 6, calendar.seconds(unit)
    while smallest * 10.0 ** (digits - 6) < 0.99 * FINE_STEP and digits < 18:
        digits += 3
    moved = observations.mapped(lambda run: run.along(0, lambda t: np.round(t - origin, digits) / seconds))
    return replace(moved, units={**observations.units, observations.axes[0]: unit})


def unwrap_longitudes(observations: Observations) -> Observations:
    """A region across the prime meridian or the date line is one piece, and every level shares its range."""
    for axis, name in enumerate(observations.axes[1:], 1):
        unit = observations.units.get(name, "")
        if _DEGREES_EAST.fullmatch(unit) or (_LONGITUDE.fullmatch(name) and re.match("(?i)$|deg|°", unit)):
            observations = _unwrapped(observations, axis)
    return observations


def _unwrapped(observations: Observations, axis: int) -> Observations:
    def distinct(levels: slice) -> Array:
        runs = (run for level in observations.levels[levels] for run in level)
        return np.unique(
            np.concatenate([np.unique(s.coords[:, axis]) for run in runs for s in run.states.values()])
        )

    top, every = distinct(slice(-1, None)), distinct(slice(None))
    if len(top) < 3 or top[-1] - top[0] > 360:
        return observations
    gaps = np.diff(top, append=top[0] + 360)
    second, widest = np.argsort(gaps)[-2:]
    if gaps[widest] < 2 * gaps[second]:  # the whole circle, or no clear edge
        return observations
    west = top[widest] + gaps[widest] / 2 - 360 * (widest == len(top) - 1 or top[-1] > 180)
    if west <= every[0] and every[-1] < west + 360:
        return observations

    def wrapped(degrees: Array) -> Array:
        return degrees - 360 * np.floor((degrees - west) / 360)

    log.info(
        "%s is a longitude, and runs from %g to %g.",
        observations.axes[axis],
        wrapped(top).min(),
        wrapped(top).max(),
    )
    return observations.mapped(lambda run: run.along(axis, wrapped).mapped(Samples.in_order))
