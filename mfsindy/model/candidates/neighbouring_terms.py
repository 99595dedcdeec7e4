"""Terms just outside the library, for lack-of-fit tests.

The library is the list of terms from which model selection chooses the right-hand sides of differential
equations. The terms here are never chosen. If one of them improves the fit by much, the library is too
narrow.

A state u is an unknown function, and an input is a known one. `variables.axes` is time, followed by a PDE's
space axes, so an ODE has one axis. The orders of a derivative count the differentiations along each axis. A
flux is an expression F whose derivative is a term, as u²/2 is for u·u_x.
"""

import math
from collections.abc import Iterator
from itertools import count

from sympy import Add, Expr, Symbol, sign

from mfsindy.model.candidates.building import monomial_variables, monomials
from mfsindy.model.candidates.library import Library
from mfsindy.model.terms.operators import conservation_form, derivative, laplacian
from mfsindy.model.terms.variables import Variables
from mfsindy.tuning import MOST_TESTED_MONOMIALS, TESTED_DIFFUSIVITY_POWERS, TESTED_FURTHER_POWERS

_D_DX = (0, 1)  # the orders of ∂/∂x, for the axes t and x


def lack_of_fit_terms(library: Library) -> list[Expr]:
    """Return the terms to test: higher powers, signs, more diffusion and advection, and the coordinates."""
    variables, symbols = library.variables, monomial_variables(library.variables)
    # The degree up to which the library has every power of every symbol. One high power that the user has
    # added does not raise it.
    degree = next(k for k in count() if any(v ** (k + 1) not in library.terms for v in symbols))
    terms = [v ** (degree + k) for v in symbols for k in TESTED_FURTHER_POWERS]
    if math.comb(len(symbols) + degree + 1, len(symbols)) <= MOST_TESTED_MONOMIALS:
        terms += monomials(symbols, degree + 1)
    if len(variables.axes) == 1:  # dry friction and relays, which no polynomial comes close to
        terms += [sign(v) for v in symbols if v.name not in variables.inputs]
    terms += varying_diffusion_terms(variables)
    if len(variables.axes) == 2:  # along a line, a reaction, a speed or a diffusivity that drifts in time
        derivatives = (variables.symbol((i, (0, k))) for i in range(len(variables.states)) for k in range(3))
        terms += [Symbol(variables.axes[0]) * derivative for derivative in derivatives]
    terms += _fluxes_of_next_degree(library, degree)
    terms += map(Symbol, variables.axes)
    return [term for term in dict.fromkeys(terms) if term not in library.terms]


def varying_diffusion_terms(variables: Variables) -> list[Expr]:
    """Return ∂(xᵏ u_x)/∂x for each state u, if there is one space axis x.

    These terms show a diffusivity that varies with position, which along one axis a few terms with constant
    coefficients can imitate.
    """
    if len(variables.axes) != 2:
        return []
    x = Symbol(variables.axes[1])
    slopes = [variables.symbol((state, _D_DX)) for state in range(len(variables.states))]
    return [derivative(x**k * u_x, _D_DX, variables) for u_x in slopes for k in TESTED_DIFFUSIVITY_POWERS]


def _fluxes_of_next_degree(library: Library, degree: int) -> Iterator[Expr]:
    """Yield ∇²(uᵈ⁺¹) and uᵈ·u_x, for the library's degree d, if it has ∇²u and uᵈ⁻¹·u_x respectively.

    A diffusivity or an advection speed that is no polynomial of the state would show in these terms.
    """
    variables = library.variables
    if len(variables.axes) == 1 or degree <= 1:
        return
    for state, u in enumerate(map(Symbol, variables.states)):
        if set(library.terms) >= set(Add.make_args(laplacian(u, variables))):
            yield laplacian(u ** (degree + 1), variables)
        if len(variables.axes) == 2:
            u_x = variables.symbol((state, _D_DX))
            if u ** (degree - 1) * u_x in library.terms:
                yield u**degree * u_x


def next_in_series(first: Expr, second: Expr, library: Library) -> Expr:
    """Return the third term of the power series that starts with these two, such as u⁵ for u and u³.

    If both are derivatives of fluxes, and the library lacks second²/first, it is the series of the fluxes
    that is continued.
    """
    variables, third = library.variables, second**2 / first
    if third in library.terms or len(variables.axes) == 1:
        return third
    # Each term is split as Σ ∂ᵏF + rest, with the fluxes F listed by their orders k.
    first_fluxes, first_rest = conservation_form(first, variables)
    second_fluxes, second_rest = conservation_form(second, variables)
    if first_rest != 0 or second_rest != 0 or first_fluxes.keys() != second_fluxes.keys():
        return third
    return Add(*(derivative(second_fluxes[k] ** 2 / first_fluxes[k], k, variables) for k in first_fluxes))
