"""Score tests between laws with different derivatives.

Each law's derivatives respond to other frequencies of the noise, so weights that suit one law are unfair to
another. A score test therefore uses the weights of the null law, the one that lacks the terms in question.
Its statistic is the fall in deviance when those terms are added, with the moments of the two laws alone.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.statistics import Statistic
from mfsindy.likelihood.weak.deviance import Deviance
from mfsindy.likelihood.weak.reference import Reference
from mfsindy.likelihood.weak.term_sizes import law_difference
from mfsindy.tuning import (
    ABANDON_ROUGH_SCORE_GAP,
    DECISIVE_SCORE_GAP,
    LARGE_FRACTION,
    MEASUREMENT_ACCURACY,
    WEAK_SCORE_TEST_BUDGET,
)

if TYPE_CHECKING:
    from mfsindy.likelihood.weak.likelihood import WeakLikelihood


def score_test(likelihood: "WeakLikelihood", null: Fit, alternative: Fit) -> tuple[float, Fit]:
    """Return the null law's gain from the alternative's terms, and its fit, both under its own weights."""
    problem = likelihood.problem
    union = replace(null, support=tuple(sorted({*null.support, *alternative.support})))
    weighting = likelihood.weighting.under_null(likelihood.data, Reference(problem, null))
    moments = weighting.efficient_moments(union.estimated_indices(problem), WEAK_SCORE_TEST_BUDGET)
    deviance = Deviance.of(moments, weighting.reference, likelihood.sizes)
    null = deviance.minimise(null)
    return null.deviance - deviance.minimise(union).deviance, null


def compare_laws(
    likelihood: "WeakLikelihood", best: Fit, other: Fit, wald: float
) -> tuple[Statistic, Fit] | None:
    """Return the score test that another law needs the best one's terms, and the other law's fit.

    It replaces a term whose Wald statistic is `wald`. If it is far behind even for that, None is returned.
    """
    if likelihood.fit(other).deviance - best.deviance > ABANDON_ROUGH_SCORE_GAP + MEASUREMENT_ACCURACY * wald:
        return None
    # The first pass only corrects the other law's coefficients, on which its weights depend.
    _, other = score_test(likelihood, other, best)
    gain, other = score_test(likelihood, other, best)
    return Statistic(gain, DECISIVE_SCORE_GAP), other


def drop_needless_derivatives(likelihood: "WeakLikelihood", fit: Fit) -> Fit:
    """Return the law without the space derivatives whose score test does not pay for their penalty.

    A needless derivative can cancel the others' response to some frequencies of the noise. Under its own
    weights, that noise then counts as evidence for it. The highest derivatives are tested first, and one
    without which the law would be very different is kept untested.
    """
    prior = likelihood.prior
    orders = np.tile(likelihood.library.space_orders, len(fit.coefficients))
    derivatives = [i for i in fit.support if orders[i] and not prior.forced[i]]
    for index in sorted(derivatives, key=lambda i: -orders[i]):
        smaller = likelihood.fit(replace(fit, support=tuple(i for i in fit.support if i != index)))
        if np.all(law_difference(likelihood.sizes, smaller, fit) < LARGE_FRACTION):
            gain, smaller = score_test(likelihood, smaller, fit)
            if gain < prior.penalties[index]:
                fit = smaller
    return fit
