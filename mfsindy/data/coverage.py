"""Where a run has data, as opposed to its gaps and holes."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from mfsindy.data.observations import Array, Run, Samples, grid_points

_REACH = 1.3  # sample spacings; beyond half a cell's diagonal, and beyond most gaps in random points


def covered(run: Run, points: Array, lengths: Array) -> Array:
    """(n,): whether some state has a sample near the point."""
    near = np.zeros(len(points), bool)
    for samples in run.states.values():
        if near.all():
            break
        grid = samples.grid
        unit = np.maximum(_spacing(samples), lengths / 4)
        if grid is not None and grid.complete:
            gaps = [_distance_to(axis, column) for axis, column in zip(grid.axes, points.T)]
            near |= (np.transpose(gaps) <= np.maximum(_REACH * unit, lengths)).all(1)
        else:
            tree = KDTree((samples.coords - samples.box[0]) / unit)
            near |= tree.query((points - samples.box[0]) / unit, distance_upper_bound=_REACH)[0] < np.inf
    return near


def prediction_points(
    runs: Sequence[Run], lengths: Array, count: int, *, at_data: bool = False
) -> list[Array]:
    """About `count` points in all: grids with equal steps in length scales, less their gaps and holes."""
    if at_data:
        return [np.unique(np.concatenate([s.coords for s in run.states.values()]), axis=0) for run in runs]
    spans = np.array([np.ptp(run.box, axis=0) / lengths for run in runs]).clip(1.0)
    density = (count / spans.prod(1).sum()) ** (1 / len(lengths))
    points = []
    for run, span in zip(runs, spans):
        # A GP is most biased at the edges, by more than its variance admits.
        margin = np.minimum(0.25 * lengths, 0.1 * np.ptp(run.box, axis=0))
        ends = zip(run.box[0] + margin, run.box[1] - margin, span)
        grid = grid_points([np.linspace(low, high, max(3, round(density * s))) for low, high, s in ends])
        near = covered(run, grid, lengths)
        points.append(grid[near] if near.any() else grid)
    return points


def map_points(runs: Sequence[Run], step: float) -> list[Array]:
    """The times of the samples that have a next one."""
    every = prediction_points(runs, np.zeros(1), 0, at_data=True)
    return [times[:-1][np.diff(times[:, 0]) < 1.5 * step] for times in every]


def _spacing(samples: Samples) -> Array:
    levels = [np.unique(column) for column in samples.coords.T]
    usual = np.array([np.median(np.diff(level)) if len(level) > 1 else 0.0 for level in levels])
    if samples.grid is not None:
        return usual
    # Axes with few distinct values (frames of moving points) keep them; the rest share what is left.
    even = len(samples) ** (1 / len(levels))
    few = np.array([len(level) ** 2 <= 25 * len(samples) ** (2 / len(levels)) for level in levels])
    if not few.all():
        frames = math.prod(len(level) for level, is_few in zip(levels, few) if is_few)
        even = max(2.0, len(samples) / frames) ** (1 / (~few).sum())
    return np.where(few, np.maximum(usual, 0), np.ptp(samples.box, axis=0) / even)


def _distance_to(nodes: Array, x: Array) -> Array:
    right = np.searchsorted(nodes, x).clip(0, len(nodes) - 1)
    return np.minimum(np.abs(nodes[right] - x), np.abs(nodes[(right - 1).clip(0)] - x))
