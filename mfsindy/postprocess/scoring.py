"""Judging a law on data that it was not found from."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sympy import Add, Float, Symbol

from mfsindy.data.angles import unwrapped
from mfsindy.data.coverage import map_points, prediction_points
from mfsindy.data.observations import Array
from mfsindy.data.reading.options import SECONDS, ReadOptions
from mfsindy.discovery.initialise.curves import Curve, Tabulated
from mfsindy.discovery.initialise.guesses import guesses
from mfsindy.discovery.initialise.rough import Data
from mfsindy.errors import InputError
from mfsindy.model.candidates.building import LibrarySettings, build_library
from mfsindy.model.candidates.library import Library
from mfsindy.model.parameters import START, Parameter, ParameterLayout
from mfsindy.model.terms.evaluation import where_defined
from mfsindy.model.terms.variables import Variables
from mfsindy.model.written import Written, free_starts
from mfsindy.postprocess.denoised import Field
from mfsindy.postprocess.law.right_hand_side import Model

_POINTS = 4000
_PACE = 12.0  # steps of an unmeasured state in a length scale


def as_points(points: Any, variables: Variables) -> Array:
    """(n, axes), from an array or from named columns."""
    expected = f"Expected finite points with the coordinates {', '.join(variables.axes)}"
    try:
        if isinstance(points, Mapping | pd.DataFrame):
            points = np.stack(np.broadcast_arrays(*(points[axis] for axis in variables.axes)), -1)
            points = points.reshape(-1, len(variables.axes))
        coords = np.array(points, float)
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(f"{expected}, as columns of an array, a DataFrame or a dict.") from error
    coords = coords.reshape((-1, 1) if len(variables.axes) == 1 else (1, -1)) if coords.ndim < 2 else coords
    if coords.shape[1:] != (len(variables.axes),) or not np.isfinite(coords).all():
        raise InputError(f"{expected}, but got an array of shape {coords.shape}.")
    return coords


def score(model: Model, field: Field, data: Any, options: Mapping[str, Any]) -> float:
    """The new data is smoothed with the hyperparameters that the result has, so nothing is trained.

    Unmeasured states are driven by the measured ones, from the starts that suit the new data.
    Parameters that differ by run are fitted to it too.
    """
    from mfsindy.data.reading.sources import read, sources

    variables, unit = model.variables, field.observations.units.get(model.variables.axes[0])
    time = None if options.get("dt") else variables.axes[0]
    known = ReadOptions(time=time, space=list(variables.axes[1:]), inputs=list(variables.inputs))
    known.time_unit = unit if unit in SECONDS else None  # dates must count in the unit that the law has
    observations = read(sources(data), [], replace(known, **options)).from_first_samples()
    columns = field.observations.states
    if not set(columns) <= set(observations.states) or len(observations.axes) != len(variables.axes):
        raise InputError(
            f"The new data needs the states {', '.join(columns)}, and has {', '.join(observations.states)}."
        )
    observations = replace(unwrapped(observations, field.observations.periods), states=columns)
    runs = dict(enumerate(observations.runs))
    curves: Mapping[str, Curve]
    if model.step:
        curves = {
            y: Tabulated.of_map({i: run.states[y] for i, run in runs.items()}, model.step) for y in columns
        }
        lengths, points = np.array([model.step]), map_points(observations.runs, model.step)
    else:
        curves = surrogates = field.on(observations)
        lengths = np.min([surrogate.lengths for surrogate in surrogates.values()], axis=0)
        points = prediction_points(observations.runs, lengths, _POINTS)
    own, guess = model.by_run, None
    if own or not set(variables.states) <= set(columns):
        driven = Data(runs, curves, lengths[0], model.step, _PACE)
        curves = (guess := guesses(_known(model, columns), driven, np.random.default_rng(0))[0]).curves

    left, total = np.zeros((2, len(columns)))
    for (index, run), x in zip(runs.items(), points):
        values = {Symbol(name): column for name, column in zip(variables.axes, x.T)}
        values |= {Symbol(name): field.input(run, name)(x) for name in model.inputs}
        values |= (
            ParameterLayout(guess.library.parameters, len(runs)).by_symbol(guess.numbers, index)
            if guess
            else {}
        )
        for symbol, (i, orders) in model.features.items():
            values[symbol] = curves[variables.states[i]].predict(index, x, [orders])[0][orders]
        found = dict(
            zip(variables.quantities, where_defined(np.vstack([model.rates(values), model.observed(values)])))
        )
        for i, name in enumerate(columns):
            # A column that is observed to be a state is judged as that state is.
            name = {y: h.name for y, h in zip(variables.observed, model.outputs) if h.is_Symbol}.get(
                name, name
            )
            orders = variables.value if name in variables.observed else variables.rate
            mean, variance = (
                moment[orders] for moment in curves[name].predict(index, x, [], variances=[orders])
            )
            weights = 1 / np.maximum(variance, np.median(variance) or 1.0)
            left[i] += weights @ (mean - found[name]) ** 2
            total[i] += weights @ (mean - curves[name].shift * (bool(model.step) or not any(orders))) ** 2
    return float(np.mean(1 - left[total > 0] / total[total > 0]))


def _known(model: Model, columns: Sequence[str]) -> Library:
    """The law with nothing left to fit but what belongs to a run."""
    variables, numbers = model.variables, {x: Float(float(value)) for x, value in model.named().items()}
    own = [Parameter(x.name, float(numbers.pop(x)), role=START) for x in model.by_run]
    sides = {state: Add(*side).xreplace(numbers) for state, side in zip(variables.states, model.summands)}
    outputs = tuple(output.xreplace(numbers) for output in model.outputs)
    starts = free_starts(variables, columns, outputs)
    written = Written(
        variables,
        sides,
        frozenset(sides),
        (*own, *starts.values()),
        outputs,
        {x: p.symbol for x, p in starts.items()},
    )
    return build_library(variables, LibrarySettings(degree=0), written)
