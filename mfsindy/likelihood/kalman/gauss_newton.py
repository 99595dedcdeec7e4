"""Fitting one law: Gauss-Newton steps on the path, the coefficients and the nonlinear parameters.

A law is a system of ODEs, or a map (a discrete-time model), with a given set of terms. Its path is the fitted
trajectory. θ is the flattened coefficients followed by the nonlinear parameters, and `chosen` indexes the
entries of θ that are estimated. The deviance is -2 log likelihood, with the states integrated out. A
`Filtered` is one pass of the Kalman filter, for the law linearised along its path and for one noise model.
The deviance holds the log determinant of the samples' covariance, so the Gauss-Newton step of θ needs the
gradient of that log determinant in θ, the `logdet_gradient`. `Breakdown` is a numerical failure, such as an
overflow.

Each iteration first improves the noise's parameters for the law as it is linearised along the present path.
It then steps to the minimum of the deviance's quadratic approximation, moves the path to the smoother's
posterior mean, and linearises again.

The filter's deviance is that of the linearised law, and only equals the true law's once the path has stopped
moving. So a step may raise the deviance somewhat. The linearisation error is the difference between the
deviance after a step and what the quadratic had predicted. That error is added to the result's deviance, so
that an unfinished fit does not beat other laws merely through that error.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.kalman import random_effects
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.latent import filter_fit, update_fit
from mfsindy.likelihood.kalman.linearised import NONE_CHOSEN, Linearised
from mfsindy.likelihood.kalman.noise_estimation import fit_noise
from mfsindy.progress import heartbeat
from mfsindy.tuning import (
    KALMAN_ALLOWED_RISE,
    KALMAN_ALLOWED_RISE_PER_ERROR,
    KALMAN_AT_BOUND,
    KALMAN_BACKTRACKING_FACTOR,
    KALMAN_BACKTRACKING_STEPS,
    KALMAN_FIXED_NOISE_STEPS,
    KALMAN_FIXED_NOISE_TOLERANCE,
    KALMAN_GAIN_EXTRAPOLATION,
    KALMAN_LINEARISATION_TOLERANCE,
    KALMAN_LONGEST_LOG_STEP,
    KALMAN_NOISE_STEPS_PER_STEP,
    KALMAN_PREDICTED_CHANGE_TOLERANCE,
    KALMAN_REVERSED_FRACTION,
    KALMAN_SHORTEST_LOG_STEP,
)


def maximise_likelihood(
    discretisation: Discretisation,
    start: Fit,
    steps: int,
    abandon_above: float = np.inf,
    *,
    path_only: bool = False,
    chosen: Array | None = None,
) -> Fit:
    """Return the fit after at most so many steps, with an infinite deviance if the start breaks down.

    The iteration stops early once the deviance is not expected to fall below `abandon_above`. By default all
    the law's unknowns are chosen. With `path_only`, neither θ nor the noise changes.
    """
    try:
        filtered = filter_fit(discretisation, start, NONE_CHOSEN if path_only else chosen)
    except Breakdown:
        return replace(start, deviance=np.inf, converged=False)
    converged, linearisation_error, lowest = False, 0.0, np.inf
    step = np.zeros(len(filtered.linearised.chosen_indices))
    for iteration in range(steps):
        heartbeat()
        before, logdet_gradient = filtered.deviance, filtered.logdet_gradient
        if not path_only:
            try:
                filtered = fit_noise(filtered, logdet_gradient, KALMAN_NOISE_STEPS_PER_STEP)
            except Breakdown:
                break
        step = _halve_if_reversed(filtered, filtered.best_step(logdet_gradient), previous=step)
        predicted = filtered.minimum_deviance(logdet_gradient)  # the least deviance of the quadratic
        predicted_change = abs(before - predicted)
        # While the path is far from a solution of the law, the linearised deviance is a poor guide.
        allowed = max(before, filtered.deviance) + KALMAN_ALLOWED_RISE + predicted_change
        allowed += KALMAN_ALLOWED_RISE_PER_ERROR * linearisation_error
        accepted = next((trial for trial in backtrack(filtered, step) if trial.deviance < allowed), None)
        if accepted is None:
            linearisation_error = max(linearisation_error, abs(filtered.deviance - predicted))
            break
        filtered, linearisation_error = accepted, abs(accepted.deviance - predicted)
        converged = (
            iteration > 0
            and predicted_change < KALMAN_PREDICTED_CHANGE_TOLERANCE
            and linearisation_error < KALMAN_LINEARISATION_TOLERANCE
        )
        if converged:
            break
        # The fit is abandoned if several more gains like the last one would not reach the limit.
        gain = max(lowest - filtered.deviance, 0)
        lowest = min(lowest, filtered.deviance)
        if iteration > 0 and lowest - KALMAN_GAIN_EXTRAPOLATION * gain > abandon_above:
            break
    fit = update_fit(start, filtered)
    return replace(fit, deviance=filtered.deviance + linearisation_error, converged=converged)


def refit_from_parameters(discretisation: Discretisation, fit: Fit, parameters: Array, held: Array) -> Fit:
    """Return a rough fit that starts from other nonlinear parameters, and holds those at the indices `held`.

    The noise is held too, or it would absorb the residuals before the rest of θ could. The result's deviance
    is the given fit's, plus the rise of the sum of squares.
    """
    chosen = np.setdiff1d(fit.estimated_indices(discretisation.problem), fit.coefficients.size + held)
    try:
        filtered = filter_fit(discretisation, replace(fit, parameters=parameters), chosen)
        # With a zero in place of the `logdet_gradient`, these are steps of plain least squares.
        for _ in range(KALMAN_FIXED_NOISE_STEPS):
            before = filtered.sum_of_squares
            filtered = next(
                backtrack(filtered, filtered.best_step(filtered.constant_log_determinant)), filtered
            )
            if abs(before - filtered.sum_of_squares) < KALMAN_FIXED_NOISE_TOLERANCE * filtered.sum_of_squares:
                break
        rise = filtered.sum_of_squares - filter_fit(discretisation, fit, chosen).sum_of_squares
    except Breakdown:
        return replace(fit, deviance=np.inf)
    return replace(update_fit(fit, filtered), deviance=fit.deviance + rise, converged=False)


def backtrack(filtered: Filtered, step: Array) -> Iterator[Filtered]:
    """Yield the filter's passes after a step of θ and the path, and after ever shorter steps.

    A step is left out if the law overflows after it, or if it makes a denominator in the law pass through
    zero along the path.
    """
    linearised, path_step = filtered.linearised, filtered.path_step(step)
    chosen, count = linearised.chosen_indices, linearised.coefficient_count
    for length in KALMAN_BACKTRACKING_FACTOR ** np.arange(KALMAN_BACKTRACKING_STEPS):
        path = linearised.path + length * path_step
        coefficients = linearised.coefficients.copy()
        coefficients.flat[chosen[:count]] += length * step[:count]
        trials = []
        for parameters in _parameters_after(filtered, length * step[count:]):
            with suppress(Breakdown):
                moved = Linearised(filtered.discretisation, path, coefficients, parameters, chosen)
                if linearised.crosses_pole or not moved.crosses_pole:
                    trials.append(Filtered(moved, filtered.noise))
        if trials:
            yield min(trials, key=lambda trial: trial.deviance)


def _halve_if_reversed(filtered: Filtered, step: Array, previous: Array) -> Array:
    """Return the step, or half of it if it mostly undoes the previous one, measured in standard errors.

    Across a curved valley Gauss-Newton overshoots, and could go back and forth for ever.
    """
    new, old = filtered.R @ step, filtered.R @ previous  # RᵀR is the information matrix of θ
    if new @ old < -KALMAN_REVERSED_FRACTION * max(new @ new, old @ old, 1):
        return step / 2
    return step


def _parameters_after(filtered: Filtered, step: Array) -> Iterator[Array]:
    """Yield the nonlinear parameters after a step and, if it is long, after the same step in logarithms.

    Some valleys, such as that of the two parameters of Arrhenius' law, are only straight in the logarithms.
    """
    linearised, layout = filtered.linearised, filtered.discretisation.problem.parameter_layout
    estimated = linearised.fitted_parameters  # indices into the parameters
    if not len(estimated):
        yield linearised.parameters
        return
    old = linearised.parameters[estimated]
    proposals = [old + step]
    log_step = step / np.where(old == 0, np.inf, old)
    if np.abs(log_step).max() > KALMAN_SHORTEST_LOG_STEP:
        factors = np.exp(log_step.clip(-KALMAN_LONGEST_LOG_STEP, KALMAN_LONGEST_LOG_STEP))
        proposals.append(np.where(old == 0, step, old * factors))
    # A parameter at a bound stays exactly there if its step is negligible.
    is_held = (linearised.active_bounds != 0) & (
        np.abs(step) < KALMAN_AT_BOUND * linearised.parameter_magnitudes
    )
    root = filtered.covariance_root[linearised.parameter_columns]
    for new in proposals:
        parameters = linearised.parameters.copy()
        parameters[estimated] = np.where(
            is_held, old, new.clip(layout.low[estimated], layout.high[estimated])
        )
        # For a parameter that differs between experiments, its standard deviation is updated too.
        yield random_effects.update_standard_deviations(layout, parameters, estimated, root)
