"""Checks of whether the chosen law, a system of differential equations, is the only one that fits the data.

Each check yields doubts, the findings that make the verdict `ambiguous`. A `Case` holds the law's fit
(`best`), its residuals' statistics, and the posterior probabilities of the models that compete with it. A
law's support is the set of its terms, and its deviance is -2 log likelihood.
"""

from collections.abc import Iterable, Iterator
from itertools import compress, islice

import numpy as np

from mfsindy.data.feedback import feedback_relations
from mfsindy.discovery.diagnose.case import Case
from mfsindy.discovery.diagnose.findings import Code, Finding, doubt
from mfsindy.discovery.select.collinear import is_nested
from mfsindy.discovery.select.varying_search import VaryingFit
from mfsindy.model.candidates.library import Library
from mfsindy.tuning import DECISIVE_SCORE_GAP, LARGE_FRACTION, SMALL_FRACTION, SUPPORTED_PROBABILITY


def check_uniqueness(case: Case) -> Iterator[Finding]:
    """Yield the doubts about a law that fits, in order of importance."""
    residuals = case.residuals
    if not case.best.converged:
        yield doubt(Code.NOT_CONVERGED)
    if residuals.degrees_of_freedom_per_sample > 1 - LARGE_FRACTION:
        yield doubt(Code.FIELD_INTERPOLATES)
    yield from islice(_check_aliasing(case), 1)
    if case.probability < SUPPORTED_PROBABILITY:
        _, (competitor, probability), *_ = case.probabilities.items()
        yield doubt(Code.COMPETITOR, **case.change(competitor), probability=probability)
    if case.discrepancies.untested:
        yield doubt(Code.UNTESTED, equations=case.discrepancies.untested)
    if residuals.assumes_correlation:
        yield doubt(Code.ASSUMED_CORRELATION)
    if residuals.noise_variance_fraction > LARGE_FRACTION:
        yield doubt(Code.NOISE_DRIVEN)


def check_feedback(case: Case) -> Iterator[Finding]:
    """Yield a doubt if the law has a variable that an input follows at every sample, or has that input."""
    used = _variables(case.search.library, case.best.support)
    for name, weights in feedback_relations(case.search.problem.runs).items():
        if used & {name, *weights}:
            yield doubt(Code.UNDETERMINED, feedback=(name, weights))


def _check_aliasing(case: Case) -> Iterator[Finding]:
    """Yield a doubt for each law that fits as well with other terms in place of one that is known precisely.

    The prior must not decide this. Such a coincidence is likely to be the other law's doing, as the circle of
    a limit cycle or the shape of a soliton is. It is no coincidence that functions, other powers of the same
    variables, or a variable that hardly changes can imitate a term over a narrow range.
    """
    search, library, (law, *others) = case.search, case.search.library, case.laws
    wald = law.fit.coefficients.flat[list(law.support)] ** 2 / np.sum(law.root**2, 1)
    precise = set(compress(law.support, wald * SMALL_FRACTION**2 > DECISIVE_SCORE_GAP))
    for other in filter(case.is_of_candidates, others):
        if other.deviance < DECISIVE_SCORE_GAP and (
            removed := _variables(library, precise.difference(other.support))
        ):
            added = set(other.support).difference(law.support)
            has_function = any(i % len(library.terms) in library.non_polynomial_forms for i in added)
            if _variables(library, added) - removed and not (
                has_function or is_nested(search, law.support, other.support)
            ):
                yield doubt(Code.UNDETERMINED, aliased=case.change(other))


def _variables(library: Library, indices: Iterable[int]) -> set[str]:
    return {str(x) for i in indices for x in library.terms[i % len(library.terms)].free_symbols}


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
