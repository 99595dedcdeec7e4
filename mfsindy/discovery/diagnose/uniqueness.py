"""Checks of whether the chosen law, a system of differential equations, is the only one that fits the data.

Each check yields doubts, the findings that make the verdict `ambiguous`. A `Case` holds the law's fit (`best`),
its residuals' statistics, and the posterior probabilities of the models that compete with it.

A law's coefficients are an array (rows, terms) over the library, the list of possible terms. `term_sizes` holds
a matrix R (`gram_root`) for which RᵀR has the mean products of the terms on the fitted states. So the columns
of R have the same norms and angles as the terms.
"""

from collections.abc import Iterator

import numpy as np

from mfsindy.data.feedback import feedback_relations
from mfsindy.discovery.diagnose.case import Case
from mfsindy.discovery.diagnose.findings import Code, Finding, doubt
from mfsindy.discovery.select.collinear import is_nested
from mfsindy.discovery.select.varying_search import VaryingFit
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.quadratic import column_norms
from mfsindy.tuning import DECISIVE_SCORE_GAP, LARGE_FRACTION, SOLVER_ACCURACY, SUPPORTED_PROBABILITY


def check_uniqueness(case: Case) -> Iterator[Finding]:
    """Yield the doubts about a law that fits, in order of importance."""
    residuals = case.residuals
    if not case.best.converged:
        yield doubt(Code.NOT_CONVERGED)
    if residuals.degrees_of_freedom_per_sample > 1 - LARGE_FRACTION:
        yield doubt(Code.FIELD_INTERPOLATES)
    yield from _check_aliasing(case)
    if case.probability < SUPPORTED_PROBABILITY:
        _, (competitor, probability), *_ = case.probabilities.items()
        yield doubt(Code.COMPETITOR, **case.change(competitor), probability=probability)
    if residuals.assumes_correlation:
        yield doubt(Code.ASSUMED_CORRELATION)
    if residuals.noise_variance_fraction > LARGE_FRACTION:
        yield doubt(Code.NOISE_DRIVEN)


def _check_aliasing(case: Case) -> Iterator[Finding]:
    """Yield a doubt if other terms equal some of the law's on this data. Only the prior tells such laws apart."""
    search, best = case.search, case.best
    used = {
        str(x) for i in best.support for x in search.library.terms[i % len(search.library.terms)].free_symbols
    }
    for name, weights in feedback_relations(search.problem.runs).items():
        if used & {name, *weights}:
            yield doubt(Code.UNDETERMINED, feedback=(name, weights))
            return
    for law in filter(case.is_of_candidates, case.laws[1:]):
        if (
            law.deviance < DECISIVE_SCORE_GAP
            and not any(
                i % len(search.library.terms) in search.library.non_polynomial_forms
                for i in {*law.support} - {*best.support}
            )
            and _spans_the_terms_it_lacks(case, law.fit)
            and not is_nested(search, best.support, law.support)
        ):
            yield doubt(Code.UNDETERMINED, aliased=case.change(law))
            return


def _spans_the_terms_it_lacks(case: Case, other: Fit) -> bool:
    """Return whether the other law's terms can reproduce each term of the best law that the other lacks.

    A linear combination has to match the term on the fitted states, to the accuracy of a numerical solver.
    """
    library, gram_root = case.search.library, case.search.term_sizes.gram_root
    columns = gram_root / column_norms(gram_root)
    # Whether each equation has each term (equations, terms), in the best law and in the other.
    ours, theirs = (
        library.coefficients_by_state(library.zero_padded(fit.coefficients)) != 0
        for fit in (case.best, other)
    )
    residuals = []
    for equation, j in np.argwhere(ours & ~theirs):
        basis, _ = np.linalg.qr(columns[:, theirs[equation]])
        residuals.append(np.linalg.norm(columns[:, j] - basis @ (basis.T @ columns[:, j])))
    return bool(residuals and max(residuals) < SOLVER_ACCURACY)


def check_varying_coefficient(varying: VaryingFit) -> list[Finding]:
    """Return the doubt, if any, that is left by a search for a coefficient that varies with position.

    The best such law was compared with two alternatives, and its lead is by how much it scores better. One
    has constant coefficients, but may add terms that vary with the state or time; the most useful of those is
    the confounder. The other is the second-best choice of which coefficient varies. If the law has lost to
    the first alternative, the doubt is about the law with constant coefficients.
    """
    confounder = None if varying.confounder is None else str(varying.confounder)
    if varying.has_lost:
        return [doubt(Code.VARIES_WITH_STATE_OR_TIME, term=confounder)] if confounder else []
    chosen = varying.coefficient.name
    if varying.lead_over_constant < DECISIVE_SCORE_GAP:
        return [doubt(Code.OTHER_COEFFICIENT_MAY_VARY, chosen=chosen, term=confounder)]
    if varying.lead_over_second < DECISIVE_SCORE_GAP:
        other = None if varying.second is None else varying.second.name
        return [doubt(Code.OTHER_COEFFICIENT_MAY_VARY, chosen=chosen, other=other)]
    return []
