"""The exact solver, by a Cholesky factorisation of the samples' covariance K. `base` has the formulas."""

import torch
from torch import Tensor

from mfsindy.gp.covariance import Covariance
from mfsindy.gp.solvers.interface import (
    LOG_2PI,
    KernelExpansion,
    Posterior,
    Solver,
    cholesky,
    forward_solve,
    with_gradient,
)


class Dense(Solver):
    """The Cholesky solver. For `nlml`, x and y may have a leading dimension of independent blocks."""

    name = "dense"

    def nlml(self, covariance: Covariance) -> Tensor:
        """Return the exact negative log marginal likelihood, summed over the blocks."""
        gram = covariance.gram_with_slow_noise(self.x)
        with torch.no_grad():
            factor = cholesky(gram, covariance.noise)
            alpha = torch.cholesky_solve(self.y[..., None], factor)
            half_log_det = factor.diagonal(dim1=-2, dim2=-1).log().sum()
            value = 0.5 * (alpha[..., 0] * self.y).sum() + half_log_det + 0.5 * self.y.numel() * LOG_2PI
            # K⁻¹ - ααᵀ, which is twice ∂NLML/∂K. Its trace goes with the white noise.
            gradient = torch.cholesky_inverse(factor).mT.addcmul_(alpha, alpha.mT, value=-1)
            trace = gradient.diagonal(dim1=-2, dim2=-1).sum()
        return with_gradient(value, 0.5 * (gradient.flatten() @ gram.flatten() + trace * covariance.noise))

    def condition(self, covariance: Covariance) -> Posterior:
        """Return the exact posterior, which has a centre at every sample."""
        factor = cholesky(covariance.gram_with_slow_noise(self.x), covariance.noise)
        alpha = torch.cholesky_solve(self.y[:, None], factor)[:, 0]

        def explained_variance(cross: Tensor) -> Tensor:
            return forward_solve(factor, cross.T).square().sum(0)

        return KernelExpansion(covariance, self.x, alpha, explained_variance)
