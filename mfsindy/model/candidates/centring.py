"""Centres the library's terms on the means of their variables, since zero may be far away and arbitrary.

Near 300 kelvin the terms 1, x and x² are nearly collinear, while 1, x - 300 and (x - 300)² are not. By the
binomial theorem each centred term is a combination of the library's terms, so centring is a change of basis:

    coefficients of the terms = centred · coefficients of the centred terms
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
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
    centres: Mapping[Symbol, float]  # the means of the variables that are worth centring
    far_from_zero: frozenset[Symbol]  # those of them that stay several of their ranges away from zero

    @classmethod
    def of(cls, library: Library, runs: Iterable[Run]) -> "Centring":
        """Return the centring for the states, inputs and coordinates of these runs."""
        by_run: dict[str, list[Array]] = {}
        for run in runs:
            for name, samples in {**run.states, **run.inputs}.items():
                by_run.setdefault(name, []).append(samples.values)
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
        """The inverse of `centred`, which takes a law's coefficients to those of the centred terms."""
        return _unit_triangular_inverse(self.centred)

    def basis(self, indices: Array) -> Array:
        """Return `centred` for some fitted values alone (indices, indices): a well-conditioned basis of them.

        The indices are flat ones of coefficients. Any beyond those are of nonlinear parameters, which stay
        as they are.
        """
        rows, terms = np.divmod(indices, len(self.centred))
        is_coefficient = indices < self.library.free.size
        basis = self.centred[np.ix_(terms, terms)] * (rows[:, None] == rows)
        return np.where(np.outer(is_coefficient, is_coefficient), basis, np.eye(len(indices)))

    def inverse_basis(self, indices: Array) -> Array:
        """Return the inverse of `basis`, which takes those values to their coordinates in it."""
        return _unit_triangular_inverse(self.basis(indices))

    @cached_property
    def divisors(self) -> Array:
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
            for lower, factor in _taylor_terms(operator.term, centres, index):
                matrix[index[lower], index[operator.term]] = factor
        return matrix


def _taylor_terms(
    operator: Expr, centres: Mapping[Symbol, float], terms: Iterable[Expr]
) -> Iterator[tuple[Expr, float]]:
    """Yield those of the terms that a sum gains when it is centred, each with its factor.

    They come from its Taylor series in each variable. A derivative matches a term if they differ only by a
    numerical factor, their content.
    """
    by_primitive = {term.as_content_primitive()[1]: term for term in terms}
    for x in operator.free_symbols & centres.keys():
        for k in range(1, sympy.degree(operator, x) + 1):
            content, primitive = operator.diff(x, k).as_content_primitive()
            if primitive in by_primitive:
                term = by_primitive[primitive]
                multiple = float(content / term.as_content_primitive()[0])
                yield term, multiple * (-centres[x]) ** k / math.factorial(k)


def _unit_triangular_inverse(matrix: Array) -> Array:
    """Return the inverse of a matrix that is unit triangular in some order of its indices.

    With N = I - matrix, it is the finite series I + N + N² + ... The entries are huge, so an elimination
    with pivoting would only lose digits.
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
