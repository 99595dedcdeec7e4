"""The exact solver for a product kernel on a complete grid (Saatçi, 2011).

There the samples' covariance is K = variance · K₁ ⊗ K₂ ⊗ ... + noise · I, with one small matrix for each
axis. If Kᵢ = QᵢΛᵢQᵢᵀ, then K has the eigenvectors Q₁ ⊗ Q₂ ⊗ ... and the eigenvalues
variance · Λ₁ ⊗ Λ₂ ⊗ ... + noise, so it is never formed. A spectrum is the diagonal of a Λᵢ, a basis is a Qᵢ,
and α is K⁻¹y in the basis of K's eigenvectors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mfsindy.gp.covariance import Covariance, Operator, ProductKernel
from mfsindy.gp.solvers.interface import LOG_2PI, Moments, Posterior, Solver, predict_in_chunks, with_gradient
from mfsindy.gp.solvers.low_rank import pivoted_cholesky
from mfsindy.tuning import GP_LONGEST_FULL_EIGENBASIS

_MOST_NODES_PER_POINT = 4  # of a grid that is computed whole, in order to pick some points from it


class Kronecker(Solver):
    """The solver for a grid. The rows of x are its nodes in order, the last axis running fastest."""

    name = "kronecker"

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.axes = [column.unique() for column in x.T]
        super().__init__(x, y.reshape([len(axis) for axis in self.axes]))

    def nlml(self, covariance: Covariance) -> Tensor:
        """Return the exact negative log marginal likelihood.

        Its gradient is written out, since autograd through `eigh` divides by gaps between eigenvalues, which
        are near zero.
        """
        (part,) = covariance.parts
        factors = [part.factor(i, axis, axis) for i, axis in enumerate(self.axes)]
        with torch.no_grad():
            spectra, bases = zip(*(_eigh(factor) for factor in factors))
            spectrum = _outer_product(spectra)
            inverse = 1 / (part.variance * spectrum + covariance.noise)
            rotated = _multiply_along_axes([basis.T for basis in bases], self.y)
            alpha = rotated * inverse
            value = 0.5 * ((alpha * rotated).sum() - inverse.log().sum() + self.y.numel() * LOG_2PI)
            diagonal = 0.5 * (inverse - alpha * alpha)  # of ∂NLML/∂K, in the basis of the eigenvectors
            gradients = []  # ∂NLML/∂Kᵢ
            for i, basis in enumerate(bases):
                others = _outer_product([alpha.new_ones(1), *spectra[:i], *spectra[i + 1 :]]).flatten()
                alpha_rows = alpha.movedim(i, 0).reshape(len(basis), -1)
                inverse_rows = inverse.movedim(i, 0).reshape(len(basis), -1)
                in_basis = (inverse_rows @ others).diag() - (alpha_rows * others) @ alpha_rows.T
                gradients.append(0.5 * part.variance * basis @ in_basis @ basis.T)
        linearisation = diagonal.sum() * covariance.noise + (diagonal * spectrum).sum() * part.variance
        for gradient, factor in zip(gradients, factors):
            linearisation = linearisation + (gradient * factor).sum()
        return with_gradient(value, linearisation)

    def condition(self, covariance: Covariance) -> Posterior:
        """Return the exact posterior."""
        (part,) = covariance.parts
        spectra, bases = zip(*(_axis_eigenpairs(part, i, axis) for i, axis in enumerate(self.axes)))
        inverse = 1 / (part.variance * _outer_product(spectra) + covariance.noise)
        alpha = _multiply_along_axes([basis.T for basis in bases], self.y) * inverse
        return _GridPosterior(part, self.axes, bases, alpha, inverse)


@dataclass(frozen=True)
class _GridPosterior(Posterior):
    """A posterior that is evaluated one axis at a time."""

    part: ProductKernel
    axes: Sequence[Tensor]  # the coordinates of the samples' grid
    bases: Sequence[Tensor]
    alpha: Tensor
    inverse: Tensor  # the eigenvalues of K⁻¹

    def predict(self, x: Tensor, operators: Sequence[Operator], variance_count: int = 0) -> Moments:
        """Return the moments. Each operator has to be a single derivative, as those of a plain GP are."""

        def predict_chunk(x: Tensor, operators: Sequence[Operator]) -> Moments:
            coordinates, indices = zip(*(column.unique(return_inverse=True) for column in x.T))
            means, variances = [], []
            for number, operator in enumerate(operators):
                ((orders, weight),) = operator.items()
                scale = weight * self.part.variance
                cross = [
                    self.part.factor(i, coordinates[i], self.axes[i], order) @ self.bases[i]
                    for i, order in enumerate(orders)
                ]
                means.append(scale * _contract_at_points(cross, indices, self.alpha))
                if number < variance_count:
                    explained = _contract_at_points([k.square() for k in cross], indices, self.inverse)
                    variances.append(self.part.prior_variance(operator) - scale**2 * explained)
            return means, variances

        if _is_nearly_a_grid([len(column.unique()) for column in x.T], len(x)):
            return predict_chunk(x, operators)
        width = max(*map(len, self.axes), self.alpha[0].numel())
        return predict_in_chunks(predict_chunk, x, operators, width)


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the spectrum and the basis, without the negative eigenvalues that round-off leaves."""
    spectrum, basis = torch.linalg.eigh(matrix)
    return spectrum.clamp_min(0), basis


def _axis_eigenpairs(part: ProductKernel, i: int, axis: Tensor) -> tuple[Tensor, Tensor]:
    """Return the spectrum and the basis of Kᵢ. On a long axis, only the pairs above round-off are kept."""
    if len(axis) <= GP_LONGEST_FULL_EIGENBASIS:
        return _eigh(part.factor(i, axis, axis))
    one = axis.new_ones(())
    along_axis = Covariance((ProductKernel(part.kernel, one, part.lengths[i : i + 1]),), one)
    _, root = pivoted_cholesky(along_axis, axis[:, None], 0)
    basis, singular_values, _ = torch.linalg.svd(root, full_matrices=False)
    return singular_values.square(), basis


def _multiply_along_axes(matrices: Sequence[Tensor], array: Tensor) -> Tensor:
    """Return the array with one matrix (new size, old size) applied along each of its axes."""
    for matrix in matrices:
        array = torch.tensordot(array, matrix, dims=([0], [1]))
    return array


def _outer_product(vectors: Sequence[Tensor]) -> Tensor:
    product = vectors[0]
    for vector in vectors[1:]:
        product = product[..., None] * vector
    return product


def _is_nearly_a_grid(sizes: Sequence[int], points: int) -> bool:
    """Return whether the points fill much of the grid of their coordinates, which has these sizes."""
    return math.prod(sizes) <= _MOST_NODES_PER_POINT * points


def _contract_at_points(matrices: Sequence[Tensor], indices: Sequence[Tensor], array: Tensor) -> Tensor:
    """Return for each point p the array with each axis i contracted with `matrices[i][indices[i][p]]`."""
    if _is_nearly_a_grid([len(matrix) for matrix in matrices], len(indices[0])):
        return _multiply_along_axes(matrices, array)[tuple(indices)]
    array = torch.tensordot(matrices[0], array, dims=1)[indices[0]]
    for matrix, index in zip(matrices[1:], indices[1:]):
        array = torch.einsum("pi,pi...->p...", matrix[index], array)
    return array
