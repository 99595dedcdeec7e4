"""A law as a Python module that needs only NumPy. It is printed from parsed terms, never from users' text."""

import keyword
from collections.abc import Sequence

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
    time, numbers, inputs = Symbol(variables.axes[0]), model.named(), list(map(Symbol, model.inputs))
    names = identifiers([time, *variables.unknowns, *sorted(model.symbols, key=str), *numbers], _RESERVED)

    def listed(expressions: Sequence[Expr]) -> str:
        rows = "".join(f"        {_Printer().doprint(x.xreplace(names))},\n" for x in expressions)
        return (
            f"    return numpy.array([\n{rows}    ])\n"
            if len(variables.axes) == 1
            else f"    return (\n{rows}    )\n"
        )

    defaults = [f"{names[x]}={float(value)!r}" for x, value in numbers.items()]
    sides, lhs = [sympy.Add(*side) for side in model.summands], ", ".join(variables.lhs)
    head = f'"""The law that mfsindy found{f", with the verdict {result.verdict}" * bool(result.verdict)}."""\n\nimport numpy\n'
    if len(variables.axes) > 1:
        arguments = ", ".join([*(str(names[x]) for x in sorted(model.symbols, key=str)), *defaults])
        return f'{head}\n\ndef rhs({arguments}):\n    """Gives {lhs}, from numbers or arrays."""\n{listed(sides)}'

    unknowns, t = [str(names[x]) for x in variables.unknowns], names[time]
    arguments = ", ".join([str(t), "state", *(str(names[x]) for x in inputs), *defaults])
    opening = f"    {', '.join(unknowns)}{',' * (len(unknowns) == 1)} = state\n"
    opening += "".join(
        f"    {names[x]} = {names[x]}({t}) if callable({names[x]}) else {names[x]}\n" for x in inputs
    )
    what = "The next state" if model.step else "The rates, as solve_ivp takes them"
    what += "." + " An input is a number or a function of time." * bool(inputs)
    text = f"{head}\nSTATES = {unknowns!r}\nSTART = {first_state(result, run or 0).tolist()!r}"
    text += f"  # at {t} = {result._observations.runs[run or 0].box[0, 0].item()!r}\n"
    text += f'\n\ndef rhs({arguments}):\n    """{what}"""\n{opening}' + listed(
        [*variables.unknowns[len(sides) :], *sides]
    )
    if model.outputs:
        text += f'\n\ndef observe({arguments}):\n    """Gives {", ".join(variables.observed)}."""\n{opening}{listed(model.outputs)}'
    return text
