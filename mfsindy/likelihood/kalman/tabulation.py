"""Turning a problem's runs into the record: the one table of samples that the Kalman filter works through.

A run is one experiment. A channel is one quantity (a state, or an observed function of the states) at one
fidelity level (a data set of one accuracy). Level 0, the top one, is the most accurate. Rounding and
saturation are detected for each channel. Each run is split at long gaps into segments, each with an initial
state of its own.

The surrogates are the Gaussian processes that smooth the samples, and `length_scales[0]` is their length
scale in time. In a long record, samples that are much closer than that are replaced by their means, which
saves time and loses little. A reading is a sample before that averaging. `Samples.coords[:, 0]` are the
times, and `problem.box(run)[:, 0]` is a run's first and last time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline
from sympy import Symbol

from mfsindy.data.observations import Array, Run, Samples
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.kalman.record import Channel, Record, SampleTable, Segment
from mfsindy.likelihood.problem import Problem
from mfsindy.model.measurement import sensors
from mfsindy.tuning import (
    SERIES_BINS_PER_LENGTH_SCALE,
    SERIES_ENOUGH_TIMES,
    SERIES_GAP_LENGTH_SCALES,
    SERIES_GAP_STEPS,
    SERIES_LEAST_BINS,
    SERIES_VARIANCE_FLOOR_BASE,
    SERIES_WHOLE_NUMBER_TOLERANCE,
)


def tabulate(problem: Problem) -> Record:
    """Return the record of all the problem's runs and levels."""
    channels, samples_by_run = _channels(problem)
    # For each level, the largest number of sample times that one mean may cover.
    largest_bins = [_count_times(runs) // SERIES_ENOUGH_TIMES for runs in problem.levels]
    segments: list[Segment] = []
    tables: list[SampleTable] = []
    isolated: list[str] = []
    for run in range(len(problem.runs)):
        by_channel = {c: samples[run] for c, samples in enumerate(samples_by_run) if run in samples}
        for times in _split_at_gaps(problem, run, list(by_channel.values())):
            if len(times) == 1:  # an initial state of its own would fit it exactly
                isolated.append(f"{problem.run_name(run)} at time {times[0]:.6g}")
                continue
            in_segment = {}
            for c, samples in by_channel.items():
                inside = _without_stated_start(
                    problem, run, channels[c], samples.within(times[[0, -1], None])
                )
                if len(inside):
                    in_segment[c] = _standardise(problem, len(segments), c, channels[c], inside)
            # Samples are averaged level by level, so that the top level's means do not depend on the others.
            for level in {channels[c].level for c in in_segment}:
                of_level = {c: table for c, table in in_segment.items() if channels[c].level == level}
                in_segment |= _average_close_samples(problem, run, of_level, channels, largest_bins[level])
            tables += in_segment.values()
            nodes = np.concatenate([times[[0, -1]], *(table.time for table in in_segment.values())])
            segments.append(Segment(run, np.unique(nodes)))
    if not segments:
        raise Breakdown("no run has samples at two times")
    table = _with_variance_floor(SampleTable.concatenate(tables))
    return Record(channels, segments, table[np.lexsort((table.time, table.segment))], isolated)


def _channels(problem: Problem) -> tuple[list[Channel], list[dict[int, Samples]]]:
    """Return the channels, and for each one its samples by run."""
    may_be_rounded = problem.user_noise_kinds is None or "rounded" in problem.user_noise_kinds
    channels, samples_by_run = [], []
    for level, runs in enumerate(problem.levels):
        for quantity, name in enumerate(problem.library.variables.quantities):
            by_run = {i: run.states[name] for i, run in enumerate(runs) if name in run.states}
            if by_run:
                uncensored = (samples.uncensored for samples in by_run.values())
                readings = [samples.values for samples in uncensored if len(samples)]
                rounding_step = sensors.resolution(readings) if may_be_rounded else 0.0
                channels.append(Channel(level, quantity, rounding_step, sensors.limits(readings)))
                samples_by_run.append(by_run)
            elif level == 0:  # an unmeasured state needs a channel for its process noise
                channels.append(Channel(level, quantity, rounding_step=0.0, limits=[]))
                samples_by_run.append({})
    return channels, samples_by_run


def _split_at_gaps(problem: Problem, run: int, series: list[Samples]) -> list[Array]:
    """Return a run's distinct times, split at gaps too long for the surrogates to bridge."""
    start, end = problem.box(run)[:, 0]
    times = np.unique(np.concatenate([samples.coords for samples in series]))
    times = times[(times >= start) & (times <= end)]
    steps = np.diff(times)
    if not len(steps):
        return []
    if problem.all_states_measured:
        shorter_neighbour = np.minimum(np.r_[0, steps[:-1]], np.r_[steps[1:], np.inf])
        # A gap has to be long beside the steps around it too, so that a sparse series stays in one piece.
        usual_step = np.maximum(np.median(steps), shorter_neighbour)
        is_gap = steps > np.maximum(
            SERIES_GAP_LENGTH_SCALES * problem.length_scales[0], SERIES_GAP_STEPS * usual_step
        )
        parts = np.split(times, np.flatnonzero(is_gap) + 1)
    else:  # without the ODE, there is no telling where an unmeasured state would start again
        parts = [times]
    parts[0] = np.union1d(start, parts[0])  # a less accurate level may start the run before any sample
    return parts


def _without_stated_start(problem: Problem, run: int, channel: Channel, samples: Samples) -> Samples:
    """Return the samples without one that only repeats a known initial value.

    Such a sample was not measured, and would pass for a measurement without noise.
    """
    library = problem.library
    start = library.initial_states.get(Symbol(library.variables.quantities[channel.quantity]))
    if start is None or not start.is_number:
        return samples
    return samples[(samples.coords[:, 0] != problem.box(run)[0, 0]) | (samples.values != float(start))]


def _standardise(
    problem: Problem, segment: int, index: int, channel: Channel, samples: Samples
) -> SampleTable:
    """Return the table of the samples that the channel with this index has in one segment."""
    n, scale = len(samples), problem.state_scale[channel.quantity]
    censored = np.zeros(n, int)
    for side, limit in channel.limits:  # where the sensor saturates; side is -1 below and 1 above
        censored[samples.values == limit] = side
    if samples.censored is not None:
        censored = np.where(samples.censored, samples.censored, censored)
    # Rounding has the variance step²/12. Equal readings in a row have much the same rounding error, so
    # their variances are raised until together they count as one.
    variance = np.where(censored == 0, sensors.repeats(samples.values), 1) * channel.rounding_step**2 / 12
    if samples.sigma is not None:  # standard deviations that the user has given
        variance = np.maximum(variance, samples.sigma**2)
    return SampleTable(
        segment=np.full(n, segment),
        time=samples.coords[:, 0],
        channel=np.full(n, index),
        value=(samples.values - problem.state_shift[channel.quantity]) / scale,
        known_variance=variance / scale**2,
        censored=censored,
        count=np.ones(n),
    )


def _with_variance_floor(table: SampleTable) -> SampleTable:
    """Return the table with a variance added that falls geometrically with a channel's number of readings.

    Some ODE can always be found that runs through a few samples, so a few samples cannot vouch for more than
    a few digits.
    """
    readings = np.bincount(table.channel, table.count)[table.channel]
    return replace(table, known_variance=table.known_variance + SERIES_VARIANCE_FLOOR_BASE**readings)


def _count_times(runs: Sequence[Run]) -> int:
    """Return the number of distinct times with a sample, summed over the runs."""
    times = (
        np.concatenate([samples.coords for samples in run.states.values()]) for run in runs if run.states
    )
    return sum(len(np.unique(of_run)) for of_run in times)


def _average_close_samples(
    problem: Problem, run: int, tables: dict[int, SampleTable], channels: Sequence[Channel], largest_bin: int
) -> Mapping[int, SampleTable]:
    """Return the tables, by channel, with the samples averaged in bins of at most `largest_bin` times."""
    times = np.unique(np.concatenate([table.time for table in tables.values()]))
    if len(times) == 1:
        return tables
    centres, bins = _bin_times(times, problem.length_scales[0], largest_bin)
    if len(centres) == len(times):
        return tables
    surrogates = problem.surrogate_mean(run, centres[:, None]) / problem.state_scale
    trends = [CubicSpline(centres, mean) for mean in surrogates.T]
    return {
        c: _bin_means(table, bins[np.searchsorted(times, table.time)], centres, trends[channels[c].quantity])
        for c, table in tables.items()
    }


def _bin_times(times: Array, length_scale: float, largest_bin: int) -> tuple[Array, Array]:
    """Return the mean time of each bin, and the bin of each time.

    The first and the last time have bins of their own, so that the fitted trajectory still reaches them.
    """
    resolved_size = int(length_scale / SERIES_BINS_PER_LENGTH_SCALE / np.median(np.diff(times)))
    size = min(largest_bin, resolved_size, len(times) // SERIES_LEAST_BINS)
    if size < 2:
        return times, np.arange(len(times))
    # Each time fills a fraction of a bin: 1/size, or more if it comes long after the one before.
    by_duration = np.diff(times, prepend=times[0]) * SERIES_BINS_PER_LENGTH_SCALE / length_scale
    bins = np.floor(np.cumsum(np.maximum(1 / size, by_duration)) + SERIES_WHOLE_NUMBER_TOLERANCE)
    bins[0] = -1
    bins[-1] += 1
    _, bins = np.unique(bins, return_inverse=True)
    centres = times[0] + np.bincount(bins, times - times[0]) / np.bincount(bins)
    centres[-1] = times[-1]
    return centres, bins


def _bin_means(table: SampleTable, bins: Array, centres: Array, trend: CubicSpline) -> SampleTable:
    """Return the means of one channel's samples in each bin, with those censored on either side kept apart.

    A plain mean would miss the value at the bin's centre by the curvature. So each uncensored sample is first
    moved to the centre along the trend, which is the surrogate's mean.
    """
    to_centre = trend(centres[bins]) - trend(table.time)
    keys = 3 * bins + table.censored  # three keys for each bin, since `censored` is -1, 0 or 1
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    count = np.bincount(group)
    return replace(
        table[first],
        time=centres[bins[first]],
        value=np.bincount(group, table.value + to_centre * (table.censored == 0)) / count,
        known_variance=np.bincount(group, table.known_variance) / count**2,
        count=count.astype(float),
    )
