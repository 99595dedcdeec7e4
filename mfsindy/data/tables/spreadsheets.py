"""Reading a workbook's sheet as cells of text, so that it is then parsed like a text file.

A spreadsheet stores dates and durations as days since its epoch. openpyxl converts them by the cell's format,
which can spoil durations, so those are read again as they are stored.
"""

import datetime
import re
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mfsindy.data.checks import check_memory
from mfsindy.data.names import require
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.tables.table import Table, find_table
from mfsindy.errors import InputError

_FINEST_ROUNDED_STEP = 0.1  # in seconds; openpyxl's rounding to milliseconds would distort finer steps
_WIDEST_GAP = 20  # a stretch of empty columns that is as wide as this is dropped
_BYTES_PER_CELL = 40  # of an empty one, in the copies that reading makes
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


def read_sheet(path: Path, options: ReadOptions) -> Table:
    """Return the table on the sheet that `--sheet` names, or else on the only one that holds numbers."""
    import openpyxl
    from openpyxl.utils import range_boundaries

    with closing(openpyxl.load_workbook(path, read_only=True, data_only=True, keep_links=False)) as book:
        name, sheet = _choose_sheet(book, options.sheet)
        # Only openpyxl's slow mode, which holds every cell of every sheet, would list the merged ones.
        with book[name]._get_source() as source:
            merged = [range_boundaries(ref.decode()) for ref in _MERGED.findall(source.read())]
        epoch = book.epoch
        _restore_durations(sheet, book, name)
    table = find_table(list(zip(sheet.index, sheet.map(_to_text).to_numpy().tolist())), options, [])
    frame = table.frame.copy()
    for left, top, _, bottom in merged:  # a merged cell shows its value in every row that it covers
        if bottom > top and top in frame.index and left in sheet.columns:
            rows = frame.index.slice_indexer(top, bottom)
            j = sheet.columns.get_loc(left)
            frame.iloc[rows, j] = frame.iat[rows.start, j]
    blank = np.union1d(table.blank_rows, np.setdiff1d(np.arange(1, sheet.index[-1]), sheet.index))
    return replace(table, frame=frame, epoch=epoch.isoformat(), blank_rows=blank.astype(int).tolist())


def _restore_durations(sheet: pd.DataFrame, book: Any, name: str) -> None:
    """Replace the durations that openpyxl has spoiled in the cells of sheet `name` by exact text."""
    lossy_columns = [column for column in sheet if _is_lossy(sheet[column], book.epoch)]
    if not lossy_columns:
        return
    book._date_formats = set()  # openpyxl then gives the days as they are stored
    days = _cells(book[name])
    for column in lossy_columns:
        rows = sheet[column].map(lambda cell: _is_duration(cell, book.epoch))
        sheet.loc[rows, column] = [_format_duration(float(day)) for day in days.loc[rows, column]]


def _cells(sheet: Any) -> pd.DataFrame:
    """Return the cells by their row and column numbers, without the empty stretches around stray ones."""
    sheet.reset_dimensions()  # or every row would be padded to the width of the widest
    rows = {}
    for number, row in enumerate(sheet.iter_rows(), 1):
        if filled := {cell.column: _value(cell) for cell in row if cell.value is not None}:
            rows[number] = filled
    used = sorted(set().union(*rows.values()))
    # A few empty columns stay, since the columns of a table without a header are named by their place.
    columns: list[int] = []
    for previous, column in zip([0, *used], used):
        if column - previous <= _WIDEST_GAP:
            columns += range(previous + 1, column)
        columns.append(column)
    check_memory(_BYTES_PER_CELL * len(rows) * len(columns))
    cells = [[row.get(column, "") for column in columns] for row in rows.values()]
    return pd.DataFrame(cells, list(rows), columns, dtype=object)


def _value(cell: Any) -> Any:
    """Return a cell's value, with NaN for an error and an int for a whole number."""
    if cell.data_type == "e":  # an error such as #DIV/0!
        return np.nan
    return int(cell.value) if isinstance(cell.value, float) and cell.value.is_integer() else cell.value


def _choose_sheet(book: Any, wanted: str | None) -> tuple[str, pd.DataFrame]:
    """Return the name and the cells of the wanted sheet, the only one of numbers, or else the longest."""
    titles = [sheet.title for sheet in book.worksheets]
    if wanted:
        titles = [require(wanted, titles, "--sheet")]
    sheets = {name: _cells(book[name]) for name in titles}
    # A cover sheet of remarks is common; a second sheet of numbers is not ours to choose from.
    filled = [
        name
        for name, sheet in sheets.items()
        if (sheet.map(lambda cell: isinstance(cell, float | int)).sum(axis=1) > 0).sum() > 3
    ]
    if len(filled) > 1:
        raise InputError(f"The sheets {', '.join(filled)} all hold numbers. Choose one with --sheet.")
    name = filled[0] if filled else max(sheets, key=lambda name: len(sheets[name]))
    return name, sheets[name]


def _is_duration(cell: Any, epoch: datetime.datetime) -> bool:
    """Return whether a cell is a time of day or a duration.

    A duration of over 24 hours that is formatted as a time of day comes as a date soon after the epoch.
    """
    if isinstance(cell, datetime.datetime):
        return cell.year < epoch.year + 10
    return isinstance(cell, datetime.time | datetime.timedelta)


def _is_lossy(column: pd.Series, epoch: datetime.datetime) -> bool:
    """Return whether openpyxl has made dates of some of a column's durations, or rounded them too much."""
    durations = [cell for cell in column if _is_duration(cell, epoch)]
    dates = sum(isinstance(cell, datetime.datetime) for cell in durations)
    if dates or not durations:
        return 0 < dates < len(durations)
    seconds = [
        pd.Timedelta(str(cell) if isinstance(cell, datetime.time) else cell).total_seconds()
        for cell in durations
    ]
    return bool(np.ptp(seconds) < _FINEST_ROUNDED_STEP * len(durations))


def _format_duration(days: float) -> str:
    return str(pd.Timedelta(round(days * 86_400e9)))


def _to_text(cell: Any) -> str:
    """Return a cell as text that loses no digit. An exponent keeps a point from passing for thousands."""
    if isinstance(cell, float):
        return f"{cell:.17e}"
    return str(int(cell) if isinstance(cell, bool) else cell)
