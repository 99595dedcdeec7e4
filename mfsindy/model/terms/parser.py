"""Turns the text of a term of an equation, such as "x/(K + x)", into a SymPy expression.

A name in it is either a variable or a parameter, which is an unknown number to estimate. The variables are
the coordinates, the states (unknown functions), their derivatives, and the inputs (known functions).

The text is never run as Python. It is read by recursive descent, with one method for each rule of this
grammar:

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

from mfsindy.errors import InputError, describe_choices
from mfsindy.model.terms.evaluation import FUNCTIONS, Abs
from mfsindy.model.terms.variables import Variables

UNKNOWN_PART = sympy.Symbol("?")
"""What the user writes for the part of an equation that is to be discovered, as in x_t = -k*x + ?."""

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|\w+|\*\*|\S")
_FUNCTIONS_BY_NAME = {f.__name__: f for f in FUNCTIONS} | {"sqrt": sympy.sqrt, "abs": Abs, "ln": sympy.log}
_MOST_TOKENS = 1000
_MOST_NESTED = 40  # levels of brackets, signs and powers within each other
# These bound the cost of SymPy's exact arithmetic. An exponent with a decimal point, as an estimated one has,
# needs no bound, since its power is never multiplied out.
_LARGEST_EXPONENT = 20
_LARGEST_NUMBER = 1e100
_MOST_INTEGER_DIGITS = 15  # a longer whole number is read as a float
_MOST_SUMMANDS = 10_000  # of a power that is multiplied out


def parse_term(text: str, variables: Variables, parameters: Collection[str] = ()) -> Expr:
    """Return the expression of a text in these variables and parameters, or raise an `InputError`."""
    return _Parser(text, variables, parameters).parse()


def _count_summands(term: Expr) -> int:
    """Return how many summands the term has when multiplied out, before like summands are collected."""
    counts = [_count_summands(part) for part in term.args]
    if term.is_Add:
        return sum(counts)
    if term.is_Pow and term.exp.is_Rational:
        in_base, _in_exponent = counts
        return math.comb(in_base + int(abs(term.exp)) - 1, in_base - 1)
    return math.prod(counts) if term.is_Mul else 1


class _Parser:
    """Each `read_` method consumes the tokens of one part of the text, and returns its expression."""

    def __init__(self, text: str, variables: Variables, parameters: Collection[str]) -> None:
        self.text, self.variables, self.parameters = text, variables, parameters
        self.tokens = _TOKEN.findall(text)[::-1]  # those still to be read, the next one last
        self.depth = 0

    def parse(self) -> Expr:
        """Return the expression of the whole text."""
        if len(self.tokens) > _MOST_TOKENS:
            self.fail("it is too long")
        term = self.read_sum()
        if self.tokens:
            self.fail(f"expected an operator such as * before {self.tokens[-1]!r}")
        return term

    def read_sum(self) -> Expr:
        total = self.read_product()
        while sign := self.take("+", "-"):
            summand = self.read_product()
            total = total + summand if sign == "+" else total - summand
        return self.validate(total)

    def read_product(self) -> Expr:
        total = self.read_signed()
        while operator := self.take("*", "/"):
            factor = self.read_signed()
            total = self.validate(total * factor if operator == "*" else total / factor)
        return total

    def read_signed(self) -> Expr:
        self.depth += 1  # every recursion of the grammar passes through here
        if self.depth > _MOST_NESTED:
            self.fail("it is nested too deeply")
        if sign := self.take("+", "-"):
            term = self.read_signed() if sign == "+" else -self.read_signed()
        else:
            term = self.read_power()
        self.depth -= 1
        return term

    def read_power(self) -> Expr:
        base = self.read_atom()
        if not self.take("**", "^"):
            return base
        exponent = self.read_signed()
        if exponent.is_number and not exponent.is_Float and abs(exponent) > _LARGEST_EXPONENT:
            self.fail(f"exponents are limited to {_LARGEST_EXPONENT}, unless they have a decimal point")
        power = self.validate(base**exponent)
        if _count_summands(power) > _MOST_SUMMANDS:
            self.fail(f"multiplied out, it would have over {_MOST_SUMMANDS} terms")
        return power

    def read_atom(self) -> Expr:
        if self.take("("):
            return self.read_to_closing_bracket()
        if not self.tokens:
            self.fail("it ends too early")
        token = self.tokens.pop()
        if re.fullmatch(_NUMBER, token):
            is_exact = token.isdigit() and len(token) <= _MOST_INTEGER_DIGITS
            return self.validate(sympy.Integer(token) if is_exact else sympy.Float(float(token)))
        if token in self.parameters and self.tokens[-1:] != ["("]:
            return sympy.Symbol(token)
        if not token.isidentifier():
            self.fail(f"{token!r} is not expected there")
        if self.take("("):
            if token not in _FUNCTIONS_BY_NAME:
                self.fail(
                    f"{token!r} is not an allowed function", describe_choices(token, _FUNCTIONS_BY_NAME)
                )
            return self.validate(_FUNCTIONS_BY_NAME[token](self.read_to_closing_bracket()))
        return self.look_up(token)

    def read_to_closing_bracket(self) -> Expr:
        inside = self.read_sum()
        if not self.take(")"):
            self.fail("a closing bracket is missing")
        return inside

    def look_up(self, name: str) -> Expr:
        """Return the variable with this name, or else the constant π."""
        symbol = self.variables.symbol_named(name)
        if symbol is None and name != "pi":
            known = [*self.variables.columns, *filter(str.isidentifier, self.parameters)]
            hint = f"A number to fit is declared with --param {name}. {describe_choices(name, known)}"
            self.fail(f"{name!r} is not a column or a state's derivative", hint)
        return sympy.pi if symbol is None else symbol

    def take(self, *options: str) -> str | None:
        """Consume and return the next token if it is one of the options, and else return None."""
        return self.tokens.pop() if self.tokens and self.tokens[-1] in options else None

    def validate(self, term: Expr) -> Expr:
        """Return the term, or fail before SymPy has to work with infinite, complex or enormous numbers."""
        for part in sympy.preorder_traversal(term):
            largest = sys.float_info.max if part.is_Float else _LARGEST_NUMBER
            if part.is_number and not (part.is_real and abs(part) < largest):
                self.fail("it holds a number that is infinite, complex or too large")
            if part.is_Function and part.func not in FUNCTIONS:
                self.fail(f"it simplifies to {term}, which has a function that is not allowed")
            if part.is_Rational and part.q > _LARGEST_NUMBER:  # q is the denominator
                self.fail("it holds a number that is too small")
        return term

    def fail(self, cause: str, hint: str = "") -> NoReturn:
        """Raise an `InputError` that quotes the text."""
        raise InputError(f"Cannot read the term {self.text[:80]!r}: {cause}. {hint}".strip())
