"""The test functions along one axis of a grid, and their integrals against derivatives of the samples.

The weak form of a PDE integrates its terms against smooth test functions ψ_k. Here those are the
lowest-frequency orthonormal waves among the splines that vanish at both ends of the axis: the solutions of
the eigenproblem ∫ ψ'φ' = λ ∫ ψφ for all such splines φ. With s the spline that interpolates the samples y,
the integrals ∫ ψ_k ∂ⁿs are linear in y, so each order n of derivative is one matrix. Integration by parts
would move the derivatives onto ψ_k without boundary terms, which is why the integrals do not amplify the
noise much.
"""

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.linalg import eigh

from mfsindy.data.observations import Array
from mfsindy.tuning import WEAK_COARSE_DEGREE_DROP, WEAK_INTERPOLATION_DEGREE, WEAK_QUADRATURE_NODES

_CUBIC = 3


class Axis:
    """The points of one axis, with `count` test functions for derivatives up to `highest_order`."""

    def __init__(self, points: Array, highest_order: int, count: int) -> None:
        self.points = points
        self.highest_order = highest_order
        self.count = count
        self._length = points[-1] - points[0]
        self._unit_points = (points - points[0]) / self._length  # no digits are lost to a distant origin
        self._degree = min(max(WEAK_INTERPOLATION_DEGREE, highest_order + 1), len(points) - 1)

        splines, breaks = _vanishing_splines(self._unit_points, highest_order, count)
        self._nodes, weights = _gauss_legendre(np.union1d(breaks, self._unit_points))
        values, slopes = splines(self._nodes).T, splines(self._nodes, 1).T
        _, eigenvectors = eigh(slopes * weights @ slopes.T, values * weights @ values.T)
        # (test functions, nodes): applied to a function's values at the nodes, it gives the integrals.
        self._quadrature = eigenvectors.T @ values * weights

        self._integral_matrices: dict[tuple[int, bool], Array] = {}
        self._derivative_matrices: dict[int, Array] = {}
        self._autocorrelations: dict[int, Array] = {}
        self._cardinal_splines: dict[bool, BSpline] = {}

    def integral_matrix(self, order: int, *, coarse: bool = False) -> Array:
        """Return the matrix (test functions, points) that takes samples to the integrals of a derivative.

        The `coarse` matrix interpolates with a lower degree, so its difference from the usual matrix shows
        the error of interpolation.
        """
        if (order, coarse) not in self._integral_matrices:
            spline = self._cardinal_spline(coarse=coarse and order < self._degree - 1)
            if order:
                spline = spline.derivative(order)
            basis = BSpline.design_matrix(self._nodes, spline.t, spline.k)
            rows = (basis.T @ self._quadrature.T).T @ spline.c[: basis.shape[1]]
            self._integral_matrices[order, coarse] = rows / self._length**order
        return self._integral_matrices[order, coarse]

    def derivative_matrix(self, order: int) -> Array:
        """Return the matrix (points, points) that takes samples to a derivative of their interpolant."""
        if order not in self._derivative_matrices:
            spline = self._cardinal_spline(coarse=False)
            self._derivative_matrices[order] = spline(self._unit_points, order) / self._length**order
        return self._derivative_matrices[order]

    def variance_ratios(self, correlations: Array, order: int = 0) -> Array:
        """Return each integral's variance under correlated noise, divided by that under white noise.

        `correlations` is the noise's autocorrelation ρ by lag. For a row a of the integral matrix of the
        derivative of this `order`, the ratio is Σ a_i a_j ρ(|i - j|)/|a|².
        """
        if order not in self._autocorrelations:
            n = len(self.points)
            products = np.fft.irfft(np.abs(np.fft.rfft(self.integral_matrix(order), 2 * n)) ** 2)[:, :n]
            multiplicity = np.where(np.arange(n), 2, 1)  # every lag but zero occurs with both signs
            self._autocorrelations[order] = products / products[:, :1].clip(1e-300) * multiplicity
        return (self._autocorrelations[order] @ correlations).clip(0)

    def _cardinal_spline(self, *, coarse: bool) -> BSpline:
        """Return the splines that are one at one point each and zero at all others."""
        if coarse not in self._cardinal_splines:
            degree = self._degree
            if coarse and degree - WEAK_COARSE_DEGREE_DROP >= _CUBIC:
                degree -= WEAK_COARSE_DEGREE_DROP
            elif coarse:
                degree -= 1
            identity = np.eye(len(self.points))
            self._cardinal_splines[coarse] = make_interp_spline(self._unit_points, identity, max(degree, 1))
        return self._cardinal_splines[coarse]


def _vanishing_splines(points: Array, order: int, count: int) -> tuple[BSpline, Array]:
    """Return `count` B-splines on [0, 1] that vanish at both ends, and their distinct knots.

    Their zeros at the ends have a multiplicity of at least `order`.
    """
    degree = max(2 * order - 1, _CUBIC)
    # Leaving out `order` B-splines at each end gives those zeros. With few test functions, more have to be
    # left out, since even a single interval has degree + 1 B-splines.
    omitted = max(order, (degree + 2 - count) // 2)
    # The knots are spaced like the samples, so that no test function lies within a gap between samples.
    indices = np.linspace(0, len(points) - 1, count + 2 * omitted - degree + 1)
    breaks = np.interp(indices, np.arange(len(points)), points)
    inner = np.eye(count + 2 * omitted)[:, omitted:-omitted]
    return BSpline(np.r_[[0.0] * degree, breaks, [1.0] * degree], inner, degree), breaks


def _gauss_legendre(edges: Array) -> tuple[Array, Array]:
    """Return the nodes and weights of a Gauss-Legendre rule on each interval between the edges."""
    nodes, weights = np.polynomial.legendre.leggauss(WEAK_QUADRATURE_NODES)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * (nodes + 1) / 2).ravel(), (widths * weights / 2).ravel()
