"""Differential operators on the terms of a PDE: total derivatives, conservation forms, and sums such as ∇²u.

A state is an unknown function, such as u(t, x), and an input is a known one. `variables` holds their names
and those of the axes. Axis 0 is time, and the others are space. `Orders` say how often something is
differentiated along each axis, so those of u_xx are (0, 2). A derivative such as u_xx is a plain symbol, so
the chain rule is applied here and not by SymPy. A flux is a polynomial F of the states and inputs whose
derivative is part of a term: u·u_x is ∂(u²/2)/∂x.

An operator is a sum of terms that PDEs usually have with one coefficient, such as u_xx + u_yy. Operators are
appended to the library, the list of terms that model selection chooses from. Each gets a complexity, usually
its degree: the higher that is, the lower is the term's prior probability.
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
    """Return the total derivative, with these orders, of a function of the states and the coordinates."""
    for axis in np.repeat(range(len(orders)), orders).tolist():
        total = expression.diff(Symbol(variables.axes[axis]))
        for symbol in expression.free_symbols:
            state_and_orders = variables.state_derivative(symbol.name)
            if state_and_orders is not None:  # the symbol is a state or a derivative of one
                state, symbol_orders = state_and_orders
                raised_orders = tuple(n + 1 if a == axis else n for a, n in enumerate(symbol_orders))
                total += expression.diff(symbol) * variables.symbol((state, raised_orders))
        expression = total
    return sympy.expand(expression)


def _derivative_along(expression: Expr, axis: int, variables: Variables, *, order: int) -> Expr:
    orders = tuple(order if a == axis else 0 for a in range(len(variables.axes)))
    return derivative(expression, orders, variables)


def laplacian(expression: Expr, variables: Variables) -> Expr:
    """Return the sum of the second derivatives along the space axes."""
    space_axes = range(1, len(variables.axes))
    return sympy.Add(*(_derivative_along(expression, axis, variables, order=2) for axis in space_axes))


@cache
def conservation_form(term: Expr, variables: Variables) -> tuple[dict[Orders, Expr], Expr]:
    """Return fluxes F, by the orders k of their derivatives, and a rest, such that term = Σ ∂ᵏF + rest.

    A summand without derivatives is a flux of order zero. A flux is only taken if it leaves the rest with
    fewer summands.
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
        zero_orders = variables.no_derivative_orders  # no differentiation along any axis
        return zero_orders, monomial
    if len(non_states) > 1:
        return None
    symbol = non_states.pop()
    state_and_orders, factor = variables.state_derivative(symbol.name), monomial / symbol
    if state_and_orders is None or factor.has(symbol):
        return None
    state, orders = state_and_orders
    u = Symbol(variables.states[state])
    return orders, factor * u / (sympy.degree(factor, u) + 1)


def with_operators(library: Library) -> Library:
    """Return the library with the operators appended.

    The library's arrays (equations, terms) say where a term is `free`, so that selection may choose it, and
    where it is also `forced`, so that it is always chosen. A term is not free where the user has excluded it
    or has given its coefficient. An operator becomes free in an equation that has terms to choose from,
    unless one of its summands is forced there, or is in the library but not free there.
    """
    operators = [operator for operator in _operators(library) if operator.term not in library.terms]
    wider = library.with_non_candidates([operator.term for operator in operators])
    requested_terms = library.terms[: library.candidate_count]  # by the settings; later ones were appended
    is_optional = library.free & ~library.forced
    for j, operator in enumerate(operators, len(library.terms)):
        summands = [k for k, term in enumerate(requested_terms) if term in operator.summands]
        wider.free[:, j] = is_optional[:, summands].all(axis=1) & is_optional.any(axis=1)
        wider.complexity[j] = operator.complexity
    return replace(wider, operators=(*library.operators, *operators))


def _operators(library: Library) -> Iterator[Operator]:
    """Yield the operators of no higher degree or order than the terms that the settings request."""
    variables, requested_terms = library.variables, set(library.terms[: library.candidate_count])
    space_axes = range(1, len(variables.axes))
    states = [Symbol(name) for name in variables.states]
    complexities: dict[Expr, float] = {}
    for u in states:
        complexities.update(_operators_of_state(u, requested_terms, variables))
    for (u, v), axis in itertools.product(itertools.combinations(states, 2), space_axes):
        if u * v in requested_terms:
            complexities[_derivative_along(u * v, axis, variables, order=1)] = 2  # its degree
    # An operator may only use the states, the inputs and the derivatives that the library's terms have.
    available = {*library.state_derivatives, *map(Symbol, variables.inputs)}
    for term, complexity in complexities.items():
        if term != 0 and term.free_symbols <= available:
            yield Operator(term, complexity)


def _operators_of_state(
    u: Symbol, requested_terms: set[Expr], variables: Variables
) -> Iterator[tuple[Expr, float]]:
    """Yield ∇²u, ∇⁴u, |∇u|², ∇²(uᵖ), v·∇²u and ∂(u³/3), each with its complexity. v is any state or input.

    The complexity is the degree, but more for ∇⁴u and |∇u|², as high derivatives and products of derivatives
    are rare in PDEs.
    """
    space_axes, diffusion = range(1, len(variables.axes)), laplacian(u, variables)
    yield diffusion, 1
    yield laplacian(diffusion, variables), BIHARMONIC_COMPLEXITY
    squared_gradient = sympy.Add(
        *(_derivative_along(u, axis, variables, order=1) ** 2 for axis in space_axes)
    )
    yield squared_gradient, SQUARED_GRADIENT_COMPLEXITY
    for power in DIFFUSED_POWERS:
        if u**power in requested_terms:
            yield laplacian(u**power, variables), power
    for v in map(Symbol, variables.states + variables.inputs):
        product = sympy.expand(v * diffusion)
        if requested_terms >= set(sympy.Add.make_args(product)):
            yield product, 2
    if u**3 in requested_terms and len(space_axes) > 1:
        for axis in space_axes:
            yield _derivative_along(u**3, axis, variables, order=1) / 3, 3
