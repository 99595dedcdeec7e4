"""Checks of whether the chosen law, a system of differential equations, is the only one that fits the data.

Each check returns a doubt, a finding that makes the verdict `ambiguous`, or None. A `Case` holds the law's
fit (`best`), its residuals' statistics, and its competitors: other laws that fit about as well, the least
ruled out first.

A law's coefficients c are an array (rows, terms) over the library, the list of possible terms. A row is an
equation, or a flow such as a reaction, which enters several equations. The support is the set of estimated
terms, as indices into the flattened c. The score, lower being better, is the deviance (-2 log likelihood)
plus the penalty (-2 log prior probability). A difference in score of DECISIVE_SCORE_GAP counts as clear.

A rate is an equation's left-hand side, the time derivative. A term's contribution is the fraction of the rate
that the other terms could not make up without it. `term_sizes` holds the root mean squares of the rates
(`rate_sizes`), and a matrix R (`gram_root`) for which RᵀR has the mean products of the terms on the fitted
states. So the columns of R have the same norms and angles as the terms.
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
    """Return a doubt if the fitted states have nearly as many degrees of freedom as there are samples."""
    freedom_per_sample = case.residuals.degrees_of_freedom_per_sample
    return doubt(Code.FIELD_INTERPOLATES) if freedom_per_sample > MOST_INTERPOLATED_FRACTION else None


def check_competitors(case: Case) -> Finding | None:
    """Return a doubt if the data does not rule out the closest competitor, saying why it does not."""
    if not (case.competitors and case.competitors[0].margin < 0):  # a negative margin: not ruled out
        return None
    closest, prior = case.competitors[0], case.search.prior
    ours, theirs = set(case.best.support), set(closest.fit.support)
    deficit = closest.delta_score  # the competitor's score less the best law's
    change = {
        "added": case.names(theirs - ours),
        "removed": case.names(ours - theirs),
        "collinear": closest.is_collinear or _spans_the_terms_it_lacks(case, closest.fit),
    }
    if deficit < DECISIVE_SCORE_GAP:
        return doubt(Code.CLOSE_COMPETITOR, **change)
    penalty = prior.penalty(closest.fit.support) - prior.penalty(case.best.support)
    if penalty > 0:
        return doubt(
            Code.COMPETITOR_BEHIND_BY_PRIOR, **change, delta_score=deficit, penalty=min(penalty, deficit)
        )
    return doubt(Code.COMPETITOR_BEHIND_BY_CHANCE, **change, delta_score=deficit)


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
    return doubt(Code.NOISE_DRIVEN) if case.residuals.noise_variance_fraction > LARGE_FRACTION else None


def check_unused_terms(case: Case) -> Finding | None:
    """Return a doubt if the confidence interval of an unused linear term allows a large part of a rate.

    The interval reaches UPPER_LIMIT_ERRORS standard errors each way. With few samples, what a law misses
    passes for noise. Then the largest contribution that the interval allows is checked too, for every unused
    term, linear or not.
    """
    search, best, library = case.search, case.best, case.search.library
    subsets = search.subset_selection(best)
    quadratic = subsets.quadratic  # the deviance near the fit: constant + |response - design (scales · c)|²
    # The closure adds the terms that shifting a variable far from zero would bring in, as x² brings in x.
    unused = subsets.unused(search.prior.with_implied_terms(best.support))
    # With flows, or operators such as ∇²u that are sums of other terms, an unused term may be a combination
    # of the law's terms, which is nothing new.
    if library.flows is not None or library.operators:
        unused = unused[[not spans(library, best.support, [i]) for i in unused.tolist()]]
    if not len(unused):
        return None
    # Regress the design's unused columns, and the response, on the columns of the law's terms.
    residuals = Projection.of(quadratic, best.support, unused).residuals
    term_residuals, response_residual = residuals[:, :-1], residuals[:, -1]
    norms = np.linalg.norm(term_residuals, axis=0)
    standard_errors = 1 / (norms * quadratic.column_norms[unused])  # of each coefficient, if it were added
    rows, terms = np.divmod(unused, len(library.terms))
    # The root mean square of each term, with the variables that have a large mean measured from that mean.
    centred_sizes = column_norms(search.term_sizes.gram_root @ search.problem.centring.centred)
    fractions = (
        UPPER_LIMIT_ERRORS * standard_errors * centred_sizes[terms] / search.term_sizes.rate_sizes[rows]
    )
    is_linear = library.complexity[terms] <= 1  # the complexity is about a term's degree
    fractions = np.where(is_linear, fractions, 0)
    if search.has_few_samples(best):
        z_scores = np.abs(response_residual @ term_residuals) / norms
        limits = (z_scores + UPPER_LIMIT_ERRORS) * standard_errors
        per_unit_coefficient = contributions_if_added(search.term_sizes, best.coefficients).flat[unused]
        fractions = np.fmax(fractions, limits * per_unit_coefficient)
    if not fractions.max() > LARGE_FRACTION:
        return None
    (term,) = case.names([int(unused[fractions.argmax()])])
    return doubt(Code.TERM_NOT_RULED_OUT, term=term, fraction=float(fractions.max()))


def check_varying_diffusivity(case: Case) -> Finding | None:
    """Return a doubt if a diffusivity that varies with position fits as well in place of some term."""
    return doubt(Code.DIFFUSIVITY_MAY_VARY) if case.lack_of_fit.diffusivity_may_vary else None


# In order of importance. Only the first doubt is reported.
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
