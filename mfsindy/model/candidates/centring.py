"""The library about the middle of the data rather than about zero, which may be far away and arbitrary."""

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
from mfsindy.tuning import FAR_FROM_ZERO


@dataclass(frozen=True, eq=False)
class Centring:
    library: Library
    centres: Mapping[Symbol, float]  # of the variables whose mean is over twice their spread
    far_from_zero: frozenset[Symbol]  # those of them that stay far further from zero than they range

    @classmethod
    def of(cls, library: Library, runs: Iterable[Run]) -> "Centring":
        columns: dict[str, list[Array]] = {}
        for run in runs:
            for name, samples in {**run.states, **run.inputs}.items():
                columns.setdefault(name, []).append(samples.values)
            for axis, ends in zip(library.variables.axes, run.box.T):
                columns.setdefault(axis, []).append(np.linspace(ends[0], ends[1], 9))
        values = {Symbol(name): np.concatenate(parts) for name, parts in columns.items()}
        centres = {x: float(v.mean()) for x, v in values.items() if abs(v.mean()) > 2 * v.std() > 0}
        return cls(
            library,
            centres,
            frozenset(x for x in centres if np.abs(values[x]).min() > FAR_FROM_ZERO * np.ptp(values[x])),
        )

    @cached_property
    def centred(self) -> Array:
        """(terms, terms): column j holds term j about the centres, as far as the library's terms hold it."""
        return self._expansion(self.centres)

    @cached_property
    def uncentred(self) -> Array:
        """The inverse, which takes a law's coefficients to those of the centred terms."""
        return _inverse(self.centred)

    def basis(self, chosen: Array) -> Array:
        """(chosen, chosen): combinations of these flattened coefficients that are well conditioned.

        Indices beyond the coefficients are of numbers, which stay as they are.
        """
        (equations, columns), linear = np.divmod(chosen, len(self.centred)), chosen < self.library.free.size
        basis = self.centred[np.ix_(columns, columns)] * (equations[:, None] == equations)
        return np.where(np.outer(linear, linear), basis, np.eye(len(chosen)))

    def into_basis(self, chosen: Array) -> Array:
        return _inverse(self.basis(chosen))

    @cached_property
    def divisors(self) -> Array:
        """(terms, terms): whether term i arises from term j when the remote variables' origins move."""
        return self._expansion(dict.fromkeys(self.far_from_zero, 1.0)) != 0

    def _expansion(self, centres: Mapping[Symbol, float]) -> Array:
        index = {term: i for i, term in enumerate(self.library.terms)}
        matrix = np.eye(len(index))
        for term, j in index.items():
            powers = _powers(term, centres)
            for lost in itertools.product(*(range(n + 1) for n in powers.values())):
                divisor = term / sympy.Mul(*(x**k for x, k in zip(powers, lost)))
                if divisor in index:
                    matrix[index[divisor], j] = math.prod(
                        math.comb(n, k) * (-centres[x]) ** k for (x, n), k in zip(powers.items(), lost)
                    )
        for operator in self.library.operators:
            for lower, factor in _shifted(operator.term, centres, index):
                matrix[index[lower], index[operator.term]] = factor
        return matrix


def _shifted(
    total: Expr, centres: Mapping[Symbol, float], terms: Iterable[Expr]
) -> Iterator[tuple[Expr, float]]:
    """The multiples of these terms that a sum gains about the centres, by Taylor's series in each."""
    shapes = {term.as_content_primitive()[1]: term for term in terms}
    for x in total.free_symbols & centres.keys():
        for k in range(1, sympy.degree(total, x) + 1):
            size, shape = total.diff(x, k).as_content_primitive()
            if (term := shapes.get(shape)) is not None:
                yield (
                    term,
                    float(size / term.as_content_primitive()[0]) * (-centres[x]) ** k / math.factorial(k),
                )


def _inverse(matrix: Array) -> Array:
    """Of a permuted unit triangle. Its entries are huge, so pivoting would only lose digits."""
    inverse = np.eye(len(matrix))
    power = lower = inverse - matrix
    while power.any() and np.isfinite(power).all():
        inverse, power = inverse + power, power @ lower
    return inverse


def _powers(term: Expr, symbols: Iterable[Symbol]) -> dict[Symbol, int]:
    powers = term.as_powers_dict()
    return {x: int(powers[x]) for x in symbols if x in powers and powers[x] % 1 == 0 and powers[x] > 0}
