"""The laws that have been fitted under one likelihood, and proposals for further ones.

A law is a system of differential equations whose terms come from a list, the library. Its coefficients are an
array (rows, terms), with a row for each equation or reaction. Candidates (`free`) are the terms that the
search may choose, `forced` ones have to be chosen, and `fixed` coefficients are known. A law is identified by
its support, the indices of its estimated terms in the flattened array. A `Fit` holds a law's estimates, its
fitted states and its noise model, and a start is a `Fit` that has yet to be optimised.

A law's score is its deviance, -2 log likelihood with the states integrated out, plus its penalty, -2 log
prior probability. A law's lead over another, and the other's deficit, is the amount by which its score is
lower. Near any fit the deviance is approximately a `Quadratic` in all coefficients c: an increasing
`transform` of constant + |response - design (column_norms · c)|². Subset selection on that quadratic is cheap
and proposes other laws, and a full fit then gives each its true score. `Breakdown` is a numerical failure.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from heapq import merge
from itertools import islice
from operator import itemgetter

import numpy as np

from mfsindy.discovery.select.contributions import negligible_term
from mfsindy.discovery.select.subsets import Subsets
from mfsindy.likelihood.base import Breakdown, Fit, Likelihood, TermSizes
from mfsindy.likelihood.capabilities import ChoosesNoise, CountsDegreesOfFreedom, FollowsPaths
from mfsindy.likelihood.quadratic import Quadratic, Support
from mfsindy.model.candidates.library import Library
from mfsindy.model.terms.evaluation import zero_where_undefined
from mfsindy.tuning import (
    ABANDON_SCORE_GAP,
    CARRIED_FITS,
    CARRIED_OF_OTHER_ORDER,
    FIT_STEPS,
    LOCAL_SEARCH_SCORE_GAP,
    ORDER_CORRECTION_SCORE_GAP,
    PROPOSAL_SEARCH_STEPS,
    PROPOSALS_FITTED,
)

log = logging.getLogger(__name__)


class LawSearch:
    """Fits laws under one likelihood, and keeps the best fit of each support."""

    def __init__(self, likelihood: Likelihood, initial: Fit) -> None:
        """Begin with no fits. `term_sizes` is taken on the states of `initial`.

        Term sizes are the mean products of the terms, as RᵀR with R = `gram_root`, and the root mean squares
        of the equations' left-hand sides.
        """
        self.likelihood, self.library, self.prior = likelihood, likelihood.library, likelihood.prior
        self.problem, self.term_sizes = likelihood.problem, likelihood.term_sizes(initial)
        self.fits: dict[Support, Fit] = {}
        self.noise_chosen: set[Support] = set()  # the supports whose noise model has been selected
        # A cache for `local_search`. By a fit and the largest expected deficit of the proposals that were
        # fitted, it holds the proposal that turned out better, if one did.
        self.improvements: dict[tuple[Fit, float], Fit | None] = {}
        # Caches.
        self._attempts: dict[tuple[Support, frozenset[str]], Fit] = {}
        self._quadratics: dict[tuple[Fit, bool], Quadratic] = {}
        self._sizes: dict[bytes, TermSizes] = {initial.parameters.tobytes(): self.term_sizes}
        self._degrees_of_freedom: dict[Support, float] = {}

    @property
    def series_likelihood(self) -> FollowsPaths:
        """The likelihood, where the caller knows that the law is an ODE or a discrete-time model."""
        assert isinstance(self.likelihood, FollowsPaths)
        return self.likelihood

    def with_library(self, library: Library) -> "LawSearch":
        """Return a search with the same fits, in a library that has gained terms."""
        problem = self.problem.with_library(library)
        # `lower_level_terms` marks the terms found in any less accurate data set. It grows with the library.
        if isinstance(problem.lower_level_terms, np.ndarray):
            problem = replace(problem, lower_level_terms=library.zero_padded(problem.lower_level_terms))

        def reindexed(support: Support) -> Support:
            old_count, new_count = self.prior.terms_per_row, len(library.terms)
            return tuple(i // old_count * new_count + i % old_count for i in support)

        def padded(fit: Fit) -> Fit:
            return replace(
                fit,
                support=reindexed(fit.support),
                coefficients=library.zero_padded(fit.coefficients),
                parameters=problem.parameter_layout.padded_with_starting_values(fit.parameters),
            )

        search = LawSearch(self.series_likelihood.with_problem(problem), padded(self.best))
        search.fits = {fit.support: fit for fit in map(padded, self.fits.values())}
        search._attempts = {(fit.support, fit.noise_kinds): fit for fit in search.fits.values()}
        search.noise_chosen = set(map(reindexed, self.noise_chosen))
        return search

    def term_sizes_of(self, fit: Fit) -> TermSizes:
        """Return the sizes of the terms at the fit's nonlinear parameters."""
        key = fit.parameters.tobytes()
        if key not in self._sizes:
            self._sizes[key] = self.likelihood.term_sizes(fit)
        return self._sizes[key]

    def may_choose(self, support: Sequence[int]) -> bool:
        """Return whether all of these terms are candidates."""
        return bool(self.prior.free[list(support)].all())

    # Comparing laws.

    def score(self, fit: Fit) -> float:
        """Return the deviance plus the prior's penalty. Lower is better."""
        return fit.deviance + self.prior.penalty(fit.support)

    def score_lead(self, fit: Fit, other: Fit) -> float:
        """Return by how much the score of `fit` is lower than that of `other`.

        One back end maximises over a PDE's solution in place of integrating it out, and a solution has more
        freedom to fit the noise if its PDE is of lower order in space. So between PDEs of different order,
        each score gains the solution's effective degrees of freedom. These are costly, and are skipped if the
        scores are too far apart for them to matter.
        """
        lead = self.score(other) - self.score(fit)
        if abs(lead) < ORDER_CORRECTION_SCORE_GAP and self._differ_in_order(fit, other):
            with suppress(Breakdown):
                lead += self._effective_degrees_of_freedom(other) - self._effective_degrees_of_freedom(fit)
        return lead

    def deviance_lead(self, fit: Fit, other: Fit) -> float:
        """Return the evidence for `fit` against `other` in their deviances, as twice a log likelihood ratio.

        The solutions of PDEs of different order follow different parts of the noise, so the log odds have a
        random error of some variance v. That divides them by √(1 + πv/8) (MacKay, 1992).
        """
        lead = (
            self.score_lead(fit, other) - self.prior.penalty(other.support) + self.prior.penalty(fit.support)
        )
        if isinstance(self.likelihood, CountsDegreesOfFreedom) and self._differ_in_order(fit, other):
            with suppress(Breakdown):
                chance = self.likelihood.chance_gain(max(self._effective_degrees_of_freedom(fit), 0))
                lead /= np.sqrt(1 + np.pi / 8 * (chance / 4) ** 2)  # `chance` is two deviations of the lead
        return lead

    def _differ_in_order(self, fit: Fit, other: Fit) -> bool:
        if not isinstance(self.likelihood, CountsDegreesOfFreedom):
            return False
        return self.likelihood.derivative_orders(fit) != self.likelihood.derivative_orders(other)

    def _effective_degrees_of_freedom(self, fit: Fit) -> float:
        assert isinstance(self.likelihood, CountsDegreesOfFreedom)
        if fit.support not in self._degrees_of_freedom:
            self._degrees_of_freedom[fit.support] = self.likelihood.effective_degrees_of_freedom(fit)
        return self._degrees_of_freedom[fit.support]

    def ranked(self) -> list[Fit]:
        """Return the fits with a finite deviance, the best first."""
        fits = sorted((fit for fit in self.fits.values() if np.isfinite(fit.deviance)), key=self.score)
        if not fits:
            raise Breakdown("no set of terms gave a finite deviance")
        return sorted(fits, key=lambda fit: self.score_lead(fits[0], fit))

    @property
    def best(self) -> Fit:
        """The fit that leads all others."""
        return self.ranked()[0]

    def best_few_fits(self) -> list[Fit]:
        """Return the best fit, followed by the few that are worth refitting under another likelihood."""
        best, *others = self.ranked()
        leaders = [
            best,
            *(fit for fit in others[:CARRIED_FITS] if self.score_lead(best, fit) < LOCAL_SEARCH_SCORE_GAP),
        ]
        # A PDE of another order is kept despite a larger deficit, since no quadratic would propose it again.
        distant = [
            fit for fit in others if self._differ_in_order(fit, best) and set(best.support) - set(fit.support)
        ]
        for fit in distant[:CARRIED_OF_OTHER_ORDER]:
            if fit not in leaders and self.score_lead(best, fit) < ABANDON_SCORE_GAP:
                leaders.append(fit)
        return leaders

    # Fitting laws.

    def fit_without_ranking(self, start: Fit, *, to_beat: Fit | None = None, steps: int = FIT_STEPS) -> Fit:
        """Return the fit from this start without its negligible terms, but do not enter it in `fits`.

        The fit is abandoned once it clearly cannot reach the score of `to_beat`.
        """
        key = start.support, start.noise_kinds
        if key not in self._attempts:
            limit = np.inf
            if to_beat is not None:
                limit = self.score(to_beat) + ABANDON_SCORE_GAP - self.prior.penalty(start.support)
            fit = self.likelihood.fit(start, steps=steps, abandon_above=limit)
            self._log(fit)
            self._attempts[key] = self._pruned(fit, to_beat, steps) if fit.deviance <= limit else fit
        return self._attempts[key]

    def fit_and_rank(self, start: Fit, *, to_beat: Fit | None = None, steps: int = FIT_STEPS) -> Fit:
        """Fit from this start, enter the result in `fits`, and return the best fit so far with its terms."""
        return self.keep(self.fit_without_ranking(start, to_beat=to_beat, steps=steps))

    def keep(self, fit: Fit) -> Fit:
        """Enter a fit in `fits`, and return the best fit so far with its terms."""
        if fit.support not in self.fits or fit.deviance < self.fits[fit.support].deviance:
            self.fits[fit.support] = fit
        return self.fits[fit.support]

    def negligible_term(self, fit: Fit, *, is_fitted: bool = False) -> int | None:
        """Return the index of a term that is too small to keep, if the fit has one.

        `is_fitted` says that the fit's states, and not only its coefficients, are up to date.
        """
        return negligible_term(self.likelihood, self.prior, self.term_sizes_of(fit), fit, is_fitted=is_fitted)

    def _pruned(self, fit: Fit, to_beat: Fit | None, steps: int) -> Fit:
        """Return the law refitted without its negligible terms; the same object if it has none."""
        if not np.isfinite(fit.deviance):
            return fit
        fewer = fit
        while (index := self.negligible_term(fewer, is_fitted=fewer is fit)) is not None:
            fewer = self._without(fewer, index)
        return fit if fewer is fit else self.fit_without_ranking(fewer, to_beat=to_beat, steps=steps)

    def _without(self, fit: Fit, index: int) -> Fit:
        """Return a start in which a term is replaced by its regression on the equation's other terms."""
        support, count = tuple(i for i in fit.support if i != index), len(self.library.terms)
        equation, term = divmod(index, count)
        others = tuple(i % count for i in support if i // count == equation)
        coefficients, root = fit.coefficients.copy(), self.term_sizes_of(fit).gram_root
        regression = Quadratic.of(root, root[:, term] * coefficients[equation, term], constant=0.0)
        coefficients[equation] += zero_where_undefined(regression.solve(others))
        coefficients[equation, term] = 0
        return replace(fit, support=support, coefficients=coefficients)

    # The noise model, for the likelihoods that select one.

    def choose_noise(self, fit: Fit) -> Fit:
        """Return the law with the noise model that suits it, which is selected once for each support."""
        if fit.support in self.noise_chosen or not np.isfinite(fit.deviance):
            return self.fits.get(fit.support, fit)
        self.noise_chosen.add(fit.support)
        if not isinstance(self.likelihood, ChoosesNoise):
            return fit
        other = self.likelihood.with_best_noise(fit)
        if other is fit:
            return fit
        self._log(other)
        self._attempts[other.support, other.noise_kinds] = other
        pruned = self._pruned(other, to_beat=None, steps=FIT_STEPS)
        if pruned is not other:  # under the right noise, this support has negligible terms
            self._attempts[other.support, other.noise_kinds] = pruned
            self.fits.pop(fit.support, None)
        return self.keep(pruned)

    def with_stricter_noise(self, fit: Fit) -> list[Fit]:
        """Return starts for the same law with less of the noise that could absorb a missing term.

        Such noise is either random kicks to the states or measurement errors that are correlated in time.
        """
        return self.likelihood.with_stricter_noise(fit) if isinstance(self.likelihood, ChoosesNoise) else []

    def has_few_samples(self, fit: Fit) -> bool:
        """Return whether there are so few samples that what this law misses would pass for noise."""
        return isinstance(self.likelihood, ChoosesNoise) and self.likelihood.has_few_samples(fit)

    # Proposing laws.

    def quadratic_approximation(self, fit: Fit, *, hold_optional: bool = False) -> Quadratic:
        """Return the deviance near the fit, as a quadratic in the coefficients of all candidates.

        The law's nonlinear parameters are profiled out. A parameter is optional if it only occurs in terms
        that could be dropped. With `hold_optional` only those that every law has are profiled out, so that
        the quadratic can tell what dropping such a term costs.
        """
        if (fit, hold_optional) not in self._quadratics:
            refitted = self.library.parameters_of(() if hold_optional else fit.support)
            candidates = np.flatnonzero(self.prior.free)
            self._quadratics[fit, hold_optional] = self.likelihood.quadratic(fit, candidates, refitted)
        return self._quadratics[fit, hold_optional]

    def subset_selection(self, fit: Fit) -> Subsets:
        """Return the subset selection near the fit.

        A term whose nonlinear parameters are profiled out cannot be dropped in this selection, since those
        parameters would go on improving the fit without their term.
        """
        forced = self.prior.forced.copy()
        forced[self.library.terms_with_optional_parameters(fit.support)] = True
        return Subsets(self.quadratic_approximation(fit), replace(self.prior, forced=forced))

    def subset_selections(self, fit: Fit) -> Iterator[Subsets]:
        """Yield `subset_selection(fit)`, and if that cannot drop some term, a second one that can."""
        yield self.subset_selection(fit)
        if self.library.terms_with_optional_parameters(fit.support):
            yield Subsets(self.quadratic_approximation(fit, hold_optional=True), self.prior)

    def start_at_quadratic_minimum(self, support: Support, quadratic: Quadratic, nearby: Fit) -> Fit:
        """Return a start for another support: the quadratic's coefficients, and the states of `nearby`."""
        coefficients = self.library.fixed + quadratic.solve(support).reshape(nearby.coefficients.shape)
        return replace(nearby, support=support, coefficients=coefficients, deviance=np.inf, converged=False)

    def proposals(self, fit: Fit, within: float = np.inf) -> Iterator[tuple[float, Fit]]:
        """Return (expected deficit against `fit`, start) for other laws, the most promising first.

        Laws whose expected deficit exceeds `within` are left out.
        """
        streams = [self._proposals(fit, subsets, within) for subsets in self.subset_selections(fit)]
        return merge(*streams, key=itemgetter(0))

    def _proposals(self, fit: Fit, subsets: Subsets, within: float) -> Iterator[tuple[float, Fit]]:
        smaller = [support for _, support in islice(subsets.eliminate(fit.support), PROPOSALS_FITTED)]
        starts = [fit.support, *smaller, *self._best_in_centred_terms(subsets, fit.support)]
        scores = subsets.best_first_search(starts, PROPOSAL_SEARCH_STEPS)
        for support, score in scores.items():
            if not score <= scores[fit.support] + within:
                break
            proposal = self.start_at_quadratic_minimum(support, subsets.quadratic, fit)
            if support != fit.support and self.negligible_term(proposal) is None:
                yield score - scores[fit.support], proposal

    def _best_in_centred_terms(self, subsets: Subsets, support: Support) -> list[Support]:
        """Return the supports of the best laws in centred variables, such as 1, x and x² for (x - m)².

        Far from zero, x² is of no use without x and 1, so no single move would bring them in.
        """
        centring, quadratic = self.problem.centring, subsets.quadratic
        if not (centring.centres and self.prior.free.any()):
            return []
        # Column j of `centred` expands the centred term j in the terms. The closure of a support adds the
        # terms of those expansions, such as 1 and x for x².
        closure = replace(self.prior, implied_terms=centring.centred != 0).with_implied_terms
        design = (quadratic.design * quadratic.column_norms).reshape(
            len(quadratic.design), -1, len(centring.centred)
        )
        design = (design @ centring.centred).reshape(len(design), -1)
        centred = Subsets(
            Quadratic.of(design, quadratic.response, quadratic.constant, quadratic.transform),
            replace(subsets.prior, implied_terms=None),
        )
        found = centred.best_first_search([closure(support)], PROPOSAL_SEARCH_STEPS)
        return [closure(other) for other in islice(found, PROPOSALS_FITTED)]

    def starts_with_one_more_term(self, fit: Fit) -> Iterator[Fit]:
        """Yield starts for the laws with one more term, the most promising first."""
        subsets = self.subset_selection(fit)
        supports = [tuple(sorted([*fit.support, index])) for index in subsets.unused(fit.support).tolist()]
        for support in sorted(supports, key=subsets.score):
            yield self.start_at_quadratic_minimum(support, subsets.quadratic, fit)

    def describe(self, fit: Fit) -> str:
        """Return one line about the fit, for the debugging log."""
        equations = [
            " ".join(f"{c:+.4g} {self.library.term_name(j)}" for j, c in enumerate(row) if c)
            for row in self.library.coefficients_by_state(fit.coefficients)
        ]
        parameters = fit.theta[fit.estimated_indices(self.problem)][len(fit.support) :]
        remarks = sorted(fit.noise_kinds) + ([] if fit.converged else ["not converged"])
        law = ", ".join(["; ".join(equations), *(f"{value:.4g}" for value in parameters)])
        return f"score {self.score(fit):.1f} ({', '.join(remarks)}): {law}"

    def _log(self, fit: Fit) -> None:
        if log.isEnabledFor(logging.DEBUG):
            log.debug("%s", self.describe(fit))
