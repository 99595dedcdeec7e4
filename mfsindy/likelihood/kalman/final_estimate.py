"""The result for the chosen law: its estimates with their covariance, its path with draws, and its noise.

A law is a system of ODEs, or a map (a discrete-time model), with a given set of terms. Its estimates are its
coefficients and nonlinear parameters, and its path is the fitted trajectory. A competitor is another law that
fits about as well. A root of a covariance is a matrix L for which L Lᵀ is that covariance. A `Discretisation`
holds the samples and the mesh of times on which the law is solved. A `Filtered` is one pass of the Kalman
filter, for the law linearised along its path and for one noise model.

A quantity is a state or an observed function of the states, and is standardised as (value - shift)/scale. Of
several data sets (fidelity levels), the noise is reported for the top one, the most accurate. Streamed
windows are the parts of a long record that are not in memory.

With x² for a quantity's square divided by its mean square, a sample has an independent error of variance
WHITE + RELATIVE·x², and an autocorrelated (slow) one with the variance SLOW and a CORRELATION_TIME. Process
noise adds the variance PROCESS + GROWING·x² in unit time. These names index the rows of the table
`noise.values`, whose column q is for quantity q.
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
# A sensor's limit is reported if the fitted path passes it by this fraction of the quantity's scale.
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
    # If the samples of less accurate levels are in the fit, the errors of their calibration count too.
    root = np.column_stack([root, *pooling.calibration_errors(discretisation, fit)])
    # The errors due to parameters that the samples do not determine are kept apart.
    root, undetermined = split_undetermined(root, filtered.linearised.parameter_magnitudes)
    # Each draw moves the estimates by a step, and multiplies its newly drawn noise by a scale.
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

    With n samples and k estimates, that is the variance of Student's t, times the correction n/(n - k) of the
    noise's variance. A restricted (REML) estimate of the noise has that correction already.
    """
    n = discretisation.samples_per_equation * discretisation.dynamics.state_count
    n += discretisation.required_parameter_count  # `samples_per_equation` leaves these out, but k has them
    degrees_of_freedom = n - len(fit.estimated_indices(discretisation.problem))
    numerator = degrees_of_freedom if reml.applies(discretisation, fit) else n
    return max(numerator / max(degrees_of_freedom - 2, 1), 1)


def _residual_deviations(filtered: Filtered, streamed: StreamedWindows) -> Array:
    """Return each measured quantity's residual standard deviation.

    The degrees of freedom of the estimates and the initial states are divided evenly among the quantities.
    """
    discretisation = filtered.discretisation
    squares, counts = fitted_path.residual_sums(filtered.linearised) + streamed.residual_sums
    is_measured = discretisation.channel_counts[: len(counts)] > 0  # a channel is one quantity's samples
    # The number of estimates, plus the number of initial values that the samples have to determine.
    unknowns = len(filtered.linearised.chosen_indices) + discretisation.start_prior.free_count
    return np.sqrt(squares / (counts - unknowns / is_measured.sum()).clip(1))[is_measured]


def _noise_model(filtered: Filtered) -> NoiseModel:
    """Return the top level's noise in the user's units. A variance that explains next to nothing is zero."""
    discretisation, linearised, noise = filtered.discretisation, filtered.linearised, filtered.noise
    values = noise.values * (noise_degrees_of_freedom(filtered) > SERIES_REPORTED_NOISE_DEGREES_OF_FREEDOM)
    # A path has three collocation stages in each interval of the mesh, and the last is the node.
    at_nodes = discretisation.dynamics.quantities(linearised.path, linearised.parameters)[:, -1]
    states = {
        name: _noise_of_quantity(discretisation, q, values[:, q], at_nodes[:, q])
        for q, name in enumerate(discretisation.problem.library.variables.quantities)
    }
    kinds = ["white", *(kind for kind in KINDS if kind in noise.kinds)]
    if any(state.rounding for state in states.values()):
        kinds.append("rounded")
    # Noise of the kind `heavy` has Student's t distribution. `holds` names each input's rule of
    # interpolation.
    nu = noise.mixtures["heavy"].degrees_of_freedom if "heavy" in noise.mixtures else None
    return NoiseModel(kinds, states, nu, {} if discretisation.problem.map_step else discretisation.holds)


def _noise_of_quantity(discretisation: Discretisation, q: int, values: Array, path: Array) -> StateNoise:
    """Return quantity q's noise in the user's units, from its column of the table and its path."""
    problem, dynamics = discretisation.problem, discretisation.dynamics
    channel = discretisation.record.channels[q]
    scale, sigmas = problem.state_scale[q], np.sqrt(values)
    root_mean_square = np.hypot(scale, problem.state_shift[q])
    # Process noise drives the state, or in a law of second order its derivative, which has another unit.
    # `units` is by component of the state vector, and the driven components begin at
    # `first_driven_component`.
    driven_unit = dynamics.units[dynamics.first_driven_component + q] if q < dynamics.state_count else scale
    fitted = path * scale + problem.state_shift[q]
    # The standard deviations that the user has given with the samples of any experiment (run).
    of_runs = (run.states.get(problem.library.variables.quantities[q]) for run in problem.runs)
    stated = [samples.sigma for samples in of_runs if samples and samples.sigma is not None]
    return StateNoise(
        white=float(sigmas[WHITE] * scale),
        relative=float(sigmas[RELATIVE] * scale / root_mean_square),
        slow=float(sigmas[SLOW] * scale),
        correlation_time=float(values[CORRELATION_TIME] if sigmas[SLOW] else 0),
        process=float(sigmas[PROCESS] * driven_unit),
        growing=float(sigmas[GROWING] * driven_unit / root_mean_square),
        stated=float(np.sqrt(np.mean(np.concatenate(stated) ** 2))) if stated else 0.0,
        rounding=channel.rounding_step,
        limits=[x for side, x in channel.limits if (side * (fitted - x)).max() > _PASSED_LIMIT * scale],
    )
