"""A patch's fitted field in a form that needs nothing of the fit to be evaluated."""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.likelihood.spline.patch import Linearisation, Patch


def in_users_terms(patch: Patch, deviations: Array) -> Array:
    """Of standardised spline coefficients (coefficients·states, k), as (*shape, states, k)."""
    mesh = patch.mesh
    scaled = (
        deviations.reshape(*mesh.shape, patch.states, deviations.shape[-1]) * patch.problem.scale[:, None]
    )
    return np.moveaxis(scaled, range(len(mesh.order)), mesh.order)


def piece_of(local: Linearisation, draws: Array) -> SplinePiece:
    patch, mesh = local.patch, local.patch.mesh
    values = patch.problem.shift + in_users_terms(patch, local.field[..., None])[..., 0]  # splines sum to one
    knots = [mesh.axes[i].knots for i in np.argsort(mesh.order)]
    return SplinePiece(mesh.region.run, mesh.degree, knots, values, in_users_terms(patch, draws))
