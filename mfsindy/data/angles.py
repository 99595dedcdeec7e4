"""Unwrapping of angles that an instrument has reduced to one turn, which is 2π or 360.

A wrapped angle jumps by a turn whenever it passes the end of its range. No differential equation describes
such jumps, so whole turns are added to make the angle continuous.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array, Observations, Samples
from mfsindy.tuning import (
    ANGLE_MOST_TURNS,
    WRAPPED_ANGLE_JUMP_TOLERANCE,
    WRAPPED_ANGLE_LARGEST_STEP,
    WRAPPED_ANGLE_ROUGHNESS_DIVISOR,
    WRAPPED_ANGLE_TURNS,
)

_TURN_IN_RADIANS, _TURN_IN_DEGREES = 2 * np.pi, 360.0
_TURN_NAMES = {_TURN_IN_RADIANS: "2π", _TURN_IN_DEGREES: "360"}


def unwrap_angles(observations: Observations, stated: Sequence[str] | None) -> tuple[Observations, list[str]]:
    """Return the observations with their angles unwrapped, and a note for each angle.

    The angles are the `stated` states and inputs, or if that is None, those that clearly are wrapped. Only
    time series are unwrapped, and not fields.
    """
    if len(observations.axes) != 1:
        return observations, []
    periods = {}
    for name in observations.states + observations.inputs:
        runs = [{**run.states, **run.inputs}[name].values for run in observations.runs]
        span = np.ptp(np.concatenate(runs))
        in_degrees = span > ANGLE_MOST_TURNS * _TURN_IN_RADIANS
        period = _TURN_IN_DEGREES if in_degrees else _TURN_IN_RADIANS
        if stated is None:
            is_angle = _is_wrapped(runs, period) and span < WRAPPED_ANGLE_TURNS * period
        else:
            is_angle = name in stated
        if is_angle:
            periods[name] = period
    notes = [
        f"{name} is an angle that wraps around at {_TURN_NAMES[period]}, and was unwrapped."
        for name, period in periods.items()
    ]
    return unwrapped(observations, periods), notes


def unwrapped(observations: Observations, periods: Mapping[str, float]) -> Observations:
    """Return the observations with each state or input in `periods` unwrapped by its period."""

    def unwrap(quantities: Mapping[str, Samples]) -> dict[str, Samples]:
        return {
            name: replace(x, values=np.unwrap(x.values, period=periods[name])) if name in periods else x
            for name, x in quantities.items()
        }

    if not periods:
        return observations
    return replace(
        observations.mapped(lambda run: replace(run, states=unwrap(run.states), inputs=unwrap(run.inputs))),
        periods=periods,
    )


def _is_wrapped(runs: Sequence[Array], period: float) -> bool:
    """Return whether some run jumps by about a period, and every such run is smooth once it is unwrapped."""
    has_jumps = False
    for values in runs:
        jumps = np.flatnonzero(np.abs(np.diff(values)) > period / 2)
        if len(jumps):
            if not _is_smooth_across(jumps, np.diff(np.unwrap(values, period=period)), period):
                return False
            has_jumps = True
    return has_jumps


def _is_smooth_across(jumps: Array, steps: Array, period: float) -> bool:
    """Return whether an unwrapped angle with these `steps` moves across each jump as it does beside it."""
    roughness = np.abs(np.diff(steps)).mean()
    neighbouring_steps = (steps[(jumps - 1).clip(0)] + steps[(jumps + 1).clip(max=len(steps) - 1)]) / 2
    return bool(
        roughness < period / WRAPPED_ANGLE_ROUGHNESS_DIVISOR
        and np.abs(steps).max() < WRAPPED_ANGLE_LARGEST_STEP * period
        and np.abs(steps[jumps] - neighbouring_steps).max() <= WRAPPED_ANGLE_JUMP_TOLERANCE * roughness
        and np.median(np.abs(steps)) != 0  # a signal that mostly stands still is a switch
    )
