"""Where a run has data, as opposed to its gaps and holes, and the points at which a law is regressed.

`lengths` holds a length scale for each axis, time first: that of the surrogates, which are the Gaussian
processes of the states. A point is covered if a sample is near it, in units of the sample spacing or of a
fraction of the length scale, whichever is larger.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from mfsindy.data.observations import Array, Run, Samples, grid_points
from mfsindy.tuning import (
    COVERAGE_LENGTH_SCALE_DIVISOR,
    COVERAGE_RADIUS,
    DISCRETE_AXIS_FACTOR,
    FEWEST_SAMPLES_PER_FRAME,
    MAP_CONSECUTIVE_STEPS,
    PREDICTION_FEWEST_POINTS,
    PREDICTION_LEAST_LENGTH_SCALES,
    PREDICTION_MARGIN_FRACTION,
    PREDICTION_MARGIN_LENGTH_SCALES,
)


def covered(run: Run, points: Array, lengths: Array) -> Array:
    """Return, for each of the points (n, axes), whether some state has a sample near it.

    On a complete grid, anything within one length scale of a node along every axis is near as well.
    """
    near = np.zeros(len(points), bool)
    for samples in run.states.values():
        if near.all():
            break
        grid = samples.grid
        unit = np.maximum(_spacing(samples), lengths / COVERAGE_LENGTH_SCALE_DIVISOR)
        if grid is not None and grid.complete:
            gaps = [_distance_to_nearest(axis, column) for axis, column in zip(grid.axes, points.T)]
            near |= (np.transpose(gaps) <= np.maximum(COVERAGE_RADIUS * unit, lengths)).all(1)
        else:
            tree = KDTree((samples.coords - samples.box[0]) / unit)
            distances, _ = tree.query((points - samples.box[0]) / unit, distance_upper_bound=COVERAGE_RADIUS)
            near |= distances < np.inf
    return near


def prediction_points(
    runs: Sequence[Run], lengths: Array, count: int, *, at_data: bool = False
) -> list[Array]:
    """Return for each run the points (n, axes) at which the surrogates are evaluated, about `count` in all.

    They are the covered nodes of a grid that has the same number of nodes per length scale in every run and
    along every axis. With `at_data`, they are the distinct coordinates of the samples instead.
    """
    if at_data:
        return [_sampled_points(run) for run in runs]
    spans = np.array([np.ptp(run.box, axis=0) / lengths for run in runs]).clip(PREDICTION_LEAST_LENGTH_SCALES)
    density = (count / spans.prod(1).sum()) ** (1 / len(lengths))
    points = []
    for run, run_spans in zip(runs, spans):
        margin = np.minimum(
            PREDICTION_MARGIN_LENGTH_SCALES * lengths, PREDICTION_MARGIN_FRACTION * np.ptp(run.box, axis=0)
        )
        axes = [
            np.linspace(low, high, max(PREDICTION_FEWEST_POINTS, round(density * span)))
            for low, high, span in zip(run.box[0] + margin, run.box[1] - margin, run_spans)
        ]
        grid = grid_points(axes)
        near = covered(run, grid, lengths)
        points.append(grid[near] if near.any() else grid)
    return points


def map_points(runs: Sequence[Run], step: float) -> list[Array]:
    """Return for each run of a discrete map the sample times (n, 1) that have a sample one step later."""
    return [
        times[:-1][np.diff(times[:, 0]) < MAP_CONSECUTIVE_STEPS * step]
        for times in map(_sampled_points, runs)
    ]


def _sampled_points(run: Run) -> Array:
    """Return the distinct coordinates at which any state has a sample, sorted."""
    return np.unique(np.concatenate([samples.coords for samples in run.states.values()]), axis=0)


def _spacing(samples: Samples) -> Array:
    """Return the typical distance between neighbouring samples along each axis.

    On a grid it is the median step. So it is along a discrete axis of scattered samples, such as time when
    moving points are recorded in frames. Along the other axes, it is the step that each frame's samples would
    have if they filled an even grid.
    """
    distinct = [np.unique(column) for column in samples.coords.T]
    median_steps = np.array([np.median(np.diff(values)) if len(values) > 1 else 0.0 for values in distinct])
    if samples.grid is not None:
        return median_steps
    per_axis = len(samples) ** (1 / len(distinct))
    squared_limit = DISCRETE_AXIS_FACTOR**2 * len(samples) ** (2 / len(distinct))
    discrete = np.array([len(values) ** 2 <= squared_limit for values in distinct])
    if not discrete.all():
        frames = math.prod(len(values) for values, is_discrete in zip(distinct, discrete) if is_discrete)
        per_axis = max(FEWEST_SAMPLES_PER_FRAME, len(samples) / frames) ** (1 / (~discrete).sum())
    return np.where(discrete, np.maximum(median_steps, 0), np.ptp(samples.box, axis=0) / per_axis)


def _distance_to_nearest(nodes: Array, x: Array) -> Array:
    """Return the distance from each x to the nearest of the sorted nodes."""
    right = np.searchsorted(nodes, x).clip(0, len(nodes) - 1)
    return np.minimum(np.abs(nodes[right] - x), np.abs(nodes[(right - 1).clip(0)] - x))
