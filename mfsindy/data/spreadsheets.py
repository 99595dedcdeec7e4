"""A workbook's sheet as a table of text, so that it is read as any other."""

import datetime
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mfsindy.data.names import require
from mfsindy.data.options import ReadOptions
from mfsindy.data.text import Table, find_table
from mfsindy.errors import InputError

_COARSE_ENOUGH = 0.1  # seconds a row
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


def read_sheet(path: Path, options: ReadOptions) -> Table:
    from openpyxl.utils import range_boundaries

    with pd.ExcelFile(path, engine="openpyxl") as book:
        name, sheet = _chosen(book, options.sheet)
        # Only openpyxl's slow mode, which holds every cell of every sheet, would list the merged ones.
        with book.book[name]._get_source() as source:
            merged = [range_boundaries(ref.decode()) for ref in _MERGED.findall(source.read())]
        epoch = book.book.epoch
        if columns := [column for column in sheet if _is_lossy(sheet[column], epoch)]:
            book.book._date_formats = set()  # openpyxl then gives the days as they are stored
            days = pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
            for column in columns:
                spans = sheet[column].map(lambda cell: _is_span(cell, epoch))
                sheet.loc[spans, column] = [_duration(float(day)) for day in days.loc[spans, column]]
    texts = sheet.map(_text).to_numpy()
    table = find_table([(number, list(row)) for number, row in enumerate(texts, 1)], options.time, [])
    frame = table.frame.copy()
    for left, top, _, bottom in merged:  # a merged cell shows its value in every row that it covers
        if bottom > top and top in frame.index and left <= frame.shape[1]:
            rows = frame.index.slice_indexer(top, bottom)
            frame.iloc[rows, left - 1] = frame.iat[rows.start, left - 1]
    return replace(table, frame=frame, epoch=epoch.isoformat())


def _chosen(book: pd.ExcelFile, wanted: str | None) -> tuple[str, pd.DataFrame]:
    names = [require(wanted, book.sheet_names, "--sheet")] if wanted else book.sheet_names
    sheets = {name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False) for name in names}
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
