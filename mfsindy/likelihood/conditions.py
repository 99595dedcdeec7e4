"""What a lower level's fit says about the set-up of a run: its start, and the ends of its space."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array, Run, grid_points
from mfsindy.likelihood.boundary_values import BoundaryValues
from mfsindy.likelihood.estimate import SplinePiece, evaluate_pieces
from mfsindy.tuning import BOUNDARY_AGREEMENT, INSTRUMENT_ACCURACY

_REACH = 0.25  # length scales, by which the lower level's field may be continued
_MOST_POINTS = {0: 1, 1: 120, 2: 24, 3: 9}  # along each axis of a face, by their number


@dataclass(frozen=True)
class Face:
    """One state's derivative across the plane where an axis has the given position."""

    axis: int
    position: float
    state: int
    order: int


@dataclass(frozen=True, eq=False)
class Conditions:
    pieces: Sequence[SplinePiece]  # of the lower level's run, in the upper level's units
    run: Run  # the lower one
    lengths: Array  # (axes,)
    scale: Array  # (states,)
    begin: float  # the time of the start

    @classmethod
    def of(
        cls, pieces: Sequence[SplinePiece], lower: Run, upper: Run, lengths: Array, scale: Array
    ) -> "Conditions | None":
        """None if the lower level begins too late to know the start."""
        first = min((piece.box[0, 0] for piece in pieces), default=np.inf)
        begin = min(first, upper.box[0, 0])
        return cls(pieces, lower, lengths, scale, begin) if first - begin <= _REACH * lengths[0] else None

    @cached_property
    def box(self) -> Array:
        """(2, axes), with whole periods."""
        box = self.run.box.copy()
        box[0, 0] = self.begin
        for axis, period in self.periods.items():
            box[1, axis] = box[0, axis] + period
        return box

    def covers(self, points: Array) -> Array:
        reach = _REACH * self.lengths
        return ((points >= self.box[0] - reach) & (points <= self.box[1] + reach)).all(1)

    @cached_property
    def periods(self) -> dict[int, float]:
        """Of the space axes whose two ends are one place. The last sample may repeat the first, or not."""
        found, samples = {}, next(iter(self.run.states.values()))
        for axis, (low, high) in list(enumerate(self.run.box.T))[1:]:
            step = (high - low) / (len(np.unique(samples.coords[:, axis])) - 1)
            gaps = {end - low: self._gap(axis, low, end, (0, 1)) for end in (high, high + step)}
            if min(gaps.values()) < BOUNDARY_AGREEMENT:
                found[axis] = min(gaps, key=gaps.__getitem__)
        return found

    def is_insulated(self, axis: int, position: float) -> bool:
        """Whether the slopes across this end are zero."""
        return self._gap(axis, position, None, (1,)) < BOUNDARY_AGREEMENT

    def _gap(self, axis: int, one: float, other: float | None, orders: Sequence[int]) -> float:
        """The mean squared deviations between two faces, or between one and zero, for the worst state."""
        gaps = np.zeros(len(self.scale))
        for state, order in itertools.product(range(len(gaps)), orders):
            mean, variance, _ = self._raw(Face(axis, one, state, order))
            if other is not None:
                there, more, _ = self._raw(Face(axis, other, state, order))
                mean, variance = mean - there, variance + more
            floor = INSTRUMENT_ACCURACY * self.scale[state] * (3 / self.lengths[axis]) ** order
            gaps[state] += np.nanmean(mean**2 / (variance + floor**2)) / len(orders)
        return float(np.nan_to_num(gaps, nan=np.inf).max())

    def _points(self, face: Face) -> Array:
        """As close as the finest of the lower level's cells."""
        lines = []
        for axis, (low, high) in enumerate(self.run.box.T):
            cell = min(np.diff(np.unique(piece.knots[axis])).min() for piece in self.pieces)
            count = min(int(1.5 * (high - low) / cell) + 4, _MOST_POINTS[len(self.lengths) - 1])
            lines.append(np.array([face.position]) if axis == face.axis else np.linspace(low, high, count))
        return grid_points(lines)

    def _raw(self, face: Face) -> tuple[Array, Array, Array | None]:
        orders = tuple(face.order * (axis == face.axis) for axis in range(len(self.lengths)))
        reach = np.maximum(_REACH * self.lengths, 0.1 * np.ptp(self.run.box, axis=0))
        return evaluate_pieces(self.pieces, face.state, self._points(face), orders, reach)

    def trace(self, face: Face) -> BoundaryValues:
        if face not in self._traces:
            size = self.scale[face.state] / self.lengths[face.axis] ** face.order
            periods = {axis: period for axis, period in self.periods.items() if axis != face.axis}
            self._traces[face] = BoundaryValues.of(
                self._points(face), *self._raw(face), self.lengths, periods, size
            )
        return self._traces[face]

    @cached_property
    def _traces(self) -> dict[Face, BoundaryValues]:
        return {}
