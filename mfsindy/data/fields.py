"""Arrays whose dimensions are labelled, from an xarray object or from `arrays`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mfsindy.data.cells import since_1970
from mfsindy.data.names import find, real_parts, require, select, split_heading, time_candidates
from mfsindy.data.observations import Array, Run, Samples, grid_points
from mfsindy.data.options import Reading, ReadOptions
from mfsindy.data.table import read_table
from mfsindy.data.text import Table
from mfsindy.errors import InputError

_MOST_COMPONENTS = 20


@dataclass(frozen=True)
class Field:
    dims: tuple[str, ...]  # axes, and at most one more that counts states
    values: Array
    alias: str = ""  # the name in the file, if that differs
    components: tuple[str, ...] = ()


def _split(name: str, field: Field, axes: Mapping[str, Array]) -> dict[str, Field]:
    extra = [i for i, dim in enumerate(field.dims) if dim not in axes]
    if not extra:
        return {name: field}
    if len(extra) > 1 or field.values.shape[extra[0]] > _MOST_COMPONENTS:
        raise InputError(
            f"The array {name!r} has shape {field.values.shape}, which is more than {', '.join(axes)} "
            "and a few "
            "states explain. Name its coordinate vectors with --space, or its axis of runs with --run."
        )
    parts, dims = np.moveaxis(field.values, extra[0], 0), tuple(dim for dim in field.dims if dim in axes)
    names = field.components or ([f"{name}{i}" for i in range(len(parts))] if len(parts) > 1 else [name])
    return {part: Field(dims, values) for part, values in zip(names, parts)}


def _chosen(
    fields: Mapping[str, Field], axes: Mapping[str, Array], options: ReadOptions, partial: bool
) -> list[dict[str, Field]]:
    """The states and the inputs. `--states a,b` also names the columns of one matrix."""
    parts = {name: _split(name, field, axes) for name, field in fields.items()}
    flat = {name: part for split in parts.values() for name, part in split.items()}
    known = parts | {field.alias: parts[name] for name, field in fields.items() if field.alias}
    known |= {name: {name: part} for name, part in flat.items()}

    def picked(wanted: list[str], flag: str) -> dict[str, Field]:
        found: dict[str, Field] = {}
        for new, old in select(wanted, list(known), flag, partial=partial).items():
            found |= (
                known[old] if len(known[old]) > 1 or new == old else {new: next(iter(known[old].values()))}
            )
        return found

    inputs = picked(options.inputs or [], "--inputs")
    rest = {name: part for name, part in flat.items() if all(part is not other for other in inputs.values())}
    rest = {name: part for name, part in rest.items() if len(part.dims) == len(axes)}
    if options.states is None:
        return [rest, inputs]
    single = [name for name, parts in known.items() if len(parts) == 1]
    if len(options.states) == len(rest) and not any("=" in s or find(s, single) for s in options.states):
        labels = [split_heading(name)[0] for name in options.states]
        if len(set(filter(None, labels))) == len(labels):
            return [dict(zip(labels, rest.values())), inputs]
    return [picked(options.states, "--states"), inputs]


def read_fields(
    coords: Mapping[str, Array],
    fields: Mapping[str, Field],
    options: ReadOptions,
    notes: list[str],
    *,
    partial: bool,
) -> Reading:
    """`coords` has time first."""
    calendar = next(iter(coords.values())).dtype.kind in "Mm"
    axes = {name: since_1970(pd.Series(v)) if v.dtype.kind in "Mm" else v for name, v in coords.items()}
    for name, values in axes.items():
        if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise InputError(f"The coordinate {name!r} must hold finite real numbers.")
    points = grid_points([values.astype(float) for values in axes.values()])
    sides = []
    for chosen in _chosen(fields, axes, options, partial):
        samples: dict[str, Samples] = {}
        for name, field in chosen.items():
            if field.values.dtype.kind not in "biufc" or np.isinf(field.values).any():
                raise InputError(
                    f"The array {name!r} holds text or infinite values. Mark missing ones as NaN."
                )
            dims = [*field.dims, *(axis for axis in axes if axis not in field.dims)]
            values = field.values.reshape(field.values.shape + (1,) * (len(dims) - len(field.dims)))
            values = np.broadcast_to(
                values.transpose([dims.index(a) for a in axes]), [len(v) for v in axes.values()]
            )
            samples |= {
                part: Samples.of(points, real) for part, real in real_parts(name, values, notes).items()
            }
        sides.append(samples)
    if not sides[0]:
        raise InputError(f"It has no array over all of {', '.join(axes)} to take as a state.")
    return Reading(tuple(axes), [Run(sides[0], sides[1])], calendar=calendar, notes=notes)


def read_xarray(data: Any, options: ReadOptions, *, partial: bool = False) -> Reading:
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name=data.name or "u")
    data = data.rename(
        {old: new for old in {*data.variables, *data.dims} if (new := split_heading(old)[0]) != old}
    )
    data, units = (
        data.squeeze(drop=True),
        {k: str(v.attrs["units"]) for k, v in data.variables.items() if "units" in v.attrs},
    )
    names = list(data.variables)
    dated = [name for name in data.dims if data[name].dtype.kind in "Mm"]
    found = [require(options.time, names, "--time")] if options.time else time_candidates(names) or dated
    if len(found) != 1:
        raise InputError(f"Name the time coordinate with --time. The variables are {', '.join(names)}.")
    if found[0] not in data.dims or len(data.dims) == 1:  # one record a sample
        table = Table(data.to_dataframe().reset_index(drop=not set(data.dims) <= set(data.coords)))
        return replace(read_table(table, replace(options, time=found[0]), partial=partial), units=units)
    run = (
        find(options.run or "run", data.dims)
        if partial or not options.run
        else require(options.run, list(data.dims), "--run")
    )
    if options.space is None:
        space = [
            d
            for d in data.dims
            if d in data.coords and d not in (found[0], run) and data[d].dtype.kind in "iuf"
        ]
        space = sorted(d for d in space if not find(d, ["state", "component", "variable"]))
    else:
        space = list(select(options.space, list(data.coords), "--space").values())
    axes, readings = [found[0], *space], []
    for part in [data.isel({run: i}) for i in range(data.sizes[run])] if run else [data]:
        fields = {}
        for name, variable in part.data_vars.items():
            labels = [part[d].values for d in variable.dims if d not in axes and part[d].dtype.kind in "OUT"]
            components = tuple(split_heading(label)[0] for label in labels[0]) if labels else ()
            if set(variable.dims) & set(axes):
                fields[name] = Field(variable.dims, variable.values, components=components)
        reading = read_fields(
            {axis: part[axis].values for axis in axes}, fields, options, [], partial=partial
        )
        readings.append(
            replace(
                reading,
                runs=[replace(reading.runs[0], label=str(part[run].item()) if run in part.coords else "")],
            )
        )
    return replace(readings[0], runs=[reading.runs[0] for reading in readings], units=units)
