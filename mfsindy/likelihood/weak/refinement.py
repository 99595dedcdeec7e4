"""The iterated method of moments: the weights are renewed for the best law, and the search is repeated.

A law is a PDE with a given set of terms, its support, and a `Fit` is a law with estimates θ: the
coefficients, followed by any nonlinear parameters. The weights are the inverse covariance of the residuals
under one fit, the reference law. They pass through three stages, from rough (the diagonal alone) to final. In
each stage, reweighting and searching alternate until the best law is the reference law.

The equation error is the part of the reference law's residuals that noise does not explain, as a fraction of
the rate (the left-hand side) in the worst equation. The misspecification is the square of that fraction, for
each equation.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mfsindy.likelihood.base import Fit, SearchStep
from mfsindy.likelihood.quadratic import Support
from mfsindy.likelihood.weak.score_tests import drop_needless_derivatives
from mfsindy.likelihood.weak.term_sizes import law_difference
from mfsindy.likelihood.weak.weighting import ResidualWeighting, Stage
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
    """Return the likelihood whose final weights suit its best law, and its best fits, best first.

    `search` continues the selection of terms from some fits. It returns a likelihood and its best fits.
    """
    best_fits = list(fits)
    tested_supports: set[Support] = set()
    for stage in Stage:
        for _ in range(WEAK_REWEIGHTINGS):
            best, previous = best_fits[0], likelihood.weighting
            # When the law is roughly right, its terms with space derivatives are tested, once per support.
            if (
                stage > Stage.ROUGH
                and previous.equation_error < LARGE_FRACTION
                and best.support not in tested_supports
            ):
                tested_supports.add(best.support)
                best = drop_needless_derivatives(likelihood, best)
            if previous.stage >= stage and _weights_suit(likelihood, best):
                break
            likelihood = likelihood.reweighted(best, stage)
            if (
                likelihood.weighting.noise.correlation_is_from_residuals
                and not likelihood.data.noise.correlation_is_from_residuals
            ):
                # The residuals have revealed correlated noise that the samples alone did not show. The
                # samples were smoothed without allowing for it, so some of it remains in the instrumental
                # variables, which are computed from the smoothed samples. So everything starts again.
                restarted = likelihood.restarted_with_present_noise()
                _, best_fits = search(restarted, [best, *best_fits])
                return iterate_weights(restarted, best_fits, search)
            _, best_fits = search(likelihood, [best, *best_fits])
            if previous.stage == stage and _has_stalled(previous, likelihood.weighting):
                break
    return likelihood, best_fits


def _has_stalled(previous: ResidualWeighting, present: ResidualWeighting) -> bool:
    """Return whether the equation error is large and hardly falls, so that no choice of terms will do."""
    return present.equation_error > max(SMALL_FRACTION, WEAK_STALLED_ERROR_RATIO * previous.equation_error)


def _weights_suit(likelihood: "WeakLikelihood", fit: Fit) -> bool:
    """Return whether a fit has the reference law's terms, and a θ so close that the weights can stay."""
    reference = likelihood.weighting.reference.fit
    if fit.support != reference.support:
        return False
    equation_errors = np.sqrt(likelihood.weighting.noise.misspecification)
    # The right-hand sides may differ by a small fraction of the rate. If the law's own error is more than an
    # instrument's inaccuracy, the limit is a fraction of that error instead.
    allowed = np.where(
        equation_errors > MEASUREMENT_ACCURACY,
        WEAK_SETTLED_ERROR_FRACTION * equation_errors,
        WEAK_SETTLED_CHANGE,
    )
    if not np.all(law_difference(likelihood.term_norms, fit, reference) < allowed):
        return False
    # The nonlinear parameters have to be within a few standard errors of where they were linearised.
    parameters = slice(len(fit.support), None)  # among the estimates, they follow the coefficients
    standard_errors = np.linalg.norm(likelihood.deviance.covariance_root(fit), axis=1)[parameters]
    steps = (fit.theta - reference.theta)[fit.estimated_indices(likelihood.problem)][parameters]
    return bool(np.all(np.abs(steps) < WEAK_SETTLED_PARAMETER_ERRORS * standard_errors))
