"""From files and Python objects to checked observations."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mfsindy.data.arrays import read_arrays
from mfsindy.data.checks import check
from mfsindy.data.fields import read_xarray
from mfsindy.data.formats import open_file
from mfsindy.data.names import find, time_candidates
from mfsindy.data.observations import Observations, Run, Samples
from mfsindy.data.options import SECONDS, Reading, ReadOptions
from mfsindy.data.table import read_table
from mfsindy.data.text import Table
from mfsindy.errors import InputError

log = logging.getLogger(__name__)


def sources(data: Any) -> list[Any]:
    """A list holds several sources; anything else is one."""
    return list(data) if isinstance(data, list | tuple) else [data]


def read(top: Sequence[Any], low: Sequence[Sequence[Any]], options: ReadOptions) -> Observations:
    """`top` holds the sources of the highest fidelity, and `low` those of each lower level, lowest first."""
    if not top:
        raise InputError("No data was given.")
    readings = [_read_source(source, options, partial=False) for source in top]
    first = readings[0][1]
    states, inputs = (tuple(getattr(first.runs[0], side)) for side in ("states", "inputs"))
    levels = [_aligned(readings, first, partial=False)]
    for sources in low:
        readings = [_read_source(source, options, partial=True) for source in sources]
        levels.insert(-1, _paired(_aligned(readings, first, partial=True), levels[-1], readings[0][0]))
    observations = Observations(first.axes, states, tuple(map(tuple, levels)), inputs, first.units)
    return check(_in_time_unit(observations, options.time_unit) if first.calendar else observations)


def _read_source(source: Any, options: ReadOptions, *, partial: bool) -> tuple[str, Reading]:
    is_path = isinstance(source, str | os.PathLike)
    name = str(source) if is_path else f"the {type(source).__name__}"
    try:
        reading = _read_object(
            open_file(Path(source).expanduser(), options) if is_path else source, options, partial
        )
        if not reading.runs:
            raise InputError("No row has a time.")
    except InputError as error:
        raise InputError(f"Cannot use {name}. {error}") from error
    run, count = reading.runs[0], sum(len(samples) for run in reading.runs for samples in run.states.values())
    roles = {"time": reading.axes[:1], "space": reading.axes[1:], "states": run.states, "inputs": run.inputs}
    parts = [f"{role} {', '.join(names)}" for role, names in roles.items() if names]
    if len(reading.axes) > 1:
        grid = next(iter(run.states.values())).grid
        parts.append(
            f"a {'×'.join(map(str, grid.shape))} grid{'' if grid.complete else ' with holes or repeats'}"
            if grid
            else "scattered points"
        )
    parts.append(f"{count} values" + (f" in {len(reading.runs)} runs" if len(reading.runs) > 1 else ""))
    log.info("Read %s: %s.", name, "; ".join(parts))
    for note in reading.notes:
        log.info("  Note: %s.", note)
    return name, reading


def _read_object(data: Any, options: ReadOptions, partial: bool) -> Reading:
    if isinstance(data, pd.Series):
        data = data.to_frame(data.name or "x")
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = pd.DataFrame(data)
    if isinstance(data, np.ndarray) and data.ndim == 2:
        header = ["t", *(f"x{j}" for j in range(1, data.shape[1]))]
        data = Table(
            pd.DataFrame(data, columns=header), notes=[f"the columns are named {', '.join(header[:9])}"]
        )
    if isinstance(data, pd.DataFrame):
        data = Table(_with_index(data))
    if isinstance(data, Table):
        if data.frame.empty:
            raise InputError("It has no rows.")
        return read_table(data, options, partial=partial)
    if type(data).__module__.startswith("xarray"):
        return read_xarray(data, options, partial=partial)
    if isinstance(data, Mapping):
        return read_arrays(
            {str(name): _array(value) for name, value in data.items()}, options, partial=partial
        )
    raise InputError(
        "Expected a path, a DataFrame, an xarray object, a dict of arrays or a 2-D array with time first."
    )


def _array(value: Any) -> Any:
    """A list of NumPy arrays holds runs; any other list is one array."""
    if isinstance(value, list) and value and all(isinstance(item, np.ndarray) for item in value):
        return value
    try:
        return np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else np.asarray(value)
    except ValueError:
        raise InputError("One of its arrays has rows of different lengths.") from None


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """An index becomes columns if it has a name, or if it is all that could be time."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        return frame.reset_index()
    if frame.index.dtype.kind in "fMm" and not time_candidates([str(name) for name in frame.columns]):
        return frame.rename_axis("t").reset_index()
    return frame


