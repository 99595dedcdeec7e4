"""The streamed patches: parts of a large domain that are fitted one at a time, so that memory stays bounded.

A law is a partial differential equation with a given set of terms, its support. θ is the flattened
coefficients of all candidate terms, followed by their nonlinear parameters. A patch is a box of the domain (a
`Region`) with a field: a spline on a mesh, which stands for the solution. Its cost is the samples' weighted
squared residuals plus the equation penalty, w² ∫ (the equation's residual)², where w is the penalty weight.

A few patches are held in memory for model selection. Each of the others gets a field under the best law so
far, starting from the surrogates, the Gaussian processes that smooth the samples. Its cost is then minimised
over the field, which leaves the reduction, constant - 2 Δ·linear + Δᵀ gram Δ for a step Δ of θ, and its large
matrices are dropped. With the sum of those quadratics, model selection uses the samples of all patches.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.likelihood.quadratic import Support
from mfsindy.likelihood.spline.gauss_newton import minimise
from mfsindy.likelihood.spline.linearisation import Linearisation
from mfsindy.likelihood.spline.mesh import Region
from mfsindy.likelihood.spline.objective import Objective, SplineFit, StreamedCost, TotalReduction
from mfsindy.likelihood.spline.patch import Patch
from mfsindy.likelihood.spline.pieces import piece_of
from mfsindy.likelihood.spline.refinement import mesh_excess, refine_to_tolerance
from mfsindy.likelihood.statistics import PartComparison, Statistic
from mfsindy.progress import track
from mfsindy.tuning import (
    SPLINE_FIELD_ONLY_STEPS,
    SPLINE_STREAMED_DRAWS,
    SPLINE_STREAMED_EXCESS_LIMIT,
    SPLINE_STREAMED_LAST_LOG_GAP,
    SPLINE_STREAMED_PENALTY_ALLOWANCE,
    SPLINE_STREAMED_PENALTY_FACTOR,
    SPLINE_STREAMED_REFINEMENT_ROUNDS,
    SPLINE_STREAMED_STAGES_AT_ONCE,
    SPLINE_WARM_UP_STEPS,
    SPLINE_WEIGHT_STEP,
)


@dataclass(frozen=True)
class StreamedPatches:
    """What is kept of the streamed patches. It is empty until they have been fitted."""

    support: Support | None = None  # of the law that they were fitted with, or None if they need a new fit
    cost: StreamedCost | None = None  # the sum of their quadratics
    pieces: Sequence[SplinePiece] = ()  # their fields
    comparisons: Sequence[PartComparison] = ()  # whether the law holds in each as in the patches in memory


def stream(
    objective: Objective, fit: SplineFit, regions: Sequence[Region], rng: np.random.Generator
) -> StreamedPatches:
    """Return what is kept of these regions, given the fit and the objective of the patches in memory."""
    problem, theta_size = objective.problem, len(fit.theta)
    penalty_per_volume = sum(each.equation_penalty for each in objective.linearise(fit)) / objective.volume
    gram, linear = np.zeros((theta_size, theta_size)), np.zeros(theta_size)
    equation_penalties = np.zeros(problem.state_count)
    pieces, comparisons = [], []
    for region in track(regions, "Joint fit, remaining patches"):
        reduction, linearisation, comparison = _fit_region(objective, fit, region, penalty_per_volume)
        gram += reduction.gram
        linear += reduction.linear
        equation_penalties += linearisation.equation_penalties
        comparisons.append(comparison)
        # The field's posterior draws are for a known θ, since the covariance of θ needs all patches.
        # So each draw has no step of θ, and its random part is scaled by one.
        no_steps = np.zeros((theta_size, SPLINE_STREAMED_DRAWS))
        draws = reduction.by_patch[0].field_draws(no_steps, np.ones(SPLINE_STREAMED_DRAWS), rng)
        pieces.append(piece_of(linearisation.patch, linearisation.field, draws))
    # Δ is for centred terms, such as (u - mean)² in place of u². This matrix takes a change of θ to Δ.
    inverse_basis = problem.centring.inverse_centred_basis(np.arange(theta_size))
    cost = StreamedCost(gram, linear, fit.theta, equation_penalties, inverse_basis)
    return StreamedPatches(fit.support, cost, pieces, comparisons)


def _fit_region(
    in_memory: Objective, fit: SplineFit, region: Region, penalty_per_volume: float
) -> tuple[TotalReduction, Linearisation, PartComparison]:
    """Return one region's quadratic, its linearisation at the fitted field, and a test of the law there.

    The test is that the law holds less well than in the patches in memory. Its statistic is the region's
    equation penalty, divided by a generous multiple of the penalty that the same volume has in memory. The
    statistic only counts if it exceeds the mesh excess, the penalty due to a coarse mesh divided by its
    tolerated size, since a coarse mesh would explain a high penalty as well.
    """
    patch = Patch(in_memory.problem, region)
    objective = Objective([patch], in_memory.weights)
    fit = replace(fit, latent=[patch.surrogate_field()])  # `latent` holds a field for each patch
    if not in_memory.is_very_slow:
        objective, fit = _fit_field(objective, fit)
    reduction, linearisation = _reduce(objective, fit)

    allowed = (
        SPLINE_STREAMED_PENALTY_ALLOWANCE + SPLINE_STREAMED_PENALTY_FACTOR * penalty_per_volume * patch.volume
    )
    penalty_excess = linearisation.equation_penalty / allowed
    _, excess_of_mesh = mesh_excess([linearisation])
    # The worst equation's residual, as a fraction of its left-hand side.
    unexplained = np.sqrt(
        np.max(linearisation.equation_penalties / linearisation.null_penalties.clip(1e-300))
    )
    test = Statistic(penalty_excess, critical_value=max(excess_of_mesh, SPLINE_STREAMED_EXCESS_LIMIT))

    # Where the law or the mesh holds less well than in the patches in memory, w is lowered.
    excess = max(excess_of_mesh, penalty_excess)
    if excess > SPLINE_STREAMED_EXCESS_LIMIT:
        reduction, linearisation = _reduce(objective.with_excess_removed(excess), fit)
    return reduction, linearisation, PartComparison(patch.name, float(unexplained), test)


def _fit_field(objective: Objective, fit: SplineFit) -> tuple[Objective, SplineFit]:
    """Return the objective on a refined mesh, and the field for a fixed law.

    w rises in a few large steps to the objective's w. It begins at SPLINE_WEIGHT_STEP times the weight that
    all fitting starts with, the unit of `relative_weight`. A log gap is log(objective's w / present w).
    """
    first_log_gap = np.log(float(objective.relative_weight.max()) / SPLINE_WEIGHT_STEP)
    log_step = SPLINE_STREAMED_STAGES_AT_ONCE * np.log(SPLINE_WEIGHT_STEP)
    for log_gap in np.arange(first_log_gap, SPLINE_STREAMED_LAST_LOG_GAP, -log_step):
        lowered = objective.with_weight_times(np.exp(-log_gap))
        fit = minimise(lowered, fit, steps=SPLINE_WARM_UP_STEPS, field_only=True)
    fit = minimise(objective, fit, steps=SPLINE_FIELD_ONLY_STEPS, field_only=True)
    objective, (fit,), _ = refine_to_tolerance(
        objective, [fit], field_only=True, rounds=SPLINE_STREAMED_REFINEMENT_ROUNDS
    )
    return objective, fit


def _reduce(objective: Objective, fit: SplineFit) -> tuple[TotalReduction, Linearisation]:
    """Return one patch's quadratic in all of θ, and its linearisation after one more step of the field.

    The linearisation holds the field with its residuals and cost. One factorisation gives both results.
    The step is not taken if it would raise the cost.
    """
    (before,) = objective.linearise(fit)
    theta_size = len(fit.theta)
    reduction = objective.reduce([before], np.arange(theta_size))
    step = reduction.by_patch[0].field_step(np.zeros(theta_size)).reshape(before.field.shape)
    (after,) = objective.linearise(replace(fit, latent=[before.field + step]))
    return reduction, after if after.cost < before.cost else before
