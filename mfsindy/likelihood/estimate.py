"""The final estimate of a law, in a form that needs nothing of the back end that made it.

The fitted states are stored as B-splines. Their posterior covariance is stored as draws: deviations from
the mean whose average outer product is that covariance.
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
    coefficients: Array  # (*shape, states) of the spline
    draws: Array  # (*shape, states, draws)
    # (fitted values, draws): the deviations of the law's coefficients that go with the same draws.
    coefficient_draws: Array | None = None
    # (*shape, states, laws): how the states differ under each of the closest competing laws.
    competitors: Array | None = None

    @property
    def box(self) -> Array:
        """Its lower and upper corner (2, axes)."""
        return np.transpose([(t[self.degree], t[-self.degree - 1]) for t in self.knots])

    def contains(self, points: Array, reach: Array | float = 0.0) -> Array:
        """Return whether each point (n, axes) is in the box, or within `reach` of it along every axis."""
        low, high = self.box
        reach = reach + 1e-9 * (high - low)
        return ((points >= low - reach) & (points <= high + reach)).all(1)

    def at(self, coefficients: Array, points: Array, orders: Orders | None = None) -> Array:
        """Return the values, or a derivative, of the spline on these knots with the given coefficients."""
        return NdBSpline(tuple(self.knots), coefficients, self.degree)(points, nu=orders)

    def calibrated(self, offset: Array, scale: Array) -> "SplinePiece":
        """Return the piece for offset + scale · state."""
        return replace(
            self, coefficients=offset + scale * self.coefficients, draws=scale[:, None] * self.draws
        )


@dataclass(frozen=True)
class Estimate:
    """A law's values with their errors, the noise, and the fitted states."""

    theta: Array  # as `Fit.values`
    covariance: Array  # of the fitted ones, conditional on those that the data does not determine
    noise: Array  # for each measured quantity, the standard deviation of the samples about the fit
    noise_model: NoiseModel
    pieces: Sequence[SplinePiece]
    notes: Sequence[str] = ()  # on how the samples were used
    undetermined: Array | None = None  # U (fitted, directions); the whole covariance has U Uᵀ added


def evaluate_pieces(
    pieces: Sequence[SplinePiece], state: int, points: Array, orders: Orders, reach: Array | float = 0.0
) -> tuple[Array, Array, Array | None]:
    """Return the mean, variance and covariance of a state's derivative at the points.

    Pieces are extrapolated by `reach`, and beyond that the result is NaN. The covariance is None unless one
    piece holds all points and has enough draws for them.
    """
    mean, variance = np.full((2, len(points)), np.nan)
    covariance = None
    for margin in (0.0, reach):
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
    """Return, for each draw, the deviation of the law's fitted values and the factor on its random part.

    `root @ root.T` is the covariance of those values. The first draws are the columns of the root, with no
    random part, and the other `count` hold the values and are random. So the two sources of error can be
    told apart, and all draws together still average to the posterior covariance.
    """
    total = root.shape[1] + count
    deviations = np.pad(np.sqrt(total) * root, ((0, 0), (0, count)))
    return deviations, np.r_[np.zeros(root.shape[1]), np.full(count, np.sqrt(total / count))]


def split_undetermined(root: Array, sizes: Array) -> tuple[Array, Array]:
    """Return a covariance's root conditional on the undetermined parameters, and the root of the rest.

    The covariance is `root @ root.T`, and the nonlinear parameters are its last rows. One is undetermined if
    its standard error exceeds its size. They are taken one by one, since holding one may determine others.
    """
    undetermined, first = np.zeros((len(root), 0)), len(root) - len(sizes)
    while len(sizes):
        relative_errors = np.linalg.norm(root[first:], axis=1) / sizes
        if not relative_errors.max() > 1:
            break
        direction = root[first + relative_errors.argmax()]
        direction = direction / np.linalg.norm(direction)
        undetermined = np.column_stack([undetermined, root @ direction])
        root = root - np.outer(root @ direction, direction)
    return root, undetermined
