"""A law linearised along a path, and its marginal likelihood under a given noise.

For a linear law this is exact. Otherwise it is Laplace's approximation, once the path is the likeliest one.
"""

from copy import copy
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.quadratic import inverted, triangle
from mfsindy.likelihood.series import collocation
from mfsindy.likelihood.series.discretisation import Discretisation
from mfsindy.likelihood.series.kalman import Chain, Filter
from mfsindy.likelihood.series.noise import GROWTH, PROCESS, RELATIVE, SLOW, TIME, WHITE, Noise
from mfsindy.model.evaluation import where_defined


class Linearised:
    """In the deviations from a path, and in the steps of the `chosen` flattened coefficients."""

    def __init__(self, grid: Discretisation, path: Array, coefficients: Array, chosen: Array) -> None:
        self.grid, self.path, self.coefficients, self.chosen = grid, path, coefficients, chosen
        mesh, rates = grid.mesh, grid.rates
        self.evaluate, lengths = rates.evaluator(path), mesh.lengths[:, None, None]
        law, jacobians = rates.law(path, self.evaluate, coefficients)
        self.defects = np.where(lengths > 0, lengths * law - collocation.increments(path), 0)
        self.responses = collocation.Responses(lengths[..., None] * jacobians)
        self.flow = np.where(lengths > 0, self.responses.carried[:, 2 * path.shape[2] :], 0)
        if not np.isfinite(self.defects.sum() + self.flow.sum()):
            raise Breakdown("the law overflowed")

        self.equations, self.columns = np.divmod(chosen, coefficients.shape[1])
        self.units = grid.units[rates.forced + self.equations]
        unique, where = np.unique(self.columns, return_inverse=True)
        terms = rates.values(self.evaluate, unique)
        terms = where_defined(terms)
        self.impulses, self._where = np.ascontiguousarray(lengths * terms.transpose(1, 2, 0)), where
        # Column j is the response to coefficient j, and the last to the path's defects.
        self.drive = np.empty((len(mesh), path.shape[2], len(chosen) + 1))
        self.responses.drive(self.impulses, rates.forced + self.equations, where, self.drive)
        self.drive[:, :, :-1] /= -self.units
        self.drive[:, :, -1] = np.einsum(
            "kim,km->ki", self.responses.end, self.defects.reshape(len(mesh), -1)
        )
        self.drive[mesh.first, :, -1] = grid.starts[0] - path[mesh.first, -1]
        self.residuals = grid.record.rows.value - path[grid.node, -1, grid.state]

    @cached_property
    def other_rows(self) -> Array:
        """The damping, and samples that are not held in memory."""
        rows = np.pad(self.grid.damping(self.chosen), ((0, 0), (0, 1)))
        if (remote := self.grid.remote) is None:
            return rows
        left = remote.target - remote.root @ (self.coefficients.ravel() - remote.centre)
        return np.vstack([rows, np.column_stack([remote.root[:, self.chosen], left])])

    def force_drive(self, equation: int, forces: Array) -> Array:
        """Columns of the drive for forces (nodes, 3, k) of unknown size."""
        row, k = self.grid.rates.forced + equation, forces.shape[2]
        drive, impulses = np.empty((*self.drive.shape[:2], k)), self.grid.mesh.lengths[:, None, None] * forces
        self.responses.drive(-impulses / self.grid.units[row], np.full(k, row), np.arange(k), drive)
        return drive

    def with_forces(self, equation: int, forces: Array) -> "Linearised":
        """For the likelihood alone, with those columns after the coefficients'."""
        other, k = copy(self), forces.shape[2]
        other.drive = np.dstack(
            [self.drive[:, :, :-1], self.force_drive(equation, forces), self.drive[:, :, -1:]]
        )
        other.other_rows = np.insert(self.other_rows, [-1] * k, 0, axis=1)
        return other

    def stage_impulses(self, step: Array) -> Array:
        """(nodes, 3, unknowns): the defects that the path has after a step of the coefficients."""
        weights = np.zeros((self.impulses.shape[2], self.path.shape[2]))
        weights[self._where, self.grid.rates.forced + self.equations] = step / self.units
        return self.defects + self.impulses @ weights


