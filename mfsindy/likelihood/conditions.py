"""The initial and boundary conditions of a run (an experiment), as a fit to less accurate data found them.

A fidelity level is a data set of one accuracy. A differential equation and its states have been fitted to
the lower, less accurate level, and the states are stored as spline pieces with posterior draws. The
conditions are those states on the faces of the domain: at the first time, and at each end of each space axis.
The fit of the upper, more accurate level can take them as a prior.

Axis 0 is time. A box is an array (2, axes) of a lower and an upper corner, so box[0, 0] is its first time.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array, Run, grid_points
from mfsindy.likelihood.boundary_values import BoundaryValues
from mfsindy.likelihood.estimate import SplinePiece, evaluate_pieces
from mfsindy.tuning import (
    BOUNDARY_AGREEMENT,
    CONDITIONS_REACH,
    FACE_EXTRA_POINTS,
    FACE_EXTRAPOLATION,
    FACE_POINTS_PER_CELL,
    MEASUREMENT_ACCURACY,
    MOST_FACE_POINTS,
    SLOPE_ERROR_FACTOR,
)


@dataclass(frozen=True)
class Face:
    """One state's value, or its derivative along an axis, on the plane at a position on that axis."""

    axis: int
    position: float
    state: int  # its index
    order: int  # of the derivative


@dataclass(frozen=True, eq=False)
class Conditions:
    """One run of a lower level, with its fitted states in the upper level's units."""

    pieces: Sequence[SplinePiece]
    run: Run  # of the lower level
    length_scales: Array  # (axes,) the length scales of the states
    scale: Array  # (states,) the standard deviations of the states
    initial_time: float  # the time of the initial condition

    @classmethod
    def of(
        cls, pieces: Sequence[SplinePiece], lower: Run, upper: Run, length_scales: Array, scale: Array
    ) -> "Conditions | None":
        """Return the conditions, or None if the lower level begins too late to know the initial state."""
        first = min((piece.box[0, 0] for piece in pieces), default=np.inf)
        begin = min(first, upper.box[0, 0])
        # CONDITIONS_REACH is the number of length scales by which the fitted states may be extrapolated.
        if first - begin <= CONDITIONS_REACH * length_scales[0]:
            return cls(pieces, lower, length_scales, scale, initial_time=begin)
        return None

    @cached_property
    def box(self) -> Array:
        """The lower and upper corner (2, axes) of the domain, with a whole period along periodic axes."""
        box = self.run.box.copy()
        box[0, 0] = self.initial_time
        for axis, period in self.periods.items():
            box[1, axis] = box[0, axis] + period
        return box

    def covers(self, points: Array) -> Array:
        """Return whether each point is close enough to the domain for the fitted states to hold there."""
        reach = CONDITIONS_REACH * self.length_scales
        return ((points >= self.box[0] - reach) & (points <= self.box[1] + reach)).all(1)

    @cached_property
    def periods(self) -> dict[int, float]:
        """The period of each space axis whose two ends have the same values and slopes."""
        periods, samples = {}, next(iter(self.run.states.values()))
        for axis, (low, high) in enumerate(self.run.box.T[1:], 1):
            step = (high - low) / (len(np.unique(samples.coords[:, axis])) - 1)
            # The last sample may repeat the first, or lie one step before it.
            mismatches = {
                end - low: self._mismatch(axis, low, end, orders=(0, 1)) for end in (high, high + step)
            }
            if min(mismatches.values()) < BOUNDARY_AGREEMENT:  # the ends agree within their uncertainty
                periods[axis] = min(mismatches, key=mismatches.__getitem__)
        return periods

    def is_insulated(self, axis: int, position: float) -> bool:
        """Return whether the slopes across this end are zero, within their uncertainty."""
        return self._mismatch(axis, position, other=None, orders=(1,)) < BOUNDARY_AGREEMENT

    def _mismatch(self, axis: int, position: float, other: float | None, orders: Sequence[int]) -> float:
        """Return the mean squared z-score of the difference between two faces, for the worst state.

        The faces are at `position` and `other` on the axis. If `other` is None, the first is compared with
        zero. The mean is over the face's points and the derivative `orders`: 0 for values, 1 for slopes.
        """
        mismatches = np.zeros(len(self.scale))
        for state, order in itertools.product(range(len(mismatches)), orders):
            difference, variance, _ = self._fitted(Face(axis, position, state, order))
            if other is not None:
                other_mean, other_variance, _ = self._fitted(Face(axis, other, state, order))
                difference, variance = difference - other_mean, variance + other_variance
            # The splines' discretisation error, which the posterior variance omits. It varies faster than the
            # state does, and so is larger for a slope.
            mesh_error = (
                MEASUREMENT_ACCURACY
                * self.scale[state]
                * (SLOPE_ERROR_FACTOR / self.length_scales[axis]) ** order
            )
            mismatches[state] += np.nanmean(difference**2 / (variance + mesh_error**2)) / len(orders)
        return float(np.nan_to_num(mismatches, nan=np.inf).max())

    def _points(self, face: Face) -> Array:
        """Return a grid on the face that resolves the shortest knot intervals of the splines."""
        axes = []
        for axis, (low, high) in enumerate(self.run.box.T):
            if axis == face.axis:
                axes.append(np.array([face.position]))
                continue
            cell = min(np.diff(np.unique(piece.knots[axis])).min() for piece in self.pieces)
            count = int(FACE_POINTS_PER_CELL * (high - low) / cell) + FACE_EXTRA_POINTS
            face_dimensions = len(self.length_scales) - 1
            axes.append(np.linspace(low, high, min(count, MOST_FACE_POINTS[face_dimensions])))
        return grid_points(axes)

    def _fitted(self, face: Face) -> tuple[Array, Array, Array | None]:
        """Return the lower level's posterior mean, variance and covariance at the face's points."""
        orders = tuple(face.order if axis == face.axis else 0 for axis in range(len(self.length_scales)))
        # How far the splines may be extrapolated, since a face may lie a step beyond the samples.
        reach = np.maximum(
            CONDITIONS_REACH * self.length_scales, FACE_EXTRAPOLATION * np.ptp(self.run.box, axis=0)
        )
        return evaluate_pieces(self.pieces, face.state, self._points(face), orders, reach)

    def values_on(self, face: Face) -> BoundaryValues:
        """Return the values on a face, smoothed by Gaussian-process regression."""
        if face not in self._smoothed:
            size = self.scale[face.state] / self.length_scales[face.axis] ** face.order
            periods = {axis: period for axis, period in self.periods.items() if axis != face.axis}
            points, fitted = self._points(face), self._fitted(face)
            self._smoothed[face] = BoundaryValues.of(points, *fitted, self.length_scales, periods, size)
        return self._smoothed[face]

    @cached_property
    def _smoothed(self) -> dict[Face, BoundaryValues]:
        """A cache of the faces that have been smoothed."""
        return {}
