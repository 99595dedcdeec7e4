"""The method of lines: a PDE as a system of ODEs on a grid, by centred nine-point finite differences.

Each space axis is either periodic, or its four outermost nodes at each end follow the denoised data. That
gives an equation of any order the boundary conditions that it needs. The *state vector* (entries, nodes)
holds the states and, for a law of second order in time, their rates.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline
from sympy import Symbol

from mfsindy.data.interpolation import Interpolant
from mfsindy.data.observations import Array, Orders, grid_points
from mfsindy.errors import InputError, describe_choices
from mfsindy.postprocess.denoised import DenoisedField
from mfsindy.postprocess.law.law_function import LawFunction
from mfsindy.postprocess.simulate.integration import Rates

_HALF_WIDTH = 4  # a stencil's nodes to each side: sixth order or better up to the fourth derivative
_BOUNDARIES = ("auto", "periodic", "data")
# By the number of space axes.
_NODES_PER_LENGTH = {1: 10, 2: 4}  # in a length scale
_NODE_LIMITS = {1: (200, 1000), 2: (48, 128)}  # along each axis
_BOUNDARY_TIMES = {1: 400, 2: 100}  # at which the denoised data is evaluated for the boundary nodes


@dataclass(frozen=True)
class MethodOfLines:
    """A PDE on a grid, with its boundary conditions."""

    law: LawFunction
    axes: Sequence[Array]  # the nodes along each space axis
    is_periodic: Sequence[bool]  # for each space axis
    boundary_nodes: Array  # the flat indices of the nodes that follow the data
    boundary_values: BSpline | None  # time -> (state vector, boundary nodes)
    has_fronts: bool  # which centred differences cannot follow without some viscosity

    @classmethod
    def for_run(
        cls,
        law: LawFunction,
        field: DenoisedField,
        run: int,
        boundary: str,
        times: Array,
        *,
        has_fronts: bool,
    ) -> "MethodOfLines":
        """Return the discretisation of a run's domain. With "auto", an axis is periodic if its ends agree."""
        if boundary not in _BOUNDARIES:
            raise InputError(
                f"The boundary cannot be {boundary!r}. {describe_choices(boundary, _BOUNDARIES)}"
            )
        (first, last), *extents = field.observations.runs[run].box.T
        axes, is_periodic = [], []
        for axis, (low, high) in enumerate(extents, 1):
            wanted = _NODES_PER_LENGTH[len(extents)] * (high - low) / field.shortest_length(axis)
            if has_fronts:
                wanted *= 2  # the viscosity only falls as the spacing does
            count = int(np.clip(wanted, *_NODE_LIMITS[len(extents)]))
            period, mismatch = _best_period(field, run, axis)
            is_periodic.append(boundary == "periodic" or (boundary == "auto" and mismatch < 1))
            if is_periodic[-1]:
                axes.append(np.linspace(low, low + period, count, endpoint=False))
            else:
                axes.append(np.linspace(low, high, count))
        if all(is_periodic):
            return cls(law, axes, is_periodic, np.zeros(0, int), None, has_fronts)
        if times[0] < first or times[-1] > last + 1e-9 * (last - first):
            raise InputError(
                f"Boundary values are known from time {first:g} to {last:g} only. Stay within those, "
                "or use --boundary periodic."
            )
        interior = tuple(slice(None) if wraps else slice(_HALF_WIDTH, -_HALF_WIDTH) for wraps in is_periodic)
        is_boundary = np.ones([len(x) for x in axes], bool)
        is_boundary[interior] = False
        nodes = np.flatnonzero(is_boundary)
        t = np.linspace(first, last, _BOUNDARY_TIMES[len(extents)])
        points = np.column_stack([np.repeat(t, len(nodes)), np.tile(grid_points(axes)[nodes], (len(t), 1))])
        values = [
            field.mean(state, run, points, law.variables.time_derivative_orders(order)).reshape(len(t), -1)
            for order in range(law.variables.time_order)
            for state in law.variables.states
        ]
        return cls(law, axes, is_periodic, nodes, make_interp_spline(t, np.stack(values, 1)), has_fronts)

    @property
    def boundary(self) -> str:
        """The boundary conditions in words: `periodic`, `data`, or as in `periodic in x, data in y`."""
        kinds = ["periodic" if wraps else "data" for wraps in self.is_periodic]
        if len(set(kinds)) == 1:
            return kinds[0]
        return ", ".join(f"{kind} in {axis}" for kind, axis in zip(kinds, self.law.variables.axes[1:]))

    @cached_property
    def derivatives_with_viscosity(self) -> list[Symbol]:
        """The derivatives in the law that call for artificial viscosity.

        Only laws of advection and diffusion have any. They are first derivatives if the data has fronts, and
        second derivatives along one axis whose factor depends on a state.
        """
        variables, state_derivatives = self.law.variables, self.law.state_derivatives
        space_orders = {symbol: sum(orders[1:]) for symbol, (_, orders) in state_derivatives.items()}
        if variables.time_order > 1 or max(space_orders.values(), default=0) > 2:
            return []
        states = list(map(Symbol, variables.states))
        terms_with_state = [term for side in self.law.terms for term in side if term.has(*states)]
        beside_state = set().union(*(term.free_symbols for term in terms_with_state))
        diffusive = {x for x in beside_state & state_derivatives.keys() if max(state_derivatives[x][1]) == 2}
        return [x for x, order in space_orders.items() if x in diffusive or (order == 1 and self.has_fronts)]

    def with_boundary_values(self, t: Array | float, state_vector: Array) -> Array:
        """Return the state vector at a time, or one for each of several, with the data at the boundary."""
        if self.boundary_values is not None:
            state_vector = state_vector.copy()
            state_vector[..., self.boundary_nodes] = self.boundary_values(t)
        return state_vector

    def jacobian_sparsity(self, entries: int) -> sparse.csr_array:
        """Return the pattern of the Jacobian for a state vector with so many entries, ordered by node."""
        pattern = sum(abs(matrix) for matrix in self._difference_matrices.values())
        return sparse.kron(pattern != 0, np.ones((entries, entries)), format="csr")

    def rates(self, inputs: Mapping[Symbol, Interpolant]) -> Rates:
        """Return the right-hand side of the system of ODEs, which is zero at the boundary nodes."""
        law, nodes = self.law, grid_points(self.axes)
        states = len(law.variables.states)

        def rhs(t: float, state_vector: Array) -> Array:
            state_vector = self.with_boundary_values(t, state_vector)
            points = np.column_stack([np.full(len(nodes), t), nodes])
            values = dict(zip(map(Symbol, law.variables.axes), points.T))
            values |= {symbol: function(points) for symbol, function in inputs.items()}
            for symbol, (state, orders) in law.state_derivatives.items():
                entry = orders[0] * states + state
                values[symbol] = self._difference_matrices[orders[1:]] @ state_vector[entry]
            rates = np.concatenate([state_vector[states:], law.rates(values)])
            if self.derivatives_with_viscosity:
                rates += self._viscous_terms(values, rates, state_vector)
            rates[:, self.boundary_nodes] = 0
            return rates

        return rhs

    @cached_property
    def _difference_matrices(self) -> dict[Orders, sparse.csr_array]:
        """The matrices for the space derivatives that the law and the viscosity use, by their orders."""
        needed = {orders[1:] for _, orders in self.law.state_derivatives.values()}
        needed.add((0,) * len(self.axes))
        if self.derivatives_with_viscosity:
            needed |= {tuple(2 * unit) for unit in np.eye(len(self.axes), dtype=int)}
        return {
            orders: sparse.csr_array(reduce(sparse.kron, map(_difference_matrix, self.axes, orders)))
            for orders in needed
        }

    def _viscous_terms(self, values: Mapping[Symbol, Array], rates: Array, states: Array) -> Array:
        """Return the artificial diffusion ν u_xx that is added to the rate f of each state u.

        For a first derivative, ν is Rusanov's, max |∂f/∂u_x| · h/2 at the spacing h. For a second one, it
        undoes the backward diffusion where noise has made the diffusivity ∂f/∂u_xx negative.
        """
        added = np.zeros(rates.shape)
        for symbol in self.derivatives_with_viscosity:
            state, (_, *orders) = self.law.state_derivatives[symbol]
            step = 1e-6 * np.abs(values[symbol]).max() + 1e-100
            slope = (self.law.rates({**values, symbol: values[symbol] + step})[state] - rates[state]) / step
            x = self.axes[int(np.argmax(orders))]
            viscosity = np.abs(slope).max() * (x[1] - x[0]) / 2 if sum(orders) == 1 else (-slope).clip(0)
            second_derivative = self._difference_matrices[tuple(2 if order else 0 for order in orders)]
            added[state] += viscosity * (second_derivative @ states[state])
        return added


