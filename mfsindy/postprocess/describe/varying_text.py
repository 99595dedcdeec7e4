"""A varying coefficient in words, and by a letter in place of its long polynomial."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.law.equations import Equation, Term

_FITTED = r"(?=[\d.]{6})\d+\.\d"  # a number with more digits than a user would write


def symbol(profile: Mapping[str, Any]) -> str:
    letter = "D" if profile["in_flux"] else "f" if profile["term"] == "1" else "c"
    return f"{letter}({', '.join(profile['positions'])})"


def form(profile: Mapping[str, Any], state: str) -> str:
    """`(D(x)*u_x)_x`"""
    term, (axis, *others) = profile["term"], profile["positions"]
    if profile["in_flux"]:
        slope = f"{state}_{axis}"
        return f"div({symbol(profile)}*grad({state}))" if others else f"({symbol(profile)}*{slope})_{axis}"
    return symbol(profile) + ("" if term == "1" else f"*({term})" if " + " in term else f"*{term}")


def is_part(result: ResultContents, lhs: str, term: Term) -> bool:
    """Of a profile, in the law or a runner-up. Only such a term has a fitted number with a position."""
    return bool(re.search(_FITTED, term.term)) and any(
        profile["lhs"] == lhs
        and (
            not profile["positions"].keys().isdisjoint(re.findall(r"\w+", term.term))
            # The slope of a ramp has no position.
            or (profile["in_flux"] and re.fullmatch(r"-?[\d.e+-]+\*\w+", term.term))
        )
        for profile in result.profiles
    )


def compact(result: ResultContents, equation: Equation) -> Equation:
    parts = [term for term in equation.terms if is_part(result, equation.lhs, term)]
    if not parts:
        return equation
    variables, shares = result._variables, [term.share for term in parts if term.share is not None]
    text = form(result.profiles[0], variables.states[variables.lhs.index(equation.lhs)])
    whole = Term(text, 1.0, 0.0, sum(shares) if shares else None)
    return replace(equation, terms=(whole, *(term for term in equation.terms if term not in parts)))


def described(profile: Mapping[str, Any]) -> str:
    values, errors = np.array(profile["values"]), np.array(profile["std_errors"])

    def at(flat: np.intp) -> str:
        index = np.unravel_index(flat, values.shape)
        place = (f"{name} = {nodes[i]:.3g}" for (name, nodes), i in zip(profile["positions"].items(), index))
        return f"{Term('1', float(values[index]), float(errors[index])).number} at {', '.join(place)}"

    return f"{symbol(profile)} varies from {at(values.argmin())} to {at(values.argmax())}."
