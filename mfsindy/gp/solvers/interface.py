"""The interface of the Gaussian-process solvers, and the linear algebra that they have in common.

With K the covariance of the n samples y, noise included, and α = K⁻¹y, a solver gives the negative log
marginal likelihood and the posterior (Rasmussen and Williams, 2006):

    NLML = (yᵀα + log det K + n log 2π)/2,        ∂NLML/∂K = (K⁻¹ - ααᵀ)/2,
    mean = kᵀα,                                   variance = prior variance - kᵀK⁻¹k,

where k is the covariance of the samples with the value or derivative that is predicted.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mfsindy.gp.covariance import Covariance, Operator, operators_at
from mfsindy.progress import heartbeat
from mfsindy.tuning import GP_CHOLESKY_DIAGONAL_FACTORS

LOG_2PI = math.log(2 * math.pi)
CHUNK = 2**19  # matrix entries worked on at once; small enough to stay in cache

Moments = tuple[list[Tensor], list[Tensor]]
"""Posterior means (n,) of some operators, and the variances (n,) of the first few of them."""


class Posterior(ABC):
    """A Gaussian process that has been conditioned on samples."""

    @abstractmethod
    def predict(self, x: Tensor, operators: Sequence[Operator], variance_count: int = 0) -> Moments:
        """Return all operators' means at x (n, columns), and the variances of the first `variance_count`."""


class Solver(ABC):
    """Inputs x (n, columns) and standardised values y (n,), with a way to solve for them."""

    name: str  # its value of `trainer.solver`

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.x, self.y = x, y

    @abstractmethod
    def nlml(self, covariance: Covariance) -> Tensor:
        """Return the negative log marginal likelihood, differentiable in the covariance's parameters."""

    @abstractmethod
    def condition(self, covariance: Covariance) -> Posterior:
        """Return the posterior given the samples."""


def with_gradient(value: Tensor, linearisation: Tensor) -> Tensor:
    """Return a tensor that equals `value` and has the gradient of `linearisation`.

    Solvers work out ∂NLML/∂K by hand and pass Σ (∂NLML/∂K) ∘ K, so that autograd only ever
    sees the kernel and never a factorisation.
    """
    return value.detach() + (linearisation - linearisation.detach())


def cholesky(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    """Return the lower factor of matrix + diagonal · I, with a larger diagonal if round-off demands it."""
    for multiple in GP_CHOLESKY_DIAGONAL_FACTORS:
        shifted = matrix.clone()
        shifted.diagonal(dim1=-2, dim2=-1).add_(multiple * diagonal)
        factor, failed = torch.linalg.cholesky_ex(shifted)
        if not failed.any():
            return factor
    raise FloatingPointError("the kernel matrix is not positive definite")


def forward_solve(factor: Tensor, right: Tensor) -> Tensor:
    """Return factor⁻¹ · right for a lower triangular factor."""
    return torch.linalg.solve_triangular(factor, right, upper=False)


def predict_in_chunks(
    predict: Callable[[Tensor, Sequence[Operator]], Moments],
    x: Tensor,
    operators: Sequence[Operator],
    width: int,
) -> Moments:
    """Return `predict` at all of x, calling it on few enough rows at a time that rows × width stays small."""
    step = max(256, CHUNK // width)
    chunks = []
    for start in range(0, len(x), step):
        rows = slice(start, start + step)
        chunks.append(predict(x[rows], operators_at(operators, rows)))
        heartbeat()
    means, variances = zip(*chunks)
    return [torch.cat(pieces) for pieces in zip(*means)], [torch.cat(pieces) for pieces in zip(*variances)]


@dataclass(frozen=True)
class KernelExpansion(Posterior):
    """A posterior whose mean is Σ weight · k(x, centre)."""

    covariance: Covariance
    centres: Tensor
    weights: Tensor
    # Takes the covariance (n, centres) with the centres, and returns prior less posterior variance (n,).
    explained_variance: Callable[[Tensor], Tensor]

    def predict(self, x: Tensor, operators: Sequence[Operator], variance_count: int = 0) -> Moments:
        """Return the moments, from the covariance of each operator with the centres."""

        def predict_chunk(x: Tensor, operators: Sequence[Operator]) -> Moments:
            cross = self.covariance.cross(x, self.centres, operators)
            priors = [self.covariance.prior_variance(operator) for operator in operators[:variance_count]]
            means = [k @ self.weights for k in cross]
            return means, [prior - self.explained_variance(k) for prior, k in zip(priors, cross)]

        return predict_in_chunks(predict_chunk, x, operators, len(self.centres))
