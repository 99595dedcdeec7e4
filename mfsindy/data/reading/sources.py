"""The entry point of the readers: from files and Python objects to checked observations.

A source is one file or object. Each is read into a `Reading`, its names and axes are aligned with those of
the first source, and the runs of the fidelity levels are paired. A lower level is read with `partial`, which
lets it lack states and inputs that the flags name.
"""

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
from mfsindy.data.containers.container_reader import read_container
from mfsindy.data.containers.listing import Container, from_mapping
from mfsindy.data.names import find, listed
from mfsindy.data.netcdf.netcdf_files import Groups
from mfsindy.data.netcdf.xarray_objects import read_groups
from mfsindy.data.observations import Observations, Run, Samples
from mfsindy.data.reading import sigma
from mfsindy.data.reading.coordinates import in_time_unit, unwrap_longitudes
from mfsindy.data.reading.formats import open_file
from mfsindy.data.reading.options import Caution, Reading, ReadOptions
from mfsindy.data.reading.pairing import paired
from mfsindy.data.tables.table import Table, positional_names
from mfsindy.data.tables.table_reader import HEAD_ROWS, check_head, from_frame, read_table
from mfsindy.errors import InputError

log = logging.getLogger(__name__)


def sources(data: Any) -> list[Any]:
    """Return the sources in the user's data: the items of a list or tuple, or else the data itself."""
    return list(data) if isinstance(data, list | tuple) else [data]


def read(top: Sequence[Any], low: Sequence[Sequence[Any]], options: ReadOptions) -> Observations:
    """Return the checked observations in the sources, or raise an InputError that says what to change.

    `top` holds the sources of the highest fidelity, and `low` those of each lower level, lowest first.
    """
    if not top:
        raise InputError("No data was given.")
    sigma_sources = sigma.parse_entries(options.sigma or [])
    if sigma_columns := sigma.named_columns(sigma_sources):
        options = replace(options, inputs=[*(options.inputs or []), *sigma_columns])
    with sigma.naming_the_flag(sigma_sources):
        readings = _read_level(top, options, 0, partial=False)
    first = readings[0][1]
    top_runs = _align(readings, first, partial=False)
    lower_levels = []
    for level_sources in low:
        count = sum(reading.count for _, reading in readings)
        level = _read_level(level_sources, options, count, partial=True)
        readings += level
        lower_levels.append((level[0][0], _align(level, first, partial=True)))
    pairing_notes: list[str] = []
    levels = paired(lower_levels, top_runs, pairing_notes)
    states, inputs = tuple(first.runs[0].states), tuple(first.runs[0].inputs)
    observations = Observations(first.axes, states, levels, inputs, first.units)
    observations = observations.with_notes(*_notes(readings), *pairing_notes)
    observations = _convert_time(observations, first, options.time_unit)
    observations = _without_bounds_in_a_field(sigma.attach(observations, sigma_sources))
    return check(unwrap_longitudes(observations))


def _convert_time(observations: Observations, first: Reading, unit: str | None) -> Observations:
    """Return the observations in the unit of time if their times were dates, and log how time is counted."""
    if first.calendar:
        observations = in_time_unit(observations, first.calendar, unit)
    elif first.origin:
        log.info("Time counts from %d, so that it keeps all its digits.", first.origin)
    if unit not in (None, observations.units.get(first.axes[0])):
        log.info(
            "--time-unit is for dates and clock times. These times are plain numbers, and stay as they are."
        )
    return observations


def _notes(readings: Sequence[tuple[str, Reading]]) -> list[str]:
    """Return each note once, as a sentence that names the sources that it is about."""
    sources = defaultdict(list)
    for name, reading in readings:
        for note in reading.notes:
            sources[str(note)].append(name)
    return [f"In {', '.join(dict.fromkeys(names))}, {note}." for note, names in sources.items()]


def _without_bounds_in_a_field(observations: Observations) -> Observations:
    """Return a field without its censored samples, which only the likelihood of a time series can use."""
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
    """Return the name and the reading of each source of one level.

    `count` values have been read before. Reading stops at the source that takes the total over the limit.
    """
    readings = []
    for source in sources:
        name, reading = _read_source(source, options, partial=partial)
        count += reading.count
        check_size(count, len(reading.axes))
        readings.append((name, reading))
    return readings


