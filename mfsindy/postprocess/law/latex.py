"""Equations as rows of LaTeX's `aligned` environment, in ASCII so that pdflatex can set them."""

import re
import unicodedata
from collections.abc import Sequence

import sympy
from sympy import Expr
from sympy.printing.latex import LatexPrinter

from mfsindy.model.terms.display import readable
from mfsindy.model.terms.variables import Variables
from mfsindy.postprocess.law.equations import Equation, format_magnitude, join_with_signs

# The names of the Greek letters for which LaTeX has a command.
GREEK = re.compile(
    "alpha|beta|[gG]amma|[dD]elta|epsilon|zeta|eta|[tT]heta|kappa|[lL]ambda|mu|nu|[xX]i|[pP]i|rho|[sS]igma|"
    "tau|[pP]hi|chi|[pP]si|[oO]mega"
)
# LaTeX's command for each of Unicode's combining accents.
_ACCENTS = {
    "\u0300": "grave",
    "\u0301": "acute",
    "\u0302": "hat",
    "\u0303": "tilde",
    "\u0304": "bar",
    "\u0306": "breve",
    "\u0307": "dot",
    "\u0308": "ddot",
    "\u030a": "mathring",
    "\u030c": "check",
}


def latex_equation(equation: Equation, terms: Sequence[Expr], variables: Variables, *, errors: bool) -> str:
    """Return the row for an equation, whose parsed terms are `terms`, with standard errors if `errors`."""
    printer = _Printer(variables)
    summands = []
    for term, expression in equation.grouped(terms):
        factor = "" if expression == 1 else printer.doprint(expression)
        if expression.is_Add or factor.startswith("-"):
            factor = f"\\left({factor}\\right)"
        number = format_magnitude(
            term, errors=errors, with_error="({} \\pm {})", with_power="{} \\times 10^{{{}}}"
        )
        if term.has_implicit_coefficient:
            text = factor
        elif factor:
            text = f"{number}\\,{factor}"
        else:
            text = number
        summands.append((term.coefficient < 0, text))
    return f"{printer.doprint(sympy.Symbol(equation.lhs))} &= {join_with_signs(summands)}"


def latex_output(name: str, output: Expr, variables: Variables) -> str:
    """Return the row that says which function of the states an observed column measures."""
    return f"{_latex_name(name)} &= {_Printer(variables).doprint(output)}"


class _Printer(LatexPrinter):
    """A printer that keeps users' names whole.

    SymPy's would read an accent into `xdot` and a subscript into `speed_max`.
    """

    def __init__(self, variables: Variables) -> None:
        super().__init__({"mul_symbol": "\\,"})
        self.variables = variables

    def _print_Float(self, expr: sympy.Float) -> str:
        return readable(super()._print_Float(expr))

    def _print_Symbol(self, expr: sympy.Symbol, style: str = "plain") -> str:
        variables = self.variables
        if expr.name in variables.lhs and variables.discrete:
            return _latex_name(expr.name.removesuffix("_next")) + "_{n+1}"
        state_derivative = variables.state_derivative(expr.name)
        if state_derivative is None or not any(state_derivative[1]):
            return _latex_name(expr.name)
        state, orders = state_derivative
        axes = (
            _latex_name(axis) for axis, order in zip(variables.short_subscripts, orders) for _ in range(order)
        )
        return f"{_latex_name(variables.states[state])}_{{{' '.join(axes)}}}"


def _latex_name(name: str) -> str:
    """Return a name as a Greek letter, as a single letter, or else as an upright word."""
    if GREEK.fullmatch(name):
        return f"\\{name}"
    letters = list(map(_latex_letter, name))
    return letters[0] if len(letters) == 1 else "\\mathrm{" + "".join(letters) + "}"


def _latex_letter(letter: str) -> str:
    """Return ASCII that pdflatex sets in math mode. A letter without a glyph is spelled by its name."""
    if letter.isascii():
        return letter if letter.isalnum() else "\\_"
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if marks and all(mark in _ACCENTS for mark in marks):
        text = _latex_letter(base)
        for mark in marks:
            text = f"\\{_ACCENTS[mark]}{{{text}}}"
        return text
    words = unicodedata.name(letter, "unnamed").lower().replace("lamda", "lambda").split()
    word = words[-1].capitalize() if "capital" in words else words[-1]
    if words[0] == "greek" and GREEK.fullmatch(word):
        return f"{{\\{word}}}"
    return f"\\mathrm{{{word.rpartition('-')[2]}}}"
