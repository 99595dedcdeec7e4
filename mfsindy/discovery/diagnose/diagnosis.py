"""Runs the checks of a selected law: is it adequate, and is it the only one?

In each group the checks are in order of importance, and stop at the first finding. The later ones would
mostly find the same fault again. Whether the parameters are determined is checked in `identifiability`,
once their covariance is known.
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
    findings = _first_finding([adequacy.note_differing_parts], case)
    if misfits := _first_finding(adequacy.CHECKS, case):
        return Diagnosis(findings + misfits, case.unexplained)
    findings += _first_finding(uniqueness.CHECKS, case)
    findings += _description(case)
    may_vary = case.residuals.assumes_correlation or case.lack_of_fit.diffusivity_may_vary
    return Diagnosis(findings, case.unexplained, may_vary)


def _first_finding(checks: Iterable[Check], case: Case) -> list[Finding]:
    for check in checks:
        if finding := check(case):
            return [finding]
    return []


def _description(case: Case) -> Iterator[Finding]:
    """Yield what a law that fits explains, and over what range of its variables it was seen."""
    if case.unexplained <= NEGLIGIBLE_RESIDUAL:
        yield context(Code.EXPLAINS_ALL)
    elif case.unexplained <= MOSTLY_RANDOM_FRACTION:
        yield context(Code.EXPLAINS_MOST, unexplained=case.unexplained)
    else:
        yield context(Code.EXPLAINS_MEAN)
    if negligible := _significant_but_negligible(case):
        yield context(Code.NEGLIGIBLE_TERMS, terms=case.names(negligible))
    if case.terms_were_searched:
        yield Finding(Code.NO_COMPETITOR, Severity.SUPPORT)
    runs, ranges = case.search.problem.runs, {}
    for name in (*runs[0].states, *case.search.library.variables.inputs):
        values = np.concatenate([{**run.states, **run.inputs}[name].values for run in runs])
        ranges[name] = float(values.min()), float(values.max())
    yield context(Code.OBSERVED_RANGE, ranges=ranges)


def _significant_but_negligible(case: Case) -> set[int]:
    """Return the terms that the data clearly shows, and that the law lacks only because they are small."""
    search, best, subsets = case.search, case.best, case.search.subsets(case.best)
    scores = subsets.explore([best.support], NEGLIGIBLE_TERM_SEARCH_STEPS)
    support = next(iter(scores))
    if not scores[support] < scores[best.support] - DECISIVE_SCORE_GAP:
        return set()
    coefficients = search.start_for(support, subsets.quadratic, best).coefficients
    fractions = contributions(search.term_sizes_of(best), search.library, coefficients)
    return {
        i for i in set(support) - set(best.support) if SOLVER_ACCURACY < fractions.flat[i] < SMALL_FRACTION
    }
