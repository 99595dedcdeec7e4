"""Fields in wide form: a table with one column for each position, or for each time."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mfsindy.data.checks import FEWEST_POSITIONS, MOST_STATES, check_size
from mfsindy.data.names import RUN, SPACE, find, listed, numbered_headings, require, select, time_candidates
from mfsindy.data.reading.options import Caution, ReadOptions
from mfsindy.data.tables import cells, quantities
from mfsindy.data.tables.columns import Columns
from mfsindy.data.tables.text import Table
from mfsindy.data.tables.time_column import find_time
from mfsindy.errors import InputError

_LENGTH_UNITS = ("", "m", "km", "cm", "mm", "um", "μm", "in", "ft")  # not nm, which is usually a wavelength


def with_numeric_header(table: Table, options: ReadOptions) -> Table:
    """Return the table under its row of numbers, if those are coordinates. Else it stays without a header."""
    if not table.numeric_header:
        return table
    header = list(table.numeric_header)
    numbers = list(filter(cells.is_number, header))
    # `--states x2` refers to the names that a table without a header gets.
    by_number = any(re.fullmatch(r"(.*=)?x\d+", entry) for entry in options.states or ())
    if by_number or not (options.positions or _coordinates(numbers, options)):
        table.notes.append(
            Caution(
                f"the row {listed(header, 5)} is no sample and was left out. If its numbers are the "
                "positions of a field, add --space x"
            )
        )
        return table
    header[0] = header[0] or "t"
    return replace(table, frame=table.frame.set_axis(header, axis=1), headed=True)


def with_a_row_for_each_sample(columns: Columns, *, partial: bool) -> Columns:
    """Return the table in long form if its columns are the probes of one field, and else as it is."""
    options = columns.options
    axis, unit, coordinates = (options.space or ["x"])[-1], "", _stated(columns, partial)
    if not coordinates:
        headings = {name: text for name, text in columns.headings.items() if numbered_headings([text])}
        if any(find(entry.rpartition("=")[2], headings) for entry in options.states or ()):
            return columns
        if not (found := _coordinates(list(headings.values()), options)):
            if len(headings) >= FEWEST_POSITIONS and options.space is None:
                said = f"the columns {listed(headings.values(), 5)} are separate states"
                columns.table.notes.append(f"{said}. If they are the positions of a field, add --space x")
            return columns
        coordinates, unit = dict(zip(headings, found[0])), found[1]
    rest = [name for name in columns.names if name not in coordinates]
    space = [name for name in options.space or SPACE if find(name, rest)]
    if space and not (time_candidates(rest) or options.time or options.dt or options.positions):
        options = replace(options, time="t")
        axis, kept = "t", [find(name, rest) for name in space]  # a row for each position
    elif find(axis, rest):
        raise InputError(f"It has a column {axis} already. Name the axis of the positions with --space.")
    else:
        time, times, used = find_time(columns)
        if times is not None and options.dt is None:  # or a field called T could be taken for the time
            options = replace(options, time=time)
        kept = [*used, *(find(name, rest) for name in (options.space or ())[:-1])]
        space = [*(options.space or ())[:-1], axis]
    kept += select(options.inputs or [], rest, "--inputs", partial=partial).values()
    kept += [find(options.run, rest)] if options.run else [name for name in rest if RUN.fullmatch(name)]
    field = _field_name(options, columns.names)
    if left_out := [name for name in rest if name not in kept]:
        columns.table.notes.append(f"these columns are no probes, and were left out: {listed(left_out, 99)}")
    places = listed((f"{x:g}" for x in coordinates.values()), 3)
    said = f"{len(coordinates)} columns are read as one field {field}, at {axis} = {places}"
    is_stated = options.positions or options.space
    columns.table.notes.append(said if is_stated else Caution(f"{said} (--space '' keeps them apart)"))
    count, index = len(coordinates), columns.table.frame.index
    check_size(count * len(index), 1 + len(space))
    rows = np.tile(np.arange(len(index)), count)
    long = [(n, columns.series[n].iloc[rows], columns.units.get(n, "")) for n in rest if n in kept]
    long.append((axis, pd.Series(np.repeat(list(coordinates.values()), len(index))), unit))
    samples = pd.concat([columns.series[name] for name in coordinates])
    long.append((field, samples, columns.common_unit(list(coordinates))))
    return columns.rearranged(long, index[rows], replace(options, space=space, states=[field]))


def _coordinates(headings: Sequence[str], options: ReadOptions) -> tuple[list[float], str] | None:
    """Return the numbers in the headings and their unit, unless they may only label the columns."""
    if options.space == [] or len(headings) < FEWEST_POSITIONS or not (found := numbered_headings(headings)):
        return None
    texts, unit = found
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


def _stated(columns: Columns, partial: bool) -> dict[str, float]:
    """Return the position of each column that `--positions` gives one to."""
    entries = [entry.rpartition("=") for entry in columns.options.positions or ()]
    positions = [_position(number) for _, _, number in entries]
    names = [name for name, _, _ in entries]
    if not any(names):
        found = _probes(columns, len(positions), partial) if entries else []
    elif not all(names):
        raise InputError("--positions names a column in every entry or in none, as in T1=0,T2=5 or 0,5.")
    else:
        # `thermistor_0/C` is a name with its unit.
        known = {text.partition("/")[0].strip(): name for name, text in columns.headings.items()}
        known |= {name: name for name in columns.names}
        if partial and not any(find(name, known) for name in names):
            return {}
        found = [known[find(name, known) or require(name, columns.names, "--positions")] for name in names]
    if len(set(found)) < len(found):
        raise InputError("--positions names a column twice.")
    return dict(zip(found, positions))


def _position(text: str) -> float:
    try:
        position = float(text)
    except ValueError:
        position = math.nan
    if not math.isfinite(position):
        raise InputError(f"--positions takes numbers, as in T1=0,T2=5 or 0,5, and {text!r} is none.")
    return position


def _probes(columns: Columns, count: int, partial: bool) -> list[str]:
    """Return the columns for a bare list of positions: those of `--states`, all, or like-named ones."""
    options, used = columns.options, find_time(columns)[2]
    if len(options.states or ()) > 1:
        free = list(select(options.states or [], columns.names, "--states", partial=partial).values())
    else:
        used += select(options.inputs or [], columns.names, "--inputs", partial=True).values()
        used += quantities.deviations(columns.names)
        free = [name for name in columns.names if name not in used and not columns.is_text(name)]
        free = [name for name in free if not (RUN.fullmatch(name) or find(options.run or "", [name]))]
    alike = defaultdict(list)
    for name in free:
        alike[re.sub(r"\d+", "", name)].append(name)
    fitting = [free] if len(free) == count else [names for names in alike.values() if len(names) == count]
    if len(fitting) != 1 and not partial:
        raise InputError(
            f"--positions has {count} entries, and it is open which of {listed(free, 20)} they belong to. "
            f"Name the columns, as in --positions {(free or ['T1'])[-1]}=0.5."
        )
    return fitting[0] if len(fitting) == 1 else []


def _field_name(options: ReadOptions, names: Sequence[str]) -> str:
    """One entry of `--states` renames the field."""
    if len(options.states or ()) == 1:
        return (options.states or [])[0].partition("=")[0]
    return "u" if not find("u", select(options.inputs or [], names, "--inputs", partial=True)) else "field"
