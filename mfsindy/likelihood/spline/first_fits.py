"""The first objective of a PDE, and rough fits of the starting laws under it.

Its penalty weight is low: it allows about as much error in the equation as the surrogates have, so that a fit
converges from their means. The meshes and the noise level are then adapted to the best starting law.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.spline import degrees_of_freedom, partition
from mfsindy.likelihood.spline.field_problem import FieldProblem
from mfsindy.likelihood.spline.gauss_newton import minimise
from mfsindy.likelihood.spline.noise_level import with_estimated_noise
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.likelihood.spline.partition import Partition
from mfsindy.likelihood.spline.patch import Patch, Weights
from mfsindy.likelihood.spline.refinement import refine_by_trial, refine_to_tolerance
from mfsindy.tuning import (
    SPLINE_FEW_SAMPLES,
    SPLINE_FIRST_FIT_STEPS,
    SPLINE_PARTITION_ROUNDS,
    SPLINE_REPARTITION_WORK_FACTOR,
    SPLINE_ROUGH_REFINEMENT_ROUNDS,
    SPLINE_SEARCH_WORK,
    SPLINE_SPARSE_DENSITY,
    SPLINE_UNDERSAMPLED_NOISE,
    SPLINE_WARM_UP_STEPS,
    SPLINE_WEIGHT_STEP,
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FirstFits:
    """Where model selection starts."""

    objective: Objective
    partition: Partition
    fits: list[SplineFit]  # the best first
    surrogate_fields: Sequence[Array]  # the surrogates' means on the objective's meshes


def first_objective(problem: FieldProblem, regions: Partition) -> Objective:
    """Return the top level's objective, with the surrogates' noise and the first penalty weight."""
    noise = problem.floored_noise[0]
    if _is_undersampled(problem):
        noise = np.maximum(noise, SPLINE_UNDERSAMPLED_NOISE)
    precision = np.zeros((len(problem.levels), len(problem.runs), problem.state_count))
    precision[0] = noise**-2.0
    patches = [Patch(problem, region) for region in regions.in_memory]
    return Objective(patches, Weights(precision, 1 / problem.first_tolerance, problem.sharing))


def fit_starting_laws(problem: FieldProblem, laws: Sequence[Array]) -> FirstFits:
    """Return rough fits of laws, given as coefficients, on patches that suit the best of them."""
    widths = partition.first_widths(problem)
    # A tied run has to stay whole. And smaller patches have more free edges, with which any law would run
    # through a few samples.
    may_cut_further = not (problem.conditions or _is_undersampled(problem))
    work_limit = SPLINE_REPARTITION_WORK_FACTOR * SPLINE_SEARCH_WORK[problem.axis_count]
    for _ in range(SPLINE_PARTITION_ROUNDS[problem.axis_count]):
        first = _fit_on(problem, partition.divide(problem, widths), laws)
        if not may_cut_further or first.objective.work < work_limit:
            break
        # The refined meshes have outgrown the budget, so start again on smaller patches with finer cells.
        regions = [patch.mesh.region for patch in first.objective.patches]
        widths = np.min([np.ptp(region.box, axis=0) / region.cells for region in regions], axis=0)
    if first.partition.streamed:
        counts = len(first.partition.in_memory), len(first.partition.streamed)
        log.info("Patches of the joint fit: %d in memory, %d streamed.", *counts)
    return first


def _fit_on(problem: FieldProblem, regions: Partition, laws: Sequence[Array]) -> FirstFits:
    """Return rough fits on one partition, with meshes and a noise level that suit the best of the laws."""
    objective = first_objective(problem, regions)
    fields = [patch.surrogate_field() for patch in objective.patches]
    if objective.is_very_slow:
        laws = laws[:1]
    fits = [
        minimise(objective, SplineFit.of(problem, law, fields), steps=SPLINE_WARM_UP_STEPS) for law in laws
    ]
    objective = objective.with_weight_times(SPLINE_WEIGHT_STEP)
    fits = sorted(
        (minimise(objective, fit, steps=SPLINE_FIRST_FIT_STEPS) for fit in fits), key=objective.score
    )

    # The surrogates miss sharp features, and a mesh that is too coarse for those would favour false terms.
    # The surrogates' own fields go along as a last fit, so that they are transferred to each new mesh.
    objective, fits = refine_by_trial(objective, [*fits, replace(fits[0], latent=fields)])
    objective, fits, excess = refine_to_tolerance(objective, fits, rounds=SPLINE_ROUGH_REFINEMENT_ROUNDS)
    surrogate_fields = fits.pop().fields
    objective = with_estimated_noise(objective, fits[0], degrees_of_freedom.by_state(objective, fits[0]))
    return FirstFits(objective.with_excess_removed(excess), regions, fits, surrogate_fields)


def _is_undersampled(problem: FieldProblem) -> bool:
    """Return whether the samples are both few and far apart, so that a surrogate cannot find their noise."""
    return problem.density < SPLINE_SPARSE_DENSITY and problem.sample_count < SPLINE_FEW_SAMPLES
