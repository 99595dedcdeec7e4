"""Known inputs between their samples. They are taken as exact, so they are not smoothed."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import Akima1DInterpolator, NdBSpline, RBFInterpolator, make_interp_spline

from mfsindy.data.observations import Array, Grid, Samples, find_grid

Interpolant = Callable[[Array], Array]


HOLDS = ("held", "linear", "band-limited")


def interpolant(samples: Samples, hold: str | None = None) -> Interpolant:
    """A function of points (n, axes). Outside the sampled box it holds the edge value.

    `hold` says what an input that varies along one axis does between samples.
    """
    varying = _varying_axes(samples)
    if not varying:
        return lambda points: np.full(len(points), samples.values.mean())
    coords, index = np.unique(samples.coords[:, varying], axis=0, return_inverse=True)
    values = np.bincount(index, samples.values) / np.bincount(index)
    low, high = samples.box[:, varying]
    unit = (coords - low) / (high - low)
    grid = find_grid(unit)
    inner: Interpolant
    if len(varying) == 1:
        curve = _curve(unit[:, 0], values, hold)
        inner = lambda points: curve(points[:, 0])  # noqa: E731
    elif grid is not None and grid.complete:
        inner = _grid_spline(grid, values)
    else:
        inner = RBFInterpolator(unit, values, neighbors=min(len(unit), 30))
    return lambda points: inner(np.clip((points[:, varying] - low) / (high - low), 0, 1))


def _curve(x: Array, values: Array, hold: str | None) -> Callable[[Array], Array]:
    if hold == "held":  # at a sample, the value that has been acting up to it
        return lambda points: values[(np.searchsorted(x, points) - 1).clip(0)]
    if hold == "linear":
        return lambda points: np.interp(points, x, values)
    if hold == "band-limited" and len(x) > 7 and np.diff(x).max() < 1.5 * np.diff(x).min():
        return make_interp_spline(x, values, 7)  # close to sinc interpolation, and local
    # Akima's cubic does not ring at steps, nor swing out in gaps.
    return Akima1DInterpolator(x, values, method="makima")


def _varying_axes(samples: Samples) -> list[int]:
    """The axes that the values depend on: a field k(x) is often stored at every time."""
    axes = list(range(samples.coords.shape[1]))
    if np.ptp(samples.values) == 0:
        return []
    for axis in list(axes):
        others = [a for a in axes if a != axis]
        if not others:
            break
        order = np.lexsort(samples.coords[:, others].T)
        same = (np.diff(samples.coords[order][:, others], axis=0) == 0).all(1)
        if same.any() and (np.diff(samples.values[order])[same] == 0).all():
            axes = others
    return [a for a in axes if samples.box[1, a] > samples.box[0, a]]


def _grid_spline(grid: Grid, values: Array) -> NdBSpline:
    coefficients, knots, degrees = values.reshape(grid.shape), [], []
    for axis, nodes in enumerate(grid.axes):
        spline = make_interp_spline(nodes, coefficients, k=min(3, len(nodes) - 1), axis=axis)
        coefficients = np.moveaxis(spline.c, 0, axis)
        knots.append(spline.t)
        degrees.append(spline.k)
    return NdBSpline(tuple(knots), coefficients, tuple(degrees))
