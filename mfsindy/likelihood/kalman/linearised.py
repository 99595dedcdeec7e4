"""A law linearised along a path, and its marginal likelihood under a given noise.

For a linear law this is exact. Otherwise it is Laplace's approximation, once the path is the likeliest one.
"""

from copy import copy
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.kalman import collocation
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.noise import GROWTH, PROCESS, RELATIVE, SLOW, TIME, WHITE, Noise
from mfsindy.likelihood.kalman.recursions import Chain, Filter
from mfsindy.likelihood.kalman.sensitivities import Sensitivities, population_charge, population_rows
from mfsindy.likelihood.quadratic import qr_factor, triangular_inverse
from mfsindy.model.candidates.library import Library
from mfsindy.model.terms.evaluation import where_defined
from mfsindy.model.terms.poles import crossings, fractions

_HELD = 1e-8  # of its size, the step that a number at a bound is allowed


class Linearised:
    """In the deviations from a path, and in the steps of the `chosen` values: coefficients, then numbers."""

    def __init__(
        self,
        grid: Discretisation,
        path: Array,
        coefficients: Array,
        chosen: Array,
        numbers: Array | None = None,
    ) -> None:
        self.grid, self.path, self.coefficients, self.chosen = grid, path, coefficients, chosen
        self.numbers = numbers = grid.numbers if numbers is None else numbers
        mesh, rates, library = grid.mesh, grid.rates, grid.problem.library
        self.evaluate, lengths = rates.evaluator(path, numbers), mesh.lengths[:, None, None]
        self.law = library.by_state(coefficients)
        law, jacobians = rates.law(path, self.evaluate, self.law)
        self.defects = np.where(lengths > 0, lengths * law - mesh.scheme.increments(path), 0)
        self.responses = collocation.Responses(
            mesh.scheme, np.where(lengths[..., None] > 0, lengths[..., None] * jacobians, 0)
        )
        self.flow = np.where(lengths > 0, self.responses.carried[:, 2 * path.shape[2] :], 0)
        if not np.isfinite(self.defects.sum() + self.flow.sum()):
            raise Breakdown("the law overflowed")

        self.linear = linear = int(np.count_nonzero(chosen < coefficients.size))
        self.slots = chosen[linear:] - coefficients.size
        places, self.mixing = _places(library, chosen[:linear])
        self.equations, self.columns = np.divmod(places, coefficients.shape[1])
        self.units = rates.lhs_units[self.equations]
        unique, where = np.unique(self.columns, return_inverse=True)
        terms = where_defined(rates.values(self.evaluate, unique))
        self.impulses, self._where = np.ascontiguousarray(lengths * terms.transpose(1, 2, 0)), where
        # Column j is the response to value j, and the last to the path's defects.
        self.drive = np.empty((len(mesh), path.shape[2], len(chosen) + 1))
        drive = self.drive if self.mixing is None else np.empty((*self.drive.shape[:2], len(places)))
        self.responses.drive(self.impulses, rates.forced + self.equations, where, drive)
        drive[:, :, : len(places)] /= -self.units
        if self.mixing is not None:
            self.drive[:, :, :linear] = drive @ self.mixing
        self.drive[:, :, -1] = np.einsum(
            "kim,km->ki", self.responses.end, self.defects.reshape(len(mesh), -1)
        )
        self.drive[mesh.first, :, -1] = grid.start_means(numbers) - path[mesh.first, -1]
        self.sensitivities = None
        if len(self.slots):
            self.sensitivities = Sensitivities(grid, self.evaluate, self.law, numbers, self.slots)
            self.drive[:, :, linear:-1] = -self.sensitivities.drive(self.responses)
        self.residuals = grid.record.rows.value - rates.quantities(path, numbers)[grid.node, -1, grid.state]
        self.reach = 1.0  # of a step in the numbers, over their sizes; beyond it, it is damped

    @property
    def values(self) -> Array:
        return np.concatenate([self.coefficients.ravel(), self.numbers])

    @cached_property
    def crosses_pole(self) -> bool:
        """One that the numbers can move. A map may well jump over it."""
        grid, parameters = self.grid, frozenset(p.symbol for p in self.grid.problem.library.parameters)
        if not len(self.slots) or grid.problem.map_step:
            return False
        within = np.diff(np.repeat(grid.mesh.run, 3)) == 0
        sides = ([(own[j], grid.rates.terms[j]) for j in np.flatnonzero(own)] for own in self.law)
        found = (fraction for side in sides for fraction in fractions(self.evaluate, side, parameters))
        return any((crossings(fraction.reshape(2, -1)) & within).any() for fraction in found)

    @cached_property
    def loadings(self) -> Array:
        """(samples, unknowns)"""
        grid, loadings = self.grid, self.grid.loadings
        if grid.problem.library.outputs:
            loadings = loadings.copy()
            loadings[grid.of_output] = grid.at_samples(grid.rates.loadings(self.evaluate))
        return loadings

    @cached_property
    def direct(self) -> Array:
        """(samples, slots): how the samples of outputs depend on the numbers, at given states."""
        grid, direct = self.grid, np.zeros((len(self.residuals), len(self.slots)))
        if grid.problem.library.outputs and self.sensitivities:
            direct[grid.of_output] = grid.at_samples(self.sensitivities.of_outputs())
        return direct

    @property
    def of_numbers(self) -> slice:
        """Their place among the chosen."""
        return slice(self.linear, len(self.chosen))

    @cached_property
    def sizes(self) -> Array:
        """Of the chosen numbers."""
        return self.grid.problem.layout.scales(self.numbers)[self.slots]

    @cached_property
    def other_rows(self) -> Array:
        """The damping, the populations, and samples that are not held in memory."""
        grid, linear = self.grid, self.linear
        rows = np.pad(grid.damping(self.chosen[:linear]), ((0, 0), (0, len(self.slots) + 1)))
        if len(self.slots):
            damping = np.c_[np.diag(1 / (self.reach * self.sizes)), 0 * self.sizes]
            own = np.vstack([damping, population_rows(grid.problem.layout, self.numbers, self.slots)])
            rows = np.vstack([rows, np.pad(own, ((0, 0), (linear, 0)))])
        if (remote := grid.remote) is None:
            return rows
        left = remote.target - remote.root @ (self.values - remote.centre)
        return np.vstack([rows, np.column_stack([remote.root[:, self.chosen], left])])

    @cached_property
    def sides(self) -> Array:
        return self.grid.problem.layout.active_bounds(self.numbers)[self.slots]

    def force_drive(self, equation: int, forces: Array) -> Array:
        """Columns of the drive for forces (nodes, 3, k) of unknown size."""
        row, k = self.grid.rates.forced + equation, forces.shape[2]
        drive, impulses = np.empty((*self.drive.shape[:2], k)), self.grid.mesh.lengths[:, None, None] * forces
        self.responses.drive(
            -impulses / self.grid.rates.lhs_units[equation], np.full(k, row), np.arange(k), drive
        )
        return drive

    def with_forces(self, equation: int, forces: Array) -> "Linearised":
        """For the likelihood alone, with those columns after the chosen ones."""
        other, k = copy(self), forces.shape[2]
        other.drive = np.dstack(
            [self.drive[:, :, :-1], self.force_drive(equation, forces), self.drive[:, :, -1:]]
        )
        other.other_rows = np.insert(self.other_rows, [-1] * k, 0, axis=1)
        return other

    def stage_impulses(self, step: Array) -> Array:
        """(nodes, 3, unknowns): the defects that the path has after a step of the coefficients."""
        weights = np.zeros((self.impulses.shape[2], self.path.shape[2]))
        linear = step[: self.linear] if self.mixing is None else self.mixing @ step[: self.linear]
        weights[self._where, self.grid.rates.forced + self.equations] = linear / self.units
        impulses = self.defects + self.impulses @ weights
        return (
            impulses + self.sensitivities.stage_impulses(step[self.of_numbers])
            if self.sensitivities
            else impulses
        )


