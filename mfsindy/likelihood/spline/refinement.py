"""The mesh's own error in the equation, and finer meshes where it matters."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from mfsindy.data.observations import Array
from mfsindy.likelihood.quadratic import column_norms
from mfsindy.likelihood.spline.evidence import field_freedom
from mfsindy.likelihood.spline.mesh import Region, work
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.likelihood.spline.partition import SEARCH_WORK
from mfsindy.likelihood.spline.patch import Linearisation, Patch

_CONVERGENCE = 8  # a cell's cost falls about as this power of its width
_TRIALS = 5
_TRIAL_REDUCTION = 20.0  # of the mesh's visible error
_WORTHWHILE = 3.0
_MOVED = 0.1  # in standard errors
_MOST_PARTS = 2.5  # of a cell in one round

Meshed = tuple[Objective, list[SplineFit]]


def mesh_errors(local: Linearisation) -> list[Array]:
    """For each of the mesh's axes, the cost that it leaves in each slab of cells.

    What the data pulls into the residual is smooth. What is too rough for an axis's splines is
    that axis's truncation error.
    """
    mesh, root = local.patch.mesh, local.patch.root_volume
    shape = (-1, *mesh.gauss_shape)
    plain, errors = (local.residual / np.where(root > 0, root, 1)).reshape(shape), []
    for i, axis in enumerate(mesh.axes, 1):
        lines = np.moveaxis(plain, i, 0)
        rough = axis.unresolved(lines.reshape(len(lines), -1)).reshape(lines.shape)
        errors.append(
            ((rough * np.moveaxis(root.reshape(shape), i, 0)) ** 2).reshape(len(axis.widths), -1).sum(1)
        )
    return errors


def mesh_excess(objective: Objective, states: Sequence[Linearisation]) -> tuple[list[list[Array]], float]:
    """Each patch's `mesh_errors`, and their sum over the tolerated one.

    That is about a term's charge, so no term can earn its place by mending the mesh.
    """
    errors = [mesh_errors(local) for local in states]
    rough = _total(errors)
    smooth = max(0.0, sum(local.law_cost for local in states) - rough)
    # Many small errors bias nothing, and a tenth of a large smooth residual only looks rough.
    return errors, rough / (
        3 + 1e-3 * sum(len(patch.root_volume) for patch in objective.patches) + 0.1 * smooth
    )


def _total(errors: Sequence[Sequence[Array]]) -> float:
    return float(sum(e.sum() for by_axis in errors for e in by_axis))


def remesh(
    objective: Objective, fits: Sequence[SplineFit], *, hold: bool = False, rounds: int = 4
) -> tuple[Objective, list[SplineFit], float]:
    """Refine for the first fit and carry the others over. The number is what remains of `mesh_excess`."""
    fits = list(fits)
    while True:
        errors, excess = mesh_excess(objective, objective.linearised(fits[0]))
        if (
            not excess > 1
            or rounds == 0
            or not (finer := _finer(objective, fits, errors, 0.3 * _total(errors) / excess))
        ):
            return objective, fits, excess
        (objective, fits), rounds = finer, rounds - 1
        fits[0] = objective.minimise(fits[0], hold=hold)


def refine_by_trial(objective: Objective, fits: Sequence[SplineFit], *, witnesses: int = 1) -> Meshed:
    """Refine for as long as that lets one of the first fits follow the data more closely.

    Under a stiff law, a mesh that is too coarse smooths the field instead of leaving a residual,
    and `remesh` sees nothing. Only a trial shows it.
    """
    kept = objective, list(fits)
    for (cost, own), (trial, carried) in _trials(*kept) if len(objective.library.variables.axes) < 3 else ():
        carried[:witnesses] = [trial.minimise(fit, steps=3) for fit in carried[:witnesses]]
        before, after = max(zip(own, carried[:witnesses]), key=lambda pair: pair[0].cost - pair[1].cost)
        if (gain := before.cost - after.cost - _WORTHWHILE) < 0:
            break
        freed = max(0.0, field_freedom(trial, after) - field_freedom(cost, before))  # to follow noise
        if gain < 0.1 * cost.linearised(before)[0].law_cost + freed + 2 * np.sqrt(2 * freed):
            break
        kept = trial, carried
    return kept


def refine_for_coefficients(objective: Objective, fits: Sequence[SplineFit]) -> Meshed:
    """Refine for as long as that moves the first fit's coefficients.

    A tied field cannot give way to a coarse mesh, so they do, and a few samples are fitted none the worse.
    """
    kept = objective, list(fits)
    for (_, (before, *_)), (trial, carried) in () if objective.is_heavy else _trials(*kept):
        carried[0] = trial.minimise(carried[0])
        step = (carried[0].values - before.values)[before.fitted_indices(trial.problem)]
        root = trial.spread(carried[0])
        moved = np.linalg.solve(root / (errors := column_norms(root.T))[:, None], step / errors)
        if not np.linalg.norm(moved) > _MOVED:
            break
        kept = trial, carried
    return kept


def _trials(objective: Objective, fits: list[SplineFit]) -> Iterator[tuple[Meshed, Meshed]]:
    """Ever finer meshes, each after the one before it. The caller refits the carried fits in place."""
    for _ in range(_TRIALS):
        errors = [mesh_errors(local) for local in objective.linearised(fits[0])]
        if not (finer := _finer(objective, fits, errors, _total(errors) / _TRIAL_REDUCTION)):
            return
        yield (objective, fits), finer
        objective, fits = finer


def _finer(
    objective: Objective, fits: Sequence[SplineFit], errors: Sequence[Sequence[Array]], tolerance: float
) -> Meshed | None:
    most_work = 2 * SEARCH_WORK[len(errors[0])]
    costs = np.array([patch.work for patch in objective.patches])
    pairs = [
        (patch, _refined(patch, e, tolerance * share, most_work * share))
        for patch, e, share in zip(objective.patches, errors, costs / costs.sum())
    ]
    if all(old is new for old, new in pairs):
        return None
    carried = [
        replace(
            fit,
            latent=[
                f if old is new else new.mesh.carry(f, old.mesh) for (old, new), f in zip(pairs, fit.fields)
            ],
        )
        for fit in fits
    ]
    return replace(objective, patches=[new for _, new in pairs]), carried


def _refined(patch: Patch, errors: Sequence[Array], tolerance: float, most_work: float) -> Patch:
    """The cheapest mesh that should meet the tolerance, or else the best within `most_work`."""
    total = sum(e.sum() for e in errors)
    while tolerance < total / 2:
        region = _region(patch, [_parts(e, tolerance / len(errors)) for e in errors])
        if work(region, patch.mesh.degree, patch.states) <= most_work:
            return Patch(patch.problem, region)
        tolerance *= 2
    return patch


def _parts(errors: Array, tolerance: float) -> Array:
    """Into how many parts to cut each cell, so that the errors even out and add up to the tolerance."""
    if errors.sum() <= tolerance:
        return np.ones(len(errors))
    for level in errors.max() * 0.7 ** np.arange(80):
        parts = np.clip((errors / level) ** (1 / (_CONVERGENCE + 1)), 1, _MOST_PARTS)
        parts = uniform_filter1d(maximum_filter1d(parts, 3), 3)  # sudden changes of width cost accuracy
        if (errors / parts**_CONVERGENCE).sum() <= max(
            tolerance, 2 * errors.sum() / _MOST_PARTS**_CONVERGENCE
        ):
            break
    return parts


def _region(patch: Patch, parts: Sequence[Array]) -> Region:
    breaks = list(patch.mesh.region.breaks)
    for own, a in zip(parts, patch.mesh.order):
        count = np.cumsum([0, *own])
        breaks[a] = np.interp(np.linspace(0, count[-1], math.ceil(count[-1] - 1e-6) + 1), count, breaks[a])
    return replace(patch.mesh.region, breaks=tuple(breaks))
