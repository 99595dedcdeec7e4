"""The derivatives of the law, the outputs and the user's initial values in the nonlinear parameters.

The law is a system of ODEs x' = f(x), whose right side is a sum of terms with coefficients. An output is an
observed function of the states, and its loadings are its derivatives in the components of x. The user may
give initial values in terms of the parameters. All derivatives are taken along a path, the fitted trajectory,
on which `evaluate` gives the values of any expression.

A parameter that differs by run (experiment) has one symbol, and an entry for each run in a fit's vector of
parameters. So derivatives are taken in the symbols, and each estimated entry gets its symbol's derivatives at
the nodes where that entry applies.

Each interval of the mesh in time has 3 collocation stages, and ends in a node. A change of f acts at each
stage as an impulse: the change times the interval's length. Equation e drives the component
`first_driven_component` + e, whose derivative is the equation's left-hand side divided by `rate_units[e]`.
The components are standardised, with the scales `units`.
"""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.responses import Responses
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative, zero_where_undefined


class Sensitivities:
    """The derivatives along one path, in the estimated entries of the vector of parameters."""

    def __init__(
        self,
        discretisation: Discretisation,
        evaluate: Evaluator,
        coefficients: Array,
        parameters: Array,
        estimated: Array,
    ) -> None:
        """Differentiate the law with these coefficients (states, terms), in `parameters[estimated]`."""
        problem, mesh, dynamics = discretisation.problem, discretisation.mesh, discretisation.dynamics
        self._discretisation, self._dynamics = discretisation, dynamics
        self._evaluate, self._parameters = evaluate, parameters
        distinct, self._symbol_index = np.unique(
            problem.parameter_layout.parameter_index[estimated], return_inverse=True
        )
        self._symbols = [problem.parameter_layout.parameters[k].symbol for k in distinct]
        run = problem.parameter_layout.run_index[
            estimated
        ]  # negative for a value that all runs have in common
        self._applies = (run < 0) | (run == mesh.run[:, None])  # (nodes, estimated)
        self._scaled_coefficients = coefficients / dynamics.rate_units[:, None]
        # The index j of each of the law's terms, paired with the index k of each symbol in that term.
        is_in_law = coefficients.any(0, keepdims=True).T
        self._pairs = np.argwhere(problem.library.has_parameter[:, distinct] & is_in_law).tolist()
        self._impulses = np.zeros((len(mesh), 3, len(dynamics.units), len(distinct)))
        for j, k in self._pairs:
            expression = partial_derivative(dynamics.terms[j], self._symbols[k])
            (derivative,) = zero_where_undefined(evaluate.matrix([expression]))
            self._impulses[:, :, dynamics.first_driven_component :, k] += (
                derivative[:, :, None] * self._scaled_coefficients[:, j]
            )
        self._impulses *= mesh.lengths[:, None, None, None]

    def intercept_derivatives(self, responses: Responses) -> Array:
        """Return the derivatives (nodes, components, estimated) of each node's state, given the previous."""
        mesh, start_prior = self._discretisation.mesh, self._discretisation.start_prior
        # `at_end` takes an interval's impulses to the change of its node. A node with `is_first` has a new
        # initial state, whose derivative is that of its prior's mean.
        by_symbol = responses.at_end @ self._impulses.reshape(len(mesh), -1, len(self._symbols))
        for k, symbol in enumerate(self._symbols):
            by_symbol[mesh.is_first, :, k] = start_prior.mean_derivatives(self._parameters, symbol)
        return by_symbol[:, :, self._symbol_index] * self._applies[:, None]

    def output_derivatives(self) -> Array:
        """Return the derivatives (nodes, outputs, estimated) of the outputs, at fixed states."""
        by_symbol = zero_where_undefined(self._dynamics.output_derivatives(self._evaluate, self._symbols))
        return by_symbol[:, :, self._symbol_index] * self._applies[:, None]

    def impulses_of_step(self, step: Array, nodes: slice) -> Array:
        """Return the impulses (nodes, 3, components) that a step of the parameters adds at these nodes."""
        has_symbol = self._symbol_index[:, None] == np.arange(len(self._symbols))
        return np.einsum("ksip,kp->ksi", self._impulses[nodes], (self._applies[nodes] * step) @ has_symbol)

    def gradient_through_loadings(self, weights: Array) -> Array:
        """Return the gradient (estimated,) of Σ weights·loadings, both (nodes, outputs, components)."""
        by_symbol = self._dynamics.gradient_through_loadings(self._evaluate, weights, self._symbols)
        return self._sum_over_nodes(by_symbol)

    def gradient_through_jacobians(self, weights: Array) -> Array:
        """Return the gradient (estimated,) of Σ weights·∂f/∂x, both (components, equations, nodes·3)."""
        dynamics, by_symbol = self._dynamics, np.zeros((len(self._applies), len(self._symbols)))
        for j, k in self._pairs:
            for i, derivative in dynamics.symbolic_derivatives[j]:
                second = self._evaluate(partial_derivative(derivative, self._symbols[k]))
                term_weights = (self._scaled_coefficients[:, j] @ weights[i]).reshape(-1, 3)
                by_symbol[:, k] += dynamics.units[i] * zero_where_undefined(second * term_weights).sum(1)
        return self._sum_over_nodes(by_symbol)

    def _sum_over_nodes(self, by_symbol: Array) -> Array:
        """Return each estimated entry's column of `by_symbol`, summed over the nodes where it applies."""
        return (by_symbol[:, self._symbol_index] * self._applies).sum(0)
