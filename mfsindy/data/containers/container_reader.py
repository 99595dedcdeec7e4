"""Reading a container's runs from the arrays that `runs.plan_runs` has chosen for them.

A part is a set of one run's variables that have the same times and coordinates; its clock is the array of
those times. The arrays do not label their dimensions, so each is matched to an axis by its length. With
`partial`, as for a lower fidelity level, states and inputs that the flags name may be absent.
"""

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
from mfsindy.data.tables.table import Table
from mfsindy.data.tables.table_reader import read_table
from mfsindy.errors import InputError

_COMPONENTS = "state"  # the name of a dimension that counts states, as the columns of a matrix do


def read_container(container: Container, options: ReadOptions, *, partial: bool = False) -> Reading:
    """Return the runs in a container. One that is too large is refused from its shapes, unread."""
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
    """Return the reading of one run. Several parts are read one by one, and their samples are merged."""
    if len(parts) == 1:
        return _read_part(parts[0], options, partial)
    readings: list[Reading] = []
    roles = []
    for part in parts:
        for role, variables, entries in (
            ("states", part.states, options.states),
            ("inputs", part.inputs, options.inputs),
        ):
            if variables:
                reading = _read_as_states(part, variables, entries or [], options)
                readings.append(replace(reading, axes=(parts[0].clock.short, *reading.axes[1:])))
                roles.append(role)
    whole = joined(readings)
    if len(whole.runs) != len(roles):
        raise InputError("Its variables have times of their own and a column of runs. Give each run a group.")
    samples: dict[str, dict[str, Samples]] = {"states": {}, "inputs": {}}
    for role, run in zip(roles, whole.runs):
        samples[role] |= run.states
    start = min(run.start for run in whole.runs)
    return replace(whole, runs=[Run(samples["states"], samples["inputs"], start=start)])


def _read_as_states(
    part: Part, variables: list[Variable], entries: Sequence[str], options: ReadOptions
) -> Reading:
    """Return a reading with only these variables of a part, as its states even if they are inputs."""
    relevant = [entry for entry in entries if any(v.is_selected_by(entry) for v in variables)]
    options = replace(options, states=relevant or None, inputs=None)
    return _read_part(replace(part, states=variables, inputs=[]), options, partial=False)


def _read_part(part: Part, options: ReadOptions, partial: bool) -> Reading:
    """Return the reading of one part: as a table if its arrays have one shape, and else as a grid."""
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
    sizes = {name: len(vector) for name, vector in coords.items()}
    fields = {}
    for variable in part.states + part.inputs:
        dims = _match_dimensions(
            variable.name, variable.shape, sizes, options.axes, is_input=variable in part.inputs
        )
        if dims is None:
            raise too_many_axes(str(variable), variable.shape, sizes)
        fields[variable.short] = Field(dims, variable.values, alias=variable.name)
    return read_fields(coords, fields, options, [], partial=partial)


def _by_short_names(entries: list[str] | None, variables: Sequence[Variable]) -> list[str] | None:
    """Return a flag's entries with each variable called by its short name, as `u` for `usol`."""
    if entries is None:
        return None
    short = {variable.name: variable.short for variable in variables}
    return [new + sign + short.get(old, old) for new, sign, old in (e.rpartition("=") for e in entries)]


def _match_dimensions(
    name: str, shape: tuple[int, ...], sizes: Mapping[str, int], axes: Sequence[str] | None, *, is_input: bool
) -> tuple[str, ...] | None:
    """Return the axis along which each dimension of an array runs, or None if no order fits.

    `sizes` has the length of each axis, time first, and `axes` is the order that `--axes` gives. One further
    dimension may count states. An input may lack some axes. An ambiguous order raises an InputError.
    """
    known_axes = [*sizes, _COMPONENTS]
    orders = [
        order
        for order in itertools.permutations(known_axes, len(shape))
        if all(sizes.get(axis, n) == n for axis, n in zip(order, shape))
        and (set(sizes) <= set(order) or (is_input and _COMPONENTS not in order))
    ]
    if axes is not None and orders:
        given = [
            next(iter(sizes)) if axis == "t" else require(short_name(axis), known_axes, "--axes")
            for axis in axes
        ]
        if _COMPONENTS not in given:
            given.append(_COMPONENTS)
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
