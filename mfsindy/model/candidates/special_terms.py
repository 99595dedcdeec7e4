"""Three kinds of term of a differential equation that need more description than their SymPy expression.

They belong to a library, the list of terms from which model selection builds the equation of each state, or
unknown function, u. A term's complexity plays the part of a monomial's degree: the higher it is, the lower is
the term's prior probability. Here `Orders` is a tuple of whole numbers, with a polynomial's degree or
exponent for each space axis.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np
import sympy
from numpy.polynomial.chebyshev import cheb2poly
from sympy import Expr, Symbol

from mfsindy.data.observations import Array, Orders
from mfsindy.model.parameters import Parameter
from mfsindy.tuning import VARYING_SERIES_DIGITS


@dataclass(frozen=True)
class Function:
    """A term beyond the polynomials, such as x/(K + x), that model selection has added to a library.

    Each equation gets a copy with its own nonlinear parameters, here K. All copies have the same `form`.
    """

    term: Expr  # with the symbols of `parameters`
    form: Expr = field(compare=False)  # the same expression with plain letters, such as K, in their place
    complexity: float = field(compare=False)
    parameters: tuple[Parameter, ...] = field(compare=False)


@dataclass(frozen=True)
class Operator:
    """A sum of terms with one coefficient, such as a Laplacian. The user is shown its separate summands."""

    term: Expr
    complexity: float = field(compare=False)

    @cached_property
    def summands(self) -> dict[Expr, float]:
        """The monomials of the sum, each with its numerical factor."""
        return {part: float(factor) for part, factor in self.term.as_coefficients_dict().items()}


@dataclass(frozen=True, eq=False)
class VaryingCoefficient:
    """A term's coefficient as a function of position: a(x) = c₀ + Σ cₖ Tₖ(z).

    z is the position scaled to run from -1 to 1, and Tₖ is a product of Chebyshev polynomials with a degree
    for each space axis. The equation gets a(x)·term, or ∇·(a(x)∇u) if a is a diffusivity inside the flux a∇u.
    Both are linear in the c, so each cₖ is the coefficient of an ordinary term of the library.
    """

    equation: int  # the index of the equation that has the coefficient
    term: Expr  # what a(x) multiplies, which is ∇²u for a diffusivity inside the flux
    gradient: tuple[Symbol, ...]  # ∇u for a diffusivity inside the flux, and else empty
    scaled_coordinates: tuple[Expr, ...]  # z: for each space axis, a linear function of its coordinate
    degrees: tuple[Orders, ...]  # the degrees k of the series, without the constant's
    box: Array  # (2, space axes) the lower and the upper corner of the domain

    @property
    def name(self) -> str:
        """What the coefficient is, in words for a message."""
        if self.term == 1:
            return "source"
        if self.gradient:
            return "diffusivity in the flux"
        return f"factor of {self.term}"

    @cached_property
    def terms(self) -> list[Expr]:
        """The term that each cₖ of the series multiplies."""
        return [sympy.Add(*self.summands(self.to_powers({k: 1.0}))) for k in self.degrees]

    def to_powers(self, series: Mapping[Orders, float]) -> dict[Orders, float]:
        """Return the coefficients of the powers of z, by exponents, from the cₖ by their degrees."""
        powers: dict[Orders, float] = {}
        for degrees, coefficient in series.items():
            factors = reduce(np.multiply.outer, [cheb2poly(np.eye(k + 1)[k]) for k in degrees])
            for exponents in map(tuple, np.argwhere(factors).tolist()):
                powers[exponents] = powers.get(exponents, 0.0) + coefficient * factors[exponents]
        return powers

    def summands(self, powers: Mapping[Orders, float]) -> list[Expr]:
        """Return the summands that the equation gets, if a(x) has these coefficients of the powers of z.

        They are the summands of a·term. Inside the flux those of ∇a·∇u follow, as ∇·(a∇u) = a∇²u + ∇a·∇u.
        """
        summands = [self._expression(powers) * part for part in sympy.Add.make_args(self.term)]
        for axis, (u_x, z) in enumerate(zip(self.gradient, self.scaled_coordinates)):
            dz_dx = float(z.diff(*z.free_symbols))
            da_dx = {
                (*k[:axis], k[axis] - 1, *k[axis + 1 :]): dz_dx * k[axis] * c
                for k, c in powers.items()
                if k[axis] > 0
            }
            if da_dx:
                summands.append(self._expression(da_dx) * u_x)
        return summands

    def _expression(self, powers: Mapping[Orders, float]) -> Expr:
        """Return the polynomial in z with these coefficients, rounded for people to read."""
        rounded = {k: float(f"{c:.{VARYING_SERIES_DIGITS}g}") for k, c in powers.items()}
        return sympy.Add(*(c * sympy.Mul(*map(pow, self.scaled_coordinates, k)) for k, c in rounded.items()))
