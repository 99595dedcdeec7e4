"""The R² of a law on new data, which needs no true equation.

The new data is smoothed with the result's hyperparameters, so nothing is trained. For each measured column,

    R² = 1 - Σ w (y - f)² / Σ w (y - y₀)²,

and the columns' values are averaged. For a state, y is its smoothed rate, f is the law's right-hand side, and
y₀ is zero. For an observed column and for a map, y is the smoothed value or next value, and y₀ is the centre
about which that was smoothed. The weight w is one over the variance of y, capped at its median.

Unmeasured states are integrated with the measured ones driving them. Their initial values, and parameters
that differ between runs, are fitted to the new data.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sympy import Add, Float, Symbol

from mfsindy.data.angles import unwrapped
from mfsindy.data.coverage import map_points, prediction_points
from mfsindy.data.observations import Array, Observations
from mfsindy.data.reading.options import SECONDS, ReadOptions
from mfsindy.discovery.initialise.completed_law import SmoothedData
from mfsindy.discovery.initialise.curves import Curve, Tabulated
from mfsindy.discovery.initialise.guesses import initial_guesses
from mfsindy.errors import InputError
from mfsindy.model.candidates.building import LibrarySettings, build_library
from mfsindy.model.candidates.library import Library
from mfsindy.model.parameters import INITIAL_STATE, Parameter, ParameterLayout
from mfsindy.model.terms.evaluation import zero_where_undefined
from mfsindy.model.terms.variables import Variables
from mfsindy.model.written import Written, initial_state_parameters
from mfsindy.postprocess.denoised import DenoisedField
from mfsindy.postprocess.law.law_function import LawFunction

_COMPARISON_POINTS = 4000
_STEPS_PER_LENGTH = 12.0  # in a length scale, where an unmeasured state is integrated


def r_squared(law: LawFunction, field: DenoisedField, data: Any, options: Mapping[str, Any]) -> float:
    """Return the mean R² over the measured columns of `data`, which is read with the user's `options`."""
    variables, columns = law.variables, field.observations.states
    observations = _read_like(field.observations, variables, data, options)
    runs = dict(enumerate(observations.runs))
    curves, time_scale, points_by_run = _smooth(law, field, observations)
    parameters_by_run: list[dict[Symbol, Array]] = [{} for _ in runs]
    if law.per_run_symbols or not set(variables.states) <= set(columns):
        smoothed = SmoothedData(runs, curves, time_scale, law.step, _STEPS_PER_LENGTH)
        best = initial_guesses(_library_for_new_runs(law, columns), smoothed, np.random.default_rng(0))[0]
        layout = ParameterLayout(best.library.parameters, len(runs))
        parameters_by_run = [layout.by_symbol(best.parameters, index) for index in runs]
        curves = best.curves  # which include the unmeasured states

    sums = np.zeros((len(columns), 2))
    for (index, run), points in zip(runs.items(), points_by_run):
        values = {Symbol(name): coordinate for name, coordinate in zip(variables.axes, points.T)}
        values |= {Symbol(name): field.recorded_input(run, name)(points) for name in law.inputs}
        values |= parameters_by_run[index]
        for symbol, (state, orders) in law.state_derivatives.items():
            values[symbol] = curves[variables.states[state]].predict(index, points, [orders])[0][orders]
        predictions = zero_where_undefined(np.vstack([law.rates(values), law.output_values(values)]))
        for i, column in enumerate(columns):
            name = _compared_quantity(law, column)
            prediction = predictions[variables.quantities.index(name)]
            sums[i] += _sums_of_squares(law, name, curves[name], index, points, prediction)
    residual, total = sums.T
    return float(np.mean(1 - residual[total > 0] / total[total > 0]))


def _read_like(
    original: Observations, variables: Variables, data: Any, options: Mapping[str, Any]
) -> Observations:
    """Return the new data with the roles, the unit of time, the angles and the states of the original."""
    from mfsindy.data.reading.sources import read, sources

    time = None if options.get("dt") else variables.axes[0]
    defaults = ReadOptions(time=time, space=list(variables.axes[1:]), inputs=list(variables.inputs))
    unit = original.units.get(variables.axes[0])
    defaults.time_unit = unit if unit in SECONDS else None  # dates must count in the unit that the law has
    observations = read(sources(data), [], replace(defaults, **options)).from_first_samples()
    columns = original.states
    if not set(columns) <= set(observations.states) or len(observations.axes) != len(variables.axes):
        raise InputError(
            f"The new data needs the states {', '.join(columns)}, and has {', '.join(observations.states)}."
        )
    return replace(unwrapped(observations, original.periods), states=columns)


def _smooth(
    law: LawFunction, field: DenoisedField, observations: Observations
) -> tuple[Mapping[str, Curve], float, Sequence[Array]]:
    """Return a curve for each column, their shortest time scale, and each run's points of comparison."""
    runs = observations.runs
    if law.step:  # a map's samples are taken as they are
        tables = {
            name: Tabulated.of_map({i: run.states[name] for i, run in enumerate(runs)}, law.step)
            for name in observations.states
        }
        return tables, law.step, map_points(runs, law.step)
    surrogates = field.surrogates_for(observations)
    lengths = np.min([surrogate.lengths for surrogate in surrogates.values()], axis=0)
    return surrogates, lengths[0], prediction_points(runs, lengths, _COMPARISON_POINTS)


def _compared_quantity(law: LawFunction, column: str) -> str:
    """Return the state that a column is observed to equal, whose rate is then compared, or the column."""
    output = dict(zip(law.variables.observed, law.outputs)).get(column)
    return output.name if output is not None and output.is_Symbol else column


def _sums_of_squares(
    law: LawFunction, name: str, curve: Curve, run: int, points: Array, prediction: Array
) -> tuple[float, float]:
    """Return Σ w (y - f)² and Σ w (y - y₀)² for one quantity in one run."""
    is_output = name in law.variables.observed
    orders = law.variables.no_derivative_orders if is_output else law.variables.rate_orders
    means, variances = curve.predict(run, points, [], variances=[orders])
    smoothed, variance = means[orders], variances[orders]
    weights = 1 / np.maximum(variance, np.median(variance) or 1.0)
    centre = curve.shift if law.step or is_output else 0.0
    return float(weights @ (smoothed - prediction) ** 2), float(weights @ (smoothed - centre) ** 2)


def _library_for_new_runs(law: LawFunction, columns: Sequence[str]) -> Library:
    """Return the law as a library in which all is known but the values that belong to a run."""
    variables = law.variables
    known = {symbol: Float(float(value)) for symbol, value in law.named_values().items()}
    # The role of an initial value makes a parameter free in each run, without a population.
    per_run = [Parameter(x.name, float(known.pop(x)), role=INITIAL_STATE) for x in law.per_run_symbols]
    sides = {state: Add(*side).xreplace(known) for state, side in zip(variables.states, law.summands)}
    outputs = tuple(output.xreplace(known) for output in law.outputs)
    starts = initial_state_parameters(variables, columns, outputs)
    written = Written(
        variables,
        sides,
        frozenset(sides),
        (*per_run, *starts.values()),
        outputs,
        {state: parameter.symbol for state, parameter in starts.items()},
    )
    return build_library(variables, LibrarySettings(degree=0), written)
