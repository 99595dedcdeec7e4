"""A law as a function: its right-hand sides for any values of what was fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.model.terms.evaluation import Evaluator
from mfsindy.model.terms.parser import parse_term
from mfsindy.model.terms.variables import Feature, Variables
from mfsindy.postprocess.law.equations import Equation
from mfsindy.postprocess.law.form import Form


@dataclass(frozen=True)
class Model:
    variables: Variables
    equations: Sequence[Equation]
    form: Form | None = None
    run: int | None = None  # whose own parameters it has, in place of their means
    step: float = 0.0  # of a map

    @cached_property
    def terms(self) -> list[list[Expr]]:
        return [[self._parsed(term.term) for term in equation.terms] for equation in self.equations]

    def _parsed(self, text: str) -> Expr:
        return parse_term(text, self.variables, self.form.places if self.form else ())

    @cached_property
    def summands(self) -> list[list[Expr]]:
        """Of each equation, with their coefficients, and in the form's names if it has one."""
        if self.form:
            return [list(map(self._parsed, side)) for side in self.form.sides]
        return [
            [t.coefficient * x for t, x in zip(e.terms, own)] for e, own in zip(self.equations, self.terms)
        ]

    @cached_property
    def outputs(self) -> list[Expr]:
        return list(map(self._parsed, self.form.outputs)) if self.form else []

    @cached_property
    def coefficients(self) -> Array:
        """(k,) the form's values, or else those of the equations' terms in their order."""
        if self.form:
            return np.array(self.form.values)
        return np.array([term.coefficient for equation in self.equations for term in equation.terms])

    def named(self, coefficients: Array | None = None) -> dict[Symbol, Array]:
        """The values of the form's names."""
        if self.form is None:
            return {}
        if self.run is None and coefficients is None:
            return {Symbol(name): np.array(mean) for name, mean in self.form.means.items()}
        values = self.coefficients if coefficients is None else coefficients
        return {Symbol(name): values[places[self.run or 0]] for name, places in self.form.places.items()}

    def _with_names(self, values: Mapping[Symbol, Array], coefficients: Array | None) -> dict[Symbol, Array]:
        return {**values, **{x: value for x, value in self.named(coefficients).items() if x not in values}}

    @cached_property
    def by_run(self) -> list[Symbol]:
        """The names in its equations and outputs whose values differ by run."""
        used = set().union(*(x.free_symbols for own in (*self.summands, self.outputs) for x in own))
        places = self.form.places if self.form else {}
        return [Symbol(name) for name, own in places.items() if len(set(own)) > 1 and Symbol(name) in used]

    def drawn(self, errors: Array) -> Array:
        """(k, draws), from errors (draws, k). Numbers that act together vary by factors."""
        values, together = self.coefficients, np.zeros(len(self.coefficients), bool)
        for summand in (summand for side in self.summands for summand in side) if self.form else ():
            if len(names := summand.free_symbols & self.named().keys()) > 1 and not summand.is_polynomial():
                together[[self.named(np.arange(len(values)))[x] for x in names]] = True
        together &= errors.std(0) < np.abs(values)
        return np.where(
            together, values * np.exp(together * errors / np.where(together, values, 1)), values + errors
        ).T

    @cached_property
    def symbols(self) -> set[Symbol]:
        """The variables that it uses. A written term whose coefficient is zero is only among the summands."""
        rows = (*self.summands, self.outputs)
        return set().union(*(term.free_symbols for row in rows for term in row)) - self.named().keys()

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
        evaluate = Evaluator(self._with_names(values, coefficients))
        weights = iter(self.coefficients if coefficients is None else coefficients)
        rates = np.zeros((len(self.terms), *evaluate.shape))
        with np.errstate(all="ignore"):
            for i, row in enumerate(self.summands if self.form else self.terms):
                for term in row:
                    rates[i] += evaluate(term) if self.form else next(weights) * evaluate(term)
        return rates

    def observed(self, values: Mapping[Symbol, Array], coefficients: Array | None = None) -> Array:
        """(outputs, ...), likewise."""
        return Evaluator(self._with_names(values, coefficients)).matrix(self.outputs)
