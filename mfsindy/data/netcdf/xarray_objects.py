"""Reading xarray datasets, from Python or from a NetCDF file. Only variables that span time are states.

A dataset in which time is one of several dimensions is read as a grid. Any other is read as records, like a
table with one row for each sample. With `partial`, as for a lower fidelity level, states and inputs that the
flags name may be absent.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mfsindy.data.checks import check_memory, check_size
from mfsindy.data.names import (
    RUN,
    SPACE,
    find,
    is_surely_time,
    listed,
    require,
    select,
    source_name,
    split_heading,
    time_candidates,
)
from mfsindy.data.netcdf import conventions
from mfsindy.data.netcdf.netcdf_files import Groups
from mfsindy.data.reading.dates import Times
from mfsindy.data.reading.file_errors import explain_failures
from mfsindy.data.reading.labelled_arrays import Field, read_fields
from mfsindy.data.reading.options import Caution, Reading, ReadOptions, joined
from mfsindy.data.steps import check_step
from mfsindy.data.tables.table import Table
from mfsindy.data.tables.table_reader import read_table
from mfsindy.errors import InputError

# The names of dimensions that count the members of an ensemble, which are runs, and that count states.
_MEMBER = re.compile(r"(?i)realization|member(_id)?|ensemble(_member)?")
_COMPONENTS = ("state", "component", "variable")


def read_groups(groups: Groups, options: ReadOptions, *, partial: bool = False) -> Reading:
    """Return the runs in the root group, or if it has no data, in the outermost groups that have some."""
    datasets = {path: _with_clean_names(data) for path, data in groups.datasets.items()}
    with_data = [path for path, data in datasets.items() if _holds_data(data, options)] or [""]
    least_depth = min(map(_depth, with_data))
    chosen = [path for path in with_data if _depth(path) == least_depth]
    readings, notes = [], []
    if deeper := [path for path in with_data if path not in chosen]:
        notes.append(
            Caution(f"these groups may be data too, and were left out (see --states): {listed(deeper)}")
        )
    for path in chosen:
        reading = _read_dataset(datasets[path], options, partial)
        prefix = path if len(chosen) > 1 else ""
        runs = [replace(run, label=f"{prefix}/{run.label}".strip("/")) for run in reading.runs]
        readings.append(replace(reading, runs=runs))
    return joined(readings, notes)


def _depth(path: str) -> int:
    return path.count("/") + 1 if path else 0


def _with_clean_names(data: Any) -> Any:
    """Return a dataset with identifiers as names, and without dimensions of length one.

    Its attribute `auxiliary` lists the variables that only describe others, such as cell bounds.
    """
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name=data.name or "u")
    names = {old: split_heading(old)[0] for old in {*data.variables, *data.dims}}
    claims = Counter(names.values())
    names = {old: new if claims[new] == 1 else old for old, new in names.items()}
    auxiliary = [names[name] for name in conventions.auxiliary_names(data) if name in names]
    data = data.rename({old: new for old, new in names.items() if new != old})
    return data.squeeze(drop=True).assign_attrs(auxiliary=auxiliary)


def _time_names(data: Any, options: ReadOptions) -> list[str]:
    """Return the variables that may hold the times: by `--time`, or by their names and attributes."""
    names = [name for name, variable in data.variables.items() if variable.ndim]
    if options.time:
        return list(filter(None, [find(options.time, names)]))
    names = [name for name in names if name not in data.attrs["auxiliary"]]
    named = time_candidates([name for name in names if options.dt is None or is_surely_time(name)])
    marked = [name for name in names if conventions.is_time(data[name].variable)]
    marked = [name for name in marked if name in data.dims] or marked
    # Beside a dimension that is marked as time, a variable `t` or `ts` may well be a temperature.
    if len(marked) == 1 and marked[0] in data.dims and not set(named) & set(data.dims):
        return [name for name in named if data[name].ndim == 1 and _looks_like_time(data[name])] or marked
    return [name for name in named if name in data.dims] or named or marked


def _looks_like_time(variable: Any) -> bool:
    """Return whether a variable is marked as time, or has no unit and never decreases."""
    return conventions.is_time(variable) or (
        "units" not in variable.attrs and variable.to_index().is_monotonic_increasing
    )


def _holds_data(data: Any, options: ReadOptions) -> bool:
    """Return whether a group has a variable that spans time and could be one of the wanted states."""
    names = _time_names(data, options)
    dims = {dim for name in names for dim in data[name].dims} or set(data.dims if options.dt else ())
    spanning = [name for name, v in data.data_vars.items() if dims & set(v.dims) and name not in names]
    return bool(spanning) and (
        not options.states or bool(_find_entries(options.states, spanning)) or len(spanning) == 1
    )


def _find_entries(entries: Sequence[str] | None, names: Sequence[str]) -> list[str]:
    """Return those of the names that a flag's entries refer to."""
    return list(filter(None, (find(source_name(entry), names) for entry in entries or [])))


