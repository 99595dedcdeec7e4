"""Raising the equation's weight step by step, while terms, mesh and noise level follow."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.joint import evidence
from mfsindy.discovery.joint.fusion import with_earned_weights
from mfsindy.discovery.joint.objective import Fit, Objective
from mfsindy.discovery.joint.refinement import remesh, unlock
from mfsindy.discovery.joint.search import searched

log = logging.getLogger(__name__)

STEP = 3.0
OBJECTION = 12.0  # in deviance
_RUNGS = 7


@dataclass(frozen=True)
class Rung:
    objective: Objective
    fits: list[Fit]  # the best first
    objection: float = 0.0  # how much worse the evidence gets under a stiffer law
    freedom: Array | float = 0.0  # see Appraisal

    def __str__(self) -> str:
        objective, fit, terms = self.objective, self.fits[0], self.objective.library.terms
        found = ", ".join(f"{fit.coefficients.flat[i]:.4g} {terms[i % len(terms)]}" for i in fit.support)
        stiffness = objective.weights.stiffness[0] * objective.scene.rate_error[0]
        mesh, score = objective.patches[0].mesh.shape, objective.score(fit)
        place = f"stiffness {stiffness:.3g}, mesh {mesh}"
        return f"{place}, score {score:.1f}, objection {self.objection:.1f}: {found}"


def climb(rung: Rung) -> Rung:
    """Stops where the error bars no longer shrink, the mesh gives out, or the data objects."""
    before, gain = evidence.appraise(rung.objective, rung.fits[0]), np.inf
    for _ in range(_RUNGS):
        log.debug("%s", rung)
        objective = evidence.with_noise_of(rung.objective, rung.fits[0], before.freedom)
        objective = with_earned_weights(objective, rung.fits[0])
        reweighted = not np.allclose(objective.weights.precision, rung.objective.weights.precision, 0.1, 0)
        rung = replace(rung, objective=objective, freedom=before.freedom)
        stiff = objective.stiffer(STEP)
        fits = [stiff.minimise(rung.fits[0]), *rung.fits]
        if not stiff.is_costly:
            stiff, fits = unlock(stiff, fits)
        # A PDE's gain falls several times over with each rung, so a costly mesh is not refined for the rest.
        rounds = 0 if stiff.is_costly and gain < 0.5 else 4
        stiff, (best, *fits), excess = remesh(stiff, fits, rounds=rounds)
        if excess > 0.5 * STEP**2:
            return rung
        pool = searched(stiff.within(excess), [best, *fits[1:]])
        stiff, leaders = pool.objective, pool.leaders()
        after = evidence.appraise(stiff, leaders[0])
        if reweighted or after.deviance - before.deviance + rung.objection > OBJECTION:
            # Only a comparison on one mesh and at one noise level can convict.
            loose = replace(stiff, weights=objective.weights)
            before = evidence.appraise(loose, loose.minimise(fits[0]))
        objection = max(0.0, after.deviance - before.deviance + rung.objection)
        if objection > OBJECTION:
            log.debug("rejected: %s", Rung(stiff, leaders, objection))
            return replace(rung, objection=objection)
        same, gain = leaders[0].support == rung.fits[0].support, before.spread - after.spread
        rung, before = Rung(stiff, leaders, objection, after.freedom), after
        if excess > 1 or stiff.is_heavy or (same and gain < (0.2 if stiff.is_costly else 0.05)):
            break
    log.debug("%s", rung)
    return replace(rung, objective=evidence.with_noise_of(rung.objective, rung.fits[0], before.freedom))


def relax(rung: Rung) -> Rung:
    """For data that objects from the start: loosen the law until the error bars match its residual."""
    before = evidence.appraise(rung.objective, rung.fits[0])
    for _ in range(_RUNGS):
        objective = evidence.with_noise_of(rung.objective, rung.fits[0], before.freedom)
        pool = searched(objective.stiffer(1 / STEP), rung.fits)
        leaders = pool.leaders()
        after = evidence.appraise(pool.objective, leaders[0])
        if after.deviance > before.deviance - 2:
            break
        rung, before = replace(rung, objective=pool.objective, fits=leaders, freedom=after.freedom), after
        log.debug("relaxed: %s", rung)
    return rung
