"""Text for a coefficient that varies with position.

In the equations such a coefficient is a long polynomial, which is shown as a letter instead: `(D(x)*u_x)_x`.
A `record` is its entry in `Result.profiles`.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.law.equations import Equation, Term, format_estimate

_FITTED_NUMBER = r"(?=[\d.]{6})\d+\.\d"  # one with more digits than a user would write
_NUMBER_TIMES_NAME = r"-?[\d.e+-]+\*\w+"


def coefficient_name(record: Mapping[str, Any]) -> str:
    """Return `D(x)` for a diffusivity inside a flux, `f(x)` for a source, and `c(x)` for any other factor."""
    if record["in_flux"]:
        letter = "D"
    elif record["term"] == "1":
        letter = "f"
    else:
        letter = "c"
    return f"{letter}({', '.join(record['positions'])})"


def belongs_to_varying_coefficient(result: ResultContents, lhs: str, term: Term) -> bool:
    """Return whether a term of the law or of a runner-up belongs to a varying coefficient.

    Only such a term has a fitted number together with a position. Inside a flux, the derivative of a linear
    coefficient has no position, and gives just a fitted number times the state's slope.
    """
    if not re.search(_FITTED_NUMBER, term.term):
        return False
    names = re.findall(r"\w+", term.term)
    for record in result.profiles:
        has_position = not record["positions"].keys().isdisjoint(names)
        is_constant_slope = record["in_flux"] and re.fullmatch(_NUMBER_TIMES_NAME, term.term) is not None
        if record["lhs"] == lhs and (has_position or is_constant_slope):
            return True
    return False


def abbreviated(result: ResultContents, equation: Equation) -> Equation:
    """Return the equation with one short first term for a varying coefficient, or the same object if none."""
    parts = [term for term in equation.terms if belongs_to_varying_coefficient(result, equation.lhs, term)]
    if not parts:
        return equation
    variables = result._variables
    text = _short_term(result.profiles[0], variables.states[variables.lhs.index(equation.lhs)])
    sizes = [term.share for term in parts if term.share is not None]
    whole = Term(text, 1.0, 0.0, sum(sizes) if sizes else None)
    return replace(equation, terms=(whole, *(term for term in equation.terms if term not in parts)))


def describe_range(record: Mapping[str, Any]) -> str:
    """Return a sentence with the coefficient's lowest and highest value, and where it takes them."""
    values, errors = np.array(record["values"]), np.array(record["std_errors"])

    def value_and_position(flat_index: np.intp) -> str:
        index = np.unravel_index(flat_index, values.shape)
        position = (
            f"{axis} = {nodes[i]:.3g}" for (axis, nodes), i in zip(record["positions"].items(), index)
        )
        return f"{format_estimate(float(values[index]), float(errors[index]))} at {', '.join(position)}"

    lowest, highest = value_and_position(values.argmin()), value_and_position(values.argmax())
    return f"{coefficient_name(record)} varies from {lowest} to {highest}."


def _short_term(record: Mapping[str, Any], state: str) -> str:
    """Return the term in the equation of a state, with the coefficient's name for its polynomial."""
    name, term, axes = coefficient_name(record), record["term"], list(record["positions"])
    if record["in_flux"]:
        return f"div({name}*grad({state}))" if len(axes) > 1 else f"({name}*{state}_{axes[0]})_{axes[0]}"
    if term == "1":
        return name
    return f"{name}*({term})" if " + " in term else f"{name}*{term}"
