"""Whether a run's samples fill a grid, as a camera's or a simulation's do."""

import numpy as np
from scipy import ndimage

from mfsindy.data.observations import Array, Grid, Orders, Run

_FEWEST_POINTS = 5
_MOST_MISSING = 0.1
_JITTER, _LARGEST_GAP = 0.3, 1.2  # in the logarithm of the spacing; two frames in a row may be lost
_HOLE = 5  # nodes a side


def grid_of(run: Run, orders: Orders) -> Grid | None:
    """The one grid of all its states, if they fill that well enough for derivatives of these orders."""
    first, *others = grids = [samples.grid for samples in run.states.values()]
    if first is None or any(n < max(_FEWEST_POINTS, order + 1) for n, order in zip(first.shape, orders)):
        return None
    if not all(is_same(first, other) for other in others) or not all(map(_is_smooth, first.axes)):
        return None
    return first if all(grid is not None and is_filled(grid) for grid in grids) else None


def is_filled(grid: Grid) -> bool:
    """But for a few scattered nodes. In a hole there may be no medium, and so no law."""
    if grid.complete:
        return True
    counts = grid.total()
    hole = ndimage.minimum_filter(counts == 0, [max(1, min(_HOLE, n // 2)) for n in counts.shape])
    return bool(counts.max() <= 1 and np.mean(counts == 0) <= _MOST_MISSING and not hole.any())


def _is_smooth(points: Array) -> bool:
    """Whether the spacing changes gently, or a smooth field would look rough from node to node."""
    changes = np.abs(np.diff(np.log(np.diff(points))))
    return bool(np.median(changes) < _JITTER and changes.max() < _LARGEST_GAP)


def is_same(grid: Grid, other: Grid | None) -> bool:
    return other is not None and all(map(np.array_equal, grid.axes, other.axes))
