"""Σ (y - u)² as a quadratic in the spline coefficients, so that iterations never touch the samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mfsindy.data.observations import Array, Samples
from mfsindy.likelihood.field import banded
from mfsindy.likelihood.field.mesh import Mesh, along_axes

_CHUNK = 4_000_000  # basis values at a time


@dataclass(frozen=True)
class Misfit:
    """Of one state."""

    band: Array  # BᵀB
    projection: Array  # Bᵀy
    squares: Array  # (regions,) yᵀy
    counts: Array  # (regions,)

    @classmethod
    def of(cls, mesh: Mesh, samples: Sequence[Samples]) -> "Misfit":
        """`samples` holds those of each region."""
        band, projection = mesh.empty_band(1), np.zeros(mesh.size)
        grid = samples[0].grid if len(mesh.axes) > 1 and len(samples[0]) else None
        if grid is not None:
            bases = [axis.basis([grid.axes[a]]) for a, axis in zip(mesh.order, mesh.axes)]
            products = [axis.products(b, b, half=i == 0) for i, (axis, b) in enumerate(zip(mesh.axes, bases))]
            mesh.add_stencil(
                band, along_axes(products, grid.total(_weights(samples[0])).transpose(mesh.order))
            )
            projection += along_axes(
                [b.T for b in bases],
                grid.total(_weights(samples[0]) * samples[0].values).transpose(mesh.order),
            )[0]
        else:
            step = _CHUNK // (mesh.degree + 1) ** len(mesh.axes)
            for start in range(0, max(map(len, samples)), step):
                part = [s[start : start + step] for s in samples]
                basis = mesh.basis([s.coords for s in part])
                weights = np.concatenate([_weights(s) for s in part])
                gram = sparse.triu(basis.T @ (sparse.diags_array(weights) @ basis), format="coo")
                band[gram.row, gram.col - gram.row] += gram.data
                projection += basis.T @ (weights * np.concatenate([s.values for s in part]))
        squares = np.array([_weights(s) @ s.values**2 for s in samples])
        return cls(band, projection, squares, np.array([len(s) for s in samples]))

    def by_region(self, mesh: Mesh, coefficients: Array) -> Array:
        terms = coefficients * (banded.multiply(self.band, coefficients) - 2 * self.projection)
        return np.maximum(self.squares + np.bincount(mesh.region_of, terms), 0)


def _weights(samples: Samples) -> Array:
    return np.ones(len(samples)) if samples.sigma is None else samples.sigma**-2.0
