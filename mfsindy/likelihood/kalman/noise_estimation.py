"""The maximum-likelihood parameters of given kinds of noise, for a law that is linearised along a fixed path.

A law is a system of ODEs with a given set of terms. Its path is the fitted trajectory, and θ its estimated
coefficients and nonlinear parameters. A `Filtered` is one pass of the Kalman filter under one noise model,
and gives the deviance, -2 log likelihood. The noise's parameters are a table, `noise.values`, with a column
for each measured series. Its rows include the variances of WHITE noise, of noise RELATIVE to the value, and
of SLOW (autocorrelated) noise with its CORRELATION_TIME.

The method is Newton's, on the logarithms of the parameters that are not zero, with the average information
for the curvature, with bounds, and with Levenberg-Marquardt damping. Each noise is judged by
`Filtered.minimum_deviance`, the deviance that it would have after a Gauss-Newton step of θ. The deviance
holds the log determinant of the samples' covariance, so the Gauss-Newton step of θ needs the gradient of that
log determinant in θ, the `logdet_gradient`. That gradient is costly, so it is handed on unchanged while the
noise varies.
"""

from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.noise import CORRELATION_TIME, RELATIVE, SLOW, WHITE
from mfsindy.likelihood.kalman.noise_derivatives import noise_derivatives
from mfsindy.likelihood.kalman.reweighting import reweight
from mfsindy.tuning import (
    KALMAN_ACTIVE_SET_ROUNDS,
    KALMAN_AT_BOUND,
    KALMAN_GREATEST_ERROR_VARIANCE,
    KALMAN_LEAST_NOISE_DEGREES_OF_FREEDOM,
    KALMAN_LEAST_WHITE_VARIANCE,
    KALMAN_LONGEST_NOISE_STEP,
    KALMAN_NOISE_DAMPINGS,
    KALMAN_NOISE_GAIN_EXTRAPOLATION,
    KALMAN_NOISE_TOLERANCE,
    SERIES_LONGEST_CORRELATION,
    SERIES_SHORTEST_CORRELATION,
)


def fit_noise(
    filtered: Filtered, logdet_gradient: Array, steps: int, abandon_above: float = np.inf
) -> Filtered:
    """Return the filter's pass after at most so many steps of the noise's parameters.

    Each step first updates the normal approximations of any heavy-tailed or censored errors. The iteration
    stops early once the deviance is not expected to fall below `abandon_above`.
    """
    for iteration in range(steps):
        before = filtered.minimum_deviance(logdet_gradient)
        filtered = _newton_step(reweight(filtered, logdet_gradient), logdet_gradient)
        gain = before - filtered.minimum_deviance(logdet_gradient)
        if abs(gain) < KALMAN_NOISE_TOLERANCE:
            break
        if iteration > 0 and before - KALMAN_NOISE_GAIN_EXTRAPOLATION * gain > abandon_above:
            break
    return filtered


def _newton_step(filtered: Filtered, logdet_gradient: Array) -> Filtered:
    """Return the pass after the least damped step that lowers the deviance, or the same pass if none does."""
    noise, deviance = filtered.noise, filtered.minimum_deviance(logdet_gradient)
    active = noise.values > 0
    gradient, curvature, degrees_of_freedom = noise_derivatives(filtered, filtered.best_step(logdet_gradient))
    logs = np.log(noise.values[active])
    low, high = _log_bounds(filtered, logs, degrees_of_freedom)
    can_move = np.where(gradient > 0, logs > low + KALMAN_AT_BOUND, logs < high - KALMAN_AT_BOUND)
    least_step = (low - logs).clip(-KALMAN_LONGEST_NOISE_STEP, 0)
    greatest_step = (high - logs).clip(0, KALMAN_LONGEST_NOISE_STEP)
    for damping in KALMAN_NOISE_DAMPINGS:
        damped = curvature + np.diag(damping * degrees_of_freedom.clip(max=1))
        step = _bounded_step(gradient, damped, can_move, least_step, greatest_step)
        if 0 <= -gradient @ step < KALMAN_NOISE_TOLERANCE / 2:  # then it is not worth a pass of the filter
            break
        values = noise.values.copy()
        values[active] *= np.exp(step)
        try:
            trial = Filtered(filtered.linearised, replace(noise, values=values))
        except Breakdown:
            continue
        if trial.minimum_deviance(logdet_gradient) < deviance:
            return trial
    return filtered


def _bounded_step(gradient: Array, curvature: Array, can_move: Array, low: Array, high: Array) -> Array:
    """Return Newton's step within bounds. Entries that reach one stay there, and the others adjust."""
    step, free = np.zeros(len(gradient)), can_move
    for _ in range(KALMAN_ACTIVE_SET_ROUNDS):
        free_gradient = gradient[free] + curvature[np.ix_(free, ~free)] @ step[~free]
        try:
            step[free] = -np.linalg.solve(curvature[np.ix_(free, free)], free_gradient)
        except np.linalg.LinAlgError as error:  # a very poor law can cause it, and the search has to go on
            raise Breakdown("its noise is not determined") from error
        clipped = np.clip(step, low, high)
        is_inside = clipped == step
        step, free = clipped, free & is_inside
        if is_inside.all():
            break
    return step


def _log_bounds(filtered: Filtered, logs: Array, degrees_of_freedom: Array) -> tuple[Array, Array]:
    """Return the lower and upper bounds of `logs`, the logarithms of the parameters that are not zero.

    A variance's `degrees_of_freedom` are about the number of samples that it explains. They are infinite for
    a correlation time.
    """
    discretisation, values = filtered.discretisation, filtered.noise.values
    low, high = np.full(values.shape, -np.inf), np.full(values.shape, np.inf)
    low[WHITE] = np.log(KALMAN_LEAST_WHITE_VARIANCE)
    high[[WHITE, RELATIVE, SLOW]] = np.log(KALMAN_GREATEST_ERROR_VARIANCE)
    low[CORRELATION_TIME] = np.log(SERIES_SHORTEST_CORRELATION * discretisation.sample_spacing)
    high[CORRELATION_TIME] = np.log(SERIES_LONGEST_CORRELATION * discretisation.mesh.longest_duration)
    low, high = low[values > 0], high[values > 0]
    # The degrees of freedom of a small variance are proportional to that variance. They are kept above a
    # floor, so that the variance can grow again.
    at_fewest = logs + np.log(KALMAN_LEAST_NOISE_DEGREES_OF_FREEDOM / degrees_of_freedom).clip(max=0)
    return np.where(np.isfinite(degrees_of_freedom), np.maximum(low, at_fewest), low), high