def _read_source(source: Any, options: ReadOptions, *, partial: bool) -> tuple[str, Reading]:
    """Return a source's name for messages and its reading, and log what was read."""
    is_path = isinstance(source, str | os.PathLike)
    name = str(source) if is_path else f"the {type(source).__name__}"
    try:
        with open_file(Path(source).expanduser(), options) if is_path else nullcontext(source) as data:
            reading = _read_object(data, options, partial)
        if not reading.runs:
            raise InputError("No row has a time.")
    except InputError as error:
        raise InputError(f"Cannot use {name}. {error}") from error
    log.info("Read %s: %s.", name, _describe(reading))
    for note in dict.fromkeys(reading.notes):
        if isinstance(note, Caution):
            log.warning("In %s, %s.", name, note)
        else:
            log.info("  Note: %s.", note)
    return name, reading


def _describe(reading: Reading) -> str:
    """Return a line on the roles of the names, the layout of a field, and the numbers of values and runs."""
    run = reading.runs[0]
    roles = {"time": reading.axes[:1], "space": reading.axes[1:], "states": run.states, "inputs": run.inputs}
    parts = [f"{role} {', '.join(names)}" for role, names in roles.items() if names]
    if len(reading.axes) > 1:
        grid = next(iter(run.states.values())).grid
        if grid is None:
            parts.append("scattered points")
        else:
            flaws = "" if grid.complete else " with holes or repeats"
            parts.append(f"a {'×'.join(map(str, grid.shape))} grid{flaws}")
    size = f"{reading.count} values"
    if len(reading.runs) > 1:
        size += f" in {len(reading.runs)} runs"
        labels = [run.label for run in reading.runs]
        if all(labels):
            size += f" ({listed(labels)})"
    return "; ".join([*parts, size])


def _read_object(data: Any, options: ReadOptions, partial: bool) -> Reading:
    """Return the reading of a Python object or an opened file, by the reader for its type."""
    is_plain_array = isinstance(data, np.ndarray) and not data.dtype.names
    if is_plain_array and data.ndim in (1, 2) and options.dt is not None:
        data = with_times(data, options.dt)
        options = replace(options, dt=None)
    data = _as_table_if_tabular(data)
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


def _as_table_if_tabular(data: Any) -> Any:
    """Return a pandas object, a structured array or a matrix as a Table, and anything else as it is."""
    if isinstance(data, pd.Series):
        return from_frame(data.to_frame(data.name or "x"))
    if isinstance(data, pd.DataFrame):
        return from_frame(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return from_frame(pd.DataFrame(data))
    if isinstance(data, np.ndarray) and data.ndim == 2:
        frame = pd.DataFrame(data, columns=positional_names(data.shape[1]), copy=False)
        return Table(frame, has_header=False)
    return data


def with_times(values: Any, times: Any) -> dict[str, Any]:
    """Return a plain array (samples, states) and its times as a dict. `times` may be a single step."""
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


def _align(readings: Sequence[tuple[str, Reading]], first: Reading, *, partial: bool) -> list[Run]:
    """Return the runs of these sources with the first source's names, order of axes and origin of time."""
    runs = []
    first_run = first.runs[0]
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
            states = _match_samples(run.states, first_run.states, order)
            if not states or not (partial or len(states) == len(first_run.states) == len(run.states)):
                raise InputError(
                    f"The states of {name} are {', '.join(run.states)}, but those of the first data are "
                    f"{', '.join(first_run.states)}. Give them the same names, or choose some with --states."
                )
            measured = {state: samples for state, samples in states.items() if len(samples) or not partial}
            runs.append(
                replace(run, states=measured, inputs=_match_samples(run.inputs, first_run.inputs, order))
            )
        if unknown := [state for state in reading.runs[0].states if not find(state, first_run.states)]:
            reading.notes.append(f"the high-fidelity data has no {listed(unknown, 99)}, which was left out")
    return runs


def _match_samples(
    available: Mapping[str, Samples], names: Iterable[str], order: list[int] | None
) -> dict[str, Samples]:
    """Return the available samples under each of the names, with their axes in the given order."""
    matched = {name: available[match] for name in names if (match := find(name, available))}
    if order is None or order == sorted(order):
        return matched
    return {
        name: replace(samples, coords=samples.coords[:, order]).in_order()
        for name, samples in matched.items()
    }
