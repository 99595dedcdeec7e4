"""What all fits on one mesh share."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Problem
from mfsindy.likelihood.quadratic import norms
from mfsindy.likelihood.series import collocation
from mfsindy.likelihood.series.mesh import Mesh
from mfsindy.likelihood.series.rates import Rates
from mfsindy.likelihood.series.record import Record
from mfsindy.likelihood.set_up import Face
from mfsindy.model.sharing import SET_UP

START_VARIANCE = 100.0  # of each standardised unknown, before any sample
_BOLDEST_STEP = 10.0  # the change of a term, over the rate, that costs a step as much as one deviation


@dataclass(frozen=True)
class Remote:
    """The deviance of samples that are not held in memory: |target - root (c - centre)|²."""

    root: Array
    target: Array
    centre: Array


@dataclass(frozen=True, eq=False)
class Discretisation:
    problem: Problem
    record: Record
    mesh: Mesh
    holds: Mapping[str, str]
    units: Array  # (unknowns,)
    # A path that is close to the truth. Relative noise follows it rather than each law's own path, or a
    # law could gain by bending the noise.
    reference: Array
    remote: Remote | None = None

    @classmethod
    def of(
        cls, problem: Problem, record: Record, holds: Mapping[str, str], units: Array | None = None
    ) -> "Discretisation":
        """Along the surrogates' mean."""
        mesh = Mesh.of(problem, record.segments)
        means = [problem.mean(mesh.run[own.start], mesh.stages[own].reshape(-1, 1)) for own in mesh.slices]
        path = (np.concatenate(means) - problem.shift).reshape(len(mesh), 3, -1)
        sizes = problem.scale
        if problem.library.variables.time_order == 2:
            speeds = slopes(mesh, path)
            path = np.dstack([path, speeds])
            sizes = np.r_[sizes, np.maximum(np.sqrt(np.mean(speeds**2, (0, 1))), sizes / mesh.longest)]
        units = sizes if units is None else units
        return cls(problem, record, mesh, holds, units, path / units)

    def on(self, mesh: Mesh) -> "Discretisation":
        return replace(self, mesh=mesh, reference=mesh.carry(self.reference, self.mesh))

    @cached_property
    def rates(self) -> Rates:
        return Rates(self.problem, self.mesh, self.holds, self.units, self.reference)

    @cached_property
    def tied(self) -> list[int]:
        """The segments that begin where a lower level's set-up does, and are tied to it."""
        set_ups = {} if self.problem.sharing.slack is None else self.problem.set_ups
        return [
            i
            for i, segment in enumerate(self.record.segments)
            if segment.run in set_ups and segment.times[0] == set_ups[segment.run].begin
        ]

    @cached_property
    def starts(self) -> tuple[Array, Array]:
        """(segments, unknowns): the prior's means and variances."""
        problem, means = self.problem, self.reference[self.mesh.first, -1]
        variances = np.full(means.shape, START_VARIANCE)
        for i, unknown in itertools.product(self.tied, range(len(self.units))):
            set_up, unit = problem.set_ups[self.record.segments[i].run], self.units[unknown]
            order, state = divmod(unknown, self.rates.states)
            trace = set_up.trace(Face(0, set_up.begin, state, order))
            mean, variance = trace(trace.points, problem.sharing.slack or 0.0, problem.lengths)
            means[i, unknown] = (mean[0] - self.rates.shift[unknown]) / unit
            variances[i, unknown] = variance[0, 0] / unit**2
        return means, variances

    @cached_property
    def free_starts(self) -> int:
        """How many numbers of the starts the samples have to supply."""
        tied = len(self.tied) * (self.problem.sharing.kind == SET_UP)
        return (len(self.mesh.slices) - tied) * len(self.units)

    @cached_property
    def node(self) -> Array:
        """(samples,)"""
        return self.mesh.nodes_of(self.record.rows)

    @cached_property
    def edges(self) -> Array:
        return np.searchsorted(self.node, np.arange(len(self.mesh) + 1))

    @cached_property
    def state(self) -> Array:
        """(samples,)"""
        return np.array([channel.state for channel in self.record.channels])[self.record.rows.channel]

    @cached_property
    def spacing(self) -> float:
        """The usual time between samples."""
        return float(np.median(np.concatenate([np.diff(segment.times) for segment in self.record.segments])))

    def by_channel(self, values: Array) -> Array:
        """The means of values (samples,)."""
        channel, n = self.record.rows.channel, len(self.record.channels)
        return np.bincount(channel, values, n) / np.bincount(channel, minlength=n).clip(1)

    @cached_property
    def squares(self) -> Array:
        """(nodes, 3, states): of the reference about the user's origin, over the samples' mean square."""
        means = self.problem.shift / self.problem.scale
        return (self.reference[:, :, : len(means)] + means) ** 2 / (1 + means**2)

    @cached_property
    def sample_squares(self) -> Array:
        return self.squares[self.node, -1, self.state]

    @cached_property
    def kicks(self) -> Array:
        """(nodes, 3, 1): the variance of each stage's impulse under unit process noise."""
        return (self.mesh.lengths[:, None] / collocation.WEIGHTS)[:, :, None]

    def paces_of(self, path: Array) -> Array:
        """(equations,): the root mean square of the left-hand sides, in the user's units."""
        forced = self.rates.forced
        paces = np.sqrt(np.mean((collocation.WEIGHTS @ slopes(self.mesh, path)[:, :, forced:]) ** 2, 0))
        return self.units[forced:] * np.maximum(paces, 0.1 / self.mesh.longest)

    @cached_property
    def paces(self) -> Array:
        return self.paces_of(self.reference)

    @cached_property
    def _centred_sizes(self) -> Array:
        columns = self.rates.at_nodes(self.rates.evaluator(self.reference)) @ self.problem.origin.centred
        return norms(columns) / np.sqrt(len(columns))

    def damping(self, chosen: Array) -> Array:
        """Rows that keep a step in these coefficients finite where the data does not determine it."""
        uncentred = self.problem.origin.uncentred
        equations, columns = np.divmod(chosen, len(uncentred))
        rows = (self._centred_sizes[:, None] * uncentred[:, columns]) / (
            _BOLDEST_STEP * self.paces[equations]
        )
        rows = np.vstack([rows * (equations == e) for e in range(len(self.paces))])
        return rows[rows.any(1)]


def slopes(mesh: Mesh, path: Array) -> Array:
    """In time, at the stages."""
    slopes = collocation.increments(path) / np.where(mesh.first, 1, mesh.lengths)[:, None, None]
    first = np.flatnonzero(mesh.first)
    slopes[first] = slopes[first + 1, :1]
    return slopes
