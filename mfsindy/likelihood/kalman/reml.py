"""The white noise of a short series by restricted maximum likelihood (Patterson and Thompson 1971).

A law is a system of ODEs with a given set of terms, and θ is its estimated coefficients and nonlinear
parameters. Plain maximum likelihood lets the law run through the few samples of one state, and takes those
samples for exact. The restricted likelihood integrates θ out. Each channel (a measured quantity) has white
noise with a standard deviation σ of its own. With a flat prior on each σ, the estimate minimises

    min over θ of the deviance + log det(information matrix of θ) - Σ log σ²,

where the deviance is -2 log likelihood. A `Filtered` is one pass of the Kalman filter under one noise model.
It gives the information matrix RᵀR, the Gauss-Newton step of θ, and the `minimum_deviance` after that step.
The deviance is a sum of squares plus log det Cov(samples). The step of θ takes that determinant's gradient
in θ, `logdet_gradient`. The criterion for σ treats it as constant in θ, as the linear model's REML does.
"""

import numpy as np
from scipy.optimize import minimize

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.gauss_newton import backtrack
from mfsindy.likelihood.kalman.latent import filter_fit, update_fit
from mfsindy.likelihood.kalman.noise import WHITE
from mfsindy.tuning import (
    KALMAN_GREATEST_ERROR_VARIANCE,
    KALMAN_LEAST_WHITE_VARIANCE,
    KALMAN_REML_ALLOWED_RISE,
    KALMAN_REML_FINITE_DIFFERENCE,
    KALMAN_REML_GRADIENT_TOLERANCE,
    KALMAN_REML_ROUNDS,
    SERIES_FEW_SAMPLES_PER_ESTIMATE,
)


def has_few_samples(discretisation: Discretisation, fit: Fit) -> bool:
    """Return whether some measured quantity has few samples for each entry of θ.

    That is never so if the samples of less accurate data sets are pooled into the fit.
    """
    counts, problem = discretisation.channel_counts, discretisation.problem
    few = counts[counts > 0].min() < SERIES_FEW_SAMPLES_PER_ESTIMATE * len(fit.estimated_indices(problem))
    return bool(few and not problem.sharing.pooled)


def applies(discretisation: Discretisation, fit: Fit) -> bool:
    """Return whether the fit has few samples, none of them censored, and only white noise.

    The method does not apply if parameters differ between experiments (`random_effects`), since those
    parameters are integrated out anyway.
    """
    if fit.noise_kinds or discretisation.record.samples.censored.any():
        return False
    return has_few_samples(discretisation, fit) and not discretisation.problem.parameter_layout.random_effects


def refit(discretisation: Discretisation, fit: Fit) -> Fit:
    """Return the law refitted under the restricted estimate of the noise.

    The result keeps the given fit's deviance, by which the law was chosen.
    """
    try:
        filtered = filter_fit(discretisation, fit)
        for _ in range(KALMAN_REML_ROUNDS):
            filtered = _fit_white_noise(filtered)
            # The passes after the step of θ, and after ever shorter ones. Each linearises the ODE about its
            # new solution, which may raise the deviance a little.
            trials = backtrack(filtered, filtered.best_step(filtered.logdet_gradient))
            allowed = filtered.deviance + KALMAN_REML_ALLOWED_RISE
            filtered = next((trial for trial in trials if trial.deviance < allowed), filtered)
    except Breakdown:
        return fit
    return update_fit(fit, filtered)


def _fit_white_noise(filtered: Filtered) -> Filtered:
    """Return the filter's pass with the white variances that minimise the restricted deviance."""
    has_samples = filtered.discretisation.channel_counts > 0

    def filter_with(log_variances: Array) -> Filtered:
        # The row WHITE of the noise's table has a variance for every channel, zero if it has no samples.
        white = np.eye(len(has_samples))[:, has_samples] @ np.exp(log_variances)
        return Filtered(filtered.linearised, filtered.noise.with_rows({WHITE: white}))

    def log_error_variances(trial: Filtered) -> Array:
        # Each measured channel's log σ², from the mean over its samples of their noise variances.
        return np.log(trial.discretisation.channel_means(trial.error_variances)[has_samples])

    def restricted_deviance(log_variances: Array) -> float:
        trial = filter_with(log_variances)
        log_information = 2 * np.log(np.abs(trial.R.diagonal())).sum()
        return float(
            trial.minimum_deviance(trial.constant_log_determinant)
            + log_information
            - log_error_variances(trial).sum()
        )

    start = log_error_variances(filtered)
    bounds = [(np.log(KALMAN_LEAST_WHITE_VARIANCE), np.log(KALMAN_GREATEST_ERROR_VARIANCE))] * len(start)
    options = {"eps": KALMAN_REML_FINITE_DIFFERENCE, "gtol": KALMAN_REML_GRADIENT_TOLERANCE}
    return filter_with(minimize(restricted_deviance, start, bounds=bounds, options=options).x)