def _aligned(readings: Sequence[tuple[str, Reading]], first: Reading, *, partial: bool) -> list[Run]:
    """The runs, with the first source's spelling of every name and its order of axes."""
    runs, model = [], first.runs[0]
    for name, reading in readings:
        space = [find(axis, reading.axes[1:]) for axis in first.axes[1:]]
        if len(reading.axes) != len(first.axes) or reading.calendar != first.calendar:
            kinds = [f"{', '.join(r.axes)}{' (time as dates)' * r.calendar}" for r in (reading, first)]
            raise InputError(
                f"The axes of {name} are {kinds[0]}, but those of the first data are {kinds[1]}."
            )
        # Axes with other names are taken in their order.
        order = [0, *map(reading.axes.index, filter(None, space))] if all(space) else None
        for run in reading.runs:
            states = _matched(run.states, model.states, order)
            if not states or not (partial or len(states) == len(model.states) == len(run.states)):
                raise InputError(
                    f"The states of {name} are {', '.join(run.states)}, but those of the first data are "
                    f"{', '.join(model.states)}. Give them the same names, or choose some with --states."
                )
            measured = {state: samples for state, samples in states.items() if len(samples) or not partial}
            runs.append(Run(measured, _matched(run.inputs, model.inputs, order), run.label))
    return runs


def _matched(own: Mapping[str, Samples], names: Iterable[str], order: list[int] | None) -> dict[str, Samples]:
    found = {name: own[match] for name in names if (match := find(name, own))}
    if order is None or order == sorted(order):
        return found
    return {name: Samples.of(samples.coords[:, order], samples.values) for name, samples in found.items()}


def _paired(lower: Sequence[Run], top: Sequence[Run], name: str) -> list[Run]:
    """A lower level's run for each run of the top level: by label, else in order."""
    by_label = {run.label: run for run in lower}
    labelled = all(run.label for run in (*lower, *top)) and len(by_label) == len(lower)
    if labelled and by_label.keys() & {run.label for run in top}:
        return [by_label.get(run.label, Run({})) for run in top]
    if len(lower) != len(top):
        raise InputError(
            f"The low-fidelity data in {name} has {len(lower)} runs and the high-fidelity data {len(top)}. "
            "Give both a run column with matching labels (--run), or the same number of runs in the "
            "same order."
        )
    return list(lower)


def _in_time_unit(observations: Observations, unit: str | None) -> Observations:
    """Dates and clock times count from the first sample, in the largest unit within a usual step."""
    stamps = [np.unique(s.coords[:, 0]) for run in observations.runs for s in run.states.values() if len(s)]
    steps = np.concatenate([np.empty(0), *map(np.diff, stamps)])
    origin, step = min((times[0] for times in stamps), default=0.0), np.median(steps) if len(steps) else 1.0
    unit = unit or max(
        (name for name in SECONDS if SECONDS[name] <= 1.01 * step), key=SECONDS.__getitem__, default="s"
    )
    log.info(
        "Time counts from the first sample in units of 1 %s, so rates are per %s (see --time-unit).",
        unit,
        unit,
    )

    def moved(side: Mapping[str, Samples]) -> dict[str, Samples]:
        times = {name: np.round(s.coords[:, :1] - origin, 6) / SECONDS[unit] for name, s in side.items()}
        return {
            name: Samples(np.hstack([times[name], s.coords[:, 1:]]), s.values) for name, s in side.items()
        }

    levels = tuple(
        tuple(Run(moved(r.states), moved(r.inputs), r.label) for r in runs) for runs in observations.levels
    )
    return replace(observations, levels=levels, units={**observations.units, observations.axes[0]: unit})