def _with_time(data: Any, options: ReadOptions) -> tuple[Any, str]:
    """Return the dataset and the name of its times, which are made from `--dt` if it has none."""
    names = list(data.variables)
    time_names = _time_names(data, options)
    if options.time and not time_names:
        require(options.time, names, "--time")
    if not time_names and options.dt is not None:
        without_coordinates = [dim for dim in data.dims if dim not in data.coords]
        dims = time_candidates(without_coordinates) or (
            without_coordinates if len(data.dims) > 1 else list(data.dims)
        )
        if len(dims) == 1:
            data = data.drop_vars(dims, errors="ignore").rename({dims[0]: "t"} if dims[0] != "t" else {})
            return data.assign_coords(t=np.arange(data.sizes["t"]) * options.dt), "t"
    if len(time_names) != 1:
        raise InputError(
            "Name the time coordinate with --time, or give the step of a dimension called time with --dt. "
            f"The variables are {listed(names, 20)}."
        )
    return data, time_names[0]


def _run_dimension(data: Any, options: ReadOptions, partial: bool) -> str | None:
    """Return the dimension that counts runs, or None."""
    if options.run:
        return find(options.run, data.dims) if partial else require(options.run, list(data.dims), "--run")
    free = [dim for dim in data.dims if dim not in _find_entries(options.space, list(data.dims))]
    return next((dim for dim in free if RUN.fullmatch(dim) or _MEMBER.fullmatch(dim)), None)


def _read_dataset(data: Any, options: ReadOptions, partial: bool) -> Reading:
    """Return the runs in one dataset. Its size is checked before its values are loaded."""
    data, time = _with_time(data, options)
    notes: list[str] = []
    data, states = _drop_unrelated(data, time, options, notes)
    if time in data.dims and len(data.dims) > 1:
        run = _run_dimension(data, options, partial)
        if options.space is None:
            numeric = [d for d in data.dims if d in data.coords and data[d].dtype.kind in "iuf"]
            space = sorted(d for d in numeric if d not in (time, run) and not find(d, _COMPONENTS))
        else:
            space = list(select(options.space, list(data.coords), "--space").values())
        data, states = _require_all_axes(data, states, [time, *space], run, options, notes)
        check_size(sum(data[name].size for name in states), 1 + len(space))
        data, times = _load(data, time, notes)
        result = _read_grid(data, [time, *space], run, options, partial)
    else:
        # Where times repeat, x, y and z may be positions, and do not count as values.
        is_series = _is_series(data, time)
        check_size(sum(data[name].size for name in states if is_series or name.lower() not in SPACE), 1)
        data, times = _load(data, time, notes)
        result = _read_records(data, time, times, options, partial)
    if times is not None:
        result = replace(result, calendar=times.calendar, origin=times.origin)
        if options.dt is not None and not partial:
            check_step(time, times.values.ravel(), options.dt)
    units = {name: str(v.attrs["units"]) for name, v in data.variables.items() if "units" in v.attrs}
    return replace(result, units=units, notes=notes + result.notes)


def _drop_unrelated(data: Any, time: str, options: ReadOptions, notes: list[str]) -> tuple[Any, list[str]]:
    """Return the dataset without the variables that have no role, and the names of its states."""
    names = list(data.data_vars)
    time_dims = set(data[time].dims)
    roles = _find_entries(
        [*(options.inputs or []), *(options.space or []), *filter(None, [options.run])], list(data.variables)
    )
    spanning = [name for name in names if time_dims <= set(data[name].dims) and name not in (time, *roles)]
    states = _find_entries(
        options.states, [*spanning, *(name for name in data.coords if name not in data.dims)]
    )
    # An entry that names no variable may name a component of one, so then all of them are kept.
    if not options.states or len(states) < len(options.states):
        states += [
            n
            for n in spanning
            if n not in (*states, *data.attrs["auxiliary"]) and data[n].dtype.kind in "biufc"
        ]
    if not states:
        raise InputError(
            f"No variable spans {time}, to take as a state. The variables are {listed(names, 20)}."
        )
    # Among records, another column may be what gives the place or the run.
    columns = [name for name in data.variables if data[name].dims and set(data[name].dims) <= time_dims]
    records = [] if _is_series(data, time) else [n for n in columns if n not in data.attrs["auxiliary"]]
    kept = {time, *states, *roles, *records}
    dims = {dim for name in kept for dim in data[name].dims}
    unrelated = [name for name in data.variables if name not in kept | dims]
    if shown := [name for name in unrelated if name not in data.dims]:
        notes.append(f"left out: {listed(shown, 12)}")
    return data.drop_vars(unrelated), states


