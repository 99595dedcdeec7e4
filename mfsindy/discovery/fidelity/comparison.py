"""Scores each hypothesis about what a data set, this level, shares with a less accurate one, the lower level.

    score = -2 log p(this level's samples | lower level's samples, hypothesis, law)
            + the law's penalty + the hypothesis's penalty

A law is a system of differential equations, and its support is the set of its terms with estimated
coefficients. A penalty is -2 log prior probability, and the first term is the conditional deviance. The
lowest score is best.

A `Sharing` states a hypothesis, of one of three kinds. The levels are pooled if they sample the same field,
the solution over time and space. They are tied if the lower level's fitted initial and boundary conditions
are a Gaussian prior for this level's. A tie's `discrepancy` is the standard deviation by which the conditions
may differ, as a fraction of the state's own, and its `boundary` says what is tied at the ends of space, such
as values or slopes. Without a tie, or at the widest of the increasing CONDITION_DISCREPANCIES, the levels
share NOTHING.

The hypotheses are refitted from one search among laws, the base, and keep its mesh for the field, so that
their scores can be compared.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.fidelity.hypotheses import Hypothesis, tying_likelihood
from mfsindy.discovery.select.contributions import relative_sizes
from mfsindy.discovery.select.local_search import search_from
from mfsindy.discovery.select.search import LawSearch
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.quadratic import column_norms
from mfsindy.model.measurement.sharing import NOTHING, Sharing
from mfsindy.tuning import (
    ABANDON_SCORE_GAP,
    AIC_PENALTY,
    CONDITION_DISCREPANCIES,
    HYPOTHESIS_FIT_STEPS,
    LEAST_POOLING_CREDIT,
    LESS_USUAL_TIE_PENALTY,
    SECONDARY_FIT_STEPS,
    SMALL_FRACTION,
)

log = logging.getLogger(__name__)

_UNTIED, _POOLED = Sharing(), Sharing(pooled=True)
_CLOSEST_TIE, _WIDEST_TIE = CONDITION_DISCREPANCIES[0], CONDITION_DISCREPANCIES[-1]


class Comparison:
    """The hypotheses about one lower level."""

    def __init__(self, level: int, base: LawSearch, lower_laws: Sequence[Array], alone: LawSearch) -> None:
        """Begin with the hypothesis under which `base` was searched.

        `level` is the lower level's number, and `lower_laws` are the coefficients of the laws that fit it.
        `alone` is the search on this level's samples alone.
        """
        self.level, self.base, self.lower_laws, self.alone = level, base, lower_laws, alone
        self.likelihood = tying_likelihood(base)  # `base.likelihood`, typed as one that can pool and tie
        self.boundaries = self.likelihood.boundary_kinds(base.problem)  # the most usual first
        self.found = {self.likelihood.sharing: self._scored(base)}

    def hypotheses(self, *, may_pool: bool) -> list[Hypothesis]:
        """Return all hypotheses that could be fitted, that of the base search first."""
        if self.likelihood.sharing.conditions_are_a_prior:
            self._try_ties()
            # Even the widest discrepancy is too narrow for a different experiment, so no tie at all is scored
            # too. That score is only comparable if its deviance is of all this level's samples.
            if tying_likelihood(self.alone).covers_all_samples:
                with suppress(Breakdown):
                    self.found[_UNTIED] = self._scored(self.alone)
            if may_pool:
                # Pooling keeps the closest tie. Otherwise it would lose to the ties merely because their
                # prior supplies a smooth initial state and the boundary conditions.
                boundary = self._leader().sharing.boundary
                self._try(Sharing(pooled=True, discrepancy=_CLOSEST_TIE, boundary=boundary))
        elif may_pool:
            self._try(_POOLED)
            self._let_untied_stand_for_a_tie()
        return [self._allowing_for_truncation(h) if h.sharing.pooled else h for h in self.found.values()]

    def _leader(self) -> Hypothesis:
        return min(self.found.values(), key=lambda hypothesis: hypothesis.score)

    def _try_ties(self) -> None:
        """Try each kind of boundary, and then each discrepancy with the best kind of boundary."""
        for boundary in self.boundaries:
            self._try(replace(self.likelihood.sharing, boundary=boundary))
        boundary = self._leader().sharing.boundary
        for discrepancy in CONDITION_DISCREPANCIES:
            self._try(Sharing(discrepancy=discrepancy, boundary=boundary))
        self._try(Sharing(discrepancy=_WIDEST_TIE))
        # A law that was only found under one hypothesis may suit the others too, so the best law so far is
        # tried under each hypothesis that is not hopelessly far behind.
        leader = self._leader()
        for sharing, other in self.found.items():
            if other.best.support != leader.best.support and other.score < leader.score + ABANDON_SCORE_GAP:
                with suppress(Breakdown):
                    search = search_from(other.search.likelihood, [leader.best, other.best])
                    self.found[sharing] = self._scored(search)

    def _try(self, sharing: Sharing) -> None:
        """Score a hypothesis by brief fits of a few likely laws, and search on if it comes near the best."""
        if sharing in self.found:
            return
        with suppress(Breakdown):
            refitted = self.likelihood.with_sharing(sharing, self.base.best)
            if refitted is None:
                return
            likelihood, fit = refitted
            search = LawSearch(likelihood, fit)
            search.fit_and_rank(fit, steps=HYPOTHESIS_FIT_STEPS)
            for law in self._laws_expected_under(sharing):
                if likelihood.library.support(law) not in search.fits:
                    start = likelihood.initial_fit(law, fit)
                    search.fit_and_rank(start, to_beat=search.best, steps=SECONDARY_FIT_STEPS)
            hypothesis = self._scored(search)
            is_close = hypothesis.score < self._leader().score + ABANDON_SCORE_GAP
            if is_close or (sharing.pooled and not self.lower_laws):
                hypothesis = self._scored(search_from(likelihood, search.best_few_fits()))
            if np.isfinite(hypothesis.score):
                self.found[sharing] = hypothesis

    def _laws_expected_under(self, sharing: Sharing) -> Sequence[Array]:
        """Return the coefficients of the laws to try under a hypothesis, besides the base search's best."""
        if sharing.pooled:
            return self.lower_laws
        return [self.alone.best.coefficients] if sharing.kind == NOTHING else []

    def _scored(self, search: LawSearch) -> Hypothesis:
        best, likelihood = search.best, tying_likelihood(search)
        score = likelihood.conditional_deviance(best) + self.base.prior.penalty(best.support)
        score += self._penalty(likelihood.sharing)
        if likelihood.sharing.pooled:
            score -= self._pooling_credit(best)
        log.debug("%s: %.1f, %s", likelihood.sharing, score, search.describe(best))
        return Hypothesis(self.level, search, best, score)

    def _penalty(self, sharing: Sharing) -> float:
        """Return -2 log of the hypothesis's prior probability.

        The three kinds are about equally likely. Of the ties, close ones with usual boundaries are likelier.
        A fitted calibration, the line that converts a state to this level's units, has a penalty too.
        """
        problem = self.base.problem
        if sharing.pooled:
            return sum(line.penalty for level in problem.lower_levels for line in level.calibrations.values())
        if sharing.discrepancy is None:
            return 0.0
        rank = 1  # grows with each step to a less usual tie
        if sharing.kind != NOTHING:
            rank += self.boundaries.index(sharing.boundary)
            if sharing.discrepancy > _CLOSEST_TIE:
                rank += 1
        return rank * LESS_USUAL_TIE_PENALTY + sum(line.penalty for line in problem.calibrations.values())

    def _pooling_credit(self, fit: Fit) -> float:
        """Return what is subtracted from a pooled score: Akaike's penalty for the law, with a lower limit.

        Under the other hypotheses the law's coefficients and nonlinear parameters are fitted to this level's
        samples, which by chance lowers their deviance by about that penalty.
        """
        prior = self.base.prior
        parameter_count = len(fit.estimated_indices(self.base.problem)) - len(fit.support)
        # Every coefficient costs the same, whether or not the law has a term's divisors (x for x²) or the
        # lower level has the term. The prior's correction for small samples (AICc) stays.
        equal_penalties = np.full(len(prior.penalties), AIC_PENALTY)
        akaike = replace(prior, penalties=equal_penalties, implied_terms=None, lower_level_terms=frozenset())
        return max(akaike.penalty(fit.support) + AIC_PENALTY * parameter_count, LEAST_POOLING_CREDIT)

    def _allowing_for_truncation(self, pooled: Hypothesis) -> Hypothesis:
        """Return the pooled hypothesis, without its credit if its law is the unpooled one plus small terms.

        If the lower level is a simulation, its solver's truncation error is such a term. The two levels'
        other coefficients then agree whether the fields are the same or not, so that is no evidence.
        """
        separate = min((h for h in self.found.values() if not h.sharing.pooled), key=lambda h: h.score)
        separate_terms, pooled_terms = set(separate.best.support), set(pooled.best.support)
        if separate_terms < pooled_terms:
            term_rms = column_norms(pooled.search.term_sizes.gram_root)  # of each term on the fitted field
            share_of_equation = relative_sizes(term_rms, pooled.best.coefficients)
            if share_of_equation.flat[list(pooled_terms - separate_terms)].max() < SMALL_FRACTION:
                return replace(pooled, score=pooled.score + self._pooling_credit(pooled.best))
        return pooled

    def _let_untied_stand_for_a_tie(self) -> None:
        """Give the untied hypothesis the score that a tie would get, if that is better than its own.

        This is for when no tie can be fitted. A tie has the lower level's conditions, as pooling has, but a
        law of its own. So it would score as pooling does without pooling's penalty and credit, less the
        `loss`: how much worse this level's samples score with the pooled law than with their own.
        """
        if _POOLED not in self.found:
            return
        pooled, untied = self.found[_POOLED], self.found[_UNTIED]
        same_terms, loss = untied.with_terms(pooled.best.support), ABANDON_SCORE_GAP
        if same_terms is not None:
            mean, covariance = same_terms.mean_and_covariance()
            difference = pooled.best.theta[pooled.best.estimated_indices(self.base.problem)] - mean
            loss = same_terms.score - untied.score + difference @ np.linalg.solve(covariance, difference)
        score = pooled.score - self._penalty(pooled.sharing) + self._pooling_credit(pooled.best) - loss
        self.found[_UNTIED] = replace(untied, score=min(untied.score, score))
