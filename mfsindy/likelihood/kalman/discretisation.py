"""What all fits on one mesh share."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.conditions import Face
from mfsindy.likelihood.kalman.mesh import Mesh
from mfsindy.likelihood.kalman.rates import Rates
from mfsindy.likelihood.kalman.record import Record
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.quadratic import column_norms
from mfsindy.model.measurement.sharing import CONDITIONS
from mfsindy.model.terms.evaluation import Evaluator, slope, where_defined

START_VARIANCE = 100.0  # of each standardised unknown, before any sample
_STATED_VARIANCE = 1e-10  # not zero, or the filter could never rein in a chaotic law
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
    numbers: Array  # that go with it
    remote: Remote | None = None

    @classmethod
    def of(
        cls, problem: Problem, record: Record, holds: Mapping[str, str], units: Array | None = None
    ) -> "Discretisation":
        """Along the surrogates' mean."""
        mesh = Mesh.of(problem, record.segments)
        path, sizes = _surrogates_path(problem, mesh), problem.scale[: len(problem.library.variables.states)]
        if problem.library.variables.time_order == 2:
            speeds = path[:, :, len(sizes) :]
            sizes = np.r_[sizes, np.maximum(np.sqrt(np.mean(speeds**2, (0, 1))), sizes / mesh.longest)]
        units = sizes if units is None else units
        return cls(
            problem,
            record,
            mesh,
            holds,
            units,
            path / units,
            problem.layout.with_starts(problem.initial_parameters),
        )

    @property
    def surrogates_path(self) -> Array:
        return _surrogates_path(self.problem, self.mesh) / self.units

    def along(self, fit: Fit) -> "Discretisation":
        """With its path for the reference."""
        return replace(self, reference=fit.latent.path, numbers=fit.parameters)

    def on(self, mesh: Mesh) -> "Discretisation":
        return replace(self, mesh=mesh, reference=mesh.carry(self.reference, self.mesh))

    @cached_property
    def rates(self) -> Rates:
        return Rates(self.problem, self.mesh, self.holds, self.units, self.reference, self.numbers)

    @cached_property
    def tied(self) -> list[int]:
        """The segments that begin where a lower level's set-up does, and are tied to it."""
        set_ups = {} if self.problem.sharing.discrepancy is None else self.problem.conditions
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
            set_up, unit = problem.conditions[self.record.segments[i].run], self.units[unknown]
            order, state = divmod(unknown, self.rates.states)
            trace = set_up.trace(Face(0, set_up.begin, state, order))
            mean, variance = trace(trace.points, problem.sharing.discrepancy or 0.0, problem.length_scales)
            means[i, unknown] = (mean[0] - self.rates.shift[unknown]) / unit
            variances[i, unknown] = variance[0, 0] / unit**2
        return means, np.where(self.stated, _STATED_VARIANCE, variances)

    @cached_property
    def stated(self) -> Array:
        """(segments, unknowns): the starts that the law gives, as numbers or in its parameters."""
        problem, segments = self.problem, self.record.segments
        opens = [i == 0 or segment.run != segments[i - 1].run for i, segment in enumerate(segments)]
        if problem.library.initial_states:  # a window may lie further on
            opens &= np.array([segment.times[0] <= problem.box(segment.run)[0, 0] for segment in segments])
        return np.outer(opens, [x in problem.library.initial_states for x in self.rates.symbols])

    def stated_starts(self, numbers: Array, symbol: Symbol | None = None) -> Array:
        """(segments, unknowns): those, standardised, or their slopes in a parameter; else zero."""
        rates, first, starts = self.rates, self.mesh.first, self.problem.library.initial_states
        values = {x: known[first, -1] for x, known in rates.known.items()}
        evaluate = Evaluator(values | self.problem.layout.by_symbol(numbers, self.mesh.run[first]))
        given = [starts.get(x, x - x) for x in rates.symbols]
        found = evaluate.matrix(given if symbol is None else [slope(start, symbol) for start in given]).T
        return self.stated * (found - rates.shift * (symbol is None)) / self.units

    def start_means(self, numbers: Array) -> Array:
        if not self.problem.library.initial_states:
            return self.starts[0]
        return np.where(self.stated, self.stated_starts(numbers), self.starts[0])

    @cached_property
    def free_starts(self) -> int:
        """How many numbers of the starts the samples have to supply."""
        tied = len(self.tied) * (self.problem.sharing.kind == CONDITIONS)
        return max((len(self.mesh.slices) - tied) * len(self.units) - int(self.stated.sum()), 0)

    @cached_property
    def node(self) -> Array:
        """(samples,)"""
        return self.mesh.nodes_of(self.record.rows)

    @cached_property
    def edges(self) -> Array:
        return np.searchsorted(self.node, np.arange(len(self.mesh) + 1))

    @cached_property
    def state(self) -> Array:
        """(samples,): the quantity that each one measures."""
        return np.array([channel.state for channel in self.record.channels])[self.record.rows.channel]

    @cached_property
    def loadings(self) -> Array:
        """(samples, unknowns), zero for the samples of outputs."""
        return np.eye(len(self.problem.scale), len(self.units))[self.state] * ~self.of_output[:, None]

    @cached_property
    def of_output(self) -> Array:
        """(samples,)"""
        return self.state >= self.rates.states

    def at_samples(self, outputs: Array) -> Array:
        """Those of the outputs, from (nodes, outputs, ...)."""
        return outputs[self.node[self.of_output], self.state[self.of_output] - self.rates.states]

    @cached_property
    def counts(self) -> Array:
        """(channels,): an unmeasured state's has no samples."""
        return np.bincount(self.record.rows.channel, minlength=len(self.record.channels))

    @cached_property
    def spacing(self) -> float:
        """The usual time between samples."""
        return float(np.median(np.concatenate([np.diff(segment.times) for segment in self.record.segments])))

    def by_channel(self, values: Array) -> Array:
        """The means of values (samples,)."""
        return np.bincount(self.record.rows.channel, values, len(self.counts)) / self.counts.clip(1)

    @cached_property
    def _squares(self) -> Array:
        means, values = (
            self.problem.shift / self.problem.scale,
            self.rates.quantities(self.reference, self.numbers),
        )
        return (where_defined(values) + means) ** 2 / (1 + means**2)

    @property
    def squares(self) -> Array:
        """(nodes, 3, states): of the reference about the user's origin, over the samples' mean square."""
        return self._squares[:, :, : self.rates.states]

    @cached_property
    def sample_squares(self) -> Array:
        return self._squares[self.node, -1, self.state]

    @cached_property
    def kicks(self) -> Array:
        """(nodes, 3, 1): the variance of each stage's impulse under unit process noise."""
        weights = self.mesh.scheme.weights
        return (self.mesh.lengths[:, None] / np.where(weights > 0, weights, np.inf))[:, :, None]

    def paces_of(self, path: Array) -> Array:
        """(equations,): the root mean square of the left-hand sides, or of a map's increments."""
        forced = self.rates.forced
        paces = np.sqrt(np.mean((self.mesh.scheme.weights @ slopes(self.mesh, path)[:, :, forced:]) ** 2, 0))
        return self.rates.lhs_units * np.maximum(paces, 0.1 / self.mesh.longest)

    @cached_property
    def paces(self) -> Array:
        return self.paces_of(self.reference)

    @cached_property
    def _centred_sizes(self) -> Array:
        columns = self.rates.at_nodes(self.rates.evaluator(self.reference)) @ self.problem.centring.centred
        return column_norms(columns) / np.sqrt(len(columns))

    def damping(self, chosen: Array) -> Array:
        """Rows that keep a step in these coefficients finite where the data does not determine it."""
        uncentred = self.problem.centring.uncentred
        equations, columns = np.divmod(chosen, len(uncentred))
        paces = self.paces[self.problem.library.dominant_state(self.paces)]
        rows = (self._centred_sizes[:, None] * uncentred[:, columns]) / (_BOLDEST_STEP * paces[equations])
        rows = np.vstack([rows[:0], *(rows * (equations == e) for e in np.unique(equations))])
        return rows[rows.any(1)]


def _surrogates_path(problem: Problem, mesh: Mesh) -> Array:
    """In the user's units, less the shift."""
    variables = problem.library.variables
    means = [
        problem.surrogate_mean(mesh.run[own.start], mesh.stages[own].reshape(-1, 1)) for own in mesh.slices
    ]
    path = (np.concatenate(means) - problem.shift)[:, : len(variables.states)].reshape(len(mesh), 3, -1)
    return np.dstack([path, slopes(mesh, path)]) if variables.time_order == 2 else path


def slopes(mesh: Mesh, path: Array) -> Array:
    """In time, at the stages."""
    slopes = mesh.scheme.increments(path) / np.where(mesh.first, 1, mesh.lengths)[:, None, None]
    first = np.flatnonzero(mesh.first)
    slopes[first] = slopes[first + 1, :1]
    return slopes
