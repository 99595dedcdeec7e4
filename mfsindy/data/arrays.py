"""Named arrays, as .mat, .npz and HDF5 files hold them: which are coordinates, and along which axes."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mfsindy.data.fields import Field, read_fields
from mfsindy.data.names import SPACE, find, require, select, split_heading, time_candidates
from mfsindy.data.observations import Array
from mfsindy.data.options import Reading, ReadOptions
from mfsindy.data.table import read_table
from mfsindy.data.text import Table
from mfsindy.errors import InputError

Arrays = Mapping[str, Array | list[Array]]
"""A list holds one array for each run."""

_COMPONENTS = "state"


def read_arrays(arrays: Arrays, options: ReadOptions, *, partial: bool = False) -> Reading:
    named = {
        split_heading(key)[0]: value
        for key, value in arrays.items()
        if isinstance(value, list) or value.size > 1
    }
    found = [require(options.time, list(named), "--time")] if options.time else time_candidates(list(named))
    if len(found) != 1:
        cause = f"Any of {', '.join(found)} may be time" if found else "No array is named t or time"
        raise InputError(
            f"{cause}. Name the time array with --time. The arrays are {', '.join(named) or 'none'}."
        )
    time = named[found[0]]
    lengths = {len(value) for value in named.values() if isinstance(value, list)}
    if not isinstance(time, list) and len(lengths) > 1:
        raise InputError("Its lists of runs differ in length. Keep one set of runs in the file.")
    count = len(time) if isinstance(time, list) else max(lengths, default=1)
    readings = []
    for i in range(count):
        own = {
            k: v[i] if isinstance(v, list) else v
            for k, v in named.items()
            if not isinstance(v, list) or len(v) == count
        }
        readings.append(_read_run({k: np.squeeze(v) for k, v in own.items()}, found[0], options, partial))
    if not readings:
        raise InputError("It holds no runs.")
    return replace(readings[0], runs=[run for reading in readings for run in reading.runs])


def _short(name: str) -> str:
    """`usol` and `uu` are u, and `tt` is t."""
    match = re.fullmatch(r"(\w)(\1|_?sol)", name)
    return match[1] if match else name


def _read_run(arrays: dict[str, Array], time: str, options: ReadOptions, partial: bool) -> Reading:
    times, notes = arrays[time], []
    if options.space is None:
        aliases = {_short(name): name for name in arrays if name != time} | {name: name for name in arrays}
        space = [aliases[name] for axis in SPACE if (name := find(axis, aliases))]
    else:
        space = list(select(options.space, list(arrays), "--space").values())
    fields = {
        k: v for k, v in arrays.items() if v.ndim > 1 and times.size in v.shape and k not in (time, *space)
    }
    if times.ndim != 1 or not (
        fields or any(v.shape != times.shape for k, v in arrays.items() if k in space)
    ):
        # Columns of a table, or arrays with a coordinate at every node.
        frame = pd.DataFrame({_short(k): v.ravel() for k, v in arrays.items() if v.shape == times.shape})
        notes += [
            f"{k} has another shape than {time} and was left out"
            for k, v in arrays.items()
            if v.shape != times.shape
        ]
        named = [_short(name) for name in space] if options.space is not None else None
        return read_table(
            Table(frame, notes=notes), replace(options, time=_short(time), space=named), partial=partial
        )

    coords = {time: times} | {name: _vector(name, arrays[name]) for name in space if fields}
    if options.space is None:  # an x beside an ODE's matrix is a state
        coords = {
            k: v
            for k, v in coords.items()
            if k == time or (v.ndim == 1 and _spans(len(v), len(times), fields))
        }
    elif wrong := [name for name, vector in coords.items() if vector.ndim != 1]:
        raise InputError(f"--space names {wrong[0]!r}, which is not a vector of coordinates.")
    short = {name: _short(name) if _short(name) not in arrays else name for name in arrays}
    sizes = {short[name]: len(vector) for name, vector in coords.items()}
    wanted = [entry.rpartition("=")[2] for entry in (*(options.states or []), *(options.inputs or []))]
    labelled: dict[str, Field] = {}
    for name, values in arrays.items():
        if name in coords:
            continue
        asked = any(find(entry, {name, short[name]}) for entry in wanted)
        dims = _dims(name, values.shape, sizes, options.axes, partly=asked)
        if dims is None or (name[0] == "d" and name[1:] in fields and not asked):  # `du` is an answer key
            notes.append(f"{name} {values.shape} was left out")
        else:
            labelled[short[name]] = Field(dims, values, alias=name)
    if not labelled:
        shapes = ", ".join(f"{name} {values.shape}" for name, values in arrays.items())
        raise InputError(
            f"No array has the shape of its coordinates: {shapes}. See --time, --space and --axes."
        )
    return read_fields({short[k]: v for k, v in coords.items()}, labelled, options, notes, partial=partial)


def _vector(name: str, values: Array) -> Array:
    """A mesh grid repeats one vector."""
    varying = [a for a in range(values.ndim) if (values != values.take([0], a)).any()]
    if values.ndim > 1 and len(varying) == 1:
        return np.moveaxis(values, varying[0], -1)[(0,) * (values.ndim - 1)]
    return values


def _spans(size: int, times: int, fields: Mapping[str, Array]) -> bool:
    return any(values.shape.count(size) > (size == times) for values in fields.values())


def _dims(
    name: str, shape: tuple[int, ...], sizes: Mapping[str, int], axes: Sequence[str] | None, *, partly: bool
) -> tuple[str, ...] | None:
    """The axis that each dimension runs along. One more may count states; with `partly`, some may lack."""
    slots = [*sizes, _COMPONENTS]
    orders = [
        order
        for order in itertools.permutations(slots, len(shape))
        if all(sizes.get(axis, n) == n for axis, n in zip(order, shape))
        and (set(sizes) <= set(order) or (partly and _COMPONENTS not in order))
    ]
    if axes is not None and orders:
        given = [
            next(iter(sizes)) if axis == "t" else require(_short(axis), slots, "--axes") for axis in axes
        ]
        given += [_COMPONENTS] * (_COMPONENTS not in given)
        orders = [order for order in orders if list(order) == [axis for axis in given if axis in order]]
        if not orders:
            lengths = ", ".join(f"{axis} has {n}" for axis, n in sizes.items())
            raise InputError(f"--axes {','.join(axes)} does not fit {name!r} with shape {shape}: {lengths}.")
    if len(orders) > 1 and len(shape) < len(sizes):
        raise InputError(
            f"Equal lengths leave open which axes {name!r} runs along. Save it with the states' shape."
        )
    if len(orders) > 1:
        raise InputError(
            f"The array {name!r} has shape {shape}, and equal lengths leave the order of its axes open. "
            f"Give it with {' or '.join('--axes ' + ','.join(order) for order in orders[:3])}."
        )
    return orders[0] if orders else None
