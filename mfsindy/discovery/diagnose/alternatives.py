"""The flexible terms against which a law for a time series is tested: what its library of terms may lack.

Each alternative adds a force w·z to one equation. The factor w is 1, a variable or a term of the law, and z
is

    function       a smooth function of one variable v: a Chebyshev series with geometrically falling weights
    drift          the same in time, for a coefficient that drifts or an input that was not recorded
    delay          v(t - τ), where v is held at its first value before the record begins
    hidden_state   an unmeasured state h that v drives, h_t = (v - h)/τ, from zero or from unknown starts

The force is a combination of a few columns with independent normal weights, so it is a Gaussian process. τ
stands on a grid, and an alternative interpolates between two neighbouring points. It may also have a part in
z². Columns hold values along a `PastPath`. A segment is a stretch of that path with an initial state of its
own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import sympy
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import block_diag, solve_banded
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.diagnose.findings import Code
from mfsindy.discovery.diagnose.wording import flexible_term
from mfsindy.discovery.select.functions.proposals import leading_variables
from mfsindy.discovery.select.search import LawSearch
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.capabilities import PastPath
from mfsindy.model.candidates.building import monomial_variables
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


@dataclass
class Alternative:
    """The force columns[indices]ᵀ · mixing · weights, of about unit size for standard normal weights."""

    code: Code
    name: str  # in words
    variable: Symbol  # v, or time
    degree: float  # the complexity of its factor
    indices: Array
    mixing: Array


class Alternatives:
    """The alternatives for one equation of a fitted law, and the columns that they share."""

    def __init__(self, search: LawSearch, fit: Fit, row: int, path: PastPath) -> None:
        """Fill `found` and `columns`, for the few variables that matter most in the equation."""
        self.found, self.columns = list[Alternative](), list[Array]()
        self._library, self._row, self._values = search.library, row, path.values
        variables, one = search.library.variables, sympy.S.One
        own, time = variables.state_vector[row], Symbol(variables.axes[0])
        self._t, self._is_first = path.values[time], np.diff(path.segment, prepend=-1) != 0
        self._segments = np.split(np.arange(len(self._t)), np.flatnonzero(self._is_first)[1:])
        # The time in which the state changes by about its deviation.
        rate = search.term_sizes_of(fit).rate_sizes[row]
        self._time_scale = search.problem.map_step or (path.values[own].std() / rate) ** (
            1 / variables.time_order
        )

        used = np.flatnonzero(search.library.coefficients_by_state(fit.coefficients)[row])
        terms = [search.library.terms[j] for j in used]
        for term in dict.fromkeys([one, *terms]):
            self.found += self._series(Code.DRIFT, term, time)
        for v in leading_variables(search, fit, row, monomial_variables(variables)):
            if np.ptp(path.values[v]) > 0:
                # A factor is 1, the equation's own state, or what multiplies v in one of the law's terms.
                cofactors = [term / v for term in terms if term.is_polynomial() and term.has(v)]
                lagged, filtered = self._lagged(v), self._filtered(v)
                for factor in dict.fromkeys([one, own, *cofactors]):
                    self.found += [] if factor.has(v) else self._series(Code.FUNCTION, factor, v)
                    self.found += (x for _, x in self._between(Code.DELAY, factor, v, *lagged))
                for factor in (one, own):
                    self.found += self._hidden_states(factor, v, *filtered)

    def _append(self, factor: Expr, columns: Array) -> tuple[Array, Array]:
        """Append factor · columns, and return their indices and their root mean squares."""
        products = zero_where_undefined(Evaluator(self._values)(factor) * columns)
        self.columns.extend(products)
        indices = np.arange(len(self.columns) - len(products), len(self.columns))
        return indices, np.sqrt(np.mean(products**2, 1)).clip(1e-150)

    def _described(self, factor: Expr) -> tuple[str, str, float]:
        """Return the equation's left-hand side and a factor as text, and the factor's complexity."""
        library = self._library
        lhs = library.variables.lhs[self._row]
        if factor == 1 or factor not in library.terms:
            return lhs, str(factor), float(factor != 1)
        return lhs, library.term_name(j := library.terms.index(factor)), library.complexity[j]

    def _series(self, code: Code, factor: Expr, v: Symbol) -> Iterator[Alternative]:
        values, (lhs, text, degree) = self._values[v], self._described(factor)
        indices, sizes = self._append(
            factor, chebvander(2 * (values - values.min()) / np.ptp(values) - 1, ALTERNATIVE_DEGREE).T
        )
        for decay in ALTERNATIVE_DECAYS:
            weights = decay ** np.arange(-1, ALTERNATIVE_DEGREE).clip(0) / sizes[0]
            yield Alternative(
                code, flexible_term(code, lhs, text, v.name), v, degree, indices, np.diag(weights)
            )

    def _between(
        self, code: Code, factor: Expr, v: Symbol, times: Array, z: Array
    ) -> Iterator[tuple[int, Alternative]]:
        """Yield (i, force) between the columns z[i] and z[i + 1], once linear in z and once curved."""
        lhs, text, degree = self._described(factor)
        middle = (z[1:] + z[:-1]) / 2
        indices, sizes = self._append(factor, z)
        squares, square_sizes = self._append(factor, (middle - middle.mean(1, keepdims=True)) ** 2)
        for i, time in enumerate(np.sqrt(times[1:] * times[:-1])):
            name = flexible_term(code, lhs, text, v.name, time)
            linear = Alternative(code, name, v, degree, indices[i : i + 2], _BETWEEN / sizes[i])
            curved = np.pad(linear.mixing, (0, 1))
            curved[2, 2] = max(ALTERNATIVE_DECAYS) / square_sizes[i]
            yield i, linear
            yield i, replace(linear, indices=np.append(linear.indices, squares[i]), mixing=curved)

    def _hidden_states(
        self, factor: Expr, v: Symbol, memories: Array, driven: Array, free: Array
    ) -> Iterator[Alternative]:
        of_starts, sizes = self._append(factor, free.reshape(-1, free.shape[-1]))
        of_starts = of_starts.reshape(free.shape[:2])
        start_mixing = np.kron(np.eye(len(free)), _BETWEEN) * np.sqrt(len(memories)) / np.linalg.norm(sizes)
        for i, from_zero in self._between(Code.HIDDEN_STATE, factor, v, memories, driven):
            indices = np.append(from_zero.indices, of_starts[:, i : i + 2])
            yield from_zero
            yield replace(from_zero, indices=indices, mixing=block_diag(from_zero.mixing, start_mixing))

    def _grid(self, shortest: float, longest: float, count: int) -> Array:
        """Return times between two multiples of the time scale, which is taken shorter in a short record."""
        duration = max(np.ptp(self._t[points]) for points in self._segments)
        scale = min(self._time_scale or np.inf, duration / 2)
        return np.geomspace(shortest * scale, longest * min(scale, duration / 16), count)

    def _lagged(self, v: Symbol) -> tuple[Array, Array]:
        """Return the lags, and the variable (lags, points) that long ago."""
        lags, t, values = self._grid(*ALTERNATIVE_LAGS), self._t, self._values[v]
        return lags, np.hstack([np.interp(t[s] - lags[:, None], t[s], values[s]) for s in self._segments])

    def _filtered(self, v: Symbol) -> tuple[Array, Array, Array]:
        """Return the memories τ, h from zero (τ, points), and h's free decays (starts, τ, points).

        Each of a few segments has a start of its own. Many segments share a constant and a multiple of v.
        """
        memories, t, values, is_first = (
            self._grid(*ALTERNATIVE_MEMORIES),
            self._t,
            self._values[v],
            self._is_first,
        )
        kept = np.exp(-np.where(is_first, 0, np.diff(t, prepend=t[0])) / memories[:, None])
        drive = (1 - kept) * (values + np.roll(values, 1)) / 2
        # h[k] - kept[k] h[k-1] = drive[k] is a bidiagonal system.
        bands = ([np.ones(len(t)), -np.roll(row * ~is_first, -1)] for row in kept)
        driven = np.array(
            [solve_banded((1, 0), band, row, check_finite=False) for band, row in zip(bands, drive)]
        )
        segment = np.cumsum(is_first) - 1
        first = np.flatnonzero(is_first)[segment]
        starts = np.array([np.ones(len(t)), values[first] / np.abs(values).max()])
        if len(self._segments) <= MOST_FREE_STARTS:
            starts = np.eye(len(self._segments))[:, segment]
        return memories, driven, starts[:, None] * np.exp((t[first] - t) / memories[:, None])
