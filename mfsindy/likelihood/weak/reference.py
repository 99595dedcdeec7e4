"""The law about which residuals are linearised, with its numbers written into its terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.likelihood.base import Fit, Problem
from mfsindy.model.evaluation import slope


@dataclass(frozen=True, eq=False)
class Reference:
    problem: Problem
    fit: Fit

    @cached_property
    def _numbers(self) -> dict[Symbol, Expr]:
        """As fractions, so that the terms of a conservation form cancel exactly."""
        values = self.problem.slots.values(self.fit.numbers, 0)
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

    def slopes(self, number: int) -> dict[int, Expr]:
        """Of the law's terms in one of the numbers, by their indices."""
        library = self.problem.library
        holding = np.flatnonzero(library.holds[:, number] & self.fit.coefficients.any(0)).tolist()
        symbol = library.parameters[number].symbol
        return {j: slope(library.terms[j], symbol).xreplace(self._numbers) for j in holding}
