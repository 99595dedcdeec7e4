"""The variance of the top level's measurement noise, estimated from a fit's residuals.

For each state, σ² is the residual sum of squares over (samples - effective degrees of freedom), shrunk
towards its previous value. Only the samples in the patches in memory count, and they are standardised.
"""

from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.spline import degrees_of_freedom
from mfsindy.likelihood.spline.gauss_newton import minimise
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.tuning import (
    SPLINE_LEAST_RESIDUAL_DEGREES,
    SPLINE_MOST_LOST_FRACTION,
    SPLINE_NOISE_PRIOR_SAMPLES,
    SPLINE_NOISE_ROUND_STEPS,
    SPLINE_NOISE_ROUNDS,
    SPLINE_SAMPLES_FOR_RUN_NOISE,
    SPLINE_SETTLED_PRECISION_RATIO,
)


def sample_counts(objective: Objective) -> Array:
    """Return the number of samples (runs, states)."""
    return _sum_by_run(objective, [patch.sample_counts() for patch in objective.patches])


def residual_squares(objective: Objective, fit: SplineFit) -> Array:
    """Return the sums of squared residuals (runs, states)."""
    by_patch = [patch.residual_squares(field) for patch, field in zip(objective.patches, fit.fields)]
    return _sum_by_run(objective, by_patch)


def _sum_by_run(objective: Objective, by_patch: list[Array]) -> Array:
    total = np.zeros(objective.weights.precision.shape[1:])
    for patch, values in zip(objective.patches, by_patch):
        total[patch.run] += values
    return total


def with_estimated_noise(objective: Objective, fit: SplineFit, fit_degrees: Array) -> Objective:
    """Return the objective with the noise that a fit shows, given its degrees of freedom for each state."""
    counts, squares = sample_counts(objective), residual_squares(objective, fit)
    state_counts, state_squares = counts.sum(0), squares.sum(0)
    precision = objective.weights.precision.copy()
    previous = (counts / precision[0]).sum(0) / state_counts
    residual_degrees = np.maximum(1 - fit_degrees / state_counts, 0.0) * state_counts
    prior_samples = SPLINE_NOISE_PRIOR_SAMPLES
    common = (state_squares + prior_samples * previous) / (residual_degrees + prior_samples)
    # A run with enough samples gets a variance of its own, in proportion to its mean squared residual.
    relative = (squares / counts.clip(1)) / (state_squares / state_counts).clip(1e-300)
    variance = common * np.where(counts >= SPLINE_SAMPLES_FOR_RUN_NOISE, relative, 1.0)
    precision[0] = 1 / np.maximum(variance, objective.problem.noise_floor**2)

    # Samples that the field follows still inform a comparison of laws, through the equation's residual.
    most_lost = len(fit.estimated_indices(objective.problem)) + SPLINE_MOST_LOST_FRACTION * counts.sum()
    remaining = float(counts.sum() - min(fit_degrees.sum(), most_lost))
    return replace(
        objective,
        weights=replace(objective.weights, precision=precision),
        residual_degrees_of_freedom=max(SPLINE_LEAST_RESIDUAL_DEGREES, remaining),
    )


def fit_with_noise(objective: Objective, fit: SplineFit) -> tuple[Objective, SplineFit, Array]:
    """Return the objective, the fit and its degrees of freedom, after refitting law and noise in turn.

    It is for a noise level that may be far too high, as after a wrong tie, and that only falls by steps.
    """
    for _ in range(SPLINE_NOISE_ROUNDS):
        previous = objective.weights.precision[0]
        fit = minimise(objective, fit, steps=SPLINE_NOISE_ROUND_STEPS)
        fit_degrees = degrees_of_freedom.by_state(objective, fit)
        objective = with_estimated_noise(objective, fit, fit_degrees)
        if np.all(objective.weights.precision[0] < SPLINE_SETTLED_PRECISION_RATIO * previous):
            break
    return objective, fit, fit_degrees
