"""Scores each hypothesis about what a level shares with one lower level. See `hypotheses` for the kinds.

    score = -2 log p(this level's samples | lower samples, hypothesis, law)
            + the law's penalty + the hypothesis's penalty

All hypotheses are reached from one search, on its mesh, so that their scores can be compared.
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


class Comparison:
    """The hypotheses about one lower level."""

    def __init__(self, level: int, base: LawSearch, lower_laws: Sequence[Array], alone: LawSearch) -> None:
        """Begin with the hypothesis of `base`. `alone` is the search without any lower level."""
        self.level, self.base, self.lower_laws, self.alone = level, base, lower_laws, alone
        self.likelihood = tying_likelihood(base)
        self.boundaries = self.likelihood.boundary_kinds(base.problem)
        self.found = {self.likelihood.sharing: self._scored(base)}

    def hypotheses(self, *, may_pool: bool) -> list[Hypothesis]:
        """Return all hypotheses that could be fitted, that of the base search first."""
        if self.likelihood.sharing.discrepancy is not None:
            self._try_ties()
            # Even the widest discrepancy is too narrow for a different experiment.
            if tying_likelihood(self.alone).covers_all_samples:
                with suppress(Breakdown):
                    self.found[_UNTIED] = self._scored(self.alone)
            if may_pool:  # it keeps the tie, or it would lose for want of the smooth start and the boundaries
                self._try(Sharing(True, CONDITION_DISCREPANCIES[0], self._leader().sharing.boundary))
        elif may_pool:
            self._try(_POOLED)
            self._let_untied_stand_for_a_tie()
        return [self._allowing_for_truncation(h) if h.sharing.pooled else h for h in self.found.values()]

    def _leader(self) -> Hypothesis:
        return min(self.found.values(), key=lambda hypothesis: hypothesis.score)

    def _try_ties(self) -> None:
        """Try each kind of boundary, and then each discrepancy with the best of those."""
        for boundary in self.boundaries:
            self._try(replace(self.likelihood.sharing, boundary=boundary))
        boundary = self._leader().sharing.boundary
        for discrepancy in CONDITION_DISCREPANCIES:
            self._try(Sharing(discrepancy=discrepancy, boundary=boundary))
        self._try(Sharing(discrepancy=CONDITION_DISCREPANCIES[-1]))
        # A law that was only found under one hypothesis may suit the others too.
        leader = self._leader()
        for sharing, other in self.found.items():
            if other.best.support != leader.best.support and other.score < leader.score + ABANDON_SCORE_GAP:
                with suppress(Breakdown):
                    search = search_from(other.search.likelihood, [leader.best, other.best])
                    self.found[sharing] = self._scored(search)

    def _try(self, sharing: Sharing) -> None:
        """Fit the likeliest laws under a hypothesis, and search on from them if it comes near the leader."""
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
                hypothesis = self._scored(search_from(likelihood, search.leaders()))
            if np.isfinite(hypothesis.score):
                self.found[sharing] = hypothesis

    def _laws_expected_under(self, sharing: Sharing) -> Sequence[Array]:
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
        A fitted scale and offset between the levels have a penalty too.
        """
        problem = self.base.problem
        if sharing.pooled:
            return sum(line.penalty for level in problem.lower_levels for line in level.calibrations.values())
        if sharing.discrepancy is None:
            return 0.0
        rank = 1
        if sharing.kind != NOTHING:
            rank += self.boundaries.index(sharing.boundary)
            if sharing.discrepancy > CONDITION_DISCREPANCIES[0]:
                rank += 1
        return rank * LESS_USUAL_TIE_PENALTY + sum(line.penalty for line in problem.calibrations.values())

    def _pooling_credit(self, fit: Fit) -> float:
        """Return Akaike's penalty for the fit's values, which pooling is credited with.

        Under the other hypotheses those values are fitted to this level's samples, and gain that by chance.
        """
        prior, parameters = self.base.prior, len(fit.estimated_indices(self.base.problem)) - len(fit.support)
        each = np.full(len(prior.penalties), AIC_PENALTY)
        akaike = replace(prior, penalties=each, divisors=None, lower_level_terms=frozenset())
        return max(akaike.penalty(fit.support) + AIC_PENALTY * parameters, LEAST_POOLING_CREDIT)

    def _allowing_for_truncation(self, pooled: Hypothesis) -> Hypothesis:
        """Return the pooled hypothesis, without its credit if its law only adds small terms to this level's.

        A solver's truncation error is such a term. The other coefficients then agree whether the fields are
        the same or not, so their agreement is no evidence.
        """
        separate = min((h for h in self.found.values() if not h.sharing.pooled), key=lambda h: h.score)
        ours, theirs = set(separate.best.support), set(pooled.best.support)
        if ours < theirs:
            sizes = relative_sizes(column_norms(pooled.search.term_sizes.gram_root), pooled.best.coefficients)
            if sizes.flat[list(theirs - ours)].max() < SMALL_FRACTION:
                return replace(pooled, score=pooled.score + self._pooling_credit(pooled.best))
        return pooled

    def _let_untied_stand_for_a_tie(self) -> None:
        """Improve the score of sharing nothing to what the same conditions under another law would get.

        This is for when no tie can be fitted. It would score as pooling does, less what this level's
        deviance loses by taking the pooled values in place of its own.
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
