"""Data without times, whose samples lie one step apart."""

import re

import numpy as np

from mfsindy.data.observations import Array, Observations
from mfsindy.data.reading.options import Caution
from mfsindy.errors import InputError

PERIOD = re.compile(r"(?i)dt|ts|δt|delta_?t|(time|t)_?step|sampl(e|ing)_?(time|period|interval)")
RATE = re.compile(r"(?i)fs|sampl(e|ing)_?(rate|freq(uency)?)")


def names_a_step(name: str) -> bool:
    return bool(PERIOD.fullmatch(name) or RATE.fullmatch(name))


def stored_step(name: str, values: Array, notes: list[str]) -> float:
    """The step from a column or a variable that holds it, or its inverse, once or many times."""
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
    """Of a map, whose samples have to be whole steps apart."""
    times = (np.unique(np.concatenate([x.coords for x in run.states.values()])) for run in observations.runs)
    gaps = np.concatenate([np.diff(own) for own in times])
    # Months and years differ in length, and times are often rounded.
    step = float(gaps[gaps < 1.5 * gaps.min()].mean())
    if np.abs(gaps / step - np.round(gaps / step)).max() > 0.15 or np.mean(gaps < 1.5 * step) < 0.5:
        raise InputError(
            f"--discrete needs samples that are one step apart, but for gaps. These are from "
            f"{gaps.min():g} to {gaps.max():g} apart."
        )
    return step


def check_step(name: str, times: Array, step: float | None) -> None:
    """`--dt` beside real times must not pass unheeded."""
    steps = np.diff(np.unique(times[~np.isnan(times)]))
    if step and len(steps) and not np.isclose(np.median(steps), step, rtol=1e-3, atol=0):
        raise InputError(
            f"It has its own times in {name}, and they are not {step:g} apart. Leave out --dt, or take "
            f"{name} out of the data."
        )
