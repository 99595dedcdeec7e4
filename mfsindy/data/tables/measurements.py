"""From the columns of a table to the samples of its states and inputs.

A state may take several columns: replicates, whose values all become samples, or values together with their
standard deviations, which are called deviations here.
"""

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
class StateColumns:
    """The columns that hold one state."""

    values: list[str]  # several are replicates
    deviations: str | None = None


def group_by_state(columns: Columns, names: Sequence[str]) -> dict[str, StateColumns]:
    """Return the quantities in these columns, each with its replicates or its standard deviations."""
    notes = columns.table.notes
    quantity_of: dict[str, str] = {}
    for quantity, members in quantities.replicates(names).items():
        notes.append(f"{listed(members)} are replicates, and count as repeated measurements of {quantity}")
        quantity_of |= dict.fromkeys(members, quantity)
        if summaries := quantities.summaries(quantity, names):
            notes.append(f"the replicates of {quantity} take the place of {listed(summaries)}")
            names = [name for name in names if name not in summaries]
    deviations_of = defaultdict(list)
    for name, described in quantities.deviations(names).items():
        if not columns.is_text(name) and not (columns.measured(name).values.real < 0).any():
            deviations_of[described].append(name)
        else:
            notes.append(
                Caution(f"{name} is not all positive numbers, so it holds no deviations of {described}")
            )
    deviation_columns = [name for members in deviations_of.values() for name in members]
    states: dict[str, StateColumns] = {}
    for name in names:
        if name in quantity_of:
            states.setdefault(quantity_of[name], StateColumns([])).values.append(name)
        elif name in deviations_of:
            chosen = quantities.preferred(deviations_of[name])
            states[name] = StateColumns([name], chosen)
            notes.append(f"{chosen} holds the standard deviations of {name} (see --sigma)")
        elif name not in deviation_columns:
            states[name] = StateColumns([name])
    used = {state.deviations for state in states.values()}
    if unused := [name for name in deviation_columns if name not in used]:
        notes.append(f"these deviations were left out: {listed(unused, 99)}")
    return states


def input_values(columns: Columns, chosen: Mapping[str, str]) -> dict[str, Array]:
    """Return the values of each input, given its name in the result and its column."""
    values: dict[str, Array] = {}
    for new, old in chosen.items():
        measured = _measured_with_notes(columns, old)
        if measured.censored is not None:
            raise InputError(
                f"The input {old!r} holds a bound in {columns.locate(measured.censored != 0)}, and an "
                "input has to be known. Give a value, or empty the cell."
            )
        values |= real_parts(new, measured.values, columns.table.notes)
    return values


def state_values(
    columns: Columns, sources: Mapping[str, StateColumns], inputs: Mapping[str, Array]
) -> dict[str, list[Measured]]:
    """Return the replicates of each state. `inputs` also holds the columns that `--sigma` names."""
    sigma_sources = sigma.parse_entries(columns.options.sigma or [])
    replicates: dict[str, list[Measured]] = {}
    for state, state_columns in sources.items():
        columns.common_unit(state_columns.values)  # refuses replicates in different units
        for column in state_columns.values:
            measured = _measured_with_notes(columns, column)
            if state_columns.deviations is not None:
                measured = replace(
                    measured, sigma=_absolute_deviations(columns, column, state_columns.deviations)
                )
            measured = _with_every_deviation(columns, column, measured)
            for name, values in real_parts(state, measured.values, columns.table.notes).items():
                given = sigma.by_row(sigma_sources, name, inputs)
                part = Measured(values, measured.sigma if given is None else given, measured.censored)
                replicates.setdefault(name, []).append(part)
    return replicates


def samples_of(replicates: Sequence[Measured], coords: Array, rows: Array) -> Samples:
    """Return the samples in these rows. Deviations count only if every replicate has them."""
    values = np.concatenate([r.values[rows] for r in replicates])
    known = [r.sigma[rows] for r in replicates if r.sigma is not None]
    uncensored = np.zeros(len(rows), int)
    censored = np.concatenate([uncensored if r.censored is None else r.censored[rows] for r in replicates])
    return Samples.of(
        np.tile(coords[rows], (len(replicates), 1)),
        values,
        np.concatenate(known) if len(known) == len(replicates) else None,
        censored if censored.any() else None,
    )


def _absolute_deviations(columns: Columns, values: str, deviations: str) -> Array:
    """Return the standard deviations in the unit of the values."""
    sigma = columns.measured(deviations).values.real
    if columns.units.get(deviations) == "%" and columns.units.get(values) != "%":
        columns.table.notes.append(f"{deviations} is taken as a percentage of {values}")
        return np.asarray(sigma * np.abs(columns.measured(values).values) / 100)
    columns.common_unit([values, deviations])
    return sigma


def _measured_with_notes(columns: Columns, name: str) -> Measured:
    """Return a column's samples, and add notes on its missing values and its cells with ±."""
    measured = columns.measured(name)
    if (absent := np.isnan(measured.values)).any():
        first = columns.locate(absent)
        columns.table.notes.append(
            f"{name} has no value in {counted(absent.sum(), 'row')}, the first in {first}"
        )
    if measured.sigma is not None:
        columns.table.notes.append(f"the numbers after ± are taken as the standard deviations of {name}")
    return measured


def _with_every_deviation(columns: Columns, name: str, measured: Measured) -> Measured:
    """Return the samples with the median deviation wherever theirs is missing or not positive.

    The spread of a few replicates can be zero by chance, and a bound such as `<0.1` has none.
    """
    if measured.sigma is None:
        return measured
    usable = measured.sigma > 0
    if not usable.any():
        columns.table.notes.append(Caution(f"no deviation of {name} is positive, so they were left out"))
        return replace(measured, sigma=None)
    median = np.median(measured.sigma[usable])
    if (lacking := ~usable & ~np.isnan(measured.values)).any():
        columns.table.notes.append(
            f"the median, {median:.3g}, stands in where {name} has no positive deviation: in "
            f"{counted(lacking.sum(), 'row')}, the first in {columns.locate(lacking)}"
        )
    return replace(measured, sigma=np.where(usable, measured.sigma, median))
