"""The samples of all states, runs and levels as one table, in the order of the filter."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.interpolate import CubicSpline
from sympy import Symbol

from mfsindy.data.observations import Array, Run, Samples
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.problem import Problem
from mfsindy.model.measurement import sensors

_ENOUGH_TIMES = 1500  # beyond which close samples are averaged
_PER_LENGTH = 12  # averages in a length scale, at least


@dataclass(frozen=True)
class Channel:
    """One quantity at one fidelity level: what one instrument measured."""

    level: int
    state: int
    step: float  # of its rounding, or zero
    limits: list[tuple[int, float]]


@dataclass(frozen=True)
class Segment:
    """A stretch of a run with a start of its own."""

    run: int
    times: Array  # its start, and the distinct times of its rows


@dataclass(frozen=True)
class Rows:
    segment: Array
    time: Array
    channel: Array
    value: Array  # standardised
    known: Array  # the variance from rounding, and from stated deviations
    bound: Array  # 1 or -1 where the truth lies above or below the value, else 0
    count: Array  # how many samples it is the mean of

    def __getitem__(self, index: Array) -> "Rows":
        return Rows(*(getattr(self, f.name)[index] for f in fields(self)))

    def __len__(self) -> int:
        return len(self.time)


@dataclass(frozen=True)
class Record:
    channels: list[Channel]  # the top level's first, one for each quantity
    segments: list[Segment]
    rows: Rows
    lone: Sequence[str] = ()  # the places of samples that stand alone between long gaps, and are left out

    @classmethod
    def of(cls, problem: Problem) -> "Record":
        channels, series = [], []
        for level, runs in enumerate(problem.levels):
            for state, name in enumerate(problem.library.variables.quantities):
                own = {i: run.states[name] for i, run in enumerate(runs) if name in run.states}
                if not own and level == 0:  # an unmeasured state has process noise all the same
                    channels.append(Channel(level, state, 0.0, []))
                    series.append(own)
                elif own:
                    values = [x.values for samples in own.values() if len(x := samples.uncensored)]
                    step = (
                        sensors.resolution(values)
                        if problem.stated_noise is None or "rounded" in problem.stated_noise
                        else 0.0
                    )
                    channels.append(Channel(level, state, step, sensors.limits(values)))
                    series.append(own)
        segments: list[Segment] = []
        parts: list[Rows] = []
        lone: list[str] = []
        most = [_bin_size(runs) for runs in problem.levels]
        for run in range(len(problem.runs)):
            present = {c: own[run] for c, own in enumerate(series) if run in own}
            for times in _stretches(problem, run, list(present.values())):
                if len(times) == 1:  # its own start would fit it exactly
                    lone.append(f"{problem.run_name(run)} at time {times[0]:.6g}")
                    continue
                inside = {c: samples.within(times[[0, -1], None]) for c, samples in present.items()}
                inside = {c: _measured(problem, run, channels[c], samples) for c, samples in inside.items()}
                found = {
                    c: _rows(problem, len(segments), c, channels[c], x) for c, x in inside.items() if len(x)
                }
                # Level by level, so that the top one has the same rows with or without the others.
                for level in {channels[c].level for c in found}:
                    mine = {c: rows for c, rows in found.items() if channels[c].level == level}
                    found |= _thinned(problem, run, mine, channels, most[level])
                parts += found.values()
                nodes = np.concatenate([times[[0, -1]], *(rows.time for rows in found.values())])
                segments.append(Segment(run, np.unique(nodes)))
        if not segments:
            raise Breakdown("no run has samples at two times")
        rows = Rows(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Rows)))
        # Some law always runs through a few samples, so those cannot vouch for more than a few digits.
        doubt = np.sqrt(0.1) ** np.bincount(rows.channel, rows.count)[rows.channel]
        rows = replace(rows, known=rows.known + doubt)
        return cls(channels, segments, rows[np.lexsort((rows.time, rows.segment))], lone)

    def cut(self, most: int) -> "Record":
        """With segments of at most so many times."""
        segments: list[Segment] = []
        numbers = np.empty(len(self.rows), int)
        edges = np.searchsorted(self.rows.segment, np.arange(len(self.segments) + 1))
        for segment, first, last in zip(self.segments, edges, edges[1:]):
            parts = np.array_split(segment.times, -(-len(segment.times) // most))
            ends = [part[-1] for part in parts]
            numbers[first:last] = len(segments) + np.searchsorted(ends, self.rows.time[first:last])
            segments += [Segment(segment.run, part) for part in parts]
        return Record(self.channels, segments, replace(self.rows, segment=numbers), self.lone)

    def only(self, segments: Array) -> "Record":
        rows = self.rows[np.isin(self.rows.segment, segments)]
        rows = replace(rows, segment=np.searchsorted(segments, rows.segment))
        return Record(self.channels, [self.segments[i] for i in segments], rows, self.lone)

    def place(self, problem: Problem) -> str:
        first, last = (problem.run_name(s.run) for s in (self.segments[0], self.segments[-1]))
        times = self.segments[0].times[0], self.segments[-1].times[-1]
        return f"{first} from time {times[0]:.6g} to " + f"{last} at " * (first != last) + f"{times[1]:.6g}"


def _stretches(problem: Problem, run: int, series: list[Samples]) -> Iterator[Array]:
    """The times between long gaps, across which the surrogate could not start a path."""
    times, (first, last) = np.unique(np.concatenate([s.coords for s in series])), problem.box(run)[:, 0]
    times = times[(times >= first) & (times <= last)]
    steps = np.diff(times)
    if len(steps):
        usual = np.maximum(np.median(steps), np.minimum(np.r_[0, steps[:-1]], np.r_[steps[1:], np.inf]))
        cuts = np.flatnonzero(steps > np.maximum(3 * problem.length_scales[0], 5 * usual))
        # Without the law there is no telling where an unmeasured state would start again.
        parts = np.split(times, cuts + 1 if problem.all_states_measured else [])
        parts[0] = np.union1d(first, parts[0])  # a set-up's start may come before any sample
        yield from parts


def _measured(problem: Problem, run: int, channel: Channel, samples: Samples) -> Samples:
    """A row that only repeats a known start was not measured, and would pass for one without noise."""
    start = problem.library.initial_states.get(Symbol(problem.library.variables.quantities[channel.state]))
    if start is None or not start.is_number:
        return samples
    return samples[(samples.coords[:, 0] != problem.box(run)[0, 0]) | (samples.values != float(start))]


def _bin_size(runs: Sequence[Run]) -> int:
    every = (np.concatenate([s.coords for s in run.states.values()]) for run in runs if run.states)
    return sum(len(np.unique(times)) for times in every) // _ENOUGH_TIMES


def _thinned(
    problem: Problem, run: int, found: Mapping[int, Rows], channels: Sequence[Channel], most: int
) -> dict[int, Rows]:
    """The channels' rows with close ones averaged; or nothing, if they are few."""
    times = np.unique(np.concatenate([rows.time for rows in found.values()]))
    nodes, bins = _binned(times, problem.length_scales[0], most) if len(times) > 1 else (times, times)
    if len(nodes) == len(times):
        return {}
    # A mean misses the value at its bin's middle by the curvature, which the surrogate knows.
    trends = [
        CubicSpline(nodes, mean) for mean in (problem.surrogate_mean(run, nodes[:, None]) / problem.scale).T
    ]
    return {
        c: _averaged(rows, bins[np.searchsorted(times, rows.time)], nodes, trends[channels[c].state])
        for c, rows in found.items()
    }


