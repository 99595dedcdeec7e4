"""Long tables, in which one column names the quantity that a row measures and another holds its value.

They are pivoted to a column for each quantity. Rows are merged if they agree in all the key columns: those
that are not the names, the values, their deviations or units, or remarks.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mfsindy.data.names import (
    COUNTER,
    REMARK,
    RUN,
    SPACE,
    distinct_headings,
    find,
    listed,
    require,
    source_name,
    split_heading,
)
from mfsindy.data.observations import Array
from mfsindy.data.reading.dates import Times
from mfsindy.data.reading.options import Caution
from mfsindy.data.tables import quantities
from mfsindy.data.tables.columns import Columns, group_numbers
from mfsindy.data.tables.labels import run_numbers
from mfsindy.data.tables.time_column import find_time
from mfsindy.errors import InputError

NAMES = re.compile(
    r"(?i)(species|variable|var|quantity|analyte|compound|substance|component|metabolite|gene|observable"
    r"|state|signal|channel|measurement|measurand|measure|parameter)(_?(name|id))?"
)
"""Headings of a column that names quantities, as opposed to subjects or runs."""
_GENERIC_NAMES = re.compile(r"(?i)name|key|tag")  # these only name quantities beside a column called `value`
_UNITS = re.compile(r"(?i)units?")
_MOST_QUANTITIES = 200


def with_a_column_for_each_quantity(columns: Columns, *, partial: bool) -> Columns:
    """Return the table in wide form if it is long, and else as it is.

    With `partial`, as for a lower fidelity level, the table may be wide in spite of `--long`.
    """
    pair = _stated_pair(columns, partial) if columns.options.long is not None else _evident_pair(columns)
    if pair is None:
        return columns
    name_column, value_column = pair
    columns.measured(value_column)  # a bad cell is reported while its line is still known
    time, times, time_columns = find_time(columns)
    codes, labels, is_named = _quantity_numbers(columns, name_column, times)

    others = [name for name in columns.names if name not in pair]
    deviations = [
        name for name, described in quantities.deviations(columns.names).items() if described == value_column
    ]
    deviation_column = quantities.preferred(deviations) if deviations else None
    unit_column = next(filter(_UNITS.fullmatch, others), None)
    remarks = [
        name for name in others if name not in (*time_columns, unit_column) and _is_remark(columns, name)
    ]
    keys = [name for name in others if name not in (*deviations, unit_column, *remarks)]
    wide_rows = _wide_row_numbers(columns, keys, codes)
    first_rows = np.unique(wide_rows, return_index=True)[1]

    def pivot(column: str, rows: Array) -> pd.Series:
        return columns.series[column][rows].set_axis(wide_rows[rows]).reindex(range(len(first_rows)))

    wide = [(name, columns.series[name].iloc[first_rows], columns.units.get(name, "")) for name in keys]
    headings = distinct_headings(labels)
    for code in np.unique(codes[is_named]):
        rows = codes == code
        name, unit = headings[code]
        if not unit and unit_column:
            unit = _one_unit(columns, unit_column, name, rows)
        elif not unit:
            unit = columns.units.get(value_column, "")
        wide.append((name, pivot(value_column, rows), unit))
        if deviation_column:
            wide.append(
                (f"{name}_sd", pivot(deviation_column, rows), columns.units.get(deviation_column, ""))
            )

    columns.table.notes.extend(
        f"the column {name} holds no measurements and was left out" for name in remarks
    )
    columns.table.notes.append(
        f"it is a long table: {name_column} names the quantities {listed(filter(None, labels))}, and "
        f"{value_column} holds their values (see --long)"
    )
    options = columns.options
    if times is not None and options.dt is None:  # or a quantity called T could be taken for the time
        options = replace(options, time=time)
    return columns.rearranged(wide, columns.table.frame.index[first_rows], options)


def _quantity_numbers(columns: Columns, column: str, times: Times | None) -> tuple[Array, list[str], Array]:
    """Return the number of each row's quantity, the quantities' labels, and which rows have a usable one."""
    row_times = np.arange(float(len(columns.table.frame))) if times is None else times.values
    # Names vary in spelling, and are left blank, in the same ways as the labels of runs.
    codes, labels = run_numbers(columns, column, row_times)
    if len(labels) > _MOST_QUANTITIES:
        raise InputError(f"The column {column!r} holds {len(labels)} different names. See --long.")
    is_named = np.isin(codes, [code for code, text in enumerate(labels) if split_heading(text)[0]])
    if not is_named.all():
        note = f"{(~is_named).sum()} rows without a name in {column} were left out"
        columns.table.notes.append(Caution(f"{note}, the first in {columns.locate(~is_named)}"))
    return codes, labels, is_named


def _wide_row_numbers(columns: Columns, keys: list[str], codes: Array) -> Array:
    """Return the row of the wide table that each row goes to.

    Rows that agree in the keys go to the same one, but a repeated measurement of a quantity starts another.
    """
    occasion = group_numbers(np.zeros_like(codes), *(columns.series[name].to_numpy() for name in keys))
    repeat = pd.Series(codes).groupby([occasion, codes]).cumcount().to_numpy()
    return group_numbers(occasion, repeat)


def _stated_pair(columns: Columns, partial: bool) -> tuple[str, str] | None:
    """Return the column of names and that of values, as `--long` gives them."""
    label, _, value = (part.strip() for part in (columns.options.long or "").partition("="))
    if not columns.options.long or (partial and not find(label, columns.names)):
        return None
    if not (label and value) or label == value:
        raise InputError(f"--long takes two columns, as in species=conc, not {columns.options.long!r}.")
    return require(label, columns.names, "--long"), require(value, columns.names, "--long")


def _evident_pair(columns: Columns) -> tuple[str, str] | None:
    """Return the column of names and that of values, if their headings leave no doubt."""
    options = columns.options
    has_value = find("value", columns.names) is not None
    entries = (*(options.states or ()), *(options.inputs or ()), *(options.space or ()), options.run or "")
    flagged = [find(source_name(entry), columns.names) for entry in entries]
    labels = [
        name
        for name in columns.names
        if (NAMES.fullmatch(name) or (has_value and _GENERIC_NAMES.fullmatch(name)))
        and name not in flagged
        and columns.is_text(name)
        and 1 < columns.series[name].nunique() <= len(columns.table.frame) / 3
    ]
    if len(labels) != 1:
        return None
    _, times, time_columns = find_time(columns)
    if times is not None and pd.Series(times.values).is_unique:  # the names may be phases, such as `heating`
        return None
    taken = {*time_columns, *flagged, *quantities.deviations(columns.names)}
    values = [
        name
        for name in columns.names
        if name not in taken
        and not (columns.is_text(name) or _is_remark(columns, name))
        and not (RUN.fullmatch(name) or quantities.REPLICATE_LABEL.fullmatch(name))
    ]
    values = [name for name in values if name.lower() not in SPACE] or values
    return (labels[0], values[0]) if len(values) == 1 else None


def _is_remark(columns: Columns, name: str) -> bool:
    """Return whether the column holds comments or row numbers, which must not keep rows from merging."""
    if find(columns.options.run or "", [name]):
        return False
    if name in columns.unnamed or COUNTER.fullmatch(name):
        return bool(columns.series[name].is_unique)
    return columns.is_text(name) and bool(REMARK.fullmatch(name)) and name.lower() not in ("id", "name")


def _one_unit(columns: Columns, column: str, quantity: str, rows: np.ndarray) -> str:
    """Return the unit that a column gives in a quantity's rows. Several units raise an InputError."""
    units = {str(cell).strip() for cell in columns.series[column][rows]} - {""}
    if len(units) > 1:
        raise InputError(f"{quantity} comes in several units: {listed(sorted(units))}. Convert them to one.")
    return units.pop() if units else ""
