"""Centres the terms of differential equations on the means of their variables, since zero may be far away.

Near 300 kelvin the terms 1, x and x² are nearly collinear, while 1, x - 300 and (x - 300)² are not. The
library is the list of terms. By the binomial theorem each centred term is a combination of the library's
terms, so centring is a change of basis:

    coefficients of the terms = centred · coefficients of the centred terms

It applies to each row of the coefficients, an array (rows, terms) with a row for each equation, and for each
reaction or other transfer that enters several equations. The vector θ is that array flattened, followed by
any nonlinear parameters. An operator is a term that is itself a sum, such as ∇²(u²) multiplied out.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array, Run
from mfsindy.model.candidates.library import Library
from mfsindy.tuning import CENTRING_AXIS_POINTS, CENTRING_DEVIATIONS, FAR_FROM_ZERO


@dataclass(frozen=True, eq=False)
class Centring:
    """A library, and the change of basis that centres its terms."""

    library: Library
    centres: Mapping[Symbol, float]  # the means of the variables whose mean is large against their spread
    far_from_zero: frozenset[Symbol]  # the centred variables that stay several of their ranges from zero

    @classmethod
    def of(cls, library: Library, runs: Iterable[Run]) -> "Centring":
        """Return the centring for the measured variables and the coordinates of these runs (experiments)."""
        by_run: dict[str, list[Array]] = {}
        for run in runs:
            for name, samples in {**run.states, **run.inputs}.items():
                by_run.setdefault(name, []).append(samples.values)
            # `box` holds the lowest and highest coordinates. Even steps between them stand for the samples.
            for axis, (low, high) in zip(library.variables.axes, run.box.T):
                by_run.setdefault(axis, []).append(np.linspace(low, high, CENTRING_AXIS_POINTS))
        centres, far_from_zero = {}, set()
        for name, parts in by_run.items():
            values = np.concatenate(parts)
            if abs(values.mean()) > CENTRING_DEVIATIONS * values.std() > 0:
                centres[Symbol(name)] = float(values.mean())
                if np.abs(values).min() > FAR_FROM_ZERO * np.ptp(values):
                    far_from_zero.add(Symbol(name))
        return cls(library, centres, frozenset(far_from_zero))

    @cached_property
    def centred(self) -> Array:
        """The matrix (terms, terms) whose column j is the centred term j, as a combination of the terms.

        A summand that the library does not have is left out.
        """
        return self._expansion(self.centres)

    @cached_property
    def uncentred(self) -> Array:
        """The inverse of `centred`, which takes the terms' coefficients to those of the centred terms."""
        return _unit_triangular_inverse(self.centred)

    def centred_basis(self, indices: Array) -> Array:
        """Return the change of basis (indices, indices) for the entries of θ with these indices.

        Between coefficients of one row it is `centred`, which gives a well-conditioned basis. For nonlinear
        parameters it is the identity.
        """
        rows, terms = np.divmod(indices, len(self.centred))
        coefficient_count = self.library.free.size  # rows · terms
        is_coefficient = indices < coefficient_count
        basis = self.centred[np.ix_(terms, terms)] * (rows[:, None] == rows)
        return np.where(np.outer(is_coefficient, is_coefficient), basis, np.eye(len(indices)))

    def inverse_centred_basis(self, indices: Array) -> Array:
        """Return the inverse of `centred_basis`, which takes these entries of θ to centred ones."""
        return _unit_triangular_inverse(self.centred_basis(indices))

    @cached_property
    def of_arbitrary_origins(self) -> "Centring":
        """The centring of only those variables that are far from zero."""
        return replace(self, centres={x: mean for x, mean in self.centres.items() if x in self.far_from_zero})

    @cached_property
    def implied_terms(self) -> Array:
        """Whether term i arises from term j (terms, terms) when the variables far from zero are shifted."""
        return self._expansion(dict.fromkeys(self.far_from_zero, 1.0)) != 0

    def _expansion(self, centres: Mapping[Symbol, float]) -> Array:
        """Return the matrix (terms, terms) whose column j expands term j, with x - centre for each x."""
        index = {term: i for i, term in enumerate(self.library.terms)}
        matrix = np.eye(len(index))
        for term, j in index.items():
            exponents = _whole_exponents(term, centres)
            # (x - c)ⁿ = Σ over k of C(n, k) (-c)ᵏ xⁿ⁻ᵏ, with one k for each variable.
            for ks in itertools.product(*(range(n + 1) for n in exponents.values())):
                divisor = term / sympy.Mul(*(x**k for x, k in zip(exponents, ks)))
                if divisor in index:
                    matrix[index[divisor], j] = math.prod(
                        math.comb(n, k) * (-centres[x]) ** k for (x, n), k in zip(exponents.items(), ks)
                    )
        for operator in self.library.operators:
            for lower_term, factor in _taylor_terms(operator.term, centres, index):
                matrix[index[lower_term], index[operator.term]] = factor
        return matrix


def _taylor_terms(
    operator: Expr, centres: Mapping[Symbol, float], terms: Iterable[Expr]
) -> Iterator[tuple[Expr, float]]:
    """Yield each of `terms` that the operator gains when it is centred, with the term's factor.

    They come from the operator's Taylor series in each variable. A derivative of the operator matches a term
    if the two differ only by a numerical factor. SymPy calls an expression's numerical factor its content,
    and the remainder its primitive part.
    """
    by_primitive = {}
    for term in terms:
        term_content, primitive = term.as_content_primitive()
        by_primitive[primitive] = term, term_content
    for x in operator.free_symbols & centres.keys():
        for k in range(1, sympy.degree(operator, x) + 1):
            content, primitive = operator.diff(x, k).as_content_primitive()
            if primitive in by_primitive:
                term, term_content = by_primitive[primitive]
                multiple = float(content / term_content)
                yield term, multiple * (-centres[x]) ** k / math.factorial(k)


def _unit_triangular_inverse(matrix: Array) -> Array:
    """Return the inverse of a matrix that is unit triangular in some order of its indices.

    With N = I - matrix, the inverse is the finite series I + N + N² + ... The entries, which hold powers of
    the centres, can be huge, so an elimination with pivoting would only lose digits.
    """
    inverse = np.eye(len(matrix))
    power = nilpotent = inverse - matrix
    while power.any() and np.isfinite(power).all():
        inverse = inverse + power
        power = power @ nilpotent
    return inverse


def _whole_exponents(term: Expr, symbols: Iterable[Symbol]) -> dict[Symbol, int]:
    """Return the exponents of those symbols that are factors of the term with a positive whole power."""
    powers = term.as_powers_dict()
    return {x: int(powers[x]) for x in symbols if x in powers and powers[x] % 1 == 0 and powers[x] > 0}
