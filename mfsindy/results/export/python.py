"""A law as a Python module that needs only NumPy. It is printed from parsed terms, never from users' text."""

import keyword
from collections.abc import Sequence
from typing import Any

import sympy
from sympy import Expr, Symbol
from sympy.printing.numpy import NumPyPrinter

from mfsindy.results.export.names import identifiers
from mfsindy.results.findings import Findings
from mfsindy.results.simulation import first_state

_RESERVED = {*keyword.kwlist, "numpy", "state", "abs", "callable", "rhs", "observe"}


class _Printer(NumPyPrinter):
    def _print_Float(self, number: Expr) -> str:
        return repr(float(number))

    def _print_Pow(self, power: Expr, rational: bool = False) -> str:
        base, exponent = (
            f"({self._print(x)})" if x.args or x.is_Number else self._print(x) for x in power.args
        )
        if power.exp.is_Integer:
            return f"{base}**{float(power.exp) if power.exp < 0 else power.exp}"
        return f"numpy.maximum({self._print(power.base)}, 0)**{exponent}"  # as in the fit


def as_python(result: Findings, run: int | None) -> str:
    model, variables = result._model_of(run), result._variables
    time, numbers, symbols = Symbol(variables.axes[0]), model.named(), sorted(model.symbols, key=str)
    names = identifiers([time, *variables.unknowns, *symbols, *numbers], _RESERVED)
    defaults = [f"{names[x]}={float(value)!r}" for x, value in numbers.items()]
    sides = [sympy.Add(*side) for side in model.summands]
    verdict = f", with the verdict {result.verdict}" * bool(result.verdict)
    lines = [f'"""The law that mfsindy found{verdict}."""', "", "import numpy"]

    def define(
        name: str, arguments: Sequence[Any], doc: str, body: Sequence[str], values: Sequence[Expr]
    ) -> None:
        opening, closing = ("numpy.array([", "])") if len(variables.axes) == 1 else ("(", ")")
        rows = [f"    {_Printer().doprint(x.xreplace(names))}," for x in values]
        inside = [f'"""{doc}"""', *body, f"return {opening}", *rows, closing]
        signature = ", ".join([*map(str, arguments), *defaults])
        lines.extend(["", "", f"def {name}({signature}):", *(f"    {line}" for line in inside)])

    if len(variables.axes) > 1:
        define("rhs", [names[x] for x in symbols], f"Gives {', '.join(variables.lhs)}.", [], sides)
        return "\n".join(lines) + "\n"

    t, inputs = names[time], [names[Symbol(name)] for name in model.inputs]
    unknowns, begin = (
        [names[x].name for x in variables.unknowns],
        result._observations.runs[run or 0].box[0, 0],
    )
    start = first_state(result, run or 0).tolist()
    lines += ["", f"STATES = {unknowns!r}", f"START = {start!r}  # at {t} = {float(begin)!r}"]
    body = [
        f"[{', '.join(unknowns)}] = state",
        *(f"{x} = {x}({t}) if callable({x}) else {x}" for x in inputs),
    ]
    doc = "The next state." if model.step else "The rates, as solve_ivp takes them."
    doc += " An input is a number or a function of time." * bool(inputs)
    define("rhs", [t, "state", *inputs], doc, body, [*variables.unknowns[len(sides) :], *sides])
    if model.outputs:
        define(
            "observe", [t, "state", *inputs], f"Gives {', '.join(variables.observed)}.", body, model.outputs
        )
    return "\n".join(lines) + "\n"
