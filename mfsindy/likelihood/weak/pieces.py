"""A tile's denoised field as a spline, with draws of its error."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import ndimage
from scipy.interpolate import BSpline
from scipy.linalg import eigh, toeplitz

from mfsindy.data.observations import Array
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.likelihood.spline.mesh import along_axes
from mfsindy.likelihood.spline.splines import knot_vector
from mfsindy.likelihood.weak.noise import Covariance, wiener_gain

_DEGREE = 5


class _Waves:
    """The splines of one axis that are orthonormal on its points, smoothest first. They have free ends."""

    def __init__(self, points: Array, count: int) -> None:
        places = np.linspace(0, len(points) - 1, max(count - _DEGREE, 1) + 1)
        self.knots = knot_vector(np.interp(places, np.arange(len(points)), points), _DEGREE)
        basis = BSpline.design_matrix(points, self.knots, _DEGREE, extrapolate=True).toarray()
        # A little of the lower differences puts the polynomials in order.
        differences = [
            np.diff(np.eye(basis.shape[1]), k, 0) * (3 / len(places)) ** (3 - k) for k in (1, 2, 3)
        ]
        roughness, gram = sum(own.T @ own for own in differences), basis.T @ basis
        shares, waves = eigh(gram, gram + roughness)
        kept = np.flatnonzero(shares > 1e-6)[::-1]
        self.coefficients = waves[:, kept] / np.sqrt(shares[kept])
        self.values = (basis @ self.coefficients).T


def piece_of(
    samples: Covariance,
    values: Array,
    changes: Sequence[Array],
    steps: Array,
    shares: Array,
    rng: np.random.Generator,
) -> SplinePiece:
    """The values (columns, *shape) change with the law's first steps. See `split_draws` for the shares."""
    tile, noise, states = samples.tile, samples.noise, len(samples.noise.slack)
    has_fronts = any(np.ndim(own) for own in samples.unresolved[:states])
    counts = (
        len(x.points) - 1 if has_fronts else min(x.count + _DEGREE + 2, len(x.points) - 1) for x in tile.axes
    )
    axes = [_Waves(axis.points, count) for axis, count in zip(tile.axes, counts)]
    shape = tuple(len(axis.values) for axis in axes)
    spectrum = np.full(shape, noise.white)
    if noise.white < 1:
        blurs = (
            np.sum(x.values @ toeplitz(lags) * x.values, 1) for x, lags in zip(axes, noise.correlations(tile))
        )
        spectrum += (1 - noise.white) * reduce(np.multiply.outer, blurs).clip(0)
    spectrum += noise.offsets * np.expand_dims(axes[0].values.sum(1) ** 2, tuple(range(1, len(axes))))

    def waves(field: Array) -> Array:
        return along_axes([axis.values for axis in axes], field).reshape(shape)

    def spline(own: Array) -> Array:
        return along_axes([axis.coefficients for axis in axes], own).reshape(
            [len(x.coefficients) for x in axes]
        )

    means, draws = [], []
    for s in range(states):
        mean, variances = values[s].mean(), noise.variances[s] * spectrum
        gain = wiener_gain(own := waves(values[s] - mean), variances)
        # Next to the waves that stand out, others are lost in the noise.
        errors = np.sqrt(variances * np.maximum(gain, ndimage.uniform_filter(gain, 3)))
        means.append(mean + spline(gain * own))
        moved = [gain * waves(change[s]) for change in changes]
        moved += [share * errors * rng.standard_normal(shape) for share in shares[len(changes) :]]
        draws.append(np.stack(list(map(spline, moved)), -1))
    coefficients = np.stack(means, -1)
    rivals = np.zeros((*coefficients.shape, 0))
    return SplinePiece(
        tile.run, _DEGREE, [x.knots for x in axes], coefficients, np.stack(draws, -2), steps, rivals
    )
