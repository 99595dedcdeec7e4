"""The first search for terms, under a law that is still loose, from many starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mfsindy.data.observations import Array
from mfsindy.discovery.joint import evidence
from mfsindy.discovery.joint.fusion import with_earned_weights
from mfsindy.discovery.joint.ladder import STEP, Rung
from mfsindy.discovery.joint.objective import Fit, Objective
from mfsindy.discovery.joint.refinement import remesh, unlock
from mfsindy.discovery.joint.search import CLOSE, Pool, searched, thin
from mfsindy.discovery.joint.starts import as_fit, dense_starts, detours, sparse_starts
from mfsindy.discovery.regression import Regression

_DETOURS = 8


@dataclass(frozen=True)
class Footing:
    objective: Objective
    starts: list[Fit]  # roughly fitted, the best first
    smoothed: Sequence[Array]  # the surrogates' own field on each patch


def footing(loose: Objective, regressions: Sequence[Regression], stwls: Array) -> Footing:
    """The sparse starts, on a mesh and at a noise level that suit the best of them.

    `loose` allows about as much error in the equation as the surrogates have.
    """
    library, fields = loose.library, [patch.start() for patch in loose.patches]
    sparse = [stwls] if loose.is_heavy else sparse_starts(library, regressions, stwls)
    starts = [loose.minimise(as_fit(library, c, fields), steps=2) for c in sparse]
    objective = loose.stiffer(STEP)
    starts = sorted((objective.minimise(fit, steps=3) for fit in starts), key=objective.score)
    # The surrogates miss sharp features, and a mesh too coarse for them would favour false terms.
    objective, fits = unlock(objective, [*starts, replace(starts[0], fields=fields)])
    objective, (*starts, blank), excess = remesh(objective, fits, rounds=2)
    objective = evidence.with_noise_of(objective, starts[0], evidence.appraise(objective, starts[0]).freedom)
    return Footing(with_earned_weights(objective.within(excess), starts[0]), starts, blank.fields)


def first_rung(footing: Footing, regressions: Sequence[Regression]) -> Rung:
    first = footing.objective.minimise(footing.starts[0])
    pool = Pool(footing.objective.surcharged(first), first)
    objective, loose, library = pool.objective, pool.objective.stiffer(1 / STEP), pool.objective.library

    def settled(coefficients: Array, steps: int) -> Fit:
        return loose.minimise(as_fit(library, coefficients, footing.smoothed), steps=steps)

    for start in [first, *footing.starts[1:]]:
        pool.descend(pool.add(start))
    is_ode = len(library.variables.axes) == 1
    for c in dense_starts(library, regressions, () if objective.is_heavy else (2, 3) if is_ode else (2,)):
        pool.descend(pool.add(thin(objective, settled(c, 3))))
    for c in [] if is_ode or objective.is_costly else detours(library, regressions, pool.best)[:_DETOURS]:
        if as_fit(library, c, []).support not in pool.fits:
            fit = pool.add(settled(c, 4), rival=pool.best)
            if pool.lead(pool.best, fit) < CLOSE:
                pool.descend(fit)

    fits = pool.leaders()
    if fits[0].support != first.support:  # other terms may need another mesh
        objective, fits = unlock(objective, fits, witnesses=2)
    objective, fits, excess = remesh(objective, fits)
    if objective is not pool.objective or pool.overcharges(fits[0]):
        pool = searched(objective.within(excess), fits)
    return Rung(pool.objective, pool.leaders())
