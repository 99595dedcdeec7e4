"""A workbook's sheet as a table of text, so that it is read as any other."""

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
from mfsindy.data.tables.text import Table, find_table
from mfsindy.errors import InputError

_COARSE_ENOUGH = 0.1  # seconds a row
_WIDEST_GAP = 20  # columns
_BYTES_PER_CELL = 40  # of an empty one, in the copies that reading makes
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


def read_sheet(path: Path, options: ReadOptions) -> Table:
    import openpyxl
    from openpyxl.utils import range_boundaries

    with closing(openpyxl.load_workbook(path, read_only=True, data_only=True, keep_links=False)) as book:
        name, sheet = _chosen(book, options.sheet)
        # Only openpyxl's slow mode, which holds every cell of every sheet, would list the merged ones.
        with book[name]._get_source() as source:
            merged = [range_boundaries(ref.decode()) for ref in _MERGED.findall(source.read())]
        epoch = book.epoch
        if columns := [column for column in sheet if _is_lossy(sheet[column], epoch)]:
            book._date_formats = set()  # openpyxl then gives the days as they are stored
            days = _cells(book[name])
            for column in columns:
                spans = sheet[column].map(lambda cell: _is_span(cell, epoch))
                sheet.loc[spans, column] = [_duration(float(day)) for day in days.loc[spans, column]]
    table = find_table(list(zip(sheet.index, sheet.map(_text).to_numpy().tolist())), options, [])
    frame = table.frame.copy()
    for left, top, _, bottom in merged:  # a merged cell shows its value in every row that it covers
        if bottom > top and top in frame.index and left in sheet.columns:
            rows, j = frame.index.slice_indexer(top, bottom), sheet.columns.get_loc(left)
            frame.iloc[rows, j] = frame.iat[rows.start, j]
    blank = np.union1d(table.blank, np.setdiff1d(np.arange(1, sheet.index[-1]), sheet.index))
    return replace(table, frame=frame, epoch=epoch.isoformat(), blank=blank.astype(int).tolist())


def _cells(sheet: Any) -> pd.DataFrame:
    """Return the cells by their row and column numbers, without the empty stretches around stray ones."""
    sheet.reset_dimensions()  # or every row would be padded to the width of the widest
    rows = {}
    for number, row in enumerate(sheet.iter_rows(), 1):
        if filled := {cell.column: _value(cell) for cell in row if cell.value is not None}:
            rows[number] = filled
    used = sorted(set().union(*rows.values()))
    # A few empty columns stay, since the columns of a table without a header are named by their place.
    columns = [
        column
        for before, own in zip([0, *used], used)
        for column in (range(before + 1, own + 1) if own - before <= _WIDEST_GAP else [own])
    ]
    check_memory(_BYTES_PER_CELL * len(rows) * len(columns))
    cells = [[row.get(column, "") for column in columns] for row in rows.values()]
    return pd.DataFrame(cells, list(rows), columns, dtype=object)


def _value(cell: Any) -> Any:
    if cell.data_type == "e":  # an error such as #DIV/0!
        return np.nan
    return int(cell.value) if isinstance(cell.value, float) and cell.value.is_integer() else cell.value


def _chosen(book: Any, wanted: str | None) -> tuple[str, pd.DataFrame]:
    titles = [sheet.title for sheet in book.worksheets]
    sheets = {
        name: _cells(book[name]) for name in ([require(wanted, titles, "--sheet")] if wanted else titles)
    }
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


def _is_span(cell: Any, epoch: datetime.datetime) -> bool:
    """Formatted as a time of day, a duration past 24 hours comes as a date soon after the epoch."""
    if isinstance(cell, datetime.datetime):
        return cell.year < epoch.year + 10
    return isinstance(cell, datetime.time | datetime.timedelta)


def _is_lossy(column: pd.Series, epoch: datetime.datetime) -> bool:
    """Whether openpyxl has made dates of some durations, or its milliseconds are too coarse for them."""
    spans = [cell for cell in column if _is_span(cell, epoch)]
    dates = sum(isinstance(cell, datetime.datetime) for cell in spans)
    if dates or not spans:
        return 0 < dates < len(spans)
    seconds = [
        pd.Timedelta(str(cell) if isinstance(cell, datetime.time) else cell).total_seconds() for cell in spans
    ]
    return bool(np.ptp(seconds) < _COARSE_ENOUGH * len(spans))


def _duration(days: float) -> str:
    return str(pd.Timedelta(round(days * 86_400e9)))


def _text(cell: Any) -> str:
    return f"{cell:.17e}" if isinstance(cell, float) else str(int(cell) if isinstance(cell, bool) else cell)
