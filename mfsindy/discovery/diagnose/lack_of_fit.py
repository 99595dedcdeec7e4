"""Terms just outside the library. They are never chosen; they test whether the library is wide enough."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import count, islice, permutations, takewhile

import numpy as np
from sympy import Add, Expr, Symbol, sign

from mfsindy.discovery.select.search import Search
from mfsindy.discovery.select.subsets import Subsets
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.model.candidates.building import monomials, plain_symbols
from mfsindy.model.candidates.library import Library
from mfsindy.model.terms.operators import conservation_form, derivative, laplacian
from mfsindy.model.terms.variables import Variables
from mfsindy.tuning import COMPLEXITY, PROBE, TERM, TIE

_NEXT_IN_SERIES = 0.3  # c₃c₁/c₂² of the sine. It is more for exp (0.67), x/(1 + x) (1) and tanh (1.2)


def probe_terms(library: Library) -> list[Expr]:
    variables, plain = library.variables, plain_symbols(library.variables)
    # A high power that the user has added, or fixed, does not make the library that rich.
    degree = next(k for k in count() if any(x ** (k + 1) not in library.terms for x in plain))
    terms = [symbol ** (degree + k) for symbol in plain for k in (1, 2)]
    if math.comb(len(plain) + degree + 1, len(plain)) <= 40:
        terms += monomials(plain, degree + 1)
    if len(variables.axes) == 1:  # dry friction and relays, which no polynomial comes close to
        terms += [sign(x) for x in plain if x.name not in variables.inputs]
    terms += [*_slanted(variables), *_next_fluxes(library, degree)]
    return [t for t in dict.fromkeys([*terms, *map(Symbol, variables.axes)]) if t not in library.terms]


def _next_fluxes(library: Library, degree: int) -> Iterator[Expr]:
    """A diffusivity or a speed that is no polynomial of the state shows in the next power."""
    variables = library.variables
    for s, u in enumerate(map(Symbol, variables.states) if len(variables.axes) > 1 and degree > 1 else ()):
        if set(library.terms) >= set(Add.make_args(laplacian(u, variables))):
            yield laplacian(u ** (degree + 1), variables)
        if (
            len(variables.axes) == 2
            and u ** (degree - 1) * (slope := variables.symbol((s, (0, 1)))) in library.terms
        ):
            yield u**degree * slope


def _following(first: Expr, second: Expr, library: Library) -> Expr:
    """The third term of a series, which may stand inside a derivative."""
    if (plain := second**2 / first) in library.terms or len(library.variables.axes) == 1:
        return plain
    (one, rest), (other, more) = (conservation_form(term, library.variables) for term in (first, second))
    if rest != 0 or more != 0 or one.keys() != other.keys():
        return plain
    return Add(*(derivative(other[k] ** 2 / one[k], k, library.variables) for k in one))


def _slanted(variables: Variables) -> list[Expr]:
    """Along a line, a few constant terms can imitate a diffusivity that varies as these do."""
    if len(variables.axes) != 2:
        return []
    x, slopes = (
        Symbol(variables.axes[1]),
        (variables.symbol((s, (0, 1))) for s in range(len(variables.states))),
    )
    return [derivative(x**k * slope, (0, 1), variables) for slope in slopes for k in (1, 2, 3)]


class Probes:
    """The deviance near the best fit, with the probes and the terms that the user has excluded."""

    def __init__(self, search: Search, best: Fit) -> None:
        self.search, self.best, library = search, best, search.library
        outside = ~library.free & (library.fixed == 0) & ~library.holds.any(1)
        outside[len(library.variables.states) :] = False  # a probe changes one state
        self.outside = outside.ravel()
        self.prior = replace(search.prior, free=search.prior.free | self.outside, positive=False)

    @cached_property
    def subsets(self) -> Subsets:
        return self._subsets(self.best)

    def _subsets(self, fit: Fit) -> Subsets:
        return Subsets(
            self.search.likelihood.rigid_quadratic(fit, np.flatnonzero(self.prior.free)), self.prior
        )

    def wanted(self) -> set[int]:
        """The probes of a law that beats the best one."""
        search, best = self.search, self.best
        # Noise that has swallowed a term hides its worth from the quadratic, so that is asked without it too.
        for fit in [best, *search.likelihood.with_other_noise(best)]:
            with suppress(Breakdown):
                for start in islice(self._promising(fit), 2):
                    found = search.attempt(start, rival=best)
                    if search.lead(found, best) > 0 and (
                        used := {i for i in found.support if self.outside[i]}
                    ):
                        return used
        return set()

    def may_vary(self) -> bool:
        """Whether a diffusivity that varies, charged as a candidate, fits as well in place of some term."""
        library, support = self.search.library, self.best.support
        slanted = np.isin(
            range(len(library.terms)),
            [library.terms.index(x) for x in _slanted(library.variables) if x in library.terms],
        )
        slanted = (slanted & library.free.any(1, keepdims=True)).ravel() & self.outside
        if not slanted.any() or sum(not self.prior.forced[i] for i in support) < 2:
            return False
        charges = np.where(slanted, TERM + COMPLEXITY, self.prior.charges)
        subsets = Subsets(
            self.subsets.quadratic,
            replace(self.prior, charges=charges, free=self.search.prior.free | slanted),
        )
        scores = subsets.explore([support], 12)
        return any(
            score < scores[support] + TIE and slanted[list(other)].any() and not set(support) <= set(other)
            for other, score in scores.items()
        )

    def _promising(self, fit: Fit) -> Iterator[Fit]:
        subsets = self.subsets if fit is self.best else self._subsets(fit)
        scores = subsets.explore([fit.support], 12 if fit is self.best else 2)
        for support in takewhile(lambda other: scores[other] < scores[fit.support], scores):
            if self.outside[list(support)].any():
                start = self.search.moved(fit, subsets.quadratic, support)
                if self.search.needless(start, fitted=False) is None:
                    yield start

    def open_series(self) -> tuple[set[int], int] | None:
        """Two terms that may start a power series, and its next term, if the data cannot rule that out.

        This is how x - x³/6 gives itself away as a possible sine, in any units.
        """
        terms, c = self.search.library.terms, self.best.coefficients.ravel()
        for first, second in permutations(self.best.support, 2):
            (equation, i), (other, j) = divmod(first, len(terms)), divmod(second, len(terms))
            if (
                equation != other
                or {i, j} & self.search.library.forms.keys()
                or (following := _following(terms[i], terms[j], self.search.library)) not in terms
            ):
                continue
            third = equation * len(terms) + terms.index(following)
            if (
                self.outside[third]
                and not following.free_symbols & self.search.likelihood.problem.origin.remote
            ):
                support, quadratic = (*self.best.support, third), self.subsets.quadratic
                estimate, variance = (
                    quadratic.solve(support)[third],
                    np.sum(quadratic.spread(support)[-1] ** 2),
                )
                expected = _NEXT_IN_SERIES * c[second] ** 2 / c[first]
                if ((expected - estimate) ** 2 - estimate**2) / variance < TIE + self.prior.charges[
                    third
                ] - PROBE:
                    return {first, second}, third
        return None
