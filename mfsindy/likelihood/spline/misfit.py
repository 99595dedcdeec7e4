"""Σ (y - u)² as a quadratic in the spline coefficients, so that iterations never touch the samples."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mfsindy.data.observations import Array, Samples
from mfsindy.likelihood.spline import banded
from mfsindy.likelihood.spline.mesh import Mesh, along_axes

_CHUNK = 4_000_000  # basis values at a time


@dataclass(frozen=True)
class Misfit:
    """Of one state."""

    band: Array  # BᵀB
    projection: Array  # Bᵀy
    squares: float  # yᵀy
    count: int

    @classmethod
    def of(cls, mesh: Mesh, samples: Samples) -> "Misfit":
        band, projection, weights = mesh.empty_band(1), np.zeros(mesh.size), _weights(samples)
        if len(samples) and (grid := samples.grid) is not None:
            bases = [axis.basis(grid.axes[a]) for a, axis in zip(mesh.order, mesh.axes)]
            products = [axis.products(b, b, half=i == 0) for i, (axis, b) in enumerate(zip(mesh.axes, bases))]
            mesh.add_stencil(band, along_axes(products, grid.total(weights).transpose(mesh.order)))
            totals = grid.total(weights * samples.values).transpose(mesh.order)
            projection += along_axes([b.T for b in bases], totals)[0]
        else:
            step = _CHUNK // (mesh.degree + 1) ** len(mesh.axes)
            for part in (slice(start, start + step) for start in range(0, len(samples), step)):
                basis = mesh.basis(samples.coords[part])
                gram = sparse.triu(basis.T @ (sparse.diags_array(weights[part]) @ basis), format="coo")
                band[gram.row, gram.col - gram.row] += gram.data
                projection += basis.T @ (weights[part] * samples.values[part])
        return cls(band, projection, float(weights @ samples.values**2), len(samples))

    def __call__(self, coefficients: Array) -> float:
        pull = banded.multiply(self.band, coefficients) - 2 * self.projection
        return max(self.squares + float(coefficients @ pull), 0.0)


def _weights(samples: Samples) -> Array:
    return np.ones(len(samples)) if samples.sigma is None else samples.sigma**-2.0
