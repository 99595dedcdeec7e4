"""Is it the only law that fits? Each check returns the doubt that it finds, or None.

A doubt makes the verdict `ambiguous`. A term's contribution is the fraction of its equation's rate that the
other terms could not make up.
"""

import numpy as np

from mfsindy.discovery.diagnose.case import Case
from mfsindy.discovery.diagnose.findings import Code, Finding, doubt
from mfsindy.discovery.select.contributions import contributions_if_added
from mfsindy.discovery.select.subsets import Projection
from mfsindy.discovery.select.varying_search import VaryingFit
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.quadratic import column_norms
from mfsindy.model.candidates.linear_dependence import spans
from mfsindy.tuning import (
    DECISIVE_SCORE_GAP,
    LARGE_FRACTION,
    MOST_INTERPOLATED_FRACTION,
    SOLVER_ACCURACY,
    UPPER_LIMIT_ERRORS,
)


def check_convergence(case: Case) -> Finding | None:
    """Return a doubt if the best fit has not converged."""
    return None if case.best.converged else doubt(Code.NOT_CONVERGED)


def check_interpolation(case: Case) -> Finding | None:
    """Return a doubt if the fitted field has nearly as many degrees of freedom as there are samples."""
    return (
        doubt(Code.FIELD_INTERPOLATES) if case.residuals.interpolated > MOST_INTERPOLATED_FRACTION else None
    )


def check_competitors(case: Case) -> Finding | None:
    """Return a doubt if the data does not rule out the closest competitor, saying why it does not."""
    if not (case.competitors and case.competitors[0].margin < 0):
        return None
    closest, prior = case.competitors[0], case.search.prior
    ours, theirs, lag = set(case.best.support), set(closest.fit.support), closest.delta_score
    change = {
        "added": case.names(theirs - ours),
        "removed": case.names(ours - theirs),
        "collinear": closest.is_collinear or _spans_the_terms_it_lacks(case, closest.fit),
    }
    if lag < DECISIVE_SCORE_GAP:
        return doubt(Code.CLOSE_COMPETITOR, **change)
    penalty = prior.penalty(closest.fit.support) - prior.penalty(case.best.support)
    if penalty > 0:
        return doubt(Code.COMPETITOR_BEHIND_BY_PRIOR, **change, delta_score=lag, penalty=min(penalty, lag))
    return doubt(Code.COMPETITOR_BEHIND_BY_CHANCE, **change, delta_score=lag)


def _spans_the_terms_it_lacks(case: Case, other: Fit) -> bool:
    """Return whether each term that the other law lacks is a combination of its own, on the fitted states."""
    library, columns = (
        case.search.library,
        case.search.term_sizes.gram_root / column_norms(case.search.term_sizes.gram_root),
    )
    ours, theirs = (library.by_state(library.padded(fit.coefficients)) != 0 for fit in (case.best, other))
    residuals = []
    for equation, j in np.argwhere(ours & ~theirs):
        basis = np.linalg.qr(columns[:, theirs[equation]])[0]
        residuals.append(np.linalg.norm(columns[:, j] - basis @ (basis.T @ columns[:, j])))
    return bool(residuals and max(residuals) < SOLVER_ACCURACY)


def check_for_power_series(case: Case) -> Finding | None:
    """Return a doubt if two terms may be the start of a function's power series."""
    series = case.lack_of_fit.possible_power_series()
    if series is None:
        return None
    first, second, third = series
    return doubt(Code.POWER_SERIES, terms=case.names([first, second]), following=case.names([third])[0])


def check_assumed_correlation(case: Case) -> Finding | None:
    """Return a doubt if the fit needs correlated noise that the samples alone do not show."""
    return doubt(Code.ASSUMED_CORRELATION) if case.residuals.assumes_correlation else None


def check_noise_driven(case: Case) -> Finding | None:
    """Return a doubt if correlated noise or process noise accounts for much of a state's variance."""
    return doubt(Code.NOISE_DRIVEN) if case.residuals.noise_driven > LARGE_FRACTION else None


def check_unused_terms(case: Case) -> Finding | None:
    """Return a doubt if the confidence interval of an unused linear term allows a large part of a rate.

    With few samples, what a law misses passes for noise, so there the contribution of any term counts too.
    """
    search, best, library = case.search, case.best, case.search.library
    subsets = search.subsets(best)
    unused = subsets.unused(search.prior.closure(best.support))
    if library.flows is not None or library.operators:  # a combination of the law's own terms is nothing new
        unused = unused[[not spans(library, best.support, [i]) for i in unused.tolist()]]
    if not len(unused):
        return None
    residuals = Projection.of(subsets.quadratic, best.support, unused).residuals
    norms = np.linalg.norm(residuals[:, :-1], axis=0)
    errors = 1 / (norms * subsets.quadratic.scales[unused])  # of each coefficient, if it were added
    rows, terms = np.divmod(unused, len(library.terms))
    centred_sizes = column_norms(search.term_sizes.gram_root @ search.problem.centring.centred)
    fractions = UPPER_LIMIT_ERRORS * errors * centred_sizes[terms] / search.term_sizes.rate_sizes[rows]
    fractions = np.where(library.complexity[terms] <= 1, fractions, 0)
    if search.has_few_samples(best):
        z_scores = np.abs(residuals[:, -1] @ residuals[:, :-1]) / norms
        limits = (z_scores + UPPER_LIMIT_ERRORS) * errors
        per_unit = contributions_if_added(search.term_sizes, best.coefficients).flat[unused]
        fractions = np.fmax(fractions, limits * per_unit)
    if not fractions.max() > LARGE_FRACTION:
        return None
    (term,) = case.names([int(unused[fractions.argmax()])])
    return doubt(Code.TERM_NOT_RULED_OUT, term=term, fraction=float(fractions.max()))


def check_varying_diffusivity(case: Case) -> Finding | None:
    """Return a doubt if a diffusivity that varies with position fits as well in place of some term."""
    return doubt(Code.DIFFUSIVITY_MAY_VARY) if case.lack_of_fit.diffusivity_may_vary else None


CHECKS = (
    check_convergence,
    check_interpolation,
    check_competitors,
    check_for_power_series,
    check_assumed_correlation,
    check_noise_driven,
    check_unused_terms,
    check_varying_diffusivity,
)


def check_varying_coefficient(varying: VaryingFit) -> list[Finding]:
    """Return the doubt that a search for a varying coefficient leaves, if it leaves any.

    If the varying coefficient has lost, the doubt is about the law with constant coefficients.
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
