"""Patches beyond the searched ones: each is fitted, reduced to a quadratic and let go."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.joint.ladder import STEP
from mfsindy.discovery.joint.layout import Layout
from mfsindy.discovery.joint.objective import Elsewhere, Fit, Objective
from mfsindy.discovery.joint.patch import Patch, Reduction, State
from mfsindy.discovery.joint.pieces import pieces_of
from mfsindy.discovery.joint.refinement import mesh_excess, remesh
from mfsindy.discovery.law import SplinePiece
from mfsindy.discovery.subsets import Support
from mfsindy.progress import track

_DRAWS = 16


@dataclass(frozen=True)
class Visit:
    support: Support | None = None  # that the patches were fitted with
    elsewhere: Elsewhere | None = None
    pieces: Sequence[SplinePiece] = ()
    strained: float = 0.0  # the share of patches that would not bear the searched patches' stiffness
    notes: Sequence[str] = ()


def visit(objective: Objective, fit: Fit, plan: Layout, rng: np.random.Generator) -> Visit:
    scene, size = objective.scene, fit.coefficients.size
    usual = sum(s.law_cost for s in objective.states(fit)) / sum(patch.volume for patch in objective.patches)
    gram, pull, law_costs = np.zeros((size, size)), np.zeros(size), np.zeros(len(scene.shift))
    pieces, strained = [], 0
    for regions in track(plan.others, "Joint fit, remaining patches"):
        patch = Patch(scene, regions)
        local, here = Objective([patch], objective.weights), replace(fit, fields=[patch.start()])
        if not objective.is_heavy:
            local, here = _settled(local, here)
        own_gram, own_pull, part, state = _reduced(local, here)
        # Where the law or the mesh holds less well than in the searched patches, it counts for less.
        strain, excess = state.law_cost / (30 + 10 * usual * patch.volume), mesh_excess(local, [state])[1]
        strained += strain > max(excess, 1)
        if max(excess, strain) > 2:
            own_gram, own_pull, part, state = _reduced(local.within(max(excess, strain)), here)
        gram, pull, law_costs = gram + own_gram, pull + own_pull, law_costs + state.law_costs
        pieces += pieces_of(state, part, np.zeros((_DRAWS, size)), rng)
    elsewhere = Elsewhere(gram, pull, fit.coefficients.ravel(), law_costs)
    return Visit(fit.support, elsewhere, pieces, strained / len(plan.others), plan.notes)


def _settled(objective: Objective, fit: Fit) -> tuple[Objective, Fit]:
    """The field alone, fitted under a law that stiffens in a few leaps."""
    height = float((objective.weights.stiffness * objective.scene.rate_error).max())
    for lower in np.arange(np.log(height / STEP), 1.5, -3 * np.log(STEP)):
        fit = objective.stiffer(np.exp(-lower)).minimise(fit, steps=2, hold=True)
    objective, (fit,), _ = remesh(
        objective, [objective.minimise(fit, steps=6, hold=True)], hold=True, rounds=3
    )
    return objective, fit


def _reduced(objective: Objective, fit: Fit) -> tuple[Array, Array, Reduction, State]:
    """The quadratic about `fit` from one factorisation, and the state after the field's own step."""
    (state,) = objective.states(fit)
    gram, pull, _, (part,) = objective.reduce([state], [state.factor()], np.arange(fit.coefficients.size))
    field = state.field + part.field_step(np.zeros(len(pull))).reshape(state.field.shape)
    (moved,) = objective.states(replace(fit, fields=[field]))
    return gram, pull, part, min(state, moved, key=lambda s: s.cost)
