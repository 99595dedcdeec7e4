"""Angles that an instrument has wrapped into one turn."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array, Observations, Samples

_TURNS = {2 * np.pi: "2π", 360.0: "360"}


def with_angles(observations: Observations, stated: Sequence[str] | None) -> tuple[Observations, list[str]]:
    """With the stated angles unwrapped, or else those that clearly are wrapped, and notes that say so."""
    periods = {}
    for name in observations.states + observations.inputs if len(observations.axes) == 1 else ():
        runs = [{**run.states, **run.inputs}[name].values for run in observations.runs]
        span = np.ptp(np.concatenate(runs))
        period = min(_TURNS, key=lambda turn: (span > 2 * turn, turn))
        if _is_wrapped(runs, period) and span < 1.2 * period if stated is None else name in stated:
            periods[name] = period
    notes = [
        f"{name} is an angle that wraps around at {_TURNS[p]}, and was unwrapped."
        for name, p in periods.items()
    ]
    return unwrapped(observations, periods), notes


def unwrapped(observations: Observations, periods: Mapping[str, float]) -> Observations:
    def side(named: Mapping[str, Samples]) -> dict[str, Samples]:
        return {
            name: replace(x, values=np.unwrap(x.values, period=periods[name])) if name in periods else x
            for name, x in named.items()
        }

    if not periods:
        return observations
    return replace(
        observations.mapped(lambda run: replace(run, states=side(run.states), inputs=side(run.inputs))),
        periods=periods,
    )


def _is_wrapped(runs: Sequence[Array], period: float) -> bool:
    """It jumps by a whole turn, and moves on across each jump as it did beside it."""
    found = False
    for values in runs:
        steps, plain = np.diff(np.unwrap(values, period=period)), np.diff(values)
        if len(jumps := np.flatnonzero(np.abs(plain) > period / 2)):
            usual = np.abs(np.diff(steps)).mean()
            beside = (steps[(jumps - 1).clip(0)] + steps[(jumps + 1).clip(max=len(steps) - 1)]) / 2
            smooth = usual < period / 12 and np.abs(steps).max() < 0.45 * period
            if not smooth or np.abs(steps[jumps] - beside).max() > 5 * usual or np.median(np.abs(steps)) == 0:
                return False
            found = True
    return found
