"""Equations as plain data and as text, with each coefficient rounded to its standard error."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import sympy
from sympy import Expr

from mfsindy.model.terms.display import readable

_MAX_DIGITS = 10  # of a coefficient; an error below the last of them is rounded up
Z_95 = 1.96  # the half-width of a normal 95% interval, in standard errors


@dataclass(frozen=True)
class Term:
    """One term of an equation. The fields' names are public, and are keys of `result.json`."""

    term: str
    coefficient: float
    std_error: float | None = None  # zero for a known coefficient, and None where there is no estimate of it
    share: float | None = None  # the term's root mean square, over the sum of those in its equation
    probability: float | None = None  # the posterior probability that the equation has this term

    @property
    def coefficient_text(self) -> str:
        """The coefficient with its error, such as `-0.991 ± 0.028` or `(2.50 ± 0.03)e-9`."""
        text = format_magnitude(self)
        if "e" not in text:
            text = text.strip("()")
        return self._with_sign(text)

    @property
    def interval_text(self) -> str:
        """The 95% interval of the coefficient, with as many digits as the coefficient has."""
        error = self.std_error or 0.0
        return " to ".join(format_rounded(self.coefficient + z * error, error) for z in (-Z_95, Z_95))

    @property
    def has_implicit_coefficient(self) -> bool:
        """Whether the coefficient is a known 1 or -1, which nobody would write before a term."""
        return abs(self.coefficient) == 1 and not self.std_error and self.term != "1"

    def _with_sign(self, magnitude: str) -> str:
        return f"-{magnitude}" if self.coefficient < 0 else magnitude


@dataclass(frozen=True)
class Equation:
    """A left-hand side, such as `u_t`, and the terms whose sum it equals."""

    lhs: str
    terms: tuple[Term, ...]

    def grouped(self, expressions: Sequence[Expr]) -> Iterator[tuple[Term, Expr]]:
        """Yield the first term with each distinct coefficient, and the sum that the coefficient multiplies.

        `expressions` are the equation's terms, parsed.
        """
        for group in self._groups():
            yield self.terms[group[0]], sympy.Add(*(expressions[i] for i in group))

    def text(self, *, errors: bool = True) -> str:
        """Return the equation as in `u_t = 0.5 u_xx - 1 u*u_x`, with any standard errors if `errors`."""
        summands = []
        for group in self._groups():
            total = " + ".join(self.terms[i].term for i in group).replace("+ -", "- ")
            term = replace(self.terms[group[0]], term=readable(total))
            summands.append((term.coefficient < 0, _unsigned_text(term, errors)))
        return f"{self.lhs} = {join_with_signs(summands)}"

    def __str__(self) -> str:
        return self.text()

    def _groups(self) -> list[list[int]]:
        """Return the terms' indices, grouped where they share a fitted coefficient, as in a Laplacian."""
        groups: dict[object, list[int]] = {}
        for i, term in enumerate(self.terms):
            is_known = term.std_error == 0
            groups.setdefault(i if is_known else (term.coefficient, term.std_error), []).append(i)
        return list(groups.values())


def records_of(equations: Sequence[Equation]) -> list[dict[str, Any]]:
    """Return the equations as `result.json` holds them."""
    return [{"lhs": e.lhs, "terms": [asdict(term) for term in e.terms]} for e in equations]


def equations_from(records: Sequence[dict[str, Any]]) -> tuple[Equation, ...]:
    """Return the equations that `records_of` made these records from."""
    return tuple(Equation(e["lhs"], tuple(Term(**term) for term in e["terms"])) for e in records)


def term_text(term: Expr) -> str:
    """Return text that the term parser reads back as the same term, even if a column is named E or pi."""
    return sympy.sstr(term.xreplace({sympy.E: sympy.exp(1, evaluate=False)}), full_prec=False)


def format_estimate(value: float, error: float | None) -> str:
    """Return any estimate with its standard error, in the style of a coefficient."""
    return Term("1", value, error).coefficient_text


def format_rounded(value: float, error: float) -> str:
    """Return a number alone, rounded as it would be beside this error."""
    term = Term("1", value, error)
    return term._with_sign(format_magnitude(term, with_error="{}"))


def format_magnitude(
    term: Term, *, errors: bool = True, with_error: str = "({} ± {})", with_power: str = "{}e{}"
) -> str:
    """Return the coefficient's absolute value, rounded to the second digit of its error, or to four digits.

    The template `with_error` joins the value and its error. `with_power` adds a power of ten, which only very
    small and very large values get.
    """
    size = abs(term.coefficient)
    error = term.std_error if errors else None
    power = math.floor(math.log10(size or error or 1))
    if -4 <= power <= 5:
        power = 0
    size /= 10.0**power
    if error:
        max_decimals = _MAX_DIGITS - 1 - math.floor(math.log10(size or 1))
        decimals = min(max(0, 1 - math.floor(math.log10(error / 10.0**power))), max_decimals)
        shown_error = max(error / 10.0**power, 10.0**-decimals)
        text = with_error.format(f"{size:.{decimals}f}", f"{shown_error:.{decimals}f}")
    else:
        text = f"{size:.4g}" if size < 1e4 else f"{size:.0f}"
    return with_power.format(text, power) if power else text


def join_with_signs(summands: Sequence[tuple[bool, str]]) -> str:
    """Return a sum as text. Each summand is given as whether it is negative, and its text without a sign."""
    if not summands:
        return "0"
    (is_negative, first), *others = summands
    pieces = [f"-{first}" if is_negative else first]
    pieces += [f"- {text}" if is_negative else f"+ {text}" for is_negative, text in others]
    return " ".join(pieces)


def _unsigned_text(term: Term, errors: bool) -> str:
    """Return the product of a term and its coefficient's absolute value."""
    number = format_magnitude(term, errors=errors)
    if term.term == "1":
        return number
    factor = f"({term.term})" if _needs_parentheses(term.term) else term.term
    if term.has_implicit_coefficient:
        return factor
    if factor.startswith("1/"):
        return number + factor.removeprefix("1")
    return f"{number} {factor}"


def _needs_parentheses(text: str) -> bool:
    """Return whether the text has a plus or a minus outside all parentheses."""
    depth = 0
    for character in text:
        if character == "(":
            depth += 1
        elif character == ")":
            depth -= 1
        elif depth == 0 and character in "+-":
            return True
    return False
