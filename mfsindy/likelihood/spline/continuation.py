"""Raising the equation's weight step by step, while terms, mesh and noise level follow."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.spline import evidence
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.likelihood.spline.refinement import refine_by_trial, remesh

log = logging.getLogger(__name__)

STEP = 3.0
OBJECTION = 12.0  # in deviance
_MOST_STAGES = 7

ObjectiveSearchStep = Callable[[Objective, Sequence[SplineFit]], tuple[Objective, list[SplineFit]]]


@dataclass(frozen=True)
class Stage:
    objective: Objective
    fits: list[SplineFit]  # the best first
    objection: float = 0.0  # how much worse the evidence gets under a stiffer law
    freedom: Array | float = 0.0  # see Appraisal

    def __str__(self) -> str:
        objective, fit, terms = self.objective, self.fits[0], self.objective.library.terms
        found = ", ".join(f"{fit.coefficients.flat[i]:.4g} {terms[i % len(terms)]}" for i in fit.support)
        stiffness = objective.weights.stiffness[0] * objective.problem.rate_error[0]
        mesh, score = objective.patches[0].mesh.shape, objective.score(fit)
        place = f"stiffness {stiffness:.3g}, mesh {mesh}"
        return f"{place}, score {score:.1f}, objection {self.objection:.1f}: {found}"


def stiffened(stage: Stage, search: ObjectiveSearchStep) -> Stage:
    """Stops where the error bars no longer shrink, the mesh gives out, or the data objects."""
    before, gain = evidence.appraise(stage.objective, stage.fits[0]), np.inf
    for _ in range(_MOST_STAGES):
        log.debug("%s", stage)
        if (
            before.freedom.sum() < len(stage.fits[0].fitted_indices(stage.objective.problem)) + 1
        ):  # a tie has left the field no freedom
            stage = replace(stage, freedom=before.freedom)
            break
        objective = evidence.with_noise_of(stage.objective, stage.fits[0], before.freedom)
        reweighted = not np.allclose(objective.weights.precision, stage.objective.weights.precision, 0.1, 0)
        stage = replace(stage, objective=objective, freedom=before.freedom)
        stiff = objective.stiffer(STEP)
        fits = [stiff.minimise(stage.fits[0]), *stage.fits]
        if not stiff.is_costly:
            stiff, fits = refine_by_trial(stiff, fits)
        # A PDE's gain falls several times over with each stage, so a costly mesh is not refined for the rest.
        rounds = 0 if stiff.is_costly and gain < 0.5 else 4
        stiff, (best, *fits), excess = remesh(stiff, fits, rounds=rounds)
        if excess > 0.5 * STEP**2:
            return stage
        stiff, leaders = search(stiff.within(excess), [best, *fits[1:]])
        after = evidence.appraise(stiff, leaders[0])
        if reweighted or after.deviance - before.deviance + stage.objection > OBJECTION:
            # Only a comparison on one mesh and at one noise level can convict.
            loose = replace(stiff, weights=objective.weights)
            before = evidence.appraise(loose, loose.minimise(fits[0]))
        objection = max(0.0, after.deviance - before.deviance + stage.objection)
        if objection > OBJECTION:
            log.debug("rejected: %s", Stage(stiff, leaders, objection))
            return replace(stage, objection=objection)
        same, gain = leaders[0].support == stage.fits[0].support, before.spread - after.spread
        stage, before = Stage(stiff, leaders, objection, after.freedom), after
        if excess > 1 or stiff.is_heavy or (same and gain < (0.2 if stiff.is_costly else 0.05)):
            break
    log.debug("%s", stage)
    return replace(stage, objective=evidence.with_noise_of(stage.objective, stage.fits[0], before.freedom))


def relaxed(stage: Stage, search: ObjectiveSearchStep) -> Stage:
    """For data that objects from the start: loosen the law until the error bars match its residual."""
    before = evidence.appraise(stage.objective, stage.fits[0])
    for _ in range(_MOST_STAGES):
        objective = evidence.with_noise_of(stage.objective, stage.fits[0], before.freedom)
        loose, leaders = search(objective.stiffer(1 / STEP), stage.fits)
        after = evidence.appraise(loose, leaders[0])
        if after.deviance > before.deviance - 2:
            break
        stage, before = replace(stage, objective=loose, fits=leaders, freedom=after.freedom), after
        log.debug("relaxed: %s", stage)
    return stage
