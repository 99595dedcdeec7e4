"""The record: the samples of all quantities, runs and fidelity levels, in the order of the Kalman filter.

A run is one experiment. A level is a data set of one accuracy, and level 0, the top one, is the most
accurate. A quantity is a state or an observed function of the states. A channel is one quantity at one level,
and has its own noise. A segment is a stretch of a run with an initial state of its own. A reading is one
number from an instrument, and a sample is a reading or the mean of several close ones. Samples are
standardised: (value - shift)/scale, with the problem's shift and scale of their quantity.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.problem import Problem


@dataclass(frozen=True)
class Channel:
    """One quantity at one fidelity level, which is what one instrument has measured."""

    level: int
    quantity: int
    rounding_step: float  # zero if the readings are not rounded
    limits: list[tuple[int, float]]  # at which the sensor saturates: the side, -1 or 1, and the reading


@dataclass(frozen=True)
class Segment:
    """A stretch of a run, whose initial state does not depend on the stretch before it."""

    run: int
    times: Array  # its start, and the distinct times of its samples


@dataclass(frozen=True)
class SampleTable:
    """Samples, with one entry for each in every array. A sample may be the mean of several readings."""

    segment: Array
    time: Array
    channel: Array
    value: Array  # standardised
    known_variance: Array  # as from rounding or the user's error bars; the estimated noise adds to it
    censored: Array  # 1 or -1 if the true value is only known to lie above or below this one, else 0
    count: Array  # of the readings that it is the mean of

    @classmethod
    def concatenate(cls, tables: Sequence["SampleTable"]) -> "SampleTable":
        """Return the samples of all tables, one after the other."""
        return cls(*(np.concatenate([getattr(table, f.name) for table in tables]) for f in fields(cls)))

    def __getitem__(self, index: Array) -> "SampleTable":
        return SampleTable(*(getattr(self, f.name)[index] for f in fields(self)))

    def __len__(self) -> int:
        return len(self.time)


@dataclass(frozen=True)
class Record:
    """The samples, sorted by segment and then by time, with the channels and segments that they refer to."""

    channels: list[Channel]  # first the top level's, one for each quantity even if it has no samples
    segments: list[Segment]  # sorted by run and then by time
    samples: SampleTable
    isolated: Sequence[str] = ()  # the run and time of each sample that is left out, alone between gaps

    def cut(self, most_times: int) -> "Record":
        """Return the same samples, with the segments cut evenly into parts of at most `most_times` times."""
        segments: list[Segment] = []
        new_segment = np.empty(len(self.samples), int)
        edges = np.searchsorted(self.samples.segment, np.arange(len(self.segments) + 1))
        for segment, first, last in zip(self.segments, edges, edges[1:]):
            parts = np.array_split(segment.times, math.ceil(len(segment.times) / most_times))
            ends = [part[-1] for part in parts]
            new_segment[first:last] = len(segments) + np.searchsorted(ends, self.samples.time[first:last])
            segments += [Segment(segment.run, part) for part in parts]
        return replace(self, segments=segments, samples=replace(self.samples, segment=new_segment))

    def select(self, segments: Array) -> "Record":
        """Return the record of the segments with these sorted indices."""
        samples = self.samples[np.isin(self.samples.segment, segments)]
        samples = replace(samples, segment=np.searchsorted(segments, samples.segment))
        return replace(self, segments=[self.segments[i] for i in segments], samples=samples)


def span_name(problem: Problem, segments: Sequence[Segment]) -> str:
    """Return the runs and times from the first segment's start to the last one's end, for a message."""
    first_run, last_run = problem.run_name(segments[0].run), problem.run_name(segments[-1].run)
    start, end = segments[0].times[0], segments[-1].times[-1]
    if first_run == last_run:
        return f"{first_run} from time {start:.6g} to {end:.6g}"
    return f"{first_run} from time {start:.6g} to {last_run} at {end:.6g}"
