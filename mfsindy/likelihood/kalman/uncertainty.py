"""The covariance of a law's estimates, and posterior draws of the errors of its path.

A law is a system of ODEs with a given set of terms. θ is its estimated (`chosen_indices`) coefficients and
nonlinear parameters, and its path is the fitted trajectory on a mesh of times, the nodes. A `Filtered` is one
pass of the Kalman filter along that path. Its `whitened_columns` is [X | e]: the standardised innovations e,
and their design matrix X in θ. Process noise acts as random impulses (forces times the interval's length) at
the three collocation stages of each interval. An output is an observed function of the states, and loadings
are the derivatives of what is measured.

The covariance is the inverse of the Gauss-Newton information matrix, widened for noise that is estimated,
heavy-tailed or autocorrelated. The bias from the time steps is added as one more independent error. Each
covariance is kept as a root L, with L Lᵀ for the covariance.
"""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman import refinement
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.linearised import Linearised
from mfsindy.likelihood.kalman.residual_tests import box_pierce
from mfsindy.tuning import UNDETERMINED_ERROR


def covariance_root(filtered: Filtered, inflation: float) -> Array:
    """Return a root of the covariance of θ times `inflation`, with the bias as a last column."""
    # Errors with Student's t are fitted as weighted normal ones, which overstates the Fisher information.
    if "heavy" in filtered.noise.mixtures:
        nu = filtered.noise.mixtures["heavy"].degrees_of_freedom
        inflation *= (nu + 3) / (nu + 1)
    # The innovations caused by the time steps' truncation errors. Their regression on X is the bias.
    step_errors = refinement.error_innovations(filtered, refinement.local_errors(filtered.linearised))
    undamped = _undamped(filtered)
    root = undamped.covariance_root
    bias = root @ (root.T @ (step_errors @ undamped.whitened_columns[:, :-1]))
    widened = np.sqrt(inflation) * _autocorrelation_factors(undamped)[:, None] * root
    return np.column_stack([widened, bias])[: len(filtered.linearised.chosen_indices)]


def with_vague_prior(linearised: Linearised) -> Linearised:
    """Return the model without bounds, whose damping is a prior many times as wide as a parameter's size."""
    return linearised.without_bounds(
        UNDETERMINED_ERROR * np.sqrt(len(linearised.discretisation.problem.runs))
    )


def _undamped(filtered: Filtered) -> Filtered:
    """Return the pass with the nonlinear parameters hardly damped and not held at their bounds.

    Fitting damps the parameters' steps by a ridge penalty. Without it, their standard errors are those that
    the samples give. If an unmeasured state's unit is arbitrary, its process noise scales with that unit. So
    a multiplier of that noise's posterior mean becomes one more unknown after θ. That mean is the path's
    defect, the impulses by which the path misses the law.
    """
    if not len(filtered.linearised.fitted_parameters):
        return filtered
    discretisation, dynamics = filtered.discretisation, filtered.discretisation.dynamics
    linearised = with_vague_prior(filtered.linearised)
    # The unmeasured states are those with no samples.
    for state in np.flatnonzero(discretisation.channel_counts[: dynamics.state_count] == 0).tolist():
        component = dynamics.first_driven_component + state
        if filtered.impulse_variances[:, :, component].any():
            impulses = linearised.defects[:, :, component, None] * dynamics.rate_units[state]
            forces = impulses / discretisation.mesh.nonzero_lengths[:, None, None]
            linearised = linearised.with_forces(state, forces)
            # `prior_and_damping_rows` are rows of [X | e] that hold the penalties. Column -2 is the new
            # unknown's.
            damping = np.eye(linearised.prior_and_damping_rows.shape[1])[-2] / linearised.parameter_step_scale
            linearised.prior_and_damping_rows = np.vstack([linearised.prior_and_damping_rows, damping])
    return Filtered(linearised, filtered.noise)


def _autocorrelation_factors(filtered: Filtered) -> Array:
    """Return the factors, at least 1, by which autocorrelated innovations widen the standard errors of θ.

    They come from the sandwich estimate of the covariance, with each sample's term of the gradient summed in
    batches of √n successive samples.
    """
    root = filtered.covariance_root
    if not box_pierce(filtered).is_significant:
        return np.ones(len(root))
    terms = filtered.whitened_columns[:, :-1] @ root * filtered.whitened_columns[:, -1:]
    batches = np.add.reduceat(terms - terms.mean(0), np.arange(0, len(terms), round(len(terms) ** 0.5)))
    return (np.linalg.norm(root @ batches.T, axis=1) / np.linalg.norm(root, axis=1)).clip(1)


def draw_path_errors(
    filtered: Filtered, steps: Array, noise_scales: Array, rng: np.random.Generator
) -> Array:
    """Return draws (nodes, quantities, draws) of the errors of the standardised states and outputs.

    Each draw has a step of θ, which is a column of `steps`, and fresh noise of every kind times its
    entry of `noise_scales`. The draw is the smoother's response to both, which stays bounded even if the law
    is chaotic.
    """
    linearised, discretisation = filtered.linearised, filtered.discretisation
    nodes, _, components = linearised.path.shape
    all_variances = (
        filtered.impulse_variances,
        discretisation.start_prior.variances,  # of the initial states
        filtered.slow_noise_variances,  # of the disturbances of autocorrelated (slow) measurement noise
        filtered.filter.H,  # of the samples' independent errors
    )
    draws = np.empty((nodes, components, steps.shape[1]))
    for i, (step, scale) in enumerate(zip(steps.T, noise_scales)):
        impulses, starts, slow_disturbances, errors = (
            scale * np.sqrt(variances) * rng.standard_normal(variances.shape) for variances in all_variances
        )
        # The intercepts of the state equation get the process noise, the step's effect, and the initial
        # states.
        intercepts = linearised.impulse_responses.end_change(impulses)
        intercepts -= linearised.intercepts[:, :, :-1] @ step
        intercepts[discretisation.mesh.is_first] += starts
        errors -= linearised.parameter_loadings @ step[linearised.parameter_columns]
        smoothed, _, _ = filtered.filter.smooth(errors, np.hstack([intercepts, slow_disturbances]))
        draws[:, :, i] = smoothed[:, :components]

    of_states = draws[:, : discretisation.dynamics.state_count]
    if not discretisation.problem.library.outputs:
        return of_states
    of_outputs = discretisation.dynamics.loadings(linearised.evaluate) @ draws
    if linearised.sensitivities is not None:
        of_outputs += linearised.sensitivities.output_derivatives() @ steps[linearised.parameter_columns]
    return np.concatenate([of_states, of_outputs], 1)
