"""Terms in a form that any language prints with the meaning that they have in the fit."""

from collections.abc import Mapping

import sympy
from sympy import Expr, Function, Symbol

POWER = Function("real_power")
"""base**exponent if the base is positive or the exponent is whole, and else zero, as in `Evaluator`."""


def portable(term: Expr, names: Mapping[Symbol, Expr]) -> Expr:
    """Return the term in new names, with only whole powers and with functions that SymPy cannot rewrite."""
    if term.is_Symbol:
        return names[term]
    if term.is_number:
        return term if term.is_Number or term is sympy.pi else sympy.Float(float(term))
    parts = [portable(part, names) for part in term.args]
    if term.is_Add or term.is_Mul:
        return term.func(*parts)
    if not term.is_Pow:
        return Function(term.func.__name__)(*parts)
    if term.exp.is_number and float(term.exp).is_integer():
        return sympy.Pow(parts[0], int(term.exp), evaluate=False)
    return POWER(*parts)
