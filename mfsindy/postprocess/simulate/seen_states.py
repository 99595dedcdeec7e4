"""When a solution leaves the states that the data has shown, beyond which nothing has tested the law.

The *state vector* holds the states and, for a law of second order in time, their rates. Distances are in
units of each entry's *extent*, which is its range in the data. A solution of an ODE or a map is outside if an
entry is beyond that range, or if no point of any run's denoised path is near it in all entries at once. For a
PDE only the range of each state's samples counts.
"""

import numpy as np
from scipy.spatial import KDTree

from mfsindy.data.observations import Array
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.simulate.request import state_vector_derivatives

_RANGE_MARGIN = 0.05  # in extents
_NEAR = 0.15  # in extents: between the turns of a spiral is near, and the middle of a cycle is not
_PATH_POINTS, _MIN_RUN_POINTS = 20_000, 500  # on the paths of all runs, and on each


def first_time_outside(result: ResultContents, times: Array, path: Array) -> float | None:
    """Return the first time at which a path (times, state vector, and a PDE's nodes) is outside, or None."""
    if len(times) == 0:
        return None
    is_outside = _field_outside(result, path) if path.ndim > 2 else _series_outside(result, path)
    return float(times[is_outside.argmax()]) if is_outside.any() else None


def _field_outside(result: ResultContents, path: Array) -> Array:
    is_outside = np.zeros(len(path), bool)
    for i, state in enumerate(result._variables.states):
        seen = np.concatenate([run.states[state].values for run in result._observations.runs])
        is_outside |= _beyond_range(path[:, i], seen.min(), seen.max(), np.ptp(seen)).any(1)
    return is_outside


def _series_outside(result: ResultContents, path: Array) -> Array:
    seen_columns, columns, extents = [], [], []
    for i, name in enumerate(state_vector_derivatives(result._variables)):
        if (seen := _seen_values(result, name)) is None:
            continue
        pairs, noise = [(seen, path[:, i])], result.noise.get(name, 0.0)
        if period := result._observations.periods.get(name):  # an angle is a point on a circle
            radius = period / (2 * np.pi)
            pairs = [(radius * f(seen / radius), radius * f(path[:, i] / radius)) for f in (np.cos, np.sin)]
        for seen, values in pairs:
            seen_columns.append(seen)
            columns.append(values)
            # For a state that hardly changes, the margin is at least its noise, or else the solver's error.
            extents.append(max(np.ptp(seen), noise / _RANGE_MARGIN, 1e-4 * np.abs(seen).max()) or 1.0)
    if not columns:
        return np.zeros(len(path), bool)
    points, solution = np.transpose(seen_columns) / extents, np.transpose(columns) / extents
    distances, _ = KDTree(points, balanced_tree=False).query(solution, p=np.inf, distance_upper_bound=_NEAR)
    return _beyond_range(solution, points.min(0), points.max(0), 1.0).any(1) | np.isinf(distances)


def _beyond_range(values: Array, low: Array, high: Array, extent: float) -> Array:
    return (values < low - _RANGE_MARGIN * extent) | (values > high + _RANGE_MARGIN * extent)


def _seen_values(result: ResultContents, name: str) -> Array | None:
    """Return an entry of the state vector along all runs, at times that are the same for all entries.

    Without a joint fit the samples are joined by lines, and an entry that has none gives None.
    """
    field, variables, runs = result._field, result._variables, result._observations.runs
    state, orders = state_vector_derivatives(variables)[name]
    if not field.pieces and any(name not in run.states for run in runs):
        return None
    values = []
    for index, run in enumerate(runs):
        times = np.unique(np.concatenate([run.box[:1], *(x.coords for x in run.states.values())]))
        if not result._step:  # follow the path between the samples too, as densely as they lie
            count = max(_PATH_POINTS // len(runs), _MIN_RUN_POINTS)
            times = np.interp(np.linspace(0, len(times) - 1, count), np.arange(len(times)), times)
        if not field.pieces:
            values.append(np.interp(times, run.states[name].coords[:, 0], run.states[name].values))
        for piece in (piece for piece in field.pieces if piece.run == index):
            coefficients = piece.coefficients[..., variables.quantities.index(variables.states[state])]
            values.append(piece.at(coefficients, times[piece.contains(times[:, None]), None], orders))
    return np.concatenate(values)
