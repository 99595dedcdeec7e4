"""Solving a discovered law forward in time, with 95% bands.

The *state vector* holds the states and, for a law of second order in time, their rates. An *output* is the
function of the states that an observed column measures.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mfsindy.data.observations import Array, grid_points
from mfsindy.errors import InputError
from mfsindy.model.measurement.noise_model import FRONTS
from mfsindy.model.terms.variables import Variables
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.law.law_function import LawFunction
from mfsindy.postprocess.simulate.bands import field_bands, series_bands
from mfsindy.postprocess.simulate.integration import integrate, iterate, stiffness
from mfsindy.postprocess.simulate.method_of_lines import MethodOfLines
from mfsindy.postprocess.simulate.pulses import time_signals
from mfsindy.postprocess.simulate.request import (
    Request,
    initial_state,
    input_functions,
    output_times,
    state_vector_derivatives,
)
from mfsindy.postprocess.simulate.right_hand_side import ode_function, with_outputs
from mfsindy.postprocess.simulate.seen_states import first_time_outside

_MAX_EXPLICIT_STIFFNESS = 3e4  # which is about the number of steps that an explicit method needs
_CHECKED_TIMES = 1001  # besides those asked for, at which an ODE's solution is compared with the data
_MIN_BAND_STEPS = 2000  # that each further solution of a PDE is allowed

Bands = tuple[pd.DataFrame, pd.DataFrame]


@dataclass(frozen=True)
class Simulation:
    """A solution of the law, with its bands if it has any."""

    frame: pd.DataFrame  # t, for a PDE the position, the state vector, and the outputs
    blow_up: float | None = None  # when the solution left all bounds; the frame ends before it
    boundary: str | None = None  # the boundary conditions that a PDE was given
    leaves_data: float | None = None  # the first time at which it is outside the states that were seen
    _bands: Bands | Callable[[], Bands] | None = field(default=None, repr=False)

    @cached_property
    def bands(self) -> Bands | None:
        """The 2.5% and 97.5% quantiles at all times, even after a blow-up. A PDE's wait for first use."""
        return self._bands() if callable(self._bands) else self._bands

    @cached_property
    def lower(self) -> pd.DataFrame | None:
        """The 2.5% quantiles, with the rows of `frame`."""
        return self.bands[0].iloc[: len(self.frame)].copy() if self.bands else None

    @cached_property
    def upper(self) -> pd.DataFrame | None:
        """The 97.5% quantiles, with the rows of `frame`."""
        return self.bands[1].iloc[: len(self.frame)].copy() if self.bands else None

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, with the bands in place of the closure that computes them."""
        return {**vars(self), "_bands": self.bands}


def simulate(result: ResultContents, request: Request) -> Simulation:
    """Return the solution that the request describes."""
    dimensions = len(result._variables.axes) - 1
    if dimensions > 2:
        raise InputError("A PDE in three space dimensions cannot be simulated.")
    law = result._law_of_run(request.run)
    times = output_times(law, result._observations.runs[request.run], request)
    if dimensions:
        return _simulate_field(result, law, request, times)
    return _simulate_series(result, law, request, times)


def _simulate_field(result: ResultContents, law: LawFunction, request: Request, times: Array) -> Simulation:
    """Return the solution of a PDE. Its bands take several more, so they wait until they are wanted."""
    field, variables = result._field, result._variables
    has_fronts = result.noise_model is not None and FRONTS in result.noise_model["kinds"]
    lines = MethodOfLines.for_run(law, field, request.run, request.boundary, times, has_fronts=has_fronts)
    start = initial_state(
        variables, field, request.initial, request.run, grid_points([times[:1], *lines.axes])
    )
    sizes = _typical_sizes(result, request.run, start)
    path, blow_up, evaluations = _solve_field(result, lines, request, start, times, sizes)

    def solve(other: LawFunction) -> Array:
        # A law that is far harder to solve than the chosen one counts as lost.
        limited = replace(request, max_steps=max(evaluations, _MIN_BAND_STEPS))
        try:
            other_path, _, _ = _solve_field(result, replace(lines, law=other), limited, start, times, sizes)
        except InputError:  # it has run out of steps
            other_path = path[:1]
        return _padded(other_path, times)

    def bands() -> Bands:
        quantiles = field_bands(result, law, _padded(path, times), solve, sizes)
        return _band_frames(variables, quantiles, path, times, lines.axes)

    return Simulation(
        _as_frame(variables, path, times, lines.axes),
        blow_up,
        lines.boundary,
        _leaves_data(result, request, times, path, blow_up),
        bands if _has_bands(result, request) else None,
    )


def _solve_field(
    result: ResultContents, lines: MethodOfLines, request: Request, start: Array, times: Array, sizes: Array
) -> tuple[Array, float | None, int]:
    """Return the path (times, state vector, nodes), the time of any blow-up, and the evaluations it took."""
    law, field, evaluations = lines.law, result._field, 0
    uncounted = lines.rates(input_functions(law, field, request.inputs, request.run))

    def rates(t: float, y: Array) -> Array:
        nonlocal evaluations
        evaluations += 1
        return uncounted(t, y)

    # In a plane, or at a front, an implicit step is so costly that it only pays for a very stiff law.
    is_implicit_costly = len(lines.axes) > 1 or bool(lines.derivatives_with_viscosity)
    is_explicit = is_implicit_costly and stiffness(rates, times, start, sizes) < _MAX_EXPLICIT_STIFFNESS
    path, blow_up = integrate(
        rates,
        start,
        times,
        sizes,
        request.max_steps,
        sparsity=None if is_explicit else lines.jacobian_sparsity(len(start)),
        explicit=is_explicit,
        signals=time_signals(law, field, request.inputs, times, lines.axes),
    )
    return lines.with_boundary_values(times[: len(path)], path), blow_up, evaluations


def _simulate_series(result: ResultContents, law: LawFunction, request: Request, times: Array) -> Simulation:
    """Return the solution of an ODE or a map."""
    field, variables = result._field, result._variables
    start = initial_state(variables, field, request.initial, request.run, grid_points([times[:1]]))
    sizes = _typical_sizes(result, request.run, start)
    rhs = ode_function(law, field, request.inputs, request.run)
    if law.step:
        checked = times
        states, blow_up = iterate(rhs, start[:, 0], times, sizes[:, 0])
    else:
        checked = np.union1d(times, np.linspace(times[0], times[-1], _CHECKED_TIMES))
        states, blow_up = integrate(
            rhs,
            start[:, 0],
            checked,
            sizes[:, 0],
            request.max_steps,
            tolerance=request.tolerance,
            signals=time_signals(law, field, request.inputs, times),
        )
    path = with_outputs(law, field, request.inputs, times, states[np.isin(checked[: len(states)], times)])
    bands = None
    if _has_bands(result, request):
        bands = _band_frames(variables, series_bands(result, request, times, path, sizes), path, times)
    leaves_data = _leaves_data(result, request, checked, states, blow_up)
    return Simulation(_as_frame(variables, path, times), blow_up, None, leaves_data, bands)


def _has_bands(result: ResultContents, request: Request) -> bool:
    return result.verdict is not None and request.draws > 0


def _leaves_data(
    result: ResultContents, request: Request, times: Array, path: Array, blow_up: float | None
) -> float | None:
    """Return the first time at which the path is outside the states that were seen, or None.

    A solution that repeats a run is no extrapolation while that lasts, even if chaos parts it from the data.
    """
    times = times[: len(path)]
    repeats_run = not (request.inputs or (request.initial is not None and len(request.initial)))
    if repeats_run and blow_up is None:
        is_later = times > result._observations.runs[request.run].box[1, 0]
        times, path = times[is_later], path[is_later]
    first = first_time_outside(result, times, path)
    return blow_up if first is None else first


def _padded(path: Array, times: Array) -> Array:
    """Return a path with NaN at the times that it has not reached."""
    return np.concatenate([path, np.full((len(times) - len(path), *path.shape[1:]), np.nan)])


def _band_frames(
    variables: Variables, quantiles: Sequence[Array], path: Array, times: Array, space: Sequence[Array] = ()
) -> Bands:
    """Return the lower and the upper band as tables, widened where they would not hold the law's own path."""
    (lower, upper), path = quantiles, _padded(path, times)
    lower, upper = np.fmin(lower, path), np.fmax(upper, path)
    return _as_frame(variables, lower, times, space), _as_frame(variables, upper, times, space)


