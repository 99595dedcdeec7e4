"""The reference law: the fitted PDE for which the weak form's residuals are weighted and linearised.

A law is a PDE whose terms are chosen from a list, the library. Its `Fit` holds the coefficients (equations,
terms) and any nonlinear parameters p inside the terms, such as K in u/(K + u). The residuals, integrals of
the PDE's left side less its right side, are linear in the coefficients but not in p. So each term is
integrated with the reference law's p written into it, and a change of p enters through the derivatives
∂term/∂p.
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
class ReferenceLaw:
    """A fit that serves as the reference law, with the problem (the data and the library) that it is for."""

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
        for equation, j in np.argwhere(self.fit.coefficients):
            term = self.terms[j]
            equations[equation][term] = (
                equations[equation].get(term, 0.0) + self.fit.coefficients[equation, j]
            )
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
        """Return the parameters, moved towards this law's until they are at no pole.

        A pole is a value at which a term is not finite, as K = 0 is for u/K. The distance is halved a limited
        number of times, and after that this law's own parameters are returned.
        """
        expressions = self._parameter_expressions
        if not expressions:
            return parameters
        for _ in range(WEAK_POLE_HALVINGS):
            if np.isfinite(Evaluator(self._by_symbol(parameters)).matrix(expressions)).all():
                return parameters
            parameters = (parameters + self.fit.parameters) / 2
        return self.fit.parameters

    def _by_symbol(self, parameters: Array) -> dict[Symbol, Array]:
        """Return each parameter's value by its symbol; the first experiment's, if experiments differ."""
        return self.problem.parameter_layout.by_symbol(parameters, run=0)

    @cached_property
    def _parameter_values(self) -> dict[Symbol, Expr]:
        """The nonlinear parameters as rational numbers.

        Terms then cancel exactly when an expression is rewritten as the derivative of a flux.
        """
        values = self._by_symbol(self.fit.parameters)
        return {symbol: sympy.Rational(f"{value:.12g}") for symbol, value in values.items()}

    @cached_property
    def _parameter_expressions(self) -> list[Expr]:
        """The parts of the terms that are functions of the nonlinear parameters alone."""
        parts = (part for term in self.problem.library.terms for part in sympy.preorder_traversal(term))
        symbols = self._parameter_values.keys()
        return [part for part in parts if part.args and part.free_symbols and part.free_symbols <= symbols]
