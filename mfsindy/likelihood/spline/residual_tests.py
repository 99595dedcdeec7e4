"""Statistics of what a partial differential equation leaves unexplained: in itself, in the samples, by patch.

Each state (unknown function) has an equation rate = Σ coefficient·term, where the rate is its time
derivative. The states are fitted as splines, together called the field, on each patch (box) of the domain.
Some patches are held in memory. Any others are streamed: they were fitted one at a time and dropped. A
surrogate is the Gaussian process that smooths a state's samples without any equation.

An equation's penalty is w² ∫ (its residual)², where w is the penalty weight, and its null penalty is w² ∫
rate². The square root of their ratio is the residual as a fraction of the rate. A `PartComparison` says how
far one patch departs from the equations, as a fraction of the rate, with a test of that departure.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.quadratic import gram_root, triangular_inverse
from mfsindy.likelihood.spline import degrees_of_freedom
from mfsindy.likelihood.spline.noise_level import residual_squares, sample_counts
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.likelihood.statistics import (
    PartComparison,
    ResidualSummary,
    Statistic,
    likelihood_ratio,
    noise_ratio,
)
from mfsindy.tuning import (
    MEASUREMENT_ACCURACY,
    SPLINE_FEW_SAMPLES,
    SPLINE_PATCH_TEST_RIDGE,
    SPLINE_SPARSE_DENSITY,
)


def summarise(
    objective: Objective, fit: SplineFit, streamed: Sequence[PartComparison], *, is_systematic: bool
) -> ResidualSummary:
    """Return the statistics of a fit's residuals, given the comparisons made for the streamed patches.

    `is_systematic` says that the samples rejected a higher penalty weight, so that the equations' residuals
    are not merely what the present weight allows.
    """
    unexplained = _unexplained_fractions(objective, fit)
    systematic = Statistic(
        float(unexplained.max()) if is_systematic else 0.0, critical_value=MEASUREMENT_ACCURACY
    )
    interpolated = 0.0  # the fraction of the samples that the field uses up; only computed if they are few
    if objective.residual_degrees_of_freedom <= SPLINE_FEW_SAMPLES:
        interpolated = degrees_of_freedom.of_field(objective, fit) / sample_counts(objective).sum()
    parts = [*streamed, *_compare_patches(objective, fit)]
    ratios = noise_ratios(objective, fit)
    return ResidualSummary(
        unexplained, systematic, ratios, degrees_of_freedom_per_sample=interpolated, parts=parts
    )


def _unexplained_fractions(objective: Objective, fit: SplineFit) -> Array:
    """Return the residual of each equation, as a fraction of its rate.

    An equation without terms leaves all of its rate, however small. So its residual is compared with a
    typical rate instead: the state's scale divided by the surrogates' length scale in time, once for each
    order of the time derivative.
    """
    problem, linearisations = objective.problem, objective.linearise(fit)
    time_scale = problem.length_scales[0] ** problem.library.variables.time_order
    typical = (objective.weights.penalty_weight * problem.state_scale / time_scale) ** 2 * objective.volume
    null_penalties = np.sum([each.null_penalties for each in linearisations], 0)
    null_penalties = np.where(fit.coefficients.any(1), null_penalties, typical)
    penalties = np.sum([each.equation_penalties for each in linearisations], 0)
    return np.sqrt(penalties / null_penalties.clip(1e-300))


def noise_ratios(objective: Objective, fit: SplineFit) -> list[Statistic]:
    """Return the test of each state's residuals against the noise that its surrogate has found.

    There are none if the `samples_per_length_scale_box`, the samples per box of one length scale, is too low
    for a surrogate to tell noise from signal. Nor are there any if patches are streamed, since the patches in
    memory may differ in noise from the whole domain.
    """
    problem = objective.problem
    if problem.samples_per_length_scale_box <= SPLINE_SPARSE_DENSITY or objective.streamed is not None:
        return []
    counts = sample_counts(objective).sum(0)
    residual_rms = np.sqrt(residual_squares(objective, fit).sum(0) / counts)
    surrogate_noise = problem.noise[0]  # of the most accurate data set, which the residuals are from
    ratios = residual_rms / np.maximum(surrogate_noise, MEASUREMENT_ACCURACY)
    return [noise_ratio(ratio, count) for ratio, count in zip(ratios, counts)]


def _compare_patches(objective: Objective, fit: SplineFit) -> Iterator[PartComparison]:
    """Yield, for each patch in memory, the test that it has other coefficients than the rest.

    The patch takes one Gauss-Newton step Δ of the coefficients and parameters by itself. Its sum of squares,
    minimised over its field, is the reduction: constant - 2 Δ·linear + Δᵀ gram Δ. The test is of the fall in
    that sum. A small ridge from all patches determines the terms that vanish in this one.
    """
    chosen = fit.estimated_indices(objective.problem)
    if len(objective.patches) < 2 or not len(chosen):
        return
    linearisations = objective.linearise(fit)
    total = objective.reduce(linearisations, chosen)
    for linearisation, reduction in zip(linearisations, total.by_patch):
        covariance_root = triangular_inverse(gram_root(reduction.gram + SPLINE_PATCH_TEST_RIDGE * total.gram))
        whitened = covariance_root.T @ reduction.linear
        step = covariance_root @ whitened
        # Each row is the derivative of one equation's weighted right-hand side in the estimate at one
        # position of `chosen`.
        rows, equations, positions = linearisation.theta_jacobian(chosen)
        in_equation = np.arange(len(fit.coefficients))[:, None] == equations
        change = (in_equation * step[positions]) @ rows  # of each weighted right-hand side
        fraction = np.sqrt(np.max((change**2).sum(1) / linearisation.null_penalties.clip(1e-300)))
        test = likelihood_ratio(np.sum(whitened**2), len(chosen))
        yield PartComparison(linearisation.patch.name, float(fraction), test)
