"""The flexible terms against which a law for a time series is tested: what its library of terms may lack.

Each alternative adds a force w·z to one equation. The factor w is 1, a variable or a term of the law, and z is

    function       a smooth function of one variable v: a Chebyshev series with geometrically falling weights
    drift          the same in time, for a coefficient that drifts or an input that was not recorded
    delay          v(t - τ), where v is held at its first value before the record begins
    hidden_state   an unmeasured linear state h that v drives, h_t = v - λh, from zero or from unknown starts

The force is a combination of a few columns with independent normal weights, so it is a Gaussian process. τ and
λ stand on grids, and an alternative spans two neighbouring points, between which it interpolates. Columns are
evaluated on a `PastPath`, the variables at many times. A segment is a stretch of those with a start of its own.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import block_diag, solve_banded
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.diagnose.findings import Code
from mfsindy.likelihood.capabilities import PastPath
from mfsindy.model.terms.evaluation import Evaluator, zero_where_undefined
from mfsindy.tuning import (
    ALTERNATIVE_DECAYS,
    ALTERNATIVE_DEGREE,
    ALTERNATIVE_LAGS,
    ALTERNATIVE_MEMORIES,
    MOST_FREE_STARTS,
)

# The mean of two neighbouring columns, and their difference times the deviation of a uniform position.
_BETWEEN = np.array([[0.5, -0.3], [0.5, 0.3]])


@dataclass(frozen=True)
class Alternative:
    """The force columns[indices]ᵀ · mixing · weights, whose root mean square is about one for unit weights."""

    code: Code
    data: Mapping[str, Any]  # for the finding's message
    indices: Array
    mixing: Array


@dataclass
class Alternatives:
    """The alternatives for one equation, and the columns (each over the path's points) that they share."""

    path: PastPath
    time: Symbol
    time_scale: float  # in which the states change by about their deviation
    columns: list[Array] = field(default_factory=list)
    found: list[Alternative] = field(default_factory=list)

    def add_all(self, own: Symbol, variables: Sequence[Symbol], terms: Sequence[Expr]) -> None:
        """Add the alternatives in these variables, for the equation of the state `own` that has these terms."""
        one = sympy.S.One
        for term in dict.fromkeys([one, *terms]):
            self._add_series(Code.DRIFT, term, self.time)
        for v in variables:
            if np.ptp(self.path.values[v]) > 0:
                # A factor is 1, the equation's own state, or what multiplies v in one of the law's terms.
                cofactors = (term / v for term in terms if term.is_polynomial() and term.has(v))
                factors, lagged, filtered = (
                    dict.fromkeys([one, own, *cofactors]),
                    self._lagged(v),
                    self._filtered(v),
                )
                for factor in factors:
                    if not factor.has(v):
                        self._add_series(Code.FUNCTION, factor, v)
                    self._add_delays(factor, v, *lagged)
                for factor in (one, own):
                    self._add_hidden_states(factor, v, *filtered)

    def _append(self, factor: Expr, columns: Array) -> tuple[Array, Array]:
        """Append factor · columns, and return their indices and their root mean squares."""
        products = zero_where_undefined(Evaluator(self.path.values)(factor) * columns)
        self.columns.extend(products)
        indices = np.arange(len(self.columns) - len(products), len(self.columns))
        return indices, np.sqrt(np.mean(products**2, 1)).clip(1e-150)

    def _add_series(self, code: Code, factor: Expr, v: Symbol) -> None:
        values = self.path.values[v]
        series = chebvander(2 * (values - values.min()) / np.ptp(values) - 1, ALTERNATIVE_DEGREE)
        indices, sizes = self._append(factor, series.T)
        for decay in ALTERNATIVE_DECAYS:
            weights = decay ** np.arange(-1, ALTERNATIVE_DEGREE).clip(0) / sizes[0]
            self.found.append(Alternative(code, {"factor": factor, "variable": v}, indices, np.diag(weights)))

    def _add_delays(self, factor: Expr, v: Symbol, lags: Array, lagged: Array) -> None:
        self.found += self._between(Code.DELAY, factor, v, lags, lagged)

    def _between(self, code: Code, factor: Expr, v: Symbol, times: Array, z: Array) -> list[Alternative]:
        """Return for each two neighbours among the columns z the force that is linear in z, and a curved one."""
        indices, sizes = self._append(factor, z)
        middle = (z[1:] + z[:-1]) / 2
        middle = (middle - middle.mean(1, keepdims=True)) / middle.std(1, keepdims=True).clip(1e-150)
        squares, square_sizes = self._append(factor, middle**2)
        found = []
        for i in range(len(times) - 1):
            data = {"factor": factor, "variable": v, "time": np.sqrt(times[i] * times[i + 1])}
            pair, mixing = indices[i : i + 2], _BETWEEN / sizes[i]
            curved = block_diag(mixing, max(ALTERNATIVE_DECAYS) / square_sizes[i])
            found += [
                Alternative(code, data, pair, mixing),
                Alternative(code, data, np.r_[pair, squares[i]], curved),
            ]
        return found

    def _add_hidden_states(
        self, factor: Expr, v: Symbol, memories: Array, driven: Array, free: Array
    ) -> None:
        from_zero = self._between(Code.HIDDEN_STATE, factor, v, memories, driven)
        of_starts, start_sizes = self._append(factor, free.reshape(-1, free.shape[-1]))
        of_starts, size = (
            of_starts.reshape(free.shape[:2]),
            np.linalg.norm(start_sizes) / np.sqrt(len(memories)),
        )
        for k, alternative in enumerate(from_zero):
            indices = np.r_[alternative.indices, of_starts[:, k // 2 : k // 2 + 2].ravel()]
            mixing = block_diag(alternative.mixing, *[_BETWEEN / size] * len(of_starts))
            self.found += [alternative, replace(alternative, indices=indices, mixing=mixing)]

    def _segments(self) -> Iterator[slice]:
        edges = np.flatnonzero(np.diff(self.path.segment, prepend=-1, append=-1)).tolist()
        return map(slice, edges, edges[1:])

    def _times(self, shortest: float, longest: float, count: int) -> Array:
        """Return a geometric grid from a multiple of the time scale to one of that or the record's length."""
        duration = max(np.ptp(self.path.values[self.time][part]) for part in self._segments())
        scale = min(self.time_scale, duration / 2)
        return np.geomspace(shortest * scale, longest * min(scale, duration / 16), count)

    def _lagged(self, v: Symbol) -> tuple[Array, Array]:
        """Return the lags, and the variable (lags, points) that long ago."""
        lags, t, values = self._times(*ALTERNATIVE_LAGS), self.path.values[self.time], self.path.values[v]
        return lags, np.hstack([np.interp(t[s] - lags[:, None], t[s], values[s]) for s in self._segments()])

    def _filtered(self, v: Symbol) -> tuple[Array, Array, Array]:
        """Return the memories 1/λ, h from zero (memories, points), and h's free decays (starts, memories, points).

        Each of a few segments has a start of its own. Many segments share a constant and a multiple of v.
        """
        memories, t, values = (
            self._times(*ALTERNATIVE_MEMORIES),
            self.path.values[self.time],
            self.path.values[v],
        )
        is_first = np.diff(self.path.segment, prepend=-1) != 0
        kept = np.exp(-np.where(is_first, 0, np.diff(t, prepend=t[0])) / memories[:, None])
        drive = (1 - kept) * (values + np.roll(values, 1)) / 2
        # h[k] - kept[k] h[k-1] = drive[k] is a bidiagonal system.
        driven = [
            solve_banded((1, 0), [np.ones(len(t)), -np.roll(a * ~is_first, -1)], b)
            for a, b in zip(kept, drive)
        ]
        segment = np.cumsum(is_first) - 1
        first = np.flatnonzero(is_first)[segment]
        starts = np.array([np.ones(len(t)), values[first] / np.abs(values).max()])
        if segment[-1] < MOST_FREE_STARTS:
            starts = np.eye(segment[-1] + 1)[:, segment]
        return memories, np.array(driven), starts[:, None] * np.exp((t[first] - t) / memories[:, None])
