"""The statistics of what a law leaves unexplained in a time series.

A law is a system of ODEs with a given set of terms. θ is its estimated coefficients and nonlinear parameters,
and its path is the fitted trajectory. The residual of an equation is the posterior mean of its process noise,
taken as a force: an addition to the right side. Its size is given as a fraction of the rate, the equation's
left-hand side, both as root mean squares. There are three tests:

    Are the filter's innovations autocorrelated?                Box and Pierce (1970)
    Does a sinusoidal force explain the residual?               likelihood ratio, at the periodogram's peaks
    Does a run (an experiment), or a part of one, have          likelihood ratio, on the deviance's
    other coefficients?                                         quadratic approximation in θ

A `Filtered` is one pass of the Kalman filter, which gives the deviance, -2 log likelihood. Its
`whitened_columns` is [X | e], the standardised innovations e with their design matrix X in θ. Residuals are
taken after a Gauss-Newton step of θ. The deviance holds the log determinant of the samples' covariance, so
the step needs the gradient of that log determinant in θ, the `logdet_gradient`.

The path is given on a mesh of intervals, each with 3 collocation stages and ending in a node. A force acts at
a stage as an impulse, the force times the interval's length. Equation i drives the component
`first_driven_component` + i of the scaled state vector, and `rate_units` convert a force to the rate's units.
A segment is a stretch of a run with an initial state of its own. The absorbing kinds of noise, which can take
up an error of the law, are process noise and slow (autocorrelated) measurement noise. A channel is a quantity
in one data set. Those of the most accurate set, the top level, come first, one for each quantity, and so for
each entry of `problem.state_scale`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.noise import CORRELATION_TIME, SLOW
from mfsindy.likelihood.kalman.noise_derivatives import noise_degrees_of_freedom
from mfsindy.likelihood.kalman.noise_estimation import fit_noise
from mfsindy.likelihood.kalman.record import span_name
from mfsindy.likelihood.quadratic import qr_factor
from mfsindy.likelihood.statistics import PartComparison, ResidualSummary, Statistic, likelihood_ratio
from mfsindy.model.measurement.noise_model import ABSORBING_KINDS
from mfsindy.tuning import (
    KALMAN_SINUSOID_NOISE_STEPS,
    LACK_OF_FIT_PENALTY,
    MEASUREMENT_ACCURACY,
    MOST_HARMONICS,
    SERIES_AUTOCORRELATION_LAGS,
    SERIES_PART_SINGULAR_RANGE,
    SERIES_PERIODOGRAM_PADDING,
    SERIES_PERIODOGRAM_PEAKS,
    SERIES_SLOW_NOISE_DEGREES_OF_FREEDOM,
    SMALL_FRACTION,
)


class Residuals(NamedTuple):
    """The statistics of a fit's residuals, without the comparison of its runs."""

    summary: ResidualSummary
    is_systematic: bool  # whether they have a significant sinusoid, however small


def summarise(filtered: Filtered) -> Residuals:
    """Return the statistics of the residuals.

    A sinusoid only counts against the law if it is larger than the residual that remains beside it, or more
    than a small fraction of the rate. It never counts if it is within the accuracy of instruments.
    """
    logdet_gradient = filtered.logdet_gradient
    sinusoid = None
    if filtered.noise.kinds & ABSORBING_KINDS:
        sinusoid = _significant_sinusoid(filtered, logdet_gradient)
    size, remaining = sinusoid or (0.0, 0.0)
    summary = ResidualSummary(
        unexplained=residual_fractions(filtered, logdet_gradient),
        systematic_fraction=Statistic(
            size, critical_value=float(np.clip(remaining, MEASUREMENT_ACCURACY, SMALL_FRACTION))
        ),
        autocorrelation=box_pierce(filtered),
        noise_variance_fraction=_noise_driven_fraction(filtered, logdet_gradient),
    )
    return Residuals(summary, is_systematic=sinusoid is not None)


# --- The size of the residual ---


def residual_fractions(filtered: Filtered, logdet_gradient: Array) -> Array:
    """Return each equation's residual as a fraction of its rate."""
    discretisation = filtered.discretisation
    mesh, dynamics = discretisation.mesh, discretisation.dynamics
    # An impulse's variance times its adjoint, from the smoother, is its posterior mean.
    impulses = filtered.impulse_variances * filtered.impulse_adjoints(logdet_gradient)
    by_interval = mesh.scheme.weights @ impulses[~mesh.is_first, :, dynamics.first_driven_component :]
    forces = by_interval / mesh.lengths[~mesh.is_first, None] * dynamics.rate_units
    return np.sqrt(np.mean(forces**2, 0)) / discretisation.rate_sizes_on(filtered.linearised.path)


