"""Updates of the normal approximations by which the Kalman filter handles errors that are not normal.

Heavy tails, and noise whose level differs from run to run, are scale mixtures of normal errors. Their weights
are updated by variational expectation-maximisation. A censored sample, which only says that the value lies
beyond a limit, is replaced by a normal pseudo-observation by expectation propagation (Minka 2001).

Both need the smoother's adjoint u of each sample and its variance D. With the sample's variance H, its error
has the posterior mean H u and the variance H - H² D. Without that sample, the others would predict it with
the error u/D, whose variance is 1/D. The `logdet_gradient` is that of the Gauss-Newton step (see `filtered`).
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.noise import RELATIVE, WHITE, Noise, PseudoObservations, ScaleMixture
from mfsindy.tuning import KALMAN_CENSORING_Z_RANGE, KALMAN_LEAST_WHITE_VARIANCE


def reweight(filtered: Filtered, logdet_gradient: Array, added_kinds: Collection[str] = ()) -> Filtered:
    """Return the filter's pass after one update of the pseudo-observations and of each mixture.

    A mixture's update is only kept if it lowers the deviance, or if its kind is among the added ones.
    """
    if len(filtered.censored):
        filtered = Filtered(filtered.linearised, _update_pseudo_observations(filtered, logdet_gradient))
    for kind in (*filtered.noise.mixtures, *added_kinds):
        trial = Filtered(filtered.linearised, _update_mixture(filtered, logdet_gradient, kind))
        if kind in added_kinds or trial.minimum(logdet_gradient) < filtered.minimum(logdet_gradient):
            filtered = trial
    return filtered


def _update_mixture(filtered: Filtered, logdet_gradient: Array, kind: str) -> Noise:
    """Return the noise with the mixture of this kind, `heavy` or `runs`, fitted to the present errors."""
    noise, discretisation = filtered.noise, filtered.discretisation
    samples = discretisation.record.samples
    u, D = filtered.sample_adjoints(logdet_gradient), filtered.marginal_adjoint_variances[0]
    squares = np.where(samples.censored, 1, filtered.filter.H * (u * u - D) + 1).clip(0)  # E[error²]/H
    if kind in noise.mixtures:
        group = noise.mixtures[kind].group
        squares = squares / noise.mixtures[kind].weights[group]
    elif kind == "heavy":
        group = np.arange(len(samples))
    else:
        run = discretisation.mesh.run[discretisation.sample_node]
        group = np.unique(run * noise.values.shape[1] + samples.channel, return_inverse=True)[1]
    mixture, factor = ScaleMixture.fit(group, squares)
    white = (factor * noise.values[WHITE]).clip(KALMAN_LEAST_WHITE_VARIANCE)
    noise = noise.with_rows({WHITE: white, RELATIVE: factor * noise.values[RELATIVE]})
    return replace(noise, mixtures=noise.mixtures | {kind: mixture})


def _update_pseudo_observations(filtered: Filtered, logdet_gradient: Array) -> Noise:
    """Return the noise with pseudo-observations that act on the posterior as the censored samples do.

    The cavity distribution is the prediction of a sample's true value from all other samples. The
    pseudo-observation changes its mean and variance as much as knowing that the reading passed the limit.
    """
    censored, old = filtered.censored, filtered.noise.pseudo_observations
    side = filtered.discretisation.record.samples.censored[censored]
    u = filtered.sample_adjoints(logdet_gradient)[censored]
    D = filtered.filter.adjoint_variances[0][censored]
    cavity_mean = old.offsets - u / D  # less the limit
    cavity_variance = (1 / D - old.variances).clip(0)
    deviation = np.sqrt(cavity_variance + filtered.error_variances[censored])  # of the reading
    # The other samples predict that it is censored with the probability Φ(z).
    z = (side * cavity_mean / deviation).clip(*KALMAN_CENSORING_Z_RANGE)
    inverse_mills_ratio = np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
    # The pseudo-observation less the cavity's mean, and the variance of that difference.
    difference = side * deviation / (z + inverse_mills_ratio)
    variance = deviation**2 / (inverse_mills_ratio * (z + inverse_mills_ratio))
    correction = -np.sum(2 * log_ndtr(z) + difference**2 / variance + np.log(variance))
    new = PseudoObservations(cavity_mean + difference, variance - cavity_variance, float(correction))
    return replace(filtered.noise, pseudo_observations=new)
