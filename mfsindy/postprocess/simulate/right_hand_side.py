"""The law of an ODE or a map as a function for a solver, and its outputs along a solution.

The *state vector* holds the states and, for a law of second order in time, their rates. An *output* is the
function of the states that an observed column measures.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.errors import InputError
from mfsindy.postprocess.denoised import DenoisedField
from mfsindy.postprocess.law.law_function import LawFunction
from mfsindy.postprocess.simulate.request import input_functions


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
