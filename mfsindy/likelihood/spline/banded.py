"""Products, Cholesky factors and triangular solves for symmetric banded matrices.

A band is the array (rows, bandwidth + 1) with band[i, k] = A[i, i + k], so the diagonal is its first column.
Its transpose is LAPACK's storage of the lower triangle. The matrices come from least-squares fits of
B-splines to the states of a differential equation (its unknown functions). They are banded because each
B-spline overlaps only its neighbours. `Breakdown` is the error for a fit that fails numerically.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import SuperLU, splu

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown

_PANEL = 96  # a panel is this many columns of a Cholesky factor, unpacked into one dense matrix
_LEAST_ROWS_FOR_PANELS = 6  # with fewer right-hand sides, the unpacking does not pay


@dataclass(frozen=True)
class BandedCost:
    """The cost constant + Σ (βᵀAβ - 2βᵀg), summed over the states, with a state's spline coefficients β."""

    bands: Array  # A (states, spline coefficients, bandwidth + 1)
    linear: Array  # g (spline coefficients, states)
    constant: float


def sparse_lu(matrix: sparse.sparray) -> SuperLU:
    """Return the LU factorisation of a sparse matrix, or raise `Breakdown` if it is singular."""
    try:
        return splu(sparse.csc_array(matrix))
    except RuntimeError as error:  # SuperLU has no error class of its own
        if "singular" not in str(error):
            raise
        raise Breakdown("a spline basis is singular") from error


def multiply(band: Array, vector: Array) -> Array:
    """Return the product of a banded matrix and a flattened vector, in the vector's shape."""
    return blas.dsbmv(band.shape[1] - 1, 1.0, band.T, vector.ravel(), lower=1).reshape(vector.shape)


def add_sparse(band: Array, matrix: sparse.sparray) -> None:
    """Add a symmetric sparse matrix to a band in place. Its nonzero entries must lie within the band."""
    upper = sparse.triu(matrix, format="coo")
    upper.eliminate_zeros()
    band[upper.row, upper.col - upper.row] += upper.data


class Factor:
    """The Cholesky factor L of a banded matrix A = LLᵀ, with log det A. Making it overwrites the band."""

    def __init__(self, band: Array) -> None:
        # A tiny ridge: a fit that weighs its differential equation heavily has an A that is singular to
        # rounding.
        band[:, 0] *= 1 + 1e-13
        self._lower, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        self.log_det = np.nan if failed else 2 * float(np.log(self._lower[0]).sum())
        if not np.isfinite(self.log_det):
            raise Breakdown("its normal matrix is not positive definite")

    def forward(self, rows: Array) -> Array:
        """Return L⁻¹ times each row, by forward substitution."""
        if len(rows) < _LEAST_ROWS_FOR_PANELS or len(self._lower) < _PANEL:
            solved, _ = lapack.dtbtrs(self._lower, rows.T, uplo="L")
            return solved.T
        return self._forward_by_panels(rows)

    def _forward_by_panels(self, rows: Array) -> Array:
        """Return L⁻¹ times each row, reading L only once. LAPACK reads all of L again for each row."""
        width, n = self._lower.shape
        solved = np.array(rows.T, order="C")
        padded = np.zeros((_PANEL, width + _PANEL))
        for first in range(0, n, _PANEL):
            size = min(_PANEL, n - first)
            padded[:size, :width] = self._lower[:, first : first + size].T
            # Reading the padded rows with a length one shorter shifts row i by i places, which gives the
            # dense columns of L from the diagonal block down.
            panel = padded.ravel()[:-_PANEL].reshape(_PANEL, -1)[:size, : n - first].T
            block = solved[first : first + size]
            block[:] = blas.dtrsm(1.0, panel[:size], block, lower=1)
            if len(panel) > size:
                solved[first + size : first + len(panel)] -= blas.dgemm(
                    1.0, block.T, panel[size:], trans_b=1
                ).T
        return solved.T

    def backward(self, vector: Array) -> Array:
        """Return L⁻ᵀ times a vector, by back substitution."""
        solved, _ = lapack.dtbtrs(self._lower, vector[:, None], uplo="L", trans="T")
        return solved[:, 0]

    def solve(self, vector: Array) -> Array:
        """Return A⁻¹ times a vector."""
        return self.backward(self.forward(vector[None])[0])
