"""Time steps: those that stand in for missing times, and the step of a discrete map.

Data without times may store its sampling period under a name such as `dt`, or its sampling rate under one
such as `fs`. Otherwise the user gives the step with `--dt`.
"""

import re

import numpy as np

from mfsindy.data.observations import Array, Observations
from mfsindy.data.reading.options import Caution
from mfsindy.errors import InputError
from mfsindy.tuning import MAP_CONSECUTIVE_STEPS

PERIOD = re.compile(r"(?i)dt|ts|δt|delta_?t|(time|t)_?step|sampl(e|ing)_?(time|period|interval)")
RATE = re.compile(r"(?i)fs|sampl(e|ing)_?(rate|freq(uency)?)")


def is_step_name(name: str) -> bool:
    """Return whether the name is that of a sampling period or a sampling rate."""
    return bool(PERIOD.fullmatch(name) or RATE.fullmatch(name))


def stored_step(name: str, values: Array, notes: list[str]) -> float:
    """Return the step from a column or variable that holds one period or rate, once or many times."""
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) != 1 or np.iscomplexobj(distinct) or not 0 < distinct[0] < np.inf:
        raise InputError(
            f"It has no times, and {name} does not hold one positive step for each run. Give the step with "
            "--dt, or name the times with --time."
        )
    step = float(distinct[0] if PERIOD.fullmatch(name) else 1 / distinct[0])
    notes.append(Caution(f"there are no times, so {name} is taken to set a step of {step:g} (see --dt)"))
    return step


def common_step(observations: Observations) -> float:
    """Return the step of a discrete map, or raise an InputError if its samples do not have one.

    All samples have to be about a whole number of steps apart, and at least half of them one step.
    """
    times = (np.unique(np.concatenate([x.coords for x in run.states.values()])) for run in observations.runs)
    gaps = np.concatenate([np.diff(run_times) for run_times in times])
    # Months and years differ in length, and times are often rounded.
    step = float(gaps[gaps < MAP_CONSECUTIVE_STEPS * gaps.min()].mean())
    largest_offset = np.abs(gaps / step - np.round(gaps / step)).max()  # from a whole number of steps
    consecutive_fraction = np.mean(gaps < MAP_CONSECUTIVE_STEPS * step)
    if largest_offset > 0.15 or consecutive_fraction < 0.5:
        raise InputError(
            f"--discrete needs samples that are one step apart, but for gaps. These are from "
            f"{gaps.min():g} to {gaps.max():g} apart."
        )
    return step


def check_step(name: str, times: Array, step: float | None) -> None:
    """Raise an InputError if the step of `--dt` disagrees with the data's times, rather than ignore it."""
    steps = np.diff(np.unique(times[~np.isnan(times)]))
    if step and len(steps) and not np.isclose(np.median(steps), step, rtol=1e-3, atol=0):
        raise InputError(
            f"It has its own times in {name}, and they are not {step:g} apart. Leave out --dt, or take "
            f"{name} out of the data."
        )
