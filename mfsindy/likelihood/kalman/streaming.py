"""Fitting a long record in bounded memory.

The record is cut into windows of time, in each of which the state starts afresh. A few evenly spaced windows
stay in memory, and the search for the law runs on those. The others are streamed: a group at a time, their
path is fitted to the best law, and their deviance is reduced to a quadratic in all coefficients and nonlinear
parameters. Only the sum of those quadratics is kept for the search, and the paths as splines for the result.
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
from mfsindy.likelihood.kalman.gauss_newton import maximise
from mfsindy.likelihood.kalman.latent import Latent, filter_fit, update_fit
from mfsindy.likelihood.kalman.linearised import NO_VALUES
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
    residual_sums: Array | float = 0.0  # see `fitted_path.residual_sums`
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
    rng, value_count = np.random.default_rng(0), len(fit.theta)
    triangle = np.zeros((0, value_count + 1))
    residual_sums = np.zeros((2, len(in_memory.problem.scale)))
    pieces: list[SplinePiece] = []
    disagreements: list[PartComparison] = []
    for record in track(groups, "Joint fit, remaining windows"):
        initial = Discretisation.of(in_memory.problem, record, in_memory.holds, in_memory.units)
        filtered, disagreement = _fit_group(initial, fit)
        if disagreement is not None:
            disagreements.append(disagreement)
        in_all_values = _filter_again(filtered, fit, np.arange(value_count))
        triangle = qr_factor(np.vstack([triangle, in_all_values.quadratic_rows()]))
        no_steps, noise_scales = np.zeros((0, SERIES_STREAMED_DRAWS)), np.ones(SERIES_STREAMED_DRAWS)
        draws = uncertainty.draw_path_errors(filtered, no_steps, noise_scales, rng)
        pieces += fitted_path.spline_pieces(filtered.linearised, draws)
        residual_sums += fitted_path.residual_sums(filtered.linearised)
    quadratic = StreamedQuadratic(triangle[:-1, :-1], triangle[:-1, -1], fit.theta)
    return StreamedWindows(quadratic, pieces, residual_sums, disagreements)


def _fit_group(initial: Discretisation, fit: Fit) -> tuple[Filtered, PartComparison | None]:
    """Return the filter's pass along a group's path under the fit's law, and how it disagrees, if it does.

    A group that disagrees gets noise of its own, so it counts only as far as it agrees with the law.
    """
    noise = noise_selection.for_other_samples(initial, fit.latent.noise)
    start = replace(fit, latent=Latent(initial.reference_path, noise))
    of_group = maximise(initial, start, KALMAN_STREAMED_PATH_STEPS, path_only=True)
    refined, of_group = refinement.refine_mesh(initial.with_reference(of_group), of_group, path_only=True)
    unweighted = filter_fit(refined, of_group, NO_VALUES)
    filtered = reweight(unweighted, unweighted.zero_gradient, added_kinds=fit.latent.noise.mixtures)

    test = Statistic(float(np.median(unweighted.whitened**2)), SERIES_MEDIAN_SQUARED_INNOVATION)
    in_law_values = _filter_again(filtered, fit, fit.estimated_indices(initial.problem))
    if not test.is_significant:  # the law follows the samples, but other values might do so better
        gain = in_law_values.deviance - in_law_values.minimum(in_law_values.logdet_gradient)
        test = likelihood_ratio(gain, len(in_law_values.linearised.chosen))
    if not test.is_significant:
        return filtered, None

    path = refined.mesh.resample(initial.reference_path, initial.mesh)
    start = replace(fit, latent=Latent(path, noise_selection.for_other_law(refined, noise)))
    of_group = maximise(refined, start, KALMAN_REFIT_STEPS, chosen=NO_VALUES)
    filtered = filter_fit(refined, of_group, NO_VALUES)
    difference = float(residual_tests.residual_fractions(filtered, filtered.zero_gradient).max())
    return filtered, PartComparison(span_name(initial.problem, initial.record.segments), difference, test)


def _filter_again(filtered: Filtered, fit: Fit, chosen: Array) -> Filtered:
    """Return the pass along the same path with the same noise, linearised in the fit's `chosen` values."""
    return filter_fit(filtered.discretisation, update_fit(fit, filtered), chosen)
