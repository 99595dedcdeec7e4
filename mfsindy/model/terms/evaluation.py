"""Terms on arrays. The expression tree is walked here, so no code is generated from a user's text."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array


class Abs(sympy.Abs):
    """Of a real number. SymPy's own turns abs(exp(x)) into exp(re(x)) whenever it is rebuilt."""

    @classmethod
    def eval(cls, argument: Expr) -> Expr | None:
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


class Evaluator:
    """Evaluates terms at n points, sharing the powers and functions that they have in common."""

    def __init__(self, values: Mapping[Symbol, Array]) -> None:
        self.shape = np.shape(next(iter(values.values())))
        self._known: dict[Expr, Array | float] = dict(values)

    def __call__(self, term: Expr) -> Array | float:
        """Non-finite where the term is undefined."""
        with np.errstate(all="ignore"):
            return self._value(term)

    def learn(self, symbol: Symbol, values: Array) -> None:
        self._known[symbol] = values

    def matrix(self, terms: Sequence[Expr]) -> Array:
        """(terms, n)"""
        rows = np.empty((len(terms), *self.shape))
        with np.errstate(all="ignore"):
            for i, term in enumerate(terms):
                rows[i] = self._value(term)
        return rows

    def _value(self, term: Expr) -> Array | float:
        if term.is_Mul:  # products are many and cheap, so they are not kept
            first, *rest = map(self._value, term.args)
            return math.prod(rest, start=first)
        if term not in self._known:
            self._known[term] = self._compute(term)
        return self._known[term]

    def _compute(self, term: Expr) -> Array | float:
        if term.is_number:
            return float(term) if term.is_extended_real else math.nan
        args = [np.asarray(self._value(arg)) for arg in term.args]
        if term.is_Add:
            return sum(args[1:], args[0])
        if not term.is_Pow:
            return FUNCTIONS[term.func](args[0])
        if term.exp.is_Integer and 2 <= term.exp <= 5:  # far faster than pow
            return args[0] * self._value(term.base ** (term.exp - 1))
        if term.exp.is_number and float(term.exp) % 1:
            # Noise takes a level or a concentration slightly below zero; its root is then zero.
            return np.where(args[0] > 0, args[0] ** args[1], 0.0)
        if not term.exp.is_number:  # likewise under a fitted exponent
            return np.where((args[0] > 0) | (args[1] % 1 == 0), args[0] ** args[1], 0.0)
        return args[0] ** args[1]


def where_defined(values: Array) -> Array:
    """With zero in place of what is undefined or has overflowed."""
    return values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0, neginf=0)


@cache
def slope(term: Expr, symbol: Symbol) -> Expr:
    """∂term/∂symbol for real variables; the jump of `sign` counts as flat."""
    if symbol not in term.free_symbols or term.func is sympy.sign:
        return sympy.S.Zero
    if term.is_polynomial():
        return term.diff(symbol)
    # One level at a time, because SymPy would bring in re() and im() for arguments it cannot prove real.
    moving = {sympy.Dummy(real=True): arg for arg in term.args if symbol in arg.free_symbols}
    stand_ins = {arg: dummy for dummy, arg in moving.items()}
    outer = term.func(*(stand_ins.get(arg, arg) for arg in term.args))
    return sympy.Add(*(outer.diff(d).xreplace(moving) * slope(arg, symbol) for d, arg in moving.items()))
