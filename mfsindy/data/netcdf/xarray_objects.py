"""xarray datasets, from Python or NetCDF. As in any container, only variables that span time are data."""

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
    listed,
    require,
    select,
    split_heading,
    surely_time,
    time_candidates,
)
from mfsindy.data.netcdf import conventions
from mfsindy.data.netcdf.opening import Groups
from mfsindy.data.reading.dates import Times
from mfsindy.data.reading.dependencies import reading
from mfsindy.data.reading.labelled_arrays import Field, read_fields
from mfsindy.data.reading.options import Caution, Reading, ReadOptions, joined
from mfsindy.data.steps import check_step
from mfsindy.data.tables.roles import read_table
from mfsindy.data.tables.text import Table
from mfsindy.errors import InputError

_MEMBER = re.compile(r"(?i)realization|member(_id)?|ensemble(_member)?")
_COMPONENTS = ("state", "component", "variable")


def read_groups(groups: Groups, options: ReadOptions, *, partial: bool = False) -> Reading:
    """The data is at the root, or else each of the outermost groups that has some is a run."""
    datasets = {path: _cleaned(data) for path, data in groups.datasets.items()}
    holding = [path for path, data in datasets.items() if _holds_data(data, options)] or [""]
    depth = min(path.count("/") + bool(path) for path in holding)
    chosen = [path for path in holding if path.count("/") + bool(path) == depth]
    readings, notes = [], []
    if deeper := [path for path in holding if path not in chosen]:
        notes.append(
            Caution(f"these groups may be data too, and were left out (see --states): {listed(deeper)}")
        )
    for path in chosen:
        own = _read_dataset(datasets[path], options, partial)
        prefix = path * (len(chosen) > 1)
        readings.append(
            replace(own, runs=[replace(r, label=f"{prefix}/{r.label}".strip("/")) for r in own.runs])
        )
    return joined(readings, notes)


def _cleaned(data: Any) -> Any:
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name=data.name or "u")
    names = {old: split_heading(old)[0] for old in {*data.variables, *data.dims}}
    claims = Counter(names.values())
    names = {old: new if claims[new] == 1 else old for old, new in names.items()}
    auxiliary = [names[name] for name in conventions.auxiliary(data) if name in names]
    data = data.rename({old: new for old, new in names.items() if new != old})
    return data.squeeze(drop=True).assign_attrs(auxiliary=auxiliary)


def _time_names(data: Any, options: ReadOptions) -> list[str]:
    names = [name for name, variable in data.variables.items() if variable.ndim]
    if options.time:
        return list(filter(None, [find(options.time, names)]))
    names = [name for name in names if name not in data.attrs["auxiliary"]]
    named = time_candidates([name for name in names if options.dt is None or surely_time(name)])
    marked = [name for name in names if conventions.is_time(data[name].variable)]
    marked = [name for name in marked if name in data.dims] or marked
    # On a dated axis, `t` or `ts` may well be a temperature.
    if len(marked) == 1 and marked[0] in data.dims and not set(named) & set(data.dims):
        return [name for name in named if data[name].ndim == 1 and _counts_up(data[name])] or marked
    return [name for name in named if name in data.dims] or named or marked


def _counts_up(variable: Any) -> bool:
    return conventions.is_time(variable) or (
        "units" not in variable.attrs and variable.to_index().is_monotonic_increasing
    )


def _holds_data(data: Any, options: ReadOptions) -> bool:
    names = _time_names(data, options)
    dims = {dim for name in names for dim in data[name].dims} or set(data.dims if options.dt else ())
    spanning = [name for name, v in data.data_vars.items() if dims & set(v.dims) and name not in names]
    return bool(spanning) and (
        not options.states or bool(_named(options.states, spanning)) or len(spanning) == 1
    )


def _named(entries: Sequence[str] | None, names: Sequence[str]) -> list[str]:
    return list(filter(None, (find(entry.rpartition("=")[2], names) for entry in entries or [])))


def _with_time(data: Any, options: ReadOptions) -> tuple[Any, str]:
    names, found = list(data.variables), _time_names(data, options)
    if options.time and not found:
        require(options.time, names, "--time")
    if not found and options.dt is not None:
        bare = [dim for dim in data.dims if dim not in data.coords]
        dims = time_candidates(bare) or (bare if len(data.dims) > 1 else list(data.dims))
        if len(dims) == 1:
            data = data.drop_vars(dims, errors="ignore").rename({dims[0]: "t"} if dims[0] != "t" else {})
            return data.assign_coords(t=np.arange(data.sizes["t"]) * options.dt), "t"
    if len(found) != 1:
        raise InputError(
            "Name the time coordinate with --time, or give the step of a dimension called time with --dt. "
            f"The variables are {listed(names, 20)}."
        )
    return data, found[0]


def _run_dimension(data: Any, options: ReadOptions, partial: bool) -> str | None:
    if options.run:
        return find(options.run, data.dims) if partial else require(options.run, list(data.dims), "--run")
    free = [dim for dim in data.dims if dim not in _named(options.space, list(data.dims))]
    return next((dim for dim in free if RUN.fullmatch(dim) or _MEMBER.fullmatch(dim)), None)


