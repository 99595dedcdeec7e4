"""The final estimate of a law (a system of differential equations), whichever likelihood has made it.

θ is the law's flattened coefficients followed by its nonlinear parameters, and "the estimates" are the
entries of θ that are neither known nor set to zero. The fitted states are stored as B-splines in time and
space, in pieces that each cover one box of one run (experiment). Their posterior covariance is stored as
draws: deviations from the mean whose average outer product is that covariance. `Orders` are the orders of a
derivative along each axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import NdBSpline

from mfsindy.data.observations import Array, Orders
from mfsindy.model.measurement.noise_model import NoiseModel
from mfsindy.tuning import DRAWS_PER_POINT


@dataclass(frozen=True)
class SplinePiece:
    """The fitted states in one box of one run, in the user's units, with the axes in the data's order."""

    run: int
    degree: int
    knots: Sequence[Array]  # along each axis
    coefficients: Array  # (*shape, states) of the spline; `shape` counts the B-splines along each axis
    draws: Array  # (*shape, states, draws) deviations of those spline coefficients
    # (estimates, draws): the deviations of the law's estimates that go with the same draws.
    coefficient_draws: Array | None = None
    # (*shape, states, laws): how the states differ under each of the other laws that fit about as well.
    competitors: Array | None = None

    @property
    def box(self) -> Array:
        """Its lower and upper corner (2, axes)."""
        return np.transpose([(knots[self.degree], knots[-self.degree - 1]) for knots in self.knots])

    def contains(self, points: Array, reach: Array | float = 0.0) -> Array:
        """Return whether each point (n, axes) is in the box, or within `reach` of it along every axis."""
        low, high = self.box
        reach = reach + 1e-9 * (high - low)
        return ((points >= low - reach) & (points <= high + reach)).all(1)

    def at(self, coefficients: Array, points: Array, orders: Orders | None = None) -> Array:
        """Return the values, or a derivative, of the spline on these knots with the given coefficients."""
        return NdBSpline(tuple(self.knots), coefficients, self.degree)(points, nu=orders)

    def calibrated(self, offset: Array, scale: Array) -> "SplinePiece":
        """Return the piece in other units, in which each state is offset + scale · state."""
        return replace(
            self, coefficients=offset + scale * self.coefficients, draws=scale[:, None] * self.draws
        )


@dataclass(frozen=True)
class Estimate:
    """A law's coefficients and parameters with their errors, the noise, and the fitted states."""

    theta: Array
    covariance: Array  # of the estimates, conditional on the parameters that the data does not determine
    noise: Array  # for each measured quantity, the standard deviation of the samples about the fit
    noise_model: NoiseModel
    pieces: Sequence[SplinePiece]
    notes: Sequence[str] = ()  # on how the samples were used
    undetermined: Array | None = None  # U (estimates, directions); the whole covariance has U Uᵀ added


def evaluate_pieces(
    pieces: Sequence[SplinePiece], state: int, points: Array, orders: Orders, reach: Array | float = 0.0
) -> tuple[Array, Array, Array | None]:
    """Return the mean, variance and covariance of a state's derivative at the points.

    Pieces are extrapolated by `reach`, and beyond that the result is NaN. The covariance is None unless one
    piece holds all points and has enough draws for them.
    """
    mean, variance = np.full((2, len(points)), np.nan)
    covariance = None
    for margin in (0.0, reach):  # extrapolate only to the points that no piece contains
        for piece in pieces:
            inside = np.isnan(mean) & piece.contains(points, margin)
            if inside.any():
                mean[inside] = piece.at(piece.coefficients[..., state], points[inside], orders)
                draws = piece.at(piece.draws[..., state, :], points[inside], orders)
                variance[inside] = np.mean(draws**2, axis=1)
                if inside.all() and draws.shape[1] >= DRAWS_PER_POINT * len(points):
                    covariance = draws @ draws.T / draws.shape[1]
    return mean, variance, covariance


def split_draws(root: Array, count: int) -> tuple[Array, Array]:
    """Return the deviations of the estimates (estimates, draws), and a factor (draws,) on each random part.

    A draw of the states has two parts: their response to a deviation of the estimates, and a random part,
    from their posterior given the estimates. `root @ root.T` is the covariance of the estimates. The first
    draws deviate along the root's columns and have no random part, and the other `count` have only the random
    part. So the two sources of error can be told apart, and the average outer product of all draws is still
    the posterior covariance.
    """
    total = root.shape[1] + count
    deviations = np.pad(np.sqrt(total) * root, ((0, 0), (0, count)))
    random_part_factors = np.r_[np.zeros(root.shape[1]), np.full(count, np.sqrt(total / count))]
    return deviations, random_part_factors


def split_undetermined(root: Array, sizes: Array) -> tuple[Array, Array]:
    """Split the estimates' covariance `root @ root.T` into L Lᵀ + U Uᵀ, and return L and U.

    L Lᵀ is the covariance conditional on the undetermined parameters. The root's last rows belong to the
    nonlinear parameters, whose typical magnitudes are `sizes`. A parameter is undetermined if its standard
    error exceeds its size. Such parameters are taken one by one, since fixing one may determine others.
    """
    undetermined, first_parameter = np.zeros((len(root), 0)), len(root) - len(sizes)
    while len(sizes):
        relative_errors = np.linalg.norm(root[first_parameter:], axis=1) / sizes
        if not relative_errors.max() > 1:
            break
        direction = root[first_parameter + relative_errors.argmax()]
        direction = direction / np.linalg.norm(direction)
        undetermined = np.column_stack([undetermined, root @ direction])
        root = root - np.outer(root @ direction, direction)
    return root, undetermined
