"""Fields in wide form: a table with one column for each position, or for each time.

The columns are then the probes (sensors) of one field. Their coordinates are the numbers in their headings,
or come from `--positions`. The table is stacked to one row for each sample. With `partial`, as for a lower
fidelity level, it need not have the columns that the flags name.
"""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mfsindy.data.checks import FEWEST_POSITIONS, MOST_STATES, check_size
from mfsindy.data.names import (
    RUN,
    SPACE,
    find,
    listed,
    numbered_headings,
    require,
    select,
    source_name,
    time_candidates,
)
from mfsindy.data.reading.options import Caution, ReadOptions
from mfsindy.data.tables import cells, quantities
from mfsindy.data.tables.columns import Columns
from mfsindy.data.tables.table import Table
from mfsindy.data.tables.time_column import find_time
from mfsindy.errors import InputError

_LENGTH_UNITS = ("", "m", "km", "cm", "mm", "um", "μm", "in", "ft")  # not nm, which is usually a wavelength


def with_numeric_header(table: Table, options: ReadOptions) -> Table:
    """Return the table with its row of numbers as the header, if those are coordinates.

    Otherwise that row is left out with a warning, and the table stays without a header.
    """
    if not table.numeric_header:
        return table
    header = list(table.numeric_header)
    numbers = list(filter(cells.is_number, header))
    # `--states x2` refers to the names that a table without a header gets.
    by_number = any(re.fullmatch(r"(.*=)?x\d+", entry) for entry in options.states or ())
    if by_number or not (options.positions or _heading_coordinates(numbers, options)):
        table.notes.append(
            Caution(
                f"the row {listed(header, 5)} is no sample and was left out. If its numbers are the "
                "positions of a field, add --space x"
            )
        )
        return table
    header[0] = header[0] or "t"
    return replace(table, frame=table.frame.set_axis(header, axis=1), has_header=True)


def with_a_row_for_each_sample(columns: Columns, *, partial: bool) -> Columns:
    """Return the table in long form if its columns are the probes of one field, and else as it is."""
    coordinates, unit = _probe_coordinates(columns, partial)
    if not coordinates:
        return columns
    others = [name for name in columns.names if name not in coordinates]
    axis, kept, options = _field_axes(columns, others)
    kept += select(options.inputs or [], others, "--inputs", partial=partial).values()
    kept += [find(options.run, others)] if options.run else [name for name in others if RUN.fullmatch(name)]
    field = _field_name(options, columns.names)

    notes = columns.table.notes
    if left_out := [name for name in others if name not in kept]:
        notes.append(f"these columns are no probes, and were left out: {listed(left_out, 99)}")
    places = listed((f"{x:g}" for x in coordinates.values()), 3)
    note = f"{len(coordinates)} columns are read as one field {field}, at {axis} = {places}"
    is_stated = columns.options.positions or columns.options.space
    notes.append(note if is_stated else Caution(f"{note} (--space '' keeps them apart)"))

    lines = columns.table.frame.index
    check_size(len(coordinates) * len(lines), 1 + len(options.space or []))
    rows = np.tile(np.arange(len(lines)), len(coordinates))
    long = [(n, columns.series[n].iloc[rows], columns.units.get(n, "")) for n in others if n in kept]
    long.append((axis, pd.Series(np.repeat(list(coordinates.values()), len(lines))), unit))
    samples = pd.concat([columns.series[name] for name in coordinates])
    long.append((field, samples, columns.common_unit(list(coordinates))))
    return columns.rearranged(long, lines[rows], replace(options, states=[field]))


def _probe_coordinates(columns: Columns, partial: bool) -> tuple[dict[str, float], str]:
    """Return the coordinate of each column that is a probe, and their unit. There may be no such column."""
    options = columns.options
    if stated := _stated_positions(columns, partial):
        return stated, ""
    headings = {name: text for name, text in columns.headings.items() if numbered_headings([text])}
    if any(find(source_name(entry), headings) for entry in options.states or ()):
        return {}, ""
    if parsed := _heading_coordinates(list(headings.values()), options):
        values, unit = parsed
        return dict(zip(headings, values)), unit
    if len(headings) >= FEWEST_POSITIONS and options.space is None:
        note = f"the columns {listed(headings.values(), 5)} are separate states"
        columns.table.notes.append(f"{note}. If they are the positions of a field, add --space x")
    return {}, ""


