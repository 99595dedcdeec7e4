"""Names for the columns of a table that has no header.

They are t, x1, x2 and so on. With `--dt`, the first is only time if it looks like it. A first column that
numbers a few trials, beside a second that counts up within each, makes them run, t, x1 and so on.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from mfsindy.data.names import listed
from mfsindy.data.observations import Array
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.tables.columns import Columns
from mfsindy.data.tables.table import Table, positional_names
from mfsindy.errors import InputError

_FEWEST_TIMES = 4


def with_names(table: Table, options: ReadOptions) -> Table:
    """Return the table with names for its columns, or raise an InputError if it is open which is time."""
    columns = Columns(replace(table, notes=[]), options)
    width = table.frame.shape[1]
    names = positional_names(width)
    if options.dt is not None:
        starts_with_time = columns.names[:1] == ["t"] and (
            columns.is_calendar("t") or _rises_evenly(columns, "t")
        )
        if not starts_with_time:
            names = positional_names(width + 1)[1:]
    elif _starts_with_trials(columns, options):
        names = ["run", *names[:-1]]
    table.notes.append(f"it has no header, so the columns are named {listed(names, 9)}")
    return replace(table, frame=table.frame.set_axis(names, axis=1))


def _starts_with_trials(columns: Columns, options: ReadOptions) -> bool:
    """Return whether the first column, t so far, labels trials and the second, x1, is time."""
    # Such flags refer to the names t, x1, x2, which therefore have to stay.
    flagged = options.time not in (None, "t") or options.run not in (None, "run") or options.space
    if columns.names[:2] != ["t", "x1"] or len(columns.names) <= 2 or flagged or columns.is_text("x1"):
        return False
    trials = pd.factorize(columns.series["t"])[0]
    if _rises_within_trials(columns.times("x1").values, trials):
        if columns.is_text("t") or trials.max() + 1 < _FEWEST_TIMES:
            return True
        if options.time is None and _holds_integers(columns, "t"):
            raise InputError(
                "It has no header, and its first column t stays the same while x1 counts up. Add "
                "--run t --time x1 if they are a trial number and time, or --space x1 if they are time "
                "and position."
            )
    elif (
        options.time is None
        and _holds_integers(columns, "t")
        and _rises_evenly(columns, "t", 1)
        and _rises_evenly(columns, "x1")
    ):
        raise InputError(
            "It has no header, and its first columns t and x1 both count up evenly. Say which is time "
            "with --time x1 or --time t."
        )
    return False


def _rises_within_trials(times: Array, trials: Array) -> bool:
    """Return whether the times rise within every trial, and the trials are long enough to be runs."""
    steps = pd.Series(times.real).groupby(trials).diff().dropna()
    return bool((steps >= 0).all() and (steps > 0).sum() >= (_FEWEST_TIMES - 1) * (trials.max() + 1))


def _holds_integers(columns: Columns, name: str) -> bool:
    return not (columns.is_text(name) or columns.is_calendar(name) or (columns.numbers(name).real % 1).any())


def _rises_evenly(columns: Columns, name: str, step: float | None = None) -> bool:
    """Return whether the column rises in equal steps, of `step` if given, up to the rounding of digits."""
    if columns.is_text(name):
        return False
    values = columns.times(name).values.real
    if len(values) < 2:
        return False
    step = step or (values[-1] - values[0]) / (len(values) - 1)
    return bool(step > 0 and np.ptp(values - step * np.arange(len(values))) < 0.05 * step)
