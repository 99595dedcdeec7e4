"""The exact Cholesky solver. Leading dimensions of x and y are independent blocks."""

import torch
from torch import Tensor

from mfsindy.gp.covariance import Covariance
from mfsindy.gp.solvers.base import (
    LOG_2PI,
    KernelExpansion,
    Posterior,
    Solver,
    cholesky,
    forward_solve,
    with_gradient,
)


class Dense(Solver):
    name = "dense"

    def nlml(self, covariance: Covariance) -> Tensor:
        gram = covariance.of_samples(self.x)
        with torch.no_grad():
            factor = cholesky(gram, covariance.noise)
            alpha = torch.cholesky_solve(self.y[..., None], factor)
            half_log_det = factor.diagonal(dim1=-2, dim2=-1).log().sum()
            value = 0.5 * (alpha[..., 0] * self.y).sum() + half_log_det + 0.5 * self.y.numel() * LOG_2PI
            # ∂NLML/∂K = (K⁻¹ - ααᵀ)/2
            slope = torch.cholesky_inverse(factor).mT.addcmul_(alpha, alpha.mT, value=-1)
            trace = slope.diagonal(dim1=-2, dim2=-1).sum()
        return with_gradient(value, 0.5 * (slope.flatten() @ gram.flatten() + trace * covariance.noise))

    def condition(self, covariance: Covariance) -> Posterior:
        factor = cholesky(covariance.of_samples(self.x), covariance.noise)
        alpha = torch.cholesky_solve(self.y[:, None], factor)[:, 0]
        return KernelExpansion(
            covariance, self.x, alpha, lambda k: forward_solve(factor, k.T).square().sum(0)
        )
