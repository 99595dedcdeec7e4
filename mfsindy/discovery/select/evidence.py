"""The posterior weight of a law: its marginal likelihood by Laplace's method, times its prior probability.

A law is a system of differential equations with a given set of terms, its support. The deviance, -2 log
likelihood, is given as a `Quadratic` in the coefficients. A term's size s is the root mean square of
coefficient · term over that of its equation's left-hand side, the rate. The sizes have the prior

    p(s) ∝ N(s; 0, τ²) · (1 - (1 - ε) exp(-s²/2δ²))

The scale τ is common to all terms, and is integrated out on a grid. It is usually about one, and much more if
terms nearly cancel. The second factor makes the prior non-local (Johnson and Rossell, 2010): a term is seldom
much smaller than δ = SMALL_TERM_SIZE, so data that confines a coefficient to such sizes speaks against the
term. Its posterior mean is taken for each term by itself.

In the normal factor, a variable that stays far from zero is centred on its mean, as in (x - mean)², since its
origin is arbitrary.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import TermSizes
from mfsindy.likelihood.quadratic import Quadratic, Support, column_norms, qr_factor
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.prior import Prior
from mfsindy.tuning import SMALL_TERM_ODDS, SMALL_TERM_SIZE

# τ takes these values, whose probabilities fall as 1/τ.
_SCALES = 3.0 ** np.arange(12)
_SCALE_PENALTIES = -2 * np.log(1 / _SCALES / np.sum(1 / _SCALES))


def size_basis(sizes: TermSizes, centring: Centring, indices: Array) -> Array:
    """Return the matrix that takes the sizes of the centred terms to the coefficients with these indices."""
    rows, terms = np.divmod(indices, len(sizes.gram_root.T))
    basis = (
        centring.of_arbitrary_origins.centred_basis(indices)
        if centring.far_from_zero
        else np.eye(len(indices))
    )
    return basis * sizes.rate_sizes[rows] / column_norms(sizes.gram_root[:, terms] @ basis)


class Marginal(NamedTuple):
    """A law's weight, and the normal posterior of its coefficients at the likeliest τ."""

    deviance: float  # the least that the coefficients reach
    penalty: float  # -2 log of the law's prior probability and of Occam's factor
    mean: Array  # (support,)
    root: Array  # L, for which L Lᵀ is the covariance

    @property
    def score(self) -> float:
        """-2 log of the posterior probability, up to a constant."""
        return self.deviance + self.penalty


@dataclass(frozen=True, eq=False)
class Evidence:
    """Weighs any law on one quadratic. `sizes` are those of the terms and rates near the quadratic's fit."""

    quadratic: Quadratic
    prior: Prior
    sizes: TermSizes
    centring: Centring

    @cached_property
    def units(self) -> Array:
        """The value of each flattened coefficient at which its term is as large as the rate."""
        return (self.sizes.rate_sizes[:, None] / column_norms(self.sizes.gram_root)).ravel()

    def of(self, support: Support) -> Marginal:
        """Return the marginal of the law with this support."""
        quadratic, indices = self.quadratic, np.array(support, int)
        basis = size_basis(self.sizes, self.centring, indices)
        columns = (quadratic.design[:, indices] * quadratic.column_norms[indices]) @ basis
        upper = qr_factor(np.column_stack([columns, quadratic.response]))
        # The deviance is a function of the sum of squares, and its slope scales the information. Where
        # useless terms gain more by chance than they should, `penalty_factor` tempers the likelihood.
        squares = quadratic.constant + upper[-1, -1] ** 2
        step = 1e-6 * max(abs(squares), 1)
        deviance, further = quadratic.transform(squares + np.array([0, step])) / self.prior.penalty_factor
        upper *= np.sqrt((further - deviance) / step)
        if not np.isfinite(upper).all():
            return Marginal(np.inf, np.inf, np.zeros(len(indices)), basis)

        # Given τ, -2 log of Occam's factor is Σ log(1 + τ²d²) + z²/(1 + τ²d²). d are the design's singular
        # values, and z is the response along its singular vectors.
        left, singular, right = np.linalg.svd(upper[:-1, :-1])
        signal = left.T @ upper[:-1, -1]
        ratios = 1 + np.outer(_SCALES, singular) ** 2  # of prior to posterior variance, for each τ
        by_scale = (np.log(ratios) + signal**2 / ratios).sum(1) + _SCALE_PENALTIES
        k = by_scale.argmin()
        occam = by_scale[k] - 2 * np.log(np.exp((by_scale[k] - by_scale) / 2).sum())
        deviations = _SCALES[k] / np.sqrt(ratios[k])
        root = basis @ right.T * deviations
        mean = root @ (deviations * singular * signal)
        occam += self._penalty_for_small_terms(indices, mean, root)
        return Marginal(float(deviance), float(occam) + self.prior.improbability(support), mean, root)

    def _penalty_for_small_terms(self, indices: Array, mean: Array, root: Array) -> float:
        """Return -2 log E(1 - (1 - ε) exp(-s²/2δ²)), summed over the terms that a law may do without."""
        least = SMALL_TERM_SIZE * self.units[indices]
        variances = np.sum((root / least[:, None]) ** 2, 1)
        log_overlaps = -(np.log1p(variances) + (mean / least) ** 2 / (1 + variances)) / 2
        means = 1 - (1 - SMALL_TERM_ODDS) * np.exp(log_overlaps)
        return -2 * float(np.log(means[~self.prior.forced[indices]]).sum())
