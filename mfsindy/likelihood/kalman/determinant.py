"""The gradient of the log determinant in the Kalman filter's deviance, in the coefficients and parameters.

The deviance, -2 log likelihood, is a sum of squares plus Σ log F, where F are the variances of the
innovations. Gauss-Newton sees only the sum of squares, and under process noise that alone would underestimate
the damping in an ODE x' = f(x; θ). θ stands for the estimated coefficients and nonlinear
parameters.

Σ log F depends on θ through the Jacobians J = ∂f/∂x, and through the loadings Z = ∂h/∂x of the outputs h,
which are observed functions of the states. Both are evaluated on the path x, the fitted trajectory, which
itself follows θ. So

    d/dθ = ∂/∂J · ∂J/∂θ + ∂/∂Z · ∂Z/∂θ + (∂/∂J · ∂J/∂x + ∂/∂Z · ∂Z/∂x) · dx/dθ.

Each part takes one backward pass at most, however long θ is. A name `in_y` below is the gradient of Σ log F
in y. The path is given at the 3 collocation stages of each interval of a mesh, and the last stage is the
interval's node. Process noise acts as random impulses at the stages. The filter's state is the components of
x, followed by the slow (autocorrelated) measurement errors. P is its predicted covariance, N the variance of
the smoother's backward vector r, and H the variance of a sample's independent error.
"""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.linearised import Linearised
from mfsindy.likelihood.kalman.recursions import Filter
from mfsindy.model.terms.evaluation import zero_where_undefined


def log_determinant_gradient(linearised: Linearised, kalman: Filter, impulse_variances: Array) -> Array:
    """Return the gradient of Σ log F in θ, given the variances (nodes, 3, components) of the impulses."""
    in_jacobians = _gradient_in_jacobians(linearised, kalman, impulse_variances)
    in_loadings = None
    if linearised.discretisation.problem.library.outputs:
        in_loadings = _gradient_in_loadings(linearised, kalman)

    at_fixed_path = _gradient_in_coefficients(linearised, in_jacobians)
    if linearised.sensitivities is not None:  # the derivatives in θ's nonlinear parameters, if it has any
        in_parameters = linearised.sensitivities.gradient_through_jacobians(in_jacobians)
        if in_loadings is not None:
            in_parameters += linearised.sensitivities.gradient_through_loadings(in_loadings)
        at_fixed_path = np.r_[at_fixed_path, in_parameters]

    # The path is the posterior mean, which follows the intercepts b of the filter's state equation. A step δθ
    # adds -B δθ to b, and `linearised.intercepts` holds the columns [B | b].
    nodes, _, components = linearised.path.shape
    in_path = _gradient_in_path(linearised, kalman, in_jacobians, in_loadings)
    in_intercepts = kalman.intercept_gradient(in_path)[:, :components].ravel()
    along_columns = in_intercepts @ linearised.intercepts.reshape(nodes * components, -1)
    return zero_where_undefined(at_fixed_path - along_columns[:-1])


def _gradient_in_jacobians(linearised: Linearised, kalman: Filter, impulse_variances: Array) -> Array:
    """Return ∂/∂J at every stage, as an array (components, equations, nodes·3)."""
    mesh, dynamics = linearised.discretisation.mesh, linearised.discretisation.dynamics
    # Half the gradient in J times the interval's length. Equation e drives the component first_driven + e.
    # `impulse_responses` holds how impulses at the stages, and a change of an interval's start, move the
    # path.
    half = linearised.impulse_responses.jacobian_gradient(kalman, impulse_variances)
    gradient = (2 * mesh.lengths[:, None, None, None] * half)[:, :, dynamics.first_driven_component :]
    _, _, equations, components = gradient.shape
    return np.ascontiguousarray(gradient.transpose(3, 2, 0, 1)).reshape(components, equations, -1)


def _gradient_in_loadings(linearised: Linearised, kalman: Filter) -> Array:
    """Return ∂/∂Z (nodes, outputs, components), since a sensor's gain also amplifies the state's uncertainty.

    For each sample it is 2 (P - P N P) Zᵀ/H, where the bracket is the posterior covariance of the state.
    """
    discretisation, system = linearised.discretisation, kalman.system
    measures_output, d = discretisation.measures_output, system.loading.shape[1]
    nodes = discretisation.sample_node[measures_output]
    P, N = kalman.predicted[nodes], kalman.adjoint_variances.of_nodes[nodes]
    # Each sample's row of loadings, with a 1 added for its slow error if it has one.
    Z = np.hstack(
        [
            system.loading[measures_output],
            system.slow_index[measures_output, None] == np.arange(d, kalman.size),
        ]
    )
    PZ = P @ Z[:, :, None]
    covariances = (PZ - P @ (N @ PZ))[:, :d, 0]
    gradient = np.zeros((len(discretisation.mesh), len(discretisation.problem.library.outputs), d))
    np.add.at(gradient, discretisation.output_indices, 2 * covariances / kalman.H[measures_output, None])
    return gradient


def _gradient_in_coefficients(linearised: Linearised, in_jacobians: Array) -> Array:
    """Return ∂/∂J · ∂J/∂θ for the chosen coefficients."""
    dynamics, stages = linearised.discretisation.dynamics, linearised.path.shape[:2]
    gradient = np.zeros(linearised.coefficients_by_state.shape)
    # `entries` are those of the matrix (states, terms) that the chosen coefficients change.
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
    """Return the gradient in the filter's state at each node.

    A change at the stages is taken to be the linear interpolation of the changes at the nodes.
    `scheme.stages` holds the stages' positions, as fractions of an interval.
    """
    dynamics, fractions = linearised.discretisation.dynamics, linearised.discretisation.mesh.scheme.stages
    evaluate, d = linearised.evaluate, linearised.path.shape[2]
    in_stages = zero_where_undefined(
        dynamics.gradient_through_jacobians(evaluate, linearised.coefficients_by_state, in_jacobians)
    )
    gradient = np.zeros(kalman.predicted.shape[:2])
    gradient[:, :d] = fractions @ in_stages
    gradient[:-1, :d] += (1 - fractions) @ in_stages[1:]
    if in_loadings is not None:
        in_user_units = dynamics.gradient_through_loadings(evaluate, in_loadings, dynamics.symbols)
        gradient[:, :d] += in_user_units * dynamics.units
    return gradient