def _noise_driven_fraction(filtered: Filtered, logdet_gradient: Array) -> float:
    """Return the largest fraction of a quantity's variance that is due to slow noise or to process noise.

    Process noise accumulates for the time in which the law moves the state by one standard deviation.
    """
    linearised, discretisation = filtered.linearised, filtered.discretisation
    mesh, dynamics = discretisation.mesh, discretisation.dynamics
    smoothed, _, _ = filtered.smooth(filtered.best_step(logdet_gradient))
    slow_noises = smoothed[:, linearised.path.shape[2] :]  # they follow the state vector's components
    is_top_level = filtered.slow_channels < len(discretisation.problem.state_scale)

    f, _ = dynamics.vector_field(linearised.path, linearised.evaluate, linearised.coefficients_by_state)
    speeds = np.sqrt(np.mean(f[:, :, dynamics.first_driven_component :] ** 2, (0, 1))).clip(
        1 / mesh.longest_duration
    )
    variances = filtered.impulse_variances[:, :, dynamics.first_driven_component :]
    in_unit_time = np.einsum("ksi,s->i", variances, mesh.scheme.weights**2) / mesh.lengths.sum()
    return float(np.max([*slow_noises[:, is_top_level].var(0), *(in_unit_time / speeds)]))


def longest_correlation_time(filtered: Filtered) -> float:
    """Return the longest correlation time of a slow noise that is not negligible, or zero."""
    # SLOW and CORRELATION_TIME are rows of the table of the noise's parameters, with a column per channel.
    matters = noise_degrees_of_freedom(filtered)[SLOW] > SERIES_SLOW_NOISE_DEGREES_OF_FREEDOM
    return float(np.max(filtered.noise.values[CORRELATION_TIME], initial=0, where=matters))


# --- Autocorrelation ---


def box_pierce(filtered: Filtered) -> Statistic:
    """Return the test for autocorrelated innovations, n Σ r², for the quantity where that is largest.

    r are the autocorrelations of the quantity's n innovations. This is Box and Pierce's form, for large n.
    """
    discretisation, largest = filtered.discretisation, 0.0
    for channel in np.flatnonzero(discretisation.channel_counts[: len(discretisation.problem.state_scale)]):
        e = filtered.whitened_columns[:, -1][discretisation.record.samples.channel == channel]
        correlations = [e[lag:] @ e[:-lag] / (e @ e) for lag in range(1, SERIES_AUTOCORRELATION_LAGS + 1)]
        largest = np.fmax(largest, len(e) * sum(r**2 for r in correlations))
    return Statistic(float(largest), critical_value=LACK_OF_FIT_PENALTY)


# --- A sinusoidal force ---


class _Sinusoid(NamedTuple):
    equation: int
    terms: Array  # (nodes, 3, 2) the cosine and the sine at the stages


def _significant_sinusoid(filtered: Filtered, logdet_gradient: Array) -> tuple[float, float] | None:
    """Return the sizes of the best sinusoidal force and of the residual beside it, if it is significant.

    Both are fractions of the rate. A missing input shows as such a force, and so does a missing term wherever
    the motion repeats itself.
    """
    candidates = list(_candidate_sinusoids(filtered, logdet_gradient))
    if not candidates:
        return None
    equation, terms = _likeliest_sinusoid(filtered, logdet_gradient, candidates)
    to_beat = filtered.minimum_deviance(logdet_gradient) - LACK_OF_FIT_PENALTY
    # θ gains the amplitudes of the cosine and the sine, which do not change the determinant.
    padded_gradient = np.r_[logdet_gradient, 0, 0]
    with_sinusoid = Filtered(filtered.linearised.with_forces(equation, terms), filtered.noise)
    with_sinusoid = fit_noise(
        with_sinusoid, padded_gradient, KALMAN_SINUSOID_NOISE_STEPS, abandon_above=to_beat
    )
    if with_sinusoid.minimum_deviance(padded_gradient) > to_beat:
        return None
    force = terms @ with_sinusoid.best_step(padded_gradient)[-2:]
    rate_size = filtered.discretisation.rate_sizes_on(filtered.linearised.path)[equation]
    remaining = residual_fractions(with_sinusoid, padded_gradient)[equation]
    return float(np.sqrt(np.mean(force**2)) / rate_size), float(remaining)


def _candidate_sinusoids(filtered: Filtered, logdet_gradient: Array) -> Iterator[_Sinusoid]:
    """Yield for each equation the sinusoids at the highest peaks of a periodogram in the longest segment.

    The series for the periodogram is the deviance's derivative in a force on each interval, up to a factor.
    Each of its values is moved to the nearest time of an even grid.
    """
    discretisation = filtered.discretisation
    mesh, dynamics = discretisation.mesh, discretisation.dynamics
    nodes = max(mesh.segment_slices, key=lambda part: part.stop - part.start)
    times, count = mesh.times[nodes] - mesh.times[nodes.start], nodes.stop - nodes.start
    padded_count = SERIES_PERIODOGRAM_PADDING * count
    frequency_step = 2 * np.pi * (count - 1) / times[-1] / padded_count
    phases = frequency_step * (mesh.stage_times - mesh.times[nodes.start])
    nearest_even_time = np.round(times / times[-1] * (count - 1)).astype(int)
    adjoints = filtered.impulse_adjoints(logdet_gradient)[:, :, dynamics.first_driven_component :]
    for equation, series in enumerate((adjoints.sum(1) * mesh.lengths[:, None])[nodes].T):
        amplitudes = np.abs(np.fft.rfft(np.bincount(nearest_even_time, series), padded_count))
        peaks = 1 + np.flatnonzero(
            (amplitudes[1:-1] > amplitudes[:-2]) & (amplitudes[1:-1] >= amplitudes[2:])
        )
        # A pattern that is much faster than the law's own motion is the instrument's, as hum is.
        highest_frequency = (
            MOST_HARMONICS * discretisation.rate_sizes[equation] / dynamics.rate_units[equation]
        )
        peaks = peaks[peaks * frequency_step < highest_frequency]
        for peak in peaks[np.argsort(-amplitudes[peaks], kind="stable")[:SERIES_PERIODOGRAM_PEAKS]]:
            yield _Sinusoid(equation, np.dstack([np.cos(peak * phases), np.sin(peak * phases)]))


