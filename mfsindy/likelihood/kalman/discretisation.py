"""All that the fits of different laws on one mesh have in common.

A law is a system of ODEs, or a map (a discrete-time model), with a given set of terms. Two laws' deviances
(-2 log likelihood) can only be compared if they have the same record of samples, the same mesh of times, the
same hold for each input (the rule by which it is interpolated between its samples), and the same reference
path. That is a trajectory close to the truth, which sets the sizes of terms and of noise. At first it is the
mean of the surrogates, the Gaussian processes that smooth the samples.

A path is an array (nodes, 3, components): the standardised state vector at the three collocation stages of
each interval. The last stage is the node that ends the interval. In a law of second order, the components are
the states followed by their derivatives. A segment is a stretch of a run (one experiment) with an initial
state of its own. A quantity is a state or an output, which is an observed function of the states, and a
channel is one quantity in one data set. The rate is an equation's left-hand side, and the library is the list
of all terms.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.kalman.dynamics import Dynamics
from mfsindy.likelihood.kalman.mesh import Mesh
from mfsindy.likelihood.kalman.record import Record
from mfsindy.likelihood.kalman.start_prior import StartPrior
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.quadratic import column_norms
from mfsindy.model.terms.evaluation import zero_where_undefined
from mfsindy.tuning import (
    KALMAN_COEFFICIENT_STEP_SCALE,
    SERIES_LEAST_CHANGE,
    SERIES_LEAST_SAMPLES_PER_EQUATION,
)


@dataclass(frozen=True)
class StreamedQuadratic:
    """The deviance |target - root (θ - centre)|² of the samples that are not in memory.

    θ is a fit's flattened coefficients, followed by its nonlinear parameters.
    """

    root: Array
    target: Array
    centre: Array


@dataclass(frozen=True, eq=False)
class Discretisation:
    """A problem's samples on a mesh, with the arrays that do not depend on the law."""

    problem: Problem
    record: Record
    mesh: Mesh
    holds: Mapping[str, str]  # by the input's name
    units: Array  # (components,) by which the state vector is divided
    # Noise that is proportional to the state follows this path. If it followed each law's own path, a law
    # could lower its deviance by changing the noise's variances.
    reference_path: Array
    reference_parameters: Array  # the nonlinear parameters that go with it
    streamed: StreamedQuadratic | None = None

    @classmethod
    def of(
        cls, problem: Problem, record: Record, holds: Mapping[str, str], units: Array | None = None
    ) -> "Discretisation":
        """Return the discretisation on a first mesh, with the surrogates' mean for the reference path."""
        mesh = Mesh.of(problem, record.segments)
        path = _surrogate_path(problem, mesh)
        if units is None:
            units = _typical_sizes(problem, mesh, path)
        parameters = problem.parameter_layout.padded_with_starting_values(problem.initial_parameters)
        return cls(problem, record, mesh, holds, units, path / units, parameters)

    def with_reference(self, fit: Fit) -> "Discretisation":
        """Return the discretisation with the fit's path and parameters for the reference."""
        return replace(self, reference_path=fit.latent.path, reference_parameters=fit.parameters)

    def with_mesh(self, mesh: Mesh) -> "Discretisation":
        """Return the discretisation on another mesh of the same segments."""
        return replace(self, mesh=mesh, reference_path=mesh.resample(self.reference_path, self.mesh))

    def with_problem(self, problem: Problem) -> "Discretisation":
        """Return the discretisation for a library that has gained terms, and perhaps parameters."""
        parameters = problem.parameter_layout.padded_with_starting_values(self.reference_parameters)
        return replace(self, problem=problem, reference_parameters=parameters)

    @property
    def surrogate_path(self) -> Array:
        """The surrogates' mean as a path."""
        return _surrogate_path(self.problem, self.mesh) / self.units

    @cached_property
    def dynamics(self) -> Dynamics:
        """The evaluator of the terms and the outputs on this mesh."""
        return Dynamics(
            self.problem, self.mesh, self.holds, self.units, self.reference_path, self.reference_parameters
        )

    @cached_property
    def start_prior(self) -> StartPrior:
        """The prior of the state vector at the start of each segment."""
        return StartPrior(self.problem, self.record.segments, self.dynamics, self.reference_path)

    @property
    def required_parameter_count(self) -> int:
        """The number of nonlinear parameters that every law has, with each run's own value counted."""
        return len(self.problem.parameter_layout.positions_of(self.problem.library.parameters_of(support=())))

    @property
    def samples_per_equation(self) -> float:
        """The number of uncensored samples, less the unknowns that every law has, for each equation."""
        count = np.count_nonzero(self.record.samples.censored == 0)
        # `free_count` is the number of initial values that the samples have to determine.
        count -= self.start_prior.free_count + self.required_parameter_count
        return max(count / self.dynamics.state_count, SERIES_LEAST_SAMPLES_PER_EQUATION)

    # --- Where the samples are, and what they measure ---

    @cached_property
    def sample_node(self) -> Array:
        """The node of each sample."""
        return self.mesh.locate(self.record.samples.segment, self.record.samples.time)

    @cached_property
    def sample_edges(self) -> Array:
        """The index of each node's first sample, and then the number of samples."""
        return np.searchsorted(self.sample_node, np.arange(len(self.mesh) + 1))

    @cached_property
    def sample_quantity(self) -> Array:
        """The quantity that each sample measures."""
        return np.array([channel.quantity for channel in self.record.channels])[self.record.samples.channel]

    @cached_property
    def measures_output(self) -> Array:
        """Whether each sample measures an output, and not a state."""
        return self.sample_quantity >= self.dynamics.state_count

    @cached_property
    def output_indices(self) -> tuple[Array, Array]:
        """The node and the output of each sample that measures one, to index an array (nodes, outputs)."""
        output = self.sample_quantity[self.measures_output] - self.dynamics.state_count
        return self.sample_node[self.measures_output], output

    @cached_property
    def state_loadings(self) -> Array:
        """The rows (samples, components) that pick out each sample's state, with zeros for an output."""
        unit_rows = np.eye(len(self.problem.state_scale), len(self.units))
        return unit_rows[self.sample_quantity] * ~self.measures_output[:, None]

    @cached_property
    def channel_counts(self) -> Array:
        """The number of samples of each channel, which is zero for an unmeasured state."""
        return np.bincount(self.record.samples.channel, minlength=len(self.record.channels))

    def channel_means(self, values: Array) -> Array:
        """Return the mean for each channel of values (samples,), or zero if it has no samples."""
        counts = self.channel_counts
        return np.bincount(self.record.samples.channel, values, len(counts)) / counts.clip(1)

    @cached_property
    def sample_spacing(self) -> float:
        """The median time between samples."""
        return float(np.median(np.concatenate([np.diff(segment.times) for segment in self.record.segments])))

    # --- Factors of the noise's variances ---

    @cached_property
    def _relative_squares(self) -> Array:
        """Each quantity's square in the user's units, divided by its mean square, on the reference path."""
        means = (
            self.problem.state_shift / self.problem.state_scale
        )  # a quantity is standardised as (x - shift)/scale
        values = self.dynamics.quantities(self.reference_path, self.reference_parameters)
        return (zero_where_undefined(values) + means) ** 2 / (1 + means**2)

    @property
    def state_squares(self) -> Array:
        """The factors (nodes, 3, states) of the variance of process noise that grows with the state."""
        return self._relative_squares[:, :, : self.dynamics.state_count]

    @cached_property
    def sample_squares(self) -> Array:
        """The factors (samples,) of the variance of measurement noise that is relative to the value."""
        return self._relative_squares[self.sample_node, -1, self.sample_quantity]

    @cached_property
    def unit_impulse_variances(self) -> Array:
        """The variances (nodes, 3, 1) of impulses at the stages that make up a standard Wiener process.

        An impulse is the noise in the rate times the interval's length h. It acts with its stage's quadrature
        weight w, so the variances h/w give the interval's end the variance Σ w² h/w = h.
        """
        weights = self.mesh.scheme.weights
        return (self.mesh.lengths[:, None] / np.where(weights > 0, weights, np.inf))[:, :, None]

    # --- The sizes of the rates and the terms ---

    def rate_sizes_on(self, path: Array) -> Array:
        """Return the root mean square (equations,) of each rate on a path, or of a map's increments.

        The result is in the user's units, and has a floor so that a constant state has a size too.
        """
        mesh, dynamics = self.mesh, self.dynamics
        # Equation e gives the derivative of the component first_driven + e.
        interval_means = (
            mesh.scheme.weights @ mesh.differentiate(path)[:, :, dynamics.first_driven_component :]
        )
        sizes = np.sqrt(np.mean(interval_means**2, 0))
        return dynamics.rate_units * np.maximum(sizes, SERIES_LEAST_CHANGE / mesh.longest_duration)

    @cached_property
    def rate_sizes(self) -> Array:
        """The root mean square (equations,) of each rate on the reference path."""
        return self.rate_sizes_on(self.reference_path)

    @cached_property
    def _centred_term_sizes(self) -> Array:
        """The root mean square of each term on the reference path, with its variables centred."""
        evaluate = self.dynamics.evaluator(self.reference_path, self.reference_parameters)
        columns = self.dynamics.terms_at_nodes(evaluate) @ self.problem.centring.centred
        return column_norms(columns) / np.sqrt(len(columns))

    def damping_rows(self, chosen: Array) -> Array:
        """Return the least-squares rows of a ridge penalty on a step of the coefficients.

        `chosen` indexes the flattened coefficients. The penalty keeps the step finite where the samples do
        not determine it. Each row is the change of one centred term, such as (x - mean)², in one equation, as
        a fraction of the rate, divided by KALMAN_COEFFICIENT_STEP_SCALE.
        """
        uncentred = self.problem.centring.uncentred  # takes coefficients to those of the centred terms
        equations, terms = np.divmod(chosen, len(uncentred))
        # Where coefficients act on several states, as a reaction's do, the state that changes most counts.
        rate_sizes = self.rate_sizes[self.problem.library.dominant_state(self.rate_sizes)]
        changes = self._centred_term_sizes[:, None] * uncentred[:, terms]
        changes = changes / (KALMAN_COEFFICIENT_STEP_SCALE * rate_sizes[equations])
        rows = np.vstack([changes[:0], *(changes * (equations == e) for e in np.unique(equations))])
        return rows[rows.any(1)]


def _surrogate_path(problem: Problem, mesh: Mesh) -> Array:
    """Return the surrogates' mean as a path that is shifted, but not yet divided by the `units`."""
    variables = problem.library.variables
    means = [
        problem.surrogate_mean(mesh.run[nodes.start], mesh.stage_times[nodes].reshape(-1, 1))
        for nodes in mesh.segment_slices
    ]
    path = (np.concatenate(means) - problem.state_shift)[:, : len(variables.states)].reshape(len(mesh), 3, -1)
    return np.dstack([path, mesh.differentiate(path)]) if variables.time_order == 2 else path


def _typical_sizes(problem: Problem, mesh: Mesh, path: Array) -> Array:
    """Return the states' scales and, in second order, the root mean squares of their derivatives."""
    variables = problem.library.variables
    scales = problem.state_scale[: len(variables.states)]
    if variables.time_order != 2:
        return scales
    derivative_sizes = np.sqrt(np.mean(path[:, :, len(scales) :] ** 2, (0, 1)))
    return np.r_[scales, np.maximum(derivative_sizes, scales / mesh.longest_duration)]
