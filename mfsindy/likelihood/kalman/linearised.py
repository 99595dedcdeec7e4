"""A law linearised along a path, which gives a linear state-space model for the deviations from that path.

A law is a system of ODEs, or a map (a discrete-time model), with a given set of terms. The path is the fitted
trajectory, an array (nodes, 3, components): the state vector at the three collocation stages of each interval
of a mesh in time. The last stage is the node that ends the interval. θ is the flattened coefficients followed
by the nonlinear parameters, and `chosen_indices` are the entries of θ that are estimated. With δx[k] for the
deviation of the state vector at node k, and δθ for a step of the chosen entries,

    δx[k]       = T[k] δx[k-1] + b[k] - B[k] δθ + process noise
    residual[s] = Z[s] δx[k] + G[s] δθ + measurement noise          for each sample s at node k

T is the transition matrix and Z the loading. A sample measures a state, or an output (an observed function of
the states). The intercept b comes from the path's defects, by which it fails to satisfy the collocation
equations. A defect, like any change of the law, acts at a stage as an impulse: a force, or addition to the
right side, times the interval's length. Where a stretch of the record begins with an initial state of its
own, T is zero and b leads to the mean of that state's prior. Equation e drives the component
`first_driven_component` + e, whose derivative is the equation's left-hand side divided by `rate_units[e]`.

The array `intercepts` holds the columns [B | b], so the intercept after a step is intercepts @ (-δθ, 1).
Further rows [A | a] of the least-squares problem, which add |a - A δθ|², have the same columns.
"""

from copy import copy
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.kalman import random_effects
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.responses import Responses
from mfsindy.likelihood.kalman.sensitivities import Sensitivities
from mfsindy.model.candidates.library import Library
from mfsindy.model.terms.evaluation import Evaluator, zero_where_undefined
from mfsindy.model.terms.poles import crosses_pole, denominators_and_numerators
from mfsindy.tuning import KALMAN_PARAMETER_STEP_SCALE

NONE_CHOSEN = np.zeros(0, int)
"""For `chosen`, if no coefficient or parameter is to be fitted."""


