"""A deviance (-2 log likelihood) that is quadratic in the coefficients c of a differential equation's terms.

It is kept as the least-squares problem constant + |response - design c|², and minimised by QR over any subset
of the coefficients, a support. Normal equations would square the condition number, and powers of a state that
lies far from zero, as a temperature in kelvin does, are close to collinear.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from mfsindy.data.observations import Array

Support = tuple[int, ...]
"""The sorted indices of the terms in use, among the flattened array of all equations' coefficients."""

Transform = Callable[[Array], Array]

_BLOCK = 16  # the columns that LAPACK factorises at a time


def qr_factor(rows: Array) -> Array:
    """Return the square, upper triangular R of rows = QR."""
    k = rows.shape[1]
    if k == 0:
        return np.zeros((0, 0))
    if len(rows) < k:
        rows = np.vstack([rows, np.zeros((k - len(rows), k))])
    packed, *_ = lapack.dgeqrt(min(k, _BLOCK), rows)  # R is its upper triangle
    return np.where(_upper_mask(k), packed[:k], 0.0)


@lru_cache(128)
def _upper_mask(size: int) -> Array:
    """Return the mask that `np.triu` would build anew each time, which takes longer than a small QR."""
    return ~np.tri(size, k=-1, dtype=bool)


def profile_out(rows: Array, kept: int) -> Array:
    """Return a least-squares problem in its first `kept` unknowns, minimised over the other unknowns.

    Both `rows` and the result are matrices [design | response]. The result may omit a constant residual.
    """
    others = rows.shape[1] - 1 - kept
    if others == 0:
        return rows
    others_first = np.hstack([rows[:, kept:-1], rows[:, :kept], rows[:, -1:]])
    return qr_factor(others_first)[others:-1, others:]


def triangular_inverse(upper: Array) -> Array:
    """Return the inverse of an upper triangular matrix, which may be empty."""
    if not len(upper):
        return upper
    inverse, _ = lapack.dtrtri(upper)
    return inverse


def column_norms(columns: Array) -> Array:
    """Return the Euclidean norm of each column without overflow, and one for a column of zeros."""
    peaks = np.abs(columns).max(0, initial=0)
    peaks = np.where(peaks > 0, peaks, 1.0)
    return peaks * np.linalg.norm(columns / peaks, axis=0).clip(1)


def gram_root(gram: Array, ridge: float = 1e-13) -> Array:
    """Return the upper triangular R with RᵀR = gram, after adding a ridge relative to the diagonal."""
    size = np.sqrt(np.abs(gram.diagonal()))
    size = np.where(size > 0, size, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(size, size))
    return qr_factor(np.sqrt(eigenvalues.clip(0) + ridge)[:, None] * eigenvectors.T) * size


def _identity(squares: Array) -> Array:
    return squares


@dataclass(frozen=True)
class Quadratic:
    """The function transform(constant + |response - design (column_norms · c)|²) of the coefficients c."""

    design: Array  # its columns have unit norm
    column_norms: Array  # the norms that the columns had
    response: Array
    constant: float
    transform: Transform = _identity  # an increasing function, such as the logarithm

    @classmethod
    def of(
        cls, design: Array, response: Array, constant: float, transform: Transform = _identity
    ) -> "Quadratic":
        """Return transform(constant + |response - design c|²), for a design with columns of any norm."""
        scales = column_norms(design)
        return cls(design / scales, scales, response, constant, transform)

    @classmethod
    def of_gram(
        cls, gram: Array, moment: Array, constant: float, transform: Transform = _identity
    ) -> "Quadratic":
        """Return transform(constant - 2 cᵀ moment + cᵀ gram c)."""
        design = gram_root(gram, ridge=1e-12)
        response = triangular_inverse(design).T @ moment
        return cls.of(design, response, constant - float(response @ response), transform)

    def _factor(self, support: Support) -> Array:
        """Return the QR factor R of the support's columns followed by the response.

        Its last column holds Qᵀ response, and the last entry of that is the residual's norm, up to its sign.
        """
        return qr_factor(np.column_stack([self.design[:, list(support)], self.response]))

    def solve(self, support: Support) -> Array:
        """Return the minimising coefficients, which are zero outside the support."""
        factor, c = self._factor(support), np.zeros(len(self.column_norms))
        c[list(support)] = triangular_inverse(factor[:-1, :-1]) @ factor[:-1, -1]
        return c / self.column_norms

    def sum_of_squares(self, support: Support) -> float:
        """Return the least sum of squares that this support reaches, with the constant."""
        return float(self.constant + self._factor(support)[-1, -1] ** 2)

    def minimum(self, support: Support) -> float:
        """Return the least value that this support reaches: the transform of its sum of squares."""
        return float(self.transform(np.array(self.sum_of_squares(support))))

    def covariance_root(self, support: Support) -> Array:
        """Return a matrix L for which L Lᵀ is the covariance of the support's coefficients."""
        return triangular_inverse(self._factor(support)[:-1, :-1]) / self.column_norms[list(support), None]
