"""Symmetric banded matrices, stored (rows, bandwidth + 1) with the diagonal first."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import SuperLU, splu

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown

_PANEL = 96


@dataclass(frozen=True)
class BandedCost:
    """Σ θᵀHθ - 2θᵀg over the states, plus a constant."""

    bands: Array  # (states, coefficients, bandwidth + 1)
    pull: Array  # (coefficients, states)
    constant: float


def sparse_lu(matrix: sparse.sparray) -> SuperLU:
    try:
        return splu(sparse.csc_array(matrix))
    except RuntimeError as error:  # SuperLU has no error class of its own
        if "singular" not in str(error):
            raise
        raise Breakdown("a spline basis is singular") from error


def multiply(band: Array, vector: Array) -> Array:
    return blas.dsbmv(band.shape[1] - 1, 1.0, band.T, vector.ravel(), lower=1).reshape(vector.shape)


class Factor:
    """The Cholesky factor L. It takes the band over."""

    def __init__(self, band: Array) -> None:
        band[:, 0] *= 1 + 1e-13  # a stiff law leaves the matrix singular to rounding
        self._lower, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        self.log_det = 2 * float(np.log(self._lower[0]).sum()) if not failed else np.nan
        if not np.isfinite(self.log_det):
            raise Breakdown("its normal matrix is not positive definite")

    def forward(self, rows: Array) -> Array:
        """L⁻¹ applied to each row."""
        width, n = self._lower.shape
        if len(rows) < 6 or width < _PANEL:
            return lapack.dtbtrs(self._lower, rows.T, uplo="L")[0].T
        # LAPACK reads the whole band again for each row. Dense panels read it once.
        solved, skewed = np.array(rows.T, order="C"), np.zeros((_PANEL, width + _PANEL))
        for first in range(0, n, _PANEL):
            size = min(_PANEL, n - first)
            skewed[:size, :width] = self._lower[:, first : first + size].T
            panel = skewed.ravel()[:-_PANEL].reshape(_PANEL, -1)[:size, : n - first].T
            block = solved[first : first + size]
            block[:] = blas.dtrsm(1.0, panel[:size], block, lower=1)
            solved[first + size : first + len(panel)] -= (
                blas.dgemm(1.0, block.T, panel[size:], trans_b=1).T if len(panel) > size else 0
            )
        return solved.T

    def backward(self, vector: Array) -> Array:
        """L⁻ᵀ vector"""
        return lapack.dtbtrs(self._lower, vector[:, None], uplo="L", trans="T")[0][:, 0]