def _difference_matrix(nodes: Array, order: int) -> sparse.sparray:
    """Return the matrix of a derivative on evenly spaced nodes. Its stencil wraps around at the ends."""
    n = len(nodes)
    if order == 0:
        return sparse.eye_array(n)
    offsets = np.arange(-_HALF_WIDTH, _HALF_WIDTH + 1)
    # The weights make the stencil exact for every power of the offset up to the eighth.
    powers = np.vander(offsets.astype(float), increasing=True).T
    weights = np.linalg.solve(powers, math.factorial(order) * np.eye(len(offsets))[order])
    weights = weights / (nodes[1] - nodes[0]) ** order
    columns = (np.arange(n)[:, None] + offsets) % n
    return sparse.csr_array((np.tile(weights, n), columns.ravel(), np.arange(n + 1) * len(weights)))


def _best_period(field: DenoisedField, run: int, axis: int) -> tuple[float, float]:
    """Return the likelier period along an axis, and the mismatch of the ends under it. Below 1 they agree.

    A grid's last node may repeat its first, or lie one spacing before that repeat, so both gaps are tried.
    The value and the slope at the high end are carried across the gap, and compared with those at the low
    end. The mismatch is the mean of their squared differences, each over its tolerance.
    """
    recorded = field.observations.runs[run]
    low, high = recorded.box[:, axis]
    grid = next(iter(recorded.states.values())).grid
    spacing = (high - low) / (len(grid.axes[axis]) - 1) if grid else 0.0
    nodes = [np.linspace(a, b, 50 if len(recorded.box.T) == 2 else 15) for a, b in recorded.box.T]
    ends = [grid_points([*nodes[:axis], np.array([x]), *nodes[axis + 1 :]]) for x in (low, high)]
    mismatches = np.zeros(2)
    for state, samples in recorded.states.items():
        # The value, the slope and the curvature at each end, and four times their differences' variances.
        at_low, at_high, variances = [], [], []
        for order in range(3):
            orders = tuple(order if k == axis else 0 for k in range(len(nodes)))
            (low_mean, low_std), (high_mean, high_std) = (field(state, run, end, orders) for end in ends)
            at_low.append(low_mean)
            at_high.append(high_mean)
            variances.append(4 * np.mean(low_std**2 + high_std**2))
        # However exact the data, the ends may differ by a small part of the state and of its steepness.
        deviation = samples.values.std()
        squared_steepness = np.mean(at_low[1] ** 2 + at_high[1] ** 2) + (deviation / (high - low)) ** 2
        for i, gap in enumerate((0.0, spacing)):
            # The trapezoidal rule carries the slope across, and with its first correction the value.
            kink = at_high[1] + gap * (at_low[2] + at_high[2]) / 2 - at_low[1]
            correction = gap**2 * (at_high[2] - at_low[2]) / 12
            jump = at_high[0] + gap * (at_low[1] + at_high[1]) / 2 + correction - at_low[0]
            jump_tolerance = variances[0] + gap**2 * variances[1] / 4 + (0.01 * deviation) ** 2
            kink_tolerance = variances[1] + gap**2 * variances[2] / 4 + 0.05 * squared_steepness
            mismatches[i] += np.mean(jump**2) / jump_tolerance
            mismatches[i] += np.mean(kink**2) / kink_tolerance
    return high - low + spacing * mismatches.argmin(), mismatches.min() / (2 * len(recorded.states))
