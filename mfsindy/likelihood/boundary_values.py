"""A fitted field on one face of its domain, smoothed by a Gaussian process.

A law says little about the fine detail of its own start, so a fit follows the noise there. Starts are
mostly smoother than what becomes of them, and a prior of the likeliest smoothness removes that noise.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from mfsindy.data.observations import Array
from mfsindy.tuning import SOLVER_ACCURACY

_STRETCHES = np.geomspace(0.15, 8, 12)  # of the length scales
_VARIANCES = (1e-4, 1e-2, 0.3, 3.0, 30.0)


@dataclass(frozen=True)
class _Kernel:
    lengths: Array
    periods: Mapping[int, float]
    variance: float
    level: float  # the variance of a constant

    def _embedded(self, points: Array) -> Array:
        """A periodic axis is bent into a circle."""
        columns = [x / self.lengths[a] for a, x in enumerate(points.T) if a not in self.periods]
        for a, period in self.periods.items():
            radius, angle = period / (2 * np.pi * self.lengths[a]), 2 * np.pi * points[:, a] / period
            columns += [radius * np.cos(angle), radius * np.sin(angle)]
        return np.transpose(columns)

    def __call__(self, a: Array, b: Array) -> Array:
        squares = cdist(self._embedded(a), self._embedded(b), "sqeuclidean")
        return self.level + self.variance * np.exp(-squares / 2)


@dataclass(frozen=True)
class BoundaryValues:
    kernel: _Kernel
    points: Array
    centre: float
    root: Array  # of the covariance at the points, errors included
    whitened: Array
    size: float  # the field's usual deviation

    @classmethod
    def of(
        cls,
        points: Array,
        mean: Array,
        variance: Array,
        covariance: Array | None,
        lengths: Array,
        periods: Mapping[int, float],
        size: float,
    ) -> "BoundaryValues":
        """From the fit's mean and errors at the points, which are NaN where it has none."""
        known = np.isfinite(mean)
        if covariance is None:  # neighbours share their errors, so together they count as one
            covariance = np.diag(variance[known] * 3.0 ** (points.shape[1] - 1))
        points, centre = points[known], float(mean[known].mean())
        errors, found = covariance + (SOLVER_ACCURACY * size) ** 2 * np.eye(len(points)), []
        for stretch, share in itertools.product(_STRETCHES, _VARIANCES) if len(points) > 1 else [(1, 0)]:
            kernel = _Kernel(stretch * lengths, periods, share * size**2, 100 * size**2)
            root = cholesky(kernel(points, points) + errors, lower=True)
            whitened = solve_triangular(root, mean[known] - centre, lower=True)
            found.append(cls(kernel, points, centre, root, whitened, size))
        return min(found, key=lambda trace: trace.deviance)

    @property
    def deviance(self) -> float:
        return float(self.whitened @ self.whitened + 2 * np.log(self.root.diagonal()).sum())

    def __call__(self, points: Array, slack: float, lengths: Array) -> tuple[Array, Array]:
        """The mean and covariance of a field that may differ by `slack`, in shape, amplitude or level."""
        cross = solve_triangular(self.root, self.kernel(self.points, points), lower=True)
        shape, covariance = self.whitened @ cross, self.kernel(points, points) - cross.T @ cross
        scales = (replace(self.kernel, lengths=lengths * s, variance=0.3 * s, level=0.1) for s in (0.4, 2))
        differences = self.size**2 * sum(kernel(points, points) for kernel in scales) + np.outer(shape, shape)
        # No mesh holds the finest detail. This leaves that open, and averages out over the face.
        floor = len(points) * (SOLVER_ACCURACY * self.size) ** 2 * np.eye(len(points))
        return self.centre + shape, covariance + slack**2 * differences + floor
