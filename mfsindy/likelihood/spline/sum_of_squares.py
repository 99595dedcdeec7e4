"""The sum of squared residuals of a spline Bβ through samples y, as a quadratic in its coefficients β.

    (y - Bβ)ᵀ W (y - Bβ) = yᵀWy - 2 βᵀBᵀWy + βᵀBᵀWBβ

The spline stands for one state, an unknown function of a differential equation. A `Mesh` is a basis of
tensor-product B-splines, and B holds its values at the samples. The diagonal W holds the samples' relative
weights: 1/sigma² if they come with standard deviations, and else one. The three products are formed once for
each mesh, so that no iteration touches the samples.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mfsindy.data.observations import Array, Samples
from mfsindy.likelihood.spline import banded
from mfsindy.likelihood.spline.mesh import Mesh, along_axes

_CHUNK = 4_000_000  # values of the basis that are held at a time, for scattered samples


@dataclass(frozen=True)
class SumOfSquares:
    """The sufficient statistics of one state's samples on one mesh."""

    band: Array  # BᵀWB in banded storage: band[i, k] is its entry (i, i + k)
    linear: Array  # BᵀWy
    constant: float  # yᵀWy
    count: int  # of the samples

    @classmethod
    def of(cls, mesh: Mesh, samples: Samples) -> "SumOfSquares":
        """Return the statistics of the samples. On a grid they are summed along one axis at a time."""
        band, linear = mesh.empty_band(states=1), np.zeros(mesh.size)
        weights = np.ones(len(samples)) if samples.sigma is None else samples.sigma**-2.0
        grid = samples.grid if len(samples) else None  # None for scattered samples too
        if grid is not None:
            # B is the Kronecker product of the axes' bases, and `along_axes` applies a matrix along each
            # axis. The mesh keeps the data's axes in the order `axis_order`.
            bases = [axis.basis(grid.axes[a]) for a, axis in zip(mesh.axis_order, mesh.axes)]
            # Each matrix below maps weights along one axis to the diagonals of that axis's BᵀWB. Diagonals
            # for all axes together are a stencil. By symmetry, the first axis needs only the upper ones.
            products = [mesh.axes[i].products(basis, basis, upper=i == 0) for i, basis in enumerate(bases)]
            mesh.add_stencil(
                band, along_axes(products, grid.sum_at_nodes(weights).transpose(mesh.axis_order))
            )
            totals = grid.sum_at_nodes(weights * samples.values).transpose(mesh.axis_order)
            linear += along_axes([basis.T for basis in bases], totals).ravel()
        else:
            chunk_size = _CHUNK // (mesh.degree + 1) ** len(mesh.axes)
            for start in range(0, len(samples), chunk_size):
                chunk = slice(start, start + chunk_size)
                basis = mesh.basis(samples.coords[chunk])
                banded.add_sparse(band, basis.T @ (sparse.diags_array(weights[chunk]) @ basis))
                linear += basis.T @ (weights[chunk] * samples.values[chunk])
        return cls(band, linear, float(weights @ samples.values**2), len(samples))

    def __call__(self, spline_coefficients: Array) -> float:
        """Return the sum of squares for a state's flattened spline coefficients."""
        change = spline_coefficients @ (banded.multiply(self.band, spline_coefficients) - 2 * self.linear)
        return max(self.constant + float(change), 0.0)
