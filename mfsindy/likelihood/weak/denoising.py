"""A tile's denoised field as a spline, with draws of its error.

The field is expanded in splines that are orthonormal on the grid and ordered by their roughness, as in the
Demmler-Reinsch basis of a smoothing spline. Unlike cosines, these have free ends. Wiener's filter multiplies
each coefficient by a gain g, and leaves it a posterior variance of g times that of its noise.
"""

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
from mfsindy.likelihood.weak.noise import SampleCovariance, wiener_gain
from mfsindy.tuning import (
    WEAK_FIELD_DEGREE,
    WEAK_FIELD_EXTRA_SPLINES,
    WEAK_FIELD_GAIN_WIDTH,
    WEAK_FIELD_LEAST_EIGENVALUE,
    WEAK_FIELD_LOWER_DIFFERENCE_WEIGHT,
    WEAK_FIELD_ROUGHNESS_ORDER,
)


class _AxisBasis:
    """Up to `count` splines that are orthonormal on the points of one axis, smoothest first."""

    def __init__(self, points: Array, count: int) -> None:
        indices = np.linspace(0, len(points) - 1, max(count - WEAK_FIELD_DEGREE, 1) + 1)
        self.knots = knot_vector(np.interp(indices, np.arange(len(points)), points), WEAK_FIELD_DEGREE)
        b_splines = BSpline.design_matrix(points, self.knots, WEAK_FIELD_DEGREE, extrapolate=True).toarray()
        # The highest differences vanish for low polynomials. A little of the lower ones puts those in order.
        order, weight = WEAK_FIELD_ROUGHNESS_ORDER, WEAK_FIELD_LOWER_DIFFERENCE_WEIGHT / len(indices)
        identity = np.eye(b_splines.shape[1])
        differences = [np.diff(identity, k, 0) * weight ** (order - k) for k in range(1, order + 1)]
        roughness = sum(matrix.T @ matrix for matrix in differences)
        gram = b_splines.T @ b_splines
        smoothness, vectors = eigh(gram, gram + roughness)
        kept = np.flatnonzero(smoothness > WEAK_FIELD_LEAST_EIGENVALUE)[::-1]
        self.b_spline_coefficients = vectors[:, kept] / np.sqrt(smoothness[kept])  # (B-splines, functions)
        self.values = (b_splines @ self.b_spline_coefficients).T  # (functions, points)


class _Basis:
    """The products of one `_AxisBasis` function from each axis of a tile."""

    def __init__(self, covariance: SampleCovariance, states: int) -> None:
        self._covariance = covariance
        has_fronts = any(np.ndim(variances) for variances in covariance.front_variances[:states])
        self.axes = []
        for axis in covariance.tile.axes:
            count = len(axis.points) - 1
            if not has_fronts:
                count = min(axis.count + WEAK_FIELD_EXTRA_SPLINES, count)
            self.axes.append(_AxisBasis(axis.points, count))
        self.shape = tuple(len(axis.values) for axis in self.axes)

    def project(self, field: Array) -> Array:
        """Return a field's coefficients in this basis."""
        return along_axes([axis.values for axis in self.axes], field).reshape(self.shape)

    def to_b_splines(self, coefficients: Array) -> Array:
        """Return the B-spline coefficients of the field with these coefficients in this basis."""
        matrices = [axis.b_spline_coefficients for axis in self.axes]
        return along_axes(matrices, coefficients).reshape([len(matrix) for matrix in matrices])

    def noise_spectrum(self) -> Array:
        """Return the variance of the noise in each coefficient, over that of a sample."""
        noise = self._covariance.noise
        spectrum = np.full(self.shape, noise.white_fraction)
        if noise.is_correlated:
            pairs = zip(self.axes, noise.correlations(self._covariance.tile))
            factors = (np.sum(axis.values @ toeplitz(by_lag) * axis.values, 1) for axis, by_lag in pairs)
            spectrum += (1 - noise.white_fraction) * reduce(np.multiply.outer, factors).clip(0)
        over_time = self.axes[0].values.sum(1) ** 2
        spectrum += noise.offset_ratio * np.expand_dims(over_time, tuple(range(1, len(self.axes))))
        return spectrum


def denoise(
    covariance: SampleCovariance,
    values: Array,
    changes: Sequence[Array],
    steps: Array,
    noise_factors: Array,
    rng: np.random.Generator,
) -> SplinePiece:
    """Return the filtered states of `values` (columns, *shape), with posterior draws.

    `steps` and `noise_factors` are those of `split_draws`. The first draws move the law's values, and
    `changes` says how `values` follow in each. The other draws are of the noise that the filter leaves.
    """
    noise = covariance.noise
    states = len(noise.misspecification)
    basis = _Basis(covariance, states)
    spectrum = basis.noise_spectrum()
    means, draws = [], []
    for state in range(states):
        mean = values[state].mean()
        variances = noise.variances[state] * spectrum
        coefficients = basis.project(values[state] - mean)
        gain = wiener_gain(coefficients, variances)
        means.append(mean + basis.to_b_splines(gain * coefficients))
        # Next to the coefficients that stand out, others hold signal that is lost in the noise.
        errors = np.sqrt(variances * np.maximum(gain, ndimage.uniform_filter(gain, WEAK_FIELD_GAIN_WIDTH)))
        deviations = [gain * basis.project(change[state]) for change in changes]
        for factor in noise_factors[len(changes) :]:
            deviations.append(factor * errors * rng.standard_normal(basis.shape))
        draws.append(np.stack([basis.to_b_splines(deviation) for deviation in deviations], -1))
    field = np.stack(means, -1)
    knots = [axis.knots for axis in basis.axes]
    no_competitors = np.zeros((*field.shape, 0))
    return SplinePiece(
        covariance.tile.run, WEAK_FIELD_DEGREE, knots, field, np.stack(draws, -2), steps, no_competitors
    )
