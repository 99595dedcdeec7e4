"""What further terms could do for one equation of a series, given only their values along its path."""

from collections.abc import Iterator

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.capabilities import TrialQuadratic
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.linearised import Filtered, Linearised
from mfsindy.likelihood.kalman.noise import GROWTH, PROCESS
from mfsindy.likelihood.quadratic import qr_factor
from mfsindy.model.terms.evaluation import where_defined


def trials(grid: Discretisation, fit: Fit, row: int, columns: Array) -> Iterator[TrialQuadratic]:
    library, noise = grid.problem.library, fit.latent.noise
    others = [i for i in fit.support if i // len(library.terms) != row]
    slots = fit.coefficients.size + grid.problem.layout.indices(library.parameters_of(others))
    linearised = Linearised(
        grid, fit.latent.path, fit.coefficients, np.r_[others, slots].astype(int), fit.parameters
    )
    free, changes = np.flatnonzero(library.free[row]), library.stoichiometry[row]
    own = where_defined(grid.rates.values(linearised.evaluate, free))
    forces = np.ascontiguousarray(np.moveaxis(np.vstack([own, columns.reshape(-1, *own.shape[1:])]), 0, 2))
    drive = sum(changes[e] * linearised.force_drive(e, forces) for e in np.flatnonzero(changes).tolist())

    kept = np.ones(noise.values.shape[1])
    kept[np.flatnonzero(changes)] = 0
    strict = noise.changed({kind: noise.values[kind] * kept for kind in (PROCESS, GROWTH)})
    for assumed in [noise] + [strict] * bool((strict.values != noise.values).any()):
        filtered, k = Filtered(linearised, assumed), len(linearised.chosen)
        whitened = filtered.filter.innovations(
            np.zeros((len(filtered.variance), len(forces.T))), np.asarray(drive)
        )
        rows = np.hstack([filtered.whitened[:, :-1], whitened, filtered.whitened[:, -1:]])
        upper = qr_factor(
            np.vstack([rows, np.insert(linearised.other_rows, [k] * whitened.shape[1], 0, axis=1)])
        )
        # With few samples, the last rows are empty.
        rank = min(len(upper) - 1, len(rows) + k)
        root, floor = upper[k:rank, k:-1], float(np.sum(upper[rank:, -1] ** 2))
        target = upper[k:rank, -1] + root[:, : len(free)] @ fit.coefficients[row, free]
        yield TrialQuadratic(root, target, floor, len(rows), filtered.deviance - filtered.misfit)
