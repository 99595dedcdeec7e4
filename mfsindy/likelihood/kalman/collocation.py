"""Time steps by collocation: Radau IIA with three stages for an ODE, and Euler's step in discrete time.

On an interval of length h, the solution of x' = f(x) is approximated by the cubic that starts at x₀ and has
the values X₁, X₂, X₃ at three times, the stages. The last stage is the interval's end. The cubic has to
satisfy the ODE at the stages:

    Σⱼ W[i, j] (Xⱼ - x₀) = h f(Xᵢ),        i = 1, 2, 3,

where W is the inverse of the Butcher matrix. The method is of fifth order, and stable however stiff the ODE
is (Hairer and Wanner 1996, "Solving Ordinary Differential Equations II").

A path holds the stage values of all intervals, (intervals, 3, d), where x has d components. Every 3 in a
shape or a loop below is the number of stages. The left side above is the path's increment, and the right side
less the left is its defect. Nothing is integrated forward, so no ODE that is tried can blow up: the stage
values are unknowns of the fit, and Gauss-Newton removes their defects.

An impulse is an amount that is added to the right side at one stage. With the Jacobians Jᵢ of f, impulses e
and a change δx₀ of the start change the stages by

    δX = M⁻¹ e + C δx₀,        M = W ⊗ I - h diag(J₁, J₂, J₃),        C = M⁻¹ (W 1 ⊗ I).

M⁻¹ and C are called the responses to the impulses and to the start.
"""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.compilation import compiled, inlined

STAGES = np.array([(4 - np.sqrt(6)) / 10, (4 + np.sqrt(6)) / 10, 1.0])  # as fractions of the interval
# From the cubic's values at the start and the stages: its coefficients, and its derivatives at the stages.
_TO_MONOMIALS = np.linalg.inv(np.vander(np.r_[0, STAGES], increasing=True))
_TO_DERIVATIVES = (np.vander(STAGES, 3, increasing=True) * [1, 2, 3]) @ _TO_MONOMIALS[1:]
_INVERSE_BUTCHER = _TO_DERIVATIVES[:, 1:].copy()

_PIVOT_ADVANTAGE = 4  # rows are only exchanged for a pivot that is larger by more than this factor


class Radau:
    """Radau IIA collocation, with the stages' times and their quadrature weights."""

    stages = STAGES
    weights = np.linalg.inv(_INVERSE_BUTCHER)[-1]

    def increments(self, path: Array) -> Array:
        """Return the derivative of each interval's cubic at its stages, times the interval's length."""
        return _INVERSE_BUTCHER @ (path - _interval_starts(path)[:, None])

    def interpolate(self, path: Array, interval: Array, fraction: Array) -> Array:
        """Return the path's values (points, components) at fractions of the given intervals."""
        weights = np.vander(fraction, 4, increasing=True) @ _TO_MONOMIALS
        from_stages = np.einsum("ps,psi->pi", weights[:, 1:], path[interval])
        return weights[:, :1] * _interval_starts(path)[interval] + from_stages

    def responses(self, jacobians: Array) -> tuple[Array, Array]:
        """Return M⁻¹ (intervals, 3d, 3d) and C (intervals, 3d, d), given h J (intervals, 3, d, d)."""
        n, _, d, _ = jacobians.shape
        inverses, C = np.empty((n, 3 * d, 3 * d)), np.empty((n, 3 * d, d))
        _solve_stages(_INVERSE_BUTCHER, jacobians, inverses, C, np.empty(3 * d, np.int64))
        return inverses, C


class Euler(Radau):
    """Euler's step in the same form, with the first two stages at the interval's start.

    It is exact for a discrete-time model x ← F(x) with the time step h, if f = (F(x) - x)/h.
    """

    stages = np.array([0.0, 0.0, 1.0])
    weights = np.array([1.0, 0.0, 0.0])

    def increments(self, path: Array) -> Array:
        """Return the change over each interval, at each of its stages."""
        return np.repeat((path[:, -1] - _interval_starts(path))[:, None], 3, 1)

    def interpolate(self, path: Array, interval: Array, fraction: Array) -> Array:
        """Return the values (points, components) on straight lines between the intervals' ends."""
        starts, ends = _interval_starts(path)[interval], path[interval, -1]
        return (1 - fraction[:, None]) * starts + fraction[:, None] * ends

    def responses(self, jacobians: Array) -> tuple[Array, Array]:
        """Return M⁻¹ and C for Euler's step, in which only the impulse at the first stage has an effect."""
        n, _, d, _ = jacobians.shape
        to_impulses = np.tile(np.kron(np.eye(3, k=-2), np.eye(d)), (n, 1, 1))
        to_start = np.tile(np.eye(d), (n, 3, 1))
        to_start[:, 2 * d :] += jacobians[:, 0]
        return to_impulses, to_start


def _interval_starts(path: Array) -> Array:
    """Return each interval's x₀: the previous end, or its own end for the first, which has no length."""
    return np.concatenate([path[:1, -1], path[:-1, -1]])


@compiled
def _solve_stages(W: Array, jacobians: Array, inverses: Array, C: Array, pivots: Array) -> None:
    """Fill in M⁻¹ and C for every interval. Calling LAPACK would take longer for matrices this small."""
    d = jacobians.shape[2]
    for k in range(len(jacobians)):
        matrix = inverses[k]
        _fill_stage_matrix(W, jacobians, k, matrix)
        _invert(matrix, 3 * d, pivots)
        for i in range(3 * d):
            for j in range(d):
                total = 0.0
                for s in range(3):
                    total += matrix[i, s * d + j] * (W[s, 0] + W[s, 1] + W[s, 2])
                C[k, i, j] = total


@inlined
def _fill_stage_matrix(W: Array, jacobians: Array, k: int, matrix: Array) -> None:
    """Set the matrix to M of interval k."""
    d = jacobians.shape[2]
    for i in range(3 * d):
        for j in range(3 * d):
            matrix[i, j] = 0.0
    for s in range(3):
        for i in range(d):
            for j in range(d):
                matrix[s * d + i, s * d + j] = -jacobians[k, s, i, j]
            for t in range(3):
                matrix[s * d + i, t * d + i] += W[s, t]


@inlined
def _invert(matrix: Array, n: int, pivots: Array) -> None:
    """Invert the matrix (n, n) in place, by Gauss-Jordan elimination with threshold pivoting."""
    for column in range(n):
        pivot = column
        for i in range(column + 1, n):
            if abs(matrix[i, column]) > _PIVOT_ADVANTAGE * abs(matrix[pivot, column]):
                pivot = i
        pivots[column] = pivot
        if pivot != column:
            for j in range(n):
                matrix[column, j], matrix[pivot, j] = matrix[pivot, j], matrix[column, j]
        _eliminate(matrix, n, column)
    for column in range(n - 1, -1, -1):  # exchanges of rows have exchanged the inverse's columns
        pivot = pivots[column]
        if pivot != column:
            for i in range(n):
                matrix[i, column], matrix[i, pivot] = matrix[i, pivot], matrix[i, column]


@inlined
def _eliminate(matrix: Array, n: int, column: int) -> None:
    """Eliminate a column with the pivot on the diagonal, and keep the inverse's column in its place."""
    scale = 1 / matrix[column, column]
    matrix[column, column] = 1.0
    for j in range(n):
        matrix[column, j] *= scale
    for i in range(n):
        if i != column and matrix[i, column] != 0:
            factor = matrix[i, column]
            matrix[i, column] = 0.0
            for j in range(n):
                matrix[i, j] -= factor * matrix[column, j]
