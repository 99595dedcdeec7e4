"""The runs as arrays on their grids, cut into tiles of bounded size."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sympy import Symbol

from mfsindy.data.grids import grid_of, is_same
from mfsindy.data.interpolation import interpolant
from mfsindy.data.observations import Array, Grid, Orders, Samples, grid_points
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.weak.axis import Axis

FEW_SENSORS = 8
_MOST_POINTS = 1024
_MOST_VALUES = 3e6
_MOST_WAVES = {2: 128, 3: 64, 4: 32}  # along an axis, by the number of axes
_WAVES_PER_LENGTH = 3.0


@dataclass(frozen=True, eq=False)
class Tile:
    run: int
    axes: Sequence[Axis]
    values: Array  # (columns, *shape): the states and then the inputs
    missing: Array  # (columns, *shape): where those are not samples, but filled in
    weights: Sequence[Array | float]  # each column's stated variances, over their mean

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    @property
    def box(self) -> Array:
        return np.transpose([axis.points[[0, -1]] for axis in self.axes])

    @property
    def has_few_sensors(self) -> bool:
        return math.prod(self.shape[1:]) <= FEW_SENSORS

    @cached_property
    def waves(self) -> tuple[int, ...]:
        return tuple(axis.count for axis in self.axes)

    def coordinates(self, names: Sequence[str]) -> dict[Symbol, Array]:
        """They broadcast against the values."""
        return dict(zip(map(Symbol, names), np.ix_(*(axis.points for axis in self.axes))))

    def integrals(self, orders: Orders, *, coarse: bool = False) -> list[Array]:
        return [axis.integrals(order, coarse=coarse) for axis, order in zip(self.axes, orders)]

    def tested(self, field: Array | float, orders: Orders, *, coarse: bool = False) -> Array:
        """(test functions,): the integrals of a derivative of the field."""
        return along_all(self.integrals(orders, coarse=coarse), np.broadcast_to(field, self.shape)).ravel()

    def spread(self, multipliers: Array, orders: Orders) -> Array:
        """The transpose of `tested`."""
        return along_all([rows.T for rows in self.integrals(orders)], multipliers.reshape(self.waves))

    def derivative(self, field: Array | float, orders: Orders) -> Array | float:
        for a, (axis, order) in enumerate(zip(self.axes, orders)):
            if order and (np.ndim(field) == 0 or np.shape(field)[a] == 1):
                return 0.0
            if order:
                field = along(axis.derivative(order), np.asarray(field), a)
        return field


def along(matrix: Array, field: Array, axis: int) -> Array:
    """With a matrix applied along one axis."""
    shape, count = (*field.shape[:axis], len(matrix), *field.shape[axis + 1 :]), field.shape[axis]
    if axis == field.ndim - 1:
        return (field.reshape(-1, count) @ matrix.T).reshape(shape)
    return (matrix @ field.reshape(math.prod(field.shape[:axis]), count, -1)).reshape(shape)


def along_all(matrices: Sequence[Array], field: Array) -> Array:
    """With one applied along each of its leading axes."""
    for axis, matrix in enumerate(matrices):
        field = along(matrix, field, axis)
    return field


def tiles_of(problem: Problem) -> Iterator[Tile]:
    orders, made = problem.library.highest_orders, dict[tuple[object, ...], Axis]()
    for number, run in enumerate(problem.runs):
        grid = grid_of(run, orders)
        assert grid is not None
        values, missing, weights = zip(*_columns(problem, number, grid))
        for part in itertools.product(*_cuts(grid, problem.length_scales)):
            axes = []
            for points, cut, order, length in zip(grid.axes, part, orders, problem.length_scales):
                count = _waves(points[cut], length, len(part))
                if (key := (points[cut].tobytes(), order, count)) not in made:
                    made[key] = Axis(points[cut], max(order, 1), count)
                axes.append(made[key])
            own, gaps = (np.array([column[part] for column in side]) for side in (values, missing))
            yield Tile(number, axes, own, gaps, [w if np.ndim(w) == 0 else w[part] for w in weights])


def _waves(points: Array, length: float, axes: int) -> int:
    """Up to half of what the samples can show, beyond which interpolating them is not to be trusted."""
    wanted = max(48, round(_WAVES_PER_LENGTH * np.ptp(points) / length))
    return min(len(points) // 2 - 1, wanted, _MOST_WAVES[axes])


def _cuts(grid: Grid, lengths: Array) -> list[list[slice]]:
    shape, spans = np.array(grid.shape), np.array([np.ptp(points) for points in grid.axes]) / lengths
    waves = np.minimum(shape / 2, _WAVES_PER_LENGTH * spans)
    counts = np.ceil(np.maximum(shape / _MOST_POINTS, waves / _MOST_WAVES[len(shape)])).astype(int)
    while np.prod(shape / counts) > _MOST_VALUES:
        counts[np.argmax(shape / counts)] += 1
    edges = (np.linspace(0, n, count + 1).round().astype(int) for n, count in zip(shape, counts))
    return [[slice(*pair) for pair in itertools.pairwise(own)] for own in edges]


def _columns(problem: Problem, run: int, grid: Grid) -> Iterator[tuple[Array, Array, Array | float]]:
    """Each one's values, where they are missing, and their relative variances."""
    variables, own = problem.library.variables, problem.runs[run]

    def placed(samples: Samples, values: Array, fill: float) -> Array:
        assert samples.grid is not None
        full = np.full(math.prod(grid.shape), fill)
        full[samples.grid.nodes] = values
        return full.reshape(grid.shape)

    for s, samples in enumerate(own.states[name] for name in variables.states):
        values = placed(samples, samples.values, np.nan)
        if (missing := np.isnan(values)).any():
            values[missing] = problem.surrogate_mean(run, grid_points(grid.axes)[missing.ravel()])[:, s]
        stated = samples.sigma
        yield values, missing, 1.0 if stated is None else placed(samples, stated**2 / np.mean(stated**2), 1)
    for name in variables.inputs:
        samples = own.inputs[name]
        if samples.grid is not None and samples.grid.complete and is_same(grid, samples.grid):
            values = samples.values
        else:
            values = interpolant(samples, "held" if name in problem.held_inputs else None)(
                grid_points(grid.axes)
            )
        yield values.reshape(grid.shape), np.zeros(grid.shape, bool), 1.0
