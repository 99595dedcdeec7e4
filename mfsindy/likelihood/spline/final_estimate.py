"""The final values of a PDE with their covariance, its noise, and its field on the patches in memory.

The covariance is the inverse of the information matrix, narrowed if the field proves periodic. It is then
widened for the uncertain noise level, for the mesh's bias, and for the calibration of pooled lower levels.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.calibration import with_perturbed_calibrations
from mfsindy.likelihood.estimate import Estimate, SplinePiece, split_draws, split_undetermined
from mfsindy.likelihood.quadratic import gram_root, triangular_inverse
from mfsindy.likelihood.spline.gauss_newton import minimise
from mfsindy.likelihood.spline.mesh_bias import mesh_bias
from mfsindy.likelihood.spline.noise_level import residual_squares, sample_counts
from mfsindy.likelihood.spline.objective import Objective, SplineFit, TotalReduction
from mfsindy.likelihood.spline.patch import Patch
from mfsindy.likelihood.spline.periodicity import periodic_posterior
from mfsindy.likelihood.spline.pieces import in_user_units, piece_of
from mfsindy.model.measurement.noise_model import NoiseModel, StateNoise
from mfsindy.tuning import SPLINE_CALIBRATION_STEPS, SPLINE_LEAST_STUDENT_DEGREES


def final_estimate(
    objective: Objective,
    best: SplineFit,
    competitors: Sequence[SplineFit],
    degrees_of_freedom: Array | float,
    rng: np.random.Generator,
    *,
    law_fits: bool,
    draws: int,
) -> Estimate:
    """Return the estimate for the best fit, given its effective degrees of freedom for each state.

    Periodicity is only tested if `law_fits`.
    """
    problem, chosen = objective.problem, best.estimated_indices(objective.problem)
    linearisations = objective.linearise(best)
    reduction = objective.reduce(linearisations, chosen)
    parameters = chosen[len(best.support) :] - best.coefficients.size
    root, undetermined = split_undetermined(
        triangular_inverse(gram_root(reduction.gram, 1e-14)),
        problem.layout.scales(best.parameters)[parameters],
    )
    pieces = _pieces(objective, best, competitors, reduction, root, rng, draws)

    basis = problem.centring.basis(chosen)  # the reduction, and so the root, is for the centred terms
    values, covariance, notes = best.theta, root @ root.T, []
    is_regular = not (undetermined.size or problem.layout.active_bounds(best.parameters).any())
    if law_fits and is_regular and _is_one_untied_line(objective):
        law_order = int(np.max(problem.library.space_orders, initial=0, where=best.coefficients.any(0)))
        periodic = periodic_posterior(linearisations[0], reduction.by_patch[0], covariance, law_order)
        if periodic is not None:
            values[chosen] += basis @ periodic.step
            covariance = periodic.covariance
            notes.append(
                f"The data is periodic in space, with period {periodic.period:.6g}, which sharpens the fit."
            )

    residual_degrees = sample_counts(objective).sum(0) - degrees_of_freedom
    covariance = _student_factor(objective, residual_degrees.sum()) * basis @ covariance @ basis.T
    biases = [mesh_bias(objective, best)[chosen], *_calibration_errors(objective, best)]
    covariance += sum(np.outer(bias, bias) for bias in biases)

    noise = problem.scale * np.sqrt(residual_squares(objective, best).sum(0) / residual_degrees.clip(1))
    white = {name: StateNoise(float(size)) for name, size in zip(problem.library.variables.states, noise)}
    model = NoiseModel(["white"], white, holds=dict.fromkeys(sorted(problem.held_inputs), "held"))
    return Estimate(values, covariance, noise, model, pieces, notes, basis @ undetermined)


def _pieces(
    objective: Objective,
    best: SplineFit,
    competitors: Sequence[SplineFit],
    reduction: TotalReduction,
    covariance_root: Array,
    rng: np.random.Generator,
    draws: int,
) -> list[SplinePiece]:
    """Return the field on each patch in memory, with posterior draws and how the competitors differ."""
    basis = objective.problem.centring.basis(best.estimated_indices(objective.problem))
    steps, noise_scales = split_draws(covariance_root, draws)
    pieces = []
    for i, (patch, field) in enumerate(zip(objective.patches, best.fields)):
        piece = piece_of(patch, field, reduction.by_patch[i].field_draws(steps, noise_scales, rng))
        differences = np.reshape([other.fields[i] - field for other in competitors], (-1, field.size)).T
        pieces.append(
            replace(piece, coefficient_draws=basis @ steps, competitors=in_user_units(patch, differences))
        )
    return pieces


def _is_one_untied_line(objective: Objective) -> bool:
    """Return whether the data is a single patch with one axis of space, whose ends no lower level informs."""
    is_one_patch = len(objective.patches) == 1 and objective.streamed is None
    return (
        is_one_patch and objective.problem.axis_count == 2 and objective.weights.sharing.discrepancy is None
    )


def _student_factor(objective: Objective, residual_degrees: float) -> float:
    """Return ν/(ν - 2), the variance of Student's t, for a noise level that is estimated from few samples."""
    if objective.weights.sharing.pooled:
        return 1.0
    return 1 + 2 / (max(residual_degrees, SPLINE_LEAST_STUDENT_DEGREES) - 2)


def _calibration_errors(objective: Objective, best: SplineFit) -> Iterator[Array]:
    """Yield how the fitted values move when a pooled level's scale or offset is off by one standard error."""
    if not objective.weights.sharing.pooled:
        return
    for lower_levels in with_perturbed_calibrations(objective.problem.lower_levels):
        problem = objective.problem.with_levels(lower_levels)
        patches = [Patch(problem, patch.mesh.region) for patch in objective.patches]
        moved = minimise(replace(objective, patches=patches), best, steps=SPLINE_CALIBRATION_STEPS)
        yield (moved.theta - best.theta)[best.estimated_indices(problem)]
