"""From the columns of a table to the samples of its states and inputs."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.names import counted, listed, real_parts
from mfsindy.data.observations import Array, Samples
from mfsindy.data.reading import sigma
from mfsindy.data.reading.options import Caution
from mfsindy.data.tables import quantities
from mfsindy.data.tables.columns import Columns, Measured
from mfsindy.errors import InputError


@dataclass(frozen=True)
class Sources:
    """The columns that hold one state."""

    values: list[str]  # several are replicates
    deviations: str | None = None


def grouped(columns: Columns, names: Sequence[str]) -> dict[str, Sources]:
    """Return the quantities in these columns, each with its replicates or its standard deviations."""
    notes, quantity_of = columns.table.notes, dict[str, str]()
    for quantity, own in quantities.replicates(names).items():
        notes.append(f"{listed(own)} are replicates, and count as repeated measurements of {quantity}")
        quantity_of |= dict.fromkeys(own, quantity)
        if summaries := quantities.summaries(quantity, names):
            notes.append(f"the replicates of {quantity} take the place of {listed(summaries)}")
            names = [name for name in names if name not in summaries]
    deviations_of = defaultdict(list)
    for name, owner in quantities.deviations(names).items():
        if not columns.is_text(name) and not (columns.measured(name).values.real < 0).any():
            deviations_of[owner].append(name)
        else:
            notes.append(Caution(f"{name} is not all positive numbers, so it holds no deviations of {owner}"))
    spreads = [name for own in deviations_of.values() for name in own]
    found: dict[str, Sources] = {}
    for name in names:
        if name in quantity_of:
            found.setdefault(quantity_of[name], Sources([])).values.append(name)
        elif name in deviations_of:
            found[name] = Sources([name], chosen := quantities.preferred(deviations_of[name]))
            notes.append(f"{chosen} holds the standard deviations of {name} (see --sigma)")
        elif name not in spreads:
            found[name] = Sources([name])
    if unused := [name for name in spreads if name not in {own.deviations for own in found.values()}]:
        notes.append(f"these deviations were left out: {listed(unused, 99)}")
    return found


def input_values(columns: Columns, chosen: Mapping[str, str]) -> dict[str, Array]:
    """Return the values of each input, given its name in the result and its column."""
    values: dict[str, Array] = {}
    for new, old in chosen.items():
        found = _noted(columns, old)
        if found.censored is not None:
            raise InputError(
                f"The input {old!r} holds a bound in {columns.place(found.censored != 0)}, and an input has "
                "to be known. Give a value, or empty the cell."
            )
        values |= real_parts(new, found.values, columns.table.notes)
    return values


def state_values(
    columns: Columns, sources: Mapping[str, Sources], inputs: Mapping[str, Array]
) -> dict[str, list[Measured]]:
    """Return the replicates of each state. `inputs` also holds the columns that `--sigma` names."""
    stated, found = sigma.stated(columns.options.sigma or []), dict[str, list[Measured]]()
    for state, own in sources.items():
        columns.common_unit(own.values)
        for column in own.values:
            measured = _noted(columns, column)
            if own.deviations is not None:
                measured = replace(measured, sigma=_deviations(columns, column, own.deviations))
            measured = _with_every_deviation(columns, column, measured)
            for name, values in real_parts(state, measured.values, columns.table.notes).items():
                given = sigma.by_row(stated, name, inputs)
                part = Measured(values, measured.sigma if given is None else given, measured.censored)
                found.setdefault(name, []).append(part)
    return found


def samples_of(replicates: Sequence[Measured], coords: Array, rows: Array) -> Samples:
    """Return the samples in these rows. Deviations count only if every replicate has them."""
    values = np.concatenate([own.values[rows] for own in replicates])
    known = [own.sigma[rows] for own in replicates if own.sigma is not None]
    exact = np.zeros(len(rows), int)
    censored = np.concatenate([exact if own.censored is None else own.censored[rows] for own in replicates])
    return Samples.of(
        np.tile(coords[rows], (len(replicates), 1)),
        values,
        np.concatenate(known) if len(known) == len(replicates) else None,
        censored if censored.any() else None,
    )


def _deviations(columns: Columns, values: str, deviations: str) -> Array:
    """Return the standard deviations in the unit of the values."""
    sigma = columns.measured(deviations).values.real
    if columns.units.get(deviations) == "%" != columns.units.get(values):
        columns.table.notes.append(f"{deviations} is taken as a percentage of {values}")
        return np.asarray(sigma * np.abs(columns.measured(values).values) / 100)
    columns.common_unit([values, deviations])
    return sigma


def _noted(columns: Columns, name: str) -> Measured:
    measured = columns.measured(name)
    if (absent := np.isnan(measured.values)).any():
        first = columns.place(absent)
        columns.table.notes.append(
            f"{name} has no value in {counted(absent.sum(), 'row')}, the first in {first}"
        )
    if measured.sigma is not None:
        columns.table.notes.append(f"the numbers after ± are taken as the standard deviations of {name}")
    return measured


def _with_every_deviation(columns: Columns, name: str, measured: Measured) -> Measured:
    """The spread of a few replicates can be zero by chance, and a bound has none. The median stands in."""
    if measured.sigma is None:
        return measured
    usable = measured.sigma > 0
    if not usable.any():
        columns.table.notes.append(Caution(f"no deviation of {name} is positive, so they were left out"))
        return replace(measured, sigma=None)
    usual = np.median(measured.sigma[usable])
    if (lacking := ~usable & ~np.isnan(measured.values)).any():
        columns.table.notes.append(
            f"the median, {usual:.3g}, stands in where {name} has no positive deviation: in "
            f"{counted(lacking.sum(), 'row')}, the first in {columns.place(lacking)}"
        )
    return replace(measured, sigma=np.where(usable, measured.sigma, usual))
