"""A patch's fitted field in a form that needs nothing of the fit to be evaluated."""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.joint.patch import Reduction, State
from mfsindy.discovery.law import SplinePiece


def pieces_of(
    state: State, reduction: Reduction, steps: Array, rng: np.random.Generator
) -> list[SplinePiece]:
    """`steps` (draws, chosen) are deviations of the coefficients drawn from their posterior."""
    scene, mesh = state.patch.scene, state.patch.mesh
    values = scene.shift + scene.scale * state.field  # B-splines sum to one
    draws = reduction.field_draws(steps, rng).reshape(*state.field.shape, -1) * scene.scale[:, None]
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
