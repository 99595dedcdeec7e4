"""From files and Python objects to checked observations."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mfsindy.data.checks import check, check_size
from mfsindy.data.containers.dimensions import read_container
from mfsindy.data.containers.listing import Container, from_mapping
from mfsindy.data.names import find, listed
from mfsindy.data.netcdf.opening import Groups
from mfsindy.data.netcdf.xarray_objects import read_groups
from mfsindy.data.observations import Observations, Run, Samples
from mfsindy.data.reading import sigma
from mfsindy.data.reading.coordinates import in_time_unit, unwrap_longitudes
from mfsindy.data.reading.formats import open_file
from mfsindy.data.reading.options import Caution, Reading, ReadOptions
from mfsindy.data.reading.pairing import paired
from mfsindy.data.tables.roles import HEAD_ROWS, check_head, from_frame, read_table
from mfsindy.data.tables.text import Table, by_position
from mfsindy.errors import InputError

log = logging.getLogger(__name__)


def sources(data: Any) -> list[Any]:
    """A list holds several sources; anything else is one."""
    return list(data) if isinstance(data, list | tuple) else [data]


def read(top: Sequence[Any], low: Sequence[Sequence[Any]], options: ReadOptions) -> Observations:
    """`top` holds the sources of the highest fidelity, and `low` those of each lower level, lowest first."""
    if not top:
        raise InputError("No data was given.")
    stated = sigma.stated(options.sigma or [])
    options = replace(options, inputs=[*(options.inputs or []), *sigma.columns(stated)] or options.inputs)
    with sigma.blamed(stated):
        readings = _read_level(top, options, 0, partial=False)
    first = readings[0][1]
    states, inputs = (tuple(getattr(first.runs[0], side)) for side in ("states", "inputs"))
    runs, count, lower = _aligned(readings, first, partial=False), sum(r.count for _, r in readings), []
    every, notes = list(readings), list[str]()
    for sources in low:
        readings = _read_level(sources, options, count, partial=True)
        every += readings
        count += sum(reading.count for _, reading in readings)
        lower.append((readings[0][0], _aligned(readings, first, partial=True)))
    observations = Observations(first.axes, states, paired(lower, runs, notes), inputs, first.units)
    observations = observations.with_notes(*_notes(every), *notes)
    if first.calendar:
        observations = in_time_unit(observations, first.calendar, options.time_unit)
    elif first.origin:
        log.info("Time counts from %d, so that it keeps all its digits.", first.origin)
    if options.time_unit not in (None, observations.units.get(first.axes[0])):
        log.info(
            "--time-unit is for dates and clock times. These times are plain numbers, and stay as they are."
        )
    return check(unwrap_longitudes(_without_bounds_in_a_field(sigma.attached(observations, stated))))


def _notes(readings: Sequence[tuple[str, Reading]]) -> list[str]:
    """Return each note once, as a sentence that names the sources that it is about."""
    sources = defaultdict(list)
    for name, reading in readings:
        for note in reading.notes:
            sources[str(note)].append(name)
    return [f"In {', '.join(dict.fromkeys(names))}, {note}." for note, names in sources.items()]


def _without_bounds_in_a_field(observations: Observations) -> Observations:
    """Only the likelihood of a series takes censored samples."""
    samples = (x for runs in observations.levels for run in runs for x in run.states.values())
    count = sum(np.count_nonzero(x.censored) for x in samples if x.censored is not None)
    if len(observations.axes) == 1 or not count:
        return observations
    note = f"The fit of a field cannot use bounds such as <0.1, so {count} samples were left out."
    log.warning("%s", note)
    return observations.mapped(lambda run: run.mapped(lambda x: x.uncensored)).with_notes(note)


def _read_level(
    sources: Sequence[Any], options: ReadOptions, count: int, *, partial: bool
) -> list[tuple[str, Reading]]:
    """`count` values have been read already."""
    readings = []
    for source in sources:
        name, reading = _read_source(source, options, partial=partial)
        check_size(count := count + reading.count, len(reading.axes))
        readings.append((name, reading))
    return readings


def _read_source(source: Any, options: ReadOptions, *, partial: bool) -> tuple[str, Reading]:
    is_path = isinstance(source, str | os.PathLike)
    name = str(source) if is_path else f"the {type(source).__name__}"
    try:
        with open_file(Path(source).expanduser(), options) if is_path else nullcontext(source) as data:
            reading = _read_object(data, options, partial)
        if not reading.runs:
            raise InputError("No row has a time.")
    except InputError as error:
        raise InputError(f"Cannot use {name}. {error}") from error
    run = reading.runs[0]
    roles = {"time": reading.axes[:1], "space": reading.axes[1:], "states": run.states, "inputs": run.inputs}
    parts = [f"{role} {', '.join(names)}" for role, names in roles.items() if names]
    if len(reading.axes) > 1:
        grid = next(iter(run.states.values())).grid
        parts.append(
            f"a {'×'.join(map(str, grid.shape))} grid{'' if grid.complete else ' with holes or repeats'}"
            if grid
            else "scattered points"
        )
    labels = f" ({listed(r.label for r in reading.runs)})" * all(r.label for r in reading.runs)
    parts.append(
        f"{reading.count} values" + f" in {len(reading.runs)} runs{labels}" * (len(reading.runs) > 1)
    )
    log.info("Read %s: %s.", name, "; ".join(parts))
    for note in dict.fromkeys(reading.notes):
        if isinstance(note, Caution):
            log.warning("In %s, %s.", name, note)
        else:
            log.info("  Note: %s.", note)
    return name, reading


def _read_object(data: Any, options: ReadOptions, partial: bool) -> Reading:
    if isinstance(data, pd.Series):
        data = data.to_frame(data.name or "x")
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = pd.DataFrame(data)
    if isinstance(data, np.ndarray) and data.ndim in (1, 2) and options.dt is not None:
        data, options = with_times(data, options.dt), replace(options, dt=None)
    if isinstance(data, np.ndarray) and data.ndim == 2:
        data = Table(pd.DataFrame(data, columns=by_position(data.shape[1]), copy=False), headed=False)
    if isinstance(data, pd.DataFrame):
        data = from_frame(data)
    if isinstance(data, Table):
        if data.frame.empty:
            raise InputError("It has no rows.")
        check_head(replace(data, frame=data.frame.iloc[:HEAD_ROWS], notes=[]), len(data.frame), options)
        return read_table(data, options, partial=partial)
    if type(data).__module__.startswith("xarray"):
        data = Groups({"": data})
    if isinstance(data, Groups):
        return read_groups(data, options, partial=partial)
    if isinstance(data, Mapping):
        data = from_mapping(data)
    if isinstance(data, Container):
        return read_container(data, options, partial=partial)
    raise InputError(
        "Expected a path, a DataFrame, an xarray object, a dict of arrays or a 2-D array with time first."
    )


def with_times(values: Any, times: Any) -> dict[str, Any]:
    """A plain array (samples, states) as named arrays. `times` may be their step."""
    values = np.asarray(values)
    if values.ndim not in (1, 2):
        raise InputError(
            "With times in `time`, the data is an array (samples, states). Give a field as a "
            "dict, as in {'t': t, 'x': x, 'u': u}."
        )
    times = np.arange(len(values)) * times if np.ndim(times) == 0 else np.ravel(times)
    if len(times) != len(values):
        raise InputError(
            f"There are {len(times)} times but {len(values)} rows of data. Time runs along the first axis."
        )
    return {"t": times, "x": values.reshape(len(times), -1)}


def _aligned(readings: Sequence[tuple[str, Reading]], first: Reading, *, partial: bool) -> list[Run]:
    """The runs, with the first source's spelling of every name and its order of axes."""
    runs, model = [], first.runs[0]
    for name, reading in readings:
        space = [find(axis, reading.axes[1:]) for axis in first.axes[1:]]
        if len(reading.axes) != len(first.axes) or bool(reading.calendar) != bool(first.calendar):
            raise InputError(
                f"The axes of {name} are {reading.described_axes}, but those of the first data are "
                f"{first.described_axes}."
            )
        if reading.calendar and first.calendar and reading.calendar.year != first.calendar.year:
            raise InputError(
                f"The dates of {name} have years of {reading.calendar.year / 86400:g} days, and those of the "
                f"first data {first.calendar.year / 86400:g}. Convert them to one calendar."
            )
        # Axes with other names are taken in their order.
        order = [0, *map(reading.axes.index, filter(None, space))] if all(space) else None
        for run in reading.since(first.origin):
            states = _matched(run.states, model.states, order)
            if not states or not (partial or len(states) == len(model.states) == len(run.states)):
                raise InputError(
                    f"The states of {name} are {', '.join(run.states)}, but those of the first data are "
                    f"{', '.join(model.states)}. Give them the same names, or choose some with --states."
                )
            measured = {state: samples for state, samples in states.items() if len(samples) or not partial}
            runs.append(replace(run, states=measured, inputs=_matched(run.inputs, model.inputs, order)))
        if unknown := [state for state in reading.runs[0].states if not find(state, model.states)]:
            reading.notes.append(f"the high-fidelity data has no {listed(unknown, 99)}, which was left out")
    return runs


def _matched(own: Mapping[str, Samples], names: Iterable[str], order: list[int] | None) -> dict[str, Samples]:
    found = {name: own[match] for name in names if (match := find(name, own))}
    if order is None or order == sorted(order):
        return found
    return {
        name: replace(samples, coords=samples.coords[:, order]).in_order() for name, samples in found.items()
    }
