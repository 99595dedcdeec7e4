"""Radau IIA collocation with three stages: of fifth order, and stable however stiff the law is.

A path holds the unknowns at the stages of each interval, (intervals, 3, unknowns). The last stage is the
interval's end, which is a node. Nothing is integrated, so no candidate law can blow up: the stage values
are unknowns of the fit like the rest, and Gauss-Newton removes their defects.

A map has the same form, as Euler's step of its increment: its first two stages are the interval's start.
"""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.compilation import compiled

STAGES = np.array([(4 - np.sqrt(6)) / 10, (4 + np.sqrt(6)) / 10, 1.0])
_MONOMIALS = np.linalg.inv(np.vander(np.r_[0, STAGES], increasing=True))  # from the start and the stages
_SLOPES = (np.vander(STAGES, 3, increasing=True) * [1, 2, 3]) @ _MONOMIALS[1:]
DIFFERENCES = _SLOPES[:, 1:].copy()  # the inverse of the Butcher matrix
WEIGHTS = np.linalg.inv(DIFFERENCES)[-1]


class Radau:
    stages, weights = STAGES, WEIGHTS

    def increments(self, path: Array) -> Array:
        """The slope of each interval's cubic at its stages, times the interval's length."""
        return DIFFERENCES @ (path - starts(path)[:, None])

    def between(self, path: Array, interval: Array, fraction: Array) -> Array:
        """The path (points, unknowns) at fractions of the given intervals."""
        weights = np.vander(fraction, 4, increasing=True) @ _MONOMIALS
        inner = np.einsum("ps,psi->pi", weights[:, 1:], path[interval])
        return weights[:, :1] * starts(path)[interval] + inner

    def solve(self, jacobians: Array, stages: Array, carried: Array) -> None:
        """Fill in how the stages respond to impulses, and to the interval's start."""
        _invert(DIFFERENCES, jacobians, stages, carried, np.empty(stages.shape[1], np.int64))


class Euler(Radau):
    stages, weights = np.array([0.0, 0.0, 1.0]), np.array([1.0, 0.0, 0.0])

    def increments(self, path: Array) -> Array:
        return np.repeat((path[:, -1] - starts(path))[:, None], 3, 1)

    def between(self, path: Array, interval: Array, fraction: Array) -> Array:
        return (1 - fraction[:, None]) * starts(path)[interval] + fraction[:, None] * path[interval, -1]

    def solve(self, jacobians: Array, stages: Array, carried: Array) -> None:
        d = jacobians.shape[2]
        stages[:], carried[:] = np.kron(np.eye(3, k=-2), np.eye(d)), np.tile(np.eye(d), (3, 1))
        carried[:, 2 * d :] += jacobians[:, 0]


def starts(path: Array) -> Array:
    return np.concatenate([path[:1, -1], path[:-1, -1]])


class Responses:
    """How the stages respond to impulses at the stages, under the linearised law.

    A force f at a stage is an impulse of f times the interval's length.
    """

    def __init__(self, scheme: Radau, jacobians: Array) -> None:
        """Those of the law at the stages (intervals, 3, unknowns, unknowns), times the lengths."""
        n, _, d, _ = jacobians.shape
        self.stages, self.carried = np.empty((n, 3 * d, 3 * d)), np.empty((n, 3 * d, d))
        scheme.solve(jacobians, self.stages, self.carried)
        self.end = self.stages[:, 2 * d :].copy()  # (intervals, unknowns, 3·unknowns)

    def covariance(self, variances: Array) -> Array:
        """Of the intervals' ends, from independent impulses (intervals, 3·unknowns)."""
        shocks = np.empty((len(self.end), self.end.shape[1], self.end.shape[1]))
        _covariance(self.end, variances, shocks)
        return shocks

    def drive(self, impulses: Array, rows: Array, columns: Array, drive: Array) -> None:
        """Fill (intervals, unknowns, k): impulses (intervals, 3, ...)[columns] on the unknowns `rows`."""
        _drive(self.end, impulses, rows, columns, drive)

    def variances(self, covariance: Array) -> Array:
        """(intervals, 3·unknowns): of the ends' scores pulled back to the impulses, given the ends' own."""
        variances = np.zeros(self.stages.shape[:2])
        _variances(self.end, covariance, variances)
        return variances

    def feedback(self, flow: Array, decay: Array, before: Array, variances: Array, N: Array) -> Array:
        """Half the slope of the filter's log determinant in the `jacobians`.

        That is the covariance of each stage's unknowns with the score of an impulse there. `before` is the
        covariance at the previous node, given the samples up to it.
        """
        d, n = flow.shape[1], N.shape[1]
        slopes = np.zeros((len(flow), 3, d, d))
        work = np.empty((d, n)), np.empty(n), np.empty(d)
        _feedback(self.stages, self.carried, flow, decay, before, variances, N, slopes, *work)
        return slopes