def _is_series(data: Any, time: str) -> bool:
    """Return whether time is a dimension whose values do not repeat."""
    return time in data.dims and data.get_index(time).is_unique


def _require_all_axes(
    data: Any, states: list[str], axes: list[str], run: str | None, options: ReadOptions, notes: list[str]
) -> tuple[Any, list[str]]:
    """Return the dataset and its states, without those that lack an axis or the dimension of runs.

    Such a state would be copied into every position or run. If `--states` names it, or no state would remain,
    this raises an InputError.
    """
    needed = {dim for axis in axes for dim in data[axis].dims} | ({run} if run else set())
    lacking = [name for name in states if not needed <= set(data[name].dims)]
    dims = ", ".join(sorted(needed))
    wanted = lacking if len(lacking) == len(states) else _find_entries(options.states, lacking)
    if wanted:
        raise InputError(
            f"{listed(wanted)} must span all of {dims} to be a state. See --states, --space and --inputs."
        )
    if lacking:
        notes.append(
            Caution(f"these do not span {dims}, and were left out (see --inputs): {listed(lacking)}")
        )
    return data.drop_vars(lacking), [name for name in states if name not in lacking]


def _load(data: Any, time: str, notes: list[str]) -> tuple[Any, Times | None]:
    """Return the dataset in memory with NaN for invalid values, and its decoded times.

    The time variable becomes plain numbers. If it is text it stays so, and the times are None.
    """
    check_memory(4 * data.nbytes)
    with explain_failures("One of its variables"):
        data = data.compute()
    for name in dict.fromkeys([*data.data_vars, time]):
        variable = data[name].variable
        bad = conventions.invalid_mask(variable)
        if bad.any():
            notes.append(f"{bad.sum()} values of {name} are unwritten or outside its valid range, so missing")
            masked = (variable.dims, np.where(bad, np.nan, variable.values), variable.attrs)
            data = _assign(data, name, masked)
    if time in data.dims and (absent := data[time].isnull().values).any():
        notes.append(Caution(f"{absent.sum()} records without a time were left out"))
        data = data.isel({time: ~absent})
    variable = data[time].variable
    if variable.dtype.kind in "OSUT" and not conventions.holds_model_dates(variable):
        return data, None
    times = conventions.decode_times(variable, notes)
    plain = (variable.dims, times.values, {} if times.calendar else variable.attrs)
    return _assign(data, time, plain), times


def _assign(data: Any, name: str, variable: Any) -> Any:
    """Return the dataset with one variable replaced, which stays a coordinate if it was one."""
    return data.assign_coords({name: variable}) if name in data.coords else data.assign({name: variable})


def _read_records(data: Any, time: str, times: Times | None, options: ReadOptions, partial: bool) -> Reading:
    """Return the runs in a dataset of records, by reading it as a table."""
    runs = [dim for dim in data.dims if find(options.run or "", [dim]) or RUN.fullmatch(dim)]
    counters = [dim for dim in data.dims if dim not in data.coords and dim not in runs]
    frame = data.to_dataframe().reset_index().drop(columns=counters)
    decoded = {time: replace(times, values=frame[time].to_numpy())} if times else {}
    return read_table(Table(frame, times=decoded), replace(options, time=time, dt=None), partial=partial)


def _read_grid(data: Any, axes: list[str], run: str | None, options: ReadOptions, partial: bool) -> Reading:
    """Return the runs in a dataset on a grid: one for each index of the dimension `run`, if it has one."""
    readings = []
    parts = [data.isel({run: i}) for i in range(data.sizes[run])] if run else [data]
    for part in parts:
        fields = {}
        for name, variable in part.data_vars.items():
            labels = [part[d].values for d in variable.dims if d not in axes and part[d].dtype.kind in "OUT"]
            components = tuple(split_heading(label)[0] for label in labels[0]) if labels else ()
            if set(variable.dims) & set(axes):
                fields[name] = Field(variable.dims, variable.values, components=components)
        coords = {axis: part[axis].values for axis in axes}
        reading = read_fields(coords, fields, options, [], partial=partial)
        label = str(part[run].item()) if run in part.coords else ""
        readings.append(replace(reading, runs=[replace(reading.runs[0], label=label)]))
    return joined(readings)
