"""The white noise of a short series by restricted maximum likelihood (Patterson and Thompson 1971).

Plain maximum likelihood lets the law run through the few samples of one state, and takes those for exact. The
restricted likelihood integrates the law's values θ out. With a flat prior on each standard deviation σ, the
estimate minimises

    min over θ of the deviance + log det(information matrix of θ) - Σ log σ².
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
    KALMAN_REML_DIFFERENCE,
    KALMAN_REML_GRADIENT_TOLERANCE,
    KALMAN_REML_ROUNDS,
    SERIES_FEW_SAMPLES_PER_VALUE,
)


def has_few_samples(discretisation: Discretisation, fit: Fit) -> bool:
    """Return whether some measured quantity has few samples for each fitted value, with no level pooled."""
    counts, problem = discretisation.channel_counts, discretisation.problem
    few = counts[counts > 0].min() < SERIES_FEW_SAMPLES_PER_VALUE * len(fit.estimated_indices(problem))
    return bool(few and not problem.sharing.pooled)


def applies(discretisation: Discretisation, fit: Fit) -> bool:
    """Return whether the fit has few samples, none of them censored, and only white noise.

    It does not apply with parameters that differ by run, since those are integrated out anyway.
    """
    if fit.noise_kinds or discretisation.record.samples.censored.any():
        return False
    return has_few_samples(discretisation, fit) and not discretisation.problem.layout.populations


def refit(discretisation: Discretisation, fit: Fit) -> Fit:
    """Return the law refitted under the restricted estimate. It keeps the deviance by which it was chosen."""
    try:
        filtered = filter_fit(discretisation, fit)
        for _ in range(KALMAN_REML_ROUNDS):
            filtered = _fit_white_noise(filtered)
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
        white = np.eye(len(has_samples))[:, has_samples] @ np.exp(log_variances)
        return Filtered(filtered.linearised, filtered.noise.with_rows({WHITE: white}))

    def log_error_variances(trial: Filtered) -> Array:
        return np.log(trial.discretisation.channel_means(trial.error_variances)[has_samples])

    def restricted_deviance(log_variances: Array) -> float:
        trial = filter_with(log_variances)
        log_information = 2 * np.log(np.abs(trial.R.diagonal())).sum()
        return float(trial.minimum(trial.zero_gradient) + log_information - log_error_variances(trial).sum())

    start = log_error_variances(filtered)
    bounds = [(np.log(KALMAN_LEAST_WHITE_VARIANCE), np.log(KALMAN_GREATEST_ERROR_VARIANCE))] * len(start)
    options = {"eps": KALMAN_REML_DIFFERENCE, "gtol": KALMAN_REML_GRADIENT_TOLERANCE}
    return filter_with(minimize(restricted_deviance, start, bounds=bounds, options=options).x)
