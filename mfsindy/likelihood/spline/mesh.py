"""Tensor-product B-splines on a box: their values at the Gauss points, and their banded normal matrices.

The splines stand for the states of a partial differential equation (its unknown functions of time and space).
A mesh is their basis B on a box that is cut into cells. Integrals are sums over the Gauss points, the
quadrature's two points per cell along each axis. B is a Kronecker product of one basis for each axis, so it
is applied one axis at a time and never formed.

A field is an array (*Mesh.shape, states) of spline coefficients. A normal matrix is the BᵀWB of a weighted
least-squares problem in the flattened field, and is stored as a band: band[i, k] is its entry (i, i + k). A
field keeps its axes in `Mesh.axis_order`, the longest first, which makes the band narrowest. Points keep the
data's order of axes, time first. So do `Orders`, which give a derivative's order along each axis.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from mfsindy.data.observations import Array, Orders, grid_points
from mfsindy.likelihood.spline.banded import sparse_lu
from mfsindy.likelihood.spline.splines import Matrix, dense_if_small, shared_axis
from mfsindy.tuning import SPLINE_ASSEMBLY_WORK


@dataclass(frozen=True, eq=False)
class Region:
    """A box in time and space of one experiment, cut into cells."""

    run: int  # the index of the experiment
    breaks: tuple[Array, ...]  # the edges of the cells along each axis, time first
    # Whether the field may get a tie: a prior on its initial and boundary values, from a less accurate
    # data set.
    tied: bool = False

    @property
    def box(self) -> Array:
        """The lower and the upper corner (2, axes)."""
        return np.array([(edges[0], edges[-1]) for edges in self.breaks]).T

    @property
    def cells(self) -> Array:
        """The number of cells along each axis."""
        return np.array([len(edges) - 1 for edges in self.breaks])

    @property
    def axis_order(self) -> list[int]:
        """The order of the axes in a mesh's arrays: the one with the most cells first.

        In a tied region time is always first, since only then does the precision matrix of the tie's prior
        lie within the band.
        """
        cells = self.cells
        longest_first = sorted(range(len(cells)), key=lambda axis: -cells[axis])
        if self.tied:
            return [0, *(axis for axis in longest_first if axis != 0)]
        return longest_first

    def work(self, degree: int, states: int) -> float:
        """Return the floating-point operations of assembling and factorising the region's normal matrix."""
        shape = (self.cells[self.axis_order] + degree).tolist()
        return states * math.prod(shape) * (_bandwidth(shape, degree, states) ** 2 + SPLINE_ASSEMBLY_WORK)


def _bandwidth(shape: Sequence[int], degree: int, states: int) -> int:
    """Return how far apart in a flattened field two spline coefficients can be whose B-splines overlap."""
    return states * (degree * sum(math.prod(shape[i + 1 :]) for i in range(len(shape))) + 1) - 1


def along_axes(matrices: Sequence[Matrix], array: Array) -> Array:
    """Return the array with one matrix applied along each of its leading axes.

    The result is a matrix. Its rows are the remaining axes, flattened, and its columns the transformed axes.
    """
    for matrix in matrices:
        flat = array.reshape(matrix.shape[1], -1)
        array = flat.T @ matrix.T if isinstance(matrix, np.ndarray) else (matrix @ flat).T
    return array.reshape(-1, math.prod(matrix.shape[0] for matrix in matrices))


