"""Updates of the normal approximations by which the Kalman filter handles errors that are not normal.

Heavy tails, and noise whose size differs from run (experiment) to run, are scale mixtures of normal errors:
each group of samples has a weight that divides its variance. The weights are updated by variational
expectation-maximisation. A censored sample, which only says that the value lies beyond a limit, is replaced
by a normal pseudo-observation by expectation propagation (Minka 2001).

Let Σ be the covariance of all residuals y. Both updates need each sample's adjoint u, its entry of Σ⁻¹ y, and
the variance D of u, which the smoother gives. If a sample's independent error has the prior variance H, then
its posterior mean is H u and its posterior variance H - H² D. Without that sample, the others would predict
it with the error u/D, whose variance is 1/D.

A `Filtered` is one pass of the filter under one noise model. Both u and the deviance (-2 log likelihood) are
taken after a Gauss-Newton step of θ, the ODE's coefficients and nonlinear parameters, and that deviance is
the pass's `minimum_deviance`. The step needs the gradient of log det Σ in θ, the `logdet_gradient`. It is
costly, so the caller computes it once, and every function here hands it on unchanged.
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

    A mixture's update is only kept if it lowers the deviance. `added_kinds` names mixtures that the noise is
    to gain, and those are kept in any case.
    """
    if len(filtered.censored):
        filtered = Filtered(filtered.linearised, _update_pseudo_observations(filtered, logdet_gradient))
    for kind in (*filtered.noise.mixtures, *added_kinds):
        trial = Filtered(filtered.linearised, _update_mixture(filtered, logdet_gradient, kind))
        if kind in added_kinds or trial.minimum_deviance(logdet_gradient) < filtered.minimum_deviance(
            logdet_gradient
        ):
            filtered = trial
    return filtered


def _update_mixture(filtered: Filtered, logdet_gradient: Array, kind: str) -> Noise:
    """Return the noise with the mixture of this kind fitted to the present errors.

    The kind `heavy` has a group for each sample. The kind `runs` has one for each channel in each run, where
    a channel is one measured quantity in one data set.
    """
    noise, discretisation = filtered.noise, filtered.discretisation
    samples = discretisation.record.samples
    u = filtered.sample_adjoints(logdet_gradient)
    # Parameters that differ by run are integrated out of D, since fitting them makes the noise look smaller.
    marginal_D = filtered.marginal_adjoint_variances.of_samples
    # E[error²]/H, which is taken as 1 for a censored sample.
    squares = np.where(samples.censored, 1, filtered.filter.H * (u * u - marginal_D) + 1).clip(0)
    if kind in noise.mixtures:
        group = noise.mixtures[kind].group
        squares = squares / noise.mixtures[kind].weights[group]
    elif kind == "heavy":
        group = np.arange(len(samples))
    else:
        run = discretisation.mesh.run[discretisation.sample_node]
        channel_count = noise.values.shape[1]
        _, group = np.unique(run * channel_count + samples.channel, return_inverse=True)
    mixture, factor = ScaleMixture.fit(group, squares)
    # The factor rescales the independent errors' variance, WHITE + RELATIVE·(relative size of the value)².
    # Those two are rows of `noise.values`, the table of the noise's parameters with a column per channel.
    white = (factor * noise.values[WHITE]).clip(KALMAN_LEAST_WHITE_VARIANCE)
    noise = noise.with_rows({WHITE: white, RELATIVE: factor * noise.values[RELATIVE]})
    return replace(noise, mixtures=noise.mixtures | {kind: mixture})


def _update_pseudo_observations(filtered: Filtered, logdet_gradient: Array) -> Noise:
    """Return the noise with pseudo-observations that act on the posterior as the censored samples do.

    The cavity distribution is the prediction of a sample's true value from all other samples. The
    pseudo-observation changes that distribution's mean and variance by as much as does the knowledge that the
    reading passed the limit.
    """
    censored, old = filtered.censored, filtered.noise.pseudo_observations
    side = filtered.discretisation.record.samples.censored[censored]  # 1 above the limit, -1 below
    u = filtered.sample_adjoints(logdet_gradient)[censored]
    D = filtered.filter.adjoint_variances.of_samples[censored]
    cavity_mean = old.from_limit - u / D  # also measured from the limit
    cavity_variance = (1 / D - old.variances).clip(0)
    reading_std = np.sqrt(cavity_variance + filtered.error_variances[censored])
    # The other samples predict that the reading is censored with the probability Φ(z). z is clipped to
    # where the variance below can be computed.
    z = (side * cavity_mean / reading_std).clip(*KALMAN_CENSORING_Z_RANGE)
    inverse_mills_ratio = np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
    # The pseudo-observation less the cavity's mean, and the variance of that difference.
    difference = side * reading_std / (z + inverse_mills_ratio)
    variance = reading_std**2 / (inverse_mills_ratio * (z + inverse_mills_ratio))
    # The censored samples' deviance, -2 log Φ(z), less the one that the filter gives the pseudo-observations.
    deviance_correction = -np.sum(2 * log_ndtr(z) + difference**2 / variance + np.log(variance))
    new = PseudoObservations(
        from_limit=cavity_mean + difference,
        variances=variance - cavity_variance,
        deviance_correction=float(deviance_correction),
    )
    return replace(filtered.noise, pseudo_observations=new)
