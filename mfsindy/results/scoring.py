"""Judging a law on data that it was not found from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sympy import Symbol

from mfsindy.data.angles import unwrapped
from mfsindy.data.coverage import prediction_points
from mfsindy.data.observations import Array
from mfsindy.data.options import SECONDS, ReadOptions
from mfsindy.errors import InputError
from mfsindy.model.variables import Variables
from mfsindy.results.field import Field
from mfsindy.results.model import Model

_POINTS = 4000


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
    """The new data is smoothed with the hyperparameters that the result has, so nothing is trained."""
    from mfsindy.data.read import read, sources

    variables, unit = model.variables, field.observations.units.get(model.variables.axes[0])
    time = None if options.get("dt") else variables.axes[0]
    known = ReadOptions(time=time, space=list(variables.axes[1:]), inputs=list(variables.inputs))
    known.time_unit = unit if unit in SECONDS else None  # dates must count in the unit that the law has
    observations = read(sources(data), [], replace(known, **options))
    if not set(variables.states) <= set(observations.states) or len(observations.axes) != len(variables.axes):
        raise InputError(
            f"The new data needs the states {', '.join(variables.states)}, and has "
            f"{', '.join(observations.states)}."
        )
    observations = unwrapped(observations, field.observations.periods)
    surrogates = field.on(replace(observations, states=variables.states))
    lengths = np.min([surrogate.lengths for surrogate in surrogates.values()], axis=0)
    left, total = np.zeros((2, len(variables.states)))
    for index, (run, x) in enumerate(
        zip(observations.runs, prediction_points(observations.runs, lengths, _POINTS))
    ):
        values = {Symbol(name): column for name, column in zip(variables.axes, x.T)}
        values |= {Symbol(name): field.input(run, name)(x) for name in model.inputs}
        for symbol, (i, orders) in model.features.items():
            values[symbol] = surrogates[variables.states[i]].predict(index, x, [orders])[0][orders]
        for i, (surrogate, law) in enumerate(zip(surrogates.values(), model.rates(values))):
            rate, variance = (
                moment[variables.rate]
                for moment in surrogate.predict(index, x, [], variances=[variables.rate])
            )
            weights = 1 / np.maximum(variance, np.median(variance) or 1.0)
            left[i] += weights @ (rate - law) ** 2
            total[i] += weights @ rate**2
    return float(np.mean(1 - left[total > 0] / total[total > 0]))
