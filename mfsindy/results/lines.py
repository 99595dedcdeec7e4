"""The method of lines for a PDE in one space dimension, by centred finite differences."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline
from sympy import Symbol

from mfsindy.data.interpolation import Interpolant
from mfsindy.data.observations import Array, grid_points
from mfsindy.errors import InputError, choices
from mfsindy.results.field import Field
from mfsindy.results.model import Model

_REACH = 4  # nodes to each side: sixth order or better up to the fourth derivative
_NODES_PER_LENGTH = 10
_BOUNDARIES = ("auto", "periodic", "data")


def _stencil(order: int) -> Array:
    offsets = np.arange(-_REACH, _REACH + 1.0)
    return np.linalg.solve(
        np.vander(offsets, increasing=True).T, math.factorial(order) * np.eye(len(offsets))[order]
    )


@dataclass(frozen=True)
class Lines:
    model: Model
    x: Array
    edges: BSpline | None  # time -> (unknowns, 2·reach) values at the outermost nodes; None if periodic

    @classmethod
    def of(cls, model: Model, field: Field, run: int, boundary: str, times: Array) -> "Lines":
        if boundary not in _BOUNDARIES:
            raise InputError(f"The boundary cannot be {boundary!r}. {choices(boundary, _BOUNDARIES)}")
        (first, low), (last, high) = field.observations.runs[run].box
        n = int(np.clip(_NODES_PER_LENGTH * (high - low) / field.shortest_length(1), 200, 1000))
        period, mismatch = _period(model, field, run)
        if boundary == "periodic" or (boundary == "auto" and mismatch < 1):
            return cls(model, np.linspace(low, low + period, n, endpoint=False), None)
        if times[0] < first or times[-1] > last + 1e-9 * (last - first):
            raise InputError(
                f"Boundary values are known from time {first:g} to {last:g} only. Stay within those, "
                "or use --boundary periodic."
            )
        x, t = np.linspace(low, high, n), np.linspace(first, last, 400)
        points, variables = grid_points([t, np.r_[x[:_REACH], x[-_REACH:]]]), model.variables
        edges = [
            field(state, run, points, variables.in_time(k), spread=False)[0].reshape(len(t), -1)
            for k in range(variables.time_order)
            for state in variables.states
        ]
        return cls(model, x, make_interp_spline(t, np.stack(edges, 1)))

    @property
    def kind(self) -> str:
        return "periodic" if self.edges is None else "data"

    def with_boundary(self, t: Array | float, unknowns: Array) -> Array:
        """The outermost nodes follow the data, which gives any order of equation what it needs."""
        if self.edges is None:
            return unknowns
        edges = self.edges(t)
        return np.concatenate([edges[..., :_REACH], unknowns[..., _REACH:-_REACH], edges[..., _REACH:]], -1)

    def _matrix(self, weights: Array) -> sparse.csr_array:
        n = len(self.x)
        columns = (np.arange(n)[:, None] + np.arange(-_REACH, _REACH + 1)) % n
        return sparse.csr_array((np.tile(weights, n), columns.ravel(), np.arange(n + 1) * len(weights)))

    def sparsity(self, unknowns: int) -> sparse.csr_array:
        return sparse.kron(self._matrix(np.ones(2 * _REACH + 1)), np.ones((unknowns, unknowns)), format="csr")

    def rates(self, inputs: Mapping[Symbol, Interpolant]) -> Callable[[float, Array], Array]:
        model, d, step = self.model, len(self.model.variables.states), self.x[1] - self.x[0]
        operators = {n: self._matrix(_stencil(n) / step**n) for _, (_, n) in model.features.values()}

        def rates(t: float, unknowns: Array) -> Array:
            unknowns, points = self.with_boundary(t, unknowns), grid_points([np.array([t]), self.x])
            values = dict(zip(map(Symbol, model.variables.axes), points.T))
            values |= {symbol: value(points) for symbol, value in inputs.items()}
            values |= {
                symbol: operators[n] @ unknowns[k * d + i] for symbol, (i, (k, n)) in model.features.items()
            }
            change = np.concatenate([unknowns[d:], model.rates(values)])
            if self.edges is not None:
                change[:, :_REACH] = change[:, -_REACH:] = 0
            return change

        return rates


def _period(model: Model, field: Field, run: int) -> tuple[float, float]:
    """The period, with or without a repeated last node, and the ends' mismatch; below 1 they agree."""
    own = field.observations.runs[run]
    (first, low), (last, high) = own.box
    t, samples = np.linspace(first, last, 50), next(iter(own.states.values()))
    spacing = (high - low) / (len(samples.grid.axes[1]) - 1) if samples.grid else 0.0
    mismatch = np.zeros(2)
    for state, samples in own.states.items():
        (left, a), (right, b), (left_slope, c), (right_slope, e) = (
            field(state, run, grid_points([t, np.array([x])]), (0, n)) for n in (0, 1) for x in (low, high)
        )
        allowed = 4 * np.mean(a**2 + b**2) + (0.01 * samples.values.std()) ** 2
        steepness = np.mean(left_slope**2 + right_slope**2) + (samples.values.std() / (high - low)) ** 2
        kink = np.mean((left_slope - right_slope) ** 2) / (4 * np.mean(c**2 + e**2) + 0.05 * steepness)
        gaps = [right + gap * (left_slope + right_slope) / 2 - left for gap in (0.0, spacing)]
        mismatch += np.mean(np.square(gaps), axis=1) / allowed + kink
    return high - low + spacing * mismatch.argmin(), mismatch.min() / (2 * len(own.states))
