"""The method of lines for a PDE, by centred finite differences."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline
from sympy import Symbol

from mfsindy.data.interpolation import Interpolant
from mfsindy.data.observations import Array, Orders, grid_points
from mfsindy.errors import InputError, choices
from mfsindy.postprocess.denoised import Field
from mfsindy.postprocess.law.right_hand_side import Model

_REACH = 4  # nodes to each side: sixth order or better up to the fourth derivative
_BOUNDARIES = ("auto", "periodic", "data")
# By the number of space axes.
_NODES_PER_LENGTH = {1: 10, 2: 4}
_NODES = {1: (200, 1000), 2: (48, 128)}
_EDGE_TIMES = {1: 400, 2: 100}


def _stencil(order: int) -> Array:
    offsets = np.arange(-_REACH, _REACH + 1.0)
    return np.linalg.solve(
        np.vander(offsets, increasing=True).T, math.factorial(order) * np.eye(len(offsets))[order]
    )


def _circulant(weights: Array, n: int) -> sparse.csr_array:
    columns = (np.arange(n)[:, None] + np.arange(-_REACH, _REACH + 1)) % n
    return sparse.csr_array((np.tile(weights, n), columns.ravel(), np.arange(n + 1) * len(weights)))


@dataclass(frozen=True)
class Lines:
    model: Model
    axes: Sequence[Array]  # the nodes along each space axis
    periodic: Sequence[bool]
    outer: Array  # the flat indices of the nodes that follow the data
    edges: BSpline | None  # time -> (unknowns, outer nodes)
    has_fronts: bool  # which centred differences cannot follow without some viscosity

    @classmethod
    def of(
        cls, model: Model, field: Field, run: int, boundary: str, times: Array, *, has_fronts: bool
    ) -> "Lines":
        if boundary not in _BOUNDARIES:
            raise InputError(f"The boundary cannot be {boundary!r}. {choices(boundary, _BOUNDARIES)}")
        (first, last), *sides = field.observations.runs[run].box.T
        axes, periodic = [], []
        for axis, (low, high) in enumerate(sides, 1):
            n = _NODES_PER_LENGTH[len(sides)] * (high - low) / field.shortest_length(axis)
            n *= 2 if has_fronts else 1  # the viscosity only falls as the spacing does
            period, mismatch = _period(field, run, axis)
            periodic.append(boundary == "periodic" or (boundary == "auto" and mismatch < 1))
            end = low + period if periodic[-1] else high
            axes.append(
                np.linspace(low, end, int(np.clip(n, *_NODES[len(sides)])), endpoint=not periodic[-1])
            )
        if all(periodic):
            return cls(model, axes, periodic, np.zeros(0, int), None, has_fronts)
        if times[0] < first or times[-1] > last + 1e-9 * (last - first):
            raise InputError(
                f"Boundary values are known from time {first:g} to {last:g} only. Stay within those, "
                "or use --boundary periodic."
            )
        is_outer = np.ones([len(x) for x in axes], bool)
        is_outer[tuple(slice(None) if own else slice(_REACH, -_REACH) for own in periodic)] = False
        t, outer = np.linspace(first, last, _EDGE_TIMES[len(sides)]), np.flatnonzero(is_outer)
        points = np.column_stack([np.repeat(t, len(outer)), np.tile(grid_points(axes)[outer], (len(t), 1))])
        edges = [
            field(state, run, points, model.variables.in_time(k), spread=False)[0].reshape(len(t), -1)
            for k in range(model.variables.time_order)
            for state in model.variables.states
        ]
        return cls(model, axes, periodic, outer, make_interp_spline(t, np.stack(edges, 1)), has_fronts)

    @property
    def kind(self) -> str:
        if all(self.periodic) or not any(self.periodic):
            return "periodic" if self.edges is None else "data"
        names = self.model.variables.axes[1:]
        return ", ".join(f"{'periodic' if own else 'data'} in {x}" for x, own in zip(names, self.periodic))

    def with_boundary(self, t: Array | float, unknowns: Array) -> Array:
        """The outermost nodes follow the data, which gives any order of equation what it needs."""
        if self.edges is not None:
            unknowns = unknowns.copy()
            unknowns[..., self.outer] = self.edges(t)
        return unknowns

    @cached_property
    def _operators(self) -> dict[Orders, sparse.csr_array]:
        """For the space derivatives that the law uses, and those of the viscosity."""

        def along(x: Array, order: int) -> sparse.sparray:
            return (
                _circulant(_stencil(order) / (x[1] - x[0]) ** order, len(x))
                if order
                else sparse.eye_array(len(x))
            )

        needed = {orders[1:] for _, orders in self.model.features.values()}
        needed |= {
            tuple(k * unit) for unit in np.eye(len(self.axes), dtype=int) for k in (0, 2 * bool(self.damped))
        }
        return {own: sparse.csr_array(reduce(sparse.kron, map(along, self.axes, own))) for own in needed}

    def sparsity(self, unknowns: int) -> sparse.csr_array:
        pattern = sum(abs(operator) for operator in self._operators.values())
        return sparse.kron(pattern != 0, np.ones((unknowns, unknowns)), format="csr")

    def rates(self, inputs: Mapping[Symbol, Interpolant]) -> Callable[[float, Array], Array]:
        model, d, nodes = self.model, len(self.model.variables.states), grid_points(self.axes)

        def rates(t: float, unknowns: Array) -> Array:
            unknowns, points = (
                self.with_boundary(t, unknowns),
                np.column_stack([np.full(len(nodes), t), nodes]),
            )
            values = dict(zip(map(Symbol, model.variables.axes), points.T))
            values |= {symbol: value(points) for symbol, value in inputs.items()}
            values |= {
                symbol: self._operators[orders[1:]] @ unknowns[orders[0] * d + i]
                for symbol, (i, orders) in model.features.items()
            }
            change = np.concatenate([unknowns[d:], model.rates(values)])
            if self.damped:
                change += self._viscosity(values, change, unknowns)
            change[:, self.outer] = 0
            return change

        return rates

    @cached_property
    def damped(self) -> list[Symbol]:
        """Under advection and diffusion: slopes that may form shocks, and curvatures whose factor varies."""
        variables, features = self.model.variables, self.model.features
        orders = {symbol: sum(own[1:]) for symbol, (_, own) in features.items()}
        if variables.time_order > 1 or max(orders.values(), default=0) > 2:
            return []
        terms = [
            x.free_symbols for own in self.model.terms for x in own if x.has(*map(Symbol, variables.states))
        ]
        nonlinear = {x for x in set().union(*terms) & features.keys() if max(features[x][1]) == 2}
        return [x for x, order in orders.items() if x in nonlinear or (order == 1 and self.has_fronts)]

    def _viscosity(self, values: Mapping[Symbol, Array], rates: Array, states: Array) -> Array:
        """Rusanov's, which also undoes the backward diffusion of a state that noise has made negative."""
        added = np.zeros(rates.shape)
        for symbol in self.damped:
            (i, (_, *orders)), step = (
                self.model.features[symbol],
                1e-6 * np.abs(values[symbol]).max() + 1e-100,
            )
            slope = (self.model.rates({**values, symbol: values[symbol] + step})[i] - rates[i]) / step
            x, second = self.axes[int(np.argmax(orders))], self._operators[tuple(2 * bool(k) for k in orders)]
            size = np.abs(slope).max() * (x[1] - x[0]) / 2 if sum(orders) == 1 else (-slope).clip(0)
            added[i] += size * (second @ states[i])
        return added