class Filtered:
    def __init__(self, linearised: Linearised, noise: Noise) -> None:
        self.linearised, self.noise = linearised, noise
        grid, values = linearised.grid, noise.values
        mesh, rows, d = grid.mesh, grid.record.rows, linearised.path.shape[2]
        self.bounded = np.flatnonzero(rows.bound)
        self.shape = 1 / (rows.count * noise.weights)  # of the white noise
        self.own_variance = self.shape * (
            rows.known * rows.count
            + values[WHITE, rows.channel]
            + values[RELATIVE, rows.channel] * grid.sample_squares
        )
        self.variance = self.own_variance.copy()
        self.variance[self.bounded] = noise.bounds.variance

        forced, states = grid.rates.forced, grid.rates.states
        self.kicks = np.zeros(linearised.path.shape)
        if values[[PROCESS, GROWTH]].any():
            growth = values[GROWTH, :states] * grid.squares
            self.kicks[:, :, forced:] = grid.kicks * (values[PROCESS, :states] + growth)
            shocks = linearised.responses.covariance(self.kicks.reshape(len(mesh), -1))
        else:
            shocks = np.zeros((len(mesh), d, d))
        shocks[mesh.first] = grid.starts[1][:, :, None] * np.eye(d)

        self.slow = np.flatnonzero(values[SLOW])  # the channels that have slow noise
        self.spans = mesh.lengths[:, None] / values[TIME, self.slow]
        decay, index = np.exp(-self.spans) * ~mesh.first[:, None], np.full(values.shape[1], -1)
        index[self.slow] = d + np.arange(len(self.slow))
        self.slow_shocks = values[SLOW, self.slow] * (1 - decay**2)
        chain = Chain(linearised.flow, decay, grid.edges, grid.state, index[rows.channel])
        self.filter = Filter(chain, shocks, self.slow_shocks, self.variance)

        self.residuals = linearised.residuals.copy()
        self.residuals[self.bounded] += noise.bounds.shift
        columns = np.zeros((len(rows), linearised.drive.shape[2]))
        columns[:, -1] = self.residuals
        # The innovations after a step are the last column less the others times the step.
        self.whitened = self.filter.innovations(columns, linearised.drive)
        self.reduced = triangle(np.vstack([self.whitened, linearised.other_rows]))
        misfit = self.reduced[:, -1] @ self.reduced[:, -1]
        self.deviance = float(misfit + np.log(self.filter.spread).sum() + noise.charge)
        if not np.isfinite(self.deviance):
            raise Breakdown("its filter overflowed")

    @cached_property
    def score_variances(self) -> tuple[Array, Array]:
        return self.filter.score_variances()

    @cached_property
    def determinant_slopes(self) -> Array:
        """Of the log determinant, in the chosen coefficients."""
        linearised, chain = self.linearised, self.filter.chain
        grid, kicks = linearised.grid, self.kicks.reshape(len(self.kicks), -1)
        feedback = linearised.responses.feedback(
            chain.flow, chain.decay, self.filter.filtered, kicks, self.score_variances[1]
        )
        feedback = (2 * grid.mesh.lengths[:, None, None, None] * feedback)[:, :, grid.rates.forced :]
        feedback = np.ascontiguousarray(feedback.transpose(3, 2, 0, 1)).reshape(*feedback.shape[:1:-1], -1)
        direct = np.zeros(linearised.coefficients.shape)
        for j in np.unique(linearised.columns):
            for i, slope in grid.rates.slopes(linearised.evaluate, j):
                direct[:, j] += (
                    feedback[i] @ np.ravel(slope) if np.ndim(slope) else feedback[i].sum(1) * slope
                )
        # The path follows the coefficients, and a nonlinear law's Jacobian follows the path.
        bends = where_defined(grid.rates.bends(linearised.evaluate, linearised.coefficients, feedback))
        slopes, d = np.zeros(self.filter.predicted.shape[:2]), bends.shape[2]
        slopes[:, :d] = collocation.STAGES @ bends
        slopes[:-1, :d] += (1 - collocation.STAGES) @ bends[1:]
        moved = self.filter.sensitivity(slopes)[:, :d].ravel() @ linearised.drive.reshape(len(slopes) * d, -1)
        total = direct.flat[linearised.chosen] / linearised.units - moved[:-1]
        return where_defined(total)

    @cached_property
    def tilt(self) -> Array:
        """What a step has to know of the determinant. Without it, damping would be underestimated.

        With the right process noise, following the slopes gains less than the samples that this noise uses
        up. With far too much, the law would stiffen to soak it up, so the slopes are cut down to that.
        """
        if not len(self.linearised.chosen):
            return np.zeros(0)
        slopes = self.determinant_slopes
        r = self.filter.scores(self.innovations(self.step(0 * slopes)))[1]
        used, gain = np.sum(self.kicks * self.forces(r) ** 2), np.sum((self.spread.T @ slopes / 2) ** 2)
        return slopes * min(1, np.sqrt((used + 1) / max(gain, 1e-300)))

    @cached_property
    def spread(self) -> Array:
        """A square root of the covariance of the chosen coefficients."""
        return inverted(self.reduced[:-1, :-1])

    def target(self, tilt: Array) -> Array:
        """After a step, the deviance has changed by |target - reduced·step|² - |target|²."""
        return self.reduced[:-1, -1] - self.spread.T @ tilt / 2

    def least(self, tilt: Array) -> float:
        """The deviance after the best step."""
        return self.deviance - float(np.sum(self.target(tilt) ** 2))

    def step(self, tilt: Array) -> Array:
        return self.spread @ self.target(tilt)

    def innovations(self, step: Array) -> Array:
        return self.whitened @ np.r_[-step, 1]

    def forces(self, r: Array) -> Array:
        """(nodes, 3, unknowns): the scores of the stages' impulses."""
        end = self.linearised.responses.end
        return np.einsum("kim,ki->km", end, r[:, : end.shape[1]]).reshape(self.kicks.shape)

    def smoothed(self, step: Array) -> tuple[Array, Array, Array]:
        """After the step: the deviations of z at the nodes, and the scores u and r."""
        return self.filter.smoothed(self.residuals, self.linearised.drive @ np.r_[-step, 1])

    def move(self, step: Array) -> Array:
        """From the path to the likeliest one after the step."""
        linearised, (z, _, r) = self.linearised, self.smoothed(step)
        responses, (n, _, d) = linearised.responses, linearised.path.shape
        impulses = linearised.stage_impulses(step) + self.kicks * self.forces(r)
        move = np.einsum("kim,km->ki", responses.stages, impulses.reshape(n, -1))
        move[1:] += np.einsum("kim,km->ki", responses.carried[1:], z[:-1, :d])
        move, first = move.reshape(n, 3, d), linearised.grid.mesh.first
        move[:, -1], move[first] = z[:, :d], z[first, None, :d]
        return move