def _places(library: Library, chosen: Array) -> tuple[Array, Array | None]:
    """The flat places (states, terms) that the coefficients act on, and how much, unless one by one."""
    if library.flows is None:
        return chosen, None
    rows, terms = np.divmod(chosen, len(library.terms))
    which, states = np.nonzero(library.stoichiometry[rows])
    places, where = np.unique(states * len(library.terms) + terms[which], return_inverse=True)
    mixing = np.zeros((len(places), len(chosen)))
    mixing[where, which] = library.stoichiometry[rows[which], states]
    return places, mixing


class Filtered:
    def __init__(self, linearised: Linearised, noise: Noise) -> None:
        noise = noise if (grid := linearised.grid).counts.all() else noise.of_sampled(grid.counts > 0)
        self.linearised, self.noise, values = linearised, noise, noise.values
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
        # A map folds errors flat, where its linearisation would lose all doubt. Their squares remain.
        folded = 2 * np.mean(self.own_variance) ** 2 / step if (step := grid.problem.map_step) else 0.0
        if folded or values[[PROCESS, GROWTH]].any():
            growth = values[GROWTH, :states] * grid.squares
            self.kicks[:, :, forced:] = grid.kicks * (values[PROCESS, :states] + growth + folded)
            shocks = linearised.responses.covariance(self.kicks.reshape(len(mesh), -1))
        else:
            shocks = np.zeros((len(mesh), d, d))
        shocks[mesh.first] = grid.starts[1][:, :, None] * np.eye(d)

        self.slow = np.flatnonzero(values[SLOW])  # the channels that have slow noise
        self.spans = mesh.lengths[:, None] / values[TIME, self.slow]
        decay, index = np.exp(-self.spans) * ~mesh.first[:, None], np.full(values.shape[1], -1)
        index[self.slow] = d + np.arange(len(self.slow))
        self.slow_shocks = values[SLOW, self.slow] * (1 - decay**2)
        chain = Chain(linearised.flow, decay, grid.edges, linearised.loadings, index[rows.channel])
        self.filter = Filter(chain, shocks, self.slow_shocks, self.variance)

        self.residuals = linearised.residuals.copy()
        self.residuals[self.bounded] += noise.bounds.shift
        columns = np.zeros((len(rows), linearised.drive.shape[2]))
        columns[:, linearised.of_numbers], columns[:, -1] = linearised.direct, self.residuals
        # The innovations after a step are the last column less the others times the step.
        self.whitened = self.filter.innovations(columns, linearised.drive)
        self.reduced = qr_factor(np.vstack([self.whitened, linearised.other_rows]))
        self.misfit = float(self.reduced[:, -1] @ self.reduced[:, -1])
        self.deviance = float(self.misfit + np.log(self.filter.spread).sum() + noise.charge)
        if not np.isfinite(self.deviance):
            raise Breakdown("its filter overflowed")
        self._integrated = np.zeros((self.whitened.shape[1] - 1, 0))
        if len(slots := linearised.slots):
            root = triangular_inverse(self.reduced[:-1, :-1])
            charge, basis = population_charge(
                grid.problem.layout, linearised.numbers, slots, root[linearised.of_numbers]
            )
            self.deviance, self._integrated = self.deviance + charge, root @ basis
            self._hold_at_bounds()

    def _hold_at_bounds(self) -> None:
        """Those numbers that a step would take further out."""
        linearised, own = self.linearised, self.linearised.of_numbers
        sides = linearised.sides.copy()
        while sides.any():
            step = (triangular_inverse(self.reduced[:-1, :-1]) @ self.reduced[:-1, -1])[own]
            if not (outward := sides * step / linearised.sizes).max() > 0:
                break
            row, i = np.zeros(len(self.reduced)), outward.argmax()
            row[own.start + i], sides[i] = 1 / (_HELD * linearised.sizes[i]), 0
            self.reduced = qr_factor(np.vstack([row, self.reduced]))

    @cached_property
    def score_variances(self) -> tuple[Array, Array]:
        return self.filter.score_variances()

    @cached_property
    def noise_score_variances(self) -> tuple[Array, Array]:
        """Less what the runs' own parameters take up, which would else pass for samples without noise."""
        D, N = self.score_variances
        for column in (self.whitened[:, :-1] @ self._integrated).T:
            u, r = self.filter.scores(column)
            D, N = D - u * u, N - r[:, :, None] * r[:, None]
        return D, N

    @cached_property
    def determinant_slopes(self) -> Array:
        """Of the log determinant, in the chosen values."""
        linearised, chain = self.linearised, self.filter.chain
        grid, kicks = linearised.grid, self.kicks.reshape(len(self.kicks), -1)
        feedback = linearised.responses.feedback(
            chain.flow, chain.decay, self.filter.filtered, kicks, self.score_variances[1]
        )
        feedback = (2 * grid.mesh.lengths[:, None, None, None] * feedback)[:, :, grid.rates.forced :]
        feedback = np.ascontiguousarray(feedback.transpose(3, 2, 0, 1)).reshape(*feedback.shape[:1:-1], -1)
        direct = np.zeros(linearised.law.shape)
        for j in np.unique(linearised.columns):
            for i, slope in grid.rates.slopes(linearised.evaluate, j):
                direct[:, j] += (
                    feedback[i] @ np.broadcast_to(slope, (len(kicks), 3)).ravel()
                    if np.ndim(slope)
                    else feedback[i].sum(1) * slope
                )
        # The path follows the coefficients, and a nonlinear law's Jacobian follows the path.
        bends = where_defined(grid.rates.bends(linearised.evaluate, linearised.law, feedback))
        slopes, d = np.zeros(self.filter.predicted.shape[:2]), bends.shape[2]
        slopes[:, :d] = grid.mesh.scheme.stages @ bends
        slopes[:-1, :d] += (1 - grid.mesh.scheme.stages) @ bends[1:]
        if grid.problem.library.outputs:
            through = self._loading_slopes
            slopes[:, :d] += (
                np.transpose(
                    [grid.rates.of_loadings(linearised.evaluate, through, x) for x in grid.rates.symbols]
                )
                * grid.units
            )
        moved = self.filter.sensitivity(slopes)[:, :d].ravel() @ linearised.drive.reshape(len(slopes) * d, -1)
        total = direct[linearised.equations, linearised.columns] / linearised.units
        total = total if linearised.mixing is None else total @ linearised.mixing
        if linearised.sensitivities:
            own = linearised.sensitivities.of_jacobians(feedback)
            if grid.problem.library.outputs:
                own += linearised.sensitivities.of_loadings(through)
            total = np.r_[total, own]
        return where_defined(total - moved[:-1])

    @property
    def _loading_slopes(self) -> Array:
        """(nodes, outputs, unknowns): of the log determinant. A gain amplifies the states' doubt as well."""
        grid, chain = self.linearised.grid, self.filter.chain
        own, d = grid.of_output, chain.loading.shape[1]
        predicted, N = self.filter.predicted[grid.node[own]], self.score_variances[1][grid.node[own]]
        rows = np.hstack([chain.loading[own], chain.slow[own, None] == np.arange(d, N.shape[1])])
        ahead = predicted @ rows[:, :, None]
        smoothed = (ahead - predicted @ (N @ ahead))[:, :d, 0]
        slopes = np.zeros((len(grid.mesh), len(grid.problem.library.outputs), d))
        np.add.at(
            slopes,
            (grid.node[own], grid.state[own] - grid.rates.states),
            2 * smoothed / self.variance[own, None],
        )
        return slopes

    @cached_property
    def tilt(self) -> Array:
        """What a step has to know of the determinant. Without it, damping would be underestimated.

        With the right process noise, following the slopes gains less than the samples that this noise uses
        up. With far too much, the law would stiffen to soak it up, so the slopes are cut down to that.
        """
        if not len(self.linearised.chosen):
            return np.zeros(0)
        slopes, linearised = self.determinant_slopes.copy(), self.linearised
        if len(linearised.slots):  # they are rough, and must not move what only the damping holds
            own = linearised.of_numbers
            slopes[own] -= (
                self.spread[own] @ (self.spread.T @ slopes) / (linearised.reach * linearised.sizes) ** 2
            )
        r = self.filter.scores(self.innovations(self.step(0 * slopes)))[1]
        used, gain = np.sum(self.kicks * self.forces(r) ** 2), np.sum((self.spread.T @ slopes / 2) ** 2)
        return slopes * min(1, np.sqrt((used + 1) / max(gain, 1e-300)))

    @cached_property
    def spread(self) -> Array:
        """A square root of the covariance of the chosen values."""
        return triangular_inverse(self.reduced[:-1, :-1])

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
        linearised = self.linearised
        residuals = self.residuals - linearised.direct @ step[linearised.of_numbers]
        return self.filter.smoothed(residuals, linearised.drive @ np.r_[-step, 1])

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
