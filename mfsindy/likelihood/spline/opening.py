"""The first objective of a field, under a law that is still loose."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.spline import evidence, partition
from mfsindy.likelihood.spline.continuation import STEP
from mfsindy.likelihood.spline.objective import FEW_SAMPLES, Objective, SplineFit
from mfsindy.likelihood.spline.patch import Patch, Weights
from mfsindy.likelihood.spline.problem import FieldProblem
from mfsindy.likelihood.spline.refinement import refine_by_trial, remesh

log = logging.getLogger(__name__)

_UNSURE_NOISE = 0.05


@dataclass(frozen=True)
class Opening:
    objective: Objective
    plan: partition.Layout
    starts: list[SplineFit]  # roughly fitted, the best first
    smoothed: Sequence[Array]  # the surrogates' own field on each patch


def loose_objective(problem: FieldProblem, widths: Array) -> tuple[Objective, partition.Layout]:
    """It allows about as much error in the equation as the surrogates have."""
    plan = partition.plan(problem, widths)
    precision = np.zeros((len(problem.levels), len(problem.runs), len(problem.shift)))
    # A GP runs through a few sparse samples whatever their noise, and a fit that starts there stays there.
    precision[0] = np.maximum(problem.deviations[0], _UNSURE_NOISE * _undersampled(problem)) ** -2.0
    patches = [Patch(problem, region) for region in plan.searched]
    return Objective(patches, Weights(precision, 1 / problem.rate_error, problem.sharing)), plan


def _undersampled(problem: FieldProblem) -> bool:
    count = sum(len(samples) for run in problem.runs for samples in run.states.values())
    return problem.density < 4 and count < FEW_SAMPLES


def opening(problem: FieldProblem, laws: Sequence[Array]) -> Opening:
    widths = partition.first_widths(problem)
    for _ in range(3 if len(widths) < 3 else 1):  # in more dimensions a finer mesh is out of reach
        found = _suited(*loose_objective(problem, widths), laws)
        # Smaller patches have more free edges, with which any law would run through a few samples.
        if (
            problem.conditions
            or _undersampled(problem)
            or found.objective.work < 1.4 * partition.SEARCH_WORK[len(widths)]
        ):
            break
        # The mesh has outgrown its budget, so the search moves to smaller patches with finer cells.
        regions = [patch.mesh.region for patch in found.objective.patches]
        widths = np.min([np.ptp(region.box, axis=0) / region.cells for region in regions], axis=0)
    if found.plan.others:
        counts = len(found.plan.searched), len(found.plan.others)
        log.info("Patches of the joint fit: %d held in memory, %d visited in turn.", *counts)
    return found


def _suited(loose: Objective, plan: partition.Layout, laws: Sequence[Array]) -> Opening:
    """On a mesh and at a noise level that suit the best of the laws."""
    fields, laws = [patch.start() for patch in loose.patches], laws[:1] if loose.is_heavy else laws
    starts = [loose.minimise(SplineFit.of(loose.problem, law, fields), steps=2) for law in laws]
    objective = loose.stiffer(STEP)
    starts = sorted((objective.minimise(fit, steps=3) for fit in starts), key=objective.score)
    # The surrogates miss sharp features, and a mesh too coarse for them would favour false terms.
    objective, fits = refine_by_trial(objective, [*starts, replace(starts[0], latent=fields)])
    objective, (*starts, blank), excess = remesh(objective, fits, rounds=2)
    objective = evidence.with_noise_of(objective, starts[0], evidence.freedom_of(objective, starts[0]))
    return Opening(objective.within(excess), plan, starts, blank.fields)
