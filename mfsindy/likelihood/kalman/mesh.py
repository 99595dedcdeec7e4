"""The mesh in time: a node at every sample, and further nodes where the law or an input needs them.

The law is the ODE that is fitted, or a map: a discrete-time model with the time step `map_step`. An input is
a measured signal that drives it. A segment is a stretch of a run (one experiment) with an initial state of
its own. The nodes of all segments stand in one array.

Node k ends interval k, which has three collocation stages: the times at which the law is evaluated, the last
one at the node. Every 3 below is that number of stages. The interval of a segment's first node has no length.
A path is a trajectory, given as an array (nodes, 3, components) of the state vector at the stages.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.collocation import Euler, Radau
from mfsindy.likelihood.kalman.record import Segment
from mfsindy.likelihood.problem import Problem
from mfsindy.tuning import (
    SERIES_FIRST_INTERVAL,
    SERIES_INPUT_CORNER,
    SERIES_MOST_FIRST_PARTS,
    SERIES_WHOLE_NUMBER_TOLERANCE,
)


@dataclass(frozen=True, eq=False)
class Mesh:
    """The segment, the run and the time of each node, and the scheme that steps from one to the next."""

    segment: Array
    run: Array
    times: Array
    scheme: Radau

    @classmethod
    def of(cls, problem: Problem, segments: Sequence[Segment]) -> "Mesh":
        """Return a first mesh. A map gets a node at every step.

        For an ODE, long intervals are split to suit the length scale in time of the Gaussian processes that
        smooth the samples.
        """
        if problem.map_step:
            mesh = cls._through(segments, [segment.times for segment in segments], Euler())
            return mesh.split(np.round(mesh.lengths / problem.map_step).astype(int))
        mesh = cls._through(
            segments, [_with_input_corners(problem, segment) for segment in segments], Radau()
        )
        longest = SERIES_FIRST_INTERVAL * problem.length_scales[0]  # axis 0 is time
        parts = np.ceil(mesh.lengths / longest - SERIES_WHOLE_NUMBER_TOLERANCE)
        return mesh.split(parts.clip(1, SERIES_MOST_FIRST_PARTS).astype(int))

    @classmethod
    def _through(cls, segments: Sequence[Segment], times: Sequence[Array], scheme: Radau) -> "Mesh":
        """Return the mesh whose nodes are these times of each segment."""
        segment = np.repeat(np.arange(len(segments)), list(map(len, times)))
        run_of_segment = np.array([one.run for one in segments])
        return cls(segment, run_of_segment[segment], np.concatenate(times), scheme)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, nodes: slice) -> "Mesh":
        return Mesh(self.segment[nodes], self.run[nodes], self.times[nodes], self.scheme)

    @cached_property
    def is_first(self) -> Array:
        """Whether each node is the first of its segment."""
        return np.r_[True, np.diff(self.segment) != 0]

    @cached_property
    def lengths(self) -> Array:
        """The length of the interval that ends at each node."""
        return np.where(self.is_first, 0.0, np.diff(self.times, prepend=self.times[0]))

    @cached_property
    def nonzero_lengths(self) -> Array:
        """The lengths with one in place of zero, to divide by."""
        return np.where(self.is_first, 1, self.lengths)

    @cached_property
    def stage_times(self) -> Array:
        """The times (nodes, 3) of the stages."""
        return self.times[:, None] - self.lengths[:, None] * (1 - self.scheme.stages)

    @cached_property
    def segment_slices(self) -> list[slice]:
        """The nodes of each segment."""
        edges = np.r_[np.flatnonzero(self.is_first), len(self)].tolist()
        return [slice(*pair) for pair in zip(edges, edges[1:])]

    @cached_property
    def longest_duration(self) -> float:
        """The duration of the longest segment."""
        return float(np.bincount(self.segment, self.lengths).max())

    def split(self, parts: Array) -> "Mesh":
        """Return the mesh with each interval split into so many (nodes,) equal parts."""
        parts = np.where(self.is_first, 1, parts)
        parent = np.repeat(np.arange(len(self)), parts)
        fraction_to_end = (np.cumsum(parts)[parent] - 1 - np.arange(len(parent))) / parts[parent]
        times = self.times[parent] - fraction_to_end * self.lengths[parent]
        return Mesh(self.segment[parent], self.run[parent], times, self.scheme)

    def locate(self, segment: Array, times: Array) -> Array:
        """Return the interval that holds each time in its segment. The array `segment` has to be sorted."""
        edges = np.searchsorted(segment, [*self.segment[self.is_first], self.segment[-1] + 1]).tolist()
        return np.concatenate(
            [
                nodes.start + np.searchsorted(self.times[nodes][:-1], times[first:last])
                for nodes, first, last in zip(self.segment_slices, edges, edges[1:])
            ]
        )

    def interpolate(self, path: Array, segment: Array, times: Array) -> Array:
        """Return the path's values (times, components) at times in the given segments."""
        node = self.locate(segment, times)
        fraction_to_end = (self.times[node] - times) / self.nonzero_lengths[node]
        return self.scheme.interpolate(path, node, 1 - fraction_to_end)

    def resample(self, path: Array, source: "Mesh") -> Array:
        """Return on this mesh a path that is given on another mesh of the same segments."""
        values = source.interpolate(path, np.repeat(self.segment, 3), self.stage_times.ravel())
        return values.reshape(len(self), 3, -1)

    def differentiate(self, path: Array) -> Array:
        """Return the path's derivative in time at the stages.

        A segment's first interval has no length, so it gets the derivative at the next interval's first
        stage.
        """
        derivative = self.scheme.increments(path) / self.nonzero_lengths[:, None, None]
        first = np.flatnonzero(self.is_first)
        derivative[first] = derivative[first + 1, :1]
        return derivative


def _with_input_corners(problem: Problem, segment: Segment) -> Array:
    """Return the segment's times, and those of its inputs' samples that have a large second difference."""
    times = segment.times
    for samples in problem.runs[segment.run].inputs.values():
        is_corner = np.abs(np.diff(samples.values, 2)) > SERIES_INPUT_CORNER * np.ptp(samples.values)
        corners = samples.coords[1:-1, 0][is_corner]
        times = np.union1d(times, corners[(corners > times[0]) & (corners < times[-1])])
    return times