def _field_axes(columns: Columns, others: list[str]) -> tuple[str, list[str | None], ReadOptions]:
    """Return the axis along the header, the columns of the other axes, and options that name all the axes.

    `others` are the columns that are no probes.
    """
    options = columns.options
    space = [name for name in options.space or SPACE if find(name, others)]
    if space and not (time_candidates(others) or options.time or options.dt or options.positions):
        # There is a row for each position, so the header holds the times.
        return "t", [find(name, others) for name in space], replace(options, time="t", space=space)
    *other_axes, axis = options.space or ["x"]
    if find(axis, others):
        raise InputError(f"It has a column {axis} already. Name the axis of the positions with --space.")
    time, times, time_columns = find_time(columns)
    if times is not None and options.dt is None:  # or a field called T could be taken for the time
        options = replace(options, time=time)
    axis_columns = [*time_columns, *(find(name, others) for name in other_axes)]
    return axis, axis_columns, replace(options, space=[*other_axes, axis])


def _heading_coordinates(headings: Sequence[str], options: ReadOptions) -> tuple[list[float], str] | None:
    """Return the numbers in the headings and their unit, unless they may only label the columns."""
    if options.space == [] or len(headings) < FEWEST_POSITIONS:
        return None
    numbered = numbered_headings(headings)
    if numbered is None:
        return None
    texts, unit = numbered
    try:
        values = cells.numbers(texts, options.decimal or cells.decimal_mark(texts))
    except cells.BadCell:
        return None
    if unit not in _LENGTH_UNITS and not options.space:
        return None
    steps = set(np.diff(np.sort(values)))
    # Subjects or wells are numbered one by one, or with gaps where some were lost.
    may_be_states = all(map(str.isdigit, headings)) and (steps == {1} or len(steps) > 1)
    if may_be_states and len(values) <= MOST_STATES and not options.space:
        return None
    return values.tolist(), unit


def _stated_positions(columns: Columns, partial: bool) -> dict[str, float]:
    """Return the position of each column that `--positions` gives one to."""
    entries = [entry.rpartition("=") for entry in columns.options.positions or ()]
    positions = [_parse_position(number) for _, _, number in entries]
    names = [name for name, _, _ in entries]
    if not any(names):
        probes = _probe_columns(columns, len(positions), partial) if entries else []
    elif not all(names):
        raise InputError("--positions names a column in every entry or in none, as in T1=0,T2=5 or 0,5.")
    else:
        # `thermistor_0/C` is a name with its unit.
        known = {text.partition("/")[0].strip(): name for name, text in columns.headings.items()}
        known |= {name: name for name in columns.names}
        if partial and not any(find(name, known) for name in names):
            return {}
        probes = [known[find(name, known) or require(name, columns.names, "--positions")] for name in names]
    if len(set(probes)) < len(probes):
        raise InputError("--positions names a column twice.")
    return dict(zip(probes, positions))


def _parse_position(text: str) -> float:
    try:
        position = float(text)
    except ValueError:
        position = math.nan
    if not math.isfinite(position):
        raise InputError(f"--positions takes numbers, as in T1=0,T2=5 or 0,5, and {text!r} is none.")
    return position


def _probe_columns(columns: Columns, count: int, partial: bool) -> list[str]:
    """Return the `count` columns that a list of positions without names refers to.

    The candidates are the columns of `--states`, or else those without another role. Either all of them are
    meant, or the only set of the right size whose names differ just by a number.
    """
    options = columns.options
    _, _, used = find_time(columns)
    if len(options.states or ()) > 1:
        candidates = list(select(options.states or [], columns.names, "--states", partial=partial).values())
    else:
        used += select(options.inputs or [], columns.names, "--inputs", partial=True).values()
        used += quantities.deviations(columns.names)
        candidates = [name for name in columns.names if name not in used and not columns.is_text(name)]
        candidates = [
            name for name in candidates if not (RUN.fullmatch(name) or find(options.run or "", [name]))
        ]
    alike = defaultdict(list)
    for name in candidates:
        alike[re.sub(r"\d+", "", name)].append(name)
    fitting = (
        [candidates]
        if len(candidates) == count
        else [names for names in alike.values() if len(names) == count]
    )
    if len(fitting) != 1 and not partial:
        raise InputError(
            f"--positions has {count} entries, and it is open which of {listed(candidates, 20)} they "
            f"belong to. Name the columns, as in --positions {(candidates or ['T1'])[-1]}=0.5."
        )
    return fitting[0] if len(fitting) == 1 else []


def _field_name(options: ReadOptions, names: Sequence[str]) -> str:
    """Return the field's name: a single entry of `--states`, or else u unless an input is called that."""
    if options.states and len(options.states) == 1:
        return options.states[0].partition("=")[0]
    inputs = select(options.inputs or [], names, "--inputs", partial=True)
    return "field" if find("u", inputs) else "u"
