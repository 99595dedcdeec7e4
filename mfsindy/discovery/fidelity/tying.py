"""Ties a data set to a less accurate one, whose fitted initial and boundary conditions become its prior.

The more accurate data set is the upper level, and the other is the lower level. Each consists of runs, or
experiments, and a run is tied only if both levels have it, with the same inputs. The tie's discrepancy is the
standard deviation of the difference in the levels' conditions, divided by the state's standard deviation.

The lower level's differential equations have already been fitted, and with them its field: the states as
functions of time and space, stored as splines on boxes (`pieces`). The upper level so far has only its
surrogates, the Gaussian processes that smooth each state's samples. It `has_structure` if those find more
than white noise. A `Problem` holds the inputs of a level's fit, and its quantities are the states and any
observed functions of them.
"""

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
    """Return the upper problem, tied at the smallest allowed discrepancy, or None if no run can be tied.

    `calibrations` holds the line upper ≈ offset + slope · lower, for each state that is in other units.
    """
    lower_problem, estimate = lower.level.problem, lower.discovery.estimate if lower.discovery else None
    if lower_problem is None or estimate is None:
        return None
    quantities = problem.library.variables.quantities
    lines = (calibrations.get(name, Calibration()) for name in quantities)
    offset, slope = np.transpose([(line.offset, line.scale) for line in lines])
    length_scales = lower_problem.length_scales
    if upper.has_structure:
        length_scales = np.minimum(length_scales, problem.length_scales)

    # A run's `number` is the same at all levels. A level's problem has only its complete runs, those with
    # every state and input, so the run is at `i` in the upper problem and at `index` in the lower one.
    conditions, runs = {}, list(problem.runs)
    for i, number in enumerate(upper.complete_runs):
        if number in lower.level.complete_runs:
            index = lower.level.complete_runs.index(number)
            pieces = [piece.calibrated(offset, slope) for piece in estimate.pieces if piece.run == index]
            lower_run = lower_problem.runs[index]
            # None if the lower run begins too late to give the initial state.
            found = Conditions.of(pieces, lower_run, runs[i], length_scales, problem.state_scale)
            if found and (inputs := _common_inputs(runs[i], lower_run, problem.held_inputs)) is not None:
                conditions[i], runs[i] = found, replace(runs[i], inputs=inputs)
    if not conditions:
        return None

    def first_guess(run: int, points: Array) -> Array:
        """Return the values (points, quantities) that the fit of the upper level's field starts from."""
        mean = problem.surrogate_mean(run, points)
        if run not in conditions:
            return mean
        return _blend(mean, quantities, upper, upper.complete_runs[run], conditions[run].pieces, points)

    # `rate_standard_error` is the surrogates' typical error in each state's time derivative. Surrogates of a
    # few samples know little of those derivatives, so the lower level's error is used where it is smaller.
    lower_rate_error = (
        np.abs(slope[: len(lower_problem.rate_standard_error)]) * lower_problem.rate_standard_error
    )
    tied = replace(
        problem,
        levels=[runs],  # only the upper level's samples are fitted
        surrogate_mean=first_guess,
        length_scales=length_scales,
        conditions=conditions,
        calibrations=calibrations,
        rate_standard_error=np.minimum(problem.rate_standard_error, lower_rate_error),
    )
    likelihood_class = backend(tied)
    assert issubclass(likelihood_class, TiesLevels)
    most_usual_boundary, *_ = likelihood_class.boundary_kinds(tied)  # what is tied there: values, slopes, ...
    sharing = Sharing(discrepancy=min(CONDITION_DISCREPANCIES), boundary=most_usual_boundary)
    return replace(tied, sharing=sharing)


def _blend(
    mean: Array, names: Sequence[str], upper: Level, run: int, pieces: Sequence[SplinePiece], points: Array
) -> Array:
    """Return the inverse-variance average of the upper surrogates' mean and the lower level's fitted field.

    `mean` is (points, quantities), and `names` are the quantities. The lower field's variance is taken to be
    its mean squared error at the upper samples. Where that field is undefined, `mean` is kept.
    """
    blend, no_derivative = mean.copy(), (0,) * points.shape[1]
    for state, noise in upper.noise.items():
        s, samples = names.index(state), thinned(upper.runs[run].states[state])
        weight: Array | float = 1.0  # of the lower field
        if upper.has_structure:
            lower_at_samples, _, _ = evaluate_pieces(pieces, s, samples.coords, no_derivative)
            errors = lower_at_samples - samples.values
            variance = upper.variance(state, run, points) + noise**2
            weight = variance / (variance + np.mean(np.nan_to_num(errors) ** 2) + 1e-300)
        lower_at_points, _, _ = evaluate_pieces(pieces, s, points, no_derivative)
        blend[:, s] += np.nan_to_num(lower_at_points - mean[:, s]) * weight
    return blend


def _common_inputs(upper: Run, lower: Run, held: frozenset[str]) -> dict[str, Samples] | None:
    """Return the denser record of each input, or None if the two levels had different inputs.

    `held` names the inputs that keep their value from one sample to the next.
    """
    inputs = {}
    for name in upper.inputs:
        sparse, dense = sorted((upper.inputs[name], lower.inputs[name]), key=len)
        interpolated = interpolant(dense, "held" if name in held else None)(sparse.coords)
        size = np.ptp(dense.values) or np.abs(dense.values).max()
        if np.median(np.abs(interpolated - sparse.values)) > SMALL_FRACTION * size:
            return None
        inputs[name] = dense
    return inputs
