"""Transposed tables, which have a row for each quantity and a column for each time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mfsindy.data.checks import FEWEST_POSITIONS
from mfsindy.data.names import find, numbered_headings, split_heading, time_candidates
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.tables.cells import is_date_or_clock, is_missing, is_value, tidy
from mfsindy.data.tables.long import NAMES
from mfsindy.data.tables.table import Table
from mfsindy.errors import InputError

_MOST_ROWS = 200


def with_time_down_the_rows(table: Table, options: ReadOptions) -> Table:
    """Return the table transposed if each of its rows is a quantity, and else as it is."""
    frame = table.frame
    if len(frame) > _MOST_ROWS or frame.shape[1] <= FEWEST_POSITIONS or frame.iloc[:, 0].dtype.kind != "O":
        return table
    labels = ["" if pd.isna(cell) else tidy(str(cell)) for cell in frame.iloc[:, 0]]
    # The labels of quantities are words, and all different. Only the corner may be empty.
    if any(map(is_value, labels)) or len(set(labels)) < len(labels) or not all(labels[1:]):
        return table
    cells = frame.iloc[:, 1:].to_numpy(object)
    units = [""] * len(labels)
    if not _has_time(labels, options):
        if table.has_header:  # the times may be in the header, and then become the first row
            corner, *headings = (tidy(str(heading)) for heading in frame.columns)
            numbered = (headings, "") if all(map(is_date_or_clock, headings)) else numbered_headings(headings)
            if numbered is None:
                return table
            time = corner if _has_time([corner], options) else "t"
            times, time_unit = numbered
            labels = [time, *labels]
            units = [time_unit, *units]
            cells = np.vstack([np.array(times, object), cells])
        elif is_missing(labels[0]) or NAMES.fullmatch(labels[0]):
            labels[0] = "t"
        elif frame.shape[1] <= len(frame):  # a tall table, whose first column labels the samples
            return table
        elif options.dt is None:
            raise InputError(
                f"Each of its rows seems to be a quantity, and none is named t or time. Name the row of "
                f"times with --time, or give the step with --dt. The rows are {', '.join(labels)}."
            )
    table.notes.append("its rows are quantities and its columns are times, so it was transposed")
    transposed = pd.DataFrame(cells.T, range(2, frame.shape[1] + 1), labels, dtype=object)
    return replace(
        table,
        frame=transposed,
        units=units,
        row_word="column",
        has_header=True,
        blank_rows=(),
        numeric_header=(),
    )


def _has_time(labels: list[str], options: ReadOptions) -> bool:
    """Return whether one of the labels names the time."""
    names = [split_heading(label)[0] for label in labels]
    if options.time:
        return find(options.time, names) is not None
    # A row called T is a temperature if the header has the times.
    return any(name != "T" for name in time_candidates(names))
