"""The error of the time steps, estimated against half steps, and finer meshes where it matters.

An interval's local error e is what two half steps from its start add to the result of one whole step. The
errors enter the Kalman filter as intercepts, and the sum of squares of the innovations that they cause is
their size in units of deviance. It is attributed to the intervals in proportion to eᵀ N e, where N is the
smoother's information about each node's intercept (see `recursions`). Since the method is of fifth order,
splitting an interval into m parts divides its amount by m¹⁰.
"""

from contextlib import suppress

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.gauss_newton import maximise
from mfsindy.likelihood.kalman.latent import filter_fit, resample_fit
from mfsindy.likelihood.kalman.linearised import NO_VALUES, Linearised
from mfsindy.likelihood.kalman.mesh import Mesh
from mfsindy.tuning import (
    KALMAN_REFIT_STEPS,
    SERIES_MESH_NEAR_BEST,
    SERIES_MESH_REFINEMENTS,
    SERIES_MESH_SAFETY_FACTOR,
    SERIES_MESH_THRESHOLD_FACTOR,
    SERIES_MESH_THRESHOLDS,
    SERIES_MESH_TOLERANCE,
    SERIES_MOST_NODES,
    SERIES_MOST_REFINED_PARTS,
)

_SQUARED_ERROR_ORDER = 2 * 5


def refine_mesh(
    discretisation: Discretisation, fit: Fit, *, path_only: bool = False
) -> tuple[Discretisation, Fit]:
    """Return a discretisation whose mesh suits the fit, as far as one can be afforded, and the fit on it."""
    with suppress(Breakdown):
        for _ in range(SERIES_MESH_REFINEMENTS):
            mesh = _finer_mesh(filter_fit(discretisation, fit, NO_VALUES))
            if mesh is None:
                break
            finer = discretisation.with_reference(fit).with_mesh(mesh)
            start = resample_fit(fit, discretisation.mesh, mesh)
            refitted = maximise(finer, start, KALMAN_REFIT_STEPS, path_only=path_only)
            if not np.isfinite(refitted.deviance):
                break
            discretisation, fit = finer, refitted
    return discretisation, fit


def local_errors(linearised: Linearised) -> Array:
    """Return the local error (nodes, components) of the step to each node. A map has none."""
    discretisation, mesh = linearised.discretisation, linearised.discretisation.mesh
    if discretisation.problem.map_step:
        return np.zeros(linearised.intercepts.shape[:2])
    halved = discretisation.with_mesh(mesh.split(np.full(len(mesh), 2)))
    path = halved.mesh.resample(linearised.path, mesh)
    fine = Linearised(halved, path, linearised.coefficients, linearised.parameters, NO_VALUES)
    # An intercept is where one step from the path ends, less the path at that end.
    ends = np.cumsum(np.where(mesh.is_first, 1, 2)) - 1  # the old nodes among the new ones
    half_steps = fine.intercepts[:, :, -1]
    both = half_steps[ends] + np.einsum("kij,kj->ki", fine.transition[ends], half_steps[ends - 1])
    return (both - linearised.intercepts[:, :, -1]) * ~mesh.is_first[:, None]


def error_innovations(filtered: Filtered, errors: Array) -> Array:
    """Return the standardised innovations (samples,) that these local errors cause."""
    return filtered.filter.innovations_of_intercepts(errors[:, :, None].copy())[:, 0]


def _finer_mesh(filtered: Filtered) -> Mesh | None:
    """Return a mesh whose error the samples should not show, or None if this one is fine or too large."""
    mesh, errors = filtered.discretisation.mesh, local_errors(filtered.linearised)
    total = float(np.sum(error_innovations(filtered, errors) ** 2))
    if not total > SERIES_MESH_TOLERANCE or len(mesh) > SERIES_MOST_NODES:
        return None
    d = errors.shape[1]
    amounts = np.einsum("ki,kij,kj->k", errors, filtered.filter.adjoint_variances[1][:, :d, :d], errors).clip(
        0
    )
    amounts *= total / amounts.sum().clip(1e-300)
    # The aim is well within the tolerance or, if one round cannot reach that, near the best that it can do.
    reachable = SERIES_MESH_NEAR_BEST * total / SERIES_MOST_REFINED_PARTS**_SQUARED_ERROR_ORDER
    aim = max(SERIES_MESH_TOLERANCE / SERIES_MESH_SAFETY_FACTOR, reachable)
    # Each interval is split until its amount is below a threshold, which is lowered until the aim is met.
    for threshold in amounts.max() * SERIES_MESH_THRESHOLD_FACTOR ** np.arange(1, SERIES_MESH_THRESHOLDS + 1):
        parts = np.ceil((amounts / threshold.clip(1e-300)) ** (1 / _SQUARED_ERROR_ORDER))
        parts = parts.clip(1, SERIES_MOST_REFINED_PARTS)
        if np.sum(amounts / parts**_SQUARED_ERROR_ORDER) < aim:
            break
    return mesh.split(parts.astype(int))
