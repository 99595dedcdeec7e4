"""B-splines along one axis, with two Gauss points a cell."""

from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import SuperLU

from mfsindy.data.observations import Array
from mfsindy.likelihood.spline.banded import sparse_lu

Matrix: TypeAlias = Array | sparse.csr_array

GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_LARGEST_DENSE = 40_000  # entries up to which BLAS beats a sparse product


def knot_vector(breaks: Array, degree: int) -> Array:
    """The breaks, continued evenly beyond both ends."""
    steps = np.arange(1, degree + 1)
    before, after = (
        breaks[0] - (breaks[1] - breaks[0]) * steps[::-1],
        breaks[-1] + (breaks[-1] - breaks[-2]) * steps,
    )
    return np.concatenate([before, breaks, after])


def compact(matrix: sparse.csr_array) -> Matrix:
    return (
        matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= _LARGEST_DENSE else sparse.csr_array(matrix)
    )


class Axis:
    def __init__(self, breaks: Array, degree: int) -> None:
        self.breaks, self.degree, self.size = breaks, degree, len(breaks) - 1 + degree
        self.widths = np.diff(breaks)
        self.points = (breaks[:-1, None] + self.widths[:, None] * GAUSS).ravel()
        self.point_widths = np.repeat(self.widths, len(GAUSS))
        self._knots = knot_vector(breaks - breaks[0], degree)  # from zero, which keeps digits
        self._cache: dict[tuple[object, ...], Matrix] = {}
        self._derivatives = [sparse.eye_array(self.size, format="csr")]

    @property
    def knots(self) -> Array:
        return self._knots + self.breaks[0]

    def _differences(self, order: int) -> sparse.csr_array:
        """Takes coefficients to those of the derivative's spline."""
        while (k := len(self._derivatives) - 1) < order:
            p, t, last = self.degree - k, self._knots[k : len(self._knots) - k], self._derivatives[-1]
            scale = sparse.diags_array(p / (t[p + 1 : -1] - t[1 : -p - 1]))
            self._derivatives.append(sparse.csr_array(scale @ (last[1:] - last[:-1])))
        return self._derivatives[order]

    def basis(self, points: Array, order: int = 0) -> sparse.csr_array:
        """(points, coefficients)"""
        x = points - self.breaks[0]
        if len(x) == 0:
            return sparse.csr_array((0, self.size))
        knots = self._knots[order : len(self._knots) - order]
        values = sparse.csr_array(BSpline.design_matrix(x, knots, self.degree - order, extrapolate=True))
        values.resize((len(x), self.size - order))
        return values @ self._differences(order) if order else values

    def at_gauss(self, order: int) -> Matrix:
        if (order,) not in self._cache:
            self._cache[order,] = compact(self.basis(self.points, order))
        return self._cache[order,]

    def unresolved(self, values: Array) -> Array:
        """The part of values (Gauss points, k) that no spline on this axis can hold."""
        basis, solver = self._projection
        return values - basis @ solver.solve(basis.T @ values)

    @cached_property
    def _projection(self) -> tuple[sparse.csr_array, SuperLU]:
        basis = self.basis(self.points)
        gram = basis.T @ basis
        return basis, sparse_lu(gram + sparse.diags_array(1e-12 * gram.diagonal()))

    def gauss_products(self, left: int, right: int, *, half: bool) -> sparse.csr_array:
        if (left, right, half) not in self._cache:
            matrices = (sparse.csr_array(self.at_gauss(order)) for order in (left, right))
            self._cache[left, right, half] = self.products(*matrices, half=half)
        return self._cache[left, right, half]

    def products(self, left: sparse.csr_array, right: sparse.csr_array, *, half: bool) -> sparse.csr_array:
        """Row (i, offset), column q: left[q, i] · right[q, i + offset]. `half` keeps offsets from 0 up."""
        p, n = self.degree, left.shape[0]
        first = np.full(n, self.size - p - 1)
        entries = [matrix.tocoo() for matrix in (left, right)]
        for coo in entries:
            np.minimum.at(first, coo.row[coo.data != 0], coo.col[coo.data != 0])
        a, b = np.zeros((2, n, p + 1))
        for local, coo in zip((a, b), entries):
            kept = coo.data != 0
            local[coo.row[kept], coo.col[kept] - first[coo.row[kept]]] = coo.data[kept]
        i, j = np.triu_indices(p + 1) if half else np.indices((p + 1, p + 1)).reshape(2, -1)
        width = p + 1 if half else 2 * p + 1
        rows = (first[:, None] + i) * width + (j - i + (0 if half else p))
        columns = (a[:, i] * b[:, j]).ravel(), rows.ravel(), np.arange(n + 1) * len(i)
        return sparse.csc_array(columns, shape=(self.size * width, n)).tocsr()

    @cached_property
    def nodes(self) -> Array:
        """Points that are enough to pin a spline down, ends included."""
        count = len(self.breaks)
        return np.interp(np.linspace(0, count - 1, 3 * self.size // 2), np.arange(count), self.breaks)


@lru_cache(32)
def shared_axis(breaks: tuple[float, ...], degree: int) -> Axis:
    """Return one axis for all meshes with these breaks, so that its matrices are computed once."""
    return Axis(np.array(breaks), degree)
