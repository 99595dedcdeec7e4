"""Raising the equation's weight step by step, while terms, mesh and noise level follow."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.joint import evidence
from mfsindy.discovery.joint.fusion import with_earned_weights
from mfsindy.discovery.joint.objective import Fit, Objective
from mfsindy.discovery.joint.refinement import remesh, unlock
from mfsindy.discovery.joint.search import Pool, thin
from mfsindy.discovery.joint.starts import as_fit, dense_starts, detours, sparse_starts
from mfsindy.discovery.regression import Regression

log = logging.getLogger(__name__)

STEP = 3.0
OBJECTION = 12.0  # in deviance
_RUNGS = 7
_DETOURS = 8
_KEPT = 4  # fits carried from rung to rung
_SURCHARGE = 0.05  # the share of the law's residual that a term has to explain
_COSTLY_WORK = 2e8
_HEAVY_WORK = 4e9


@dataclass(frozen=True)
class Rung:
    objective: Objective
    fits: list[Fit]  # the best first
    objection: float = 0.0  # how much worse the evidence gets under a stiffer law
    mesh_limited: bool = False
    freedom: Array | float = 0.0  # see Appraisal

    def __str__(self) -> str:
        objective, fit, terms = self.objective, self.fits[0], self.objective.library.terms
        found = ", ".join(f"{fit.coefficients.flat[i]:.4g} {terms[i % len(terms)]}" for i in fit.support)
        stiffness = objective.weights.stiffness[0] * objective.patches[0].scene.rate_error[0]
        mesh, score = objective.patches[0].mesh.shape, objective.score(fit)
        place = f"stiffness {stiffness:.3g}, mesh {mesh}"
        return f"{place}, score {score:.1f}, objection {self.objection:.1f}: {found}"


def _surcharged(objective: Objective, fit: Fit) -> Objective:
    """Real data leaves a residual that no term explains, and then a chi-square overstates a term's worth."""
    left = sum(state.law_cost for state in objective.states(fit))
    return replace(
        objective,
        surcharge=_SURCHARGE * (left + (objective.elsewhere.law_cost if objective.elsewhere else 0)),
    )


def _costly(objective: Objective) -> bool:
    return len(objective.library.variables.axes) > 1 and sum(p.work for p in objective.patches) > _COSTLY_WORK


def is_heavy(objective: Objective) -> bool:
    """Whether a step takes so long, as in two space dimensions, that only STWLS's start is followed."""
    return sum(patch.work for patch in objective.patches) > _HEAVY_WORK


def _leaders(pool: Pool) -> list[Fit]:
    best, *others = pool.ranked()
    return [best, *(fit for fit in others[: _KEPT - 1] if pool.lead(best, fit) < 25)]


def searched(objective: Objective, fits: Sequence[Fit]) -> Pool:
    """Refit the fits under this objective, and search on from the best."""
    pool = Pool(_surcharged(objective, fits[0]), fits[0])
    first = pool.add(fits[0])
    for fit in fits[1:]:
        pool.add(fit, rival=first, steps=6)
    best = pool.descend(pool.ranked()[0], slack=4.0)
    if (settled := _surcharged(objective, best)).surcharge < 0.5 * pool.objective.surcharge - 1:
        return searched(settled, _leaders(pool))  # new terms explained most of the residual
    return pool


def footing(
    loose: Objective, regressions: Sequence[Regression], stwls: Array
) -> tuple[Objective, list[Fit], float]:
    """The sparse starts, roughly fitted, on a mesh and at a noise level that suit the best of them.

    `loose` allows about as much error in the equation as the surrogates have. The last fit holds
    the surrogates' own field. The number is `remesh`'s.
    """
    library, fields = loose.library, [patch.start() for patch in loose.patches]
    sparse = [stwls] if is_heavy(loose) else sparse_starts(library, regressions, stwls)
    starts = [loose.minimise(as_fit(library, c, fields), steps=2) for c in sparse]
    objective = loose.stiffer(STEP)
    starts = sorted((objective.minimise(fit, steps=3) for fit in starts), key=objective.score)
    # The surrogates miss sharp features, and a mesh too coarse for them would favour false terms.
    objective, fits, excess = remesh(
        *unlock(objective, [*starts, replace(starts[0], fields=fields)]), rounds=2
    )
    return (
        evidence.with_noise_of(objective, fits[0], evidence.appraise(objective, fits[0]).freedom),
        fits,
        excess,
    )


