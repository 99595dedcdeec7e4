"""Proposes coefficients of a PDE that may vary with position, and gives their priors.

Such a coefficient is a(x) = c₀ + Σ cₖ Tₖ(z), where z is the position scaled to run from -1 to 1, and Tₖ is a
product of Chebyshev polynomials with a degree for each space axis. In the equation of a state (unknown
function) u, it either multiplies a term, or is a diffusivity inside the flux, as in ∇·(a∇u). Both are linear
in the c, so each cₖ becomes the coefficient of an ordinary term.

The library is the list of terms. Its masks (equations, terms) say where a term is `free`, or a candidate, so
that model selection may choose it, and where it is `forced`, so that it is always chosen. A box is the lower
and the upper corner (2, axes) of the data's domain. Axis 0 is time, and the others are space.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.special_terms import VaryingCoefficient
from mfsindy.model.terms.operators import laplacian
from mfsindy.tuning import (
    VARYING_CONFOUNDER_POWERS,
    VARYING_OFFSET_DECIMALS,
    VARYING_PRIOR_DECAYS,
    VARYING_PRIOR_FRACTIONS,
    VARYING_SCALE_DIGITS,
    VARYING_SERIES_DEGREES,
)


def varying_candidates(library: Library, box: Array) -> Iterator[VaryingCoefficient]:
    """Yield the coefficients that may vary in the equation of each state u, if their terms are candidates.

    They are a diffusivity inside the flux, and the coefficients of ∇²u, each first derivative, u and 1.
    """
    variables = library.variables
    scaled = tuple(
        _scaled_coordinate(Symbol(name), *ends) for name, ends in zip(variables.axes[1:], box.T[1:])
    )
    degree = VARYING_SERIES_DEGREES[len(scaled)]
    series_degrees = tuple(
        k for k in itertools.product(range(degree + 1), repeat=len(scaled)) if 0 < sum(k) <= degree
    )
    # For each space axis, the orders of the first derivative along it, such as (0, 1) for u_x.
    first_orders = np.eye(len(variables.axes), dtype=int)[1:].tolist()
    for equation, u in enumerate(map(Symbol, variables.states)):
        gradient = tuple(variables.symbol((equation, tuple(orders))) for orders in first_orders)
        diffusion = laplacian(u, variables)
        # Each term is paired with ∇u if its coefficient is inside the flux, and else with nothing.
        outside_flux = [(term, ()) for term in (diffusion, *gradient, u, sympy.S.One)]
        for term, flux_gradient in [(diffusion, gradient), *outside_flux]:
            if term in library.terms and library.free[equation, library.terms.index(term)]:
                yield VaryingCoefficient(equation, term, flux_gradient, scaled, series_degrees, box[:, 1:])


def confounding_terms(library: Library, equation: int, box: Array) -> dict[Expr, Expr]:
    """Return terms that stand for a coefficient that varies with the state or with time.

    In a single experiment, such a coefficient can be mistaken for one that varies with position. Each key is
    the term to test, and its value is the simpler term that a user would add to the library for it.
    """
    variables = library.variables
    u, t = Symbol(variables.states[equation]), Symbol(variables.axes[0])
    confounders = {}
    for varying, k in itertools.product(varying_candidates(library, box), VARYING_CONFOUNDER_POWERS):
        if varying.equation != equation:
            continue
        if varying.gradient:  # a diffusivity inside the flux: ∇·(uᵏ∇u) is proportional to ∇²(uᵏ⁺¹)
            confounders[laplacian(u ** (k + 1), variables)] = u**k * varying.term
        else:
            for x, scaled in ((u, u), (t, _scaled_coordinate(t, *box[:, 0]))):
                confounders[sympy.expand(scaled**k * varying.term)] = x**k * varying.term
    return confounders


def _scaled_coordinate(x: Symbol, low: float, high: float) -> Expr:
    """Return scale·x - offset, which runs from about -1 to 1. Both numbers are rounded to be short."""
    scale = float(f"{2 / (high - low):.{VARYING_SCALE_DIGITS}g}")
    return scale * x - round(scale * (low + high) / 2, VARYING_OFFSET_DECIMALS)


def with_varying_coefficients(
    library: Library, coefficients: Sequence[VaryingCoefficient], *, chosen: bool
) -> Library:
    """Return the library with the terms of these coefficients as candidates, or forced if `chosen`."""
    terms = dict.fromkeys(term for varying in coefficients for term in varying.terms)
    wider = library.with_non_candidates([term for term in terms if term not in library.terms])
    for varying in coefficients:
        indices = wider.varying_indices(varying)  # of c₀ and the cₖ, in the flattened masks
        wider.free.flat[indices] = True
        if chosen:
            wider.forced.flat[indices] = True
    return replace(wider, varying_coefficients=tuple(coefficients) if chosen else ())


def prior_deviations(varying: VaryingCoefficient, size: float) -> Iterator[Array]:
    """Yield the standard deviations of the cₖ under each Gaussian prior, from nearly flat to rough a(x).

    `size` is a plausible magnitude of a(x). A cₖ of total degree n has the standard deviation
    size · fraction · decayⁿ⁻¹ / √(space axes), and there is a prior for each pair of fraction and decay.
    """
    degrees = np.sum(varying.degrees, axis=1)
    for fraction, decay in itertools.product(VARYING_PRIOR_FRACTIONS, VARYING_PRIOR_DECAYS):
        yield size * fraction * decay ** (degrees - 1) / math.sqrt(len(varying.scaled_coordinates))
