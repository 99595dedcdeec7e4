"""The variance σ² of the measurement noise, estimated from a spline fit of a differential equation.

For each state (unknown function of the equation), σ² is the residual sum of squares divided by (samples -
effective degrees of freedom), shrunk towards its previous value. The fitted splines are called the field, and
the equation with its terms the law. An `Objective` is the weighted sum of squares that the fit minimises. It
holds the precisions 1/σ² as an array (levels, runs, states), where a run is one experiment and a level is a
data set of one accuracy.

Only the samples of level 0 count, which is the top or most accurate one, and only those in
`objective.patches`, the boxes of the domain that are held in memory. The samples are standardised.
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
    """Return the sums (runs, states) of one array (states,) for each patch."""
    total = np.zeros(objective.weights.precision.shape[1:])
    for patch, values in zip(objective.patches, by_patch):
        total[patch.run] += values
    return total


def with_estimated_noise(objective: Objective, fit: SplineFit, fit_degrees: Array) -> Objective:
    """Return the objective with the noise that a fit shows, given its degrees of freedom for each state."""
    counts, squares = sample_counts(objective), residual_squares(objective, fit)
    state_counts, state_squares = counts.sum(0), squares.sum(0)
    precision = objective.weights.precision.copy()
    previous_variance = (counts / objective.weights.top_precision).sum(0) / state_counts
    residual_degrees = np.maximum(1 - fit_degrees / state_counts, 0.0) * state_counts
    prior_samples = SPLINE_NOISE_PRIOR_SAMPLES
    common_variance = (state_squares + prior_samples * previous_variance) / (residual_degrees + prior_samples)
    # A run with enough samples gets a variance of its own, in proportion to its mean squared residual.
    relative = (squares / counts.clip(1)) / (state_squares / state_counts).clip(1e-300)
    variance = common_variance * np.where(counts >= SPLINE_SAMPLES_FOR_RUN_NOISE, relative, 1.0)
    precision[0] = 1 / np.maximum(variance, objective.problem.noise_floor**2)  # no sample counts as exact

    # The residual degrees of freedom are for comparing laws. Samples that the field follows still inform that
    # comparison, through the equation's residual, so the field uses up only a limited fraction of them.
    most_lost = len(fit.estimated_indices(objective.problem)) + SPLINE_MOST_LOST_FRACTION * counts.sum()
    remaining = float(counts.sum() - min(fit_degrees.sum(), most_lost))
    return replace(
        objective,
        weights=replace(objective.weights, precision=precision),
        residual_degrees_of_freedom=max(SPLINE_LEAST_RESIDUAL_DEGREES, remaining),
    )


def fit_with_noise(objective: Objective, fit: SplineFit) -> tuple[Objective, SplineFit, Array]:
    """Return the objective, the fit and its degrees of freedom, after refitting law and noise in turn.

    This is for a σ² that may be far too high, as after a fit under wrong initial or boundary conditions. Such
    a σ² only falls by steps, so the rounds go on until the precision has stopped rising by much.
    """
    for _ in range(SPLINE_NOISE_ROUNDS):
        previous_precision = objective.weights.top_precision
        fit = minimise(objective, fit, steps=SPLINE_NOISE_ROUND_STEPS)
        fit_degrees = degrees_of_freedom.by_state(objective, fit)
        objective = with_estimated_noise(objective, fit, fit_degrees)
        if np.all(objective.weights.top_precision < SPLINE_SETTLED_PRECISION_RATIO * previous_precision):
            break
    return objective, fit, fit_degrees
