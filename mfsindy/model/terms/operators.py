"""Differential operators on terms: total derivatives, conservation forms, and sums with one coefficient.

A derivative of a state, such as u_x, is a plain symbol, so the chain rule is applied here and not by SymPy.
A flux is a polynomial F of the states and inputs whose derivative is part of a term: u·u_x is ∂(u²/2)/∂x.
An operator is a sum of terms that PDEs usually have with one coefficient, such as u_xx + u_yy.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Orders
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.special_terms import Operator
from mfsindy.model.terms.variables import Variables
from mfsindy.tuning import BIHARMONIC_COMPLEXITY, DIFFUSED_POWERS, SQUARED_GRADIENT_COMPLEXITY


def derivative(expression: Expr, orders: Orders, variables: Variables) -> Expr:
    """Return the total derivative of a function of the states and coordinates, of an order for each axis."""
    for axis in np.repeat(range(len(orders)), orders).tolist():
        total = expression.diff(Symbol(variables.axes[axis]))
        for symbol in expression.free_symbols:
            feature = variables.state_derivative(symbol.name)
            if feature is not None:
                state, symbol_orders = feature
                higher = tuple(n + 1 if a == axis else n for a, n in enumerate(symbol_orders))
                total += expression.diff(symbol) * variables.symbol((state, higher))
        expression = total
    return sympy.expand(expression)


def _derivative_along(expression: Expr, axis: int, order: int, variables: Variables) -> Expr:
    orders = tuple(order if a == axis else 0 for a in range(len(variables.axes)))
    return derivative(expression, orders, variables)


def laplacian(expression: Expr, variables: Variables) -> Expr:
    """Return the sum of the second derivatives along the space axes."""
    space_axes = range(1, len(variables.axes))
    return sympy.Add(*(_derivative_along(expression, axis, 2, variables) for axis in space_axes))


@cache
def conservation_form(term: Expr, variables: Variables) -> tuple[dict[Orders, Expr], Expr]:
    """Return fluxes F, by the orders k of their derivatives, and a rest, such that term = Σ ∂ᵏF + rest.

    A part without derivatives is a flux of order zero. A flux is only taken if it shortens the rest.
    """
    fluxes: dict[Orders, Expr] = {}
    if term.has(*map(Symbol, variables.axes)) or not term.is_polynomial():
        return fluxes, term
    rest = sympy.expand(term)
    for monomial in sympy.Add.make_args(rest):
        if monomial not in sympy.Add.make_args(rest):  # an earlier flux has accounted for it
            continue
        integrated = _flux_of(monomial, variables)
        if integrated is None:
            continue
        orders, flux = integrated
        new_rest = rest - derivative(flux, orders, variables)
        if new_rest == 0 or len(sympy.Add.make_args(new_rest)) < len(sympy.Add.make_args(rest)):
            fluxes[orders] = fluxes.get(orders, 0) + flux
            rest = new_rest
    return fluxes, rest


def _flux_of(monomial: Expr, variables: Variables) -> tuple[Orders, Expr] | None:
    """Return k and F such that the monomial is a summand of ∂ᵏF, or None if it is not f(u)·∂ᵏu."""
    non_states = monomial.free_symbols - set(map(Symbol, variables.states))
    if non_states <= set(map(Symbol, variables.inputs)):
        return variables.value_orders, monomial
    if len(non_states) > 1:
        return None
    symbol = non_states.pop()
    feature, factor = variables.state_derivative(symbol.name), monomial / symbol
    if feature is None or factor.has(symbol):
        return None
    state, orders = feature
    u = Symbol(variables.states[state])
    return orders, factor * u / (sympy.degree(factor, u) + 1)


def with_operators(library: Library) -> Library:
    """Return the library with the operators appended.

    Each is a candidate in the equations where the user has not fixed, forced or excluded one of its summands.
    """
    operators = [operator for operator in _operators(library) if operator.term not in library.terms]
    wider = library.extended([operator.term for operator in operators])
    candidates, optional = library.terms[: library.candidate_count], library.free & ~library.forced
    for j, operator in enumerate(operators, len(library.terms)):
        summands = [k for k, term in enumerate(candidates) if term in operator.summands]
        wider.free[:, j] = optional[:, summands].all(1) & optional.any(1)
        wider.complexity[j] = operator.complexity
    return replace(wider, operators=(*library.operators, *operators))


def _operators(library: Library) -> Iterator[Operator]:
    """Yield the operators of no higher degree or order than the library's candidates have."""
    variables, candidates = library.variables, set(library.terms[: library.candidate_count])
    states = [Symbol(name) for name in variables.states]
    complexities: dict[Expr, float] = {}
    for u in states:
        complexities.update(_operators_of_state(u, candidates, variables))
    for (u, v), axis in itertools.product(itertools.combinations(states, 2), range(1, len(variables.axes))):
        if u * v in candidates:
            complexities[_derivative_along(u * v, axis, 1, variables)] = 2  # its degree
    available = {*library.state_derivatives, *map(Symbol, variables.inputs)}
    for term, complexity in complexities.items():
        if term != 0 and term.free_symbols <= available:
            yield Operator(term, complexity)


def _operators_of_state(
    u: Symbol, candidates: set[Expr], variables: Variables
) -> Iterator[tuple[Expr, float]]:
    """Yield ∇²u, ∇⁴u, |∇u|², ∇²(uᵖ), v·∇²u and ∂(u³/3), with their complexities: the degree, unless named."""
    space_axes, diffusion = range(1, len(variables.axes)), laplacian(u, variables)
    yield diffusion, 1
    yield laplacian(diffusion, variables), BIHARMONIC_COMPLEXITY
    squared_gradient = sympy.Add(*(_derivative_along(u, axis, 1, variables) ** 2 for axis in space_axes))
    yield squared_gradient, SQUARED_GRADIENT_COMPLEXITY
    for power in DIFFUSED_POWERS:
        if u**power in candidates:
            yield laplacian(u**power, variables), power
    for v in map(Symbol, variables.states + variables.inputs):
        product = sympy.expand(v * diffusion)
        if candidates >= set(sympy.Add.make_args(product)):
            yield product, 2
    if u**3 in candidates and len(space_axes) > 1:
        for axis in space_axes:
            yield _derivative_along(u**3, axis, 1, variables) / 3, 3
