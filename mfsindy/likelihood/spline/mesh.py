"""Tensor-product splines: values at the Gauss points, and banded normal matrices.

Arrays keep the axes in `Mesh.order`, longest first, which makes the band narrowest. A field's
coefficients are (*shape, states); a band is (coefficients, bandwidth + 1), diagonal first.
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
from mfsindy.likelihood.spline.splines import Matrix, compact, shared_axis


@dataclass(frozen=True, eq=False)
class Region:
    """A box of one run, cut into cells."""

    run: int
    breaks: tuple[Array, ...]  # for each axis, time first
    tied: bool = False  # to a set-up, which only lies within the band if time is the outermost axis

    @property
    def box(self) -> Array:
        return np.array([(b[0], b[-1]) for b in self.breaks]).T

    @property
    def cells(self) -> Array:
        return np.array([len(b) - 1 for b in self.breaks])

    @property
    def order(self) -> list[int]:
        """Of the axes in a mesh's arrays."""
        return sorted(range(len(self.breaks)), key=lambda a: (self.tied and a > 0, -self.cells[a]))


def bandwidth(shape: Sequence[int], degree: int, states: int) -> int:
    return states * (degree * sum(math.prod(shape[i + 1 :]) for i in range(len(shape))) + 1) - 1


def work(region: Region, degree: int, states: int) -> float:
    """A banded Cholesky factorisation, with an allowance for assembling it."""
    shape = (region.cells[region.order] + degree).tolist()
    return states * math.prod(shape) * (bandwidth(shape, degree, states) ** 2 + 40_000.0)


def along_axes(matrices: Sequence[Matrix], array: Array) -> Array:
    """Apply a matrix along each leading axis. The remaining axes come out first, flattened."""
    for matrix in matrices:
        flat = array.reshape(matrix.shape[1], -1)
        array = flat.T @ matrix.T if isinstance(matrix, np.ndarray) else (matrix @ flat).T
    return array.reshape(-1, math.prod(matrix.shape[0] for matrix in matrices))


class Mesh:
    def __init__(self, region: Region, degree: int) -> None:
        self.region, self.degree = region, degree
        self.order = region.order
        self.axes = [shared_axis(tuple(region.breaks[a].tolist()), degree) for a in self.order]
        self.shape = tuple(axis.size for axis in self.axes)
        self.size = math.prod(self.shape)
        self.gauss_shape = tuple(len(axis.point_widths) for axis in self.axes)
        self._stacks: dict[tuple[object, ...], Matrix] = {}

    def stored(self, orders: Orders) -> Orders:
        return tuple(orders[a] for a in self.order)

    @cached_property
    def points(self) -> Array:
        """The Gauss points (n, axes), time first."""
        return grid_points([axis.points for axis in self.axes])[:, np.argsort(self.order)]

    @cached_property
    def nodes(self) -> Array:
        """The points at which `interpolate` wants a field."""
        return grid_points([axis.nodes for axis in self.axes])[:, np.argsort(self.order)]

    @cached_property
    def volumes(self) -> Array:
        return reduce(np.multiply.outer, [axis.point_widths / 2 for axis in self.axes]).ravel()

    def evaluate(self, field: Array, orders: Orders) -> Array:
        """(states, Gauss points)"""
        return along_axes([axis.at_gauss(n) for axis, n in zip(self.axes, self.stored(orders))], field)

    def adjoint(self, weights: Array, orders: Orders) -> Array:
        """The transpose of `evaluate`: (Gauss points, k) -> (k, coefficients)."""
        return along_axes([axis.at_gauss(n).T for axis, n in zip(self.axes, self.stored(orders))], weights)

    def interpolate(self, values: Array) -> Array:
        """The field that comes closest to values (nodes, states)."""
        for axis in self.axes:
            basis = axis.basis(axis.nodes)
            values = sparse_lu(basis.T @ basis).solve(basis.T @ values.reshape(basis.shape[0], -1)).T
        return np.ascontiguousarray(values.reshape(-1, self.size).T).reshape(*self.shape, -1)

    def carry(self, field: Array, old: "Mesh") -> Array:
        """A field of a mesh with the same box and other breaks."""
        turn = [old.order.index(a) for a in self.order]
        bases = [old.axes[i].basis(axis.nodes) for i, axis in zip(turn, self.axes)]
        return self.interpolate(along_axes(bases, field.transpose(*turn, len(turn))).T)

    def basis(self, points: Array) -> sparse.csr_array:
        """(points, coefficients) for scattered points."""
        n, values, columns = len(points), np.ones((1, 1)), np.zeros((1, 1), int)
        for a, axis in zip(self.order, self.axes):
            factor = axis.basis(points[:, a])
            values = (values[:, :, None] * factor.data.reshape(n, 1, -1)).reshape(n, -1)
            columns = (columns[:, :, None] * axis.size + factor.indices.reshape(n, 1, -1)).reshape(n, -1)
        return sparse.csr_array(
            (values.ravel(), columns.ravel(), np.arange(n + 1) * values.shape[1]), (n, self.size)
        )

    def empty_band(self, states: int) -> Array:
        return np.zeros((self.size * states, bandwidth(self.shape, self.degree, states) + 1))

    def add_gram(self, band: Array, weights: Mapping[tuple[Orders, Orders], Array]) -> None:
        """Add Σ ∂ᵅBᵀ W ∂ᵝB, given W (Gauss points, states, states) for pairs (α, β).

        The sum runs one axis at a time, and pairs that agree on the remaining axes merge early.
        """
        pending = {tuple(zip(self.stored(a), self.stored(b))): w for (a, b), w in weights.items()}
        for i, axis in enumerate(self.axes):
            groups = defaultdict(list)
            for key in sorted(pending):
                groups[key[1:]].append(key)
            done = {}
            for rest, keys in groups.items():
                name = (i, *(key[0] for key in keys))
                if name not in self._stacks:
                    parts = [axis.gauss_products(*key[0], half=i == 0) for key in keys]
                    self._stacks[name] = compact(sparse.hstack(parts, format="csr"))
                stacked = np.concatenate([pending[key].reshape(self.gauss_shape[i], -1) for key in keys])
                done[rest] = along_axes([self._stacks[name]], stacked)
            pending = done
        self.add_stencil(band, pending[()])

    def add_stencil(self, band: Array, stencil: Array) -> None:
        """`stencil` is (states, states, i₀, offset₀, i₁, offset₁, ...), as `Axis.products` lays it out."""
        p, n, states = self.degree, len(self.axes), len(band) // self.size
        widths = [p + 1] + [2 * p + 1] * (n - 1)
        stencil = stencil.reshape(states, states, *(k for pair in zip(self.shape, widths) for k in pair))
        stencil = stencil.transpose(0, *range(3, 2 * n + 1, 2), *range(2, 2 * n + 2, 2), 2 * n + 1, 1)
        strides = states * np.array([math.prod(self.shape[i + 1 :]) for i in range(n)])
        rows = band.reshape(self.size, states, -1)
        for state, *outer in np.ndindex(states, *widths[:-1]):
            start = int(np.dot([*outer, 0], strides) - p * strides[1:].sum()) - state
            if start + widths[-1] * states > 0:
                block = stencil[state, *outer].reshape(self.size, -1)
                rows[:, state, max(start, 0) : start + block.shape[1]] += block[:, max(-start, 0) :]
