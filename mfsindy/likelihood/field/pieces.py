"""A patch's fitted field in a form that needs nothing of the fit to be evaluated."""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.likelihood.field.patch import Linearisation, Reduction


def piece_of(
    local: Linearisation, reduction: Reduction, steps: Array, rng: np.random.Generator
) -> SplinePiece:
    """`steps` (draws, chosen) are deviations of the coefficients drawn from their posterior."""
    problem, mesh = local.patch.problem, local.patch.mesh
    values = problem.shift + problem.scale * local.field  # B-splines sum to one
    draws = reduction.field_draws(steps, rng).reshape(*local.field.shape, -1) * problem.scale[:, None]
    back = np.argsort(mesh.order)
    values, draws = (np.moveaxis(array, range(len(back)), mesh.order) for array in (values, draws))
    return SplinePiece(mesh.region.run, mesh.degree, [mesh.axes[i].knots for i in back], values, draws)
