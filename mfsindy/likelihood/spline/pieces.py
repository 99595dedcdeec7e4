"""A patch's fitted field as a `SplinePiece`, which can be stored and evaluated without the fit."""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.likelihood.spline.patch import Patch


def piece_of(patch: Patch, field: Array, draws: Array) -> SplinePiece:
    """Return the piece with this field, and with draws (field.size, k) of its posterior deviations."""
    mesh = patch.mesh
    # B-splines add up to one, so shifting their coefficients shifts the field.
    coefficients = patch.problem.shift + in_user_units(patch, field[..., None])[..., 0]
    knots = [mesh.axes[i].knots for i in np.argsort(mesh.axis_order)]
    return SplinePiece(patch.run, mesh.degree, knots, coefficients, in_user_units(patch, draws))


def in_user_units(patch: Patch, deviations: Array) -> Array:
    """Return k differences of standardised fields in the user's units, as (*shape, states, k), time first."""
    mesh = patch.mesh
    deviations = deviations.reshape(*mesh.shape, patch.state_count, deviations.shape[-1])
    return np.moveaxis(deviations * patch.problem.scale[:, None], range(len(mesh.axes)), mesh.axis_order)
