"""Ties a level to a lower one: the lower level's fitted initial and boundary conditions become its prior."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mfsindy.data.interpolation import interpolant
from mfsindy.data.observations import Array, Run, Samples
from mfsindy.discovery.fidelity.levels import FittedLevel, Level, thinned
from mfsindy.likelihood import backend
from mfsindy.likelihood.calibration import Calibration
from mfsindy.likelihood.capabilities import TiesLevels
from mfsindy.likelihood.conditions import Conditions
from mfsindy.likelihood.estimate import SplinePiece, evaluate_pieces
from mfsindy.likelihood.problem import Problem
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.tuning import CONDITION_DISCREPANCIES, SMALL_FRACTION


def tied_problem(
    problem: Problem, upper: Level, lower: FittedLevel, calibrations: Mapping[str, Calibration]
) -> Problem | None:
    """Return the upper level's problem under the closest tie, or None if none of its runs can be tied.

    `calibrations` convert the states that the lower level has in other units.
    """
    lower_problem, estimate = lower.level.problem, lower.discovery.estimate if lower.discovery else None
    if lower_problem is None or estimate is None:
        return None
    quantities = problem.library.variables.quantities
    lines = (calibrations.get(name, Calibration()) for name in quantities)
    offset, scale = np.transpose([(line.offset, line.scale) for line in lines])
    length_scales = lower_problem.length_scales
    if upper.has_structure:
        length_scales = np.minimum(length_scales, problem.length_scales)

    conditions, runs = {}, list(problem.runs)
    for i, number in enumerate(upper.complete_runs):
        if number in lower.level.complete_runs:
            index = lower.level.complete_runs.index(number)
            pieces = [piece.calibrated(offset, scale) for piece in estimate.pieces if piece.run == index]
            lower_run = lower_problem.runs[index]
            found = Conditions.of(pieces, lower_run, runs[i], length_scales, problem.scale)
            if found and (inputs := _common_inputs(runs[i], lower_run, problem.held_inputs)) is not None:
                conditions[i], runs[i] = found, replace(runs[i], inputs=inputs)
    if not conditions:
        return None

    def first_guess(run: int, points: Array) -> Array:
        mean = problem.surrogate_mean(run, points)
        if run not in conditions:
            return mean
        return _blend(mean, quantities, upper, upper.complete_runs[run], conditions[run].pieces, points)

    # The surrogates of a few samples know little of the rates, and the lower level's know their size.
    lower_deviation = np.abs(scale[: len(lower_problem.rate_deviation)]) * lower_problem.rate_deviation
    tied = replace(
        problem,
        levels=[runs],
        surrogate_mean=first_guess,
        length_scales=length_scales,
        conditions=conditions,
        calibrations=calibrations,
        rate_deviation=np.minimum(problem.rate_deviation, lower_deviation),
    )
    likelihood = backend(tied)
    assert issubclass(likelihood, TiesLevels)
    boundary = likelihood.boundary_kinds(tied)[0]
    return replace(tied, sharing=Sharing(discrepancy=CONDITION_DISCREPANCIES[0], boundary=boundary))


def _blend(
    mean: Array, names: Sequence[str], upper: Level, run: int, pieces: Sequence[SplinePiece], points: Array
) -> Array:
    """Return the inverse-variance average of the upper surrogates' mean and the lower level's fitted field.

    `mean` is (points, quantities). The lower field's variance is its mean squared error at the upper samples.
    """
    blend, no_derivative = mean.copy(), (0,) * points.shape[1]
    for state, noise in upper.noise.items():
        s, samples = names.index(state), thinned(upper.runs[run].states[state])
        weight: Array | float = 1.0
        if upper.has_structure:
            errors = evaluate_pieces(pieces, s, samples.coords, no_derivative)[0] - samples.values
            variance = upper.variance(state, run, points) + noise**2
            weight = variance / (variance + np.mean(np.nan_to_num(errors) ** 2) + 1e-300)
        blend[:, s] += (
            np.nan_to_num(evaluate_pieces(pieces, s, points, no_derivative)[0] - mean[:, s]) * weight
        )
    return blend


def _common_inputs(upper: Run, lower: Run, held: frozenset[str]) -> dict[str, Samples] | None:
    """Return the denser record of each input, or None if the two levels had different inputs."""
    inputs = {}
    for name in upper.inputs:
        sparse, dense = sorted((upper.inputs[name], lower.inputs[name]), key=len)
        interpolated = interpolant(dense, "held" if name in held else None)(sparse.coords)
        size = np.ptp(dense.values) or np.abs(dense.values).max()
        if np.median(np.abs(interpolated - sparse.values)) > SMALL_FRACTION * size:
            return None
        inputs[name] = dense
    return inputs
