"""Runs the checks of a law, the differential equations that a search has selected for the data.

One group of checks asks whether the law fits (`adequacy`), and a second whether it is the only law that does
(`uniqueness`). In each group the checks are in order of importance, and stop at the first finding, since the
later ones would mostly find the same fault again. A law that fits also gets findings that describe it.
Whether its parameters are determined is checked in `identifiability`, once their covariance is known.

A law's support is the set of its estimated terms, as indices into the flattened coefficients. Its score is -2
log likelihood plus -2 log prior probability, so lower is better. `case.unexplained` is the residual of the
worst equation, as a fraction of that equation's rate, the time derivative on its left-hand side.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from mfsindy.discovery.diagnose import adequacy, uniqueness
from mfsindy.discovery.diagnose.case import Case
from mfsindy.discovery.diagnose.findings import Code, Finding, Severity, context
from mfsindy.discovery.diagnose.verdict import Diagnosis
from mfsindy.discovery.select.contributions import contributions
from mfsindy.discovery.select.selection import Selection
from mfsindy.tuning import (
    DECISIVE_SCORE_GAP,
    MOSTLY_RANDOM_FRACTION,
    NEGLIGIBLE_RESIDUAL,
    NEGLIGIBLE_TERM_SEARCH_STEPS,
    SMALL_FRACTION,
    SOLVER_ACCURACY,
)

Check = Callable[[Case], Finding | None]


def diagnose(selection: Selection) -> Diagnosis:
    """Return the findings about the selection's best law."""
    case = Case(selection.search, selection.best, selection.competitors)
    # A note on any parts of the data that differ from the law is made whether or not the law fits.
    findings = _first_finding([adequacy.note_differing_parts], case)
    if misfits := _first_finding(adequacy.CHECKS, case):
        return Diagnosis(findings + misfits, case.unexplained)
    findings += _first_finding(uniqueness.CHECKS, case)
    findings += _description(case)
    # A coefficient that varies with position leaves smooth residuals under a law with constant ones. So it is
    # worth trying if the residuals are correlated although the samples' own spectrum looks white, or if a
    # varying diffusivity fits as well as the law.
    may_vary = case.residuals.assumes_correlation or case.lack_of_fit.diffusivity_may_vary
    return Diagnosis(findings, case.unexplained, coefficient_may_vary=may_vary)


def _first_finding(checks: Iterable[Check], case: Case) -> list[Finding]:
    for check in checks:
        if finding := check(case):
            return [finding]
    return []


def _description(case: Case) -> Iterator[Finding]:
    """Yield findings on how much a law that fits explains, and on the range of the data behind it.

    `context` makes a finding that only describes the law, and raises no doubt.
    """
    if case.unexplained <= NEGLIGIBLE_RESIDUAL:
        yield context(Code.EXPLAINS_ALL)
    elif case.unexplained <= MOSTLY_RANDOM_FRACTION:
        yield context(Code.EXPLAINS_MOST, unexplained=case.unexplained)
    else:  # the residuals have passed the test of randomness, so the law is the drift of a stochastic system
        yield context(Code.EXPLAINS_DRIFT_ONLY)
    if negligible := _significant_but_negligible(case):
        yield context(Code.NEGLIGIBLE_TERMS, terms=case.names(negligible))
    if case.terms_were_searched:
        # A finding of this severity is only reported if no check has raised a doubt.
        yield Finding(Code.NO_COMPETITOR, Severity.REASSURANCE)
    runs, ranges = case.search.problem.runs, {}  # a run is one experiment; all have the same states
    for name in (*runs[0].states, *case.search.library.variables.inputs):
        values = np.concatenate([{**run.states, **run.inputs}[name].values for run in runs])
        ranges[name] = float(values.min()), float(values.max())
    yield context(Code.OBSERVED_RANGE, ranges=ranges)


def _significant_but_negligible(case: Case) -> set[int]:
    """Return the terms that the data clearly shows, and that the law lacks only because they are small."""
    search, best = case.search, case.best
    # Stepwise selection, on a quadratic approximation of -2 log likelihood in the coefficients. Unlike the
    # search's own fits, it keeps small terms. The scores come by support, the best first.
    subsets = search.subset_selection(best)
    scores = subsets.best_first_search([best.support], NEGLIGIBLE_TERM_SEARCH_STEPS)
    support = next(iter(scores))
    if not scores[support] < scores[best.support] - DECISIVE_SCORE_GAP:
        return set()
    coefficients = search.start_at_quadratic_minimum(support, subsets.quadratic, best).coefficients
    # A term's contribution is the fraction of the rate that is lost without it. A smaller one than
    # SOLVER_ACCURACY could be the error of the solver that has made simulated data.
    fractions = contributions(search.term_sizes_of(best), search.library, coefficients)
    return {
        i for i in set(support) - set(best.support) if SOLVER_ACCURACY < fractions.flat[i] < SMALL_FRACTION
    }
