"""A fitted field whose errors allow for another hypothesis, which may have been fitted on another mesh."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline, make_lsq_spline

from mfsindy.data.observations import Array
from mfsindy.likelihood.estimate import SplinePiece


def mixed(piece: SplinePiece, other: SplinePiece, step: Array, probability: float) -> SplinePiece:
    """With the draws of a mixture, about this piece's own mean.

    The other piece has this `probability`, and its law's coefficients are `step` away.
    """
    assert piece.coefficient_draws is not None and other.coefficient_draws is not None
    theirs = _carried(np.concatenate([other.coefficients[..., None], other.draws], -1), other, piece)
    theirs[..., 0] -= piece.coefficients
    own, more = piece.draws.shape[-1], other.draws.shape[-1]
    weights = np.r_[np.full(own, (1 - probability) / own), probability, np.full(more, probability / more)]
    sizes = np.sqrt(weights * len(weights))
    return replace(
        piece,
        draws=sizes * np.concatenate([piece.draws, theirs], -1),
        coefficient_draws=sizes * np.column_stack([piece.coefficient_draws, step, other.coefficient_draws]),
    )


def _carried(coefficients: Array, old: SplinePiece, new: SplinePiece) -> Array:
    """By least squares. Beyond its own box, a spline stays at the value of its edge."""
    for axis, (before, after) in enumerate(zip(old.knots, new.knots)):
        breaks = np.unique(after[new.degree : -new.degree])
        cells = np.arange(len(breaks))
        nodes = np.interp(np.linspace(0, cells[-1], 2 * len(after)), cells, breaks)
        values = BSpline(before, np.moveaxis(coefficients, axis, 0), old.degree)(
            nodes.clip(*old.box[:, axis])
        )
        coefficients = np.moveaxis(make_lsq_spline(nodes, values, after, new.degree).c, 0, axis)
    return coefficients
