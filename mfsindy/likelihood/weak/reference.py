"""The law about which residuals are linearised, with its numbers written into its terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.problem import Problem
from mfsindy.model.terms.evaluation import Evaluator, slope

_HALVINGS = 10


@dataclass(frozen=True, eq=False)
class Reference:
    problem: Problem
    fit: Fit

    @cached_property
    def _numbers(self) -> dict[Symbol, Expr]:
        """As fractions, so that the terms of a conservation form cancel exactly."""
        values = self.problem.layout.by_symbol(self.fit.parameters, 0)
        return {symbol: sympy.Rational(f"{value:.12g}") for symbol, value in values.items()}

    @cached_property
    def terms(self) -> list[Expr]:
        return [term.xreplace(self._numbers) for term in self.problem.library.terms]

    @property
    def laws(self) -> list[dict[Expr, float]]:
        """Each equation's terms with their coefficients."""
        laws: list[dict[Expr, float]] = [{} for _ in self.fit.coefficients]
        for e, j in np.argwhere(self.fit.coefficients):
            laws[e][self.terms[j]] = laws[e].get(self.terms[j], 0.0) + self.fit.coefficients[e, j]
        return laws

    @cached_property
    def _constants(self) -> list[Expr]:
        """The parts of the terms that are functions of the parameters alone."""
        parts = (part for term in self.problem.library.terms for part in sympy.preorder_traversal(term))
        return [part for part in parts if part.args and set() < part.free_symbols <= self._numbers.keys()]

    def short_of_poles(self, numbers: Array) -> Array:
        """Return the numbers, drawn towards this law's until they are off any pole, as K = 0 is of u/K."""
        slots, constants = self.problem.layout, self._constants
        for _ in range(_HALVINGS):
            if not constants or np.isfinite(Evaluator(slots.by_symbol(numbers, 0)).matrix(constants)).all():
                return numbers
            numbers = (numbers + self.fit.parameters) / 2
        return self.fit.parameters

    def slopes(self, number: int) -> dict[int, Expr]:
        """Of the law's terms in one of the numbers, by their indices."""
        library = self.problem.library
        holding = np.flatnonzero(library.has_parameter[:, number] & self.fit.coefficients.any(0)).tolist()
        symbol = library.parameters[number].symbol
        return {j: slope(library.terms[j], symbol).xreplace(self._numbers) for j in holding}