def _read_dataset(data: Any, options: ReadOptions, partial: bool) -> Reading:
    data, time = _with_time(data, options)
    notes: list[str] = []
    data, states = _relevant(data, time, options, notes)
    if time in data.dims and len(data.dims) > 1:
        run = _run_dimension(data, options, partial)
        if options.space is None:
            numeric = [d for d in data.dims if d in data.coords and data[d].dtype.kind in "iuf"]
            space = sorted(d for d in numeric if d not in (time, run) and not find(d, _COMPONENTS))
        else:
            space = list(select(options.space, list(data.coords), "--space").values())
        data, states = _over_all_axes(data, states, [time, *space], run, options, notes)
        check_size(sum(data[name].size for name in states), 1 + len(space))
        data, times = _loaded(data, time, notes)
        result = _read_grid(data, [time, *space], run, options, partial)
    else:  # one record a sample
        once = _is_series(data, time)
        check_size(sum(data[name].size for name in states if once or name.lower() not in SPACE), 1)
        data, times = _loaded(data, time, notes)
        result = _read_records(data, time, times, options, partial)
    if times is not None:
        result = replace(result, calendar=times.calendar, origin=times.origin)
        if options.dt is not None and not partial:
            check_step(time, times.values.ravel(), options.dt)
    units = {name: str(v.attrs["units"]) for name, v in data.variables.items() if "units" in v.attrs}
    return replace(result, units=units, notes=notes + result.notes)


def _relevant(data: Any, time: str, options: ReadOptions, notes: list[str]) -> tuple[Any, list[str]]:
    """Without the variables and dimensions that have no part in the data, and the names of the states."""
    names, along = list(data.data_vars), set(data[time].dims)
    roles = _named(
        [*(options.inputs or []), *(options.space or []), *filter(None, [options.run])], list(data.variables)
    )
    spanning = [name for name in names if along <= set(data[name].dims) and name not in (time, *roles)]
    states = _named(options.states, [*spanning, *(name for name in data.coords if name not in data.dims)])
    if len(states) < len(options.states or [None]):  # the entries may name components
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
    columns = [name for name in data.variables if along >= set(data[name].dims) > set()]
    records = [] if _is_series(data, time) else [n for n in columns if n not in data.attrs["auxiliary"]]
    kept = {time, *states, *roles, *records}
    dims = {dim for name in kept for dim in data[name].dims}
    rest = [name for name in data.variables if name not in kept | dims]
    if shown := [name for name in rest if name not in data.dims]:
        notes.append(f"left out: {listed(shown, 12)}")
    return data.drop_vars(rest), states


def _is_series(data: Any, time: str) -> bool:
    return time in data.dims and data.get_index(time).is_unique


def _over_all_axes(
    data: Any, states: list[str], axes: list[str], run: str | None, options: ReadOptions, notes: list[str]
) -> tuple[Any, list[str]]:
    """A state that is stored once for several runs would be copied into each."""
    needed = {dim for axis in axes for dim in data[axis].dims} | ({run} if run else set())
    lacking = [name for name in states if not needed <= set(data[name].dims)]
    dims = ", ".join(sorted(needed))
    if wanted := lacking if len(lacking) == len(states) else _named(options.states, lacking):
        raise InputError(
            f"{listed(wanted)} must span all of {dims} to be a state. See --states, --space and --inputs."
        )
    if lacking:
        notes.append(
            Caution(f"these do not span {dims}, and were left out (see --inputs): {listed(lacking)}")
        )
    return data.drop_vars(lacking), [name for name in states if name not in lacking]


def _loaded(data: Any, time: str, notes: list[str]) -> tuple[Any, Times | None]:
    """In memory, with NaN for what is invalid, and with time as plain numbers unless it is text."""
    check_memory(4 * data.nbytes)
    with reading("One of its variables"):
        data = data.compute()
    for name in dict.fromkeys([*data.data_vars, time]):
        variable = data[name].variable
        if (bad := conventions.invalid(variable)).any():
            notes.append(f"{bad.sum()} values of {name} are unwritten or outside its valid range, so missing")
            masked = (variable.dims, np.where(bad, np.nan, variable.values), variable.attrs)
            data = data.assign_coords({name: masked}) if name in data.coords else data.assign({name: masked})
    if time in data.dims and (absent := data[time].isnull().values).any():
        notes.append(Caution(f"{absent.sum()} records without a time were left out"))
        data = data.isel({time: ~absent})
    variable = data[time].variable
    if variable.dtype.kind in "OSUT" and not conventions.holds_model_dates(variable):
        return data, None
    times = conventions.decode_times(variable, notes)
    plain = (variable.dims, times.values, {} if times.calendar else variable.attrs)
    return (data.assign_coords({time: plain}) if time in data.coords else data.assign({time: plain})), times


def _read_records(data: Any, time: str, times: Times | None, options: ReadOptions, partial: bool) -> Reading:
    runs = [dim for dim in data.dims if find(options.run or "", [dim]) or RUN.fullmatch(dim)]
    bare = [dim for dim in data.dims if dim not in data.coords and dim not in runs]
    frame = data.to_dataframe().reset_index().drop(columns=bare)
    known = {time: replace(times, values=frame[time].to_numpy())} if times else {}
    return read_table(Table(frame, times=known), replace(options, time=time, dt=None), partial=partial)


def _read_grid(data: Any, axes: list[str], run: str | None, options: ReadOptions, partial: bool) -> Reading:
    readings = []
    for part in [data.isel({run: i}) for i in range(data.sizes[run])] if run else [data]:
        fields = {}
        for name, variable in part.data_vars.items():
            labels = [part[d].values for d in variable.dims if d not in axes and part[d].dtype.kind in "OUT"]
            components = tuple(split_heading(label)[0] for label in labels[0]) if labels else ()
            if set(variable.dims) & set(axes):
                fields[name] = Field(variable.dims, variable.values, components=components)
        own = read_fields({axis: part[axis].values for axis in axes}, fields, options, [], partial=partial)
        label = str(part[run].item()) if run in part.coords else ""
        readings.append(replace(own, runs=[replace(own.runs[0], label=label)]))
    return joined(readings)
