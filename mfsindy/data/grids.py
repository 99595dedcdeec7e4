"""Tests of whether a run's samples fill a grid, as a camera's or a simulation's do.

The weak form, which integrates a law against test functions, needs such a grid.
"""

import numpy as np
from scipy import ndimage

from mfsindy.data.observations import Array, Grid, Orders, Run
from mfsindy.tuning import (
    GRID_FEWEST_NODES,
    GRID_HOLE_NODES,
    GRID_LARGEST_SPACING_CHANGE,
    GRID_MEDIAN_SPACING_CHANGE,
    GRID_MOST_MISSING_FRACTION,
)


def grid_of(run: Run, orders: Orders) -> Grid | None:
    """Return the grid that all states of the run fill, or None if there is none.

    The grid also has to be smoothly spaced, and to have enough nodes for derivatives of these orders.
    """
    grids = [samples.grid for samples in run.states.values()]
    first, *others = grids
    if first is None or any(n < max(GRID_FEWEST_NODES, order + 1) for n, order in zip(first.shape, orders)):
        return None
    if not all(have_same_nodes(first, other) for other in others) or not all(
        map(_is_smoothly_spaced, first.axes)
    ):
        return None
    return first if all(grid is not None and is_filled(grid) for grid in grids) else None


def is_filled(grid: Grid) -> bool:
    """Return whether each node has exactly one sample, except for a few scattered empty ones.

    A block of empty nodes is not allowed, since in such a hole there may be no medium, and so no law.
    """
    if grid.complete:
        return True
    counts = grid.sum_at_nodes()
    empty = counts == 0
    holes = ndimage.minimum_filter(empty, [max(1, min(GRID_HOLE_NODES, n // 2)) for n in counts.shape])
    return bool(counts.max() <= 1 and np.mean(empty) <= GRID_MOST_MISSING_FRACTION and not holes.any())


def _is_smoothly_spaced(nodes: Array) -> bool:
    """Return whether the spacing changes gently. If not, a smooth field looks rough from node to node."""
    changes = np.abs(np.diff(np.log(np.diff(nodes))))
    return bool(
        np.median(changes) < GRID_MEDIAN_SPACING_CHANGE and changes.max() < GRID_LARGEST_SPACING_CHANGE
    )


def have_same_nodes(grid: Grid, other: Grid | None) -> bool:
    """Return whether two grids have exactly the same nodes, whichever of them have samples."""
    return other is not None and all(map(np.array_equal, grid.axes, other.axes))
