"""Reading arrays on a grid whose dimensions are labelled, from an xarray object or a container.

An array may have one dimension that is no axis. It counts components, each of which becomes a state. With
`partial`, as for a lower fidelity level, states and inputs that the flags name may be absent.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from mfsindy.data.names import find, real_parts, select, split_heading
from mfsindy.data.observations import Array, Run, Samples, grid_points
from mfsindy.data.reading.dates import from_array
from mfsindy.data.reading.missing import without_codes
from mfsindy.data.reading.options import Reading, ReadOptions
from mfsindy.errors import InputError

MOST_COMPONENTS = 20


@dataclass(frozen=True)
class Field:
    """An array with a name for each of its dimensions."""

    dims: tuple[str, ...]  # axes, and at most one more that counts states
    values: Array
    alias: str = ""  # the name in the file, if that differs
    components: tuple[str, ...] = ()  # the names of its components, if the file has them


def too_many_axes(name: str, shape: tuple[int, ...], axes: Iterable[str]) -> InputError:
    """Return the error for an array with dimensions that neither the axes nor a few states explain."""
    return InputError(
        f"The array {name!r} has shape {shape}, which is more than {', '.join(axes)} and a few states "
        "explain. Name its coordinate vectors with --space, its dimension of runs with --run, or the arrays "
        "to use with --states."
    )


def _split_components(name: str, field: Field, axes: Mapping[str, Array]) -> dict[str, Field]:
    """Return an array's components by name: their labels, or else `u0`, `u1` and so on for `u`."""
    extra = [i for i, dim in enumerate(field.dims) if dim not in axes]
    if not extra:
        return {name: field}
    if len(extra) > 1 or field.values.shape[extra[0]] > MOST_COMPONENTS:
        raise too_many_axes(name, field.values.shape, axes)
    components = np.moveaxis(field.values, extra[0], 0)
    dims = tuple(dim for dim in field.dims if dim in axes)
    numbered = [f"{name}{i}" for i in range(len(components))] if len(components) > 1 else [name]
    return {label: Field(dims, values) for label, values in zip(field.components or numbered, components)}


def _choose_states_and_inputs(
    fields: Mapping[str, Field], axes: Mapping[str, Array], options: ReadOptions, partial: bool
) -> tuple[dict[str, Field], dict[str, Field]]:
    """Return the states and the inputs by name, each with a single component.

    A flag may name an array or one of its components. `--states a,b` may also give new names to all of them.
    """
    by_array = {name: _split_components(name, field, axes) for name, field in fields.items()}
    components = {name: field for split in by_array.values() for name, field in split.items()}
    # The components that each name in a flag would select.
    selectable = by_array | {field.alias: by_array[name] for name, field in fields.items() if field.alias}
    selectable |= {name: {name: field} for name, field in components.items()}

    def pick(entries: list[str], flag: str) -> dict[str, Field]:
        picked: dict[str, Field] = {}
        for new, old in select(entries, list(selectable), flag, partial=partial).items():
            if len(selectable[old]) > 1 or new == old:
                picked |= selectable[old]
            else:
                picked[new] = next(iter(selectable[old].values()))
        return picked

    inputs = pick(options.inputs or [], "--inputs")
    candidates = {
        name: field
        for name, field in components.items()
        if len(field.dims) == len(axes) and all(field is not other for other in inputs.values())
    }
    if options.states is None:
        return candidates, inputs
    single = [name for name, selected in selectable.items() if len(selected) == 1]
    if len(options.states) == len(candidates) and not any(
        "=" in s or find(s, single) for s in options.states
    ):
        new_names = [split_heading(name)[0] for name in options.states]
        if len(set(filter(None, new_names))) == len(new_names):
            return dict(zip(new_names, candidates.values())), inputs
    return pick(options.states, "--states"), inputs


def read_fields(
    coords: Mapping[str, Array],
    fields: Mapping[str, Field],
    options: ReadOptions,
    notes: list[str],
    *,
    partial: bool,
) -> Reading:
    """Return the one run that the arrays hold. `coords` has the vector of each axis, time first."""
    if (options.long or options.positions) and not partial:
        raise InputError(
            "--long and --positions are for tables. An array's positions are a vector beside it."
        )
    (time, times), *space = coords.items()
    for name, values in coords.items():
        if values.dtype.kind not in "iufMm" or not np.isfinite(values).all():
            raise InputError(f"The coordinate {name!r} must hold finite real numbers.")
    clock = from_array(times)
    axes = {time: clock.values} | {name: from_array(values).absolute for name, values in space}
    state_fields, input_fields = _choose_states_and_inputs(fields, axes, options, partial)
    points = grid_points(list(axes.values()))

    def to_samples(chosen: Mapping[str, Field]) -> dict[str, Samples]:
        samples = {}
        for name, field in chosen.items():
            values = _values_on_grid(name, field, axes, options, notes)
            for part, real in real_parts(name, values, notes).items():
                samples[part] = Samples.of(points, real)
        return samples

    states, inputs = to_samples(state_fields), to_samples(input_fields)
    if not states:
        raise InputError(f"It has no array over all of {', '.join(axes)} to take as a state.")
    run = Run(states, inputs, start=float(clock.values.min()))
    return Reading(tuple(axes), [run], {}, clock.calendar, clock.origin, notes)


def _values_on_grid(
    name: str, field: Field, axes: Mapping[str, Array], options: ReadOptions, notes: list[str]
) -> Array:
    """Return an array in the order of the axes, repeated along those that it lacks, and NaN where missing."""
    if field.values.dtype.kind not in "biufc" or np.isinf(field.values).any():
        raise InputError(f"The array {name!r} holds text or infinite values. Mark missing ones as NaN.")
    dims = [*field.dims, *(axis for axis in axes if axis not in field.dims)]
    values = without_codes(name, field.values, options.missing, notes)
    values = values.reshape(values.shape + (1,) * (len(dims) - len(field.dims)))
    values = values.transpose([dims.index(axis) for axis in axes])
    return np.broadcast_to(values, [len(vector) for vector in axes.values()])
