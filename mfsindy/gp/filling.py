"""A large grid with a few gaps, such as dead pixels leave, made whole for the Kronecker solver."""

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.sparse.linalg import LinearOperator, cg

from mfsindy.data.grids import is_filled
from mfsindy.data.observations import Array, Samples, grid_points

_LARGE = 20_000  # samples, below which the exact solvers are quick enough


def filled(samples: Samples) -> Samples:
    """With the values that bend the field least. The joint fit only ever counts the true samples."""
    grid = samples.grid
    if len(samples) < _LARGE or grid is None or grid.complete or len(grid.shape) < 2 or not is_filled(grid):
        return samples
    values, missing = grid.total(samples.values), grid.total() == 0
    nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
    values = values[tuple(nearest)]

    def pull(step: Array) -> Array:
        field = np.zeros(grid.shape)
        field[missing] = step
        return _bending(field)[missing]

    operator = LinearOperator((int(missing.sum()),) * 2, pull, dtype=float)
    values[missing] -= cg(operator, _bending(values)[missing], rtol=1e-4, maxiter=100)[0]
    return Samples(grid_points(grid.axes), values.ravel())


def _bending(field: Array) -> Array:
    """The gradient of the squared second differences along all axes."""
    total = np.zeros(field.shape)
    for axis in (a for a, n in enumerate(field.shape) if n > 2):
        margins = [(2 * (a == axis),) * 2 for a in range(field.ndim)]
        total += np.diff(np.pad(np.diff(field, 2, axis), margins), 2, axis)
    return total
