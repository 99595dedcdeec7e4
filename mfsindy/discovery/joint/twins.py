"""Laws that differ in their terms and not on this data.

On one sine mode u_xx is -u, and on a circle x² + y² is 1. Charges would settle such a tie for the
simpler law, but the data has no say in it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.joint.ladder import STEP
from mfsindy.discovery.joint.objective import Fit
from mfsindy.discovery.joint.refinement import remesh
from mfsindy.discovery.joint.search import Pool
from mfsindy.discovery.joint.starts import as_fit
from mfsindy.discovery.regression import Regression
from mfsindy.discovery.subsets import Support

_ALIKE = 0.6  # the relative distance between a term and its stand-ins up to which they are tried
_PAIRS = 4
_TRIED = 6
_FOR_FREE = 0.01  # the cost of replacing a term, over the cost of dropping it


def find_twin(
    pool: Pool, best: Fit, regressions: Sequence[Regression], tie: float
) -> tuple[float, Fit] | None:
    """A law that fits as well with one or two stand-ins for a well-determined term, and its lag."""
    leader, objective, scene = best, pool.objective, pool.objective.scene
    worth = dict(zip(best.support, best.coefficients.flat[list(best.support)] ** 2))
    spreads = pool.quadratic(best).inverse(best.support).diagonal()
    strong = {i: worth[i] / v for i, v in zip(best.support, spreads) if _FOR_FREE * worth[i] > tie * v}
    starts = _substitutions(pool, best, regressions, list(strong))[:_TRIED]
    partial = len(scene.lengths) > 1
    if partial and starts:  # the mesh was made for one law's derivatives, so both are tried more loosely
        objective = objective.stiffer(
            min(1.0, STEP**2 / (objective.weights.stiffness * scene.rate_error).max())
        )
        best = objective.minimise(best)
    for index, start in starts:
        allowed = _FOR_FREE * strong[index]
        promised = pool.quadratic(leader).score(start.support) - pool.quadratic(leader).score(best.support)
        if objective.elsewhere is not None and promised > allowed:  # other patches only have their quadratic
            continue
        trial, reference = objective, best
        start = trial.stiffer(1 / STEP**2).minimise(replace(start, fields=best.fields), steps=2 * partial)
        fit = trial.minimise(start, steps=8, hopeless=best.cost + max(allowed, 100))
        if fit.cost > best.cost + max(allowed, 100):
            continue
        if partial:
            trial, (fit, reference), _ = remesh(objective, [fit, best], rounds=2)
            reference = trial.minimise(reference)
        gap, chance = fit.cost - reference.cost, 0.0
        gap += float(np.sum(objective.surcharge * ((fit.coefficients != 0) * 1.0 - (best.coefficients != 0))))
        if partial:  # two PDEs follow different parts of the noise, so their costs differ by chance
            compared = Pool(trial, reference)
            gap += compared.freedom(fit) - compared.freedom(reference)
            chance = 3 * math.sqrt(2 * max(compared.freedom(fit), compared.freedom(reference), 0))
        if gap < min(tie + chance, allowed):
            charges = objective.charges
            return gap + charges[list(fit.support)].sum() - charges[list(best.support)].sum(), fit
    return None


def _substitutions(
    pool: Pool, best: Fit, regressions: Sequence[Regression], indices: Sequence[int]
) -> list[tuple[int, Fit]]:
    """Read off the fitted field, and off the surrogate, whose high derivatives are smoother."""
    library, n = pool.objective.library, len(regressions[0].free)
    sizes = pool.sizes[:n].clip(1e-300)
    found: dict[Support, tuple[float, int, Fit]] = {}
    for index in indices:
        e, j = divmod(index, len(library.terms))
        if library.forced[e, j]:
            continue
        kept = [k for k in np.flatnonzero(best.coefficients[e] * library.free[e]).tolist() if k != j]
        others = np.flatnonzero(library.free[e, :n] & (best.coefficients[e, :n] == 0))
        views = [
            (pool.gram[:n, :n] / np.outer(sizes, sizes), 1 / sizes),
            (regressions[e].gram, regressions[e].units),
        ]
        for gram, units in views:
            rest = gram - gram[:, kept] @ np.linalg.pinv(gram[np.ix_(kept, kept)], 1e-12) @ gram[kept]
            for distance, stand_ins in _closest(rest, j, others):
                columns, fitted = [*kept, *stand_ins], best.coefficients - library.fixed
                shares = np.linalg.pinv(gram[np.ix_(columns, columns)], 1e-12) @ gram[columns, j]
                fitted[e, columns] += fitted[e, j] * shares * units[columns] / units[j]
                fitted[e, j] = 0
                fit = as_fit(library, fitted, best.fields)
                rank = max(distance, 0.01) * 3 ** len(stand_ins)
                if distance < _ALIKE and rank < found.get(fit.support, (math.inf,))[0]:
                    found[fit.support] = rank, index, fit
    return [(index, fit) for _, index, fit in sorted(found.values(), key=lambda item: item[0])]


def _closest(gram: Array, target: int, others: Array) -> list[tuple[float, list[int]]]:
    """The one column and the pairs that come closest to the target, with their relative distances."""
    others = others[gram.diagonal()[others] > 1e-10]
    if len(others) == 0 or gram[target, target] <= 0:
        return []
    norms = np.sqrt(gram.diagonal()[others])
    along = gram[target, others] / norms / np.sqrt(gram[target, target])
    between = gram[np.ix_(others, others)] / np.outer(norms, norms)
    singles = 1 - along**2
    pairs = singles[:, None] - (along - between * along[:, None]) ** 2 / (1 - between**2).clip(1e-8)
    pairs[np.tril_indices(len(others))] = np.inf
    best = np.transpose(np.unravel_index(np.argsort(pairs, None, kind="stable")[:_PAIRS], pairs.shape))
    found = [(singles.min(), [singles.argmin()]), *((pairs[a, b], [a, b]) for a, b in best)]
    return [(math.sqrt(max(square, 0)), others[columns].tolist()) for square, columns in found]
