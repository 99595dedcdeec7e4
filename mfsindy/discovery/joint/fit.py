"""The joint fit from start to verdict."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array, Run
from mfsindy.discovery.joint import evidence, fusion, layout
from mfsindy.discovery.joint.banded import Breakdown
from mfsindy.discovery.joint.fusion import Calibration
from mfsindy.discovery.joint.ladder import OBJECTION, STEP, Rung, climb, relax
from mfsindy.discovery.joint.objective import FEW_SAMPLES, Fit, Objective
from mfsindy.discovery.joint.opening import Footing, first_rung, footing
from mfsindy.discovery.joint.patch import Patch, Weights
from mfsindy.discovery.joint.periodicity import find_periodic
from mfsindy.discovery.joint.pieces import pieces_of
from mfsindy.discovery.joint.probes import probes
from mfsindy.discovery.joint.refinement import remesh
from mfsindy.discovery.joint.scene import Scene
from mfsindy.discovery.joint.search import Pool, searched
from mfsindy.discovery.joint.starts import as_fit
from mfsindy.discovery.joint.streaming import Visit, visit
from mfsindy.discovery.joint.verdict import judge
from mfsindy.discovery.law import Law, LevelUse
from mfsindy.discovery.regression import Regression
from mfsindy.progress import Progress

log = logging.getLogger(__name__)

_DRAWS = 64
_UNSURE_NOISE = 0.05


@dataclass(frozen=True)
class LowerLevel:
    number: int  # counted from the lowest
    runs: Sequence[Run]
    noise: Mapping[str, float]
    calibrations: Mapping[str, Calibration]


def _with_levels(scene: Scene, lower: Sequence[LowerLevel]) -> Scene:
    states = scene.library.variables.states
    noise = [
        [abs(level.calibrations[s].scale) * level.noise[s] if s in level.noise else np.inf for s in states]
        for level in lower
    ]
    levels = [scene.runs, *(fusion.calibrated(level.runs, level.calibrations) for level in lower)]
    lower_noise = np.maximum(np.reshape(noise, (-1, len(states))) / scene.scale, scene.noise_floor)
    return replace(scene, levels=levels, noise=np.vstack([scene.noise[:1], lower_noise]))


def _objective(scene: Scene, widths: Array) -> tuple[Objective, layout.Layout]:
    plan = layout.plan(scene, widths)
    precision = np.zeros((len(scene.levels), len(scene.runs), len(scene.shift)))
    # A GP runs through a few sparse samples whatever their noise, and a fit that starts there stays there.
    unsure = (
        scene.density < 4 and sum(len(s) for run in scene.runs for s in run.states.values()) < FEW_SAMPLES
    )
    precision[0] = np.maximum(scene.noise[0], _UNSURE_NOISE if unsure else scene.noise_floor) ** -2.0
    return Objective(
        [Patch(scene, regions) for regions in plan.searched], Weights(precision, 1 / scene.rate_error)
    ), plan


def _footing(scene: Scene, regressions: Sequence[Regression], stwls: Array) -> tuple[layout.Layout, Footing]:
    widths = layout.first_widths(scene)
    for _ in range(3 if len(widths) < 3 else 1):  # in more dimensions a finer mesh is out of reach
        loose, plan = _objective(scene, widths)
        found = footing(loose, regressions, stwls)
        if found.objective.work < 1.4 * layout.SEARCH_WORK[len(widths)]:
            break
        # The mesh has outgrown its budget, so the search moves to smaller patches with finer cells.
        regions = [region for patch in found.objective.patches for region in patch.mesh.regions]
        widths = np.min([np.ptp(region.box, axis=0) / region.cells for region in regions], axis=0)
    if plan.others:
        log.info(
            "Patches of the joint fit: %d held in memory, %d visited in turn.",
            len(plan.searched),
            len(plan.others),
        )
    return plan, found


def _choose_terms(
    scene: Scene, regressions: Sequence[Regression], stwls: Array, rng: np.random.Generator
) -> tuple[Pool, Rung, Visit]:
    with Progress("Joint fit, first mesh"):
        plan, start = _footing(scene, regressions, stwls)
    seen, heavy = Visit(notes=plan.notes), start.objective.is_heavy
    if heavy and plan.others:
        # One small patch cannot choose terms, so all of them are heard before any search.
        seen = visit(start.objective, start.starts[0], plan, rng)
        start = replace(start, objective=replace(start.objective, elsewhere=seen.elsewhere))
    with Progress("Joint fit, choosing terms"):
        first = first_rung(start, regressions)
        rung = climb(first)
        if rung.objection > OBJECTION and rung.fits is first.fits and not heavy:
            rung = relax(rung)
        pool = searched(rung.objective, [rung.objective.minimise(rung.fits[0]), *rung.fits[1:]])
    for _ in range(2):  # once more if all the data prefers other terms
        if plan.others and seen.support != pool.best.support:
            seen = visit(replace(pool.objective, elsewhere=None), pool.best, plan, rng)
            with Progress("Joint fit, all patches"):
                pool = searched(replace(pool.objective, elsewhere=seen.elsewhere), pool.leaders())
    return pool, rung, seen


def joint_fit(
    scene: Scene, regressions: Sequence[Regression], stwls: Array, lower: Sequence[LowerLevel], seed: int
) -> Law:
    """`stwls` leaves out fixed coefficients, and `lower` has the highest level first. May raise Breakdown."""
    candidates, rng = len(scene.library.terms), np.random.default_rng(seed)
    scene = _with_levels(replace(scene, library=scene.library.extended(probes(scene.library))), lower)
    pool, rung, seen = _choose_terms(scene, regressions, stwls, rng)
    with Progress("Joint fit, runners-up"):
        for _ in range(4):  # the verdict's own fits may turn up a better law
            best = pool.descend(pool.best)
            judgement = judge(pool, best, regressions, rung, seen.strained)
            if pool.best.support == best.support:
                break
        objective = pool.objective
        if not best.converged and not (best := objective.minimise(best, steps=60)).converged:
            raise Breakdown("Gauss-Newton did not converge")
        law = _estimated(pool, best, lower, rng, may_be_periodic=judgement.verdict != "poor_fit")
    spare = evidence.counts(objective).sum(0) - rung.freedom
    return replace(
        law,
        coefficients=law.coefficients[:, :candidates],
        verdict=judgement.verdict,
        reason=judgement.reason,
        rivals=judgement.rivals,
        noise=scene.scale * np.sqrt(evidence.squares(objective, best).sum(0) / spare.clip(1)),
        unexplained=judgement.unexplained,
        pieces=[*law.pieces, *seen.pieces],
        levels=_level_uses(objective, best, lower),
        notes=[*law.notes, *seen.notes],
    )


def _estimated(
    pool: Pool, best: Fit, lower: Sequence[LowerLevel], rng: np.random.Generator, *, may_be_periodic: bool
) -> Law:
    """The coefficients with their covariance, and the field of the patches in memory."""
    objective, chosen = pool.objective, np.array(best.support, int)
    states = objective.states(best)
    gram, _, _, parts = objective.reduce(states, [state.factor() for state in states], chosen)
    root = _inverse_root(gram)
    steps = rng.standard_normal((_DRAWS, len(chosen))) @ root.T
    pieces = [piece for state, part in zip(states, parts) for piece in pieces_of(state, part, steps, rng)]

    coefficients, covariance, notes = best.coefficients.copy(), root @ root.T, []
    whole = len(objective.scene.lengths) == 2 and len(states) == 1 and objective.elsewhere is None
    orders = int(np.max(pool.orders, initial=0, where=coefficients.any(0)))
    if may_be_periodic and whole and (periodic := find_periodic(states[0], parts[0], covariance, orders)):
        coefficients.flat[chosen] += periodic.step
        covariance = periodic.covariance
        notes.append(
            f"The data is periodic in space, with period {periodic.period:.6g}, which sharpens the fit."
        )
    covariance = covariance + fusion.bias_covariance(objective, best)
    covariance += sum(np.outer(step, step) for step in _calibration_errors(objective, best, lower))
    place = np.flatnonzero(coefficients)[:, None] == chosen  # fixed coefficients have no error
    return Law(coefficients, "joint", place @ covariance @ place.T, pieces=pieces, notes=notes)


def _inverse_root(gram: Array) -> Array:
    size = np.sqrt(np.abs(gram.diagonal()))
    spectrum, basis = np.linalg.eigh(gram / np.outer(size, size))
    return basis / np.sqrt(spectrum.clip(1e-14)) / size[:, None]


def _calibration_errors(objective: Objective, best: Fit, lower: Sequence[LowerLevel]) -> Iterator[Array]:
    """How the coefficients move when a fitted scale or offset is off by one deviation."""
    for i, level in enumerate(lower):
        for state, calibration in level.calibrations.items():
            if calibration.covariance is None or not objective.weights.precision[i + 1].any():
                continue
            for offset, scale in np.linalg.cholesky(calibration.covariance).T:
                moved = {
                    **level.calibrations,
                    state: Calibration(calibration.offset + offset, calibration.scale + scale),
                }
                scene = _with_levels(
                    objective.scene,
                    [*lower[:i], replace(level, calibrations=moved), *lower[i + 1 :]],
                )
                other = replace(
                    objective, patches=[Patch(scene, patch.mesh.regions) for patch in objective.patches]
                )
                yield (other.minimise(best, steps=3).coefficients - best.coefficients).flat[
                    list(best.support)
                ]


def _level_uses(objective: Objective, best: Fit, lower: Sequence[LowerLevel]) -> dict[int, LevelUse]:
    shares, noise = fusion.information_shares(objective, best), objective.scene.noise
    return {
        level.number: LevelUse(
            float(np.max(objective.weights.precision[i, 0] * np.nan_to_num(noise[i], posinf=0) ** 2)),
            float(shares[i]),
            {state: c.scale for state, c in level.calibrations.items()},
            {state: c.offset for state, c in level.calibrations.items()},
        )
        for i, level in enumerate(lower, 1)
    }


def sweep_objective(scene: Scene, coefficients: Array) -> float:
    """How closely solutions of a law can follow the raw samples, less a charge for its terms.

    It is the BIC for each sample at one fixed stiffness, so it compares kernels, methods and settings.
    """
    objective, _ = _objective(scene, layout.first_widths(scene))
    fit = as_fit(
        scene.library, coefficients - scene.library.fixed, [patch.start() for patch in objective.patches]
    )
    # A tolerance of 1% of the rate, where the surrogate's own error would differ from kernel to kernel.
    rates = np.sqrt(np.mean([(state.rate**2).mean(1) for state in objective.states(fit)], 0))
    target = scene.rate_error / (0.01 * np.where(rates > 0, rates, 1.0))
    for factor in (np.minimum(target, STEP), target):
        fit = objective.stiffer(factor).minimise(fit, hold=True, steps=6)
    objective, (fit,), _ = remesh(objective.stiffer(target), [fit], hold=True, rounds=2)
    n = evidence.counts(objective).sum(0)
    misfit = n @ np.log(evidence.squares(objective, fit).sum(0) / n + scene.noise_floor**2)
    return float((misfit + np.count_nonzero(coefficients) * np.log(n.sum())) / n.sum())
