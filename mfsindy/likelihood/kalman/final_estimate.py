"""The result for the chosen law: its values with their covariance, its path with draws, and its noise.

A quantity is a state or an observed function of the states. Streamed windows are the parts of a long record
that are not in memory.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.estimate import Estimate, split_draws, split_undetermined
from mfsindy.likelihood.kalman import fitted_path, pooling, reml, uncertainty
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.latent import filter_fit
from mfsindy.likelihood.kalman.noise import CORRELATION_TIME, GROWING, PROCESS, RELATIVE, SLOW, WHITE
from mfsindy.likelihood.kalman.noise_derivatives import noise_degrees_of_freedom
from mfsindy.likelihood.kalman.streaming import StreamedWindows
from mfsindy.model.measurement.noise_model import KINDS, NoiseModel, StateNoise
from mfsindy.tuning import SERIES_REPORTED_NOISE_DEGREES_OF_FREEDOM

_ISOLATED_NOTE = "These samples lie too far from all others to tell anything of the law, and were left out"
# A sensor's limit is reported if the fitted path passes it by this fraction of the quantity's deviation.
_PASSED_LIMIT = 0.01


def assemble(
    discretisation: Discretisation,
    fit: Fit,
    streamed: StreamedWindows,
    competitors: Sequence[Fit],
    draws: int,
    rng: np.random.Generator,
) -> Estimate:
    """Return the estimate for a finished fit, with so many draws of the noise and the competitors' paths."""
    filtered = filter_fit(discretisation, fit)
    root = uncertainty.covariance_root(filtered, _small_sample_inflation(discretisation, fit))
    root = np.column_stack([root, *pooling.calibration_errors(discretisation, fit)])
    root, undetermined = split_undetermined(root, filtered.linearised.parameter_sizes)
    steps, noise_scales = split_draws(root, draws)
    path_errors = uncertainty.draw_path_errors(filtered, steps, noise_scales, rng)
    pieces = fitted_path.spline_pieces(filtered.linearised, path_errors, competitors)
    isolated = discretisation.record.isolated
    return Estimate(
        fit.theta,
        root @ root.T,
        _residual_deviations(filtered, streamed),
        _noise_model(filtered),
        [*(replace(piece, coefficient_draws=steps) for piece in pieces), *streamed.pieces],
        [f"{_ISOLATED_NOTE}: {', '.join(isolated)}."] if isolated else [],
        undetermined=undetermined,
    )


def _small_sample_inflation(discretisation: Discretisation, fit: Fit) -> float:
    """Return the factor on the covariance that allows for an estimated noise: n/(n - k - 2), at least 1.

    With n samples and k fitted values, that is the variance of Student's t, times the correction n/(n - k) of
    the noise's variance. A restricted estimate of the noise has that correction already.
    """
    n = discretisation.samples_per_equation * discretisation.dynamics.state_count
    n += discretisation.required_parameter_count  # which had been taken off, and is part of k
    degrees_of_freedom = n - len(fit.estimated_indices(discretisation.problem))
    numerator = degrees_of_freedom if reml.applies(discretisation, fit) else n
    return max(numerator / max(degrees_of_freedom - 2, 1), 1)


def _residual_deviations(filtered: Filtered, streamed: StreamedWindows) -> Array:
    """Return each measured quantity's residual standard deviation. The fitted values are divided evenly."""
    discretisation = filtered.discretisation
    squares, counts = fitted_path.residual_sums(filtered.linearised) + streamed.residual_sums
    is_measured = discretisation.channel_counts[: len(counts)] > 0
    fitted = len(filtered.linearised.chosen) + discretisation.start_prior.free_count
    return np.sqrt(squares / (counts - fitted / is_measured.sum()).clip(1))[is_measured]


def _noise_model(filtered: Filtered) -> NoiseModel:
    """Return the top level's noise in the user's units. A variance that explains next to nothing is zero."""
    discretisation, linearised, noise = filtered.discretisation, filtered.linearised, filtered.noise
    values = noise.values * (noise_degrees_of_freedom(filtered) > SERIES_REPORTED_NOISE_DEGREES_OF_FREEDOM)
    at_nodes = discretisation.dynamics.quantities(linearised.path, linearised.parameters)[:, -1]
    states = {
        name: _noise_of_quantity(discretisation, q, values[:, q], at_nodes[:, q])
        for q, name in enumerate(discretisation.problem.library.variables.quantities)
    }
    kinds = ["white", *(kind for kind in KINDS if kind in noise.kinds)]
    if any(state.rounding for state in states.values()):
        kinds.append("rounded")
    nu = noise.mixtures["heavy"].degrees_of_freedom if "heavy" in noise.mixtures else None
    return NoiseModel(kinds, states, nu, {} if discretisation.problem.map_step else discretisation.holds)


def _noise_of_quantity(discretisation: Discretisation, q: int, values: Array, path: Array) -> StateNoise:
    """Return quantity q's noise in the user's units, from its standardised noise values and path."""
    problem, dynamics = discretisation.problem, discretisation.dynamics
    channel = discretisation.record.channels[q]
    scale, deviations = problem.scale[q], np.sqrt(values)
    root_mean_square = np.hypot(scale, problem.shift[q])
    driven_unit = dynamics.units[dynamics.first_driven + q] if q < dynamics.state_count else scale
    fitted = path * scale + problem.shift[q]
    of_runs = (run.states.get(problem.library.variables.quantities[q]) for run in problem.runs)
    stated = [samples.sigma for samples in of_runs if samples and samples.sigma is not None]
    return StateNoise(
        white=float(deviations[WHITE] * scale),
        relative=float(deviations[RELATIVE] * scale / root_mean_square),
        slow=float(deviations[SLOW] * scale),
        correlation_time=float(values[CORRELATION_TIME] if deviations[SLOW] else 0),
        process=float(deviations[PROCESS] * driven_unit),
        growing=float(deviations[GROWING] * driven_unit / root_mean_square),
        stated=float(np.sqrt(np.mean(np.concatenate(stated) ** 2))) if stated else 0.0,
        rounding=channel.rounding_step,
        limits=[x for side, x in channel.limits if (side * (fitted - x)).max() > _PASSED_LIMIT * scale],
    )
