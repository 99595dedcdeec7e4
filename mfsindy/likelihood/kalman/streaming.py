"""Fitting a long record in bounded memory.

The record is the table of all samples. It is cut into windows of time, each with an initial state of its own.
A few evenly spaced windows stay in memory, and the search for the law (the ODEs and their terms) runs on
those. The others are streamed: a group at a time, their path (trajectory) is fitted to the best law, and
their deviance (-2 log likelihood) is reduced to a quadratic in θ, all coefficients and nonlinear parameters:

    |target - root (θ - the fit's θ)|².

Only the sum of those quadratics is kept for the search, and the paths as splines for the result.

A `Discretisation` holds some windows' samples on a mesh of times, with a first path, the reference. A
`Filtered` is one pass of the Kalman filter, for the law linearised along its path and for one noise model.
The pass is also linear in the entries of θ with the indices `chosen`. Its `logdet_gradient` is the gradient
in those entries of the log determinant in the deviance, and the `constant_log_determinant` ignores that
determinant.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array, evenly_spaced_indices
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.likelihood.kalman import fitted_path, noise_selection, refinement, residual_tests, uncertainty
from mfsindy.likelihood.kalman.discretisation import Discretisation, StreamedQuadratic
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.gauss_newton import maximise_likelihood
from mfsindy.likelihood.kalman.latent import PathAndNoise, filter_fit, update_fit
from mfsindy.likelihood.kalman.linearised import NONE_CHOSEN
from mfsindy.likelihood.kalman.record import Record, span_name
from mfsindy.likelihood.kalman.reweighting import reweight
from mfsindy.likelihood.quadratic import qr_factor
from mfsindy.likelihood.statistics import PartComparison, Statistic, likelihood_ratio
from mfsindy.progress import track
from mfsindy.tuning import (
    KALMAN_REFIT_STEPS,
    KALMAN_STREAMED_PATH_STEPS,
    SERIES_LEAST_TIMES_IN_MEMORY,
    SERIES_MEDIAN_SQUARED_INNOVATION,
    SERIES_STREAMED_DRAWS,
    SERIES_STREAMING_FACTOR,
    SERIES_VALUES_IN_MEMORY,
    SERIES_WINDOWS_IN_MEMORY,
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StreamedWindows:
    """What is kept of the streamed windows. By default there are none."""

    quadratic: StreamedQuadratic | None = None
    pieces: Sequence[SplinePiece] = ()
    residual_sums: Array | float = 0.0  # (2, quantities) the sums of squared residuals, and their numbers
    disagreements: Sequence[PartComparison] = ()  # of the groups that differ significantly from the law


def split_into_windows(record: Record, components: int) -> tuple[Record, list[Record]]:
    """Return the windows in memory and the groups of streamed ones, for a state vector of this size."""
    most_times = max(SERIES_VALUES_IN_MEMORY // components, SERIES_LEAST_TIMES_IN_MEMORY)
    if sum(len(segment.times) for segment in record.segments) <= SERIES_STREAMING_FACTOR * most_times:
        return record, []
    record = record.cut(most_times // SERIES_WINDOWS_IN_MEMORY)
    sizes = np.array([len(segment.times) for segment in record.segments])
    in_memory = evenly_spaced_indices(len(sizes), round(most_times / sizes.mean()))
    streamed = np.delete(np.arange(len(sizes)), in_memory)
    groups = np.array_split(streamed, int(np.ceil(sizes[streamed].sum() / most_times)))
    log.info("Windows of the joint fit: %d in memory, %d streamed.", len(in_memory), len(streamed))
    return record.select(in_memory), [record.select(group) for group in groups if len(group)]


def stream(in_memory: Discretisation, fit: Fit, groups: Sequence[Record]) -> StreamedWindows:
    """Return what the groups of streamed windows add to a fit of the windows in memory."""
    rng, theta_size = np.random.default_rng(0), len(fit.theta)
    triangle = np.zeros((0, theta_size + 1))  # [root | target], in the first rows
    residual_sums = np.zeros((2, len(in_memory.problem.state_scale)))
    pieces: list[SplinePiece] = []
    disagreements: list[PartComparison] = []
    for record in track(groups, "Joint fit, remaining windows"):
        initial = Discretisation.of(in_memory.problem, record, in_memory.holds, in_memory.units)
        filtered, disagreement = _fit_group(initial, fit)
        if disagreement is not None:
            disagreements.append(disagreement)
        in_all_of_theta = _filter_again(filtered, fit, np.arange(theta_size))
        triangle = qr_factor(np.vstack([triangle, in_all_of_theta.quadratic_rows()]))
        # Draw errors of the path, for its uncertainty. Each draw has no step of θ, and unscaled noise.
        no_steps, noise_scales = np.zeros((0, SERIES_STREAMED_DRAWS)), np.ones(SERIES_STREAMED_DRAWS)
        draws = uncertainty.draw_path_errors(filtered, no_steps, noise_scales, rng)
        pieces += fitted_path.spline_pieces(filtered.linearised, draws)
        residual_sums += fitted_path.residual_sums(filtered.linearised)
    quadratic = StreamedQuadratic(triangle[:-1, :-1], triangle[:-1, -1], centre=fit.theta)
    return StreamedWindows(quadratic, pieces, residual_sums, disagreements)


def _fit_group(initial: Discretisation, fit: Fit) -> tuple[Filtered, PartComparison | None]:
    """Return the filter's pass along a group's path under the fit's law, and how it disagrees, if it does.

    A group that disagrees gets noise of its own, so that its samples count only as far as they agree with
    the law.
    """
    noise = noise_selection.noise_for_other_samples(initial, fit.latent.noise)
    start = replace(fit, latent=PathAndNoise(initial.reference_path, noise))
    of_group = maximise_likelihood(initial, start, KALMAN_STREAMED_PATH_STEPS, path_only=True)
    refined, of_group = refinement.refine_mesh(initial.with_reference(of_group), of_group, path_only=True)
    # If the fit's errors are a scale mixture, such as Student's t, the group's samples need weights too.
    unweighted = filter_fit(refined, of_group, NONE_CHOSEN)
    filtered = reweight(
        unweighted, unweighted.constant_log_determinant, added_kinds=fit.latent.noise.mixtures
    )

    # With no entry of θ chosen, `whitened_columns` holds only the standardised innovations.
    test = Statistic(
        float(np.median(unweighted.whitened_columns**2)), critical_value=SERIES_MEDIAN_SQUARED_INNOVATION
    )
    in_estimated = _filter_again(filtered, fit, fit.estimated_indices(initial.problem))
    if not test.is_significant:  # the law follows the samples, but another θ might do so better
        gain = in_estimated.deviance - in_estimated.minimum_deviance(in_estimated.logdet_gradient)
        test = likelihood_ratio(gain, len(in_estimated.linearised.chosen_indices))
    if not test.is_significant:
        return filtered, None

    # The group starts again from its first path, with enough process noise for a law that fits poorly.
    path = refined.mesh.resample(initial.reference_path, initial.mesh)
    start = replace(fit, latent=PathAndNoise(path, noise_selection.noise_for_other_law(refined, noise)))
    of_group = maximise_likelihood(refined, start, KALMAN_REFIT_STEPS, chosen=NONE_CHOSEN)
    filtered = filter_fit(refined, of_group, NONE_CHOSEN)
    # The largest residual of an equation, as a fraction of its left-hand side.
    difference = float(residual_tests.residual_fractions(filtered, filtered.constant_log_determinant).max())
    return filtered, PartComparison(span_name(initial.problem, initial.record.segments), difference, test)


def _filter_again(filtered: Filtered, fit: Fit, chosen: Array) -> Filtered:
    """Return the pass along the same path with the same noise, linearised in the `chosen` entries of θ."""
    return filter_fit(filtered.discretisation, update_fit(fit, filtered), chosen)
