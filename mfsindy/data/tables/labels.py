"""Runs from a column of labels, as people type them: in several spellings, or once for a block of rows."""

from collections import defaultdict

import numpy as np
import pandas as pd

from mfsindy.data.names import SPACE, find, listed, normalise_label
from mfsindy.data.observations import Array
from mfsindy.data.tables.columns import Columns
from mfsindy.errors import InputError

_FEWEST_ROWS = 3  # of a run


def run_numbers(columns: Columns, name: str, times: Array) -> tuple[Array, list[str]]:
    """Return the number of each row's run, or -1 if it has none, and the runs' labels in sorted order."""
    codes, cells = pd.factorize(columns.series[name], use_na_sentinel=False)
    texts = ["" if pd.isna(cell) else str(cell).strip().removesuffix(".0") for cell in cells]
    labels = np.array(["" if _is_blank(text) else text for text in texts], object)[codes]
    timed_rows = np.flatnonzero(~np.isnan(times))
    labels[timed_rows] = _merge_spellings(columns, labels[timed_rows], timed_rows, times[timed_rows].real)
    labels[timed_rows] = _fill_blanks(columns, name, labels[timed_rows], timed_rows)
    blank = timed_rows[labels[timed_rows] == ""]
    # Rows without a label are a run where they stand together. Scattered, they may belong to any.
    if 0 < len(blank) < _FEWEST_ROWS or (np.diff(np.searchsorted(timed_rows, blank)) > 1).any():
        labels[blank] = None
    codes, names = pd.factorize(labels, sort=True)
    return codes, list(names)


def _is_blank(text: str) -> bool:
    """Return whether a label is missing. `none` and `NA` may well be labels, as of a control or a region."""
    return text.lower() in ("", "nan")


def _fill_blanks(columns: Columns, name: str, labels: Array, rows: Array) -> Array:
    """Return the labels of these rows, with blanks taking the label above where that is clearly meant.

    It is meant if only the first row of each run is labelled. It also is if each run is one block of rows,
    and the blank has the same label above and below it.
    """
    given = labels != ""
    if given.all() or not given.any():
        return labels
    known = pd.Series(labels, dtype=object).where(given)
    above, below = known.ffill().to_numpy(object), known.bfill().to_numpy(object)
    written = labels[given]
    repeats_previous = given[1:] & (labels[1:] == labels[:-1])
    if not repeats_previous.any() and given.mean() < 0.5:  # only first rows are labelled
        if not given[0]:
            raise InputError(
                f"The column {name!r} labels only some rows, and not the first, so it is open where each run "
                "starts. Label every row, or the first of each run."
            )
        gaps = ~given
    elif (written[1:] != written[:-1]).sum() < len(set(written)):  # each run is one block
        gaps = ~given & (above == below)
    else:
        return labels
    if gaps.any():
        first = f"{columns.table.row_word} {columns.table.frame.index[rows[gaps.argmax()]]}"
        columns.table.notes.append(
            f"{gaps.sum()} rows take the {name} of the row above, the first in {first}"
        )
    return np.where(gaps, above, labels)


def _merge_spellings(columns: Columns, labels: Array, rows: Array, times: Array) -> Array:
    """Return the labels with spellings such as `North` and `north` merged into the commonest.

    Two spellings stay separate runs if they cover the same times, as the genotypes `Aa` and `aa` may.
    """
    spellings = defaultdict(list)
    for label in pd.Series(labels, dtype=object).value_counts().index:  # the commonest first
        spellings[normalise_label(label)].append(label)
    for kept, *others in spellings.values():
        joined = [
            other
            for other in others
            if not _overlap_in_time(
                columns, rows, times, np.flatnonzero(labels == kept), np.flatnonzero(labels == other)
            )
        ]
        if joined:
            labels = np.where(np.isin(labels, joined), kept, labels).astype(object)
            columns.table.notes.append(f"the run {kept!r} is also spelled {listed(map(ascii, joined))}")
    return labels


def _overlap_in_time(columns: Columns, rows: Array, times: Array, one: Array, other: Array) -> bool:
    """Return whether two sets of rows go over the same times, and so cannot be one run.

    `one` and `other` are indices into `times`, and `rows` says where those are in the table.
    """
    if len(np.unique(times[other])) < _FEWEST_ROWS:
        return False
    repeated = len(np.unique(times[one])) < len(one)
    if not repeated and (one[-1] < other[0] or other[-1] < one[0]):  # two blocks, whose times need not match
        return bool(times[one].min() < times[other].max() and times[other].min() < times[one].max())
    keys = [times]
    if repeated:  # a field, in which only time and place together tell a row
        space = filter(None, (find(axis, columns.names) for axis in columns.options.space or SPACE))
        series = [columns.series[name] for name in space]
        keys += [s.to_numpy()[rows] for s in series if s.nunique() <= len(s) / 4]
    points = pd.MultiIndex.from_arrays(keys)
    return bool(points[other].isin(points[one]).mean() > 0.5)
