"""The final estimates for a partial differential equation, with their covariance, the noise and the solution.

A law is such an equation with a given set of terms. θ is its flattened coefficients followed by its nonlinear
parameters. The field is the spline that stands for the solution, on each patch (box) of the domain. Only the
patches in memory are treated here. Any others are streamed: they enter as a fixed quadratic in θ. A
competitor is another law that fits about as well. A lower level is a less accurate data set. If it is pooled,
its samples are fitted by the same field, after calibration by an estimated scale and offset.

The covariance of θ is the inverse of the information matrix, with the field profiled out. It is narrowed if
the field proves periodic. It is then widened for the uncertain noise variance, for the bias from the splines'
finite mesh, and for the calibration of pooled levels.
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

    A state is one of the equation's unknown functions. `draws` is the number of random posterior draws of the
    field. Periodicity is only tested if `law_fits`, which says that the law describes the data.
    """
    problem, chosen = objective.problem, best.estimated_indices(objective.problem)
    linearisations = objective.linearise(best)
    # The cost as a quadratic, with the field profiled out. Its `gram` is the information matrix. Its
    # unknowns are the estimated entries of θ, but for centred terms, such as (u - mean)² in place of u².
    reduction = objective.reduce(linearisations, chosen)
    # `chosen` indexes the estimated coefficients (the support), and then the parameters.
    parameters = chosen[len(best.support) :] - best.coefficients.size
    # A parameter is undetermined if its standard error exceeds its size. The covariance is root @ root.T with
    # such parameters fixed, and `undetermined` is the root of the rest.
    root, undetermined = split_undetermined(
        triangular_inverse(gram_root(reduction.gram, ridge=1e-14)),
        problem.parameter_layout.magnitudes(best.parameters)[parameters],
    )
    pieces = _pieces(objective, best, competitors, reduction, root, rng, draws)

    # The matrix that takes the coefficients of the centred terms to those in θ.
    basis = problem.centring.centred_basis(chosen)
    theta, covariance, notes = best.theta, root @ root.T, []
    is_regular = not (undetermined.size or problem.parameter_layout.active_bounds(best.parameters).any())
    if law_fits and is_regular and _can_test_periodicity(objective):
        highest_space_order = int(
            np.max(problem.library.space_orders, initial=0, where=best.coefficients.any(0))
        )
        (linearisation,), (patch_reduction,) = linearisations, reduction.by_patch
        periodic = periodic_posterior(linearisation, patch_reduction, covariance, highest_space_order)
        if periodic is not None:
            theta[chosen] += basis @ periodic.step
            covariance = periodic.covariance
            notes.append(
                f"The data is periodic in space, with period {periodic.period:.6g}, which sharpens the fit."
            )

    residual_degrees = sample_counts(objective).sum(0) - degrees_of_freedom
    covariance = _student_factor(objective, residual_degrees.sum()) * basis @ covariance @ basis.T
    biases = [mesh_bias(objective, best)[chosen], *_calibration_errors(objective, best)]
    covariance += sum(np.outer(bias, bias) for bias in biases)

    noise = problem.state_scale * np.sqrt(residual_squares(objective, best).sum(0) / residual_degrees.clip(1))
    white = {name: StateNoise(float(size)) for name, size in zip(problem.library.variables.states, noise)}
    # An input is a measured forcing. "held" marks a zero-order hold: it is constant between its samples.
    model = NoiseModel(["white"], white, input_holds=dict.fromkeys(sorted(problem.held_inputs), "held"))
    return Estimate(theta, covariance, noise, model, pieces, notes, basis @ undetermined)


def _pieces(
    objective: Objective,
    best: SplineFit,
    competitors: Sequence[SplineFit],
    reduction: TotalReduction,
    covariance_root: Array,
    rng: np.random.Generator,
    draws: int,
) -> list[SplinePiece]:
    """Return the field on each patch in memory, with posterior draws and each competitor's difference."""
    basis = objective.problem.centring.centred_basis(best.estimated_indices(objective.problem))
    # For each draw: a step of θ from its estimate, and a multiplier of the field's random error given θ.
    steps, multipliers = split_draws(covariance_root, draws)
    pieces = []
    for i, (patch, field) in enumerate(zip(objective.patches, best.fields)):
        piece = piece_of(patch, field, reduction.by_patch[i].field_draws(steps, multipliers, rng))
        differences = np.reshape([other.fields[i] - field for other in competitors], (-1, field.size)).T
        pieces.append(
            replace(piece, coefficient_draws=basis @ steps, competitors=in_user_units(patch, differences))
        )
    return pieces


def _can_test_periodicity(objective: Objective) -> bool:
    """Return whether there is one patch, with one axis of space and no prior on its boundary values."""
    is_one_patch = len(objective.patches) == 1 and objective.streamed is None
    has_boundary_prior = objective.weights.sharing.conditions_are_a_prior
    return is_one_patch and objective.problem.axis_count == 2 and not has_boundary_prior


def _student_factor(objective: Objective, residual_degrees: float) -> float:
    """Return ν/(ν - 2), the variance of Student's t, for noise estimated with ν degrees of freedom.

    ν counts the top level's samples alone, so the factor is left out if a lower level's are pooled with them.
    """
    if objective.weights.sharing.pooled:
        return 1.0
    return 1 + 2 / (max(residual_degrees, SPLINE_LEAST_STUDENT_DEGREES) - 2)


def _calibration_errors(objective: Objective, best: SplineFit) -> Iterator[Array]:
    """Yield how the estimates move when a pooled level's scale or offset is off by one standard error."""
    if not objective.weights.sharing.pooled:
        return
    for lower_levels in with_perturbed_calibrations(objective.problem.lower_levels):
        problem = objective.problem.with_lower_samples_added(lower_levels)
        patches = [Patch(problem, patch.mesh.region) for patch in objective.patches]
        moved = minimise(replace(objective, patches=patches), best, steps=SPLINE_CALIBRATION_STEPS)
        yield (moved.theta - best.theta)[best.estimated_indices(problem)]
