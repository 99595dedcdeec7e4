"""The coefficients of a field's law with their covariance, and the fitted field."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.calibration import miscalibrated
from mfsindy.likelihood.estimate import Estimate, split_draws, split_undetermined
from mfsindy.likelihood.quadratic import gram_root, triangular_inverse
from mfsindy.likelihood.spline import evidence
from mfsindy.likelihood.spline.discretisation import mesh_bias
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.likelihood.spline.patch import Patch
from mfsindy.likelihood.spline.periodicity import find_periodic
from mfsindy.likelihood.spline.pieces import in_users_terms, piece_of
from mfsindy.model.measurement.noise_model import NoiseModel, StateNoise


def estimate(
    objective: Objective,
    best: SplineFit,
    rivals: Sequence[SplineFit],
    freedom: Array | float,
    rng: np.random.Generator,
    ends: int,
    draws: int,
) -> Estimate:
    """For the patches in memory. Up to `ends` derivatives are tested for periodicity."""
    problem, chosen = objective.problem, best.fitted_indices(objective.problem)
    states, basis = objective.linearised(best), problem.centring.basis(chosen)
    gram, _, _, parts = objective.reduce(states, [local.factor() for local in states], chosen)
    sizes = problem.layout.scales(best.parameters)[chosen[len(best.support) :] - best.coefficients.size]
    root, loose = split_undetermined(triangular_inverse(gram_root(gram, 1e-14)), sizes)
    (steps, noise), pieces = split_draws(root, draws), []
    for i, (local, part) in enumerate(zip(states, parts)):
        apart = np.reshape([rival.fields[i] - local.field for rival in rivals], (-1, local.field.size)).T
        piece = piece_of(local, part.field_draws(steps, noise, rng))
        pieces.append(
            replace(piece, coefficient_draws=basis @ steps, competitors=in_users_terms(local.patch, apart))
        )

    values, covariance, notes = best.values, root @ root.T, []
    whole = len(problem.length_scales) == 2 and len(states) == 1 and objective.streamed is None
    if (
        whole
        and not (loose.size or problem.layout.active_bounds(best.parameters).any())
        and (periodic := find_periodic(states[0], parts[0], covariance, ends))
    ):
        values[chosen] += basis @ periodic.step
        covariance = periodic.covariance
        notes.append(
            f"The data is periodic in space, with period {periodic.period:.6g}, which sharpens the fit."
        )
    spare = evidence.counts(objective).sum(0) - freedom
    # With few samples the noise is unsure too, as in Student's t.
    unsure = 1.0 if objective.weights.sharing.pooled else 1 + 2 / max(spare.sum() - 2, 2)
    covariance = unsure * basis @ covariance @ basis.T
    errors = [mesh_bias(objective, best)[chosen], *_calibration_errors(objective, best)]
    covariance += sum(np.outer(step, step) for step in errors)
    noise = problem.scale * np.sqrt(evidence.squares(objective, best).sum(0) / spare.clip(1))
    white = {name: StateNoise(float(size)) for name, size in zip(problem.library.variables.states, noise)}
    model = NoiseModel(["white"], white, holds=dict.fromkeys(sorted(problem.held_inputs), "held"))
    return Estimate(values, covariance, noise, model, pieces, notes, basis @ loose)


def _calibration_errors(objective: Objective, best: SplineFit) -> Iterator[Array]:
    """How the coefficients move when a fitted scale or offset is off by one deviation."""
    for lower in miscalibrated(objective.problem.lower_levels if objective.weights.sharing.pooled else ()):
        problem = objective.problem.with_levels(lower)
        other = replace(objective, patches=[Patch(problem, patch.mesh.region) for patch in objective.patches])
        yield (other.minimise(best, steps=3).values - best.values)[best.fitted_indices(problem)]