class Linearised:
    """The parts of the state-space model that do not depend on the noise."""

    def __init__(
        self,
        discretisation: Discretisation,
        path: Array,
        coefficients: Array,
        parameters: Array,
        chosen: Array,
    ) -> None:
        """Linearise in the path and in the chosen entries of θ, or raise `Breakdown` on an overflow."""
        dynamics = discretisation.dynamics
        self.discretisation, self.path = discretisation, path
        self.coefficients, self.parameters, self.chosen_indices = coefficients, parameters, chosen
        self.coefficient_count = int(np.count_nonzero(chosen < coefficients.size))  # among the chosen
        self.parameter_columns = slice(self.coefficient_count, len(chosen))
        self.fitted_parameters = chosen[self.parameter_columns] - coefficients.size  # indices in `parameters`
        # Steps are damped: moving a parameter by this multiple of its size adds 1 to the sum of squares.
        self.parameter_step_scale = KALMAN_PARAMETER_STEP_SCALE

        self.evaluate = dynamics.evaluator(path, parameters)
        self.coefficients_by_state = discretisation.problem.library.coefficients_by_state(
            coefficients
        )  # (states, terms)
        self.defects, self.impulse_responses, self.transition = self._collocate()
        self.entries = LawEntries(discretisation, self.evaluate, chosen[: self.coefficient_count])
        self.sensitivities = None  # the derivatives in the chosen nonlinear parameters, if there are any
        if len(self.fitted_parameters):
            self.sensitivities = Sensitivities(
                discretisation, self.evaluate, self.coefficients_by_state, parameters, self.fitted_parameters
            )
        self.intercepts = self._intercepts()
        quantities = dynamics.quantities(path, parameters)
        at_samples = quantities[discretisation.sample_node, -1, discretisation.sample_quantity]
        self.residuals = discretisation.record.samples.value - at_samples

    def _collocate(self) -> tuple[Array, Responses, Array]:
        """Return the path's defects (nodes, 3, components), the stages' responses to impulses, and T."""
        mesh, components = self.discretisation.mesh, self.path.shape[2]
        f, jacobians = self.discretisation.dynamics.vector_field(
            self.path, self.evaluate, self.coefficients_by_state
        )
        h = mesh.lengths[:, None, None]
        defects = np.where(h > 0, h * f - mesh.scheme.increments(self.path), 0)
        responses = Responses(mesh.scheme, np.where(h[..., None] > 0, h[..., None] * jacobians, 0))
        # T is the response of the last of the three stages to the interval's start.
        transition = np.where(h > 0, responses.to_start[:, 2 * components :], 0)
        if not np.isfinite(defects.sum() + transition.sum()):
            raise Breakdown("the law overflowed")
        return defects, responses, transition

    def _intercepts(self) -> Array:
        """Return [B | b], (nodes, components, chosen + 1)."""
        mesh, start_prior = self.discretisation.mesh, self.discretisation.start_prior
        intercepts = np.empty((len(mesh), self.path.shape[2], len(self.chosen_indices) + 1))
        self.entries.fill_intercepts(self.impulse_responses, intercepts)
        if self.sensitivities is not None:
            derivatives = self.sensitivities.intercept_derivatives(self.impulse_responses)
            intercepts[:, :, self.parameter_columns] = -derivatives
        intercepts[:, :, -1] = self.impulse_responses.end_change(self.defects)
        intercepts[mesh.is_first, :, -1] = start_prior.means(self.parameters) - self.path[mesh.is_first, -1]
        return intercepts

    @property
    def theta(self) -> Array:
        """The flattened coefficients, followed by the nonlinear parameters."""
        return np.concatenate([self.coefficients.ravel(), self.parameters])

    @cached_property
    def loadings(self) -> Array:
        """Z, (samples, components)."""
        discretisation = self.discretisation
        if not discretisation.problem.library.outputs:
            return discretisation.state_loadings
        loadings = discretisation.state_loadings.copy()
        of_outputs = discretisation.dynamics.loadings(self.evaluate)
        loadings[discretisation.measures_output] = of_outputs[discretisation.output_indices]
        return loadings

    @cached_property
    def parameter_loadings(self) -> Array:
        """The parameters' columns of G, (samples, fitted parameters). The coefficients' columns are zero."""
        discretisation = self.discretisation
        loadings = np.zeros((len(self.residuals), len(self.fitted_parameters)))
        if discretisation.problem.library.outputs and self.sensitivities is not None:
            of_outputs = self.sensitivities.output_derivatives()
            loadings[discretisation.measures_output] = of_outputs[discretisation.output_indices]
        return loadings

    @cached_property
    def parameter_magnitudes(self) -> Array:
        """Each chosen parameter's magnitude, at least a typical one: the scale for steps and uncertainty."""
        return self.discretisation.problem.parameter_layout.magnitudes(self.parameters)[
            self.fitted_parameters
        ]

    @cached_property
    def active_bounds(self) -> Array:
        """For each fitted parameter, 1 if it is at its upper bound, -1 at its lower one, and else 0."""
        return self.discretisation.problem.parameter_layout.active_bounds(self.parameters)[
            self.fitted_parameters
        ]

    @cached_property
    def crosses_pole(self) -> bool:
        """Whether the path passes a pole of the law that the parameters can move. A map may jump over one."""
        problem, terms = self.discretisation.problem, self.discretisation.dynamics.terms
        if not len(self.fitted_parameters) or problem.map_step:
            return False
        # A pole is a zero of a denominator between two successive stages of one run (experiment).
        symbols = frozenset(parameter.symbol for parameter in problem.library.parameters)
        is_same_run = np.diff(np.repeat(self.discretisation.mesh.run, 3)) == 0  # as the next stage
        for coefficients in self.coefficients_by_state:
            right_side = [(coefficients[j], terms[j]) for j in np.flatnonzero(coefficients)]
            for fraction in denominators_and_numerators(self.evaluate, right_side, symbols):
                if (crosses_pole(fraction.reshape(2, -1)) & is_same_run).any():
                    return True
        return False

    @cached_property
    def prior_and_damping_rows(self) -> Array:
        """[A | a]: the damping of steps, the priors of random effects, and the samples not in memory."""
        return self._build_extra_rows()

    def _build_extra_rows(self) -> Array:
        discretisation, fitted = self.discretisation, self.fitted_parameters
        rows = discretisation.damping_rows(self.chosen_indices[: self.coefficient_count])
        rows = np.pad(rows, ((0, 0), (0, len(fitted) + 1)))
        if len(fitted):
            damping = np.diag(1 / (self.parameter_step_scale * self.parameter_magnitudes))
            # Random effects are parameters that differ from run to run, about a common mean.
            priors = random_effects.prior_rows(
                discretisation.problem.parameter_layout, self.parameters, fitted
            )
            of_parameters = np.vstack([np.c_[damping, np.zeros(len(fitted))], priors])
            rows = np.vstack([rows, np.pad(of_parameters, ((0, 0), (self.coefficient_count, 0)))])
        streamed = discretisation.streamed  # |target - root (θ - centre)|², of the samples not in memory
        if streamed is not None:
            residuals = streamed.target - streamed.root @ (self.theta - streamed.centre)
            rows = np.vstack([rows, np.column_stack([streamed.root[:, self.chosen_indices], residuals])])
        return rows

    def without_bounds(self, parameter_step_scale: float) -> "Linearised":
        """Return the same model with no parameter held at a bound, and another damping of their steps."""
        other = copy(self)
        other.parameter_step_scale = parameter_step_scale
        other.active_bounds = np.zeros_like(self.active_bounds)
        other.prior_and_damping_rows = other._build_extra_rows()
        return other

    def force_intercepts(self, equation: int, forces: Array) -> Array:
        """Return the columns of B for further terms of an equation, given by their values (nodes, 3, k)."""
        mesh, dynamics, k = self.discretisation.mesh, self.discretisation.dynamics, forces.shape[2]
        impulses = mesh.lengths[:, None, None] * forces
        columns = np.empty((*self.intercepts.shape[:2], k))
        components = np.full(k, dynamics.first_driven_component + equation)
        self.impulse_responses.fill_end_changes(
            -impulses / dynamics.rate_units[equation], np.arange(k), components, columns
        )
        return columns

    def with_forces(self, equation: int, forces: Array) -> "Linearised":
        """Return the model with a column for each further term (nodes, 3, k) after the chosen columns.

        The result serves for the deviance and the covariance, but not for moving the path.
        """
        other, columns = copy(self), self.force_intercepts(equation, forces)
        other.intercepts = np.dstack([self.intercepts[:, :, :-1], columns, self.intercepts[:, :, -1:]])
        other.prior_and_damping_rows = np.insert(
            self.prior_and_damping_rows, [-1] * forces.shape[2], 0, axis=1
        )
        return other

    def defects_after(self, step: Array, nodes: slice = slice(None)) -> Array:
        """Return the defects (nodes, 3, components) that the path has at these nodes after a step δθ."""
        defects = self.defects[nodes] + self.entries.impulses_of_step(step[: self.coefficient_count], nodes)
        if self.sensitivities is not None:
            defects = defects + self.sensitivities.impulses_of_step(step[self.parameter_columns], nodes)
        return defects


