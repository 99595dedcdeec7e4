"""Runs from a column of labels, as people type them: in several spellings, or once for a block of rows."""

from collections import defaultdict

import numpy as np
import pandas as pd

from mfsindy.data.names import SPACE, find, folded, listed
from mfsindy.data.observations import Array
from mfsindy.data.tables.columns import Columns
from mfsindy.errors import InputError

_FEWEST_ROWS = 3  # of a run


def runs_of(columns: Columns, name: str, times: Array) -> tuple[Array, list[str]]:
    """Each row's run, or -1 where its label is missing, and the labels in sorted order."""
    codes, cells = pd.factorize(columns.series[name], use_na_sentinel=False)
    texts = ["" if pd.isna(cell) else str(cell).strip().removesuffix(".0") for cell in cells]
    labels = np.array(["" if _is_blank(text) else text for text in texts], object)[codes]
    timed = np.flatnonzero(~np.isnan(times))
    labels[timed] = _one_spelling(columns, labels[timed], timed, times[timed].real)
    labels[timed] = _filled(columns, name, labels[timed], timed)
    blank = timed[labels[timed] == ""]
    # Rows without a label are a run where they stand together. Scattered, they may belong to any.
    if 0 < len(blank) < _FEWEST_ROWS or (np.diff(np.searchsorted(timed, blank)) > 1).any():
        labels[blank] = None
    codes, names = pd.factorize(labels, sort=True)
    return codes, list(names)


def _is_blank(text: str) -> bool:
    """`none` and `NA` may well be labels, as of a control or a region."""
    return text.lower() in ("", "nan")


def _filled(columns: Columns, name: str, labels: Array, rows: Array) -> Array:
    given = labels != ""
    if given.all() or not given.any():
        return labels
    known = pd.Series(labels, dtype=object).where(given)
    above, below = known.ffill().to_numpy(object), known.bfill().to_numpy(object)
    written = labels[given]
    if not (given[1:] & (labels[1:] == labels[:-1])).any() and given.mean() < 0.5:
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
        first = columns.table.frame.index[rows[gaps.argmax()]]
        columns.table.notes.append(
            f"{gaps.sum()} rows take the {name} of the row above, the first in {columns.table.place} {first}"
        )
    return np.where(gaps, above, labels)


def _one_spelling(columns: Columns, labels: Array, rows: Array, times: Array) -> Array:
    """`North` joins `north`, unless its rows are a run of their own, as with the genotypes `Aa` and `aa`."""
    spellings = defaultdict(list)
    for label in pd.Series(labels, dtype=object).value_counts().index:  # the commonest first
        spellings[folded(label)].append(label)
    for kept, *others in spellings.values():
        joined = [
            other
            for other in others
            if not _apart(
                columns, rows, times, np.flatnonzero(labels == kept), np.flatnonzero(labels == other)
            )
        ]
        if joined:
            labels = np.where(np.isin(labels, joined), kept, labels).astype(object)
            columns.table.notes.append(f"the run {kept!r} is also spelled {listed(map(ascii, joined))}")
    return labels


def _apart(columns: Columns, rows: Array, times: Array, one: Array, other: Array) -> bool:
    """Whether two sets of rows go over the same times twice."""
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
