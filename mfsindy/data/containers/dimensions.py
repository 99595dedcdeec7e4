"""The runs of a container, each from its arrays: which dimension is which axis."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from mfsindy.data.checks import check_size
from mfsindy.data.containers.listing import Container, Variable, mesh_vector, short_name
from mfsindy.data.containers.parts import Part
from mfsindy.data.containers.runs import plan_runs
from mfsindy.data.names import require
from mfsindy.data.observations import Run, Samples
from mfsindy.data.reading.labelled_arrays import Field, read_fields, too_many_axes
from mfsindy.data.reading.options import Reading, ReadOptions, joined
from mfsindy.data.tables.roles import read_table
from mfsindy.data.tables.text import Table
from mfsindy.errors import InputError

_COMPONENTS = "state"


def read_container(container: Container, options: ReadOptions, *, partial: bool = False) -> Reading:
    plan = plan_runs(container, options, partial)
    parts = [part for _, parts in plan.runs for part in parts]
    check_size(sum(part.count(plan.options) for part in parts), 1 + len(parts[0].coordinates))
    readings = []
    for label, parts in plan.runs:
        read = _read_run(parts, plan.options, partial)
        runs = [replace(run, label="/".join(filter(None, [label, run.label]))) for run in read.runs]
        readings.append(replace(read, runs=runs))
    return joined(readings, plan.notes)


def _read_run(parts: Sequence[Part], options: ReadOptions, partial: bool) -> Reading:
    if len(parts) == 1:
        return _read_part(parts[0], options, partial)
    # Variables with times of their own are read apart, inputs as if they were states.
    readings: list[Reading] = []
    roles = [(role, part) for part in parts for role in ("states", "inputs") if getattr(part, role)]
    for role, part in roles:
        own = getattr(part, role)
        entries = [entry for entry in getattr(options, role) or [] if any(v.answers_to(entry) for v in own)]
        alone = replace(options, states=entries or None, inputs=None)
        reading = _read_part(replace(part, states=own, inputs=[]), alone, partial=False)
        readings.append(replace(reading, axes=(parts[0].clock.short, *reading.axes[1:])))
    if len((whole := joined(readings)).runs) != len(roles):
        raise InputError("Its variables have times of their own and a column of runs. Give each run a group.")
    found: dict[str, dict[str, Samples]] = {"states": {}, "inputs": {}}
    for (role, _), run in zip(roles, whole.runs):
        found[role] |= run.states
    start = min(run.start for run in whole.runs)
    return replace(whole, runs=[Run(found["states"], found["inputs"], start=start)])


def _read_part(part: Part, options: ReadOptions, partial: bool) -> Reading:
    clock = part.clock
    if part.is_table:
        frame = pd.DataFrame({variable.short: variable.values.ravel() for variable in part.variables})
        space, states, inputs = (
            _by_short_names(entries, part.variables)
            for entries in (options.space, options.states, options.inputs)
        )
        options = replace(options, time=clock.short, dt=None, space=space, states=states, inputs=inputs)
        return read_table(Table(frame), options, partial=partial)
    coords = {clock.short: clock.values} | {c.short: mesh_vector(c) for c in part.coordinates}
    if options.space and len(part.coordinates) < len(options.space):
        raise InputError(
            f"--space names {', '.join(options.space)}, and {part.states[0]} {part.states[0].shape} "
            "does not span vectors of those names."
        )
    sizes, fields = {name: len(vector) for name, vector in coords.items()}, {}
    for variable in part.states + part.inputs:
        dims = _dims(variable.name, variable.shape, sizes, options.axes, partly=variable in part.inputs)
        if dims is None:
            raise too_many_axes(str(variable), variable.shape, sizes)
        fields[variable.short] = Field(dims, variable.values, alias=variable.name)
    return read_fields(coords, fields, options, [], partial=partial)


def _by_short_names(entries: list[str] | None, variables: Sequence[Variable]) -> list[str] | None:
    short = {variable.name: variable.short for variable in variables}
    return entries and [
        new + sign + short.get(old, old) for new, sign, old in (e.rpartition("=") for e in entries)
    ]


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
            next(iter(sizes)) if axis == "t" else require(short_name(axis), slots, "--axes") for axis in axes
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
