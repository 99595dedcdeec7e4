"""Patches beyond the searched ones: each is fitted, reduced to a quadratic and let go."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.discovery.joint.ladder import STEP, is_heavy
from mfsindy.discovery.joint.layout import Layout
from mfsindy.discovery.joint.objective import Elsewhere, Fit, Objective
from mfsindy.discovery.joint.patch import Patch
from mfsindy.discovery.joint.pieces import pieces_of
from mfsindy.discovery.joint.refinement import remesh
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
    scene, size = objective.patches[0].scene, fit.coefficients.size
    states = objective.states(fit)
    usual = sum(s.law_cost for s in states) / sum(p.root_volume @ p.root_volume for p in objective.patches)
    heavy = is_heavy(objective)
    height = float((objective.weights.stiffness * scene.rate_error).max())
    gram, pull, pieces, strained = np.zeros((size, size)), np.zeros(size), [], 0
    for regions in track(plan.others, "Joint fit, remaining patches"):
        patch = Patch(scene, regions)
        local, here = Objective([patch], objective.weights), replace(fit, fields=[patch.start()])
        for lower in np.arange(np.log(height / STEP), 1.5, -3 * np.log(STEP)):
            here = local.stiffer(np.exp(-lower)).minimise(here, steps=2, hold=True)
        here = local.minimise(here, steps=1 if heavy else 6, hold=True)
        local, (here,), excess = remesh(local, [here], hold=True, rounds=0 if heavy else 3)
        # Where the law holds less well than in the searched patches, it counts for less.
        strain = local.states(here)[0].law_cost / (30 + 10 * usual * (patch.root_volume @ patch.root_volume))
        strained += strain > max(excess, 1)
        if max(excess, strain) > 2:
            local = local.stiffer(max(excess, strain) ** -0.5)
            here = local.minimise(here, steps=1 if heavy else 4, hold=True)
        states = local.states(here)
        factors = [states[0].factor()]
        own_gram, own_pull, _, parts = local.reduce(states, factors, np.arange(size))
        gram, pull = gram + own_gram, pull + own_pull
        pieces += pieces_of(states[0], parts[0], np.zeros((_DRAWS, size)), rng)
    return Visit(
        fit.support,
        Elsewhere(gram, pull, fit.coefficients.ravel()),
        pieces,
        strained / len(plan.others),
        plan.notes,
    )
