"""Gaussian-process regression of a fitted state on one face of its domain, such as the initial time.

A differential equation and its solution have been fitted to one data set. The solution's values on a face, or
its slopes across the face, are to serve as a prior for a more accurate data set of the same experiment.

The equation says little about the fine detail of its own initial state, so the fit follows the noise there.
Initial states are mostly smoother than the solution at later times, and a prior of the likeliest smoothness
removes that noise. The fit's values are taken as observations, with the fit's posterior covariance as their
error. The kernel is a constant plus a squared exponential, chosen from a grid by the marginal likelihood.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from mfsindy.data.observations import Array
from mfsindy.tuning import (
    DISCREPANCY_CONSTANT_VARIANCE,
    DISCREPANCY_LENGTHS,
    DISCREPANCY_VARIANCE,
    FACE_CONSTANT_VARIANCE,
    FACE_CORRELATED_POINTS,
    FACE_LENGTH_GRID,
    FACE_VARIANCE_GRID,
    SOLVER_ACCURACY,
)


@dataclass(frozen=True)
class _Kernel:
    """constant + variance · exp(-r²/2), where r is the distance in length scales."""

    length_scales: Array
    periods: Mapping[int, float]  # by the index of each periodic axis
    variance: float
    constant: float

    def _embedded(self, points: Array) -> Array:
        """Return the points in length scales, with each periodic axis bent into a circle."""
        columns = [
            x / self.length_scales[axis] for axis, x in enumerate(points.T) if axis not in self.periods
        ]
        for axis, period in self.periods.items():
            radius = period / (2 * np.pi * self.length_scales[axis])
            angle = 2 * np.pi * points[:, axis] / period
            columns += [radius * np.cos(angle), radius * np.sin(angle)]
        return np.transpose(columns)

    def __call__(self, a: Array, b: Array) -> Array:
        squares = cdist(self._embedded(a), self._embedded(b), "sqeuclidean")
        return self.constant + self.variance * np.exp(-squares / 2)


@dataclass(frozen=True)
class BoundaryValues:
    """The posterior of a state, or of its slope, on a face."""

    kernel: _Kernel
    points: Array  # (n, axes) where the fitted state was evaluated
    centre: float  # the average of its values there
    factor: Array  # the Cholesky factor L of their covariance: the kernel's plus that of the fit's errors
    whitened: Array  # L⁻¹ (values - centre)
    size: float  # the typical standard deviation of the state, or of its slope

    @classmethod
    def of(
        cls,
        points: Array,
        mean: Array,
        variance: Array,
        covariance: Array | None,
        length_scales: Array,
        periods: Mapping[int, float],
        size: float,
    ) -> "BoundaryValues":
        """Return the regression, given the fit's posterior `mean`, `variance` and `covariance` at the points.

        The mean is NaN where the fit does not reach, and the covariance is None if it is unknown. The
        kernel's length scales are a multiple of `length_scales`, and its variance is a multiple of `size`².
        """
        known = np.isfinite(mean)
        if covariance is None:  # assume that neighbours have the same error, and so count as one point
            covariance = np.diag(variance[known] * FACE_CORRELATED_POINTS ** (points.shape[1] - 1))
        points, centre = points[known], float(mean[known].mean())
        # Even a noise-free simulation has an error, of about SOLVER_ACCURACY times the state's size.
        errors = covariance + (SOLVER_ACCURACY * size) ** 2 * np.eye(len(points))
        grid = list(itertools.product(np.geomspace(*FACE_LENGTH_GRID), FACE_VARIANCE_GRID))
        if len(points) <= 1:  # the initial state of an ODE, which has nothing to smooth
            grid = [(1, 0)]  # only the kernel's constant is left
        regressions = []
        for stretch, relative_variance in grid:
            constant = FACE_CONSTANT_VARIANCE * size**2
            kernel = _Kernel(stretch * length_scales, periods, relative_variance * size**2, constant)
            factor = cholesky(kernel(points, points) + errors, lower=True)
            whitened = solve_triangular(factor, mean[known] - centre, lower=True)
            regressions.append(cls(kernel, points, centre, factor, whitened, size))
        return min(regressions, key=lambda regression: regression.deviance)

    @property
    def deviance(self) -> float:
        """-2 log of the marginal likelihood, up to a constant."""
        return float(self.whitened @ self.whitened + 2 * np.log(self.factor.diagonal()).sum())

    def prior(self, points: Array, discrepancy: float, length_scales: Array) -> tuple[Array, Array]:
        """Return the prior mean and covariance of the more accurate data set's values at the points.

        They are this posterior plus a difference of about `discrepancy` · `size`. The difference is a sum of
        smooth functions on a short and a long length scale, a constant, and a change of amplitude.
        """
        cross = solve_triangular(self.factor, self.kernel(self.points, points), lower=True)
        centred_mean, covariance = self.whitened @ cross, self.kernel(points, points) - cross.T @ cross
        kernels = (
            replace(
                self.kernel,
                length_scales=length_scales * stretch,
                variance=DISCREPANCY_VARIANCE * stretch,
                constant=DISCREPANCY_CONSTANT_VARIANCE,
            )
            for stretch in DISCREPANCY_LENGTHS
        )
        smooth_differences = self.size**2 * sum(kernel(points, points) for kernel in kernels)
        differences = smooth_differences + np.outer(centred_mean, centred_mean)
        # The mesh on which a solution is fitted cannot represent the finest detail. This white noise leaves
        # such detail unconstrained, and averages out over the face.
        white = len(points) * (SOLVER_ACCURACY * self.size) ** 2 * np.eye(len(points))
        return self.centre + centred_mean, covariance + discrepancy**2 * differences + white
