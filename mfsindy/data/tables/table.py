"""The Table type, and finding a table's header, units and data among the rows of a text file or a sheet.

Titles and settings may stand above the header. A cell is a value if it is a number, a date or the like, and a
word if it is neither that nor missing. A column is numeric if most of its filled cells are values.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from mfsindy.data.names import find, split_heading, time_candidates
from mfsindy.data.observations import evenly_spaced_indices
from mfsindy.data.reading.dates import Times
from mfsindy.data.reading.missing import stated_words
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.tables.cells import is_missing, is_number, is_value, split_annotation, tidy
from mfsindy.data.tables.quantities import is_statistic
from mfsindy.errors import InputError

Row = tuple[int, list[str]]
"""A line's number and its cells."""

PREAMBLE_ROWS = 500  # rows among which the header is looked for


@dataclass(frozen=True)
class Table:
    """A file's cells as a frame, with what else the file says about them."""

    frame: pd.DataFrame  # headings as written; the index holds line numbers
    units: Sequence[str] = ()  # from a row of units under the header
    notes: list[str] = field(default_factory=list)
    row_word: str = "row"  # what messages call a row of the frame: "row", "line" or "column"
    has_header: bool = True  # else the columns are named t, x1, x2, ... for now
    blank_rows: Sequence[int] = ()  # the numbers of the rows of empty cells, which the frame lacks
    epoch: str = "1899-12-30"  # the day from which a spreadsheet's serial dates count
    times: Mapping[str, Times] = field(default_factory=dict)  # columns of times that are decoded already
    numeric_header: Sequence[str] = ()  # a row such as `t, 0.5, 1.0` above a table without a header


def positional_names(width: int) -> list[str]:
    """Return the names t, x1, x2, ... for so many columns without a header."""
    return ["t", *(f"x{j}" for j in range(1, width))]


def find_table(
    rows: Sequence[Row],
    options: ReadOptions,
    notes: list[str],
    *,
    fallback_header: Sequence[str] = (),
    ragged: bool = False,
    row_word: str = "row",
) -> Table:
    """Return the table in rows of cells, with its header and units, and without the titles above them.

    `fallback_header` is used if the rows have no header and it fits. `ragged` says that cells are separated
    by whitespace, so that nothing marks an empty one and a short row cannot be padded.
    """
    blank = [number for number, cells in rows if cells and not "".join(cells).strip()]
    rows = [row for row in rows if any(row[1]) and "".join(row[1]).strip()]
    if markers := stated_words(options.missing):
        rows = [(number, ["NA" if tidy(cell) in markers else cell for cell in row]) for number, row in rows]
    width, numeric = _width_and_numeric_columns(rows)
    headings, start = _find_heading_rows(rows, numeric, options.time)
    numeric_header: list[str] = []
    if not headings or not _time_columns(headings[-1], options.time):
        # A header of numbers may have been taken for the first row of data, or skipped just above it.
        for i in range(max(start - 1, 0), min(start + 1, len(rows) - 1)):
            if _is_numeric_header(rows[i][1], numeric) and _count_words(headings[-1:]) < len(numeric) / 2:
                numeric_header = [tidy(cell) for cell in rows[i][1]]
                headings = []
                start = i + 1
                break
    header, units = _header_and_units(headings, options.time)
    if not header and len(fallback_header) == width and not any(map(is_value, fallback_header)):
        header = list(fallback_header)
    has_header = bool(header)
    header = header or positional_names(width)
    if ragged:
        header = _rejoin_units(header)
    body = rows[start:]
    _pad_rows(body, len(header), ragged, row_word)
    frame = pd.DataFrame([cells for _, cells in body], [n for n, _ in body], header, dtype=object)
    return Table(
        frame, units, notes, row_word, has_header, blank, numeric_header=numeric_header[: len(header)]
    )


def _width_and_numeric_columns(rows: Sequence[Row]) -> tuple[int, list[int]]:
    """Return the commonest length of the rows with values, and the numeric columns, from some of the rows."""
    examples = [[tidy(cell) for cell in rows[i][1]] for i in evenly_spaced_indices(len(rows), 200)]
    examples = [row for row in examples if any(map(is_value, row))]
    if not examples:
        raise InputError("It has no rows of numbers.")
    width = Counter(map(len, examples)).most_common(1)[0][0]
    numeric = []
    for j in range(width):
        cells = [row[j] for row in examples if len(row) > j and not is_missing(row[j])]
        if sum(map(is_value, cells)) > len(cells) / 2:
            numeric.append(j)
    return width, numeric


def _pad_rows(body: Sequence[Row], width: int, ragged: bool, row_word: str) -> None:
    """Bring each row to the header's width in place, or raise an InputError if that would hide a fault."""
    for number, cells in body:
        if len(cells) != width:
            if any(cell.strip() for cell in cells[width:]) or ragged:
                raise InputError(f"Its header has {width} columns, but {row_word} {number} has {len(cells)}.")
            if number == body[-1][0] and len(cells) < min(len(row) for _, row in body[-20:-1] or body):
                raise InputError(
                    f"Its last {row_word} ({number}) has {len(cells)} of {width} columns; it may be cut "
                    "short."
                )
            cells[:] = (cells + [""] * width)[:width]


