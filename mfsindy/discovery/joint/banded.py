"""Symmetric banded matrices, stored (rows, bandwidth + 1) with the diagonal first."""

import numpy as np
from scipy.linalg import blas, lapack

from mfsindy.data.observations import Array


class Breakdown(ArithmeticError):
    """The joint fit's linear algebra has failed."""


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
        return lapack.dtbtrs(self._lower, rows.T, uplo="L")[0].T

    def backward(self, vector: Array) -> Array:
        """L⁻ᵀ vector"""
        return lapack.dtbtrs(self._lower, vector[:, None], uplo="L", trans="T")[0][:, 0]
