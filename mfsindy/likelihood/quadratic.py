"""A deviance that is quadratic in the coefficients, kept as a least-squares problem.

Normal equations would square the condition number, and powers of a state that lies far from its origin, as
a temperature in kelvin does, are close to collinear.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from mfsindy.data.observations import Array

Support = tuple[int, ...]
"""The sorted indices of the terms in use, among the flattened coefficients (equations, terms)."""

Scale = Callable[[Array], Array]


def qr_factor(rows: Array) -> Array:
    """The square R of rows = QR."""
    k = rows.shape[1]
    if len(rows) < k:
        rows = np.vstack([rows, np.zeros((k - len(rows), k))])
    return np.where(_upper(k), lapack.dgeqrt(min(k, 16), rows)[0][:k], 0.0) if k else np.zeros((0, 0))


@lru_cache(128)
def _upper(size: int) -> Array:
    """`np.triu` would build this mask anew each time, which takes longer than a small factorisation."""
    return ~np.tri(size, k=-1, dtype=bool)


def profile_out(rows: Array, kept: int) -> Array:
    """A triangle's rows [R | target] for its first columns, with the others refitted."""
    if (others := rows.shape[1] - 1 - kept) == 0:
        return rows
    return qr_factor(np.hstack([rows[:, kept:-1], rows[:, :kept], rows[:, -1:]]))[others:-1, others:]


def triangular_inverse(upper: Array) -> Array:
    return lapack.dtrtri(upper)[0] if len(upper) else upper


def column_norms(columns: Array) -> Array:
    """Without overflow, and one in place of zero."""
    peaks = np.abs(columns).max(0, initial=0)
    peaks = np.where(peaks > 0, peaks, 1.0)
    return peaks * np.linalg.norm(columns / peaks, axis=0).clip(1)


def gram_root(gram: Array, ridge: float = 1e-13) -> Array:
    """An upper triangle R with RᵀR = gram, but for a relative ridge."""
    size = np.sqrt(np.abs(gram.diagonal()))
    size = np.where(size > 0, size, 1.0)
    spectrum, basis = np.linalg.eigh(gram / np.outer(size, size))
    return qr_factor(np.sqrt(spectrum.clip(0) + ridge)[:, None] * basis.T) * size


@dataclass(frozen=True)
class Quadratic:
    """scale(floor + |target - root (units·c)|²), where the columns of the root have unit length."""

    root: Array
    scales: Array
    target: Array
    constant: float
    transform: Scale = lambda misfit: misfit

    @classmethod
    def of(cls, root: Array, target: Array, floor: float, scale: Scale = lambda x: x) -> "Quadratic":
        units = column_norms(root)
        return cls(root / units, units, target, floor, scale)

    @classmethod
    def of_gram(cls, gram: Array, moment: Array, constant: float, scale: Scale = lambda x: x) -> "Quadratic":
        """From constant - 2 c·moment + cᵀ gram c."""
        root = gram_root(gram, 1e-12)
        target = triangular_inverse(root).T @ moment
        return cls.of(root, target, constant - float(target @ target), scale)

    def _reduced(self, support: Support) -> Array:
        return qr_factor(np.column_stack([self.root[:, list(support)], self.target]))

    def solve(self, support: Support) -> Array:
        """The best coefficients, which are zero outside the support."""
        reduced, c = self._reduced(support), np.zeros(len(self.scales))
        c[list(support)] = triangular_inverse(reduced[:-1, :-1]) @ reduced[:-1, -1]
        return c / self.scales

    def sum_of_squares(self, support: Support) -> float:
        return float(self.constant + self._reduced(support)[-1, -1] ** 2)

    def minimum(self, support: Support) -> float:
        return float(self.transform(np.array(self.sum_of_squares(support))))

    def covariance_root(self, support: Support) -> Array:
        """A square root of the covariance of the support's coefficients."""
        return triangular_inverse(self._reduced(support)[:-1, :-1]) / self.scales[list(support), None]
