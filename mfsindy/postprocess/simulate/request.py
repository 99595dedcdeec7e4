"""From what a user asks of a simulation to its times, its inputs and its initial state.

Each is checked, and whatever is not given comes from one run of the data. The *state vector* holds the states
and, for a law of second order in time, their rates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sympy import Symbol

from mfsindy.data.interpolation import Interpolant
from mfsindy.data.observations import Array, Run, Samples
from mfsindy.errors import InputError, describe_choices
from mfsindy.model.terms.evaluation import Evaluator
from mfsindy.model.terms.parser import parse_term
from mfsindy.model.terms.variables import StateDerivative, Variables
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.denoised import DenoisedField
from mfsindy.postprocess.law.law_function import LawFunction

_OUTPUT_TIMES = {1: 1001, 2: 101, 3: 21}  # by the number of axes, time included
_INPUT_MARGIN = 0.02  # how far beyond its samples an input may be used, as a fraction of the run's duration


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `Result.simulate`, and limits on the solver's effort."""

    initial: Mapping[str, Any] | Sequence[float] | None
    until: float | None
    times: ArrayLike | None
    inputs: Mapping[str, Any]
    boundary: str
    draws: int
    run: int
    seed: int
    max_steps: int = 2_000_000
    tolerance: float = 1e-9  # relative, of an ODE


def state_vector_derivatives(variables: Variables) -> dict[str, StateDerivative]:
    """Return the state vector's names, each with the index of its state and the orders of its derivative."""
    states = range(len(variables.states))
    state_derivatives = [
        (i, variables.time_derivative_orders(order)) for order in range(variables.time_order) for i in states
    ]
    return {
        variables.symbol(state_derivative).name: state_derivative for state_derivative in state_derivatives
    }


def input_functions(
    law: LawFunction, field: DenoisedField, given: Mapping[str, Any], run: int
) -> dict[Symbol, Interpolant]:
    """Return each input that the law uses as a function of points: as `given`, or else as recorded."""
    for name in given:
        if name not in law.variables.inputs:
            raise InputError(f"There is no input {name!r}. {describe_choices(name, law.variables.inputs)}")
    functions = {}
    for name in law.inputs:
        if name in given:
            functions[Symbol(name)] = _as_function(name, given[name], law.variables)
        else:
            functions[Symbol(name)] = field.recorded_input(field.observations.runs[run], name)
    return functions


def output_times(law: LawFunction, run: Run, request: Request) -> Array:
    """Return the times at which the solution is wanted. The simulation starts at the first."""
    first, last = run.box[:, 0]
    end = last if request.until is None else request.until
    if law.step:
        times = _map_times(
            [first, end] if request.times is None else request.times, law.step, request.max_steps
        )
    elif request.times is not None:
        times = np.array(request.times, float).ravel()
    else:
        times = np.linspace(first, end, _OUTPUT_TIMES[len(law.variables.axes)])
    if len(times) < 2 or not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise InputError(
            f"The times must rise. A simulation starts where the data does, at {first:g}, so --until "
            "must lie after that."
        )
    for name in law.inputs:
        if name not in request.inputs:
            _check_input_is_known(name, run.inputs[name], times, _INPUT_MARGIN * (last - first))
    return times


def initial_state(
    variables: Variables,
    field: DenoisedField,
    initial: Mapping[str, Any] | Sequence[float] | None,
    run: int,
    points: Array,
) -> Array:
    """Return the state vector (entries, points) at the start: as `initial` gives it, or else as denoised."""
    state_derivatives = state_vector_derivatives(variables)
    given = _initial_values_by_name(initial, list(state_derivatives))
    rows = []
    for name, (state, orders) in state_derivatives.items():
        if not given:
            rows.append(field.mean(variables.states[state], run, points, orders))
        elif callable(given[name]):  # it is a function of position alone
            rows.append(np.array([given[name](*point[1:]) for point in points.tolist()], float))
        else:
            rows.append(_as_function(name, given[name], variables)(points))
    if not np.isfinite(rows).all():
        raise InputError("The initial state is not finite.")
    return np.array(rows)


def fitted_initial_state(result: ResultContents, run: int) -> Array:
    """Return the denoised state vector at the first time of a run of an ODE or a map."""
    first_time = result._observations.runs[run].box[:1]
    return initial_state(result._variables, result._field, None, run, first_time)[:, 0]


def _as_function(name: str, given: Any, variables: Variables) -> Interpolant:
    """Return a function of points (n, axes), from a number, or an expression or callable of the axes."""
    if callable(given):
        return lambda points: np.array([given(*point) for point in points.tolist()], float)
    axes = variables.axes
    term = parse_term(str(given), variables)
    if forbidden := {symbol.name for symbol in term.free_symbols} - set(axes):
        raise InputError(
            f"The value of {name} may depend on {', '.join(axes)}, but not on {', '.join(sorted(forbidden))}."
        )
    return lambda points: Evaluator(dict(zip(map(Symbol, axes), points.T))).matrix([term])[0]


def _map_times(wanted: ArrayLike, step: float, max_steps: int) -> Array:
    """Return every step of a map from the first of the wanted times to about the last."""
    times = np.array(wanted, float).ravel()
    if len(times) < 2:
        return times
    begin, end = times[0], times[-1]
    count = (end - begin) / step
    if not count <= max_steps:  # or is NaN
        raise InputError(f"That is over {max_steps} steps of the map. Try a shorter span.")
    return begin + step * np.arange(int(count + 0.5) + 1)


def _check_input_is_known(name: str, samples: Samples, times: Array, margin: float) -> None:
    """Refuse times beyond the record of an input, unless it has one value at each position."""
    positions = samples.coords[:, 1:]
    is_steady = len(np.unique(positions, axis=0)) >= len(np.unique(np.c_[positions, samples.values], axis=0))
    first, last = samples.box[:, 0]
    if not is_steady and (times[0] < first - margin or times[-1] > last + margin):
        raise InputError(
            f"The input {name} is known from {first:g} to {last:g} only. "
            f"Give it for other times, as in --input '{name}=sin(t)'."
        )


def _initial_values_by_name(
    initial: Mapping[str, Any] | Sequence[float] | None, names: Sequence[str]
) -> Mapping[str, Any]:
    """Return a value for each of the state vector's names, or none at all."""
    if initial is None:
        return {}
    if not isinstance(initial, Mapping):
        if len(initial) != len(names):
            raise InputError(
                f"Expected initial values of {', '.join(names)}, but got {len(initial)} numbers."
            )
        return dict(zip(names, initial))
    for name in initial:
        if name not in names:
            raise InputError(f"The law has no state {name!r}. {describe_choices(name, names)}")
    missing = [name for name in names if name not in initial]
    if initial and missing:
        raise InputError(
            f"The initial state lacks {', '.join(missing)}. Give all of {', '.join(names)}, or none."
        )
    return initial
