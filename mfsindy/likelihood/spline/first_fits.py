"""The first rough fits of some starting laws, which are partial differential equations with given terms.

The field, a spline that stands for the solution, has a mesh of its own on each patch (box) of the domain. An
`Objective` is the cost Σ (sample - field)²/σ² + w² ∫ (the equation's residual)² for fixed meshes, σ and
penalty weight w. Its work is the number of operations in one Gauss-Newton step. A `Partition` lists the
patches that are held in memory and fitted here, and those that are streamed (fitted one at a time) later.

The surrogates are Gaussian processes that smooth the samples. The first w is low: it allows about as much
error in the equation as the surrogates have, so that a fit converges from their means. The meshes and σ are
then adapted to the best starting law.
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
    """Return the objective for the most accurate data set, with the surrogates' σ and the first w."""
    # A level is a data set of one accuracy, and level 0 is the most accurate. The others get no weight yet.
    # `sharing` says whether their samples are pooled with level 0's, or their conditions used as a prior.
    noise = problem.floored_noise[0]
    if _is_undersampled(problem):  # the surrogates run through such samples, whatever their noise
        noise = np.maximum(noise, SPLINE_UNDERSAMPLED_NOISE)
    precision = np.zeros((len(problem.levels), len(problem.runs), problem.state_count))
    precision[0] = noise**-2.0
    patches = [Patch(problem, region) for region in regions.in_memory]
    weights = Weights(precision, penalty_weight=1 / problem.first_tolerance, sharing=problem.sharing)
    return Objective(patches, weights)


def fit_starting_laws(problem: FieldProblem, laws: Sequence[Array]) -> FirstFits:
    """Return rough fits of laws, given as coefficients, on patches that suit the best of them."""
    widths = partition.first_widths(problem)  # of the meshes' cells, along each axis
    # An experiment with a prior on its initial and boundary `conditions` has to stay whole. And smaller
    # patches have more unconstrained edges, with which the field of any law would run through a few samples.
    may_cut_further = not (problem.conditions or _is_undersampled(problem))
    work_limit = SPLINE_REPARTITION_WORK_FACTOR * SPLINE_SEARCH_WORK[problem.axis_count]
    for _ in range(SPLINE_PARTITION_ROUNDS[problem.axis_count]):
        first = _fit_on(problem, partition.divide(problem, widths), laws)
        if not may_cut_further or first.objective.work < work_limit:
            break
        # The refined meshes need too much work, so start again on smaller patches with finer cells.
        regions = [patch.mesh.region for patch in first.objective.patches]
        widths = np.min([np.ptp(region.box, axis=0) / region.cells for region in regions], axis=0)
    if first.partition.streamed:
        counts = len(first.partition.in_memory), len(first.partition.streamed)
        log.info("Patches of the joint fit: %d in memory, %d streamed.", *counts)
    return first


def _fit_on(problem: FieldProblem, regions: Partition, laws: Sequence[Array]) -> FirstFits:
    """Return rough fits on one partition, with meshes and a σ that suit the best of the laws."""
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
    # A fit keeps its fields in `latent`. An extra fit holds the surrogates' fields, so that they too are
    # transferred to each new mesh.
    objective, fits = refine_by_trial(objective, [*fits, replace(fits[0], latent=fields)])
    objective, fits, excess = refine_to_tolerance(objective, fits, rounds=SPLINE_ROUGH_REFINEMENT_ROUNDS)
    surrogate_fields = fits.pop().fields
    objective = with_estimated_noise(objective, fits[0], degrees_of_freedom.by_state(objective, fits[0]))
    # `excess` is the meshes' remaining error divided by the tolerated error. If it exceeds 1, w is lowered.
    return FirstFits(objective.with_excess_removed(excess), regions, fits, surrogate_fields)


def _is_undersampled(problem: FieldProblem) -> bool:
    """Return whether the samples are both few and far apart, so that a surrogate cannot find their noise."""
    return (
        problem.samples_per_length_scale_box < SPLINE_SPARSE_DENSITY
        and problem.sample_count < SPLINE_FEW_SAMPLES
    )
