"""A fitted field whose errors allow for a second hypothesis, which may have been fitted on another mesh.

About the first field's mean, the mixture has the second moment (1 - p) C₁ + p (d dᵀ + C₂), where p is the
second hypothesis's probability and d the difference of the means. Each piece's draws average to its C.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline, make_lsq_spline

from mfsindy.data.observations import Array
from mfsindy.likelihood.estimate import SplinePiece


def with_mixture_draws(
    piece: SplinePiece, other: SplinePiece, difference: Array, probability: float
) -> SplinePiece:
    """Return the first piece with the mixture's draws: its own, then d, then the other's, all reweighted.

    The other piece has this `probability`, and the fitted values of its law differ by `difference`.
    """
    assert piece.coefficient_draws is not None and other.coefficient_draws is not None
    theirs = _on_other_knots(np.concatenate([other.coefficients[..., None], other.draws], -1), other, piece)
    theirs[..., 0] -= piece.coefficients
    first, second = piece.draws.shape[-1], other.draws.shape[-1]
    weights = np.r_[
        np.full(first, (1 - probability) / first), probability, np.full(second, probability / second)
    ]
    factors = np.sqrt(weights * len(weights))
    law_draws = np.column_stack([piece.coefficient_draws, difference, other.coefficient_draws])
    return replace(
        piece,
        draws=factors * np.concatenate([piece.draws, theirs], -1),
        coefficient_draws=factors * law_draws,
    )


def _on_other_knots(coefficients: Array, old: SplinePiece, new: SplinePiece) -> Array:
    """Return the least-squares spline coefficients on the new knots. Beyond its box, a spline is constant."""
    for axis, (old_knots, new_knots) in enumerate(zip(old.knots, new.knots)):
        breaks = np.unique(new_knots[new.degree : -new.degree])
        cells = np.arange(len(breaks))
        points = np.interp(np.linspace(0, cells[-1], 2 * len(new_knots)), cells, breaks)
        spline = BSpline(old_knots, np.moveaxis(coefficients, axis, 0), old.degree)
        values = spline(points.clip(*old.box[:, axis]))
        coefficients = np.moveaxis(make_lsq_spline(points, values, new_knots, new.degree).c, 0, axis)
    return coefficients
