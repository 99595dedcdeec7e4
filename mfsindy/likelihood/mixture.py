"""Widens the uncertainty of fitted states to allow for their fit under a second hypothesis.

Each fit of a differential equation stores its states as a `SplinePiece`: the B-spline coefficients of the
posterior mean, and draws, deviations from it whose average outer product is the posterior covariance C.
About the first fit's mean, the mixture of the two posteriors has the second moment

    (1 - p) C₁ + p (d dᵀ + C₂)

where p is the second hypothesis's probability and d the difference of the means. The knots may differ.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline, make_lsq_spline

from mfsindy.data.observations import Array
from mfsindy.likelihood.estimate import SplinePiece


def with_mixture_draws(
    piece: SplinePiece, other: SplinePiece, difference: Array, probability: float
) -> SplinePiece:
    """Return `piece` with the mixture's draws: its own, then d, then those of `other`, all reweighted.

    `other` is the second hypothesis's piece, and `probability` is p. The equation's estimated coefficients
    and parameters have draws too, `coefficient_draws`, which are mixed alike. `difference` is their d.
    """
    assert piece.coefficient_draws is not None and other.coefficient_draws is not None
    other_mean_and_draws = np.concatenate([other.coefficients[..., None], other.draws], -1)
    added_draws = _on_other_knots(other_mean_and_draws, old=other, new=piece)
    added_draws[..., 0] -= piece.coefficients  # the other's mean becomes d
    count, other_count = piece.draws.shape[-1], other.draws.shape[-1]
    weights = np.r_[
        np.full(count, (1 - probability) / count),
        probability,
        np.full(other_count, probability / other_count),
    ]
    factors = np.sqrt(weights * len(weights))
    coefficient_draws = np.column_stack([piece.coefficient_draws, difference, other.coefficient_draws])
    return replace(
        piece,
        draws=factors * np.concatenate([piece.draws, added_draws], -1),
        coefficient_draws=factors * coefficient_draws,
    )


def _on_other_knots(coefficients: Array, old: SplinePiece, new: SplinePiece) -> Array:
    """Return the coefficients on the new knots that best match a spline on the old knots, by least squares.

    Beyond the box that it covers, the old spline is continued as a constant.
    """
    for axis, (old_knots, new_knots) in enumerate(zip(old.knots, new.knots)):
        breaks = np.unique(new_knots[new.degree : -new.degree])
        cells = np.arange(len(breaks))
        # Equally many points in each interval between the new knots.
        points = np.interp(np.linspace(0, cells[-1], 2 * len(new_knots)), cells, breaks)
        spline = BSpline(old_knots, np.moveaxis(coefficients, axis, 0), old.degree)
        values = spline(points.clip(*old.box[:, axis]))
        coefficients = np.moveaxis(make_lsq_spline(points, values, new_knots, new.degree).c, 0, axis)
    return coefficients
