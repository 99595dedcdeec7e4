"""A law as a function: its right-hand sides for any coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.model.evaluation import Evaluator
from mfsindy.model.parser import parse_term
from mfsindy.model.variables import Feature, Variables
from mfsindy.results.equations import Equation


@dataclass(frozen=True)
class Model:
    variables: Variables
    equations: Sequence[Equation]

    @cached_property
    def terms(self) -> list[list[Expr]]:
        return [
            [parse_term(term.term, self.variables) for term in equation.terms] for equation in self.equations
        ]

    @cached_property
    def coefficients(self) -> Array:
        """(k,) in the order of the equations and their terms, as the covariance has them."""
        return np.array([term.coefficient for equation in self.equations for term in equation.terms])

    @cached_property
    def symbols(self) -> set[Symbol]:
        return set().union(*(term.free_symbols for row in self.terms for term in row))

    @cached_property
    def features(self) -> dict[Symbol, Feature]:
        found = {symbol: self.variables.feature(symbol.name) for symbol in sorted(self.symbols, key=str)}
        return {symbol: feature for symbol, feature in found.items() if feature is not None}

    @cached_property
    def inputs(self) -> list[str]:
        """Those that the law uses."""
        return [name for name in self.variables.inputs if Symbol(name) in self.symbols]

    def rates(self, values: Mapping[Symbol, Array], coefficients: Array | None = None) -> Array:
        """(equations, ...), where all values share a shape and each coefficient broadcasts against it."""
        evaluate, weights = (
            Evaluator(values),
            iter(self.coefficients if coefficients is None else coefficients),
        )
        rates = np.zeros((len(self.terms), *evaluate.shape))
        with np.errstate(all="ignore"):
            for i, row in enumerate(self.terms):
                for term in row:
                    rates[i] += next(weights) * evaluate(term)
        return rates
