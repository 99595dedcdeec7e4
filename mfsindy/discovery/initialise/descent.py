"""Levenberg-Marquardt from many starts at once.

A parameter is stepped in the inverse hyperbolic sine of its value: as a logarithm, but able to change sign.
"""

from dataclasses import dataclass

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.initialise.matching import Matching
from mfsindy.model.terms.evaluation import where_defined
from mfsindy.progress import heartbeat

_PULL = 1e-5  # towards the balanced sizes, which only settles what the misfit leaves open
_LONGEST_STEP = 2.0


@dataclass(frozen=True)
class Coordinates:
    """Arrays are over the coordinates. An unmeasured start has one for each run."""

    place: Array  # (runs, parameters): which coordinate each is
    units: Array  # below which a coordinate is linear
    centre: Array
    low: Array
    high: Array

    def of(self, values: Array) -> Array:
        return np.arcsinh(values.clip(self.low, self.high) / self.units)

    def values(self, points: Array) -> Array:
        """(sets, runs, parameters)"""
        return (self.units * np.sinh(points)).clip(self.low, self.high)[:, self.place]


def misfits(matching: Matching, coordinates: Coordinates, points: Array) -> tuple[Array, Array, Array]:
    """(sets,), with the paths and the residuals."""
    values = coordinates.values(points)
    residuals = matching.residuals(values, path := matching.path(values))
    return np.nan_to_num(np.sum(residuals**2, (1, 2, 3)), nan=np.inf, posinf=np.inf), path, residuals


def descended(matching: Matching, coordinates: Coordinates, points: Array, steps: int) -> tuple[Array, Array]:
    """The points (sets, coordinates) and their misfits, the lowest first."""
    size, centre = points.shape[1], coordinates.of(coordinates.centre)
    scatter = np.eye(size)[coordinates.place]
    costs, path, residuals = misfits(matching, coordinates, points)
    damping = np.full(len(points), 1e-2)
    for _ in range(steps):
        heartbeat()
        values = coordinates.values(points)
        rows = matching.jacobian(values, path).reshape(*values.shape[:2], -1, values.shape[2])
        rows *= (coordinates.units * np.cosh(points))[:, coordinates.place][:, :, None]
        columns = rows.swapaxes(2, 3)
        gram = where_defined((scatter.swapaxes(1, 2) @ (columns @ rows) @ scatter).sum(1))
        pull = columns @ where_defined(residuals).reshape(*rows.shape[:3], 1)
        gradient = where_defined((scatter.swapaxes(1, 2) @ pull).sum(1)[..., 0]) + _PULL * (points - centre)
        ridge = (damping * np.nan_to_num(costs, posinf=1) + _PULL)[:, None] + 1e-12 * gram.diagonal(0, 1, 2)
        ends = coordinates.of(coordinates.low), coordinates.of(coordinates.high)
        ridge[np.where(gradient > 0, points <= ends[0], points >= ends[1])] = 1e30
        step = -np.linalg.solve(gram + ridge[:, :, None] * np.eye(size), gradient[..., None])[..., 0]
        step /= (np.abs(step).max(1, keepdims=True) / _LONGEST_STEP).clip(1)
        trial = np.clip(points + where_defined(step), *ends)
        found = misfits(matching, coordinates, trial)
        gain = costs - found[0] + _PULL * ((points - centre) ** 2 - (trial - centre) ** 2).sum(1)
        better = gain > 0
        settled = (np.abs(gain) < 1e-5 * costs) | (damping > 1e4) | ~np.isfinite(costs)
        for kept, new in zip((points, costs, path, residuals), (trial, *found)):
            kept[better] = new[better]
        damping *= np.where(better, 0.2, 8.0)
        if settled.all():
            break
    order = np.argsort(costs, kind="stable")
    return points[order], costs[order]
