"""How the collocation of a linearised ODE passes forces and process noise on from the stages to the nodes.

Each interval of a mesh in time has three collocation stages, which is every 3 below, and ends in a node at
its last stage. A force f that is added to the ODE's right side acts at a stage as an impulse e = h f, where h
is the interval's length. With a change δx₀ of the interval's start, the d components of the state at the
three stages change by

    δX = M⁻¹ e + C δx₀,

where M is the matrix of the linearised collocation equations. The last d rows of M⁻¹ are called E, and those
of C are the Kalman filter's transition matrix T. Process noise is independent impulses with variances V, so
it gives the state at the node a disturbance with the covariance Q = E diag(V) Eᵀ.

The filter's state has n entries: the d components, and then autocorrelated measurement errors, which T
multiplies by their `decay`. P is that state's covariance after a node's samples, and F are the variances of
the innovations. The smoother's adjoint r is the vector for which Q r is the disturbance's posterior mean, and
N is the variance of r.
"""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.collocation import Radau
from mfsindy.likelihood.kalman.compilation import compiled, inlined
from mfsindy.likelihood.kalman.recursions import Filter


class Responses:
    """The matrices M⁻¹, C and E of every interval. Impulses are arrays (intervals, 3, d)."""

    def __init__(self, scheme: Radau, jacobians: Array) -> None:
        """Solve the stage equations, given h times the ODE's Jacobians at the stages (intervals, 3, d, d)."""
        d = jacobians.shape[2]
        self.to_impulses, self.to_start = scheme.responses(jacobians)  # M⁻¹ and C
        self.at_end = self.to_impulses[:, 2 * d :].copy()  # E

    def end_change(self, impulses: Array) -> Array:
        """Return E e (intervals, d), by which the impulses change the intervals' ends."""
        return np.einsum("kim,km->ki", self.at_end, impulses.reshape(len(impulses), -1))

    def fill_end_changes(self, impulses: Array, columns: Array, components: Array, out: Array) -> None:
        """Set out[:, :, c] to E e, where e is impulses[:, :, columns[c]] acting on components[c] alone."""
        _end_changes(self.at_end, impulses, columns, components, out)

    def end_covariance(self, variances: Array) -> Array:
        """Return Q (intervals, d, d), for independent impulses with these variances."""
        intervals, d, _ = self.at_end.shape
        Q = np.empty((intervals, d, d))
        _end_covariance(self.at_end, variances.reshape(intervals, -1), Q)
        return Q

    def impulse_adjoints(self, r: Array) -> Array:
        """Return Eᵀ r (intervals, 3, d). Times an impulse's variance, it is that impulse's posterior mean."""
        intervals, d, _ = self.at_end.shape
        return np.einsum("kim,ki->km", self.at_end, r[:, :d]).reshape(intervals, 3, d)

    def impulse_adjoint_variances(self, N: Array) -> Array:
        """Return the diagonal of Eᵀ N E (intervals, 3, d), which holds the variances of those adjoints."""
        intervals, d, _ = self.at_end.shape
        variances = np.zeros((intervals, 3 * d))
        _impulse_adjoint_variances(self.at_end, N, variances)
        return variances.reshape(intervals, 3, d)

    def jacobian_gradient(self, kalman: Filter, variances: Array) -> Array:
        """Return half the gradient of the filter's Σ log F in h times the Jacobians, (intervals, 3, d, d).

        Entry (e, i) of a stage is the covariance of the adjoint of the impulse on component e with the
        state's component i at that stage. `variances` are those of the impulses.
        """
        intervals, d, _ = self.at_end.shape
        gradient = np.zeros((intervals, 3, d, d))
        work = np.empty((d, kalman.size)), np.empty(kalman.size), np.empty(d)
        _jacobian_gradient(
            self.to_impulses,  # M⁻¹, which is `inverses` below
            self.to_start,
            kalman.system.transition,
            kalman.system.decay,
            kalman.updated,  # P
            variances.reshape(intervals, -1),
            kalman.adjoint_variances.of_nodes,  # N
            gradient,
            *work,
        )
        return gradient


@compiled
def _end_changes(E: Array, impulses: Array, columns: Array, components: Array, out: Array) -> None:
    d = E.shape[1]
    for k in range(len(E)):
        for c in range(len(components)):
            m, j = components[c], columns[c]
            first, second, third = impulses[k, 0, j], impulses[k, 1, j], impulses[k, 2, j]
            for i in range(d):
                out[k, i, c] = E[k, i, m] * first + E[k, i, d + m] * second + E[k, i, 2 * d + m] * third


@compiled
def _end_covariance(E: Array, V: Array, Q: Array) -> None:
    for k in range(len(E)):
        for i in range(E.shape[1]):
            for j in range(i + 1):
                total = 0.0
                for m in range(E.shape[2]):
                    total += E[k, i, m] * V[k, m] * E[k, j, m]
                Q[k, i, j] = Q[k, j, i] = total


@compiled
def _impulse_adjoint_variances(E: Array, N: Array, variances: Array) -> None:
    for k in range(len(E)):
        for i in range(E.shape[1]):
            for j in range(E.shape[1]):
                weight = N[k, i, j]
                for m in range(E.shape[2]):
                    variances[k, m] += E[k, i, m] * weight * E[k, j, m]


@compiled
def _jacobian_gradient(
    inverses: Array,
    C: Array,
    transition: Array,
    decay: Array,
    P: Array,
    V: Array,
    N: Array,
    gradient: Array,
    start_with_end: Array,
    stage_with_end: Array,
    stage_with_r: Array,
) -> None:
    """Add to the gradient. The work arrays hold covariances, given the samples before the interval's end."""
    d, n = transition.shape[1], N.shape[1]
    for k in range(1, len(transition)):
        _covariance_of_start_with_end(transition, decay, P, k, n, start_with_end)
        for s in range(3):
            for i in range(d):
                _covariance_of_stage_with_end(
                    inverses, C, V, k, s * d + i, d, n, start_with_end, stage_with_end
                )
                for j in range(d):
                    total = 0.0
                    for m in range(n):
                        total += stage_with_end[m] * N[k, j, m]
                    stage_with_r[j] = total
                for e in range(d):
                    for j in range(d):
                        gradient[k, s, e, i] += stage_with_r[j] * inverses[k, 2 * d + j, s * d + e]


@inlined
def _covariance_of_start_with_end(
    transition: Array, decay: Array, P: Array, k: int, n: int, out: Array
) -> None:
    """Set out to the first d rows of P[k - 1] T[k]ᵀ."""
    d = transition.shape[1]
    for i in range(d):
        for j in range(n):
            if j < d:
                total = 0.0
                for m in range(d):
                    total += P[k - 1, i, m] * transition[k, j, m]
            else:
                total = P[k - 1, i, j] * decay[k, j - d]
            out[i, j] = total


@inlined
def _covariance_of_stage_with_end(
    inverses: Array, C: Array, V: Array, k: int, row: int, d: int, n: int, start_with_end: Array, out: Array
) -> None:
    """Set out to one row of C start_with_end + M⁻¹ diag(V) Eᵀ, for interval k."""
    for j in range(n):
        total = 0.0
        for m in range(d):
            total += C[k, row, m] * start_with_end[m, j]
        if j < d:
            for m in range(3 * d):
                total += inverses[k, row, m] * V[k, m] * inverses[k, 2 * d + j, m]
        out[j] = total