class Mesh:
    """The tensor-product B-splines of one degree on a region."""

    def __init__(self, region: Region, degree: int) -> None:
        self.region, self.degree = region, degree
        self.axis_order = region.axis_order
        self.axes = [shared_axis(tuple(region.breaks[a].tolist()), degree) for a in self.axis_order]
        self.shape = tuple(axis.size for axis in self.axes)
        self.size = math.prod(self.shape)  # the number of spline coefficients of one state
        self.gauss_shape = tuple(len(axis.gauss_points) for axis in self.axes)
        self._stacked_products: dict[tuple[object, ...], Matrix] = {}

    def grid(self, lines: Sequence[Array]) -> Array:
        """Return the points (n, axes), time first, of the grid with these coordinates along `self.axes`."""
        return grid_points(lines)[:, np.argsort(self.axis_order)]

    @cached_property
    def gauss_points(self) -> Array:
        """The points (n, axes) of the quadrature."""
        return self.grid([axis.gauss_points for axis in self.axes])

    @cached_property
    def gauss_weights(self) -> Array:
        """The weights of the quadrature, which add up to the region's volume."""
        return reduce(np.multiply.outer, [axis.widths_at_gauss / 2 for axis in self.axes]).ravel()

    @cached_property
    def nodes(self) -> Array:
        """The points (n, axes) at which `interpolate` needs the values of the function that it fits."""
        return self.grid([axis.nodes for axis in self.axes])

    def _in_axis_order(self, orders: Orders) -> Orders:
        return tuple(orders[a] for a in self.axis_order)

    def _bases_at_gauss(self, orders: Orders) -> list[Matrix]:
        return [axis.basis_at_gauss(order) for axis, order in zip(self.axes, self._in_axis_order(orders))]

    def evaluate(self, field: Array, orders: Orders) -> Array:
        """Return a derivative of the field, as (states, Gauss points)."""
        return along_axes(self._bases_at_gauss(orders), field)

    def adjoint(self, values: Array, orders: Orders) -> Array:
        """Return the transpose of `evaluate` times values (Gauss points, k), as (k, spline coefficients)."""
        return along_axes([basis.T for basis in self._bases_at_gauss(orders)], values)

    def interpolate(self, values: Array) -> Array:
        """Return the least-squares field through values (nodes, states)."""
        for axis in self.axes:
            basis = axis.basis(axis.nodes)
            values = sparse_lu(basis.T @ basis).solve(basis.T @ values.reshape(basis.shape[0], -1)).T
        return np.ascontiguousarray(values.reshape(-1, self.size).T).reshape(*self.shape, -1)

    def transfer(self, field: Array, source: "Mesh") -> Array:
        """Return the field on this mesh that is closest to a field of another mesh with the same box."""
        if source is self:
            return field
        permutation = [source.axis_order.index(a) for a in self.axis_order]
        bases = [source.axes[i].basis(axis.nodes) for i, axis in zip(permutation, self.axes)]
        return self.interpolate(along_axes(bases, field.transpose(*permutation, len(permutation))).T)

    def basis(self, points: Array) -> sparse.csr_array:
        """Return the B-splines at scattered points (n, axes), as (points, spline coefficients)."""
        n = len(points)
        values, columns = np.ones((1, 1)), np.zeros((1, 1), int)
        for a, axis in zip(self.axis_order, self.axes):
            factor = axis.basis(points[:, a])
            values = (values[:, :, None] * factor.data.reshape(n, 1, -1)).reshape(n, -1)
            columns = (columns[:, :, None] * axis.size + factor.indices.reshape(n, 1, -1)).reshape(n, -1)
        row_starts = np.arange(n + 1) * values.shape[1]
        return sparse.csr_array((values.ravel(), columns.ravel(), row_starts), (n, self.size))

    def empty_band(self, states: int) -> Array:
        """Return a band of zeros for a normal matrix in the flattened field of so many states."""
        return np.zeros((self.size * states, _bandwidth(self.shape, self.degree, states) + 1))

    def add_gram(self, band: Array, weights: Mapping[tuple[Orders, Orders], Array]) -> None:
        """Add Σ (∂ᵅB)ᵀ W (∂ᵝB) to a band, given W (Gauss points, states, states) for pairs of orders (α, β).

        The Gauss points are summed over one axis at a time. Pairs that agree on all later axes are added up
        in the same matrix product, so that they count as one pair from then on.
        """
        # A key holds the pair of orders for each axis that is still to be summed over.
        partial_sums = {
            tuple(zip(self._in_axis_order(alpha), self._in_axis_order(beta))): values
            for (alpha, beta), values in weights.items()
        }
        for i, points in enumerate(self.gauss_shape):
            groups = defaultdict(list)
            for key in sorted(partial_sums):
                groups[key[1:]].append(key)
            summed = {}
            for later_orders, keys in groups.items():
                products = self._products_side_by_side(i, [key[0] for key in keys])
                stacked = np.concatenate([partial_sums[key].reshape(points, -1) for key in keys])
                summed[later_orders] = along_axes([products], stacked)
            partial_sums = summed
        self.add_stencil(band, partial_sums[()])

    def _products_side_by_side(self, i: int, order_pairs: Sequence[tuple[int, int]]) -> Matrix:
        """Return the matrix that sums over the Gauss points of `self.axes[i]`, for several pairs of orders.

        It takes each pair's weights W, stacked, to the diagonals of Σ (∂ᵅB)ᵀ W (∂ᵝB) along that axis. For the
        first axis, only the `upper` triangle is needed, by symmetry.
        """
        key = (i, *order_pairs)
        if key not in self._stacked_products:
            parts = [self.axes[i].products_at_gauss(*pair, upper=i == 0) for pair in order_pairs]
            self._stacked_products[key] = dense_if_small(sparse.hstack(parts, format="csr"))
        return self._stacked_products[key]

    def add_stencil(self, band: Array, stencil: Array) -> None:
        """Add to a band the matrix that couples each spline coefficient to its neighbours by a stencil.

        The stencil's axes are (states, states, i₀, offset₀, i₁, offset₁, ...). An entry couples the B-spline
        with the indices i to the one with the indices i + offset. The offsets run from -degree to degree, but
        by symmetry the first axis has only those from zero up.
        """
        degree, axes, states = self.degree, len(self.axes), len(band) // self.size
        offsets = [degree + 1] + [2 * degree + 1] * (axes - 1)
        stencil = stencil.reshape(states, states, *(n for pair in zip(self.shape, offsets) for n in pair))
        # The last offset and the second state go to the end, as they fill adjacent columns of the band.
        outer_offset_axes, index_axes = range(3, 2 * axes + 1, 2), range(2, 2 * axes + 2, 2)
        stencil = stencil.transpose(0, *outer_offset_axes, *index_axes, 2 * axes + 1, 1)
        strides = states * np.array([math.prod(self.shape[i + 1 :]) for i in range(axes)])
        rows = band.reshape(self.size, states, -1)
        for state, *outer in np.ndindex(states, *offsets[:-1]):
            # The block's first column in the band. Negative ones are below the diagonal, and not stored.
            start = int(np.dot([*outer, 0], strides) - degree * strides[1:].sum()) - state
            if start + offsets[-1] * states > 0:
                block = stencil[state, *outer].reshape(self.size, -1)
                rows[:, state, max(start, 0) : start + block.shape[1]] += block[:, max(-start, 0) :]
