"""Long tables, in which one column names the quantity that a row measures and another holds its value."""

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
    split_heading,
)
from mfsindy.data.reading.options import Caution
from mfsindy.data.tables import quantities
from mfsindy.data.tables.columns import Columns, group_numbers
from mfsindy.data.tables.labels import runs_of
from mfsindy.data.tables.time_column import find_time
from mfsindy.errors import InputError

NAMES = re.compile(
    r"(?i)(species|variable|var|quantity|analyte|compound|substance|component|metabolite|gene|observable"
    r"|state|signal|channel|measurement|measurand|measure|parameter)(_?(name|id))?"
)
"""Headings of a column that names quantities, as opposed to subjects or runs."""
_GENERIC_NAMES = re.compile(r"(?i)name|key|tag")  # these do so only beside a column called `value`
_UNITS = re.compile(r"(?i)units?")
_MOST_QUANTITIES = 200


def with_a_column_for_each_quantity(columns: Columns, *, partial: bool) -> Columns:
    """Return the table in wide form if it is long, and else as it is.

    With `partial`, as for a lower fidelity level, the table may be wide in spite of `--long`.
    """
    pair = _stated(columns, partial) if columns.options.long is not None else _evident(columns)
    if pair is None:
        return columns
    label, value = pair
    columns.measured(value)  # a bad cell is named while its line is still known
    time, times, used = find_time(columns)
    codes, labels = runs_of(  # names are spelled, and left blank, as the labels of runs are
        columns, label, np.arange(float(len(columns.table.frame))) if times is None else times.values
    )
    if len(labels) > _MOST_QUANTITIES:
        raise InputError(f"The column {label!r} holds {len(labels)} different names. See --long.")
    named = np.isin(codes, [code for code, text in enumerate(labels) if split_heading(text)[0]])
    if not named.all():
        lack = f"{(~named).sum()} rows without a name in {label} were left out"
        columns.table.notes.append(Caution(f"{lack}, the first in {columns.place(~named)}"))
    others = [name for name in columns.names if name not in pair]
    deviations = [name for name, owner in _deviations(columns).items() if owner == value]
    unit = next(filter(_UNITS.fullmatch, others), None)
    remarks = [name for name in others if name not in (*used, unit) and _is_remark(columns, name)]
    keys = [name for name in others if name not in (*deviations, unit, *remarks)]
    # Rows that agree in all else become one row. A repeated measurement starts another.
    occasion = group_numbers(np.zeros_like(codes), *(columns.series[name].to_numpy() for name in keys))
    repeat = pd.Series(codes).groupby([occasion, codes]).cumcount().to_numpy()
    row = group_numbers(occasion, repeat)
    first = np.unique(row, return_index=True)[1]
    wide = [(name, columns.series[name].iloc[first], columns.units.get(name, "")) for name in keys]
    deviation, headings = quantities.preferred(deviations) if deviations else "", distinct_headings(labels)
    for code in np.unique(codes[named]):
        own, (name, own_unit) = codes == code, headings[code]
        own_unit = own_unit or (_one_unit(columns, unit, name, own) if unit else columns.units.get(value, ""))
        for heading, source in ((name, value), (f"{name}_sd", deviation)):
            if source:
                cells = columns.series[source][own].set_axis(row[own]).reindex(range(len(first)))
                wide.append((heading, cells, own_unit if source == value else columns.units.get(source, "")))
    columns.table.notes.extend(
        f"the column {name} holds no measurements and was left out" for name in remarks
    )
    columns.table.notes.append(
        f"it is a long table: {label} names the quantities {listed(filter(None, labels))}, and {value} holds "
        "their values (see --long)"
    )
    options = columns.options
    if times is not None and options.dt is None:  # or a quantity called T could be taken for the time
        options = replace(options, time=time)
    return columns.rearranged(wide, columns.table.frame.index[first], options)


def _stated(columns: Columns, partial: bool) -> tuple[str, str] | None:
    """Return the column of names and that of values, as `--long` gives them."""
    label, _, value = (part.strip() for part in (columns.options.long or "").partition("="))
    if not columns.options.long or (partial and not find(label, columns.names)):
        return None
    if not (label and value) or label == value:
        raise InputError(f"--long takes two columns, as in species=conc, not {columns.options.long!r}.")
    return require(label, columns.names, "--long"), require(value, columns.names, "--long")


def _evident(columns: Columns) -> tuple[str, str] | None:
    """Return the column of names and that of values, if their headings leave no doubt."""
    options, has_value = columns.options, find("value", columns.names) is not None
    entries = (*(options.states or ()), *(options.inputs or ()), *(options.space or ()), options.run or "")
    flagged = [find(entry.rpartition("=")[2], columns.names) for entry in entries]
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
    _, times, used = find_time(columns)
    if times is not None and pd.Series(times.values).is_unique:  # the names may be phases, such as `heating`
        return None
    taken = {*used, *flagged, *_deviations(columns)}
    values = [
        name
        for name in columns.names
        if name not in taken
        and not (columns.is_text(name) or _is_remark(columns, name))
        and not (RUN.fullmatch(name) or quantities.REPLICATE_LABEL.fullmatch(name))
    ]
    values = [name for name in values if name.lower() not in SPACE] or values
    return (labels[0], values[0]) if len(values) == 1 else None


def _deviations(columns: Columns) -> dict[str, str]:
    return quantities.deviations(columns.names)


def _is_remark(columns: Columns, name: str) -> bool:
    """Whether the column holds comments or row numbers, which differ between rows that belong together."""
    if find(columns.options.run or "", [name]):
        return False
    if name in columns.unnamed or COUNTER.fullmatch(name):
        return bool(columns.series[name].is_unique)
    return columns.is_text(name) and bool(REMARK.fullmatch(name)) and name.lower() not in ("id", "name")


def _one_unit(columns: Columns, column: str, quantity: str, rows: np.ndarray) -> str:
    units = {str(cell).strip() for cell in columns.series[column][rows]} - {""}
    if len(units) > 1:
        raise InputError(f"{quantity} comes in several units: {listed(sorted(units))}. Convert them to one.")
    return units.pop() if units else ""
