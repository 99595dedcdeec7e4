"""Interpolation of known inputs between their samples, which are taken as exact and so are not smoothed.

An input that varies along one axis gets a modified Akima cubic (Akima 1970), unless it has a "hold". That
says how the signal was generated: held constant between samples, linear between them, or band-limited. An
input that varies along several axes gets a tensor-product cubic spline on a complete grid, and local
thin-plate splines otherwise.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import Akima1DInterpolator, NdBSpline, RBFInterpolator, make_interp_spline

from mfsindy.data.observations import Array, Grid, Samples, find_grid
from mfsindy.tuning import (
    BAND_LIMITED_SPLINE_DEGREE,
    BAND_LIMITED_STEP_RATIO,
    INPUT_INTERPOLATION_NEIGHBOURS,
)

Interpolant = Callable[[Array], Array]


HOLDS = ("held", "linear", "band-limited")


def interpolant(samples: Samples, hold: str | None = None) -> Interpolant:
    """Return a function that gives the input at points (n, axes), and its edge value outside the samples.

    Samples at the same point are averaged. `hold` is one of `HOLDS`, and only matters for an input that
    varies along one axis.
    """
    varying = _varying_axes(samples)
    if not varying:
        return lambda points: np.full(len(points), samples.values.mean())
    coords, index = np.unique(samples.coords[:, varying], axis=0, return_inverse=True)
    values = np.bincount(index, samples.values) / np.bincount(index)
    low, high = samples.box[:, varying]
    on_unit_box = _interpolate((coords - low) / (high - low), values, hold)
    return lambda points: on_unit_box(np.clip((points[:, varying] - low) / (high - low), 0, 1))


def _interpolate(coords: Array, values: Array, hold: str | None) -> Interpolant:
    """Return the interpolant of values at distinct, sorted coordinates (n, axes)."""
    if coords.shape[1] == 1:
        curve = _curve(coords[:, 0], values, hold)
        return lambda points: curve(points[:, 0])
    grid = find_grid(coords)
    if grid is not None and grid.complete:
        return _grid_spline(grid, values)
    return RBFInterpolator(coords, values, neighbors=min(len(coords), INPUT_INTERPOLATION_NEIGHBOURS))


def _curve(x: Array, values: Array, hold: str | None) -> Callable[[Array], Array]:
    """Return the interpolant along one axis, under the given hold."""
    if hold == "held":  # exactly at a sample, this gives the previous sample's value
        return lambda points: values[(np.searchsorted(x, points) - 1).clip(0)]
    if hold == "linear":
        return lambda points: np.interp(points, x, values)
    if (
        hold == "band-limited"
        and len(x) > BAND_LIMITED_SPLINE_DEGREE
        and np.diff(x).max() < BAND_LIMITED_STEP_RATIO * np.diff(x).min()
    ):
        return make_interp_spline(x, values, BAND_LIMITED_SPLINE_DEGREE)
    # Akima's cubic does not ring at steps, nor swing out in gaps.
    return Akima1DInterpolator(x, values, method="makima")


def _varying_axes(samples: Samples) -> list[int]:
    """Return the axes that the values depend on. A field k(x) is often stored again at every time."""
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
    """Return the tensor-product spline through the values: cubic, or lower along an axis of few nodes."""
    coefficients, knots, degrees = values.reshape(grid.shape), [], []
    for axis, nodes in enumerate(grid.axes):
        spline = make_interp_spline(nodes, coefficients, k=min(3, len(nodes) - 1), axis=axis)
        coefficients = np.moveaxis(spline.c, 0, axis)
        knots.append(spline.t)
        degrees.append(spline.k)
    return NdBSpline(tuple(knots), coefficients, tuple(degrees))
