"""The Kalman filter and the disturbance smoother of a linear Gaussian state-space model, compiled.

    z[k] = T[k] z[k-1] + b[k] + N(0, Q[k])     for each node k, which is a point in time
    y[s] = Z[s] z[k] + N(0, H[s])              for each sample s at node k

The state z has n entries. The first d are the components of an ODE's state vector. The others are slow
noises: independent AR(1) processes, each of which is added to the samples of one instrument. So T and Q are
block diagonal with a diagonal second block, and Z[s] ends in zeros and at most one 1. b is the intercept.

Samples are taken one at a time, so no matrix is inverted and Q = 0 is no special case. With a and P for the
mean and covariance of z given all earlier samples, the filter's update and the smoother's are

    v = y - Z a      F = Z P Zᵀ + H      K = P Zᵀ/F       a ← a + K v     P ← P - K F Kᵀ
    u = v/F - Kᵀ r   D = 1/F + Kᵀ N K    L = I - K Z      r ← r + Zᵀ u    N ← Zᵀ Z/F + Lᵀ N L

and the smoother goes back a node by r ← Tᵀ r and N ← Tᵀ N T. v is the innovation, F its variance and K the
gain. Up to a constant, -2 log likelihood is Σ v²/F + Σ log F. We call u and r the adjoints: they are the
derivatives of ½ Σ v²/F in y[s] and in -b[k]. Their variances are D and N. The posterior mean of a disturbance
is its variance times its adjoint: H u for a sample, and Q r for a node.

The letters follow Durbin and Koopman (2012), "Time Series Analysis by State Space Methods". The last
arguments of each compiled function are its outputs, and then its work space.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.compilation import compiled, inlined


class System(NamedTuple):
    """The matrices T and Z, by their blocks."""

    transition: Array  # (nodes, d, d) the first block of T; zero at a node with a new initial state
    decay: Array  # (nodes, slow noises) the diagonal of the second block
    edges: Array  # (nodes + 1,) node k has the samples in range(edges[k], edges[k + 1])
    loading: Array  # (samples, d) the first entries of Z, mostly zero
    slow_index: Array  # (samples,) the index in z of the sample's slow noise, or -1 if it has none


class AdjointVariances(NamedTuple):
    """The variances of the adjoints u and r."""

    of_samples: Array  # D, (samples,)
    of_nodes: Array  # N, (nodes, n, n)


class Filter:
    """The covariances and gains of the filter, which serve for any values of the samples and intercepts."""

    def __init__(self, system: System, Q: Array, slow_Q: Array, H: Array) -> None:
        """Run the filter. Q is (nodes, d, d), its other block slow_Q (nodes, slow noises), H (samples,)."""
        nodes, n = len(Q), Q.shape[1] + slow_Q.shape[1]
        self.system, self.size, self.H = system, n, H
        # P at each node, before and after the node's samples.
        self.predicted, self.updated = np.empty((2, nodes, n, n))
        self.K, self.F = np.empty((len(H), n)), np.empty(len(H))
        work = np.zeros((n, n)), np.empty((n, n)), np.empty(n)
        _filter_covariances(*system, Q, slow_Q, H, self.predicted, self.updated, self.K, self.F, *work)

    def innovations(self, values: Array, intercepts: Array, *, means: Array | None = None) -> Array:
        """Return the standardised innovations v/√F (samples, columns), which overwrite the values.

        Each column of the values y (samples, columns) and the intercepts b (nodes, at most n, columns) is
        filtered separately. If `means` (nodes, n, columns) is given, it receives the predictions of z.
        """
        if means is None:
            means = np.empty((0, 0, 0))
        work = np.zeros((2, self.size, intercepts.shape[2]))
        _filter_means(*self.system, self.K, self.F, intercepts, values, means, *work)
        return values

    def innovations_of_intercepts(self, intercepts: Array) -> Array:
        """Return the standardised innovations (samples, columns) if all samples are zero."""
        return self.innovations(np.zeros((len(self.F), intercepts.shape[2])), intercepts)

    def adjoints(self, innovations: Array, source: Array | None = None) -> tuple[Array, Array]:
        """Return u (samples,) and r (nodes, n) for one column of standardised innovations.

        A `source` (nodes, n) is added to r at each node, on the way back.
        """
        u = np.empty(len(innovations))
        r = np.zeros(self.predicted.shape[:2]) if source is None else source.copy()
        _smooth_adjoints(*self.system, self.K, self.F, innovations.copy(), u, r, *np.zeros((2, self.size)))
        return u, r

    @cached_property
    def adjoint_variances(self) -> AdjointVariances:
        """D (samples,) and N (nodes, n, n)."""
        D, N = np.empty(len(self.F)), np.empty_like(self.predicted)
        work = *np.zeros((2, self.size, self.size)), np.empty(self.size)
        _smooth_variances(*self.system, self.K, self.F, D, N, *work)
        return AdjointVariances(D, N)

    def smooth(self, values: Array, intercepts: Array) -> tuple[Array, Array, Array]:
        """Return the posterior mean a + P r of z (nodes, n), with u and r, for one column of y and b."""
        means = np.empty((len(intercepts), self.size, 1))  # the last axis is for that one column
        innovations = self.innovations(values[:, None].copy(), intercepts[:, :, None].copy(), means=means)
        u, r = self.adjoints(innovations[:, 0])
        return means[:, :, 0] + np.einsum("kij,kj->ki", self.predicted, r), u, r

    def intercept_gradient(self, weights: Array) -> Array:
        """Return the gradient (nodes, n) in the intercepts of Σ weights·(the posterior mean of z)."""
        intercepts = np.einsum("kij,kj->ki", self.predicted, weights)[:, :, None].copy()
        _, r = self.adjoints(self.innovations_of_intercepts(intercepts)[:, 0], source=weights)
        return r


# --- The filter's covariances ---


@compiled
def _filter_covariances(
    transition: Array,
    decay: Array,
    edges: Array,
    loading: Array,
    slow_index: Array,
    Q: Array,
    slow_Q: Array,
    H: Array,
    predicted: Array,
    updated: Array,
    K: Array,
    F: Array,
    P: Array,
    TP: Array,
    ZP: Array,
) -> None:
    """Fill in P before and after each node's samples, and each sample's K and F."""
    d, n = transition.shape[1], len(P)
    for k in range(len(transition)):
        _transition_times(transition, decay, k, P, TP)
        _predict_covariance(transition, decay, Q, slow_Q, k, TP, P, predicted)
        for s in range(edges[k], edges[k + 1]):
            slow = slow_index[s]
            _loading_times(loading, slow, s, d, P, ZP)
            ZPZ = ZP[slow] if slow >= 0 else 0.0
            for m in range(d):
                ZPZ += loading[s, m] * ZP[m]
            F[s] = H[s] + max(ZPZ, 0.0)
            for i in range(n):
                K[s, i] = ZP[i] / F[s]
                for j in range(i + 1):
                    P[i, j] = P[j, i] = P[i, j] - K[s, i] * ZP[j]
        for i in range(n):
            for j in range(n):
                updated[k, i, j] = P[i, j]


@inlined
def _transition_times(transition: Array, decay: Array, k: int, P: Array, TP: Array) -> None:
    """Set TP to T[k] P, for a symmetric P."""
    d, n = transition.shape[1], len(P)
    for i in range(n):
        for j in range(n):
            if i < d:
                total = 0.0
                for m in range(d):
                    total += transition[k, i, m] * P[j, m]
            else:
                total = decay[k, i - d] * P[i, j]
            TP[i, j] = total


@inlined
def _predict_covariance(
    transition: Array, decay: Array, Q: Array, slow_Q: Array, k: int, TP: Array, P: Array, predicted: Array
) -> None:
    """Set P and predicted[k] to TP T[k]ᵀ + Q[k]."""
    d, n = transition.shape[1], len(P)
    for i in range(n):
        for j in range(i + 1):
            if j < d:
                total = 0.0
                for m in range(d):
                    total += TP[i, m] * transition[k, j, m]
            else:
                total = TP[i, j] * decay[k, j - d]
            if i < d:
                total += Q[k, i, j]
            elif i == j:
                total += slow_Q[k, i - d]
            P[i, j] = P[j, i] = predicted[k, i, j] = predicted[k, j, i] = total


@inlined
def _loading_times(loading: Array, slow: int, s: int, d: int, P: Array, ZP: Array) -> None:
    """Set ZP to Z[s] P."""
    for i in range(len(P)):
        ZP[i] = P[slow, i] if slow >= 0 else 0.0
    for m in range(d):
        if loading[s, m] != 0:
            for i in range(len(P)):
                ZP[i] += loading[s, m] * P[m, i]


# --- The filter's means ---


@compiled
def _filter_means(
    transition: Array,
    decay: Array,
    edges: Array,
    loading: Array,
    slow_index: Array,
    K: Array,
    F: Array,
    intercepts: Array,
    values: Array,
    means: Array,
    a: Array,
    previous: Array,
) -> None:
    """Replace the values by v/√F, and fill in the predicted `means` unless that array is empty."""
    d, (n, columns) = transition.shape[1], a.shape
    for k in range(len(transition)):
        a, previous = previous, a
        for i in range(n):
            _predict_mean(transition, decay, intercepts, k, i, previous, a)
            if len(means):
                for c in range(columns):
                    means[k, i, c] = a[i, c]
        for s in range(edges[k], edges[k + 1]):
            _update_mean(loading, slow_index, K, F, s, d, values, a)


@inlined
def _predict_mean(
    transition: Array, decay: Array, intercepts: Array, k: int, i: int, previous: Array, a: Array
) -> None:
    """Set row i of a to that of T[k] previous + b[k]."""
    d, columns = transition.shape[1], a.shape[1]
    for c in range(columns):
        a[i, c] = intercepts[k, i, c] if i < intercepts.shape[1] else 0.0
    if i < d:
        for m in range(d):
            weight = transition[k, i, m]
            for c in range(columns):
                a[i, c] += weight * previous[m, c]
    else:
        weight = decay[k, i - d]
        for c in range(columns):
            a[i, c] += weight * previous[i, c]


@inlined
def _update_mean(
    loading: Array, slow_index: Array, K: Array, F: Array, s: int, d: int, values: Array, a: Array
) -> None:
    """Add K v to a, and replace the values of sample s by v/√F."""
    n, columns = a.shape
    scale = 1 / np.sqrt(F[s])
    for m in range(n):
        weight = loading[s, m] if m < d else np.float64(m == slow_index[s])
        if weight != 0:
            for c in range(columns):
                values[s, c] -= weight * a[m, c]
    for i in range(n):
        weight = K[s, i]
        for c in range(columns):
            a[i, c] += weight * values[s, c]
    for c in range(columns):
        values[s, c] *= scale


# --- The smoother ---


@compiled
def _smooth_adjoints(
    transition: Array,
    decay: Array,
    edges: Array,
    loading: Array,
    slow_index: Array,
    K: Array,
    F: Array,
    innovations: Array,
    u: Array,
    all_r: Array,
    r: Array,
    later: Array,
) -> None:
    """Fill in u, and r at every node. On entry, `all_r` holds what is added to r at each node."""
    d, n = transition.shape[1], len(r)
    for k in range(len(transition) - 1, -1, -1):
        for s in range(edges[k + 1] - 1, edges[k] - 1, -1):
            total = innovations[s] / np.sqrt(F[s])
            for i in range(n):
                total -= K[s, i] * r[i]
            u[s] = total
            for m in range(d):
                r[m] += loading[s, m] * total
            if slow_index[s] >= 0:
                r[slow_index[s]] += total
        r, later = later, r
        for i in range(n):
            later[i] += all_r[k, i]
            all_r[k, i] = later[i]
        for i in range(n):  # r ← Tᵀ r
            total = 0.0 if i < d else decay[k, i - d] * later[i]
            rows_in_first_block = d if i < d else 0
            for m in range(rows_in_first_block):
                total += transition[k, m, i] * later[m]
            r[i] = total


@compiled
def _smooth_variances(
    transition: Array,
    decay: Array,
    edges: Array,
    loading: Array,
    slow_index: Array,
    K: Array,
    F: Array,
    D: Array,
    all_N: Array,
    N: Array,
    TN: Array,
    NK: Array,
) -> None:
    """Fill in D, and N at every node."""
    d, n = transition.shape[1], len(N)
    for k in range(len(transition) - 1, -1, -1):
        for s in range(edges[k + 1] - 1, edges[k] - 1, -1):
            slow, total = slow_index[s], 1 / F[s]
            for i in range(n):
                product = 0.0
                for j in range(n):
                    product += N[i, j] * K[s, j]
                NK[i] = product
                total += product * K[s, i]
            D[s] = total
            for m in range(n):  # N ← N + Zᵀ D Z - Zᵀ NKᵀ - NK Z
                Z_m = loading[s, m] if m < d else np.float64(m == slow)
                if Z_m != 0:
                    for i in range(n):
                        Z_i = loading[s, i] if i < d else np.float64(i == slow)
                        N[m, i] += Z_m * (total * Z_i - NK[i])
                        N[i, m] -= Z_m * NK[i]
        _carry_variance_back(transition, decay, k, all_N, N, TN)


@inlined
def _carry_variance_back(transition: Array, decay: Array, k: int, all_N: Array, N: Array, TN: Array) -> None:
    """Store N as all_N[k], and replace it by T[k]ᵀ N T[k]."""
    d, n = transition.shape[1], len(N)
    for i in range(n):
        for j in range(n):
            all_N[k, i, j] = N[i, j]
            if i < d:
                total = 0.0
                for m in range(d):
                    total += transition[k, m, i] * N[j, m]
            else:
                total = decay[k, i - d] * N[i, j]
            TN[i, j] = total
    for i in range(n):
        for j in range(i + 1):
            if j < d:
                total = 0.0
                for m in range(d):
                    total += TN[i, m] * transition[k, m, j]
            else:
                total = TN[i, j] * decay[k, j - d]
            N[i, j] = N[j, i] = total
