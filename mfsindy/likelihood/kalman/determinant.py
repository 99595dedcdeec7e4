"""The gradient of the log determinant in the Kalman filter's deviance, in the coefficients and parameters.

The deviance is a sum of squares plus Σ log F, where F are the variances of the innovations. Gauss-Newton sees
only the sum of squares, and under process noise that alone would underestimate a law's damping.

Σ log F depends on the fitted values θ through the law's Jacobians J = ∂f/∂x, and through the loadings
Z = ∂h/∂x of the observed functions h. Both are evaluated on the path x, which itself follows θ. So

    d/dθ = ∂/∂J · ∂J/∂θ + ∂/∂Z · ∂Z/∂θ + (∂/∂J · ∂J/∂x + ∂/∂Z · ∂Z/∂x) · dx/dθ.

Each part takes one backward pass at most, however many values are fitted. P, H and N are as in `recursions`.
"""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.linearised import Linearised
from mfsindy.likelihood.kalman.recursions import Filter
from mfsindy.model.terms.evaluation import zero_where_undefined


def log_determinant_gradient(linearised: Linearised, kalman: Filter, impulse_variances: Array) -> Array:
    """Return the gradient of Σ log F in the chosen values, for process noise of these impulses."""
    in_jacobians = _gradient_in_jacobians(linearised, kalman, impulse_variances)
    in_loadings = None
    if linearised.discretisation.problem.library.outputs:
        in_loadings = _gradient_in_loadings(linearised, kalman)

    at_fixed_path = _gradient_in_coefficients(linearised, in_jacobians)
    if linearised.sensitivities is not None:
        in_parameters = linearised.sensitivities.gradient_through_jacobians(in_jacobians)
        if in_loadings is not None:
            in_parameters += linearised.sensitivities.gradient_through_loadings(in_loadings)
        at_fixed_path = np.r_[at_fixed_path, in_parameters]

    # The path is the posterior mean, which follows the intercepts. A step δθ adds -B δθ to those.
    nodes, _, components = linearised.path.shape
    in_path = _gradient_in_path(linearised, kalman, in_jacobians, in_loadings)
    in_intercepts = kalman.intercept_gradient(in_path)[:, :components].ravel()
    along_columns = in_intercepts @ linearised.intercepts.reshape(nodes * components, -1)
    return zero_where_undefined(at_fixed_path - along_columns[:-1])


def _gradient_in_jacobians(linearised: Linearised, kalman: Filter, impulse_variances: Array) -> Array:
    """Return ∂/∂J at every stage, as an array (components, equations, nodes·3)."""
    mesh, dynamics = linearised.discretisation.mesh, linearised.discretisation.dynamics
    half = linearised.responses.jacobian_gradient(kalman, impulse_variances)
    gradient = (2 * mesh.lengths[:, None, None, None] * half)[:, :, dynamics.first_driven :]
    _, _, equations, components = gradient.shape
    return np.ascontiguousarray(gradient.transpose(3, 2, 0, 1)).reshape(components, equations, -1)


def _gradient_in_loadings(linearised: Linearised, kalman: Filter) -> Array:
    """Return ∂/∂Z (nodes, outputs, components), since a sensor's gain also amplifies the state's uncertainty.

    For each sample it is 2 (P - P N P) Zᵀ/H, where the bracket is the posterior covariance of the state.
    """
    discretisation, system = linearised.discretisation, kalman.system
    of_output, d = discretisation.measures_output, system.loading.shape[1]
    nodes = discretisation.sample_node[of_output]
    P, N = kalman.predicted[nodes], kalman.adjoint_variances[1][nodes]
    Z = np.hstack(
        [system.loading[of_output], system.slow_index[of_output, None] == np.arange(d, kalman.size)]
    )
    PZ = P @ Z[:, :, None]
    covariances = (PZ - P @ (N @ PZ))[:, :d, 0]
    gradient = np.zeros((len(discretisation.mesh), len(discretisation.problem.library.outputs), d))
    np.add.at(gradient, discretisation.output_indices, 2 * covariances / kalman.H[of_output, None])
    return gradient


def _gradient_in_coefficients(linearised: Linearised, in_jacobians: Array) -> Array:
    """Return ∂/∂J · ∂J/∂θ for the chosen coefficients."""
    dynamics, stages = linearised.discretisation.dynamics, linearised.path.shape[:2]
    gradient = np.zeros(linearised.law.shape)
    for j in np.unique(linearised.entries.terms):
        for i, derivative in dynamics.term_derivatives(linearised.evaluate, j):
            if np.ndim(derivative):
                gradient[:, j] += in_jacobians[i] @ np.broadcast_to(derivative, stages).ravel()
            else:
                gradient[:, j] += in_jacobians[i].sum(1) * derivative
    return linearised.entries.coefficient_gradient(gradient)


def _gradient_in_path(
    linearised: Linearised, kalman: Filter, in_jacobians: Array, in_loadings: Array | None
) -> Array:
    """Return the gradient in the filter's state at each node. The stages move linearly between the nodes."""
    dynamics, fractions = linearised.discretisation.dynamics, linearised.discretisation.mesh.scheme.stages
    evaluate, d = linearised.evaluate, linearised.path.shape[2]
    in_stages = zero_where_undefined(
        dynamics.gradient_through_jacobians(evaluate, linearised.law, in_jacobians)
    )
    gradient = np.zeros(kalman.predicted.shape[:2])
    gradient[:, :d] = fractions @ in_stages
    gradient[:-1, :d] += (1 - fractions) @ in_stages[1:]
    if in_loadings is not None:
        in_symbols = dynamics.gradient_through_loadings(evaluate, in_loadings, dynamics.symbols)
        gradient[:, :d] += in_symbols * dynamics.units
    return gradient