def _period(field: Field, run: int, axis: int) -> tuple[float, float]:
    """The period, with or without a repeated last node, and the ends' mismatch; below 1 they agree."""
    own = field.observations.runs[run]
    (low, high), samples = own.box[:, axis], next(iter(own.states.values()))
    spacing = (high - low) / (len(samples.grid.axes[axis]) - 1) if samples.grid else 0.0
    nodes = [np.linspace(a, b, 50 if len(own.box.T) == 2 else 15) for a, b in own.box.T]
    ends = [grid_points([*nodes[:axis], np.array([x]), *nodes[axis + 1 :]]) for x in (low, high)]
    mismatch = np.zeros(2)
    for state, samples in own.states.items():
        (left, a), (right, b), (left_slope, c), (right_slope, e), (left_bend, f), (right_bend, g) = (
            field(state, run, end, tuple(n * (k == axis) for k in range(len(nodes))))
            for n in (0, 1, 2)
            for end in ends
        )
        doubts = [4 * np.mean(one**2 + other**2) for one, other in ((a, b), (c, e), (f, g))]
        steepness = np.mean(left_slope**2 + right_slope**2) + (samples.values.std() / (high - low)) ** 2
        for i, gap in enumerate(
            (0.0, spacing)
        ):  # by the trapezoidal rule across it, and its first correction
            kink = right_slope + gap * (left_bend + right_bend) / 2 - left_slope
            jump = (
                right + gap * (left_slope + right_slope) / 2 + gap**2 * (right_bend - left_bend) / 12 - left
            )
            mismatch[i] += np.mean(jump**2) / (
                doubts[0] + gap**2 * doubts[1] / 4 + (0.01 * samples.values.std()) ** 2
            )
            mismatch[i] += np.mean(kink**2) / (doubts[1] + gap**2 * doubts[2] / 4 + 0.05 * steepness)
    return high - low + spacing * mismatch.argmin(), mismatch.min() / (2 * len(own.states))
