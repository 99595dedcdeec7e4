"""Names and terms in a form that another language reads with the meaning that they have in the fit."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping

import sympy
from sympy import Expr, Function, Symbol

REAL_POWER = Function("real_power")
"""base**exponent if the base is positive or the exponent is whole, and else zero, as in `Evaluator`."""


def portable_names(symbols: Iterable[Symbol], reserved: Collection[str]) -> dict[Symbol, Symbol]:
    """Return an ASCII identifier for each symbol, distinct from the others and from the reserved words."""
    identifiers: dict[Symbol, Symbol] = {}
    for symbol in dict.fromkeys(symbols):
        letters = (x if x.isascii() else unicodedata.name(x, "_").split()[-1].lower() for x in symbol.name)
        name = re.sub(r"^(?=\d)|\W", "_", "".join(letters))
        while name in reserved or name.lower() in reserved or Symbol(name) in identifiers.values():
            name += "_"
        identifiers[symbol] = Symbol(name)
    return identifiers


def portable_term(term: Expr, names: Mapping[Symbol, Expr]) -> Expr:
    """Return the term in new names, with only whole powers and with functions that SymPy cannot rewrite."""
    if term.is_Symbol:
        return names[term]
    if term.is_number:
        return term if term.is_Number or term is sympy.pi else sympy.Float(float(term))
    parts = [portable_term(part, names) for part in term.args]
    if term.is_Add or term.is_Mul:
        return term.func(*parts)
    if not term.is_Pow:
        return Function(term.func.__name__)(*parts)
    if term.exp.is_number and float(term.exp).is_integer():
        return sympy.Pow(parts[0], int(term.exp), evaluate=False)
    return REAL_POWER(*parts)
