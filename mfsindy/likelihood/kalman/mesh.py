"""The nodes of a series: the times of its samples, and more where the law or an input needs them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman import collocation
from mfsindy.likelihood.kalman.record import Rows, Segment
from mfsindy.likelihood.problem import Problem

_WIDTH = 0.5  # of an interval at first, in length scales
_MOST_PARTS = 8
_BEND = 0.01  # of an input's range; a sample that is further from its neighbours' line becomes a node


@dataclass(frozen=True, eq=False)
class Mesh:
    """Each node ends an interval. That of a segment's first node has no length."""

    segment: Array
    run: Array
    times: Array
    scheme: collocation.Radau

    @classmethod
    def of(cls, problem: Problem, segments: Sequence[Segment]) -> "Mesh":
        times = [_with_inputs(problem, segment) for segment in segments]
        numbers = np.repeat(np.arange(len(segments)), list(map(len, times)))
        runs = np.array([segment.run for segment in segments])[numbers]
        if problem.map_step:  # a node for each step, sampled or not
            mesh = cls(numbers, runs, np.concatenate(times), collocation.Euler())
            return mesh.split(np.round(mesh.lengths / problem.map_step).astype(int))
        mesh = cls(numbers, runs, np.concatenate(times), collocation.Radau())
        parts = np.ceil(mesh.lengths / (_WIDTH * problem.length_scales[0]) - 1e-6)
        return mesh.split(parts.clip(1, _MOST_PARTS).astype(int))

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: slice) -> "Mesh":
        return Mesh(self.segment[index], self.run[index], self.times[index], self.scheme)

    @cached_property
    def first(self) -> Array:
        return np.r_[True, np.diff(self.segment) != 0]

    @cached_property
    def lengths(self) -> Array:
        return np.where(self.first, 0.0, np.diff(self.times, prepend=self.times[0]))

    @cached_property
    def stages(self) -> Array:
        """(nodes, 3) times."""
        return self.times[:, None] - self.lengths[:, None] * (1 - self.scheme.stages)

    @cached_property
    def slices(self) -> list[slice]:
        """Of each segment."""
        edges = np.r_[np.flatnonzero(self.first), len(self)].tolist()
        return [slice(*pair) for pair in zip(edges, edges[1:])]

    @cached_property
    def longest(self) -> float:
        """The duration of the longest segment."""
        return float(np.bincount(self.segment, self.lengths).max())

    def split(self, parts: Array) -> "Mesh":
        parts = np.where(self.first, 1, parts)
        old = np.repeat(np.arange(len(self)), parts)
        left = (np.cumsum(parts)[old] - 1 - np.arange(len(old))) / parts[old]
        times = self.times[old] - left * self.lengths[old]
        return Mesh(self.segment[old], self.run[old], times, self.scheme)

    def _locate(self, segment: Array, times: Array) -> Array:
        """The nodes that end the intervals of sorted times."""
        edges = np.searchsorted(segment, [*self.segment[self.first], self.segment[-1] + 1]).tolist()
        return np.concatenate(
            [
                own.start + np.searchsorted(self.times[own][:-1], times[a:b])
                for own, a, b in zip(self.slices, edges, edges[1:])
            ]
        )

    def nodes_of(self, rows: Rows) -> Array:
        return self._locate(rows.segment, rows.time)

    def at(self, path: Array, segment: Array, times: Array) -> Array:
        """(times, unknowns)"""
        node = self._locate(segment, times)
        left = (self.times[node] - times) / np.where(self.first, 1, self.lengths)[node]
        return self.scheme.between(path, node, 1 - left)

    def carry(self, path: Array, old: "Mesh") -> Array:
        """A path on another mesh of the same segments."""
        return old.at(path, np.repeat(self.segment, 3), self.stages.ravel()).reshape(len(self), 3, -1)


def _with_inputs(problem: Problem, segment: Segment) -> Array:
    times = segment.times
    for samples in () if problem.map_step else problem.runs[segment.run].inputs.values():
        t, u = samples.coords[:, 0], samples.values
        bends = t[1:-1][np.abs(np.diff(u, 2)) > _BEND * np.ptp(u)]
        times = np.union1d(times, bends[(bends > times[0]) & (bends < times[-1])])
    return times
