"""Adaptive meshes for the spline fit of a differential equation: finer cells where the mesh's error is large.

The field, a spline for the solution, has a mesh of cells on each patch (box) of the domain. A law is the
equation with a given set of terms. An `Objective` is the cost that a fit minimises: the samples' weighted
squared residuals, plus the equation penalty w² ∫ (the equation's residual)², which is summed over Gauss
(quadrature) points. w is the penalty weight. Work is the number of operations in one Gauss-Newton step.

The residual that the samples or a wrong law leave in the equation is smooth. So the part of the residual that
is too rough for the splines along an axis is taken for that axis's truncation error. The mesh error is that
part's share of the equation penalty, and the mesh excess is the mesh error divided by the tolerated error.
Cells are split so as to even out their errors (de Boor's equidistribution).

Each way of refining takes several fits. It refits the first, and only transfers the others to the new meshes.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from mfsindy.data.observations import Array
from mfsindy.likelihood.quadratic import column_norms
from mfsindy.likelihood.spline import degrees_of_freedom, partition
from mfsindy.likelihood.spline.gauss_newton import minimise
from mfsindy.likelihood.spline.linearisation import Linearisation
from mfsindy.likelihood.spline.mesh import Region
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.likelihood.spline.patch import Patch
from mfsindy.tuning import (
    SPLINE_CELL_COUNT_ROUND_OFF,
    SPLINE_CHANCE_DEVIATIONS,
    SPLINE_ERROR_LEVEL_RATIO,
    SPLINE_ERROR_LEVELS,
    SPLINE_GRADING_CELLS,
    SPLINE_LEAST_COEFFICIENT_MOVE,
    SPLINE_LEAST_ERROR_REDUCTION,
    SPLINE_MESH_ERROR_ORDER,
    SPLINE_MOST_CELL_PARTS,
    SPLINE_MOST_TRIAL_AXES,
    SPLINE_REACHABLE_ERROR_FACTOR,
    SPLINE_REFINEMENT_ROUNDS,
    SPLINE_REFINEMENT_TARGET,
    SPLINE_TARGET_GROWTH,
    SPLINE_TOLERATED_ERROR_PER_POINT,
    SPLINE_TOLERATED_MESH_ERROR,
    SPLINE_TOLERATED_RESIDUAL_FRACTION,
    SPLINE_TRIAL_ERROR_REDUCTION,
    SPLINE_TRIAL_MESH_STEPS,
    SPLINE_TRIAL_MESHES,
)

MeshErrors = list[Array]
"""For each axis of one patch's mesh, the mesh error of each interval along it, summed over the other axes."""


def refine_to_tolerance(
    objective: Objective,
    fits: Sequence[SplineFit],
    *,
    field_only: bool = False,
    rounds: int = SPLINE_REFINEMENT_ROUNDS,
) -> tuple[Objective, list[SplineFit], float]:
    """Return the objective and the fits on meshes whose error is tolerated, and the remaining mesh excess.

    The excess stays above one if the rounds or the budget of work run out first. With `field_only`, the
    law's coefficients and parameters are not refitted.
    """
    fits = list(fits)
    errors, excess = mesh_excess(objective.linearise(fits[0]))
    for _ in range(rounds):
        if not excess > 1:
            break
        refined = _refined(objective, fits, errors, SPLINE_REFINEMENT_TARGET * _total(errors) / excess)
        if refined is None:
            break
        objective, fits = refined
        fits[0] = minimise(objective, fits[0], field_only=field_only)
        errors, excess = mesh_excess(objective.linearise(fits[0]))
    return objective, fits, excess


def refine_by_trial(
    objective: Objective, fits: Sequence[SplineFit], *, refitted: int = 1
) -> tuple[Objective, list[SplineFit]]:
    """Return the objective and the fits, refined for as long as a finer mesh lowers a fit's cost.

    The first `refitted` fits are tried on each finer mesh. Under a high penalty weight, a mesh that is too
    coarse smooths the field instead of leaving a residual, so its estimated error is small. Only a trial of
    a finer mesh shows the true error.
    """
    fits = list(fits)
    if objective.problem.axis_count > SPLINE_MOST_TRIAL_AXES:  # a trial would take too long
        return objective, fits
    for _ in range(SPLINE_TRIAL_MESHES):
        trial = _trial_mesh(objective, fits)
        if trial is None:
            break
        finer, finer_fits = trial
        finer_fits[:refitted] = [
            minimise(finer, fit, steps=SPLINE_TRIAL_MESH_STEPS) for fit in finer_fits[:refitted]
        ]
        # Judge the mesh by the fit whose cost falls most.
        before, after = max(zip(fits, finer_fits[:refitted]), key=lambda pair: pair[0].cost - pair[1].cost)
        if not _gains_significantly(objective, before, finer, after):
            break
        objective, fits = finer, finer_fits
    return objective, fits


