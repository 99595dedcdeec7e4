"""Changes of coordinates that need all sources at once: the unit and origin of dates, and longitudes.

The readers give dates in seconds, which would make the law's rates tiny. Longitudes may jump by 360° in the
middle of a region, which would tear the field apart.
"""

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
    """Return the observations with their times, given in seconds, counted from the first sample in a unit.

    That is `unit`, or else the file's, or else the largest usual one that fits into the median step.
    """
    stamps = [np.unique(s.coords[:, 0]) for run in observations.runs for s in run.states.values() if len(s)]
    steps = np.concatenate([np.empty(0), *map(np.diff, stamps)])
    origin = min((times[0] for times in stamps), default=0.0)
    median_step = np.median(steps) if len(steps) else 1.0
    fitting = [name for name in _USUAL_UNITS if SECONDS[name] <= 1.01 * median_step]
    unit = unit or calendar.unit or (fitting[-1] if fitting else "s")
    log.info(
        "Time counts from the first sample in units of 1 %s, so rates are per %s (see --time-unit).",
        unit,
        unit,
    )
    # Rounding makes equal times equal, in whatever format they came. It stays far below the smallest step.
    smallest_step = steps.min(initial=1.0)
    digits = 6
    while smallest_step * 10.0 ** (digits - 6) < 0.99 * FINE_STEP and digits < 18:
        digits += 3
    seconds = calendar.seconds(unit)
    scaled = observations.mapped(
        lambda run: run.transform_axis(0, lambda t: np.round(t - origin, digits) / seconds)
    )
    return replace(scaled, units={**observations.units, observations.axes[0]: unit})


def unwrap_longitudes(observations: Observations) -> Observations:
    """Return the observations with a region across the prime meridian or the date line in one piece.

    Every fidelity level gets the same range of longitudes.
    """
    for axis, name in enumerate(observations.axes[1:], 1):
        unit = observations.units.get(name, "")
        if _DEGREES_EAST.fullmatch(unit) or (_LONGITUDE.fullmatch(name) and re.match("(?i)$|deg|°", unit)):
            observations = _unwrap_axis(observations, axis)
    return observations


def _unwrap_axis(observations: Observations, axis: int) -> Observations:
    """Return the observations with the circle of longitudes cut in the top level's widest gap."""

    def distinct(levels: slice) -> Array:
        runs = (run for level in observations.levels[levels] for run in level)
        return np.unique(
            np.concatenate([np.unique(s.coords[:, axis]) for run in runs for s in run.states.values()])
        )

    top_level, all_levels = distinct(slice(-1, None)), distinct(slice(None))
    if len(top_level) < 3 or top_level[-1] - top_level[0] > 360:
        return observations
    gaps = np.diff(top_level, append=top_level[0] + 360)
    second, widest = np.argsort(gaps)[-2:]
    if gaps[widest] < 2 * gaps[second]:  # the whole circle, or no clear edge
        return observations
    west = top_level[widest] + gaps[widest] / 2  # where the new range of 360° begins
    if widest == len(top_level) - 1 or top_level[-1] > 180:
        west -= 360
    if west <= all_levels[0] and all_levels[-1] < west + 360:
        return observations

    def wrapped(degrees: Array) -> Array:
        return degrees - 360 * np.floor((degrees - west) / 360)

    log.info(
        "%s is a longitude, and runs from %g to %g.",
        observations.axes[axis],
        wrapped(top_level).min(),
        wrapped(top_level).max(),
    )
    return observations.mapped(lambda run: run.transform_axis(axis, wrapped).mapped(Samples.in_order))
