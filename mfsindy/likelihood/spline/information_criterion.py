"""The Bayesian information criterion of a given PDE, by which sweeps compare settings.

It is (Σ nₛ log σₛ² + k log n)/n for k coefficients and n samples, of which state s has nₛ with the mean
squared residual σₛ². The field, the states as functions of time and space, is a spline on each patch (box) of
the domain. It minimises the `objective`: the squared residuals of the samples, plus those of the equation
with the weight w. A rate is an equation's left-hand side, and a surrogate a Gaussian process fitted to a
state.
"""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.spline import (
    partition,
)
from mfsindy.likelihood.spline.field_problem import FieldProblem
from mfsindy.likelihood.spline.first_fits import first_objective
from mfsindy.likelihood.spline.gauss_newton import minimise
from mfsindy.likelihood.spline.noise_level import residual_squares, sample_counts
from mfsindy.likelihood.spline.objective import SplineFit
from mfsindy.likelihood.spline.refinement import (
    refine_to_tolerance,
)
from mfsindy.tuning import (
    SPLINE_BIC_TOLERANCE,
    SPLINE_FIELD_ONLY_STEPS,
    SPLINE_ROUGH_REFINEMENT_ROUNDS,
    SPLINE_WEIGHT_STEP,
)


def bic_per_sample(problem: Problem, coefficients: Array) -> float:
    """Return the Bayesian information criterion of a PDE with given coefficients, per sample.

    The criterion is used to compare the surrogates' kernels. Only the field is fitted. The equation is
    allowed an error of a fixed fraction of its rate, and not the surrogates' error, which would differ
    between the kernels.
    """
    problem = FieldProblem.of(problem)
    objective = first_objective(problem, partition.divide(problem, partition.first_widths(problem)))
    fit = SplineFit.of(problem, coefficients, [patch.surrogate_field() for patch in objective.patches])
    rates = np.sqrt(np.mean([(each.rate**2).mean(1) for each in objective.linearise(fit)], 0))
    # `first_tolerance` is the equation's error that `objective` allows, so this is the factor on its w.
    relative_weight = problem.first_tolerance / (SPLINE_BIC_TOLERANCE * np.where(rates > 0, rates, 1.0))
    # Reach that weight in two stages.
    for factor in (np.minimum(relative_weight, SPLINE_WEIGHT_STEP), relative_weight):
        fit = minimise(
            objective.with_weight_times(factor), fit, steps=SPLINE_FIELD_ONLY_STEPS, field_only=True
        )
    objective, (fit,), _ = refine_to_tolerance(
        objective.with_weight_times(relative_weight),
        [fit],
        field_only=True,
        rounds=SPLINE_ROUGH_REFINEMENT_ROUNDS,
    )
    counts = sample_counts(objective).sum(0)
    deviance = counts @ np.log(residual_squares(objective, fit).sum(0) / counts + problem.noise_floor**2)
    return float((deviance + np.count_nonzero(coefficients) * np.log(counts.sum())) / counts.sum())
