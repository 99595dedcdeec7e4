"""Users' terms, from text to SymPy. The text is read by this grammar and is never run as Python.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom [("**" | "^") signed]
atom    = number | name | function "(" sum ")" | "(" sum ")"
"""

import math
import re
import sys
from collections.abc import Collection
from typing import NoReturn

import sympy
from sympy import Expr

from mfsindy.errors import InputError, choices
from mfsindy.model.terms.evaluation import FUNCTIONS, Abs
from mfsindy.model.terms.variables import Variables

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|\w+|\*\*|\S")
_CALLS = {f.__name__: f for f in FUNCTIONS} | {"sqrt": sympy.sqrt, "abs": Abs, "ln": sympy.log}
_MOST_TOKENS = 1000
_MOST_NESTED = 40  # brackets, signs and powers
# These bound SymPy's exact arithmetic. A fitted exponent has a decimal point, and is never multiplied out.
_LARGEST_EXPONENT = 20
_LARGEST_NUMBER = 1e100
_MOST_SUMMANDS = 10_000  # of a power that is multiplied out
REST = sympy.Symbol("?")  # the part of an equation that is to be discovered


def parse_term(text: str, variables: Variables, parameters: Collection[str] = ()) -> Expr:
    return _Parser(text, variables, parameters).whole()


def _summands(term: Expr) -> int:
    """Return how many terms multiplying it out gives, before like ones are collected."""
    counts = [_summands(part) for part in term.args]
    if term.is_Add:
        return sum(counts)
    if term.is_Pow and term.exp.is_Rational:
        return math.comb(counts[0] + int(abs(term.exp)) - 1, counts[0] - 1)
    return math.prod(counts) if term.is_Mul else 1


class _Parser:
    def __init__(self, text: str, variables: Variables, parameters: Collection[str]) -> None:
        self.text, self.variables, self.parameters = text, variables, parameters
        self.tokens, self.depth = _TOKEN.findall(text)[::-1], 0

    def whole(self) -> Expr:
        if len(self.tokens) > _MOST_TOKENS:
            self.fail("it is too long")
        term = self.sum()
        if self.tokens:
            self.fail(f"expected an operator such as * before {self.tokens[-1]!r}")
        return term

    def sum(self) -> Expr:
        total = self.product()
        while sign := self.take("+", "-"):
            total = total + self.product() if sign == "+" else total - self.product()
        return self.checked(total)

    def product(self) -> Expr:
        total = self.signed()
        while operator := self.take("*", "/"):
            total = self.checked(total * self.signed() if operator == "*" else total / self.signed())
        return total

    def signed(self) -> Expr:
        self.depth += 1
        if self.depth > _MOST_NESTED:
            self.fail("it is nested too deeply")
        power = self.power()
        self.depth -= 1
        return power

    def power(self) -> Expr:
        if sign := self.take("+", "-"):
            return self.signed() if sign == "+" else -self.signed()
        base = self.atom()
        if not self.take("**", "^"):
            return base
        exponent = self.signed()
        if exponent.is_number and not exponent.is_Float and abs(exponent) > _LARGEST_EXPONENT:
            self.fail(f"exponents are limited to {_LARGEST_EXPONENT}, unless they have a decimal point")
        if _summands(power := self.checked(base**exponent)) > _MOST_SUMMANDS:
            self.fail(f"multiplied out, it would have over {_MOST_SUMMANDS} terms")
        return power

    def atom(self) -> Expr:
        if self.take("("):
            return self.bracketed()
        token = self.tokens.pop() if self.tokens else self.fail("it ends too early")
        if re.fullmatch(_NUMBER, token):
            small = token.isdigit() and len(token) < 16
            return self.checked(sympy.Integer(token) if small else sympy.Float(float(token)))
        if token in self.parameters and self.tokens[-1:] != ["("]:
            return sympy.Symbol(token)
        if not token.isidentifier():
            self.fail(f"{token!r} is not expected there")
        if self.take("("):
            if token not in _CALLS:
                self.fail(f"{token!r} is not an allowed function", choices(token, _CALLS))
            return self.checked(_CALLS[token](self.bracketed()))
        if (symbol := self.variables.resolve(token)) is None and token != "pi":
            known = [*self.variables.columns, *filter(str.isidentifier, self.parameters)]
            hint = f"A number to fit is declared with --param {token}. {choices(token, known)}"
            self.fail(f"{token!r} is not a column or a state's derivative", hint)
        return sympy.pi if symbol is None else symbol

    def bracketed(self) -> Expr:
        inside = self.sum()
        return inside if self.take(")") else self.fail("a closing bracket is missing")

    def take(self, *options: str) -> str | None:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in options else None

    def checked(self, term: Expr) -> Expr:
        """Stops before SymPy is asked to work with infinite, complex or enormous numbers."""
        for part in sympy.preorder_traversal(term):
            largest = sys.float_info.max if part.is_Float else _LARGEST_NUMBER
            if part.is_number and not (part.is_real and abs(part) < largest):
                self.fail("it holds a number that is infinite, complex or too large")
            if part.is_Function and part.func not in FUNCTIONS:
                self.fail(f"it simplifies to {term}, which has a function that is not allowed")
            if part.is_Rational and part.q > _LARGEST_NUMBER:
                self.fail("it holds a number that is too small")
        return term

    def fail(self, cause: str, hint: str = "") -> NoReturn:
        raise InputError(f"Cannot read the term {self.text[:80]!r}: {cause}. {hint}".strip())