def _count_words(rows: Sequence[Sequence[str]]) -> int:
    return sum(not (is_value(cell) or is_missing(cell)) for row in rows for cell in map(tidy, row))


def _is_numeric_header(row: Sequence[str], numeric: Sequence[int]) -> bool:
    """Return whether the row is like `t, 0.5, 1.0`: mostly numbers, after a word or an empty corner."""
    if len(numeric) < 3 or len(row) <= numeric[-1]:
        return False
    cells = [tidy(row[j]) for j in numeric]
    numbers = list(map(is_number, cells))
    if not cells[0]:
        return all(numbers[1:])
    return _count_words([cells[:1]]) == 1 and sum(numbers) > len(cells) / 2


def _time_columns(row: Sequence[str], time: str | None) -> list[int]:
    """Return the indices of the headings that could name the time."""
    names = [split_heading(cell)[0] for cell in row]
    candidates = [find(time, names)] if time else time_candidates(names)
    return [j for j, name in enumerate(names) if name in candidates]


def _find_heading_rows(
    rows: Sequence[Row], numeric: Sequence[int], time: str | None
) -> tuple[list[list[str]], int]:
    """Return the rows of headings just above the data, and the index of the first row of data.

    A row holds headings if it has more words than values in the numeric columns. Such a row below some values
    shows that those were only settings, and the search starts again. It ends after three rows of only values.
    """
    headings: list[list[str]] = []
    start = None
    rows_of_values = 0  # in succession
    for i, (_, row) in enumerate(rows[:PREAMBLE_ROWS]):
        cells = [tidy(row[j]) if j < len(row) else "" for j in numeric]
        # A cell such as `<18` may be a bound or a heading, so it counts for neither.
        values = sum(is_value(cell) and not split_annotation(cell).side for cell in cells)
        words = _count_words([cells])
        time_columns = _time_columns(headings[-1], time) if headings else []
        has_a_time = any(j < len(row) and is_value(tidy(row[j])) for j in time_columns)
        if words > values and (words > 1 or len(numeric) == 1) and not has_a_time:
            if start is not None:
                headings = []
            headings.append([cell.strip() for cell in row])
            start = None
            rows_of_values = 0
        elif values:
            if start is None and (headings or not words):
                start = i
            rows_of_values = 0 if words else rows_of_values + 1
            if rows_of_values == 3:
                break
        elif start is None and headings and words and len(row) == len(headings[-1]):
            headings.append([cell.strip() for cell in row])  # units, most of them blank
    if start is None:
        raise InputError("It has no rows of numbers.")
    return headings, start


def _header_and_units(headings: list[list[str]], time: str | None) -> tuple[list[str], list[str]]:
    """Return one row of headings and a row of units, either of which may be empty.

    Of the last two rows of headings, the lower holds statistics such as `Mean` and `SD`, or the units, or
    else the names, under a title or under headings of groups.
    """
    if len(headings) > 2 and not any([*headings[-1][1:], headings[-2][0]]):  # pandas names its index below
        headings = [[headings[-1][0], *headings[-3][1:]], headings[-2]]
    if len(headings) > 1:
        upper, lower = headings[-2:]
        joined = _join_statistics(upper, lower, time) if len(upper) == len(lower) else None
        if joined:
            return joined, []
        if _time_columns(upper, time) and not _time_columns(lower, time) and len(upper) >= len(lower):
            return upper, [cell.strip("()[] ") for cell in lower]
    return (headings[-1] if headings else []), []


def _join_statistics(upper: list[str], lower: list[str], time: str | None) -> list[str] | None:
    """Return one row of headings, if each quantity spans columns such as `Mean` and `SD`, or `Rep 1`."""
    statistics = [split_heading(cell) for cell in lower[1:] if cell]
    if not (statistics and upper[1] and all(is_statistic(name) for name, _ in statistics)):
        return None
    is_named_below = _time_columns(lower[:1], time) or not upper[0]
    joined = [lower[0] if is_named_below else f"{upper[0]} ({lower[0].strip('()[] ')})"]
    quantity = ""
    for above, below in zip(upper[1:], lower[1:]):
        quantity = above or quantity
        name, unit = split_heading(quantity)
        statistic, statistic_unit = split_heading(below)
        joined.append(f"{name}_{statistic} ({statistic_unit or unit})" if below else above)
    return joined


def _rejoin_units(header: list[str]) -> list[str]:
    """Return the header with each unit in brackets joined to its name, as whitespace parts `time (s)`."""
    joined: list[str] = []
    for cell in header:
        if joined and cell[:1] in ("(", "["):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined
