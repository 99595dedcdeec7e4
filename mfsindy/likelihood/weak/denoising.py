"""The denoised states on one tile as a spline, with posterior draws of their error.

A tile is a box of a grid in time and space, and a field is a variable's values on that grid. Each state's
field is expanded in splines that are orthonormal on the grid and ordered by their roughness, as in the
Demmler-Reinsch basis of a smoothing spline. Unlike cosines, these need not be flat at the ends. Wiener's
filter multiplies each coefficient by a gain g between 0 and 1, and leaves it a posterior variance of g times
its noise's variance.

The noise has a white part, a part that is correlated between nearby samples, and a constant offset for each
sensor (a position in space). `SampleCovariance` holds that model for one tile, and marks the fronts: jumps
that the grid does not resolve.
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
        # Roughness is measured by differences of the B-spline coefficients. Those of the highest order vanish
        # for polynomials of low degree, so lower orders get a small weight, which ranks those polynomials.
        order, weight = WEAK_FIELD_ROUGHNESS_ORDER, WEAK_FIELD_LOWER_DIFFERENCE_WEIGHT / len(indices)
        identity = np.eye(b_splines.shape[1])
        differences = [np.diff(identity, k, axis=0) * weight ** (order - k) for k in range(1, order + 1)]
        roughness = sum(matrix.T @ matrix for matrix in differences)
        gram = b_splines.T @ b_splines
        smoothness, vectors = eigh(gram, gram + roughness)
        # A function that is nearly zero at all the points is not determined by the samples.
        kept = np.flatnonzero(smoothness > WEAK_FIELD_LEAST_EIGENVALUE)[::-1]
        self.b_spline_coefficients = vectors[:, kept] / np.sqrt(smoothness[kept])  # (B-splines, functions)
        self.values = (b_splines @ self.b_spline_coefficients).T  # (functions, points)


class _Basis:
    """The products of one `_AxisBasis` function from each axis of a tile."""

    def __init__(self, covariance: SampleCovariance, state_count: int) -> None:
        self._covariance = covariance
        has_fronts = any(np.ndim(variances) for variances in covariance.front_variances[:state_count])
        self.axes = []
        for axis in covariance.tile.axes:
            count = len(axis.points) - 1
            if not has_fronts:
                # `axis.count` is the number of test functions with which the weak form resolves the field.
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
        """Return each coefficient's noise variance, divided by a sample's white plus correlated variance."""
        noise = self._covariance.noise
        spectrum = np.full(self.shape, noise.white_fraction)
        if noise.is_correlated:
            pairs = zip(self.axes, noise.correlations(self._covariance.tile))
            factors = (np.sum(axis.values @ toeplitz(by_lag) * axis.values, 1) for axis, by_lag in pairs)
            spectrum += (1 - noise.white_fraction) * reduce(np.multiply.outer, factors).clip(0)
        # An offset is constant along the first axis, which is time.
        over_time = self.axes[0].values.sum(1) ** 2
        spectrum += noise.offset_variance_ratio * np.expand_dims(over_time, tuple(range(1, len(self.axes))))
        return spectrum


def denoise(
    covariance: SampleCovariance,
    fields: Array,
    field_changes: Sequence[Array],
    theta_steps: Array,
    random_factors: Array,
    rng: np.random.Generator,
) -> SplinePiece:
    """Return the filtered states, with draws of their error.

    `fields` (states and then inputs, *grid shape) is what is filtered. Each draw has one of two sources of
    error. In the first draws, the PDE's estimated coefficients and parameters move by a column of
    `theta_steps` (estimates, draws), and `fields` moves with them by an entry of `field_changes`. The other
    draws are of the noise that the filter leaves, each multiplied by its entry of `random_factors` (draws,)
    so that all draws together average to the posterior covariance.
    """
    noise = covariance.noise
    state_count = len(noise.misspecification)  # which has one entry for each state's equation
    basis = _Basis(covariance, state_count)
    spectrum = basis.noise_spectrum()
    means, draws = [], []
    for state in range(state_count):
        mean = fields[state].mean()
        variances = noise.variances[state] * spectrum
        coefficients = basis.project(fields[state] - mean)
        gain = wiener_gain(coefficients, variances)
        means.append(mean + basis.to_b_splines(gain * coefficients))
        # Next to the coefficients that stand out, others hold signal that is lost in the noise.
        stds = np.sqrt(variances * np.maximum(gain, ndimage.uniform_filter(gain, WEAK_FIELD_GAIN_WIDTH)))
        deviations = [gain * basis.project(change[state]) for change in field_changes]
        for factor in random_factors[len(field_changes) :]:
            deviations.append(factor * stds * rng.standard_normal(basis.shape))
        draws.append(np.stack([basis.to_b_splines(deviation) for deviation in deviations], -1))
    field = np.stack(means, -1)
    knots = [axis.knots for axis in basis.axes]
    no_competitors = np.zeros((*field.shape, 0))  # the states under other PDEs that fit as well are not kept
    return SplinePiece(
        run=covariance.tile.run,
        degree=WEAK_FIELD_DEGREE,
        knots=knots,
        coefficients=field,
        draws=np.stack(draws, -2),
        coefficient_draws=theta_steps,
        competitors=no_competitors,
    )
