"""A Nyström solver whose rank follows from a bound on its error.

With K ≈ VVᵀ, the posterior and the NLML are off by about tr(K - VVᵀ)/noise nats, so pivots
are added until that ratio is small.
"""

import logging

import torch
from scipy.linalg.lapack import dpstrf
from torch import Tensor

from mfsindy.gp.covariance import Covariance
from mfsindy.gp.solvers.base import (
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

log = logging.getLogger(__name__)

MAX_RANK = 3000
_TRAINING_NATS = 1.0
_POSTERIOR_NATS = 1e-3
_BLOCK = 96
_PIVOT_CANDIDATES = 8000


def _uniform(n: int, like: Tensor) -> Tensor:
    """Always the same draws, so that a resumed run picks the same pivots."""
    generator = torch.Generator().manual_seed(0)
    return torch.rand(n, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


def pivoted_cholesky(covariance: Covariance, x: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Pivots (m,) and V (n, m) that leave a mean diagonal below `tolerance`.

    Candidates are drawn a block at a time, in proportion to what is left of their variance,
    which turns the work into matrix products.
    """
    n, most = len(x), min(len(x), MAX_RANK)
    left = covariance.variance.expand(n).clone()
    tolerance = max(tolerance, 1e-12 * float(covariance.variance))
    clock = -_uniform(n, x).log()
    rows, pivots, rank = x.new_empty(most, n), [], 0
    while rank < most and (rank == 0 or left.mean() > tolerance):
        priority = left / clock.roll(rank)
        priority[left.argmax()] = torch.inf
        block = priority.topk(min(_BLOCK, n)).indices
        known = rows[:rank, block]
        residual = covariance.gram(x[block], x[block]) - known.T @ known
        # Pivots far below the largest one left would amplify rounding errors.
        factor, order, taken, _ = dpstrf(residual.cpu().numpy(), lower=1, tol=0.01 * float(left.max()))
        if (taken := min(taken, most - rank)) == 0:
            break
        block = block[torch.as_tensor(order[:taken] - 1, device=x.device)]
        fresh = covariance.gram(x[block], x) - rows[:rank, block].T @ rows[:rank]
        fresh = forward_solve(x.new_tensor(factor[:taken, :taken]).tril(), fresh)
        rows[rank : rank + taken] = fresh
        left = (left - fresh.square().sum(0)).clamp_min(0)
        pivots.append(block)
        rank += taken
    return torch.cat(pivots), rows[:rank].T


class LowRank(Solver):
    name = "low_rank"

    def nlml(self, covariance: Covariance) -> Tensor:
        x, y, n = self.x, self.y, len(self.y)
        with torch.no_grad():
            noise = covariance.noise.detach()
            pivots, v = pivoted_cholesky(covariance, x, _TRAINING_NATS * float(noise) / n)
            inner = cholesky(v.T @ v / noise, 1.0)
            inverse = torch.cholesky_inverse(inner)
            weights = inverse @ (v.T @ y) / noise
            alpha = (y - v @ weights) / noise
            value = 0.5 * (alpha @ y + n * (noise.log() + LOG_2PI)) + inner.diagonal().log().sum()
            # With G = (K⁻¹ - ααᵀ)/2 and W = K_xz K_zz⁻¹: ∂/∂K_xz = 2GW and ∂/∂K_zz = -WᵀGW.
            eye = torch.eye(len(pivots), dtype=x.dtype, device=x.device)
            whiten = forward_solve(v[pivots].tril(), eye)
            slope = (v @ (inverse @ whiten / noise)).addr_(alpha, weights @ whiten, alpha=-1)
            slope[pivots] -= 0.5 * whiten.T @ (eye - inverse - torch.outer(weights, weights)) @ whiten
            trace = 0.5 * ((n - len(pivots) + inverse.trace()) / noise - alpha @ alpha)
        linear = slope.flatten() @ covariance.gram(x, x[pivots]).flatten()
        return with_gradient(value, linear + trace * covariance.noise)

    def condition(self, covariance: Covariance) -> Posterior:
        covariance = covariance.whitened(self.x)  # slow noise has no low rank
        x, y, noise = self.x, self.y, covariance.noise
        candidates = x[_uniform(len(x), x).argsort()[:_PIVOT_CANDIDATES]]
        pivots, v = pivoted_cholesky(covariance, candidates, _POSTERIOR_NATS * float(noise) / len(x))
        if len(pivots) == MAX_RANK:
            log.warning("The low-rank solver stopped at rank %d; the surrogate is approximate.", MAX_RANK)
        centres, factor = candidates[pivots], v[pivots].tril()
        precision, projected = torch.zeros_like(factor), torch.zeros_like(factor[0])
        step = max(1024, CHUNK // len(pivots))
        for xs, ys in zip(x.split(step), y.split(step)):
            features = forward_solve(factor, covariance.gram(xs, centres).T)
            precision.addmm_(features, features.T)
            projected += features @ ys
            heartbeat()
        inner = cholesky(precision / noise, 1.0)
        weights = torch.cholesky_solve(projected[:, None] / noise, inner)
        weights = torch.linalg.solve_triangular(factor.T, weights, upper=True)[:, 0]

        def explained(cross: Tensor) -> Tensor:
            features = forward_solve(factor, cross.T)
            return features.square().sum(0) - forward_solve(inner, features).square().sum(0)

        return KernelExpansion(covariance, centres, weights, explained)