def _gains_significantly(coarse: Objective, before: SplineFit, finer: Objective, after: SplineFit) -> bool:
    """Return whether the cost falls by more than a tolerated error and a better fit to the noise explain."""
    gain = before.cost - after.cost - SPLINE_TOLERATED_MESH_ERROR
    if gain < 0:
        return False
    added = max(0.0, degrees_of_freedom.of_field(finer, after) - degrees_of_freedom.of_field(coarse, before))
    first_patch, *_ = coarse.linearise(before)
    tolerated = SPLINE_TOLERATED_RESIDUAL_FRACTION * first_patch.equation_penalty
    # By chance, the added degrees of freedom lower the cost by a chi-square of mean `added` and variance
    # 2·added. The gain has to exceed that mean by some standard deviations.
    return not gain < tolerated + added + SPLINE_CHANCE_DEVIATIONS * np.sqrt(2 * added)


def refine_until_law_settles(
    objective: Objective, fits: Sequence[SplineFit]
) -> tuple[Objective, list[SplineFit]]:
    """Return the objective and the fits, refined while that moves the first fit's coefficients.

    A field with a prior on its initial and boundary values cannot absorb a coarse mesh's error, so the law's
    coefficients absorb it. If the samples are few, they are fitted none the worse, which hides the error from
    the cost.
    """
    fits = list(fits)
    if objective.is_very_slow:
        return objective, fits
    for _ in range(SPLINE_TRIAL_MESHES):
        trial = _trial_mesh(objective, fits)
        if trial is None:
            break
        finer, finer_fits = trial
        finer_fits[0] = minimise(finer, finer_fits[0])
        change = (finer_fits[0].theta - fits[0].theta)[fits[0].estimated_indices(finer.problem)]
        root = finer.covariance_root(finer_fits[0])  # root @ root.T is the estimates' covariance
        standard_errors = column_norms(root.T)
        whitened = np.linalg.solve(root / standard_errors[:, None], change / standard_errors)
        if not np.linalg.norm(whitened) > SPLINE_LEAST_COEFFICIENT_MOVE:  # in standard errors
            break
        objective, fits = finer, finer_fits
    return objective, fits


def mesh_excess(linearisations: Sequence[Linearisation]) -> tuple[list[MeshErrors], float]:
    """Return the mesh errors of each patch, and their sum divided by the tolerated error."""
    errors = [_mesh_errors(each) for each in linearisations]
    rough = _total(errors)
    smooth = max(0.0, sum(each.equation_penalty for each in linearisations) - rough)
    gauss_points = sum(len(each.patch.root_quadrature_weights) for each in linearisations)
    # The fixed part keeps a false term from being selected because it cancels the mesh error. Many small
    # errors bias nothing, hence the part for each point. And a fraction of a smooth residual looks rough.
    tolerated = (
        SPLINE_TOLERATED_MESH_ERROR
        + SPLINE_TOLERATED_ERROR_PER_POINT * gauss_points
        + SPLINE_TOLERATED_RESIDUAL_FRACTION * smooth
    )
    return errors, rough / tolerated


def _mesh_errors(linearisation: Linearisation) -> MeshErrors:
    """Return the equation penalty of the part of the residual that each axis's splines cannot represent."""
    mesh, root_volumes = linearisation.patch.mesh, linearisation.patch.root_quadrature_weights
    shape = (-1, *mesh.gauss_shape)  # the equations come first
    # The quadrature's weights jump from cell to cell, so their roots, `root_volumes`, are divided out before
    # the residual is projected onto the splines.
    residual = (linearisation.residual / np.where(root_volumes > 0, root_volumes, 1)).reshape(shape)
    errors = []
    for i, axis in enumerate(mesh.axes, 1):
        lines = np.moveaxis(residual, i, 0)
        rough = axis.unresolved(lines.reshape(len(lines), -1)).reshape(lines.shape)
        weighted = rough * np.moveaxis(root_volumes.reshape(shape), i, 0)
        errors.append((weighted**2).reshape(len(axis.widths), -1).sum(1))
    return errors