@compiled
def _invert(differences: Array, jacobians: Array, inverses: Array, carried: Array, pivots: Array) -> None:
    """Gauss-Jordan in place. LAPACK's call alone takes longer for matrices this small."""
    d = jacobians.shape[2]
    n = 3 * d
    for k in range(len(jacobians)):
        a = inverses[k]
        for i in range(n):
            for j in range(n):
                a[i, j] = 0.0
        for s in range(3):
            for i in range(d):
                for j in range(d):
                    a[s * d + i, s * d + j] = -jacobians[k, s, i, j]
                for t in range(3):
                    a[s * d + i, t * d + i] += differences[s, t]
        for c in range(n):
            p = c
            for i in range(c + 1, n):
                if abs(a[i, c]) > 4 * abs(a[p, c]):
                    p = i
            pivots[c] = p
            for j in range(n if p != c else 0):
                a[c, j], a[p, j] = a[p, j], a[c, j]
            scale, a[c, c] = 1 / a[c, c], 1.0
            for j in range(n):
                a[c, j] *= scale
            for i in range(n):
                if i != c and a[i, c] != 0:
                    factor, a[i, c] = a[i, c], 0.0
                    for j in range(n):
                        a[i, j] -= factor * a[c, j]
        for c in range(n - 1, -1, -1):
            p = pivots[c]
            for i in range(n if p != c else 0):
                a[i, c], a[i, p] = a[i, p], a[i, c]
        for i in range(n):
            for j in range(d):
                total = 0.0
                for s in range(3):
                    total += a[i, s * d + j] * (differences[s, 0] + differences[s, 1] + differences[s, 2])
                carried[k, i, j] = total


@compiled
def _covariance(end: Array, variances: Array, shocks: Array) -> None:
    for k in range(len(end)):
        for i in range(end.shape[1]):
            for j in range(i + 1):
                total = 0.0
                for m in range(end.shape[2]):
                    total += end[k, i, m] * variances[k, m] * end[k, j, m]
                shocks[k, i, j] = shocks[k, j, i] = total


@compiled
def _drive(end: Array, impulses: Array, rows: Array, columns: Array, drive: Array) -> None:
    d = end.shape[1]
    for k in range(len(end)):
        for c in range(len(rows)):
            m, j = rows[c], columns[c]
            first, second, third = impulses[k, 0, j], impulses[k, 1, j], impulses[k, 2, j]
            for i in range(d):
                drive[k, i, c] = (
                    end[k, i, m] * first + end[k, i, d + m] * second + end[k, i, 2 * d + m] * third
                )


@compiled
def _variances(end: Array, covariance: Array, variances: Array) -> None:
    for k in range(len(end)):
        for i in range(end.shape[1]):
            for j in range(end.shape[1]):
                weight = covariance[k, i, j]
                for m in range(end.shape[2]):
                    variances[k, m] += end[k, i, m] * weight * end[k, j, m]


@compiled
def _feedback(
    stages: Array,
    carried: Array,
    flow: Array,
    decay: Array,
    before: Array,
    variances: Array,
    N: Array,
    slopes: Array,
    ahead: Array,
    cross: Array,
    scored: Array,
) -> None:
    d, n = flow.shape[1], N.shape[1]
    for k in range(1, len(flow)):
        for i in range(d):  # the covariance of the previous node with this one
            for j in range(n):
                total = 0.0 if j < d else before[k - 1, i, j] * decay[k, j - d]
                for m in range(d if j < d else 0):
                    total += before[k - 1, i, m] * flow[k, j, m]
                ahead[i, j] = total
        for s in range(3):
            for i in range(d):
                row = s * d + i
                for j in range(n):
                    total = 0.0
                    for m in range(d):
                        total += carried[k, row, m] * ahead[m, j]
                    for m in range(3 * d if j < d else 0):
                        total += stages[k, row, m] * variances[k, m] * stages[k, 2 * d + j, m]
                    cross[j] = total
                for j in range(d):
                    total = 0.0
                    for m in range(n):
                        total += cross[m] * N[k, j, m]
                    scored[j] = total
                for e in range(d):
                    for j in range(d):
                        slopes[k, s, e, i] += scored[j] * stages[k, 2 * d + j, s * d + e]
