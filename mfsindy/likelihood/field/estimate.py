"""The coefficients of a field's law with their covariance, and the fitted field."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.estimate import Estimate, LevelUse
from mfsindy.likelihood.field import evidence, fusion
from mfsindy.likelihood.field.objective import Objective, SplineFit
from mfsindy.likelihood.field.patch import Patch
from mfsindy.likelihood.field.periodicity import find_periodic
from mfsindy.likelihood.field.pieces import piece_of
from mfsindy.likelihood.levels import miscalibrated
from mfsindy.likelihood.quadratic import inverted, root_of
from mfsindy.model.noise import NoiseModel, StateNoise

_DRAWS = 64


def estimate(
    objective: Objective, best: SplineFit, freedom: Array | float, rng: np.random.Generator, ends: int
) -> Estimate:
    """For the patches in memory. Up to `ends` derivatives are tested for periodicity."""
    problem, chosen = objective.problem, np.array(best.support, int)
    states, basis = objective.linearised(best), problem.origin.basis(chosen)
    gram, _, _, parts = objective.reduce(states, [local.factor() for local in states], chosen)
    root = inverted(root_of(gram, 1e-14))
    steps = rng.standard_normal((_DRAWS, len(chosen))) @ root.T
    pieces = [piece_of(local, part, steps, rng) for local, part in zip(states, parts)]

    coefficients, covariance, notes = best.coefficients.copy(), root @ root.T, []
    whole = len(problem.lengths) == 2 and len(states) == 1 and objective.streamed is None
    if whole and (periodic := find_periodic(states[0], parts[0], covariance, ends)):
        coefficients.flat[chosen] += basis @ periodic.step
        covariance = periodic.covariance
        notes.append(
            f"The data is periodic in space, with period {periodic.period:.6g}, which sharpens the fit."
        )
    covariance = basis @ (covariance + fusion.bias_covariance(objective, best)) @ basis.T
    covariance += sum(np.outer(step, step) for step in _calibration_errors(objective, best))
    spare = evidence.counts(objective).sum(0) - freedom
    noise = problem.scale * np.sqrt(evidence.squares(objective, best).sum(0) / spare.clip(1))
    white = {name: StateNoise(float(size)) for name, size in zip(problem.library.variables.states, noise)}
    model = NoiseModel(["white"], white, holds=dict.fromkeys(sorted(problem.held), "held"))
    return Estimate(coefficients, covariance, noise, model, pieces, _level_uses(objective, best), notes)


def _calibration_errors(objective: Objective, best: SplineFit) -> Iterator[Array]:
    """How the coefficients move when a fitted scale or offset is off by one deviation."""
    for lower in miscalibrated(objective.problem.lower, [p.any() for p in objective.weights.precision[1:]]):
        problem = objective.problem.with_levels(lower)
        other = replace(objective, patches=[Patch(problem, patch.mesh.region) for patch in objective.patches])
        yield (other.minimise(best, steps=3).coefficients - best.coefficients).flat[list(best.support)]


def _level_uses(objective: Objective, best: SplineFit) -> dict[int, LevelUse]:
    shares, problem = fusion.information_shares(objective, best), objective.problem
    weights = objective.weights.precision[:, 0] * np.nan_to_num(problem.deviations, posinf=0) ** 2
    return {
        level.number: level.use(float(weights[i].max()), float(shares[i]))
        for i, level in enumerate(problem.lower, 1)
    }
