"""Names for the columns of a table that has no header."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mfsindy.data.names import listed
from mfsindy.data.observations import Array
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.tables.columns import Columns
from mfsindy.data.tables.text import Table, by_position
from mfsindy.errors import InputError

_FEWEST_TIMES = 4


def with_names(table: Table, options: ReadOptions) -> Table:
    """Time comes first, unless the first column cannot be time. Flags may refer to t, x1, x2, ..."""
    columns, width = Columns(replace(table, notes=[]), options), table.frame.shape[1]
    names, first = by_position(width), columns.names[:2]
    flagged = options.time not in (None, "t") or options.run not in (None, "run") or options.space
    if options.dt is not None:
        if not (first[:1] == ["t"] and (columns.is_calendar("t") or _ticks(columns, "t"))):
            names = by_position(width + 1)[1:]
    elif first == ["t", "x1"] and len(columns.names) > 2 and not flagged and not columns.is_text("x1"):
        trials = pd.factorize(columns.series["t"])[0]
        if _count_up(columns.times("x1").values, trials):
            if columns.is_text("t") or trials.max() + 1 < _FEWEST_TIMES:
                names = ["run", *names[:-1]]
            elif options.time is None and _whole(columns, "t"):
                raise InputError(
                    "It has no header, and its first column t stays the same while x1 counts up. Add "
                    "--run t --time x1 if they are a trial number and time, or --space x1 if they are time "
                    "and position."
                )
        elif (
            options.time is None
            and _whole(columns, "t")
            and _ticks(columns, "t", 1)
            and _ticks(columns, "x1")
        ):
            raise InputError(
                "It has no header, and its first columns t and x1 both count up evenly. Say which is time "
                "with --time x1 or --time t."
            )
    table.notes.append(f"it has no header, so the columns are named {listed(names, 9)}")
    return replace(table, frame=table.frame.set_axis(names, axis=1))


def _count_up(times: Array, trials: Array) -> bool:
    """Whether times rise within every trial, and trials are long enough to be runs."""
    steps = pd.Series(times.real).groupby(trials).diff().dropna()
    return bool((steps >= 0).all() and (steps > 0).sum() >= (_FEWEST_TIMES - 1) * (trials.max() + 1))


def _whole(columns: Columns, name: str) -> bool:
    return not (columns.is_text(name) or columns.is_calendar(name) or (columns.numbers(name).real % 1).any())


def _ticks(columns: Columns, name: str, step: float | None = None) -> bool:
    """Whether the column rises in equal steps, up to the rounding of its digits."""
    if columns.is_text(name) or len(values := columns.times(name).values.real) < 2:
        return False
    step = step or (values[-1] - values[0]) / (len(values) - 1)
    return bool(step > 0 and np.ptp(values - step * np.arange(len(values))) < 0.05 * step)
