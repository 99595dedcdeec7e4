"""Coefficients that are unknown smooth functions of position, as Chebyshev series."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.model.candidates.library import Library, VaryingCoefficient
from mfsindy.model.terms.operators import laplacian

_DEGREE = {1: 12, 2: 6, 3: 3}  # by the number of space axes
_POWERS = (1, 2, 3)


def varying_candidates(library: Library, box: Array) -> Iterator[VaryingCoefficient]:
    """A diffusivity inside or outside the flux, a speed, a rate or a source, within a box (2, axes)."""
    variables = library.variables
    places = tuple(_place(Symbol(name), *ends) for name, ends in zip(variables.axes[1:], box.T[1:]))
    degree, units = _DEGREE[len(places)], np.eye(len(variables.axes), dtype=int)[1:].tolist()
    orders = tuple(
        k for k in itertools.product(range(degree + 1), repeat=len(places)) if 0 < sum(k) <= degree
    )
    for e, u in enumerate(map(Symbol, variables.states)):
        slopes, diffusion = (
            tuple(variables.symbol((e, tuple(unit))) for unit in units),
            laplacian(u, variables),
        )
        for term, gradient in [(diffusion, slopes), *((x, ()) for x in (diffusion, *slopes, u, sympy.S.One))]:
            if term in library.terms and library.free[e, library.terms.index(term)]:
                yield VaryingCoefficient(e, term, gradient, places, orders, box[:, 1:])


def confounding_terms(library: Library, equation: int, box: Array) -> dict[Expr, Expr]:
    """Coefficients that vary with the state or with time, which in one run can look like a profile.

    Each comes with the plain term that a user would add.
    """
    variables = library.variables
    u, t = Symbol(variables.states[equation]), Symbol(variables.axes[0])
    found = {}
    for profile, k in itertools.product(varying_candidates(library, box), _POWERS):
        if profile.equation == equation and profile.gradient:
            found[laplacian(u ** (k + 1), variables)] = u**k * profile.term
        elif profile.equation == equation:
            for x, scaled in ((u, u), (t, _place(t, *box[:, 0]))):
                found[sympy.expand(scaled**k * profile.term)] = x**k * profile.term
    return found


def _place(axis: Symbol, low: float, high: float) -> Expr:
    """It runs from about -1 to 1, in numbers that are short to write."""
    scale = float(f"{2 / (high - low):.3g}")
    return scale * axis - round(scale * (low + high) / 2, 2)


def with_varying_coefficients(
    library: Library, profiles: Sequence[VaryingCoefficient], *, chosen: bool
) -> Library:
    """With their terms as candidates, or as part of every law if they are `chosen`."""
    new = dict.fromkeys(term for profile in profiles for term in profile.terms)
    wider = library.extended([term for term in new if term not in library.terms])
    for profile in profiles:
        own = wider.varying_indices(profile)
        wider.free.flat[own], wider.forced.flat[own] = True, wider.forced.flat[own] | chosen
    return replace(wider, varying_coefficients=tuple(profiles) * chosen)


def prior_deviations(profile: VaryingCoefficient, size: float) -> Iterator[Array]:
    """Priors for its series, from nearly flat to rough, if the coefficient has about this size."""
    orders = np.sum(profile.orders, 1)
    for share, decay in itertools.product((0.03, 0.1, 0.3, 1.0), (0.2, 0.4, 0.6, 0.8)):
        yield size * share * decay ** (orders - 1) / math.sqrt(len(profile.places))
