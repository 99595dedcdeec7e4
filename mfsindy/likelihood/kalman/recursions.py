"""The recursions of a linear Kalman filter and smoother, compiled.

    z[k] = transition[k] z[k-1] + drive[k] + N(0, shocks[k])        for each node k
    y[i] = loading[i] z[k] + z[k][slow[i]] + N(0, variance[i])      for i in range(edges[k], edges[k+1])

The first entries of z are the law's unknowns, which `flow` carries. The others are slow noises, which only
`decay`; a sample without one has slow = -1. Samples are taken one at a time, so nothing is inverted, and a
law without process noise is no special case. The names follow Durbin and Koopman's "Time Series Analysis
by State Space Methods" where they are single letters.
"""

from typing import NamedTuple

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.compilation import compiled


class Chain(NamedTuple):
    flow: Array  # (nodes, unknowns, unknowns), zero where a segment starts
    decay: Array  # (nodes, slow noises)
    edges: Array  # (nodes + 1,)
    loading: Array  # (samples, unknowns), mostly zero
    slow: Array  # (samples,)


class Filter:
    """All that does not depend on the measured values."""

    def __init__(self, chain: Chain, shocks: Array, slow_shocks: Array, variance: Array) -> None:
        nodes, size = len(shocks), shocks.shape[1] + slow_shocks.shape[1]
        self.chain, self.size = chain, size
        self.predicted, self.filtered = np.empty((2, nodes, size, size))
        self.gain, self.spread = np.empty((len(variance), size)), np.empty(len(variance))
        work = np.zeros((size, size)), np.empty((size, size)), np.empty(size)
        _covariances(
            *chain,
            shocks,
            slow_shocks,
            variance,
            self.predicted,
            self.filtered,
            self.gain,
            self.spread,
            *work,
        )

    def innovations(self, values: Array, drive: Array, *, means: Array | None = None) -> Array:
        """Standardised, for columns of values (samples, k) and of the drive (nodes, at most size, k).

        The values are overwritten. `means` (nodes, size, k) gets the predictions of z.
        """
        means = np.empty((0, 0, 0)) if means is None else means
        _innovations(
            *self.chain,
            self.gain,
            self.spread,
            values,
            drive,
            means,
            *np.zeros((2, self.size, drive.shape[2])),
        )
        return values

    def scores(self, innovations: Array, source: Array | None = None) -> tuple[Array, Array]:
        """u (samples,) and r (nodes, size). A noise's smoothed value is its variance times its score."""
        u, r = (
            np.empty(len(innovations)),
            np.zeros(self.predicted.shape[:2]) if source is None else source.copy(),
        )
        _scores(*self.chain, self.gain, self.spread, innovations.copy(), u, r, *np.zeros((2, self.size)))
        return u, r

    def sensitivity(self, slopes: Array) -> Array:
        """(nodes, size): the gradient, in the drive, of Σ slopes·(the posterior mean of z)."""
        drive = np.einsum("kij,kj->ki", self.predicted, slopes)[:, :, None].copy()
        return self.scores(self.innovations(np.zeros((len(self.spread), 1)), drive)[:, 0], slopes)[1]

    def score_variances(self) -> tuple[Array, Array]:
        """D (samples,) and N (nodes, size, size)."""
        D, N = np.empty(len(self.spread)), np.empty_like(self.predicted)
        work = *np.zeros((2, self.size, self.size)), np.empty(self.size)
        _score_variances(*self.chain, self.gain, self.spread, D, N, *work)
        return D, N

    def smoothed(self, values: Array, drive: Array) -> tuple[Array, Array, Array]:
        """The posterior mean of z (nodes, size), with u and r, for one column."""
        means = np.empty((len(drive), self.size, 1))
        columns = values[:, None].copy(), drive[:, :, None].copy()
        u, r = self.scores(self.innovations(*columns, means=means)[:, 0])
        return means[:, :, 0] + np.einsum("kij,kj->ki", self.predicted, r), u, r


@compiled
def _covariances(
    flow: Array,
    decay: Array,
    edges: Array,
    loading: Array,
    slow: Array,
    shocks: Array,
    slow_shocks: Array,
    variance: Array,
    predicted: Array,
    filtered: Array,
    gain: Array,
    spread: Array,
    P: Array,
    half: Array,
    row: Array,
) -> None:
    d, n = flow.shape[1], len(P)
    for k in range(len(flow)):
        for i in range(n):
            for j in range(n):
                total = 0.0 if i < d else decay[k, i - d] * P[i, j]
                for m in range(d if i < d else 0):
                    total += flow[k, i, m] * P[j, m]
                half[i, j] = total
        for i in range(n):
            for j in range(i + 1):
                total = 0.0 if j < d else half[i, j] * decay[k, j - d]
                for m in range(d if j < d else 0):
                    total += half[i, m] * flow[k, j, m]
                if i < d:
                    total += shocks[k, i, j]
                elif i == j:
                    total += slow_shocks[k, i - d]
                P[i, j] = P[j, i] = predicted[k, i, j] = predicted[k, j, i] = total
        for s in range(edges[k], edges[k + 1]):
            b = slow[s]
            for i in range(n):
                row[i] = P[b, i] if b >= 0 else 0.0
            for m in range(d):
                for i in range(n if loading[s, m] != 0 else 0):
                    row[i] += loading[s, m] * P[m, i]
            total = row[b] if b >= 0 else 0.0
            for m in range(d):
                total += loading[s, m] * row[m]
            spread[s] = variance[s] + max(total, 0.0)
            for i in range(n):
                gain[s, i] = row[i] / spread[s]
                for j in range(i + 1):
                    P[i, j] = P[j, i] = P[i, j] - gain[s, i] * row[j]
        for i in range(n):
            for j in range(n):
                filtered[k, i, j] = P[i, j]


