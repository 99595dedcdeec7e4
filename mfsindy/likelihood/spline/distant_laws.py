"""A fair comparison of the best partial differential equation with one that has other derivatives.

A law is such an equation with a given set of terms, its support. Its solution, the field, is a spline on a
mesh. A fit minimises cost = Σ (sample - field)²/σ² + w² ∫ (the equation's residual)², which an `Objective`
evaluates. The deviance, -2 log likelihood, is the cost or an increasing function of it.

The meshes and the penalty weight w were adapted to the best law, which puts any other law at a disadvantage.
So both laws are refitted at a moderate w, on meshes that are refined for the other law. The effective degrees
of freedom of each field are added to its cost, since some laws leave the field freer to follow the noise than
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
    """Return the test that the other law is worse than the best, with the other law's new fit.

    The other law replaces a term of the best one, and `wald` is that term's Wald statistic. The meshes' error
    could account for a small fraction of the statistic, the mesh allowance. The result is None, and the usual
    comparison on the best law's meshes stands, if that allowance is below DECISIVE_SCORE_GAP (the difference
    of deviances that decides between two laws), or if the other law is worse by clearly more than the
    allowance.
    """
    mesh_allowance = MEASUREMENT_ACCURACY * wald
    if mesh_allowance < DECISIVE_SCORE_GAP:
        return None
    # Streamed parts of the domain are kept only as a quadratic in the coefficients. They cannot be refitted,
    # so the laws are first compared on the quadratic approximation, which includes them.
    if objective.streamed is not None and _quadratic_gap(objective, best, other) > mesh_allowance:
        return None

    # Cap w at SPLINE_COMPARISON_WEIGHT times the weight that fitting starts with.
    objective = objective.with_weight_times(
        min(1.0, SPLINE_COMPARISON_WEIGHT / objective.relative_weight.max())
    )
    best_refit = minimise(objective, best)
    warm_up = objective.with_weight_times(1 / SPLINE_COMPARISON_WEIGHT)
    # The other law starts from the best law's fields, which a fit keeps under the name `latent`.
    fit = minimise(warm_up, replace(other, latent=best_refit.fields), steps=SPLINE_WARM_UP_STEPS)
    margin = max(mesh_allowance, SPLINE_COMPARISON_ABANDON_MARGIN)
    fit = minimise(objective, fit, steps=SPLINE_COMPARISON_STEPS, abandon_above=best_refit.deviance + margin)
    if fit.cost > best_refit.cost + margin:
        return None
    objective, (fit, best_refit), _ = refine_to_tolerance(
        objective, [fit, best_refit], rounds=SPLINE_ROUGH_REFINEMENT_ROUNDS
    )
    best_refit = minimise(objective, best_refit)

    degrees = degrees_of_freedom.of_field(objective, fit)
    best_degrees = degrees_of_freedom.of_field(objective, best_refit)
    gap = fit.cost - best_refit.cost + degrees - best_degrees
    # The two laws' fields follow different parts of the noise, so the gap scatters like a chi-square.
    # `chance` is a few of its standard deviations.
    chance = SPLINE_COMPARISON_DEVIATIONS * math.sqrt(2 * max(degrees, best_degrees, 0))
    added_terms = (fit.coefficients != 0).astype(float) - (best.coefficients != 0).astype(float)
    # `extra_penalty` is added to each term's -2 log prior probability, and counts against a longer law.
    extra_penalty = np.sum(objective.extra_penalty * added_terms)
    critical_value = min(DECISIVE_SCORE_GAP + chance, mesh_allowance) - extra_penalty
    return Statistic(gap, critical_value=critical_value), fit


def _quadratic_gap(objective: Objective, best: SplineFit, other: SplineFit) -> float:
    """Return the other law's deviance less the best one's, on the quadratic approximation at the best."""
    refitted_parameters = objective.library.parameters_of(best.support)
    quadratic = objective.quadratic(best, np.union1d(best.support, other.support), refitted_parameters)
    return quadratic.minimum(other.support) - quadratic.minimum(best.support)
