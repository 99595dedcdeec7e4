"""B-splines along one axis: their values, derivatives and products (de Boor, 1978).

The breaks cut the axis into cells, in each of which a spline is a polynomial. Integrals are taken by
Gauss-Legendre quadrature with two Gauss points in each cell.
"""

from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import SuperLU

from mfsindy.data.observations import Array
from mfsindy.likelihood.spline.banded import sparse_lu
from mfsindy.tuning import SPLINE_NODES_PER_COEFFICIENT

Matrix: TypeAlias = Array | sparse.csr_array

_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # in the unit interval, each of weight ½
_LARGEST_DENSE = 40_000  # the number of entries up to which a dense matrix product beats a sparse one


def knot_vector(breaks: Array, degree: int) -> Array:
    """Return the breaks with `degree` more knots beyond each end, spaced by the width of that end's cell."""
    steps = np.arange(1, degree + 1)
    before = breaks[0] - (breaks[1] - breaks[0]) * steps[::-1]
    after = breaks[-1] + (breaks[-1] - breaks[-2]) * steps
    return np.concatenate([before, breaks, after])


def dense_if_small(matrix: sparse.csr_array) -> Matrix:
    """Return the matrix in the format in which products with it are fastest."""
    if matrix.shape[0] * matrix.shape[1] <= _LARGEST_DENSE:
        return matrix.toarray()
    return sparse.csr_array(matrix)


class Axis:
    """The B-splines of one degree on given breaks. It caches their matrices at the Gauss points."""

    def __init__(self, breaks: Array, degree: int) -> None:
        self.breaks, self.degree = breaks, degree
        self.size = len(breaks) - 1 + degree  # the number of B-splines
        self.widths = np.diff(breaks)  # of the cells
        self.gauss_points = (breaks[:-1, None] + self.widths[:, None] * _GAUSS_POINTS).ravel()
        self.widths_at_gauss = np.repeat(self.widths, len(_GAUSS_POINTS))  # of each Gauss point's cell
        self._knots = knot_vector(breaks - breaks[0], degree)  # counted from zero, to lose no digits
        self._bases_at_gauss: dict[int, Matrix] = {}
        self._products_at_gauss: dict[tuple[int, int, bool], sparse.csr_array] = {}
        self._difference_matrices = [sparse.eye_array(self.size, format="csr")]

    @property
    def knots(self) -> Array:
        """The knot vector, in the data's coordinate."""
        return self._knots + self.breaks[0]

    @cached_property
    def nodes(self) -> Array:
        """Points for fitting a spline to a function: equally many in each cell, and both ends."""
        break_count, node_count = len(self.breaks), int(SPLINE_NODES_PER_COEFFICIENT * self.size)
        return np.interp(np.linspace(0, break_count - 1, node_count), np.arange(break_count), self.breaks)

    def basis(self, points: Array, order: int = 0) -> sparse.csr_array:
        """Return the derivative of this order of every B-spline at the points, as (points, B-splines)."""
        x = points - self.breaks[0]
        if len(x) == 0:
            return sparse.csr_array((0, self.size))
        knots = self._knots[order : len(self._knots) - order]
        values = sparse.csr_array(BSpline.design_matrix(x, knots, self.degree - order, extrapolate=True))
        values.resize((len(x), self.size - order))
        return values @ self._difference_matrix(order) if order else values

    def _difference_matrix(self, order: int) -> sparse.csr_array:
        """Return the matrix from a spline's coefficients to those of its derivative, of a lower degree."""
        for known_order in range(len(self._difference_matrices) - 1, order):
            degree = self.degree - known_order
            knots = self._knots[known_order : len(self._knots) - known_order]
            scale = sparse.diags_array(degree / (knots[degree + 1 : -1] - knots[1 : -degree - 1]))
            last = self._difference_matrices[-1]
            self._difference_matrices.append(sparse.csr_array(scale @ (last[1:] - last[:-1])))
        return self._difference_matrices[order]

    def basis_at_gauss(self, order: int) -> Matrix:
        """Return the derivative of this order of every B-spline, as (Gauss points, B-splines)."""
        if order not in self._bases_at_gauss:
            self._bases_at_gauss[order] = dense_if_small(self.basis(self.gauss_points, order))
        return self._bases_at_gauss[order]

    def unresolved(self, values: Array) -> Array:
        """Return the residuals of a least-squares spline through each column of values (Gauss points, k)."""
        basis, normal_equations = self._least_squares
        return values - basis @ normal_equations.solve(basis.T @ values)

    @cached_property
    def _least_squares(self) -> tuple[sparse.csr_array, SuperLU]:
        """The basis B at the Gauss points, and the factorisation of BᵀB."""
        basis = self.basis(self.gauss_points)
        gram = basis.T @ basis
        return basis, sparse_lu(gram + sparse.diags_array(1e-12 * gram.diagonal()))

    def products_at_gauss(self, left_order: int, right_order: int, *, upper: bool) -> sparse.csr_array:
        """Return `products` for two derivatives of the basis at the Gauss points."""
        key = left_order, right_order, upper
        if key not in self._products_at_gauss:
            bases = (sparse.csr_array(self.basis_at_gauss(order)) for order in (left_order, right_order))
            self._products_at_gauss[key] = self.products(*bases, upper=upper)
        return self._products_at_gauss[key]

    def products(self, left: sparse.csr_array, right: sparse.csr_array, *, upper: bool) -> sparse.csr_array:
        """Return the matrix that takes weights at the points to the diagonals of leftᵀ diag(weights) right.

        `left` and `right` are bases (points, B-splines). In the result, row (i, offset) and column q hold
        left[q, i]·right[q, i + offset]. The offsets run from -degree to degree, or from zero if only the
        `upper` triangle is wanted.
        """
        degree, points = self.degree, left.shape[0]
        # At each point, only the degree + 1 B-splines from `first` on can be nonzero.
        first = np.full(points, self.size - degree - 1)
        entries = [matrix.tocoo() for matrix in (left, right)]
        for coo in entries:
            np.minimum.at(first, coo.row[coo.data != 0], coo.col[coo.data != 0])
        left_values, right_values = np.zeros((2, points, degree + 1))
        for values, coo in zip((left_values, right_values), entries):
            nonzero = coo.data != 0
            values[coo.row[nonzero], coo.col[nonzero] - first[coo.row[nonzero]]] = coo.data[nonzero]

        if upper:
            i, j = np.triu_indices(degree + 1)
            diagonals, lowest_offset = degree + 1, 0
        else:
            i, j = np.indices((degree + 1, degree + 1)).reshape(2, -1)
            diagonals, lowest_offset = 2 * degree + 1, -degree
        rows = (first[:, None] + i) * diagonals + (j - i - lowest_offset)
        products = left_values[:, i] * right_values[:, j]
        column_starts = np.arange(points + 1) * len(i)
        shape = self.size * diagonals, points
        return sparse.csc_array((products.ravel(), rows.ravel(), column_starts), shape=shape).tocsr()


@lru_cache(32)
def shared_axis(breaks: tuple[float, ...], degree: int) -> Axis:
    """Return the same `Axis` to all callers with these breaks, so that its matrices are computed once."""
    return Axis(np.array(breaks), degree)
