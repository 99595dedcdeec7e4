"""Equations as plain data, and their text and LaTeX forms."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import reduce
from typing import Any

import sympy
from sympy import Expr
from sympy.printing.latex import LatexPrinter

from mfsindy.model.terms.display import readable
from mfsindy.model.terms.variables import Variables

GREEK = re.compile(
    "alpha|beta|[gG]amma|[dD]elta|epsilon|zeta|eta|[tT]heta|kappa|[lL]ambda|mu|nu|[xX]i|[pP]i|rho|[sS]igma|"
    "tau|[pP]hi|chi|[pP]si|[oO]mega"
)
_MOST_DIGITS = 10  # of a coefficient; an error below the last of them is rounded up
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


@dataclass(frozen=True)
class Term:
    term: str
    coefficient: float
    std_error: float | None = None
    share: float | None = None  # its root mean square, over the sum of those in its equation

    @property
    def number(self) -> str:
        """`-0.991 ± 0.028`"""
        text = magnitude(self, True, "({} ± {})", "{}e{}")
        return "-" * (self.coefficient < 0) + (text.strip("()") if "e" not in text else text)

    @property
    def is_unit(self) -> bool:
        """Whether its coefficient is a known one, which nobody would write."""
        return abs(self.coefficient) == 1 and not self.std_error and self.term != "1"

    @property
    def interval(self) -> str:
        """Of 95%, rounded as the number is."""
        error = self.std_error or 0.0
        ends = (Term(self.term, self.coefficient + z * error, error) for z in (-1.96, 1.96))
        return " to ".join("-" * (end.coefficient < 0) + magnitude(end, True, "{}", "{}e{}") for end in ends)


@dataclass(frozen=True)
class Equation:
    lhs: str
    terms: tuple[Term, ...]

    @property
    def groups(self) -> list[list[int]]:
        """The places of the terms that share each fitted coefficient, as those of a Laplacian do."""
        groups: dict[object, list[int]] = {}
        for i, term in enumerate(self.terms):
            groups.setdefault(i if term.std_error == 0 else (term.coefficient, term.std_error), []).append(i)
        return list(groups.values())

    def grouped(self, expressions: Sequence[Expr]) -> Iterator[tuple[Term, Expr]]:
        """Each coefficient with the sum of its terms, which are given as these expressions."""
        for group in self.groups:
            yield self.terms[group[0]], sympy.Add(*(expressions[i] for i in group))

    def text(self, *, errors: bool = True) -> str:
        """`u_t = 0.5 u_xx - 1 u*u_x`, each number with its standard error if there is one."""
        parts = []
        for group in self.groups:
            total = " + ".join(self.terms[i].term for i in group).replace("+ -", "- ")
            term = replace(self.terms[group[0]], term=readable(total))
            number = magnitude(term, errors, "({} ± {})", "{}e{}")
            factor = "" if term.term == "1" else f" ({term.term})" if _is_sum(term.term) else f" {term.term}"
            both = number + (factor[2:] if factor.startswith(" 1/") else factor)
            parts.append((term.coefficient < 0, factor[1:] if term.is_unit else both))
        return f"{self.lhs} = {_signed(parts)}"

    def __str__(self) -> str:
        return self.text()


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


def magnitude(term: Term, errors: bool, with_error: str, with_power: str) -> str:
    """The magnitude, rounded to the second digit of its error."""
    size, error = abs(term.coefficient), term.std_error if errors else None
    power = math.floor(math.log10(size or error or 1))
    power *= not -4 <= power <= 5
    size /= 10.0**power
    text = f"{size:.4g}" if size < 1e4 else f"{size:.0f}"
    if error:
        most = _MOST_DIGITS - 1 - math.floor(math.log10(size or 1))
        digits = min(max(0, 1 - math.floor(math.log10(error / 10.0**power))), most)
        rounded = max(error / 10.0**power, 10.0**-digits)
        text = with_error.format(f"{size:.{digits}f}", f"{rounded:.{digits}f}")
    return with_power.format(text, power) if power else text


def _latex_name(name: str) -> str:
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
        return reduce(lambda text, mark: f"\\{_ACCENTS[mark]}{{{text}}}", marks, _latex_letter(base))
    words = unicodedata.name(letter, "unnamed").lower().replace("lamda", "lambda").split()
    word = words[-1].capitalize() if "capital" in words else words[-1]
    if words[0] == "greek" and GREEK.fullmatch(word):
        return f"{{\\{word}}}"
    return f"\\mathrm{{{word.rpartition('-')[2]}}}"


class _Printer(LatexPrinter):
    """SymPy would read accents and subscripts into a user's name, as in `xdot` or `speed_max`."""

    def __init__(self, variables: Variables) -> None:
        super().__init__({"mul_symbol": "\\,"})
        self.variables = variables

    def _print_Float(self, expr: sympy.Float) -> str:
        return readable(super()._print_Float(expr))

    def _print_Symbol(self, expr: sympy.Symbol, style: str = "plain") -> str:
        feature = self.variables.feature(expr.name)
        if expr.name in self.variables.lhs and self.variables.discrete:
            return _latex_name(expr.name.removesuffix("_next")) + "_{n+1}"
        if feature is None or not any(feature[1]):
            return _latex_name(expr.name)
        letters = self.variables.initials
        subscript = " ".join(_latex_name(axis) for axis, n in zip(letters, feature[1]) for _ in range(n))
        return f"{_latex_name(self.variables.states[feature[0]])}_{{{subscript}}}"


def latex_output(name: str, output: Expr, variables: Variables) -> str:
    return f"{_latex_name(name)} &= {_Printer(variables).doprint(output)}"


def latex(equation: Equation, terms: Sequence[Expr], variables: Variables, *, errors: bool) -> str:
    printer, parts = _Printer(variables), []
    for term, expr in equation.grouped(terms):
        factor = "" if expr == 1 else printer.doprint(expr)
        factor = f"\\left({factor}\\right)" if expr.is_Add or factor.startswith("-") else factor
        number = magnitude(term, errors, "({} \\pm {})", "{} \\times 10^{{{}}}")
        parts.append(
            (term.coefficient < 0, factor if term.is_unit else f"{number}\\,{factor}" if factor else number)
        )
    return f"{printer.doprint(sympy.Symbol(equation.lhs))} &= {_signed(parts)}"
