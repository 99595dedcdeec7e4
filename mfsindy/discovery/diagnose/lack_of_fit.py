"""Lack-of-fit tests: would a term that the search was not allowed to choose improve the best law?

A law is a system of differential equations. Its coefficients c are an array (rows, terms) over the library,
the list of terms. The first rows are the equations; any others are flows, such as reactions, which enter
several equations. The law's support is the set of its estimated terms, as indices into the flattened c. A
coefficient is `free` if the search may choose it, `forced` if it must, and `fixed` if it is known. An outside
term is none of these: a higher power or the like that is in the library only to be tested, or a term that the
user has excluded.

A law's score, lower being better, is its deviance (-2 log likelihood) plus its penalty (-2 log prior
probability). An outside term has the large LACK_OF_FIT_PENALTY. Near a fit the deviance is approximated by a
`Quadratic`, constant + |response - design c|². `Subsets` runs stepwise selection on that quadratic, and its
`best_first_search` returns the scores of the supports that it meets, the best first.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice, permutations

import numpy as np

from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.subsets import Subsets
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.model.candidates.neighbouring_terms import next_in_series, varying_diffusion_terms
from mfsindy.tuning import (
    DECISIVE_SCORE_GAP,
    LACK_OF_FIT_FITS,
    LACK_OF_FIT_PENALTY,
    LACK_OF_FIT_SEARCH_STEPS,
    LACK_OF_FIT_STRICT_STEPS,
    LINEAR_TERM_PENALTY,
    POWER_SERIES_RATIO,
)


class LackOfFitTests:
    """The tests for one law. A term is given by its index among the flattened coefficients."""

    def __init__(self, search: LawSearch, best: Fit) -> None:
        """Find the outside terms, and a prior under which they may be chosen."""
        self.search, self.best, library = search, best, search.library
        outside = ~library.free & (library.fixed == 0) & ~library.has_parameter.any(axis=1)
        outside[len(library.variables.states) :] = False  # terms are tested in single equations, not in flows
        self.is_outside = outside.ravel()
        # `positive=False` lifts any constraint on the coefficients' signs.
        self.prior = replace(search.prior, free=search.prior.free | self.is_outside, positive=False)

    @cached_property
    def _near_best(self) -> Subsets:
        return self._near(self.best)

    def _near(self, fit: Fit) -> Subsets:
        """Return the stepwise selection near a fit, among the free and the outside terms."""
        # The nonlinear parameters that even a law with no chosen terms has are profiled out of the quadratic.
        written_parameters = self.search.library.parameters_of(support=())
        quadratic = self.search.likelihood.quadratic(fit, np.flatnonzero(self.prior.free), written_parameters)
        return Subsets(quadratic, self.prior)

    def missing_terms(self) -> set[int]:
        """Return the outside terms of a law that beats the best one on the likelihood itself, if any does."""
        search, best = self.search, self.best
        # A flexible noise model can absorb a missing term, and so hide it from the quadratic. So the law is
        # also tried with stricter noise, that is, without the kinds of noise that could do so.
        for fit in [best, *search.with_stricter_noise(best)]:
            with suppress(Breakdown):
                for start in islice(self._promising(fit), LACK_OF_FIT_FITS):
                    # This fit is not entered among the search's results.
                    other = search.fit_without_ranking(start, to_beat=best)
                    outside = {i for i in other.support if self.is_outside[i]}
                    if search.score_lead(other, best) > 0 and outside:  # `other` has the better score
                        return outside
        return set()

    def _promising(self, fit: Fit) -> Iterator[Fit]:
        """Yield starting values for the laws with outside terms that beat the fit on its quadratic."""
        if fit is self.best:
            subsets, steps = self._near_best, LACK_OF_FIT_SEARCH_STEPS
        else:
            subsets, steps = self._near(fit), LACK_OF_FIT_STRICT_STEPS
        scores = subsets.best_first_search([fit.support], steps)
        for support, score in scores.items():
            if not score < scores[fit.support]:
                break
            if self.is_outside[list(support)].any():
                start = self.search.start_at_quadratic_minimum(support, subsets.quadratic, fit)
                if self.search.negligible_term(start) is None:
                    yield start

    @cached_property
    def diffusivity_may_vary(self) -> bool:
        """Whether a diffusivity that varies with position fits about as well in place of some term.

        Its terms, ∂(xᵏ ∂u/∂x)/∂x for a state u, get only the penalty of a linear term here.
        """
        library, support = self.search.library, self.best.support
        varying_terms = set(varying_diffusion_terms(library.variables))
        is_varying = np.array([term in varying_terms for term in library.terms])
        is_varying = (is_varying & library.free.any(axis=1, keepdims=True)).ravel() & self.is_outside
        # It takes at least two chosen terms with constant coefficients to imitate a varying diffusivity.
        if not is_varying.any() or sum(not self.prior.forced[i] for i in support) < 2:
            return False
        penalties = np.where(is_varying, LINEAR_TERM_PENALTY, self.prior.penalties)
        prior = replace(self.prior, penalties=penalties, free=self.search.prior.free | is_varying)
        scores = Subsets(self._near_best.quadratic, prior).best_first_search(
            [support], LACK_OF_FIT_SEARCH_STEPS
        )
        return any(
            score < scores[support] + DECISIVE_SCORE_GAP
            and is_varying[list(other)].any()
            and set(support) - set(other)
            for other, score in scores.items()
        )

    def possible_power_series(self) -> tuple[int, int, int] | None:
        """Return two of the law's terms and the next one of their power series, unless that is ruled out.

        If c₁x + c₂x³ begins a function such as a sine, the coefficient of x⁵ is about POWER_SERIES_RATIO ·
        c₂²/c₁, in any units. The likelihood of that value is compared with the likelihood of zero.
        """
        c = self.best.coefficients.ravel()
        for first, second in permutations(self.best.support, 2):
            third = self._next_outside_term(first, second)
            if third is None:
                continue
            support, quadratic = (*self.best.support, third), self._near_best.quadratic
            estimate = quadratic.solve(support)[third]
            # The covariance is L Lᵀ for this root L, whose last row belongs to the third term.
            variance = np.sum(quadratic.covariance_root(support)[-1] ** 2)
            expected = POWER_SERIES_RATIO * c[second] ** 2 / c[first]
            more_deviance = ((expected - estimate) ** 2 - estimate**2) / variance
            # If the residuals are not white, the likelihood raises the penalties of all terms. The third
            # term's penalty less LACK_OF_FIT_PENALTY is that rise, and the threshold is raised by it too.
            if more_deviance < DECISIVE_SCORE_GAP + self.prior.penalties[third] - LACK_OF_FIT_PENALTY:
                return first, second, third
        return None

    def _next_outside_term(self, first: int, second: int) -> int | None:
        """Return the term that would continue a power series of these two, if it is an outside term."""
        library, term_count = self.search.library, len(self.search.library.terms)
        (row, i), (other_row, j) = divmod(first, term_count), divmod(second, term_count)
        # By index, the terms such as sines that the search has added.
        non_polynomial = library.non_polynomial_forms
        if row != other_row or i in non_polynomial or j in non_polynomial:
            return None
        term = next_in_series(library.terms[i], library.terms[j], library)
        # A series about zero means nothing for a variable that stays far from zero.
        if term not in library.terms or term.free_symbols & self.search.problem.centring.far_from_zero:
            return None
        third = row * term_count + library.terms.index(term)
        return third if self.is_outside[third] else None
