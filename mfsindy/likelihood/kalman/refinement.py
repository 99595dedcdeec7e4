"""The error of the time steps, estimated against half steps, and finer meshes where it matters.

An ODE is solved by collocation on a mesh of times, the nodes. The solution is the path. A `Discretisation`
holds the mesh and the samples, a `Linearised` is the ODE linearised along the path, and a `Filtered` is a
pass of the Kalman filter over that linear model. Its state equation is δx[k] = T[k] δx[k-1] + b[k] + noise,
for the deviation δx from the path, with the transition T and the intercept b.

An interval's local error e is the result of two half steps from its start, less that of one whole step. The
errors enter the filter as intercepts, and the sum of squares of the innovations that they cause is their size
in units of deviance (-2 log likelihood). Each interval gets an amount of that sum in proportion to eᵀ N e,
where N is the smoother's information matrix about the interval's intercept. Since the method is of fifth
order, splitting an interval into m parts divides its amount by m¹⁰.
"""

from contextlib import suppress

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.gauss_newton import maximise_likelihood
from mfsindy.likelihood.kalman.latent import filter_fit, resample_fit
from mfsindy.likelihood.kalman.linearised import NONE_CHOSEN, Linearised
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

_SQUARED_ERROR_ORDER = 2 * 5  # twice the order of the collocation


def refine_mesh(
    discretisation: Discretisation, fit: Fit, *, path_only: bool = False
) -> tuple[Discretisation, Fit]:
    """Return a discretisation whose mesh suits the fit, as far as one can be afforded, and the fit on it.

    With `path_only`, the refits change neither the coefficients, the parameters nor the noise.
    """
    with suppress(Breakdown):
        for _ in range(SERIES_MESH_REFINEMENTS):
            mesh = finer_mesh(filter_fit(discretisation, fit, NONE_CHOSEN))
            if mesh is None:
                break
            # The fit's path becomes the reference path, which sets the sizes of the terms and of the noise.
            finer = discretisation.with_reference(fit).with_mesh(mesh)
            start = resample_fit(fit, discretisation.mesh, mesh)
            refitted = maximise_likelihood(finer, start, KALMAN_REFIT_STEPS, path_only=path_only)
            if not np.isfinite(refitted.deviance):
                break
            discretisation, fit = finer, refitted
    return discretisation, fit


def local_errors(linearised: Linearised) -> Array:
    """Return the local error (nodes, components) of the step to each node. A discrete-time model has none."""
    discretisation, mesh = linearised.discretisation, linearised.discretisation.mesh
    if discretisation.problem.map_step:
        return np.zeros(linearised.intercepts.shape[:2])
    halved = discretisation.with_mesh(mesh.split(np.full(len(mesh), 2)))
    path = halved.mesh.resample(linearised.path, mesh)
    fine = Linearised(halved, path, linearised.coefficients, linearised.parameters, NONE_CHOSEN)
    # The intercept b is the last column of `intercepts`: where one step from the path ends, less the path
    # at that end. A node with `is_first` has a new initial state, and no step leads to it.
    ends = np.cumsum(np.where(mesh.is_first, 1, 2)) - 1  # the old nodes among the new ones
    half_steps = fine.intercepts[:, :, -1]
    both = half_steps[ends] + np.einsum("kij,kj->ki", fine.transition[ends], half_steps[ends - 1])
    return (both - linearised.intercepts[:, :, -1]) * ~mesh.is_first[:, None]


def error_innovations(filtered: Filtered, errors: Array) -> Array:
    """Return the standardised innovations (samples,) that these local errors cause."""
    return filtered.filter.innovations_of_intercepts(errors[:, :, None].copy())[:, 0]


def finer_mesh(filtered: Filtered) -> Mesh | None:
    """Return a mesh whose error the samples should not show, or None if this one suffices or is too big."""
    mesh, errors = filtered.discretisation.mesh, local_errors(filtered.linearised)
    total = float(np.sum(error_innovations(filtered, errors) ** 2))
    if not total > SERIES_MESH_TOLERANCE or len(mesh) > SERIES_MOST_NODES:
        return None
    d = errors.shape[1]  # the path's components, which come first in the filter's state
    N = filtered.filter.adjoint_variances.of_nodes[:, :d, :d]
    amounts = np.einsum("ki,kij,kj->k", errors, N, errors).clip(0)
    amounts *= total / amounts.sum().clip(1e-300)
    # The aim for the total is well within the tolerance. If one round of splitting cannot reach that, the aim
    # is near the least total that the round can reach.
    reachable = SERIES_MESH_NEAR_BEST * total / SERIES_MOST_REFINED_PARTS**_SQUARED_ERROR_ORDER
    aim = max(SERIES_MESH_TOLERANCE / SERIES_MESH_SAFETY_FACTOR, reachable)
    # Each interval is split until its amount is below a threshold, which is lowered until the aim is met.
    for threshold in amounts.max() * SERIES_MESH_THRESHOLD_FACTOR ** np.arange(1, SERIES_MESH_THRESHOLDS + 1):
        parts = np.ceil((amounts / threshold.clip(1e-300)) ** (1 / _SQUARED_ERROR_ORDER))
        parts = parts.clip(1, SERIES_MOST_REFINED_PARTS)
        if np.sum(amounts / parts**_SQUARED_ERROR_ORDER) < aim:
            break
    return mesh.split(parts.astype(int))
