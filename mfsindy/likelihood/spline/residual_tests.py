"""The statistics of what a PDE leaves unexplained: in its equations, in the samples, and patch by patch.

An equation's penalty is the weighted integral of its squared residual, and its null penalty is the same
integral of its squared rate. The root of their ratio is the residual as a fraction of the rate.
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
    """Return the statistics of a fit's residuals, with the comparisons that the streamed patches have had.

    `is_systematic` says that the samples rejected a higher penalty weight, so that the equations' residuals
    are not merely what the present weight allows.
    """
    unexplained = _unexplained_fractions(objective, fit)
    systematic = Statistic(float(unexplained.max()) if is_systematic else 0.0, MEASUREMENT_ACCURACY)
    interpolated = 0.0
    if objective.residual_degrees_of_freedom <= SPLINE_FEW_SAMPLES:
        interpolated = degrees_of_freedom.of_field(objective, fit) / sample_counts(objective).sum()
    parts = [*streamed, *_compare_patches(objective, fit)]
    ratios = noise_ratios(objective, fit)
    return ResidualSummary(unexplained, systematic, ratios, interpolated=interpolated, parts=parts)


def _unexplained_fractions(objective: Objective, fit: SplineFit) -> Array:
    """Return the residual of each equation, as a fraction of its rate.

    An equation without terms leaves all of its rate, however small. So that is compared with a typical rate:
    the state's scale over the length scale in time.
    """
    problem, linearisations = objective.problem, objective.linearise(fit)
    time_scale = problem.length_scales[0] ** problem.library.variables.time_order
    typical = (objective.weights.penalty_weight * problem.scale / time_scale) ** 2 * objective.volume
    null_penalties = np.sum([each.null_penalties for each in linearisations], 0)
    null_penalties = np.where(fit.coefficients.any(1), null_penalties, typical)
    penalties = np.sum([each.equation_penalties for each in linearisations], 0)
    return np.sqrt(penalties / null_penalties.clip(1e-300))


def noise_ratios(objective: Objective, fit: SplineFit) -> list[Statistic]:
    """Return the test of each state's residuals against the noise that its surrogate has found.

    There are none if the samples are too sparse for a surrogate to tell noise from signal, or if patches are
    streamed, since those in memory may differ in noise from the whole.
    """
    problem = objective.problem
    if problem.density <= SPLINE_SPARSE_DENSITY or objective.streamed is not None:
        return []
    counts = sample_counts(objective).sum(0)
    deviations = np.sqrt(residual_squares(objective, fit).sum(0) / counts)
    ratios = deviations / np.maximum(problem.noise[0], MEASUREMENT_ACCURACY)
    return [noise_ratio(ratio, count) for ratio, count in zip(ratios, counts)]


def _compare_patches(objective: Objective, fit: SplineFit) -> Iterator[PartComparison]:
    """Yield, for each patch in memory, the gain and the size of a Gauss-Newton step for it alone."""
    chosen = fit.estimated_indices(objective.problem)
    if len(objective.patches) < 2 or not len(chosen):
        return
    linearisations = objective.linearise(fit)
    total = objective.reduce(linearisations, chosen)
    for linearisation, reduction in zip(linearisations, total.by_patch):
        covariance_root = triangular_inverse(gram_root(reduction.gram + SPLINE_PATCH_TEST_RIDGE * total.gram))
        whitened = covariance_root.T @ reduction.linear
        step = covariance_root @ whitened
        rows, equations, positions = linearisation.value_jacobian(chosen)
        in_equation = np.arange(len(fit.coefficients))[:, None] == equations
        change = (in_equation * step[positions]) @ rows  # of each weighted right-hand side
        fraction = np.sqrt(np.max((change**2).sum(1) / linearisation.null_penalties.clip(1e-300)))
        test = likelihood_ratio(np.sum(whitened**2), len(chosen))
        yield PartComparison(linearisation.patch.name, float(fraction), test)
