"""A law as a Python module that needs only NumPy. It is printed from parsed terms, never from users' text."""

import keyword
import re
from collections.abc import Sequence

import sympy
from sympy import Expr, Symbol
from sympy.printing.str import StrPrinter

from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.export.portable import REAL_POWER, portable_names, portable_term
from mfsindy.postprocess.simulate.request import fitted_initial_state

_RESERVED = {
    *keyword.kwlist,
    *("numpy", "state", "abs", "callable", "rhs", "observe", "__debug__", REAL_POWER.name),
}
_REAL_POWER_SOURCE = f'''

def {REAL_POWER.name}(base, exponent):
    """As in the fit, a power that is not whole is zero unless its base is positive."""
    defined = (numpy.asarray(base) > 0) | (numpy.asarray(exponent) % 1 == 0)
    return numpy.where(defined, numpy.float_power(numpy.where(defined, base, 1.0), exponent), 0.0)'''
_NUMPY_NAMES = {"atan": "arctan", "Abs": "abs"}


def as_python(result: ResultContents, run: int | None) -> str:
    """Return the module's source, with one run's parameters, or with their means for None."""
    return _ModuleWriter(result, run).source()


class _ModuleWriter:
    """The source of one module, as lists of lines."""

    def __init__(self, result: ResultContents, run: int | None) -> None:
        self.result, self.run = result, run or 0
        self.law, self.variables = result._law_of_run(run), result._variables
        self.is_pde = len(self.variables.axes) > 1
        self.sides = [sympy.Add(*side) for side in self.law.summands]
        self.time = Symbol(self.variables.axes[0])
        self.used_variables = sorted(self.law.variable_symbols, key=str)
        symbols = [self.time, *self.variables.state_vector, *self.used_variables, *self.law.named_values()]
        self.names = portable_names(symbols, _RESERVED)

    def source(self) -> str:
        """Return the whole module."""
        verdict = f", with the verdict {_safe_list([self.result.verdict])}" if self.result.verdict else ""
        lines = [f'"""The law that mfsindy found{verdict}."""', "", "import numpy"]
        lines += self._pde_lines() if self.is_pde else self._series_lines()
        if any(portable_term(x, self.names).has(REAL_POWER) for x in (*self.sides, *self.law.outputs)):
            lines.append(_REAL_POWER_SOURCE)
        return "\n".join(lines) + "\n"

    def _pde_lines(self) -> list[str]:
        """Return `rhs`, a function of the fields and their derivatives."""
        arguments = [self.names[x].name for x in self.used_variables]
        return self._function("rhs", arguments, f"Gives {_safe_list(self.variables.lhs)}.", [], self.sides)

    def _series_lines(self) -> list[str]:
        """Return the fitted start of an ODE or a map, `rhs`, and `observe` if there are observed columns."""
        law, variables, t = self.law, self.variables, self.names[self.time].name
        states = [self.names[x].name for x in variables.state_vector]
        inputs = [self.names[Symbol(name)].name for name in law.inputs]
        start = fitted_initial_state(self.result, self.run).tolist()
        first_time = float(self.result._observations.runs[self.run].box[0, 0])
        lines = ["", f"STATES = {states!r}", f"START = {start!r}  # at {t} = {first_time!r}"]
        arguments = [t, "state", *inputs]
        body = [f"[{', '.join(states)}] = state"]
        body += [f"{x} = {x}({t}) if callable({x}) else {x}" for x in inputs]
        docstring = "The next state." if law.step else "The rates, as solve_ivp takes them."
        if inputs:
            docstring += " An input is a number or a function of time."
        rates = [*variables.state_vector[len(self.sides) :], *self.sides]
        lines += self._function("rhs", arguments, docstring, body, rates)
        if law.outputs:
            docstring = f"Gives {_safe_list(variables.observed)}."
            lines += self._function("observe", arguments, docstring, body, law.outputs)
        return lines

    def _function(
        self,
        name: str,
        arguments: Sequence[str],
        docstring: str,
        body: Sequence[str],
        returned: Sequence[Expr],
    ) -> list[str]:
        """Return a definition, in which the law's named values are further arguments with defaults."""
        defaults = [f"{self.names[x]}={float(value)!r}" for x, value in self.law.named_values().items()]
        opening, closing = ("(", ")") if self.is_pde else ("numpy.array([", "])")
        rows = [f"    {_Printer().doprint(portable_term(x, self.names))}," for x in returned]
        inside = [f'"""{docstring}"""', *body, f"return {opening}", *rows, closing]
        signature = ", ".join([*arguments, *defaults])
        return ["", "", f"def {name}({signature}):", *(f"    {line}" for line in inside)]


class _Printer(StrPrinter):
    """A printer of portable terms as NumPy code, with every digit of their numbers."""

    def _print_Pi(self, _: Expr) -> str:
        return "numpy.pi"

    def _print_Float(self, number: Expr) -> str:
        return repr(float(number))

    def _print_Pow(self, power: Expr, rational: bool = False) -> str:
        base = self._print(power.base) if power.base.is_Symbol else f"({self._print(power.base)})"
        exponent = float(power.exp) if power.exp < 0 else power.exp  # NumPy refuses integer**-integer
        return f"{base}**{exponent}"

    def _print_Function(self, call: Expr) -> str:
        name = call.func.__name__
        function = name if call.func == REAL_POWER else f"numpy.{_NUMPY_NAMES.get(name, name)}"
        return f"{function}({', '.join(map(self._print, call.args))})"


def _safe_list(texts: Sequence[object]) -> str:
    """Return the texts as a list that cannot end a docstring. Anyone may have edited a stored result."""
    return ", ".join(re.sub(r"\W", "_", str(text)) for text in texts)
