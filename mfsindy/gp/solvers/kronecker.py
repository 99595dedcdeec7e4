"""The exact solver for a product kernel on a complete grid: K = variance · K₁ ⊗ K₂ ⊗ ..."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mfsindy.gp.covariance import Covariance, Operator, Product
from mfsindy.gp.solvers.base import LOG_2PI, Moments, Posterior, Solver, in_chunks, with_gradient
from mfsindy.gp.solvers.low_rank import pivoted_cholesky

_LONGEST_EIGH = 1500


def _along_axes(matrices: Sequence[Tensor], array: Tensor) -> Tensor:
    """Apply one matrix (new, old) along each axis."""
    for matrix in matrices:
        array = torch.tensordot(array, matrix, dims=([0], [1]))
    return array


def _outer(vectors: Sequence[Tensor]) -> Tensor:
    product = vectors[0]
    for vector in vectors[1:]:
        product = product[..., None] * vector
    return product


class Kronecker(Solver):
    """x holds the nodes in order, the last axis running fastest."""

    name = "kronecker"

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.axes = [column.unique() for column in x.T]
        super().__init__(x, y.reshape([len(axis) for axis in self.axes]))

    def nlml(self, covariance: Covariance) -> Tensor:
        (part,) = covariance.parts
        factors = [part.factor(i, axis, axis) for i, axis in enumerate(self.axes)]
        # The gradient is written out: autograd through eigh divides by gaps that are near zero.
        with torch.no_grad():
            spectra, bases = zip(*(_eigh(factor) for factor in factors))
            signal = _outer(spectra)
            inverse = 1 / (part.variance * signal + covariance.noise)
            rotated = _along_axes([basis.T for basis in bases], self.y)
            alpha = rotated * inverse
            value = 0.5 * ((alpha * rotated).sum() - inverse.log().sum() + self.y.numel() * LOG_2PI)
            diagonal = 0.5 * (inverse - alpha * alpha)
            slopes = []
            for i, basis in enumerate(bases):
                others = _outer([alpha.new_ones(1), *spectra[:i], *spectra[i + 1 :]]).flatten()
                a, d = (t.movedim(i, 0).reshape(len(basis), -1) for t in (alpha, inverse))
                slopes.append(
                    0.5 * part.variance * basis @ ((d @ others).diag() - (a * others) @ a.T) @ basis.T
                )
        linear = diagonal.sum() * covariance.noise + (diagonal * signal).sum() * part.variance
        return with_gradient(value, sum(((s * f).sum() for s, f in zip(slopes, factors)), linear))

    def condition(self, covariance: Covariance) -> Posterior:
        (part,) = covariance.parts
        spectra, bases = zip(*(_axis_spectrum(part, i, axis) for i, axis in enumerate(self.axes)))
        inverse = 1 / (part.variance * _outer(spectra) + covariance.noise)
        alpha = _along_axes([basis.T for basis in bases], self.y) * inverse
        return _GridPosterior(part, self.axes, bases, alpha, inverse)


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    spectrum, basis = torch.linalg.eigh(matrix)
    return spectrum.clamp_min(0), basis


def _axis_spectrum(part: Product, i: int, axis: Tensor) -> tuple[Tensor, Tensor]:
    """On a long axis, only the eigenpairs that stand above rounding."""
    if len(axis) <= _LONGEST_EIGH:
        return _eigh(part.factor(i, axis, axis))
    one = axis.new_ones(())
    alone = Covariance((Product(part.kernel, one, part.lengths[i : i + 1]),), one)
    basis, singular, _ = torch.linalg.svd(pivoted_cholesky(alone, axis[:, None], 0)[1], full_matrices=False)
    return singular.square(), basis


@dataclass(frozen=True)
class _GridPosterior(Posterior):
    part: Product
    axes: Sequence[Tensor]
    bases: Sequence[Tensor]
    alpha: Tensor  # K⁻¹y in the eigenbasis
    inverse: Tensor  # the eigenvalues of K⁻¹

    def predict(self, x: Tensor, operators: Sequence[Operator], variances: int = 0) -> Moments:
        def chunk(x: Tensor, operators: Sequence[Operator]) -> Moments:
            nodes, where = zip(*(column.unique(return_inverse=True) for column in x.T))
            means, spreads, scale = [], [], self.part.variance
            for k, operator in enumerate(operators):
                ((orders, weight),) = operator.items()
                rows = [
                    self.part.factor(i, nodes[i], self.axes[i], n) @ self.bases[i]
                    for i, n in enumerate(orders)
                ]
                means.append(weight * scale * _at_points(rows, where, self.alpha))
                if k < variances:
                    explained = _at_points([row.square() for row in rows], where, self.inverse)
                    spreads.append(self.part.prior_variance(operator) - (weight * scale) ** 2 * explained)
            return means, spreads

        if _is_gridded([len(column.unique()) for column in x.T], len(x)):
            return chunk(x, operators)
        return in_chunks(chunk, x, operators, max(*map(len, self.axes), self.alpha[0].numel()))


def _is_gridded(sizes: Sequence[int], points: int) -> bool:
    return math.prod(sizes) <= 4 * points


def _at_points(rows: Sequence[Tensor], where: Sequence[Tensor], array: Tensor) -> Tensor:
    """Contract each axis of the array with, for point p, the row `rows[axis][where[axis][p]]`."""
    if _is_gridded([len(row) for row in rows], len(where[0])):
        return _along_axes(rows, array)[tuple(where)]
    array = torch.tensordot(rows[0], array, dims=1)[where[0]]
    for row, index in zip(rows[1:], where[1:]):
        array = torch.einsum("pi,pi...->p...", row[index], array)
    return array
