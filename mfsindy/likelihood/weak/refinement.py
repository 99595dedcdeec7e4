"""The iterated method of moments: the weights are renewed for the best law, and the search is repeated.

That goes on, through each `Stage` of the weights in turn, until the best law is the reference law for which
the weights were computed. The equation error is that law's own error, as a fraction of its rate.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mfsindy.likelihood.base import Fit, SearchStep
from mfsindy.likelihood.quadratic import Support
from mfsindy.likelihood.weak.score_tests import drop_needless_derivatives
from mfsindy.likelihood.weak.term_sizes import law_difference
from mfsindy.likelihood.weak.weighting import Stage, Weighting
from mfsindy.tuning import (
    LARGE_FRACTION,
    MEASUREMENT_ACCURACY,
    SMALL_FRACTION,
    WEAK_REWEIGHTINGS,
    WEAK_SETTLED_CHANGE,
    WEAK_SETTLED_ERROR_FRACTION,
    WEAK_SETTLED_PARAMETER_ERRORS,
    WEAK_STALLED_ERROR_RATIO,
)

if TYPE_CHECKING:
    from mfsindy.likelihood.weak.likelihood import WeakLikelihood


def iterate_weights(
    likelihood: "WeakLikelihood", fits: Sequence[Fit], search: SearchStep
) -> tuple["WeakLikelihood", list[Fit]]:
    """Return the likelihood whose final weights suit its best law, and its best fits, best first."""
    leaders = list(fits)
    tested: set[Support] = set()
    for stage in Stage:
        for _ in range(WEAK_REWEIGHTINGS):
            best, previous = leaders[0], likelihood.weighting
            if (
                stage > Stage.ROUGH
                and previous.equation_error < LARGE_FRACTION
                and best.support not in tested
            ):
                tested.add(best.support)
                best = drop_needless_derivatives(likelihood, best)
            if previous.stage >= stage and _weights_suit(likelihood, best):
                break
            likelihood = likelihood.reweighted(best, stage)
            if (
                likelihood.weighting.noise.assumes_correlation
                and not likelihood.data.noise.assumes_correlation
            ):
                # The fields so far were smoothed for other noise, which leaves some in the instruments.
                restarted = likelihood.restarted_with_present_noise()
                _, leaders = search(restarted, [best, *leaders])
                return iterate_weights(restarted, leaders, search)
            _, leaders = search(likelihood, [best, *leaders])
            if previous.stage == stage and _has_stalled(previous, likelihood.weighting):
                break
    return likelihood, leaders


def _has_stalled(previous: Weighting, present: Weighting) -> bool:
    """Return whether the equation error is large and hardly falls, so that no law in the library will do."""
    return present.equation_error > max(SMALL_FRACTION, WEAK_STALLED_ERROR_RATIO * previous.equation_error)


def _weights_suit(likelihood: "WeakLikelihood", fit: Fit) -> bool:
    """Return whether a fit has the reference law's terms, and values so close that its weights would do."""
    reference = likelihood.weighting.reference.fit
    if fit.support != reference.support:
        return False
    errors = np.sqrt(likelihood.weighting.noise.misspecification)
    allowed = np.where(
        errors > MEASUREMENT_ACCURACY, WEAK_SETTLED_ERROR_FRACTION * errors, WEAK_SETTLED_CHANGE
    )
    if not np.all(law_difference(likelihood.sizes, fit, reference) < allowed):
        return False
    parameters = slice(len(fit.support), None)  # among the fitted values
    standard_errors = np.linalg.norm(likelihood.deviance.covariance_root(fit), axis=1)[parameters]
    steps = (fit.theta - reference.theta)[fit.estimated_indices(likelihood.problem)][parameters]
    return bool(np.all(np.abs(steps) < WEAK_SETTLED_PARAMETER_ERRORS * standard_errors))
