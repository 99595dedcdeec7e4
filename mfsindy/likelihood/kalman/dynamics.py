"""The law and the outputs as functions of the state vector, with their derivatives, at a mesh's stages.

A law is a system of ODEs whose right side combines the terms Φ of a list, the library, with coefficients c
and nonlinear parameters p. An output is an observed function of the states:

    x' = f(x) = Φ(x, inputs, t; p) c        outputs = h(x; p)

The components of x are the states, (state - shift)/unit. In a law of second order x also has the states' time
derivatives, each divided by its unit, and the terms drive only those derivatives. A map, which is a
discrete-time model x ← F(x) with the time step Δ (`map_step`, zero for an ODE), is written as f = (F(x) -
x)/Δ. An output is standardised by the problem's shift and scale. Its loadings are its derivatives in x.

A path is an array (nodes, 3, components) of x at the three collocation stages of each interval of the mesh in
time. The last stage is the node that ends the interval; the interval of a first node has no length. The mesh
joins all runs (experiments), between which parameters may differ. Most methods take an `Evaluator` for a
path, which gives any expression's values at those stages. Its `matrix` stacks several expressions' values.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.interpolation import interpolant
from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.collocation import STAGES
from mfsindy.likelihood.kalman.mesh import Mesh
from mfsindy.likelihood.problem import Problem
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative, zero_where_undefined
from mfsindy.tuning import SERIES_JUMP_WIDTH, SERIES_LEAST_JUMP_WIDTH


class Dynamics:
    """Evaluates the library's terms and outputs on one mesh."""

    def __init__(
        self,
        problem: Problem,
        mesh: Mesh,
        holds: Mapping[str, str],
        units: Array,
        reference_path: Array,
        reference_parameters: Array,
    ) -> None:
        """Interpolate the inputs, and smooth the terms' jumps.

        `holds` names each input's rule of interpolation. The reference path and its nonlinear parameters are
        a fit close to the truth, which sets the widths of the smoothed jumps.
        """
        variables = problem.library.variables
        self.problem, self.mesh = problem, mesh
        self.state_count = len(variables.states)
        self.symbols = variables.state_vector  # of the components
        self.first_driven_component = (
            len(units) - self.state_count
        )  # equation e drives component first_driven + e
        self.units = units
        self.shift = np.r_[problem.state_shift[: self.state_count], np.zeros(self.first_driven_component)]
        # Each equation's left-hand side, divided by this, is the derivative of its component.
        self.rate_units = units[self.first_driven_component :] * (problem.map_step or 1.0)
        # The values at the stages that are the same for every path: time, inputs and the widths of jumps.
        self.exogenous = {Symbol(variables.axes[0]): mesh.stage_times, **self.input_values(holds)}
        self.terms = [
            self._smooth_jumps(term, self.evaluator(reference_path, reference_parameters))
            for term in problem.library.terms
        ]

    def input_values(self, holds: Mapping[str, str]) -> dict[Symbol, Array]:
        """Return each input at the stages (nodes, 3), interpolated by the rule that `holds` names for it."""
        values = {}
        for name, hold in holds.items():
            values[Symbol(name)] = at_stages = np.empty((len(self.mesh), 3))
            for run in np.unique(self.mesh.run):
                samples, in_run = self.problem.runs[run].inputs[name], self.mesh.run == run
                curve = interpolant(samples, "linear" if self.problem.map_step else hold)
                at_stages[in_run] = curve(self.mesh.stage_times[in_run].reshape(-1, 1)).reshape(-1, 3)
        return values

    def _smooth_jumps(self, term: Expr, evaluate: Evaluator) -> Expr:
        """Return an ODE's term with each sign(a) replaced by tanh(a/width), and store the widths.

        A jump has no derivative, so Gauss-Newton would not see that the time of a switch can move. The width
        is proportional to the change of the argument a in each interval, so it shrinks with a finer mesh.
        """
        if self.problem.map_step:
            return term
        smoothed = {}
        for jump in term.atoms(sympy.sign):
            (argument,) = np.nan_to_num(evaluate.matrix(jump.args))
            # The change from the first stage to the last, scaled up to the whole interval.
            change = np.abs(argument[:, 2] - argument[:, 0]) / (1 - STAGES[0])
            least_width = SERIES_LEAST_JUMP_WIDTH * (argument.std() or 1.0)
            width = Symbol(f"width of {jump}")
            self.exogenous[width] = np.maximum(SERIES_JUMP_WIDTH * change, least_width)[:, None]
            smoothed[jump] = sympy.tanh(jump.args[0] / width)
        return term.xreplace(smoothed)

    def evaluator(
        self, path: Array, parameters: Array, inputs: Mapping[Symbol, Array] | None = None
    ) -> Evaluator:
        """Return the evaluator of expressions along a path, in the user's units.

        Any `inputs` replace the interpolated ones.
        """
        values = {x: path[:, :, i] * self.units[i] + self.shift[i] for i, x in enumerate(self.symbols)}
        values |= self.problem.parameter_layout.by_symbol(
            parameters, self.mesh.run[:, None]
        )  # in each node's run
        return Evaluator({**values, **self.exogenous, **(inputs or {})})

    # --- The law ---

    def term_values(self, evaluate: Evaluator, terms: Sequence[int] | Array) -> Array:
        """Return the values (terms, nodes, 3) of the terms with these indices."""
        return evaluate.matrix([self.terms[j] for j in terms])

    def terms_at_nodes(self, evaluate: Evaluator) -> Array:
        """Return the values (nodes, terms) of all terms, with zero where one is undefined."""
        return zero_where_undefined(evaluate.matrix(self.terms)[:, :, -1].T)

    @cached_property
    def symbolic_derivatives(self) -> list[list[tuple[int, Expr]]]:
        """For each term, the components that it depends on, each with the derivative in the user's units."""
        return [
            [(i, partial_derivative(term, x)) for i, x in enumerate(self.symbols) if x in term.free_symbols]
            for term in self.terms
        ]

    def term_derivatives(self, evaluate: Evaluator, term: int) -> list[tuple[int, Array | float]]:
        """Return the components that a term depends on, each with the values of its derivative."""
        return [
            (i, evaluate(derivative) * self.units[i]) for i, derivative in self.symbolic_derivatives[term]
        ]

    def vector_field(self, path: Array, evaluate: Evaluator, coefficients: Array) -> tuple[Array, Array]:
        """Return f (nodes, 3, components) and its Jacobians, for these coefficients (states, terms)."""
        f, jacobians = np.zeros(path.shape), np.zeros((*path.shape, path.shape[-1]))
        for i in range(
            self.first_driven_component
        ):  # in second order, a state's derivative is another component
            ratio = self.units[self.state_count + i] / self.units[i]
            f[:, :, i] = ratio * path[:, :, self.state_count + i]
            jacobians[:, :, i, self.state_count + i] = ratio
        scaled = coefficients / self.rate_units[:, None]
        for j in np.flatnonzero(coefficients.any(0)).tolist():
            value, derivatives = evaluate(self.terms[j]), self.term_derivatives(evaluate, j)
            for e in np.flatnonzero(scaled[:, j]):
                f[:, :, self.first_driven_component + e] += scaled[e, j] * value
                for i, derivative in derivatives:
                    jacobians[:, :, self.first_driven_component + e, i] += scaled[e, j] * derivative
        if self.problem.map_step:
            f -= (path + self.shift / self.units) / self.problem.map_step
            jacobians -= np.eye(self.state_count) / self.problem.map_step
        if not np.isfinite(jacobians.sum()):
            # A power has no derivative at a state that is exactly zero, as it may be at a known start.
            jacobians = np.where(np.isnan(jacobians), 0, jacobians)
        return f, jacobians

    def gradient_through_jacobians(self, evaluate: Evaluator, coefficients: Array, weights: Array) -> Array:
        """Return the gradient (nodes, 3, components) of Σ weights·Jacobians in the path.

        The weights are (components, equations, nodes·3), and the coefficients (states, terms).
        """
        gradient, scaled = np.zeros(weights.shape[::2]), coefficients / self.rate_units[:, None]
        for j in np.flatnonzero(coefficients.any(0)).tolist():
            for i, derivative in self.symbolic_derivatives[j]:
                for k, x in enumerate(self.symbols):
                    if x in derivative.free_symbols:
                        second = evaluate.matrix([partial_derivative(derivative, x)]).ravel()
                        gradient[k] += second * self.units[i] * self.units[k] * (scaled[:, j] @ weights[i])
        return gradient.T.reshape(-1, 3, len(gradient))

    # --- The outputs ---

    def quantities(self, path: Array, parameters: Array) -> Array:
        """Return the standardised states, followed by the outputs, (nodes, 3, quantities)."""
        problem, states = self.problem, self.state_count
        if not problem.library.outputs:
            return path[:, :, :states]
        outputs = self.evaluator(path, parameters).matrix(problem.library.outputs).transpose(1, 2, 0)
        return np.dstack(
            [path[:, :, :states], (outputs - problem.state_shift[states:]) / problem.state_scale[states:]]
        )

    def output_derivatives(self, evaluate: Evaluator, symbols: Sequence[Symbol]) -> Array:
        """Return the derivatives (nodes, outputs, symbols) of the standardised outputs.

        The symbols, which are components or nonlinear parameters, are in the user's units.
        """
        outputs, scale = self.problem.library.outputs, self.problem.state_scale[self.state_count :]
        derivatives = (evaluate.matrix([partial_derivative(h, x) for h in outputs]) for x in symbols)
        return np.dstack([(values.transpose(1, 2, 0) / scale)[:, -1] for values in derivatives])

    def loadings(self, evaluate: Evaluator) -> Array:
        """Return the derivatives (nodes, outputs, components) of the outputs in the components."""
        return zero_where_undefined(self.output_derivatives(evaluate, self.symbols) * self.units)

    def gradient_through_loadings(
        self, evaluate: Evaluator, weights: Array, symbols: Sequence[Symbol]
    ) -> Array:
        """Return the gradient (nodes, symbols) of Σ weights·loadings.

        The weights are (nodes, outputs, components), and the symbols are in the user's units.
        """
        outputs, scale = self.problem.library.outputs, self.problem.state_scale[self.state_count :, None]
        gradient = []
        for symbol in symbols:
            expressions = [
                partial_derivative(partial_derivative(h, x), symbol) for h in outputs for x in self.symbols
            ]
            second = zero_where_undefined(evaluate.matrix(expressions)[:, :, -1].T.reshape(weights.shape))
            gradient.append(np.sum(weights * second * self.units / scale, (1, 2)))
        return np.transpose(gradient)
