"""Arrays whose dimensions are labelled, from an xarray object or a container."""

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
    dims: tuple[str, ...]  # axes, and at most one more that counts states
    values: Array
    alias: str = ""  # the name in the file, if that differs
    components: tuple[str, ...] = ()


def too_many_axes(name: str, shape: tuple[int, ...], axes: Iterable[str]) -> InputError:
    return InputError(
        f"The array {name!r} has shape {shape}, which is more than {', '.join(axes)} and a few states "
        "explain. Name its coordinate vectors with --space, its dimension of runs with --run, or the arrays "
        "to use with --states."
    )


def _split(name: str, field: Field, axes: Mapping[str, Array]) -> dict[str, Field]:
    extra = [i for i, dim in enumerate(field.dims) if dim not in axes]
    if not extra:
        return {name: field}
    if len(extra) > 1 or field.values.shape[extra[0]] > MOST_COMPONENTS:
        raise too_many_axes(name, field.values.shape, axes)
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
    picked = _chosen(fields, axes, options, partial)
    points, sides = grid_points(list(axes.values())), []
    for chosen in picked:
        samples: dict[str, Samples] = {}
        for name, field in chosen.items():
            if field.values.dtype.kind not in "biufc" or np.isinf(field.values).any():
                raise InputError(
                    f"The array {name!r} holds text or infinite values. Mark missing ones as NaN."
                )
            dims = [*field.dims, *(axis for axis in axes if axis not in field.dims)]
            values = without_codes(name, field.values, options.missing, notes)
            values = values.reshape(values.shape + (1,) * (len(dims) - len(field.dims)))
            values = np.broadcast_to(
                values.transpose([dims.index(a) for a in axes]), [len(v) for v in axes.values()]
            )
            samples |= {
                part: Samples.of(points, real) for part, real in real_parts(name, values, notes).items()
            }
        sides.append(samples)
    if not sides[0]:
        raise InputError(f"It has no array over all of {', '.join(axes)} to take as a state.")
    run = Run(sides[0], sides[1], start=float(clock.values.min()))
    return Reading(tuple(axes), [run], {}, clock.calendar, clock.origin, notes)
