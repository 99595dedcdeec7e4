"""The samples of each run (experiment) as arrays on its grid, cut into tiles of bounded size.

The weak form of a PDE integrates its terms against smooth test functions. A tile is a box of one run's grid
with test functions of its own: the products of one test function from each axis. An integral over a tile is
therefore one small matrix applied along each axis in turn. A column is one measured variable: a state, which
the PDE governs, or an input, which drives it. A field is an array of values on a tile. A sensor is one
position in space, which is sampled at all times. `orders` are the orders of a derivative along each axis, and
a length scale is the distance along an axis over which the states vary.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sympy import Symbol

from mfsindy.data.grids import grid_of, have_same_nodes
from mfsindy.data.interpolation import interpolant
from mfsindy.data.observations import Array, Grid, Orders, Samples, grid_points
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.weak.axis import Axis
from mfsindy.tuning import (
    WEAK_FEW_SENSORS,
    WEAK_LEAST_TEST_FUNCTIONS,
    WEAK_MOST_AXIS_POINTS,
    WEAK_MOST_TEST_FUNCTIONS,
    WEAK_MOST_TILE_POINTS,
    WEAK_SAMPLES_PER_TEST_FUNCTION,
    WEAK_TEST_FUNCTIONS_PER_LENGTH,
)


@dataclass(frozen=True, eq=False)
class Tile:
    """The samples in one box of a run's grid. Time is the first axis."""

    run: int  # its index among the runs
    axes: Sequence[Axis]  # each with its points and its test functions
    values: Array  # (columns, *shape): the samples of the states and then of the inputs
    missing: Array  # (columns, *shape): true where `values` was not measured, but filled in
    # For each column, the variances that the user gave, divided by their mean; 1 if none were given.
    relative_variances: Sequence[Array | float]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis."""
        return self.values.shape[1:]

    @cached_property
    def test_shape(self) -> tuple[int, ...]:
        """The number of test functions along each axis."""
        return tuple(axis.count for axis in self.axes)

    @property
    def test_count(self) -> int:
        """The number of test functions."""
        return math.prod(self.test_shape)

    @property
    def box(self) -> Array:
        """The lower and upper corner (2, axes)."""
        return np.transpose([axis.points[[0, -1]] for axis in self.axes])

    @property
    def has_few_sensors(self) -> bool:
        """Whether there are too few sensors to tell their constant errors from a steady pattern in space."""
        return math.prod(self.shape[1:]) <= WEAK_FEW_SENSORS

    def coordinates(self, names: Sequence[str]) -> dict[Symbol, Array]:
        """Return the points of each axis, shaped so that they broadcast against a field."""
        return dict(zip(map(Symbol, names), np.ix_(*(axis.points for axis in self.axes))))

    def integral_matrices(self, orders: Orders, *, coarse: bool = False) -> list[Array]:
        """Return each axis's matrix (test functions, points) that integrates a derivative of these orders.

        The matrices integrate a spline through the samples, which has a lower degree if `coarse`.
        """
        return [axis.integral_matrix(order, coarse=coarse) for axis, order in zip(self.axes, orders)]

    def integrate(self, field: Array | float, orders: Orders, *, coarse: bool = False) -> Array:
        """Return the integrals (test functions,) of a derivative of the field against the test functions."""
        matrices = self.integral_matrices(orders, coarse=coarse)
        return apply_along_each(matrices, np.broadcast_to(field, self.shape)).ravel()

    def integrate_transposed(self, multipliers: Array, orders: Orders) -> Array:
        """Return the field that the transpose of `integrate` gives for one multiplier per test function."""
        transposes = [matrix.T for matrix in self.integral_matrices(orders)]
        return apply_along_each(transposes, multipliers.reshape(self.test_shape))

    def differentiate(self, field: Array | float, orders: Orders) -> Array | float:
        """Return a derivative of the field, which may be constant along an axis and so have length one."""
        for a, (axis, order) in enumerate(zip(self.axes, orders)):
            if not order:
                continue
            if np.ndim(field) == 0 or np.shape(field)[a] == 1:
                return 0.0
            field = apply_along(axis.derivative_matrix(order), np.asarray(field), a)
        return field


def apply_along(matrix: Array, field: Array, axis: int) -> Array:
    """Return the field with a matrix applied along one axis."""
    length = field.shape[axis]
    shape = (*field.shape[:axis], len(matrix), *field.shape[axis + 1 :])
    if axis == field.ndim - 1:
        return (field.reshape(-1, length) @ matrix.T).reshape(shape)
    return (matrix @ field.reshape(math.prod(field.shape[:axis]), length, -1)).reshape(shape)


def apply_along_each(matrices: Sequence[Array], field: Array) -> Array:
    """Return the field with one matrix applied along each of its leading axes."""
    for axis, matrix in enumerate(matrices):
        field = apply_along(matrix, field, axis)
    return field


def cut_into_tiles(problem: Problem) -> Iterator[Tile]:
    """Yield the tiles of all runs. Tiles with the same points along an axis use one `Axis` and its caches."""
    orders = problem.library.highest_orders
    known_axes: dict[tuple[bytes, int, int], Axis] = {}
    for index, run in enumerate(problem.runs):
        grid = grid_of(run, orders)
        assert grid is not None
        values, missing, variances = zip(*_columns(problem, index, grid))
        for slices in itertools.product(*_slices(grid, problem.length_scales)):
            axes = []
            for all_points, part, order, length_scale in zip(
                grid.axes, slices, orders, problem.length_scales
            ):
                points = all_points[part]
                count = _test_function_count(points, length_scale, len(slices))
                key = (points.tobytes(), order, count)
                if key not in known_axes:
                    known_axes[key] = Axis(points, highest_order=max(order, 1), count=count)
                axes.append(known_axes[key])
            yield Tile(
                run=index,
                axes=axes,
                values=np.array([column[slices] for column in values]),
                missing=np.array([column[slices] for column in missing]),
                relative_variances=[column[slices] if np.ndim(column) else column for column in variances],
            )


def _test_function_count(points: Array, length_scale: float, dimensions: int) -> int:
    """Return as many test functions as resolve the field, if the samples and the cost allow them."""
    resolving = round(WEAK_TEST_FUNCTIONS_PER_LENGTH * np.ptp(points) / length_scale)
    return min(
        len(points) // WEAK_SAMPLES_PER_TEST_FUNCTION - 1,
        max(WEAK_LEAST_TEST_FUNCTIONS, resolving),
        WEAK_MOST_TEST_FUNCTIONS[dimensions],
    )


def _slices(grid: Grid, length_scales: Array) -> list[list[slice]]:
    """Return each axis cut into equal parts, so that no tile has too many samples or test functions."""
    shape = np.array(grid.shape)
    spans = np.array([np.ptp(points) for points in grid.axes]) / length_scales
    test_functions = np.minimum(
        shape / WEAK_SAMPLES_PER_TEST_FUNCTION, WEAK_TEST_FUNCTIONS_PER_LENGTH * spans
    )
    needed = np.maximum(shape / WEAK_MOST_AXIS_POINTS, test_functions / WEAK_MOST_TEST_FUNCTIONS[len(shape)])
    counts = np.ceil(needed).astype(int)
    while np.prod(shape / counts) > WEAK_MOST_TILE_POINTS:
        counts[np.argmax(shape / counts)] += 1
    edges = (np.linspace(0, n, count + 1).round().astype(int) for n, count in zip(shape, counts))
    return [[slice(*pair) for pair in itertools.pairwise(axis_edges)] for axis_edges in edges]


def _columns(problem: Problem, index: int, grid: Grid) -> Iterator[tuple[Array, Array, Array | float]]:
    """Yield each column of a run on the grid: its values, where they are missing, and relative variances.

    A state's gaps are filled with the mean of its surrogate, a Gaussian process fitted to its samples. An
    input that was sampled at other points is interpolated.
    """
    variables, run = problem.library.variables, problem.runs[index]
    for state, name in enumerate(variables.states):
        samples = run.states[name]
        values = _on_grid(grid, samples, samples.values, fill=np.nan)
        missing = np.isnan(values)
        if missing.any():
            values[missing] = problem.surrogate_mean(index, grid_points(grid.axes)[missing.ravel()])[:, state]
        if samples.sigma is None:
            yield values, missing, 1.0
        else:
            relative_variances = samples.sigma**2 / np.mean(samples.sigma**2)
            yield values, missing, _on_grid(grid, samples, relative_variances, fill=1.0)
    for name in variables.inputs:
        samples = run.inputs[name]
        if samples.grid is not None and samples.grid.complete and have_same_nodes(grid, samples.grid):
            values = samples.values
        else:
            # A held input keeps its value from one sample to the next.
            hold = "held" if name in problem.held_inputs else None
            values = interpolant(samples, hold)(grid_points(grid.axes))
        yield values.reshape(grid.shape), np.zeros(grid.shape, bool), 1.0


def _on_grid(grid: Grid, samples: Samples, values: Array, *, fill: float) -> Array:
    """Return one value for each sample as an array on the grid, with `fill` where there is no sample."""
    assert samples.grid is not None
    full = np.full(math.prod(grid.shape), fill, float)
    full[samples.grid.nodes] = values  # `nodes` holds each sample's index in the flattened grid
    return full.reshape(grid.shape)