def _likeliest_sinusoid(
    filtered: Filtered, logdet_gradient: Array, candidates: Sequence[_Sinusoid]
) -> _Sinusoid:
    """Return the candidate that leaves the least sum of squares, with θ refitted."""
    intercepts = np.dstack([filtered.linearised.force_intercepts(*sinusoid) for sinusoid in candidates])
    columns = filtered.filter.innovations_of_intercepts(intercepts)
    law_basis = filtered.whitened_columns[:, :-1] @ filtered.covariance_root
    pairs = np.hsplit(columns - law_basis @ (law_basis.T @ columns), len(candidates))
    innovations = filtered.innovations(logdet_gradient)
    residual_norms = [abs(qr_factor(np.column_stack([pair, innovations]))[-1, -1]) for pair in pairs]
    return candidates[int(np.argmin(residual_norms))]


# --- Runs that differ from the others ---


def compare_parts(filtered: Filtered) -> Iterator[PartComparison]:
    """Yield the test of each run, or of each segment of a single run, for coefficients of its own."""
    discretisation = filtered.discretisation
    problem, mesh = discretisation.problem, discretisation.mesh
    by_run = len(problem.runs) > 1
    node_part = mesh.run if by_run else mesh.segment
    sample_part = node_part[discretisation.sample_node]
    count = len(filtered.linearised.chosen_indices)  # the number of entries of θ
    if count == 0 or sample_part.min() == sample_part.max():
        return
    # In the coordinates of this design, the estimate from all parts together has a unit covariance.
    design = filtered.whitened_columns[:, :-1] @ filtered.covariance_root
    innovations = filtered.innovations(filtered.constant_log_determinant)
    rate_sizes = discretisation.rate_sizes_on(filtered.linearised.path)
    for part in np.unique(sample_part):
        samples = _slice_of(sample_part, part)
        gain, step = _separate_estimate(design[samples], innovations[samples], filtered.covariance_root)
        difference = np.max(_rate_change(filtered, step, _slice_of(node_part, part)) / rate_sizes)
        place = (
            problem.run_name(part) if by_run else span_name(problem, [discretisation.record.segments[part]])
        )
        yield PartComparison(place, float(difference), likelihood_ratio(gain, count))


def _slice_of(sorted_labels: Array, label: int) -> slice:
    """Return the slice of the entries that have this label."""
    return slice(*np.searchsorted(sorted_labels, [label, label + 1]))


def _separate_estimate(design: Array, innovations: Array, covariance_root: Array) -> tuple[float, Array]:
    """Return the fall in deviance if a part gets a θ of its own, and its difference from the rest's θ.

    Along a singular direction of the part's design with the singular value s, the part has the fraction s² of
    all information. If its innovations have the component q there, the difference is q/(s (1 - s²)), and the
    fall is q²/(1 - s²). Directions that the part or the rest does not determine are left out.
    """
    k = design.shape[1]
    upper = qr_factor(np.column_stack([design, innovations]))
    basis, s, directions = np.linalg.svd(upper[:k, :k])
    least, greatest = SERIES_PART_SINGULAR_RANGE
    is_determined = (s > least) & (s < greatest)
    s, q = s[is_determined], (basis.T @ upper[:k, k])[is_determined]
    against_rest = q / (1 - s**2)
    return against_rest**2 @ (1 - s**2), covariance_root @ directions[is_determined].T @ (against_rest / s)


def _rate_change(filtered: Filtered, step: Array, nodes: slice) -> Array:
    """Return the root mean square by which a step of θ changes each rate at these nodes."""
    linearised, discretisation = filtered.linearised, filtered.discretisation
    has_length = ~discretisation.mesh.is_first[nodes]
    # The defects are the impulses by which the path misses the law.
    impulses = (linearised.defects_after(step, nodes) - linearised.defects[nodes])[has_length]
    forces = impulses / discretisation.mesh.lengths[nodes][has_length, None, None]
    dynamics = discretisation.dynamics
    return np.sqrt(np.mean(forces**2, (0, 1)))[dynamics.first_driven_component :] * dynamics.rate_units
