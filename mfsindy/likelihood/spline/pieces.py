"""A fitted spline as a `SplinePiece`, which can be stored and evaluated without the fit.

A patch is a box in time and space of one run (experiment), with a mesh of tensor-product B-splines. Its field
is the array (*mesh.shape, states) of the spline coefficients of the states, which are the unknown functions
of a differential equation. A field is standardised, as (value - shift)/scale, and has its axes in
`mesh.axis_order`. A piece is in the user's units, and has its axes in the data's order, time first.
"""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.likelihood.spline.patch import Patch


def piece_of(patch: Patch, field: Array, draws: Array) -> SplinePiece:
    """Return the piece with this field and with posterior draws of it.

    `draws` (field.size, k) are k deviations from the field, standardised as the field is.
    """
    mesh = patch.mesh
    # B-splines add up to one, so shifting their coefficients shifts the field.
    coefficients = patch.problem.state_shift + in_user_units(patch, field[..., None])[..., 0]
    knots = [mesh.axes[i].knots for i in np.argsort(mesh.axis_order)]
    return SplinePiece(patch.run, mesh.degree, knots, coefficients, in_user_units(patch, draws))


def in_user_units(patch: Patch, deviations: Array) -> Array:
    """Return k differences of standardised fields in the user's units, as (*shape, states, k), time first."""
    mesh = patch.mesh
    deviations = deviations.reshape(*mesh.shape, patch.state_count, deviations.shape[-1])
    return np.moveaxis(
        deviations * patch.problem.state_scale[:, None], range(len(mesh.axes)), mesh.axis_order
    )
