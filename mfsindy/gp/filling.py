"""Fills the few gaps of a large grid, such as dead pixels leave, so that the Kronecker solver can be used.

The gaps get the values that bend the field least: they minimise Σ |Dᵢ field|² over the axes i, where Dᵢ takes
second differences. Only the surrogates see these values. The joint fit counts the true samples alone.
"""

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.sparse.linalg import LinearOperator, cg

from mfsindy.data.grids import is_filled
from mfsindy.data.observations import Array, Samples, grid_points
from mfsindy.tuning import GP_FILLING_STEPS, GP_FILLING_TOLERANCE, GP_SMALLEST_FILLED_GRID


def fill_gaps(samples: Samples) -> Samples:
    """Return a complete grid if the samples are a large one with scattered gaps, and else the samples."""
    grid = samples.grid
    if len(samples) < GP_SMALLEST_FILLED_GRID or grid is None:
        return samples
    if grid.complete or len(grid.shape) < 2 or not is_filled(grid):
        return samples
    values = grid.sum_at_nodes(samples.values)
    missing = grid.sum_at_nodes() == 0
    # Start from each gap's nearest sample. The bending is quadratic, so one Newton step then minimises it.
    nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
    values = values[tuple(nearest)]

    def hessian_times(step: Array) -> Array:
        field = np.zeros(grid.shape)
        field[missing] = step
        return _bending_gradient(field)[missing]

    gaps = int(missing.sum())
    hessian = LinearOperator((gaps, gaps), hessian_times, dtype=float)
    gradient = _bending_gradient(values)[missing]
    values[missing] -= cg(hessian, gradient, rtol=GP_FILLING_TOLERANCE, maxiter=GP_FILLING_STEPS)[0]
    return Samples(grid_points(grid.axes), values.ravel())


def _bending_gradient(field: Array) -> Array:
    """Return Σ DᵢᵀDᵢ field, the gradient of half the sum of the squared second differences."""
    total = np.zeros(field.shape)
    for axis, size in enumerate(field.shape):
        if size > 2:
            padding = [(2, 2) if other == axis else (0, 0) for other in range(field.ndim)]
            total += np.diff(np.pad(np.diff(field, 2, axis), padding), 2, axis)
    return total
