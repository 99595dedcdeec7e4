"""The reference law, for which the weights are computed and about which the residuals are linearised.

Residuals are linear in the coefficients, but not in the nonlinear parameters p. So each term is integrated
with the reference law's p written into it, and a change of p enters through the derivatives ∂term/∂p.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.problem import Problem
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative
from mfsindy.tuning import WEAK_POLE_HALVINGS


@dataclass(frozen=True, eq=False)
class Reference:
    """A fit that serves as the reference law, with the problem whose library it is in."""

    problem: Problem
    fit: Fit

    @cached_property
    def terms(self) -> list[Expr]:
        """The library's terms, with this law's nonlinear parameters written into them."""
        return [term.xreplace(self._parameter_values) for term in self.problem.library.terms]

    @property
    def equations(self) -> list[dict[Expr, float]]:
        """Each equation's terms with their coefficients."""
        equations: list[dict[Expr, float]] = [{} for _ in self.fit.coefficients]
        for row, j in np.argwhere(self.fit.coefficients):
            term = self.terms[j]
            equations[row][term] = equations[row].get(term, 0.0) + self.fit.coefficients[row, j]
        return equations

    def term_derivatives(self, parameter: int) -> dict[int, Expr]:
        """Return ∂term/∂p by the term's index, for this law's terms that hold one nonlinear parameter p."""
        library = self.problem.library
        indices = np.flatnonzero(library.has_parameter[:, parameter] & self.fit.coefficients.any(0)).tolist()
        symbol = library.parameters[parameter].symbol
        return {
            j: partial_derivative(library.terms[j], symbol).xreplace(self._parameter_values) for j in indices
        }

    def move_off_poles(self, parameters: Array) -> Array:
        """Return the parameters, moved towards this law's until they are off any pole, as K = 0 is of u/K."""
        layout, expressions = self.problem.layout, self._parameter_expressions
        if not expressions:
            return parameters
        for _ in range(WEAK_POLE_HALVINGS):
            if np.isfinite(Evaluator(layout.by_symbol(parameters, 0)).matrix(expressions)).all():
                return parameters
            parameters = (parameters + self.fit.parameters) / 2
        return self.fit.parameters

    @cached_property
    def _parameter_values(self) -> dict[Symbol, Expr]:
        """The nonlinear parameters as rational numbers, so that the terms of a conservation form cancel."""
        values = self.problem.layout.by_symbol(self.fit.parameters, 0)
        return {symbol: sympy.Rational(f"{value:.12g}") for symbol, value in values.items()}

    @cached_property
    def _parameter_expressions(self) -> list[Expr]:
        """The parts of the terms that are functions of the nonlinear parameters alone."""
        parts = (part for term in self.problem.library.terms for part in sympy.preorder_traversal(term))
        symbols = self._parameter_values.keys()
        return [part for part in parts if part.args and part.free_symbols and part.free_symbols <= symbols]
