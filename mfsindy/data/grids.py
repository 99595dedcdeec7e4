"""Whether a run's samples fill a grid, as a camera's or a simulation's do."""

import numpy as np
from scipy import ndimage

from mfsindy.data.observations import Grid, Orders, Run

_FEWEST_POINTS = 5
_MOST_MISSING = 0.1
_HOLE = 5  # nodes a side


def grid_of(run: Run, orders: Orders) -> Grid | None:
    """The one grid of all its states, if they fill that well enough for derivatives of these orders."""
    first, *others = grids = [samples.grid for samples in run.states.values()]
    if first is None or any(n < max(_FEWEST_POINTS, order + 1) for n, order in zip(first.shape, orders)):
        return None
    if not all(is_same(first, other) for other in others):
        return None
    for counts in (grid.total() for grid in grids if grid is not None and not grid.complete):
        # In a hole there may be no medium, and so no law.
        hole = ndimage.minimum_filter(counts == 0, [min(_HOLE, n // 2) for n in counts.shape])
        if counts.max() > 1 or np.mean(counts == 0) > _MOST_MISSING or hole.any():
            return None
    return first


def is_same(grid: Grid, other: Grid | None) -> bool:
    return other is not None and all(map(np.array_equal, grid.axes, other.axes))