def _typical_sizes(result: ResultContents, run: int, start: Array) -> Array:
    """Return the largest magnitude (state vector, 1) of each entry in the data or at the start.

    A rate is taken to cover its state's size in a tenth of the run.
    """
    recorded = result._observations.runs[run]
    state_sizes = []
    for state in result._variables.states:
        if state in recorded.states:
            values = recorded.states[state].values
        else:
            times = np.linspace(recorded.box[0], recorded.box[1], 200)
            values = result._field.mean(state, run, times, (0,))
        state_sizes.append(np.fmax.reduce(np.abs(values), initial=0) or 1.0)
    rate_sizes = np.array(state_sizes) * 10 / np.ptp(recorded.box[:, 0])
    sizes = np.concatenate([state_sizes, rate_sizes])[: len(start)]
    return np.maximum(sizes, np.abs(start).max(1))[:, None]


def _as_frame(variables: Variables, path: Array, times: Array, space: Sequence[Array] = ()) -> pd.DataFrame:
    """Return a path (times, state vector and outputs, ...) as a table with a row for each point."""
    names = [*state_vector_derivatives(variables), *variables.observed]
    coords = grid_points([times[: len(path)], *space])
    columns = np.moveaxis(path, 1, 0).reshape(len(names), -1)
    time = variables.axes[0] if "t" in variables.columns[1:] else "t"
    return pd.DataFrame({**dict(zip((time, *variables.axes[1:]), coords.T)), **dict(zip(names, columns))})
