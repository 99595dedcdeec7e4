"""Runs the checks of a law, the differential equations that a search has selected for the data.

They ask three questions: is the law adequate (`adequacy`), is it the only one (`uniqueness`), and are its
parameters determined (`identifiability`)? The second is only asked of a law that is adequate, and such a law
also gets findings that describe it.

A law's support is the set of its estimated terms, as indices into the flattened coefficients.
`case.unexplained` is the residual of the worst equation, as a fraction of its rate, the time derivative on
its left-hand side.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mfsindy.discovery.diagnose.adequacy import note_differing_parts
from mfsindy.discovery.diagnose.case import Case
from mfsindy.discovery.diagnose.findings import Code, Finding, context
from mfsindy.discovery.diagnose.uniqueness import check_feedback, check_uniqueness
from mfsindy.discovery.diagnose.verdict import Diagnosis
from mfsindy.discovery.select.contributions import contributions
from mfsindy.model.candidates.neighbouring_terms import varying_diffusion_terms
from mfsindy.tuning import DECISIVE_SCORE_GAP, NEGLIGIBLE_TERM_SEARCH_STEPS, SMALL_FRACTION, SOLVER_ACCURACY


def diagnose(case: Case, misfits: Sequence[Finding]) -> Diagnosis:
    """Return the findings about a law, given what `check_adequacy` has found."""
    findings = [*note_differing_parts(case), *misfits, *check_feedback(case)]
    if misfits:
        return Diagnosis(findings, case.unexplained)
    findings += [*check_uniqueness(case), *_description(case)]
    # A coefficient that varies with position leaves smooth residuals under a law with constant ones. So it is
    # worth trying if the residuals are correlated although the samples' own spectrum looks white, or if a law
    # with a varying diffusivity fits as well in place of some term.
    library, ours = case.search.library, set(case.best.support)
    varying = np.isin(np.array(library.terms), varying_diffusion_terms(library.variables))
    may_vary = case.residuals.assumes_correlation or any(
        law.deviance < DECISIVE_SCORE_GAP
        and law.fit.coefficients[:, varying].any()
        and ours - set(law.support)
        for law in case.laws
    )
    return Diagnosis(findings, case.unexplained, coefficient_may_vary=bool(may_vary))


def _description(case: Case) -> Iterator[Finding]:
    """Yield findings on how much a law that fits explains, and on the range of the data behind it."""
    yield context(
        Code.EXPLAINED, unexplained=max([case.unexplained, *(x.size for x in case.discrepancies.small)])
    )
    for small in case.discrepancies.small:
        if small.score < -DECISIVE_SCORE_GAP and small.size > SOLVER_ACCURACY:
            yield context(Code.SMALL_DISCREPANCY, name=small.alternative.name, size=small.size)
    if negligible := _significant_but_negligible(case):
        yield context(Code.NEGLIGIBLE_TERMS, terms=case.names(negligible))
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
