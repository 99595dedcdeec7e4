"""Equations as plain data, and their text and LaTeX forms."""

import math
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import sympy
from sympy import Expr
from sympy.printing.latex import LatexPrinter

from mfsindy.data.observations import Array
from mfsindy.model.variables import Variables

_GREEK = re.compile(
    "alpha|beta|[gG]amma|[dD]elta|epsilon|zeta|eta|[tT]heta|kappa|[lL]ambda|mu|nu|[xX]i|[pP]i|rho|[sS]igma|"
    "tau|[pP]hi|chi|[pP]si|[oO]mega"
)


@dataclass(frozen=True)
class Term:
    term: str
    coefficient: float
    std_error: float | None = None
    share: float | None = None  # its root mean square, over the sum of those in its equation

    @property
    def number(self) -> str:
        """`-0.991 ± 0.028`"""
        text = _number(self, True, "({} ± {})", "{}e{}")
        return "-" * (self.coefficient < 0) + (text.strip("()") if "e" not in text else text)


@dataclass(frozen=True)
class Equation:
    lhs: str
    terms: tuple[Term, ...]

    def text(self, *, errors: bool = True) -> str:
        """`u_t = 0.5 u_xx - 1 u*u_x`, each number with its standard error if there is one."""
        parts = []
        for term in self.terms:
            number = _number(term, errors, "({} ± {})", "{}e{}")
            factor = "" if term.term == "1" else f" ({term.term})" if _is_sum(term.term) else f" {term.term}"
            parts.append((term.coefficient < 0, number + factor))
        return f"{self.lhs} = {_signed(parts)}"

    def __str__(self) -> str:
        return self.text()


def equations_of(
    lhs: Sequence[str],
    terms: Sequence[Expr],
    coefficients: Array,
    errors: Array | None = None,
    shares: Array | None = None,
) -> tuple[Equation, ...]:
    """`errors` are those of the non-zero coefficients, in row-major order."""
    spread = iter([] if errors is None else errors.tolist())
    parts = iter([] if shares is None else shares[coefficients != 0].tolist())
    return tuple(
        Equation(
            name,
            tuple(
                Term(term_text(t), float(c), next(spread, None), next(parts, None))
                for t, c in zip(terms, row)
                if c
            ),
        )
        for name, row in zip(lhs, coefficients)
    )


def records_of(equations: Sequence[Equation]) -> list[dict[str, Any]]:
    return [{"lhs": e.lhs, "terms": [asdict(term) for term in e.terms]} for e in equations]


def equations_from(records: Sequence[dict[str, Any]]) -> tuple[Equation, ...]:
    return tuple(Equation(e["lhs"], tuple(Term(**term) for term in e["terms"])) for e in records)


def term_text(term: Expr) -> str:
    """Text that the term parser reads back as the same term, even if a column is named E or pi."""
    return sympy.sstr(term.xreplace({sympy.E: sympy.exp(1, evaluate=False)}), full_prec=False)


def _is_sum(text: str) -> bool:
    depth = 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if depth == 0 and character in "+-":
            return True
    return False


def _signed(parts: Sequence[tuple[bool, str]]) -> str:
    text = "".join(f" {'-' if negative else '+'} {part}" for negative, part in parts)
    return ("-" if parts[0][0] else "") + text[3:] if parts else "0"


def _number(term: Term, errors: bool, with_error: str, with_power: str) -> str:
    """The magnitude, rounded to the second digit of its error."""
    size, error = abs(term.coefficient), term.std_error if errors else None
    power = math.floor(math.log10(size))
    power *= not -4 <= power <= 5
    size /= 10.0**power
    text = f"{size:.4g}" if size < 1e4 else f"{size:.0f}"
    if error:
        digits = min(max(0, 1 - math.floor(math.log10(error / 10.0**power))), 10)
        text = with_error.format(f"{size:.{digits}f}", f"{error / 10.0**power:.{digits}f}")
    return with_power.format(text, power) if power else text


def _latex_name(name: str) -> str:
    if _GREEK.fullmatch(name):
        return f"\\{name}"
    return name if len(name) == 1 and name.isascii() else "\\mathrm{" + name.replace("_", "\\_") + "}"


class _Printer(LatexPrinter):
    """SymPy would read accents and subscripts into a user's name, as in `xdot` or `speed_max`."""

    def __init__(self, variables: Variables) -> None:
        super().__init__({"mul_symbol": "\\,"})
        self.variables = variables

    def _print_Symbol(self, expr: sympy.Symbol, style: str = "plain") -> str:
        feature = self.variables.feature(expr.name)
        if feature is None or not any(feature[1]):
            return _latex_name(expr.name)
        letters = ("t", *self.variables.axes[1:])
        subscript = " ".join(_latex_name(axis) for axis, n in zip(letters, feature[1]) for _ in range(n))
        return f"{_latex_name(self.variables.states[feature[0]])}_{{{subscript}}}"


def latex(equation: Equation, terms: Sequence[Expr], variables: Variables, *, errors: bool) -> str:
    printer, parts = _Printer(variables), []
    for term, expr in zip(equation.terms, terms):
        factor = "" if expr == 1 else printer.doprint(expr)
        factor = f"\\left({factor}\\right)" if expr.is_Add or factor.startswith("-") else factor
        number = _number(term, errors, "({} \\pm {})", "{} \\times 10^{{{}}}")
        parts.append((term.coefficient < 0, f"{number}\\,{factor}" if factor else number))
    return f"{printer.doprint(sympy.Symbol(equation.lhs))} &= {_signed(parts)}"