@compiled
def _innovations(
    flow: Array,
    decay: Array,
    edges: Array,
    loading: Array,
    slow: Array,
    gain: Array,
    spread: Array,
    values: Array,
    drive: Array,
    means: Array,
    z: Array,
    before: Array,
) -> None:
    d, (n, columns) = flow.shape[1], z.shape
    for k in range(len(flow)):
        z, before = before, z
        for i in range(n):
            for c in range(columns):
                z[i, c] = drive[k, i, c] if i < drive.shape[1] else 0.0
            for m in range(d) if i < d else range(i, i + 1):
                weight = flow[k, i, m] if i < d else decay[k, i - d]
                for c in range(columns):
                    z[i, c] += weight * before[m, c]
            for c in range(columns if len(means) else 0):
                means[k, i, c] = z[i, c]
        for s in range(edges[k], edges[k + 1]):
            scale = 1 / np.sqrt(spread[s])
            for m in range(n):
                weight = loading[s, m] if m < d else 1.0 * (m == slow[s])
                for c in range(columns if weight != 0 else 0):
                    values[s, c] -= weight * z[m, c]
            for i in range(n):
                weight = gain[s, i]
                for c in range(columns):
                    z[i, c] += weight * values[s, c]
            for c in range(columns):
                values[s, c] *= scale


@compiled
def _scores(
    flow: Array,
    decay: Array,
    edges: Array,
    loading: Array,
    slow: Array,
    gain: Array,
    spread: Array,
    innovations: Array,
    u: Array,
    scores: Array,
    r: Array,
    after: Array,
) -> None:
    d, n = flow.shape[1], len(r)
    for k in range(len(flow) - 1, -1, -1):
        for s in range(edges[k + 1] - 1, edges[k] - 1, -1):
            total = innovations[s] / np.sqrt(spread[s])
            for i in range(n):
                total -= gain[s, i] * r[i]
            u[s] = total
            for m in range(d):
                r[m] += loading[s, m] * total
            if slow[s] >= 0:
                r[slow[s]] += total
        r, after = after, r
        for i in range(n):
            after[i] += scores[k, i]
            scores[k, i] = after[i]
        for i in range(n):
            total = 0.0 if i < d else decay[k, i - d] * after[i]
            for m in range(d if i < d else 0):
                total += flow[k, m, i] * after[m]
            r[i] = total


@compiled
def _score_variances(
    flow: Array,
    decay: Array,
    edges: Array,
    loading: Array,
    slow: Array,
    gain: Array,
    spread: Array,
    D: Array,
    stored: Array,
    N: Array,
    half: Array,
    row: Array,
) -> None:
    d, n = flow.shape[1], len(N)
    for k in range(len(flow) - 1, -1, -1):
        for s in range(edges[k + 1] - 1, edges[k] - 1, -1):
            b, total = slow[s], 1 / spread[s]
            for i in range(n):
                along = 0.0
                for j in range(n):
                    along += N[i, j] * gain[s, j]
                row[i] = along
                total += along * gain[s, i]
            D[s] = total
            for m in range(n):
                weight = loading[s, m] if m < d else 1.0 * (m == b)
                for i in range(n if weight != 0 else 0):
                    N[m, i] += weight * (total * (loading[s, i] if i < d else 1.0 * (i == b)) - row[i])
                    N[i, m] -= weight * row[i]
        for i in range(n):
            for j in range(n):
                stored[k, i, j] = N[i, j]
                total = 0.0 if i < d else decay[k, i - d] * N[i, j]
                for m in range(d if i < d else 0):
                    total += flow[k, m, i] * N[j, m]
                half[i, j] = total
        for i in range(n):
            for j in range(i + 1):
                total = 0.0 if j < d else half[i, j] * decay[k, j - d]
                for m in range(d if j < d else 0):
                    total += half[i, m] * flow[k, m, j]
                N[i, j] = N[j, i] = total


@compiled
def exponential_sums(decay: Array, values: Array, sums: Array) -> None:
    """For each column, the product with a slow noise's matrix of correlations."""
    for c in range(values.shape[1]):
        total = 0.0
        for k in range(len(values)):
            sums[k, c] = total = decay[k, c] * total + values[k, c]
        total = 0.0
        for k in range(len(values) - 1, -1, -1):
            sums[k, c] += total
            total = decay[k, c] * (total + values[k, c])
