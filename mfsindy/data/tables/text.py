"""Finding the table in a text file or a sheet: encoding, separator, titles, header and units."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import charset_normalizer
import pandas as pd

from mfsindy.data.names import find, split_heading, time_candidates
from mfsindy.data.observations import spread
from mfsindy.data.reading.dates import Times
from mfsindy.data.reading.missing import stated_words
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.tables.cells import is_missing, is_number, is_value, parts, plain, tidy
from mfsindy.data.tables.quantities import is_statistic
from mfsindy.errors import InputError

Row = tuple[int, list[str]]
"""A line's number and its cells."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|```)")  # not a spreadsheet's #N/A or #DIV/0!
_PREAMBLE = 500  # rows among which the header is looked for


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame  # headings as written; the index holds line numbers
    units: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)
    place: str = "row"
    headed: bool = True  # else the columns are named t, x1, x2, ... for now
    blank: Sequence[int] = ()  # the numbers of the rows of empty cells, which the frame lacks
    epoch: str = "1899-12-30"  # the day from which a spreadsheet's serial dates count
    times: Mapping[str, Times] = field(default_factory=dict)  # columns that their format has decoded
    numeric_header: Sequence[str] = ()  # a row such as `t, 0.5, 1.0` above a table without a header


def by_position(width: int) -> list[str]:
    return ["t", *(f"x{j}" for j in range(1, width))]


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:200]:  # UTF-16 without its mark, or no text at all
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(content.index(b"\0"))
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding named {encoding!r}.") from None
    except UnicodeError:
        if encoding:
            raise InputError(
                f"It is not valid {encoding} text; it may be cut short. See --encoding."
            ) from None
        # Digits are the same in every code page, so a wrong guess can only garble a name.
        strange = b"\n".join(line for line in content.splitlines() if not line.isascii())
        guess = (
            charset_normalizer.from_bytes(strange).best() if re.search(b"[\x80-\xff]{3}", strange) else None
        )
        encoding = guess.encoding if guess else "cp1252"
        notes.append(f"it is not UTF-8 and was read as {encoding} (see --encoding)")
        text = content.decode(encoding, errors="replace")
    if re.search("[\x00-\x08]", text[:100_000]):
        raise InputError("It is not a text table, nor in another format that mfsindy reads.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _split(lines: Sequence[str], separator: str) -> list[list[str]]:
    if separator == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = list(reader)
    # A quoted line break joins lines; empty rows keep the numbering of the rest.
    if len(rows) != len(lines):
        reader, rows = csv.reader(lines, delimiter=separator, skipinitialspace=True), []
        for row in reader:
            rows += [row, *[[]] * (reader.line_num - len(rows) - 1)]
    return rows


def _separator(lines: Sequence[str]) -> str:
    """The one that parts the lines evenly and into the most values."""

    def is_whole(cell: str) -> bool:
        """`25 1` only looks like a number: it is what commas leave of `0,25 1,5`."""
        if " " in cell and is_number(cell):
            return any(plain(cell, mark) for mark in ".,")
        return is_value(cell)

    def merit(separator: str) -> float:
        rows = [_split([line], separator)[0] for line in lines]
        rows = [[tidy(cell) for cell in row] for row in rows if len(row) > 1]
        values = sum(
            all(map(is_missing, row)) or sum(map(is_whole, row)) / sum(not is_missing(c) for c in row)
            for row in rows
        )
        return round(values / len(lines), 1) + 0.05 * (len(rows) > len(lines) / 2)

    return max(_SEPARATORS, key=merit)


def parse_text(text: str, options: ReadOptions, notes: list[str]) -> Table:
    everything = re.split(r"\r?\r\n|\r|\n", text)  # Python's csv module doubles the CR on Windows
    lines = [(n, line) for n, line in enumerate(everything, 1) if line.strip()]
    declared = lines and re.fullmatch(r'"?sep=(.)"?', lines[0][1])
    comments = [(n, line) for n, line in lines[:_PREAMBLE] if _COMMENT.match(line)]
    lines = [(n, line) for n, line in lines[bool(declared) :] if not _COMMENT.match(line)]
    if not lines:
        raise InputError("It is empty.")
    try:
        separator = declared[1] if declared else _separator([lines[i][1] for i in spread(len(lines), 200)])
        rows = list(zip((n for n, _ in lines), _split([line for _, line in lines], separator)))
        # NumPy and many instruments write the header as the last comment above the data.
        above = [line.strip().lstrip("#%/ ") for n, line in comments if n < lines[0][0]]
        spare = _split(above[-1:], separator)[0] if above else []
    except csv.Error as error:
        raise InputError(f"It is not a readable table ({error}); look for an unclosed quote.") from None
    table = find_table(rows, options, notes, spare_header=spare, ragged=separator == " ", place="line")
    # A line of nothing but tabs is a row of empty cells. So is an empty line, in a table of one column.
    mark = "" if table.frame.shape[1] == 1 else "\t"
    blank = [n for n, line in enumerate(everything, 1) if mark in line and not line.strip()]
    return replace(table, blank=sorted([*table.blank, *blank]))


def find_table(
    rows: Sequence[Row],
    options: ReadOptions,
    notes: list[str],
    *,
    spare_header: Sequence[str] = (),
    ragged: bool = False,
    place: str = "row",
) -> Table:
    """`ragged` says that a short row cannot be padded, because nothing marks its empty cells."""
    blank = [number for number, cells in rows if cells and not "".join(cells).strip()]
    rows = [row for row in rows if any(row[1]) and "".join(row[1]).strip()]
    if markers := stated_words(options.missing):
        rows = [(number, ["NA" if tidy(cell) in markers else cell for cell in row]) for number, row in rows]
    sample = [[tidy(cell) for cell in rows[i][1]] for i in spread(len(rows), 200)]
    sample = [row for row in sample if any(map(is_value, row))]
    if not sample:
        raise InputError("It has no rows of numbers.")
    width = Counter(map(len, sample)).most_common(1)[0][0]
    numeric = [
        j
        for j in range(width)
        if (cells := [row[j] for row in sample if len(row) > j and not is_missing(row[j])])
        and sum(map(is_value, cells)) > len(cells) / 2
    ]
    headings, start = _preamble(rows, numeric, options.time)
    numeric_header: list[str] = []
    if not headings or not _time_columns(headings[-1], options.time):
        for i in range(max(start - 1, 0), min(start + 1, len(rows) - 1)):
            if _is_numeric_header(rows[i][1], numeric) and _count_words(headings[-1:]) < len(numeric) / 2:
                numeric_header, headings, start = [tidy(cell) for cell in rows[i][1]], [], i + 1
                break
    header, units = _header(headings, options.time)
    if not header and len(spare_header) == width and not any(map(is_value, spare_header)):
        header = list(spare_header)
    headed, header = bool(header), header or by_position(width)
    if ragged:
        header = _joined_units(header)
    body, width = rows[start:], len(header)
    for number, cells in body:
        if len(cells) != width:
            if any(cell.strip() for cell in cells[width:]) or ragged:
                raise InputError(f"Its header has {width} columns, but {place} {number} has {len(cells)}.")
            if number == body[-1][0] and len(cells) < min(len(row) for _, row in body[-20:-1] or body):
                raise InputError(
                    f"Its last {place} ({number}) has {len(cells)} of {width} columns; it may be cut short."
                )
            cells[:] = (cells + [""] * width)[:width]
    frame = pd.DataFrame([cells for _, cells in body], [n for n, _ in body], header, dtype=object)
    return Table(frame, units, notes, place, headed, blank, numeric_header=numeric_header[:width])


def _count_words(rows: Sequence[Sequence[str]]) -> int:
    return sum(not (is_value(cell) or is_missing(cell)) for row in rows for cell in map(tidy, row))


def _is_numeric_header(row: Sequence[str], numeric: Sequence[int]) -> bool:
    """Whether the row is like `t, 0.5, 1.0`: mostly numbers, after a word or an empty corner."""
    if len(numeric) < 3 or len(row) <= numeric[-1]:
        return False
    cells = [tidy(row[j]) for j in numeric]
    numbers = list(map(is_number, cells))
    if not cells[0]:
        return all(numbers[1:])
    return _count_words([cells[:1]]) == 1 and sum(numbers) > len(cells) / 2


def _time_columns(row: Sequence[str], time: str | None) -> list[int]:
    """The places of the headings that could name the time."""
    names = [split_heading(cell)[0] for cell in row]
    found = [find(time, names)] if time else time_candidates(names)
    return [j for j, name in enumerate(names) if name in found]


def _preamble(rows: Sequence[Row], numeric: Sequence[int], time: str | None) -> tuple[list[list[str]], int]:
    """The rows of headings just above the data, and the index of the first row of data."""
    headings: list[list[str]] = []
    start, in_a_row = None, 0
    for i, (_, row) in enumerate(rows[:_PREAMBLE]):
        cells = [tidy(row[j]) if j < len(row) else "" for j in numeric]
        # A cell such as `<18` may be a bound or a heading, so it counts for neither.
        values, words = sum(is_value(c) and not parts(c).side for c in cells), _count_words([cells])
        clocks = _time_columns(headings[-1], time) if headings else []
        has_a_time = any(j < len(row) and is_value(tidy(row[j])) for j in clocks)
        if words > values and (words > 1 or len(numeric) == 1) and not has_a_time:
            headings = [*(headings if start is None else []), [cell.strip() for cell in row]]
            start, in_a_row = None, 0
        elif values:
            if start is None and (headings or not words):
                start = i
            in_a_row = 0 if words else in_a_row + 1
            if in_a_row == 3:
                break
        elif start is None and headings and words and len(row) == len(headings[-1]):
            headings.append([cell.strip() for cell in row])  # units, most of them blank
    if start is None:
        raise InputError("It has no rows of numbers.")
    return headings, start


def _header(headings: list[list[str]], time: str | None) -> tuple[list[str], list[str]]:
    """Of two rows, the lower holds the names (under groups or a title), the units, or statistics."""
    if len(headings) > 2 and not any([*headings[-1][1:], headings[-2][0]]):  # pandas names its index below
        headings = [[headings[-1][0], *headings[-3][1:]], headings[-2]]
    if len(headings) > 1:
        upper, lower = headings[-2:]
        if len(upper) == len(lower) and (joined := _with_statistics(upper, lower, time)):
            return joined, []
        if _time_columns(upper, time) and not _time_columns(lower, time) and len(upper) >= len(lower):
            return upper, [cell.strip("()[] ") for cell in lower]
    return (headings[-1] if headings else []), []


def _with_statistics(upper: list[str], lower: list[str], time: str | None) -> list[str] | None:
    """Return one row of headings, if each quantity spans columns such as `Mean` and `SD`, or `Rep 1`."""
    statistics = [split_heading(cell) for cell in lower[1:] if cell]
    if not (statistics and upper[1] and all(is_statistic(name) for name, _ in statistics)):
        return None
    is_named_below = _time_columns(lower[:1], time) or not upper[0]
    joined, quantity = [lower[0] if is_named_below else f"{upper[0]} ({lower[0].strip('()[] ')})"], ""
    for above, below in zip(upper[1:], lower[1:]):
        quantity = above or quantity
        (name, unit), (statistic, own_unit) = split_heading(quantity), split_heading(below)
        joined.append(f"{name}_{statistic} ({own_unit or unit})" if below else above)
    return joined


def _joined_units(header: list[str]) -> list[str]:
    """Whitespace also parts `time (s)`."""
    joined: list[str] = []
    for cell in header:
        if joined and cell[:1] in ("(", "["):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined
