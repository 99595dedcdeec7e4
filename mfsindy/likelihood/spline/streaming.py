"""Patches beyond the searched ones: each is fitted, reduced to a quadratic and let go."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.likelihood.quadratic import Support
from mfsindy.likelihood.spline.continuation import STEP
from mfsindy.likelihood.spline.objective import Objective, SplineFit, Streamed
from mfsindy.likelihood.spline.partition import Layout
from mfsindy.likelihood.spline.patch import Linearisation, Patch, Reduction
from mfsindy.likelihood.spline.pieces import piece_of
from mfsindy.likelihood.spline.refinement import mesh_excess, remesh
from mfsindy.likelihood.statistics import (
    PartComparison,
    Statistic,
)
from mfsindy.progress import track

_DRAWS = 16


@dataclass(frozen=True)
class Visit:
    support: Support | None = None  # that the patches were fitted with
    streamed: Streamed | None = None
    pieces: Sequence[SplinePiece] = ()
    disagreements: Sequence[PartComparison] = ()  # patches that would not bear the searched ones' stiffness
    notes: Sequence[str] = ()


def visit(objective: Objective, fit: SplineFit, plan: Layout, rng: np.random.Generator) -> Visit:
    problem, size = objective.problem, len(fit.values)
    usual = sum(s.law_cost for s in objective.linearised(fit)) / sum(
        patch.volume for patch in objective.patches
    )
    gram, pull, law_costs = np.zeros((size, size)), np.zeros(size), np.zeros(len(problem.shift))
    pieces, apart = [], []
    for region in track(plan.others, "Joint fit, remaining patches"):
        patch = Patch(problem, region)
        local, here = Objective([patch], objective.weights), replace(fit, latent=[patch.start()])
        if not objective.is_heavy:
            local, here = _settled(local, here)
        own_gram, own_pull, part, linearisation = _reduced(local, here)
        # Where the law or the mesh holds less well than in the searched patches, it counts for less.
        strain, excess = (
            linearisation.law_cost / (30 + 10 * usual * patch.volume),
            mesh_excess(local, [linearisation])[1],
        )
        share = np.sqrt(np.max(linearisation.law_costs / linearisation.rate_cost.clip(1e-300)))
        apart.append(PartComparison(patch.place, float(share), Statistic(strain, max(excess, 2))))
        if max(excess, strain) > 2:
            own_gram, own_pull, part, linearisation = _reduced(local.within(max(excess, strain)), here)
        gram, pull, law_costs = gram + own_gram, pull + own_pull, law_costs + linearisation.law_costs
        pieces.append(
            piece_of(linearisation, part.field_draws(np.zeros((size, _DRAWS)), np.ones(_DRAWS), rng))
        )
    streamed = Streamed(gram, pull, fit.values, law_costs, problem.centring.into_basis(np.arange(size)))
    return Visit(fit.support, streamed, pieces, apart, plan.notes)


def _settled(objective: Objective, fit: SplineFit) -> tuple[Objective, SplineFit]:
    """The field alone, fitted under a law that stiffens in a few leaps."""
    height = float((objective.weights.stiffness * objective.problem.rate_error).max())
    for lower in np.arange(np.log(height / STEP), 1.5, -3 * np.log(STEP)):
        fit = objective.stiffer(np.exp(-lower)).minimise(fit, steps=2, hold=True)
    objective, (fit,), _ = remesh(
        objective, [objective.minimise(fit, steps=6, hold=True)], hold=True, rounds=3
    )
    return objective, fit


def _reduced(objective: Objective, fit: SplineFit) -> tuple[Array, Array, Reduction, Linearisation]:
    """The quadratic about `fit` from one factorisation, and the linearisation after the field's own step."""
    (linearisation,) = objective.linearised(fit)
    gram, pull, _, (part,) = objective.reduce(
        [linearisation], [linearisation.factor()], np.arange(len(fit.values))
    )
    field = linearisation.field + part.field_step(np.zeros(len(pull))).reshape(linearisation.field.shape)
    (moved,) = objective.linearised(replace(fit, latent=[field]))
    return gram, pull, part, min(linearisation, moved, key=lambda s: s.cost)
