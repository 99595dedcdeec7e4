"""A fair comparison of the best PDE with one that has other derivatives.

The meshes and the penalty weight were adapted to the best law, which puts any other at a disadvantage. So
both are refitted at a moderate weight, on meshes that are refined for the other law. The effective degrees of
freedom of each field are added to its cost, since some laws leave the field freer to follow the noise than
others.
"""

import math
from dataclasses import replace

import numpy as np

from mfsindy.likelihood.spline import degrees_of_freedom
from mfsindy.likelihood.spline.gauss_newton import minimise
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.likelihood.spline.refinement import refine_to_tolerance
from mfsindy.likelihood.statistics import Statistic
from mfsindy.tuning import (
    DECISIVE_SCORE_GAP,
    MEASUREMENT_ACCURACY,
    SPLINE_COMPARISON_ABANDON_MARGIN,
    SPLINE_COMPARISON_DEVIATIONS,
    SPLINE_COMPARISON_STEPS,
    SPLINE_COMPARISON_WEIGHT,
    SPLINE_ROUGH_REFINEMENT_ROUNDS,
    SPLINE_WARM_UP_STEPS,
)


def compare(
    objective: Objective, best: SplineFit, other: SplineFit, wald: float
) -> tuple[Statistic, SplineFit] | None:
    """Return the test that the other law is worse than the best, and its fit, or None if that is clear.

    The other law replaces a term whose Wald statistic is `wald`. The meshes' error could account for a small
    fraction of that statistic. Where this is below a clear lead, the usual comparison stands.
    """
    mesh_allowance = MEASUREMENT_ACCURACY * wald
    if mesh_allowance < DECISIVE_SCORE_GAP:
        return None
    # Streamed patches cannot be refitted, so their quadratic has to speak for them.
    if objective.streamed is not None and _quadratic_gap(objective, best, other) > mesh_allowance:
        return None

    objective = objective.with_weight_times(
        min(1.0, SPLINE_COMPARISON_WEIGHT / objective.relative_weight.max())
    )
    reference = minimise(objective, best)
    warm_up = objective.with_weight_times(1 / SPLINE_COMPARISON_WEIGHT)
    fit = minimise(warm_up, replace(other, latent=reference.fields), steps=SPLINE_WARM_UP_STEPS)
    margin = max(mesh_allowance, SPLINE_COMPARISON_ABANDON_MARGIN)
    fit = minimise(objective, fit, steps=SPLINE_COMPARISON_STEPS, abandon_above=reference.deviance + margin)
    if fit.cost > reference.cost + margin:
        return None
    objective, (fit, reference), _ = refine_to_tolerance(
        objective, [fit, reference], rounds=SPLINE_ROUGH_REFINEMENT_ROUNDS
    )
    reference = minimise(objective, reference)

    degrees = degrees_of_freedom.of_field(objective, fit)
    reference_degrees = degrees_of_freedom.of_field(objective, reference)
    gap = fit.cost - reference.cost + degrees - reference_degrees
    # Two PDEs follow different parts of the noise, so the gap scatters like a chi-square.
    chance = SPLINE_COMPARISON_DEVIATIONS * math.sqrt(2 * max(degrees, reference_degrees, 0))
    added_terms = (fit.coefficients != 0).astype(float) - (best.coefficients != 0).astype(float)
    extra_penalty = np.sum(objective.extra_penalty * added_terms)
    return Statistic(gap, min(DECISIVE_SCORE_GAP + chance, mesh_allowance) - extra_penalty), fit


def _quadratic_gap(objective: Objective, best: SplineFit, other: SplineFit) -> float:
    """Return the other law's deviance less the best one's, on the quadratic approximation at the best."""
    refitted = objective.library.parameters_of(best.support)
    quadratic = objective.quadratic(best, np.union1d(best.support, other.support), refitted)
    return quadratic.minimum(other.support) - quadratic.minimum(best.support)
