"""Terms just outside the library. They are never chosen; they test whether the library is wide enough."""

import itertools
import math
from dataclasses import replace

import numpy as np
from sympy import Expr, Symbol

from mfsindy.discovery.joint.objective import Fit
from mfsindy.discovery.joint.search import Pool
from mfsindy.discovery.library import Library, monomials, plain_symbols
from mfsindy.discovery.subsets import explore

_CHARGE = 28.0  # over five deviations, since there are tens of probes
_NEXT_IN_SERIES = 0.3  # c₃c₁/c₂² is 0.3 for sin, 0.67 for exp, 1 for x/(1 + x) and 1.2 for tanh


def probes(library: Library) -> list[Expr]:
    variables, plain = library.variables, plain_symbols(library.variables)
    polynomial = [t for t in library.terms if t.is_polynomial() and t.free_symbols <= set(plain)]
    degree = max((int(sum(t.as_powers_dict().values())) for t in polynomial if t.free_symbols), default=0)
    terms = [symbol ** (degree + k) for symbol in plain for k in (1, 2)]
    if math.comb(len(plain) + degree + 1, len(plain)) <= 40:
        terms += monomials(plain, degree + 1)
    return [t for t in dict.fromkeys([*terms, *map(Symbol, variables.axes)]) if t not in library.terms]


class Probing:
    """The cost near the best fit, with the probes allowed. They follow the first `candidates` terms."""

    def __init__(self, pool: Pool, best: Fit, candidates: int) -> None:
        objective, library = pool.objective, pool.objective.library
        self.pool, self.best, self.library = pool, best, library
        self.outside = np.tile(np.arange(len(library.terms)) >= candidates, len(library.free))
        self.surcharges = np.broadcast_to(objective.surcharge, library.free.shape).ravel()
        free = library.free.ravel() | self.outside
        charges = np.where(self.outside, _CHARGE + self.surcharges, objective.charges)
        self.quadratic = replace(objective.quadratic(best, np.flatnonzero(free)), free=free, charges=charges)

    def wanted(self) -> set[int]:
        """The probes of a law that would beat the best one."""
        scores = explore(self.quadratic, [self.best.support], 25)
        for support, score in scores.items():
            if score >= scores[self.best.support]:
                break
            law = self.pool.objective.proposal(self.best, self.quadratic, support)
            if self.outside[list(support)].any() and not len(self.pool.negligible(law.coefficients)):
                return {index for index in support if self.outside[index]}
        return set()

    def open_series(self, tie: float) -> tuple[set[int], int] | None:
        """Two terms that may start a power series, and its next term, if the data cannot rule that out.

        This is how x - x³/6 gives itself away as a possible sine, in any units.
        """
        terms, c = self.library.terms, self.best.coefficients.ravel()
        for first, second in itertools.permutations(self.best.support, 2):
            (equation, i), (other, j) = divmod(first, len(terms)), divmod(second, len(terms))
            following = terms[j] ** 2 / terms[i]
            if equation != other or following not in terms:
                continue
            if self.outside[third := equation * len(terms) + terms.index(following)]:
                support = (*self.best.support, third)
                estimate, variance = (
                    self.quadratic.solve(support)[third],
                    self.quadratic.inverse(support)[-1, -1],
                )
                expected = _NEXT_IN_SERIES * c[second] ** 2 / c[first]
                if ((expected - estimate) ** 2 - estimate**2) / variance < tie + self.surcharges[third]:
                    return {first, second}, third
        return None
