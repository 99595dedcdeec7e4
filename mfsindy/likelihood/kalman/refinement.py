"""The error of the time steps, measured against half steps, and finer meshes where it matters."""

from contextlib import suppress

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.linearised import Filtered, Linearised
from mfsindy.likelihood.kalman.mesh import Mesh
from mfsindy.likelihood.kalman.newton import carried, filtered_at, maximise

_TOLERANCE = 0.3  # in deviance
_ORDER = 5
_ROUNDS = 6
_MOST_NODES = 15_000


def step_errors(filtered: Filtered) -> Array:
    """(nodes, unknowns): how much further the law carries each node to the next in two half steps."""
    coarse = filtered.linearised
    grid, mesh = coarse.grid, coarse.grid.mesh
    if grid.problem.map_step:  # a map has no error
        return np.zeros(coarse.drive.shape[:2])
    halved = grid.on(mesh.split(np.full(len(mesh), 2)))
    path = halved.mesh.carry(coarse.path, mesh)
    fine = Linearised(halved, path, coarse.coefficients, np.zeros(0, int), coarse.numbers)
    ends, drive = np.cumsum(2 - mesh.first) - 1, fine.drive[:, :, -1]
    errors = drive[ends] + np.einsum("kij,kj->ki", fine.flow[ends], drive[ends - 1]) - coarse.drive[:, :, -1]
    return errors * ~mesh.first[:, None]


def error_innovations(filtered: Filtered, errors: Array) -> Array:
    return filtered.filter.innovations(np.zeros((len(filtered.variance), 1)), errors[:, :, None].copy())[:, 0]


def refined(grid: Discretisation, fit: Fit, *, hold: bool = False) -> tuple[Discretisation, Fit]:
    """A mesh that suits the fit, as far as one can be afforded, and the fit on it."""
    with suppress(Breakdown):
        for _ in range(_ROUNDS):
            if (mesh := _finer(filtered_at(grid, fit, np.zeros(0, int)))) is None:
                break
            finer = grid.along(fit).on(mesh)
            trial = maximise(finer, carried(fit, grid.mesh, mesh), 12, hold=hold)
            if not np.isfinite(trial.deviance):
                break
            grid, fit = finer, trial
    return grid, fit


def _finer(filtered: Filtered) -> Mesh | None:
    """A mesh whose error the samples should not be able to see, unless this is one."""
    grid = filtered.linearised.grid
    errors = step_errors(filtered)
    total, d = float(np.sum(error_innovations(filtered, errors) ** 2)), errors.shape[1]
    if not total > _TOLERANCE or len(grid.mesh) > _MOST_NODES:
        return None
    own = np.einsum("ki,kij,kj->k", errors, filtered.score_variances[1][:, :d, :d], errors).clip(0)
    own *= total / own.sum().clip(1e-300)
    for level in own.max() * 0.3 ** np.arange(1, 40):
        parts = np.ceil((own / level.clip(1e-300)) ** (1 / (2 * _ORDER))).clip(1, 4)
        if np.sum(own / parts ** (2 * _ORDER)) < max(_TOLERANCE / 3, 2 * total / 4 ** (2 * _ORDER)):
            break
    return grid.mesh.split(parts.astype(int))