class LawEntries:
    """The entries of the law's matrix (states, terms) that the chosen coefficients change, and their effect.

    As a rule each coefficient is one entry. But the coefficient of a flow, such as a reaction, changes the
    entries of several states, in the proportions of the flow's stoichiometry.
    """

    def __init__(self, discretisation: Discretisation, evaluate: Evaluator, chosen: Array) -> None:
        """Evaluate the terms of the flattened coefficients with the indices `chosen`."""
        library, dynamics = discretisation.problem.library, discretisation.dynamics
        entries, self._stoichiometry = _changed_entries(library, chosen)
        self.states, self.terms = np.divmod(entries, len(library.terms))
        self._rate_units = dynamics.rate_units[self.states]
        self._components = dynamics.first_driven_component + self.states
        self._component_count = len(dynamics.units)
        distinct, self._impulse_column = np.unique(self.terms, return_inverse=True)
        values = zero_where_undefined(dynamics.term_values(evaluate, distinct)).transpose(1, 2, 0)
        self._impulses = np.ascontiguousarray(discretisation.mesh.lengths[:, None, None] * values)

    def fill_intercepts(self, responses: Responses, intercepts: Array) -> None:
        """Write the coefficients' columns of B into the first columns of `intercepts`."""
        count = len(self.terms)
        by_entry = intercepts if self._stoichiometry is None else np.empty((*intercepts.shape[:2], count))
        responses.fill_end_changes(self._impulses, self._impulse_column, self._components, by_entry)
        by_entry[:, :, :count] /= -self._rate_units
        if self._stoichiometry is not None:
            intercepts[:, :, : self._stoichiometry.shape[1]] = by_entry @ self._stoichiometry

    def impulses_of_step(self, step: Array, nodes: slice) -> Array:
        """Return the impulses (nodes, 3, components) that a step of the coefficients adds at these nodes."""
        by_entry = step if self._stoichiometry is None else self._stoichiometry @ step
        weights = np.zeros((self._impulses.shape[2], self._component_count))
        weights[self._impulse_column, self._components] = by_entry / self._rate_units
        return self._impulses[nodes] @ weights

    def coefficient_gradient(self, gradient: Array) -> Array:
        """Return the gradient in the chosen coefficients, given that in (law's matrix / `rate_units`)."""
        by_entry = gradient[self.states, self.terms] / self._rate_units
        return by_entry if self._stoichiometry is None else by_entry @ self._stoichiometry


def _changed_entries(library: Library, chosen: Array) -> tuple[Array, Array | None]:
    """Return the flat indices of the changed entries, and their derivatives in the chosen coefficients.

    The derivatives are (entries, chosen), or None if there are no flows and each entry is a coefficient.
    """
    if library.flows is None:
        return chosen, None
    rows, terms = np.divmod(chosen, len(library.terms))
    coefficient, state = np.nonzero(library.stoichiometry[rows])
    entries, entry = np.unique(state * len(library.terms) + terms[coefficient], return_inverse=True)
    derivatives = np.zeros((len(entries), len(chosen)))
    derivatives[entry, coefficient] = library.stoichiometry[rows[coefficient], state]
    return entries, derivatives
