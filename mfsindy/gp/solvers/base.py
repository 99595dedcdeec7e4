"""The interface that every likelihood solver implements."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mfsindy.gp.covariance import Covariance, Operator, restrict
from mfsindy.progress import heartbeat

LOG_2PI = math.log(2 * math.pi)
CHUNK = 2**19  # matrix entries worked on at once; small enough to stay in cache

Moments = tuple[list[Tensor], list[Tensor]]


class Posterior(ABC):
    @abstractmethod
    def predict(self, x: Tensor, operators: Sequence[Operator], variances: int = 0) -> Moments:
        """Means (n,) of all operators at x (n, columns), and variances of the first `variances`."""


class Solver(ABC):
    """Holds inputs x (n, columns) and standardised outputs y (n,)."""

    name: str

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.x, self.y = x, y

    @abstractmethod
    def nlml(self, covariance: Covariance) -> Tensor:
        """The negative log marginal likelihood, differentiable in the covariance's parameters."""

    @abstractmethod
    def condition(self, covariance: Covariance) -> Posterior: ...


def with_gradient(value: Tensor, linear: Tensor) -> Tensor:
    """`value`, with the gradient of `linear`.

    Solvers work out ∂NLML/∂K by hand and pass Σ (∂NLML/∂K) ∘ K, so that autograd only ever
    sees the kernel and never a factorisation.
    """
    return value.detach() + (linear - linear.detach())


def cholesky(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    """The factor of matrix + diagonal · I, with more on the diagonal only if rounding demands it."""
    for boost in (1, 1e2, 1e4, 1e6):
        shifted = matrix.clone()
        shifted.diagonal(dim1=-2, dim2=-1).add_(boost * diagonal)
        factor, failed = torch.linalg.cholesky_ex(shifted)
        if not failed.any():
            return factor
    raise FloatingPointError("the kernel matrix is not positive definite")


def forward_solve(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right, upper=False)


def in_chunks(
    predict: Callable[[Tensor, Sequence[Operator]], Moments],
    x: Tensor,
    operators: Sequence[Operator],
    width: int,
) -> Moments:
    """Call `predict` on few enough rows at a time that rows × width stays small."""
    step = max(256, CHUNK // width)
    parts = []
    for start in range(0, len(x), step):
        rows = slice(start, start + step)
        parts.append(predict(x[rows], restrict(operators, rows)))
        heartbeat()
    means, variances = ([torch.cat(pieces) for pieces in zip(*moment)] for moment in zip(*parts))
    return means, variances


@dataclass(frozen=True)
class KernelExpansion(Posterior):
    """A posterior whose mean is Σ weight · k(x, centre)."""

    covariance: Covariance
    centres: Tensor
    weights: Tensor
    explained: Callable[[Tensor], Tensor]  # cross-covariance (n, centres) -> variance removed (n,)

    def predict(self, x: Tensor, operators: Sequence[Operator], variances: int = 0) -> Moments:
        def chunk(x: Tensor, operators: Sequence[Operator]) -> Moments:
            cross = self.covariance.cross(x, self.centres, operators)
            prior = [self.covariance.prior_variance(op) for op in operators[:variances]]
            return [k @ self.weights for k in cross], [p - self.explained(k) for p, k in zip(prior, cross)]

        return in_chunks(chunk, x, operators, len(self.centres))
