"""Solving a discovered law forward in time, with 95% bands for an ODE or a map.

The bands are quantiles over Monte Carlo draws of the estimates and of any process noise. The *state
vector* holds the states and, for a law of second order in time, their rates. An *output* is the function of
the states that an observed column measures.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sympy import Symbol

from mfsindy.data.observations import Array, grid_points
from mfsindy.errors import InputError
from mfsindy.model.measurement.noise_model import FRONTS
from mfsindy.model.terms.variables import Variables
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.denoised import DenoisedField
from mfsindy.postprocess.law.law_function import LawFunction
from mfsindy.postprocess.simulate.integration import integrate, iterate, stiffness, with_runaways_halted
from mfsindy.postprocess.simulate.method_of_lines import MethodOfLines
from mfsindy.postprocess.simulate.pulses import time_signals
from mfsindy.postprocess.simulate.random_force import draw_process_noise
from mfsindy.postprocess.simulate.request import (
    Request,
    initial_state,
    input_functions,
    output_times,
    state_vector_derivatives,
)

_MAX_EXPLICIT_STIFFNESS = 3e4  # which is about the number of steps that an explicit method needs
_RUNAWAY_LIMIT = 50  # times the size of the data, from which a draw is halted: far outside any plot


@dataclass(frozen=True)
class Simulation:
    """A solution of the law, with its bands if it has any."""

    frame: pd.DataFrame  # t, for a PDE the position, the state vector, and the outputs
    lower: pd.DataFrame | None = None  # the 2.5% quantiles
    upper: pd.DataFrame | None = None  # the 97.5% quantiles
    blow_up: float | None = None  # when the solution left all bounds; the frame ends before it
    boundary: str | None = None  # the boundary conditions that a PDE was given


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


def ode_function(
    law: LawFunction,
    field: DenoisedField,
    inputs: Mapping[str, Any],
    run: int,
    fitted_values: Array | None = None,
) -> Callable[[float, ArrayLike], Array]:
    """Return f(t, y): the rates of an ODE's state vector y, or the next state of a map.

    An input that is not among `inputs` is as the run recorded it.
    """
    variables = law.variables
    if len(variables.axes) > 1:
        raise InputError("This law is a PDE, which has no right-hand side for solve_ivp. Use simulate().")
    symbols, time = variables.state_vector, Symbol(variables.axes[0])
    functions = input_functions(law, field, inputs, run)

    def rhs(t: float, y: ArrayLike) -> Array:
        y = np.asarray(y, float)
        if len(y) != len(symbols):
            raise InputError(f"Expected values of {', '.join(map(str, symbols))}, but got {len(y)} numbers.")
        input_values = {symbol: function(np.array([[t]]))[0] for symbol, function in functions.items()}
        values = {**dict(zip(symbols, y)), time: np.array(t), **input_values}
        return np.concatenate([y[len(variables.states) :], law.rates(values, fitted_values)])

    return rhs


def with_outputs(
    law: LawFunction,
    field: DenoisedField,
    inputs: Mapping[str, Any],
    times: Array,
    path: Array,
    fitted_values: Array | None = None,
) -> Array:
    """Return a path (times, state vector, ...) with the outputs appended along its second axis."""
    if not law.outputs:
        return path
    t = times[: len(path)].reshape(-1, *[1] * (path.ndim - 2))
    values = dict(zip(law.variables.state_vector, np.moveaxis(path, 1, 0)))
    values[Symbol(law.variables.axes[0])] = t
    for symbol, function in input_functions(law, field, inputs, law.run or 0).items():
        values[symbol] = function(t.reshape(-1, 1)).reshape(t.shape)
    return np.concatenate([path, np.moveaxis(law.output_values(values, fitted_values), 0, 1)], 1)


def _simulate_field(result: ResultContents, law: LawFunction, request: Request, times: Array) -> Simulation:
    """Return the solution of a PDE, which has no bands."""
    field, variables = result._field, result._variables
    has_fronts = result.noise_model is not None and FRONTS in result.noise_model["kinds"]
    lines = MethodOfLines.for_run(law, field, request.run, request.boundary, times, has_fronts=has_fronts)
    start = initial_state(
        variables, field, request.initial, request.run, grid_points([times[:1], *lines.axes])
    )
    sizes = _typical_sizes(result, request.run, start)
    signals = time_signals(law, field, request.inputs, times, lines.axes)
    rates = lines.rates(input_functions(law, field, request.inputs, request.run))
    # In a plane, or at a front, an implicit step is so costly that it only pays for a very stiff law.
    is_implicit_costly = len(lines.axes) > 1 or bool(lines.derivatives_with_viscosity)
    is_explicit = is_implicit_costly and stiffness(rates, times, start, sizes) < _MAX_EXPLICIT_STIFFNESS
    sparsity = None if is_explicit else lines.jacobian_sparsity(len(start))
    path, blow_up = integrate(
        rates,
        start,
        times,
        sizes,
        request.max_steps,
        sparsity=sparsity,
        explicit=is_explicit,
        signals=signals,
    )
    path = lines.with_boundary_values(times[: len(path)], path)
    return Simulation(_as_frame(variables, path, times, lines.axes), blow_up=blow_up, boundary=lines.boundary)


def _simulate_series(result: ResultContents, law: LawFunction, request: Request, times: Array) -> Simulation:
    """Return the solution of an ODE or a map, with bands if the law has errors and draws are wanted."""
    field, variables = result._field, result._variables
    start = initial_state(variables, field, request.initial, request.run, grid_points([times[:1]]))
    sizes = _typical_sizes(result, request.run, start)
    rhs = ode_function(law, field, request.inputs, request.run)
    if law.step:
        path, blow_up = iterate(rhs, start[:, 0], times, sizes[:, 0])
    else:
        signals = time_signals(law, field, request.inputs, times)
        path, blow_up = integrate(
            rhs,
            start[:, 0],
            times,
            sizes[:, 0],
            request.max_steps,
            tolerance=request.tolerance,
            signals=signals,
        )
    frame = _as_frame(variables, with_outputs(law, field, request.inputs, times, path), times)
    covariance = result._covariance_of_estimates
    if covariance is None or request.draws < 2 or len(law.estimates) == 0 or len(path) < 2:
        return Simulation(frame, blow_up=blow_up)
    lower, upper = _bands(result, covariance, request, start, times[: len(path)], sizes)
    return Simulation(frame, _as_frame(variables, lower, times), _as_frame(variables, upper, times), blow_up)


def _bands(
    result: ResultContents, covariance: Array, request: Request, start: Array, times: Array, sizes: Array
) -> Array:
    """Return the lower and upper quantiles (2, times, columns) of draws that are integrated as one system."""
    law, field = result._law_of_run(request.run), result._field
    rng = np.random.default_rng(request.seed)
    errors = np.sqrt(covariance.diagonal())
    divisors = np.where(errors == 0, 1.0, errors)
    correlation = covariance / np.outer(divisors, divisors)
    standardised = rng.multivariate_normal(0 * errors, correlation, request.draws, check_valid="ignore")
    fitted_values = law.perturbed_estimates(errors * standardised)
    starts = np.repeat(start, request.draws, 1)
    rhs = ode_function(law, field, request.inputs, request.run, fitted_values)
    force = draw_process_noise(result, times, request.draws, rng)

    def forced_rhs(t: float, y: Array) -> Array:
        return rhs(t, y) + (force(t, y) if force else 0)

    if law.step:
        paths, _ = iterate(forced_rhs, starts, times, sizes, np.inf)
    else:
        paths, _ = integrate(
            with_runaways_halted(forced_rhs, sizes, _RUNAWAY_LIMIT),
            starts,
            times,
            sizes,
            request.max_steps,
            bound=np.inf,
            tolerance=max(1e-4 if force else 1e-6, request.tolerance),
            independent=True,
            signals=time_signals(law, field, request.inputs, times),
        )
    paths = with_outputs(law, field, request.inputs, times, paths, fitted_values)
    quantiles = np.full((2, len(times), paths.shape[1]), np.nan)
    quantiles[:, : len(paths)] = np.quantile(paths, [0.025, 0.975], axis=2)
    return quantiles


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
