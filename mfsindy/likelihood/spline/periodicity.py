"""Sharper coefficients where the data shows that its two ends in space are one place.

With free ends, whatever flows in is one more unknown, which for a dispersive law widens the
errors by a quarter. Equal ends are a few linear constraints on the field, so the fit's Gaussian posterior can
test them and be conditioned on them without fitting again.
"""

from dataclasses import dataclass

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.spline import banded
from mfsindy.likelihood.spline.patch import Linearisation, Reduction

_SLACK = 1e-3  # of the state's deviation; the mesh does not hold a field's ends more exactly
_LEAST_GAIN = 0.1  # in the log of the errors; less is not worth an assumption
_DECISIVE = 10.0  # in chi-square, between a last node that repeats the first and one that does not


@dataclass(frozen=True)
class Periodic:
    period: float
    step: Array  # of the chosen coefficients
    covariance: Array
    excess: float  # the ends' chi-square, less what noise would give
    freedom: float


def _constraints(local: Linearisation, period: float, orders: int) -> Array:
    """(rows, coefficients·states): the jump across the ends of each derivative, for each spline in time."""
    mesh, length = local.patch.mesh, local.patch.problem.length_scales[1]
    space, time = (mesh.axes[mesh.order.index(a)] for a in (1, 0))
    ends = mesh.region.box[0, 1] + np.array([0, period])
    jumps = np.array([[-1, 1] @ space.basis(ends, k).toarray() * length**k for k in range(orders)])
    factors = [jumps if a == 1 else np.eye(time.size) for a in mesh.order]
    return np.kron(np.kron(*factors), np.eye(local.patch.states))


def _conditioned(
    local: Linearisation, reduction: Reduction, covariance: Array, period: float, orders: int
) -> Periodic:
    rows = _constraints(local, period, orders)
    whitened, shift, slopes = reduction.response(rows)
    jump = rows @ local.field.ravel() + shift
    spread = whitened @ whitened.T + slopes @ covariance @ slopes.T + _SLACK**2 * np.eye(len(rows))
    inverse = np.linalg.inv(spread)
    gain = covariance @ slopes.T @ inverse
    # Only jumps that the samples pin down scatter with the noise; the law and the roughness hold the rest.
    moves = np.array([reduction.factor.backward(row) for row in whitened]).reshape(
        len(rows), -1, local.patch.states
    )
    freedom = 0.0
    for s, band in enumerate(local.patch.base(local.weights).bands):
        pulled = np.array([banded.multiply(band - local.patch.roughness, move) for move in moves[:, :, s]])
        freedom += float(np.sum(inverse * (pulled @ moves[:, :, s].T)))
    narrowed = covariance - gain @ slopes @ covariance
    return Periodic(period, -gain @ jump, narrowed, float(jump @ inverse @ jump) - freedom, freedom)


def find_periodic(
    local: Linearisation, reduction: Reduction, covariance: Array, orders: int
) -> Periodic | None:
    """For a patch that is a whole run on an even grid, and a law with space derivatives up to `orders`."""
    grid = next(iter(local.patch.problem.runs[0].states.values())).grid
    if (
        grid is None
        or not (orders and len(covariance))
        or np.ptp(np.diff(grid.axes[1])) > 1e-3 * np.ptp(grid.axes[1])
    ):
        return None
    extent, k = float(np.ptp(grid.axes[1])), len(covariance)
    periods = (extent, extent + extent / (len(grid.axes[1]) - 1))
    best, other = sorted(
        (_conditioned(local, reduction, covariance, p, orders) for p in periods), key=lambda p: p.excess
    )
    size = np.sqrt(covariance.diagonal())
    allowed = (1.01 * covariance - best.covariance) / np.outer(size, size)
    discord = best.step / size @ np.linalg.solve(allowed, best.step / size)  # Hausman's test
    gain = (np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(best.covariance)[1]) / (2 * k)
    agree = best.excess < 3 * np.sqrt(2 * best.freedom) and discord < k + 4 * np.sqrt(2 * k)
    return best if agree and gain > _LEAST_GAIN and other.excess > best.excess + _DECISIVE else None
