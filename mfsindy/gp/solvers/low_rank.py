"""A Nyström solver whose rank follows from a bound on its error.

The signal's covariance is replaced by VVᵀ = K_xz K_zz⁻¹ K_zx, where z are m of the n samples x, the pivots of
a partial Cholesky factorisation. The Woodbury identity then only needs the inner matrix I + VᵀV/noise (m, m).
The posterior and the negative log marginal likelihood (NLML) are off by about tr(K_xx - VVᵀ)/noise nats, so
pivots are added until that ratio is small.
"""

import logging

import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from mfsindy.gp.covariance import Covariance
from mfsindy.gp.solvers.interface import (
    CHUNK,
    LOG_2PI,
    KernelExpansion,
    Posterior,
    Solver,
    cholesky,
    forward_solve,
    with_gradient,
)
from mfsindy.progress import heartbeat
from mfsindy.tuning import (
    GP_HIGHEST_RANK,
    GP_LEAST_RELATIVE_PIVOT,
    GP_LOW_RANK_POSTERIOR_ERROR,
    GP_LOW_RANK_TRAINING_ERROR,
    GP_PIVOT_BLOCK,
    GP_PIVOT_CANDIDATES,
)

log = logging.getLogger(__name__)


class LowRank(Solver):
    """The solver for many samples that are not a complete grid."""

    name = "low_rank"

    def nlml(self, covariance: Covariance) -> Tensor:
        """Return the NLML under K = VVᵀ + noise · I. Its gradient takes the pivots as fixed."""
        x, y, n = self.x, self.y, len(self.y)
        with torch.no_grad():
            noise = covariance.noise.detach()
            pivots, v = pivoted_cholesky(covariance, x, GP_LOW_RANK_TRAINING_ERROR * float(noise) / n)
            inner_factor = cholesky(v.T @ v / noise, 1.0)
            inner_inverse = torch.cholesky_inverse(inner_factor)
            weights = inner_inverse @ (v.T @ y) / noise
            alpha = (y - v @ weights) / noise  # K⁻¹y
            value = 0.5 * (alpha @ y + n * (noise.log() + LOG_2PI)) + inner_factor.diagonal().log().sum()
            # With G = (K⁻¹ - ααᵀ)/2 and W = K_xz K_zz⁻¹: ∂/∂K_xz = 2GW and ∂/∂K_zz = -WᵀGW. The second is
            # added to the pivots' rows of the first, since K_zz is those rows of K_xz.
            eye = torch.eye(len(pivots), dtype=x.dtype, device=x.device)
            whiten = forward_solve(v[pivots].tril(), eye)  # the inverse of the Cholesky factor of K_zz
            gradient = (v @ (inner_inverse @ whiten / noise)).addr_(alpha, weights @ whiten, alpha=-1)
            gradient[pivots] -= (
                0.5 * whiten.T @ (eye - inner_inverse - torch.outer(weights, weights)) @ whiten
            )
            noise_gradient = 0.5 * ((n - len(pivots) + inner_inverse.trace()) / noise - alpha @ alpha)  # tr G
        linearisation = gradient.flatten() @ covariance.gram(x, x[pivots]).flatten()
        return with_gradient(value, linearisation + noise_gradient * covariance.noise)

    def condition(self, covariance: Covariance) -> Posterior:
        """Return the posterior given all samples, with its centres at pivots among a random subset."""
        covariance = covariance.with_equivalent_white_noise(self.x)  # slow noise has no low rank
        x, y, noise = self.x, self.y, covariance.noise
        candidates = x[_fixed_uniform_draws(len(x), x).argsort()[:GP_PIVOT_CANDIDATES]]
        tolerance = GP_LOW_RANK_POSTERIOR_ERROR * float(noise) / len(x)
        pivots, v = pivoted_cholesky(covariance, candidates, tolerance)
        if len(pivots) == GP_HIGHEST_RANK:
            log.warning(
                "The low-rank solver stopped at rank %d; the surrogate is approximate.", GP_HIGHEST_RANK
            )
        centres = candidates[pivots]
        factor = v[pivots].tril()  # of K_zz
        # VᵀV and Vᵀy are summed over chunks, so that V is never held for all the samples.
        vt_v, vt_y = torch.zeros_like(factor), torch.zeros_like(factor[0])
        step = max(1024, CHUNK // len(pivots))
        for x_chunk, y_chunk in zip(x.split(step), y.split(step)):
            vt = forward_solve(factor, covariance.gram(x_chunk, centres).T)
            vt_v.addmm_(vt, vt.T)
            vt_y += vt @ y_chunk
            heartbeat()
        inner_factor = cholesky(vt_v / noise, 1.0)
        weights = torch.cholesky_solve(vt_y[:, None] / noise, inner_factor)
        weights = torch.linalg.solve_triangular(factor.T, weights, upper=True)[:, 0]

        def explained_variance(cross: Tensor) -> Tensor:
            whitened = forward_solve(factor, cross.T)
            return whitened.square().sum(0) - forward_solve(inner_factor, whitened).square().sum(0)

        return KernelExpansion(covariance, centres, weights, explained_variance)


def pivoted_cholesky(covariance: Covariance, x: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Return pivots (m,) and V (n, m) such that the mean of the diagonal of K_xx - VVᵀ is below `tolerance`.

    That diagonal is each sample's residual variance given the pivots. Candidates are drawn in proportion to
    it, a block at a time, which turns the work into matrix products.
    """
    n = len(x)
    highest_rank = min(n, GP_HIGHEST_RANK)
    residual_variance = covariance.variance.expand(n).clone()
    tolerance = max(tolerance, 1e-12 * float(covariance.variance))
    # The largest of weight/exponential are a weighted draw without replacement. Rolling renews the draw.
    exponentials = -_fixed_uniform_draws(n, x).log()
    vt = x.new_empty(highest_rank, n)
    pivots = []
    rank = 0
    while rank < highest_rank and (rank == 0 or residual_variance.mean() > tolerance):
        priority = residual_variance / exponentials.roll(rank)
        priority[residual_variance.argmax()] = torch.inf
        block = priority.topk(min(GP_PIVOT_BLOCK, n)).indices
        known = vt[:rank, block]
        residual_covariance = covariance.gram(x[block], x[block]) - known.T @ known
        # LAPACK's pivoted Cholesky orders the block, from 1, and stops before the pivots that are too small.
        least_pivot = GP_LEAST_RELATIVE_PIVOT * float(residual_variance.max())
        factor, order, taken, _ = dpstrf(residual_covariance.cpu().numpy(), lower=1, tol=least_pivot)
        taken = min(taken, highest_rank - rank)
        if taken == 0:
            break
        block = block[torch.as_tensor(order[:taken] - 1, device=x.device)]
        new_rows = covariance.gram(x[block], x) - vt[:rank, block].T @ vt[:rank]
        new_rows = forward_solve(x.new_tensor(factor[:taken, :taken]).tril(), new_rows)
        vt[rank : rank + taken] = new_rows
        residual_variance = (residual_variance - new_rows.square().sum(0)).clamp_min(0)
        pivots.append(block)
        rank += taken
    return torch.cat(pivots), vt[:rank].T


def _fixed_uniform_draws(n: int, like: Tensor) -> Tensor:
    """Return n uniform draws that are always the same, so that a resumed training picks the same pivots."""
    generator = torch.Generator().manual_seed(0)
    return torch.rand(n, generator=generator, dtype=like.dtype, device="cpu").to(like.device)
