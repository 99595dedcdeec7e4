"""The flexible terms against which a law for a time series is tested: what its library of terms may lack.

Each alternative adds a force w·z to one equation. The factor w is 1, a variable or a term of the law, and z
is

    function       a smooth function of one variable v: a Chebyshev series with geometrically falling weights
    drift          the same in time, for a coefficient that drifts or an input that was not recorded
    delay          v(t - τ)
    hidden_state   an unmeasured state h that v drives, h_t = (v - h)/τ, or h_t = k h (v - m) as a predator's

The force is a combination of a few columns with independent normal weights, so it is a Gaussian process. τ
stands on a grid, and an alternative interpolates between two neighbouring points. It may also have a part in
z², or one for an unknown history before the record. Columns hold values along a `PastPath`. A segment is a
stretch of that path with an initial state of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy
from numpy.polynomial import Polynomial
from numpy.polynomial.chebyshev import chebvander
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import solve_banded
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.diagnose.findings import Code
from mfsindy.discovery.diagnose.wording import flexible_term
from mfsindy.discovery.select.functions.proposals import leading_variables
from mfsindy.discovery.select.search import LawSearch
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.capabilities import PastPath
from mfsindy.model.candidates.building import monomial_variables
from mfsindy.model.terms.complexity import complexity_of
from mfsindy.model.terms.evaluation import Evaluator, zero_where_undefined
from mfsindy.tuning import (
    ALTERNATIVE_DECAYS,
    ALTERNATIVE_DEGREE,
    ALTERNATIVE_GROWTHS,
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


class _Memory(NamedTuple):
    """z for each τ of a grid. Before the record, v keeps its first value and h is zero."""

    times: Array  # τ
    z: Array  # (τ, points)
    fading: Array  # (τ, points) how z changes with another history of unit size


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
        self._map_step = search.problem.map_step
        self._elapsed = self._t - np.concatenate([self._t[[s[0]] * len(s)] for s in self._segments])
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
                    self.found += self._with_memory(Code.DELAY, factor, v, lagged)
                for factor in (one, own):
                    self.found += self._with_memory(Code.HIDDEN_STATE, factor, v, filtered)
        if np.ptp(path.values[own]) > 0:
            self.found += self._with_memory(Code.HIDDEN_STATE, own, own, self._grown(own))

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
            return lhs, str(factor), 0.0 if factor == 1 else complexity_of(factor, library.variables)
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

    def _with_memory(self, code: Code, factor: Expr, v: Symbol, memory: _Memory) -> Iterator[Alternative]:
        """Yield the forces between each two τ: linear in z or curved, and with or without a history."""
        (times, z, fading), (lhs, text, degree) = memory, self._described(factor)
        middle = (z[1:] + z[:-1]) / 2
        indices, sizes = self._append(factor, z)
        squares, square_sizes = self._append(factor, (middle - middle.mean(1, keepdims=True)) ** 2)
        histories = np.array([self._append(factor, size * fading)[0] for size in self._history_sizes(v)])
        for i, time in enumerate(np.sqrt(times[1:] * times[:-1])):
            name = flexible_term(code, lhs, text, v.name, time)
            linear = Alternative(code, name, v, degree, indices[i : i + 2], _BETWEEN / sizes[i])
            square = max(ALTERNATIVE_DECAYS) / square_sizes[i]
            curved = _extended(linear, squares[i], np.array([[square]]))
            of_history = np.kron(np.eye(len(histories)), linear.mixing)
            yield from (
                linear,
                curved,
                *(_extended(x, histories[:, i : i + 2], of_history) for x in (linear, curved)),
            )

    def _history_sizes(self, v: Symbol) -> Array:
        """Return the columns (unknowns, points) that the size of each segment's history is a combination of.

        Each of a few segments has an unknown of its own. Many segments share a constant and a multiple of v.
        """
        values, segment = self._values[v], np.cumsum(self._is_first) - 1
        size = np.sqrt(np.mean(values**2))
        if len(self._segments) <= MOST_FREE_STARTS:
            return size * np.eye(len(self._segments))[:, segment]
        return np.array([np.full(len(values), size), values[self._is_first][segment]])

    def _grid(self, shortest: float, longest: float, count: int) -> Array:
        """Return times between two multiples of the time scale, which is taken shorter in a short record."""
        duration = max(np.ptp(self._t[points]) for points in self._segments)
        scale = min(self._time_scale or np.inf, duration / 2)
        return np.geomspace(shortest * scale, longest * min(scale, duration / 16), count)

    def _lagged(self, v: Symbol) -> _Memory:
        """Return the variable as it was τ ago. Another history is a straight line to its first value."""
        lags, t, values = self._grid(*ALTERNATIVE_LAGS), self._t, self._values[v]
        if self._map_step:  # whole steps, less a little so that the sample at that time has been seen
            lags = self._map_step * (np.arange(1, len(lags) + 1) - 1e-3)
        lagged = np.hstack([np.interp(t[s] - lags[:, None], t[s], values[s]) for s in self._segments])
        return _Memory(lags, lagged, (1 - self._elapsed / lags[:, None]).clip(0))

    def _filtered(self, v: Symbol) -> _Memory:
        """Return the unmeasured state h that the variable drives."""
        memories, t, values = self._grid(*ALTERNATIVE_MEMORIES), self._t, self._values[v]
        kept = np.exp(-np.where(self._is_first, 0, np.diff(t, prepend=t[0])) / memories[:, None])
        drive = (1 - kept) * (values + np.roll(values, 1)) / 2
        # h[k] - kept[k] h[k-1] = drive[k] is a bidiagonal system.
        bands = ([np.ones(len(t)), -np.roll(row * ~self._is_first, -1)] for row in kept)
        driven = [solve_banded((1, 0), band, row, check_finite=False) for band, row in zip(bands, drive)]
        return _Memory(memories, np.array(driven), np.exp(-self._elapsed / memories[:, None]))

    def _grown(self, v: Symbol) -> _Memory:
        """Return a population h whose rate of growth is k (v - m), with the m that keeps it level."""
        integral = cumulative_trapezoid(self._values[v], self._t, initial=0)
        log_h = np.hstack(
            [
                integral[s] - Polynomial.fit(self._elapsed[s], integral[s], 1)(self._elapsed[s])
                for s in self._segments
            ]
        )
        h = np.exp(np.outer(np.linspace(*ALTERNATIVE_GROWTHS), log_h / np.abs(log_h).max()))
        # A small change of m multiplies h by a straight line. No time goes with these columns.
        return _Memory(
            np.zeros(len(h)),
            h,
            h * self._elapsed / self._elapsed.max() / np.sqrt(np.mean(self._values[v] ** 2)),
        )


def _extended(alternative: Alternative, indices: Array, mixing: Array) -> Alternative:
    """Return the alternative with further columns, whose weights are independent of its own."""
    joined = np.pad(alternative.mixing, (0, len(mixing)))
    joined[-len(mixing) :, -len(mixing) :] = mixing
    return replace(alternative, indices=np.append(alternative.indices, indices), mixing=joined)
