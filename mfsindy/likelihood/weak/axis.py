"""Test functions along one axis of a grid, and their integrals against derivatives of the samples."""

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.linalg import eigh

from mfsindy.data.observations import Array

_DEGREE = 7  # of the spline through the samples


class Axis:
    """The test functions are the slowest orthonormal waves that vanish at both ends, to the given order."""

    def __init__(self, points: Array, vanishing: int, count: int) -> None:
        self.points, self.count, self._length = points, count, points[-1] - points[0]
        self.vanishing = vanishing
        self._unit = (points - points[0]) / self._length  # which keeps digits
        self._degree = min(max(_DEGREE, vanishing + 1), len(points) - 1)
        degree = 2 * max(vanishing, 2) - 1
        vanishing = max(vanishing, (degree + 2 - count) // 2)
        # Knots follow the samples, so that no test function lies within a gap.
        places = np.linspace(0, len(points) - 1, count + 2 * vanishing - degree + 1)
        breaks = np.interp(places, np.arange(len(points)), self._unit)
        inner = np.eye(count + 2 * vanishing)[:, vanishing:-vanishing]
        splines = BSpline(np.r_[[0.0] * degree, breaks, [1.0] * degree], inner, degree)
        cells, (nodes, weights) = np.union1d(breaks, self._unit), np.polynomial.legendre.leggauss(8)
        self._nodes = (cells[:-1, None] + np.diff(cells)[:, None] * (nodes + 1) / 2).ravel()
        weights = (np.diff(cells)[:, None] * weights / 2).ravel()
        values, slopes = splines(self._nodes).T, splines(self._nodes, 1).T
        waves = eigh(slopes * weights @ slopes.T, values * weights @ values.T)[1]
        self._weighted = waves.T @ values * weights
        self._integrals: dict[tuple[int, bool], Array] = {}
        self._derivatives: dict[int, Array] = {}
        self._autocorrelations: dict[int, Array] = {}  # (test functions, lags), with both signs of each
        self._cardinals: dict[bool, BSpline] = {}

    def _cardinal(self, coarse: bool) -> BSpline:
        if coarse not in self._cardinals:
            degree = max(self._degree - (2 if self._degree > 4 else 1) * coarse, 1)
            self._cardinals[coarse] = make_interp_spline(self._unit, np.eye(len(self.points)), degree)
        return self._cardinals[coarse]

    def integrals(self, order: int, *, coarse: bool = False) -> Array:
        """(test functions, points). The `coarse` ones interpolate with a lower degree, to show the error."""
        if (order, coarse) not in self._integrals:
            spline = self._cardinal(coarse and order < self._degree - 1)
            spline = spline.derivative(order) if order else spline
            basis = BSpline.design_matrix(self._nodes, spline.t, spline.k)
            rows = (basis.T @ self._weighted.T).T @ spline.c[: basis.shape[1]]
            self._integrals[order, coarse] = rows / self._length**order
        return self._integrals[order, coarse]

    def derivative(self, order: int) -> Array:
        """(points, points)"""
        if order not in self._derivatives:
            self._derivatives[order] = self._cardinal(False)(self._unit, order) / self._length**order
        return self._derivatives[order]

    def spectrum(self, correlations: Array, order: int = 0) -> Array:
        """Each integral's variance under noise with these correlations by lag, over that of white."""
        if order not in self._autocorrelations:
            n = len(self.points)
            own = np.fft.irfft(np.abs(np.fft.rfft(self.integrals(order), 2 * n)) ** 2)[:, :n]
            self._autocorrelations[order] = own / own[:, :1].clip(1e-300) * np.where(np.arange(n), 2, 1)
        return (self._autocorrelations[order] @ correlations).clip(0)