def _total(errors: Sequence[MeshErrors]) -> float:
    return float(sum(of_axis.sum() for of_patch in errors for of_axis in of_patch))


def _trial_mesh(objective: Objective, fits: Sequence[SplineFit]) -> tuple[Objective, list[SplineFit]] | None:
    """Return `_refined`'s result for a fixed fraction of the first fit's mesh error, however small."""
    errors = [_mesh_errors(each) for each in objective.linearise(fits[0])]
    return _refined(objective, fits, errors, _total(errors) / SPLINE_TRIAL_ERROR_REDUCTION)


def _refined(
    objective: Objective, fits: Sequence[SplineFit], errors: Sequence[MeshErrors], target: float
) -> tuple[Objective, list[SplineFit]] | None:
    """Return the objective and the fits on meshes that aim at a total error, or None if no mesh changes.

    The target and the budget of work are divided among the patches in proportion to their present work.
    """
    most_work = partition.most_work(objective.problem)
    work = np.array([patch.work for patch in objective.patches])
    patches = [
        _refined_patch(patch, patch_errors, target * fraction, most_work * fraction)
        for patch, patch_errors, fraction in zip(objective.patches, errors, work / work.sum())
    ]
    if all(old is new for old, new in zip(objective.patches, patches)):
        return None
    # A fit stores its fields as `latent`.
    transferred = [
        replace(fit, latent=transfer_fields(fit.fields, objective.patches, patches)) for fit in fits
    ]
    return replace(objective, patches=patches), transferred


def transfer_fields(fields: Sequence[Array], old: Sequence[Patch], new: Sequence[Patch]) -> list[Array]:
    """Return the fields of some patches on other meshes of the same boxes."""
    return [target.mesh.transfer(field, source.mesh) for field, source, target in zip(fields, old, new)]


def _refined_patch(patch: Patch, errors: MeshErrors, target: float, most_work: float) -> Patch:
    """Return the patch with the coarsest mesh that should meet the target, or the best within `most_work`.

    It is the same patch if no mesh within the budget would lower the error by much.
    """
    total = sum(of_axis.sum() for of_axis in errors)
    while target < total / SPLINE_LEAST_ERROR_REDUCTION:
        region = _split_cells(patch, [_parts_per_cell(of_axis, target / len(errors)) for of_axis in errors])
        if region.work(patch.mesh.degree, patch.state_count) <= most_work:
            return Patch(patch.problem, region)
        target *= SPLINE_TARGET_GROWTH
    return patch


def _parts_per_cell(errors: Array, target: float) -> Array:
    """Return into how many parts to cut each cell of an axis, for even errors that add up to the target.

    The numbers need not be whole. A cell's error falls as the power q (`order`) of its width. So a cell in k
    parts keeps 1/k^q of its error, and each part has 1/k^(q+1) of it. The error that every part is to have is
    lowered until the sum over all parts is small enough.
    """
    if errors.sum() <= target:
        return np.ones(len(errors))
    order = SPLINE_MESH_ERROR_ORDER
    # A cell's parts are limited, so aim no lower than a multiple of the error that the limit would leave.
    reachable = SPLINE_REACHABLE_ERROR_FACTOR * errors.sum() / SPLINE_MOST_CELL_PARTS**order
    for part_error in errors.max() * SPLINE_ERROR_LEVEL_RATIO ** np.arange(SPLINE_ERROR_LEVELS):
        parts = np.clip((errors / part_error) ** (1 / (order + 1)), 1, SPLINE_MOST_CELL_PARTS)
        # Smooth the numbers over neighbouring cells, since sudden changes of width cost accuracy.
        parts = uniform_filter1d(maximum_filter1d(parts, SPLINE_GRADING_CELLS), SPLINE_GRADING_CELLS)
        if (errors / parts**order).sum() <= max(target, reachable):
            break
    return parts


def _split_cells(patch: Patch, parts: Sequence[Array]) -> Region:
    """Return the patch's region with about so many new cells in place of each old one, along each axis."""
    breaks = list(patch.mesh.region.breaks)
    for a, axis_parts in zip(patch.mesh.axis_order, parts):
        cumulative = np.cumsum([0, *axis_parts])
        cells = math.ceil(cumulative[-1] - SPLINE_CELL_COUNT_ROUND_OFF)
        breaks[a] = np.interp(np.linspace(0, cumulative[-1], cells + 1), cumulative, breaks[a])
    return replace(patch.mesh.region, breaks=tuple(breaks))
