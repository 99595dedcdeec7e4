"""Sums of terms that a PDE has with one coefficient: conservation forms, and isotropic operators."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Orders
from mfsindy.model.candidates.library import Library, Operator
from mfsindy.model.terms.variables import Variables


def derivative(expression: Expr, orders: Orders, variables: Variables) -> Expr:
    """Of a function of the states and the coordinates, by the chain rule."""
    for axis in np.repeat(range(len(orders)), orders).tolist():
        total = expression.diff(Symbol(variables.axes[axis]))
        for symbol in expression.free_symbols:
            if (feature := variables.feature(symbol.name)) is not None:
                higher = tuple(n + (a == axis) for a, n in enumerate(feature[1]))
                total += expression.diff(symbol) * variables.symbol((feature[0], higher))
        expression = total
    return sympy.expand(expression)


def _along(expression: Expr, axis: int, order: int, variables: Variables) -> Expr:
    return derivative(expression, tuple(order * (a == axis) for a in range(len(variables.axes))), variables)


def laplacian(expression: Expr, variables: Variables) -> Expr:
    return sympy.Add(*(_along(expression, axis, 2, variables) for axis in range(1, len(variables.axes))))


@cache
def conservation_form(term: Expr, variables: Variables) -> tuple[dict[Orders, Expr], Expr]:
    """Polynomials of the columns, each under a derivative, and what those leave of the term."""
    states, fluxes = {Symbol(name) for name in variables.states}, dict[Orders, Expr]()
    if term.has(*map(Symbol, variables.axes)) or not term.is_polynomial():
        return fluxes, term
    for part in sympy.Add.make_args(rest := sympy.expand(term)):
        others, orders = part.free_symbols - states, variables.value
        if part not in sympy.Add.make_args(rest):
            continue
        if others <= set(map(Symbol, variables.inputs)):
            flux = part
        elif len(others) == 1 and (feature := variables.feature((symbol := others.pop()).name)):
            if (factor := part / symbol).has(symbol):
                continue
            state, orders = Symbol(variables.states[feature[0]]), feature[1]
            flux = factor * state / (sympy.degree(factor, state) + 1)
        else:
            continue
        left = rest - derivative(flux, orders, variables)
        if left == 0 or len(sympy.Add.make_args(left)) < len(sympy.Add.make_args(rest)):
            fluxes[orders], rest = fluxes.get(orders, 0) + flux, left
    return fluxes, rest


def with_operators(library: Library) -> Library:
    """As candidates wherever the user has not fixed, forced or excluded one of their terms."""
    operators = [x for x in _operators(library) if x.term not in library.terms]
    wider = library.extended([operator.term for operator in operators])
    plain = library.free & ~library.forced
    for j, operator in enumerate(operators, len(library.terms)):
        own = [
            k for k, term in enumerate(library.terms[: library.candidate_count]) if term in operator.summands
        ]
        wider.free[:, j], wider.complexity[j] = plain[:, own].all(1) & plain.any(1), operator.complexity
    return replace(wider, operators=(*library.operators, *operators))


def _operators(library: Library) -> Iterator[Operator]:
    """Those of no higher degree or order than the library has."""
    variables, terms = library.variables, set(library.terms[: library.candidate_count])
    states, axes = [Symbol(name) for name in variables.states], range(1, len(variables.axes))

    along, diffusion = partial(_along, variables=variables), partial(laplacian, variables=variables)
    found: list[tuple[Expr, float]] = []
    for u in states:
        squares = sympy.Add(*(along(u, axis, 1) ** 2 for axis in axes))
        found += [(diffusion(u), 1), (diffusion(diffusion(u)), 2), (squares, 3)]
        found += [(diffusion(u**power), power) for power in (2, 3) if u**power in terms]
        for factor in map(Symbol, variables.states + variables.inputs):
            if terms >= set(sympy.Add.make_args(product := sympy.expand(factor * diffusion(u)))):
                found.append((product, 2))
        found += [(along(u**3, axis, 1) / 3, 3) for axis in axes if u**3 in terms and len(axes) > 1]
    for (u, v), axis in itertools.product(itertools.combinations(states, 2), axes):
        found += [(along(u * v, axis, 1), 2)] * (u * v in terms)
    for term, complexity in dict(found).items():
        if term != 0 and term.free_symbols <= {*library.features, *map(Symbol, variables.inputs)}:
            yield Operator(term, complexity)
