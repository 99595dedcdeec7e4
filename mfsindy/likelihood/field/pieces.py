"""A patch's fitted field in a form that needs nothing of the fit to be evaluated."""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.likelihood.field.patch import Linearisation, Reduction


def pieces_of(
    local: Linearisation, reduction: Reduction, steps: Array, rng: np.random.Generator
) -> list[SplinePiece]:
    """`steps` (draws, chosen) are deviations of the coefficients drawn from their posterior."""
    problem, mesh = local.patch.problem, local.patch.mesh
    values = problem.shift + problem.scale * local.field  # B-splines sum to one
    draws = reduction.field_draws(steps, rng).reshape(*local.field.shape, -1) * problem.scale[:, None]
    back, cuts = np.argsort(mesh.order), np.cumsum(mesh.axes[0].sizes)[:-1]
    return [
        SplinePiece(
            region.run,
            mesh.degree,
            [mesh.axes[i].knots(number) for i in back],
            np.moveaxis(own, range(len(back)), mesh.order),
            np.moveaxis(spread, range(len(back)), mesh.order),
        )
        for number, (region, own, spread) in enumerate(
            zip(mesh.regions, np.split(values, cuts), np.split(draws, cuts))
        )
    ]
