"""What a likelihood says about one law, in a form that needs nothing of the fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import NdBSpline

from mfsindy.data.observations import Array, Orders
from mfsindy.model.measurement.noise_model import NoiseModel

UNDETERMINED_ERROR = 30.0  # the error, over its size, that a number gets if the samples say nothing of it


@dataclass(frozen=True)
class SplinePiece:
    """The fitted field in one box of one run, in the user's units, axes in the data's order."""

    run: int
    degree: int
    knots: Sequence[Array]
    coefficients: Array  # (*shape, states)
    draws: Array  # (*shape, states, draws) deviations, whose mean products are the posterior's
    coefficient_draws: Array | None = (
        None  # (support, draws) those of the law's coefficients in the same draws
    )
    competitors: Array | None = None  # (*shape, states, rivals) how the fields of the closest laws differ

    @property
    def box(self) -> Array:
        return np.transpose([(t[self.degree], t[-self.degree - 1]) for t in self.knots])

    def contains(self, points: Array, reach: Array | float = 0.0) -> Array:
        low, high = self.box
        reach = reach + 1e-9 * (high - low)
        return ((points >= low - reach) & (points <= high + reach)).all(1)

    def at(self, coefficients: Array, points: Array, orders: Orders | None = None) -> Array:
        """The spline with these coefficients (*shape, ...)."""
        return NdBSpline(tuple(self.knots), coefficients, self.degree)(points, nu=orders)

    def calibrated(self, offset: Array, scale: Array) -> "SplinePiece":
        return replace(
            self, coefficients=offset + scale * self.coefficients, draws=scale[:, None] * self.draws
        )


def evaluate_pieces(
    pieces: Sequence[SplinePiece], state: int, points: Array, orders: Orders, reach: Array | float = 0.0
) -> tuple[Array, Array, Array | None]:
    """A derivative's mean and variance, NaN beyond `reach`, and its covariance if the draws can tell it."""
    mean, variance = np.full((2, len(points)), np.nan)
    covariance = None
    for piece, margin in [(piece, margin) for margin in (0.0, reach) for piece in pieces]:
        if (inside := np.isnan(mean) & piece.contains(points, margin)).any():
            mean[inside] = piece.at(piece.coefficients[..., state], points[inside], orders)
            draws = piece.at(piece.draws[..., state, :], points[inside], orders)
            variance[inside] = np.mean(draws**2, axis=1)
            if inside.all() and draws.shape[1] >= 4 * len(points):
                covariance = draws @ draws.T / draws.shape[1]
    return mean, variance, covariance


def split_draws(root: Array, count: int) -> tuple[Array, Array]:
    """For each draw, the step of the coefficients, whose covariance has this root, and its share of noise.

    The first draws move the coefficients alone and the others all the rest, so that both can be read off.
    """
    total = root.shape[1] + count
    steps = np.pad(np.sqrt(total) * root, ((0, 0), (0, count)))
    return steps, np.r_[np.zeros(root.shape[1]), np.full(count, np.sqrt(total / count))]


def split_undetermined(root: Array, sizes: Array) -> tuple[Array, Array]:
    """The root with the numbers held whose error exceeds their size, and what it has lost by that.

    The numbers are its last rows. Holding one may well determine the others.
    """
    loose, first = np.zeros((len(root), 0)), len(root) - len(sizes)
    while len(sizes) and (errors := np.linalg.norm(root[first:], axis=1) / sizes).max() > 1:
        row = root[first + errors.argmax()]
        row = row / np.linalg.norm(row)
        loose, root = np.column_stack([loose, root @ row]), root - np.outer(root @ row, row)
    return root, loose


@dataclass(frozen=True)
class Estimate:
    values: Array  # as a fit has them
    covariance: Array  # of its unknowns, with those held that the samples leave loose
    noise: Array  # of each measured quantity: the deviation of the samples from the fit
    noise_model: NoiseModel
    pieces: Sequence[SplinePiece]
    notes: Sequence[str] = ()
    undetermined: Array | None = None  # (unknowns, directions) the rest of the covariance's root