def _binned(times: Array, length: float, most: int) -> tuple[Array, Array]:
    """The times of the means, and each time's bin. The ends stay, so that the path reaches them."""
    size = min(most, int(length / _PER_LENGTH / np.median(np.diff(times))), len(times) // 8)
    if size < 2:
        return times, np.arange(len(times))
    elapsed = np.cumsum(np.maximum(1 / size, np.diff(times, prepend=times[0]) * _PER_LENGTH / length))
    bins = np.floor(elapsed + 1e-6)
    bins[0], bins[-1] = -1, bins[-1] + 1
    bins = np.unique(bins, return_inverse=True)[1]
    nodes = times[0] + np.bincount(bins, times - times[0]) / np.bincount(bins)
    nodes[-1] = times[-1]
    return nodes, bins


def _rows(problem: Problem, segment: int, number: int, channel: Channel, samples: Samples) -> Rows:
    n, scale = len(samples), problem.scale[channel.state]
    bound = np.zeros(n, int)
    for side, limit in channel.limits:
        bound[samples.values == limit] = side
    if samples.censored is not None:
        bound = np.where(samples.censored, samples.censored, bound)
    # Equal readings in a row share much of their rounding error, so together they count as one.
    known = np.where(bound == 0, sensors.repeats(samples.values), 1) * channel.step**2 / 12
    if samples.sigma is not None:
        known = np.maximum(known, samples.sigma**2)
    value = (samples.values - problem.shift[channel.state]) / scale
    return Rows(
        np.full(n, segment),
        samples.coords[:, 0],
        np.full(n, number),
        value,
        known / scale**2,
        bound,
        np.ones(n),
    )


def _averaged(rows: Rows, bins: Array, nodes: Array, trend: CubicSpline) -> Rows:
    moved = trend(nodes[bins]) - trend(rows.time)
    _, first, group = np.unique(3 * bins + rows.bound, return_index=True, return_inverse=True)
    count, kept = np.bincount(group), rows[first]
    value = np.bincount(group, rows.value + moved * (rows.bound == 0)) / count
    known = np.bincount(group, rows.known) / count**2
    return Rows(kept.segment, nodes[bins[first]], kept.channel, value, known, kept.bound, count.astype(float))
