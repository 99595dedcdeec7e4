"""The derivatives of the law, the outputs and the stated initial values in the nonlinear parameters.

A parameter that differs by run has one symbol, and a value for each run in a fit's vector of parameters. So
derivatives are taken in the symbols, and each fitted value gets those at the nodes where it applies.

A change of the law f acts at each of an interval's three stages as an impulse: the change times the
interval's length. An output is an observed function of the states, and its loadings are its derivatives in
the components of the state vector.
"""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.responses import Responses
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative, zero_where_undefined


class Sensitivities:
    """The derivatives along one path, in the fitted values of the parameters."""

    def __init__(
        self,
        discretisation: Discretisation,
        evaluate: Evaluator,
        law: Array,
        parameters: Array,
        fitted: Array,
    ) -> None:
        """Differentiate the law with these coefficients (states, terms), in `parameters[fitted]`."""
        problem, mesh, dynamics = discretisation.problem, discretisation.mesh, discretisation.dynamics
        self._discretisation, self._dynamics = discretisation, dynamics
        self._evaluate, self._parameters = evaluate, parameters
        distinct, self._symbol_index = np.unique(problem.layout.parameter_index[fitted], return_inverse=True)
        self._symbols = [problem.layout.parameters[k].symbol for k in distinct]
        run = problem.layout.run_index[fitted]  # negative for a value that all runs have in common
        self._applies = (run < 0) | (run == mesh.run[:, None])  # (nodes, fitted)
        self._scaled_law = law / dynamics.rate_units[:, None]
        # Each of the law's terms, paired with each symbol in it.
        is_in_law = law.any(0, keepdims=True).T
        self._pairs = np.argwhere(problem.library.has_parameter[:, distinct] & is_in_law).tolist()
        self._impulses = np.zeros((len(mesh), 3, len(dynamics.units), len(distinct)))
        for j, k in self._pairs:
            derivative = zero_where_undefined(
                evaluate.matrix([partial_derivative(dynamics.terms[j], self._symbols[k])])[0]
            )
            self._impulses[:, :, dynamics.first_driven :, k] += (
                derivative[:, :, None] * self._scaled_law[:, j]
            )
        self._impulses *= mesh.lengths[:, None, None, None]

    def intercept_derivatives(self, responses: Responses) -> Array:
        """Return the derivatives (nodes, components, fitted) of each node's state, given the one before."""
        mesh, start_prior = self._discretisation.mesh, self._discretisation.start_prior
        by_symbol = responses.at_end @ self._impulses.reshape(len(mesh), -1, len(self._symbols))
        for k, symbol in enumerate(self._symbols):
            by_symbol[mesh.is_first, :, k] = start_prior.mean_derivatives(self._parameters, symbol)
        return by_symbol[:, :, self._symbol_index] * self._applies[:, None]

    def output_derivatives(self) -> Array:
        """Return the derivatives (nodes, outputs, fitted) of the outputs, at fixed states."""
        by_symbol = zero_where_undefined(self._dynamics.output_derivatives(self._evaluate, self._symbols))
        return by_symbol[:, :, self._symbol_index] * self._applies[:, None]

    def impulses_of_step(self, step: Array, nodes: slice) -> Array:
        """Return the impulses (nodes, 3, components) that a step of the fitted values adds at these nodes."""
        has_symbol = self._symbol_index[:, None] == np.arange(len(self._symbols))
        return np.einsum("ksip,kp->ksi", self._impulses[nodes], (self._applies[nodes] * step) @ has_symbol)

    def gradient_through_loadings(self, weights: Array) -> Array:
        """Return the gradient (fitted,) of Σ weights·loadings, for weights (nodes, outputs, components)."""
        by_symbol = self._dynamics.gradient_through_loadings(self._evaluate, weights, self._symbols)
        return self._sum_over_nodes(by_symbol)

    def gradient_through_jacobians(self, weights: Array) -> Array:
        """Return the gradient (fitted,) of Σ weights·∂f/∂x, for weights (components, equations, nodes·3)."""
        dynamics, by_symbol = self._dynamics, np.zeros((len(self._applies), len(self._symbols)))
        for j, k in self._pairs:
            for i, derivative in dynamics.symbolic_derivatives[j]:
                second = self._evaluate(partial_derivative(derivative, self._symbols[k]))
                term_weights = (self._scaled_law[:, j] @ weights[i]).reshape(-1, 3)
                by_symbol[:, k] += dynamics.units[i] * zero_where_undefined(second * term_weights).sum(1)
        return self._sum_over_nodes(by_symbol)

    def _sum_over_nodes(self, by_symbol: Array) -> Array:
        """Return for each fitted value the sum of (nodes, symbols) over the nodes where it applies."""
        return (by_symbol[:, self._symbol_index] * self._applies).sum(0)
