"""A law as a Python module that needs only NumPy. It is printed from parsed terms, never from users' text."""

import keyword
import re
from collections.abc import Sequence
from typing import Any

import sympy
from sympy import Expr, Symbol
from sympy.printing.str import StrPrinter

from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.export.identifiers import identifiers
from mfsindy.postprocess.export.printable import POWER, portable
from mfsindy.postprocess.simulate.simulation import first_state

_RESERVED = {*keyword.kwlist, "numpy", "state", "abs", "callable", "rhs", "observe", "__debug__", POWER.name}
_POWER = f'''

def {POWER.name}(base, exponent):
    """As in the fit, a power that is not whole is zero unless its base is positive."""
    defined = (numpy.asarray(base) > 0) | (numpy.asarray(exponent) % 1 == 0)
    return numpy.where(defined, numpy.float_power(numpy.where(defined, base, 1.0), exponent), 0.0)'''
_NUMPY_NAMES = {"atan": "arctan", "Abs": "abs"}


class _Printer(StrPrinter):
    def _print_Pi(self, _: Expr) -> str:
        return "numpy.pi"

    def _print_Float(self, number: Expr) -> str:
        return repr(float(number))

    def _print_Pow(self, power: Expr, rational: bool = False) -> str:
        base = self._print(power.base) if power.base.is_Symbol else f"({self._print(power.base)})"
        return f"{base}**{float(power.exp) if power.exp < 0 else power.exp}"

    def _print_Function(self, call: Expr) -> str:
        name = call.func.__name__
        function = name if call.func == POWER else f"numpy.{_NUMPY_NAMES.get(name, name)}"
        return f"{function}({', '.join(map(self._print, call.args))})"


def as_python(result: ResultContents, run: int | None) -> str:
    model, variables = result._model_of(run), result._variables
    time, numbers, symbols = Symbol(variables.axes[0]), model.named(), sorted(model.symbols, key=str)
    names = identifiers([time, *variables.state_vector, *symbols, *numbers], _RESERVED)
    defaults = [f"{names[x]}={float(value)!r}" for x, value in numbers.items()]
    sides = [sympy.Add(*side) for side in model.summands]
    verdict = f", with the verdict {_words([result.verdict])}" if result.verdict else ""
    lines = [f'"""The law that mfsindy found{verdict}."""', "", "import numpy"]
    has_roots = any(portable(x, names).has(POWER) for x in (*sides, *model.outputs))
    helpers = [_POWER] if has_roots else []

    def define(
        name: str, arguments: Sequence[Any], doc: str, body: Sequence[str], values: Sequence[Expr]
    ) -> None:
        opening, closing = ("numpy.array([", "])") if len(variables.axes) == 1 else ("(", ")")
        rows = [f"    {_Printer().doprint(portable(x, names))}," for x in values]
        inside = [f'"""{doc}"""', *body, f"return {opening}", *rows, closing]
        signature = ", ".join([*map(str, arguments), *defaults])
        lines.extend(["", "", f"def {name}({signature}):", *(f"    {line}" for line in inside)])

    if len(variables.axes) > 1:
        define("rhs", [names[x] for x in symbols], f"Gives {_words(variables.lhs)}.", [], sides)
        return "\n".join([*lines, *helpers]) + "\n"

    t, inputs = names[time], [names[Symbol(name)] for name in model.inputs]
    unknowns, begin = (
        [names[x].name for x in variables.state_vector],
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
    define("rhs", [t, "state", *inputs], doc, body, [*variables.state_vector[len(sides) :], *sides])
    if model.outputs:
        define("observe", [t, "state", *inputs], f"Gives {_words(variables.observed)}.", body, model.outputs)
    return "\n".join([*lines, *helpers]) + "\n"


def _words(texts: Sequence[object]) -> str:
    """Return them as a list that cannot end a docstring. A stored result may have been edited by anyone."""
    return ", ".join(re.sub(r"\W", "_", str(text)) for text in texts)
