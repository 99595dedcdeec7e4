"""Score tests between PDEs that have different derivatives.

A law is a PDE with a given set of terms, its support, and a `Fit` is a law with estimates. Laws are fitted by
the generalised method of moments. The residuals r are the integrals of a law's left side less its right side
against test functions, and V is their covariance. Each estimated coefficient or nonlinear parameter θ_j has
one moment, g_j = z_jᵀ V⁻¹ r, where z_j = -∂r/∂θ_j on smoothed samples. The deviance gᵀ Cov(g)⁻¹ g serves as
-2 log likelihood.

The weights V⁻¹ are computed for one fit, the reference law. Each law's derivatives respond to different
frequencies of the noise, so weights that suit one law are unfair to another. A score test therefore uses the
weights of the null law, the one that lacks the terms in question. Its statistic is the fall in deviance when
those terms are added, with moments only for the terms of the two laws. In the constants named SCORE_GAP,
"score" has another sense: a law's deviance plus -2 log of its prior probability.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.statistics import Statistic
from mfsindy.likelihood.weak.deviance import Deviance
from mfsindy.likelihood.weak.reference import ReferenceLaw
from mfsindy.likelihood.weak.term_sizes import law_difference
from mfsindy.tuning import (
    ABANDON_UNFITTED_SCORE_GAP,
    DECISIVE_SCORE_GAP,
    LARGE_FRACTION,
    MEASUREMENT_ACCURACY,
    WEAK_SCORE_TEST_BUDGET,
)

if TYPE_CHECKING:
    from mfsindy.likelihood.weak.likelihood import WeakLikelihood


def score_test(likelihood: "WeakLikelihood", null: Fit, alternative: Fit) -> tuple[float, Fit]:
    """Return the fall in deviance when the alternative's terms join the null law's, and the null's new fit.

    Both are computed under the null law's weights.
    """
    problem = likelihood.problem
    union = replace(null, support=tuple(sorted({*null.support, *alternative.support})))
    weighting = likelihood.weighting.under_null(likelihood.data, ReferenceLaw(problem, null))
    # The budget limits the work of applying V⁻¹ by conjugate gradients. It is small, as there are many tests.
    moments = weighting.efficient_moments(union.estimated_indices(problem), WEAK_SCORE_TEST_BUDGET)
    # The terms' norms only scale the prior of any coefficient that varies over the domain.
    deviance = Deviance.of(moments, weighting.reference, likelihood.term_norms)
    null = deviance.minimise(null)
    return null.deviance - deviance.minimise(union).deviance, null


def compare_laws(
    likelihood: "WeakLikelihood", best: Fit, other: Fit, wald: float
) -> tuple[Statistic, Fit] | None:
    """Return the score test of whether another law needs the best law's terms, and the other law's fit.

    The other law replaces one term of the best law, and `wald` is that term's Wald statistic. None is
    returned, without a test, if the other law is far worse under the present weights.
    """
    # The present weights may be very unfair to the other law, so the gap allowed is wide. Besides that,
    # dropping the replaced term costs about its Wald statistic in deviance, and the grid or the sensors can
    # be off by the fraction `MEASUREMENT_ACCURACY`. So that fraction of the cost is allowed too.
    largest_gap = ABANDON_UNFITTED_SCORE_GAP + MEASUREMENT_ACCURACY * wald
    if likelihood.fit(other).deviance - best.deviance > largest_gap:
        return None
    # The first pass only corrects the other law's coefficients, on which its weights depend.
    _, other = score_test(likelihood, null=other, alternative=best)
    fall_in_deviance, other = score_test(likelihood, null=other, alternative=best)
    return Statistic(fall_in_deviance, critical_value=DECISIVE_SCORE_GAP), other


def drop_needless_derivatives(likelihood: "WeakLikelihood", fit: Fit) -> Fit:
    """Return the law without the space derivatives whose score statistic is below their penalty.

    A term's penalty is what including it adds to -2 log prior probability. A needless derivative can cancel
    the other derivatives' response to some frequencies of the noise. Under the weights of the law that
    includes it, that noise then counts as evidence for the derivative. The highest derivatives are tested
    first. A derivative is kept untested if the user requires it, or if the law would be very different
    without it.
    """
    prior = likelihood.prior
    # The order in space of each term, indexed like the support: by the flattened array (equations, terms).
    orders = np.tile(likelihood.library.space_orders, len(fit.coefficients))
    derivatives = [i for i in fit.support if orders[i] and not prior.forced[i]]
    for index in sorted(derivatives, key=lambda i: -orders[i]):
        smaller = likelihood.fit(replace(fit, support=tuple(i for i in fit.support if i != index)))
        # The change of each equation's right side, as a fraction of its left side.
        relative_changes = law_difference(likelihood.term_norms, smaller, fit)
        if np.all(relative_changes < LARGE_FRACTION):
            fall_in_deviance, smaller = score_test(likelihood, null=smaller, alternative=fit)
            if fall_in_deviance < prior.penalties[index]:
                fit = smaller
    return fit