def first_rung(
    objective: Objective, fits: Sequence[Fit], excess: float, regressions: Sequence[Regression]
) -> Rung:
    """Searches from every start that `footing` gave, and by elimination from dense ones."""
    library, (*starts, blank) = objective.library, fits
    objective = with_earned_weights(objective.stiffer(1 / np.sqrt(max(excess, 1))), starts[0])
    starts[0] = objective.minimise(starts[0])
    pool = Pool(_surcharged(objective, starts[0]), starts[0])
    for start in starts:
        pool.descend(pool.add(start))
    loose = pool.objective.stiffer(1 / STEP)
    limits = () if is_heavy(objective) else (2, 3) if len(library.variables.axes) == 1 else (2,)
    for c in dense_starts(library, regressions, limits):
        pool.descend(
            pool.add(thin(pool.objective, loose.minimise(as_fit(library, c, blank.fields), steps=3)))
        )
    if len(library.variables.axes) > 1 and not _costly(objective):
        for c in detours(library, regressions, pool.ranked()[0])[:_DETOURS]:
            if (start := as_fit(library, c, blank.fields)).support not in pool.fits:
                fit = pool.add(loose.minimise(start, steps=4), rival=(best := pool.ranked()[0]))
                if pool.lead(best, fit) < 25:
                    pool.descend(fit)
    objective, fits = pool.objective, _leaders(pool)
    if fits[0].support != starts[0].support:  # other terms may need another mesh
        objective, fits = unlock(objective, fits, witnesses=2)
    objective, fits, excess = remesh(objective, fits)
    if (
        objective is not pool.objective
        or _surcharged(objective, fits[0]).surcharge < 0.5 * objective.surcharge - 1
    ):
        pool = searched(objective.stiffer(1 / np.sqrt(max(excess, 1))), fits)
    return Rung(pool.objective, _leaders(pool), mesh_limited=excess > 1)


def climb(rung: Rung) -> Rung:
    """Stops where the error bars no longer shrink, the mesh gives out, or the data objects."""
    before = evidence.appraise(rung.objective, rung.fits[0])
    for _ in range(_RUNGS):
        log.debug("%s", rung)
        objective = with_earned_weights(
            evidence.with_noise_of(rung.objective, rung.fits[0], before.freedom), rung.fits[0]
        )
        reweighted = not np.allclose(
            objective.weights.precision, rung.objective.weights.precision, rtol=0.1, atol=0
        )
        rung = replace(rung, objective=objective, freedom=before.freedom)
        stiff = objective.stiffer(STEP)
        fits = [stiff.minimise(rung.fits[0]), *rung.fits]
        if not _costly(stiff):
            stiff, fits = unlock(stiff, fits)
        stiff, (best, *fits), excess = remesh(stiff, fits)
        if excess > 0.5 * STEP**2:
            return replace(rung, mesh_limited=True)
        pool = searched(stiff.stiffer(1 / np.sqrt(max(excess, 1))), [best, *fits[1:]])
        stiff, leaders = pool.objective, _leaders(pool)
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
        rung, before = Rung(stiff, leaders, objection, excess > 1, after.freedom), after
        # A PDE's gain falls several times over with each rung, and its next mesh would cost the most.
        if rung.mesh_limited or is_heavy(stiff) or (same and gain < (0.5 if _costly(stiff) else 0.05)):
            break
    log.debug("%s", rung)
    return replace(rung, objective=evidence.with_noise_of(rung.objective, rung.fits[0], before.freedom))


def relax(rung: Rung) -> Rung:
    """For data that objects from the start: loosen the law until the error bars match its residual."""
    before = evidence.appraise(rung.objective, rung.fits[0])
    for _ in range(_RUNGS):
        pool = searched(
            evidence.with_noise_of(rung.objective, rung.fits[0], before.freedom).stiffer(1 / STEP), rung.fits
        )
        leaders = _leaders(pool)
        after = evidence.appraise(pool.objective, leaders[0])
        if after.deviance > before.deviance - 2:
            break
        rung, before = replace(rung, objective=pool.objective, fits=leaders, freedom=after.freedom), after
        log.debug("relaxed: %s", rung)
    return rung
