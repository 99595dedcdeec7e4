"""Evaluates the terms of equations on arrays, and differentiates them with respect to real variables.

A term is a SymPy expression, such as x·y or x/(K + x). It is evaluated by recursion over its expression tree,
so no code is ever generated from a user's text.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array

_LARGEST_MULTIPLIED_POWER = 5  # up to this exponent, repeated multiplication is far faster than NumPy's power


class Abs(sympy.Abs):
    """The absolute value of a real number.

    SymPy's own `Abs` allows for complex arguments, and so turns abs(exp(x)) into exp(re(x)) whenever the
    expression is rebuilt.
    """

    @classmethod
    def eval(cls, argument: Expr) -> Expr | None:
        """Return the absolute value of a number, or None, which tells SymPy to leave the call as it is."""
        return abs(argument) if argument.is_number else None


FUNCTIONS: dict[type, Callable[[Array], Array]] = {
    sympy.sin: np.sin,
    sympy.cos: np.cos,
    sympy.tan: np.tan,
    sympy.atan: np.arctan,
    sympy.sinh: np.sinh,
    sympy.cosh: np.cosh,
    sympy.tanh: np.tanh,
    sympy.exp: np.exp,
    sympy.log: np.log,
    Abs: np.abs,
    sympy.sign: np.sign,
}
"""The functions that a term may use, each with its counterpart in NumPy."""


class Evaluator:
    """Evaluates terms at many points, and computes the powers and functions that they share only once."""

    def __init__(self, values: Mapping[Symbol, Array]) -> None:
        """Take each symbol's values at the points. The first array sets `shape`, and the others broadcast."""
        self.shape = np.shape(next(iter(values.values())))
        self._cache: dict[Expr, Array | float] = dict(values)

    def __call__(self, term: Expr) -> Array | float:
        """Return the term's values, which are infinite or NaN where it is undefined."""
        with np.errstate(all="ignore"):
            return self._value(term)

    def add_symbol(self, symbol: Symbol, values: Array) -> None:
        """Add the values of a further symbol."""
        self._cache[symbol] = values

    def matrix(self, terms: Sequence[Expr]) -> Array:
        """Return the values of several terms as one array (terms, *shape), even if some are constant."""
        rows = np.empty((len(terms), *self.shape))
        with np.errstate(all="ignore"):
            for i, term in enumerate(terms):
                rows[i] = self._value(term)
        return rows

    def _value(self, term: Expr) -> Array | float:
        """Return the term's values, from the cache if they are there."""
        if term.is_Mul:  # products are many and cheap, so they are not cached
            first, *rest = map(self._value, term.args)
            return math.prod(rest, start=first)
        if term not in self._cache:
            self._cache[term] = self._compute(term)
        return self._cache[term]

    def _compute(self, term: Expr) -> Array | float:
        """Return the values of a number, a sum, a function or a power."""
        if term.is_number:
            return float(term) if term.is_extended_real else math.nan
        args = [np.asarray(self._value(arg)) for arg in term.args]
        if term.is_Add:
            return sum(args[1:], args[0])
        if not term.is_Pow:
            return FUNCTIONS[term.func](args[0])
        base, exponent = args
        if term.exp.is_Integer and 2 <= term.exp <= _LARGEST_MULTIPLIED_POWER:
            return base * self._value(term.base ** (term.exp - 1))
        if term.exp.is_number and float(term.exp) % 1 != 0:
            # Noise can take a height or a concentration slightly below zero. Its root then counts as zero.
            return np.where(base > 0, base**exponent, 0.0)
        if not term.exp.is_number:  # likewise for an estimated exponent, unless its value is a whole number
            return np.where((base > 0) | (exponent % 1 == 0), base**exponent, 0.0)
        return base**exponent


def zero_where_undefined(values: Array) -> Array:
    """Return the values with zero in place of those that are NaN or infinite."""
    return values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0, neginf=0)


@cache
def partial_derivative(term: Expr, symbol: Symbol) -> Expr:
    """Return ∂term/∂symbol for real variables. The derivative of `sign` is zero, even at its jump."""
    if symbol not in term.free_symbols or term.func is sympy.sign:
        return sympy.S.Zero
    if term.is_polynomial():
        return term.diff(symbol)
    # SymPy would bring in re() and im() for arguments that it cannot prove real. So the chain rule is applied
    # here, one operation at a time, with a real dummy symbol for each argument that depends on `symbol`.
    arguments = {sympy.Dummy(real=True): arg for arg in term.args if symbol in arg.free_symbols}
    dummies = {arg: dummy for dummy, arg in arguments.items()}
    outer = term.func(*(dummies.get(arg, arg) for arg in term.args))
    return sympy.Add(
        *(
            outer.diff(dummy).xreplace(arguments) * partial_derivative(arg, symbol)
            for dummy, arg in arguments.items()
        )
    )
