"""Splitting a text file into rows of cells: its encoding, its comments and its separator."""

import codecs
import csv
import re
from collections.abc import Sequence
from dataclasses import replace

import charset_normalizer

from mfsindy.data.observations import evenly_spaced_indices
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.tables.cells import is_missing, is_number, is_value, python_spelling, tidy
from mfsindy.data.tables.table import PREAMBLE_ROWS, Table, find_table
from mfsindy.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|```)")  # not a spreadsheet's #N/A or #DIV/0!


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return a file's text, in the stated encoding, that of its byte-order mark, UTF-8, or else a guess."""
    encoding = encoding or next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None
    )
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
        encoding = _guess_encoding(content)
        notes.append(f"it is not UTF-8 and was read as {encoding} (see --encoding)")
        text = content.decode(encoding, errors="replace")
    if re.search("[\x00-\x08]", text[:100_000]):
        raise InputError("It is not a text table, nor in another format that mfsindy reads.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _guess_encoding(content: bytes) -> str:
    """Return a likely legacy code page. Digits are the same in all, so a wrong guess only garbles names."""
    non_ascii = b"\n".join(line for line in content.splitlines() if not line.isascii())
    if not re.search(b"[\x80-\xff]{3}", non_ascii):  # a lone µ or ° is too little to guess from
        return "cp1252"
    guess = charset_normalizer.from_bytes(non_ascii).best()
    return guess.encoding if guess else "cp1252"


def _split(lines: Sequence[str], separator: str) -> list[list[str]]:
    """Return the cells of each line, with one row for each line."""
    if separator == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = list(reader)
    # A quoted line break joins lines; empty rows keep the numbering of the rest.
    if len(rows) != len(lines):
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows = []
        for row in reader:
            rows.append(row)
            while len(rows) < reader.line_num:
                rows.append([])
    return rows


def _detect_separator(lines: Sequence[str]) -> str:
    """Return the separator under which the largest fraction of the cells are values."""

    def is_intact_value(cell: str) -> bool:
        # `25 1` only looks like a number: it is what commas leave of `0,25 1,5`.
        if " " in cell and is_number(cell):
            return any(python_spelling(cell, mark) for mark in ".,")
        return is_value(cell)

    def value_fraction(row: list[str]) -> float:
        filled = sum(not is_missing(cell) for cell in row)
        return sum(map(is_intact_value, row)) / filled if filled else 1.0

    def merit(separator: str) -> float:
        rows = [_split([line], separator)[0] for line in lines]
        rows = [[tidy(cell) for cell in row] for row in rows if len(row) > 1]
        fraction = round(sum(map(value_fraction, rows)) / len(lines), 1)
        # Between equal fractions, a separator that occurs in most lines wins.
        return fraction + 0.05 if len(rows) > len(lines) / 2 else fraction

    return max(_SEPARATORS, key=merit)


def parse_text(text: str, options: ReadOptions, notes: list[str]) -> Table:
    """Return the table in a text, without its comments and titles."""
    all_lines = re.split(r"\r?\r\n|\r|\n", text)  # Python's csv module doubles the CR on Windows
    lines = [(n, line) for n, line in enumerate(all_lines, 1) if line.strip()]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1]) if lines else None  # as Excel writes it
    comments = [(n, line) for n, line in lines[:PREAMBLE_ROWS] if _COMMENT.match(line)]
    if declared:
        lines = lines[1:]
    lines = [(n, line) for n, line in lines if not _COMMENT.match(line)]
    if not lines:
        raise InputError("It is empty.")
    try:
        separator = (
            declared[1]
            if declared
            else _detect_separator([lines[i][1] for i in evenly_spaced_indices(len(lines), 200)])
        )
        rows = list(zip((n for n, _ in lines), _split([line for _, line in lines], separator)))
        # NumPy and many instruments write the header as the last comment above the data.
        above = [line.strip().lstrip("#%/ ") for n, line in comments if n < lines[0][0]]
        last_comment = _split(above[-1:], separator)[0] if above else []
    except csv.Error as error:
        raise InputError(f"It is not a readable table ({error}); look for an unclosed quote.") from None
    table = find_table(
        rows, options, notes, fallback_header=last_comment, ragged=separator == " ", row_word="line"
    )
    # A line of nothing but tabs is a row of empty cells. So is an empty line, in a table of one column.
    has_one_column = table.frame.shape[1] == 1
    blank = [
        n for n, line in enumerate(all_lines, 1) if (has_one_column or "\t" in line) and not line.strip()
    ]
    return replace(table, blank_rows=sorted([*table.blank_rows, *blank]))
