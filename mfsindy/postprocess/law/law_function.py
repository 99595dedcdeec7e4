"""A fitted law as a function, which can be evaluated for any values of its fitted quantities.

A plain law is a sum of terms with one fitted coefficient each, so its equations say all about it. Other laws
have nonlinear parameters, outputs, or coefficients that several equations share. They come with a
`ParametricForm`, in which each fitted quantity has a name. An *output* is the function of the states that an
observed column measures.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.model.terms.evaluation import Evaluator
from mfsindy.model.terms.parser import parse_term
from mfsindy.model.terms.variables import StateDerivative, Variables
from mfsindy.postprocess.law.equations import Equation, Term


@dataclass(frozen=True)
class ParametricForm:
    """A law written with a name for each fitted quantity, such as `-V*S/(K + S)`.

    Expressions are text for the term parser. The fields' names are keys of `result.json`.
    """

    sides: list[list[str]]  # the summands of each right-hand side, in the order of the equation's terms
    outputs: list[str]  # what each observed column measures
    values: list[float]  # all estimates
    covariance: list[list[float]] | None  # of `values`, conditional on those that are not determined
    places: dict[str, list[int]]  # for each name, its index in `values` in each run
    means: dict[str, float]  # for each name, its mean over the runs


@dataclass(frozen=True)
class LawFunction:
    """The right-hand sides and the outputs of a law.

    Where a method takes `fitted_values`, they replace the estimates. They may have further axes after the
    first, to evaluate many draws at once.
    """

    variables: Variables
    equations: Sequence[Equation]
    form: ParametricForm | None = None
    run: int | None = None  # whose values the parameters take; None for their means over the runs
    step: float = 0.0  # the time step of a map, and zero for a differential equation

    @classmethod
    def of_form(
        cls, variables: Variables, form: ParametricForm, run: int | None = None, step: float = 0.0
    ) -> "LawFunction":
        """Return the function of a form alone, whose summands then serve as the terms."""
        sides = zip(variables.lhs, form.sides)
        equations = [Equation(lhs, tuple(Term(text, 1.0) for text in side)) for lhs, side in sides]
        return cls(variables, equations, form, run, step)

    @cached_property
    def terms(self) -> list[list[Expr]]:
        """The terms of each equation, without their coefficients."""
        return [[self._parse(term.term) for term in equation.terms] for equation in self.equations]

    @cached_property
    def summands(self) -> list[list[Expr]]:
        """The terms of each equation times their coefficients, in the form's names if there is a form."""
        if self.form:
            return [list(map(self._parse, side)) for side in self.form.sides]
        return [
            [term.coefficient * expression for term, expression in zip(equation.terms, expressions)]
            for equation, expressions in zip(self.equations, self.terms)
        ]

    @cached_property
    def outputs(self) -> list[Expr]:
        """The function of the states that each observed column measures."""
        return list(map(self._parse, self.form.outputs)) if self.form else []

    @cached_property
    def estimates(self) -> Array:
        """The estimates: the form's, or else the coefficients of the equations' terms in their order."""
        if self.form:
            return np.array(self.form.values)
        return np.array([term.coefficient for equation in self.equations for term in equation.terms])

    @cached_property
    def variable_symbols(self) -> set[Symbol]:
        """The states, derivatives, inputs and coordinates that the law uses."""
        return self._all_symbols - self.named_values().keys()

    @cached_property
    def per_run_symbols(self) -> list[Symbol]:
        """The names in the equations and outputs whose values differ between runs."""
        if self.form is None:
            return []
        differing = (Symbol(name) for name, indices in self.form.places.items() if len(set(indices)) > 1)
        return [symbol for symbol in differing if symbol in self._all_symbols]

    @cached_property
    def state_derivatives(self) -> dict[Symbol, StateDerivative]:
        """The states and derivatives that the law uses, each as a state's index and derivative orders."""
        state_derivatives = {
            x: self.variables.state_derivative(x.name) for x in sorted(self.variable_symbols, key=str)
        }
        return {
            symbol: state_derivative
            for symbol, state_derivative in state_derivatives.items()
            if state_derivative is not None
        }

    @cached_property
    def inputs(self) -> list[str]:
        """The names of the inputs that the law uses."""
        return [name for name in self.variables.inputs if Symbol(name) in self.variable_symbols]

    def named_values(self, fitted_values: Array | None = None) -> dict[Symbol, Array]:
        """Return the value of each of the form's names. A law without a form has none."""
        if self.form is None:
            return {}
        if self.run is None and fitted_values is None:
            return {Symbol(name): np.array(mean) for name, mean in self.form.means.items()}
        values = self.estimates if fitted_values is None else fitted_values
        return {Symbol(name): values[indices[self.run or 0]] for name, indices in self.form.places.items()}

    def rates(self, values: Mapping[Symbol, Array], fitted_values: Array | None = None) -> Array:
        """Return the right-hand sides (equations, ...) at these values of the variables.

        All values have one shape, and each fitted value broadcasts against it.
        """
        evaluate = self._evaluator(values, fitted_values)
        coefficients = iter(self.estimates if fitted_values is None else fitted_values)
        rates = np.zeros((len(self.terms), *evaluate.shape))
        with np.errstate(all="ignore"):
            for i, side in enumerate(self.summands if self.form else self.terms):
                for term in side:
                    rates[i] += evaluate(term) if self.form else next(coefficients) * evaluate(term)
            if self.form and not np.isfinite(rates).all():  # an absent term is zero, defined or not
                for i, side in enumerate(self.summands):
                    rates[i] = sum(np.where(evaluate(self._amplitudes[x]) == 0, 0, evaluate(x)) for x in side)
        return rates

    def output_values(self, values: Mapping[Symbol, Array], fitted_values: Array | None = None) -> Array:
        """Return the outputs (outputs, ...), for arguments like those of `rates`."""
        return self._evaluator(values, fitted_values).matrix(self.outputs)

    def with_estimates(self, estimates: Array) -> "LawFunction":
        """Return the law of this run with other estimates, less a form's summands that they make zero."""
        if self.form is None:
            values = iter(estimates.tolist())
            sides = (tuple(Term(t.term, next(values)) for t in equation.terms) for equation in self.equations)
            return replace(self, equations=list(map(Equation, self.variables.lhs, sides)))
        evaluate = Evaluator({Symbol(self.variables.axes[0]): np.zeros(()), **self.named_values(estimates)})
        kept = [
            [text for text, x in zip(texts, side) if evaluate(self._amplitudes[x]) != 0]
            for texts, side in zip(self.form.sides, self.summands)
        ]
        form = replace(self.form, sides=kept, values=estimates.tolist())
        return self.of_form(self.variables, form, self.run or 0, self.step)

    def draw_estimates(
        self, covariance: Array, count: int, rng: np.random.Generator, centre: Array | None = None
    ) -> Array:
        """Return draws (estimates, count) about θ, the estimates or else `centre`, with normal errors e.

        Most become θ + e. Values that act together in a summand that is no polynomial, as V and K do in
        V·x/(K + x), become θ·exp(e/θ) unless their errors exceed them. That is the same to first order, but
        they vary by factors and keep their signs.
        """
        estimates = self.estimates if centre is None else centre
        if len(estimates) == 0:
            return np.zeros((0, count))
        deviations = np.sqrt(covariance.diagonal().clip(0))
        divisors = np.where(deviations == 0, 1.0, deviations)
        correlation = covariance / np.outer(divisors, divisors)
        errors = deviations * rng.multivariate_normal(
            0 * deviations, correlation, count, check_valid="ignore"
        )
        is_lognormal = self._act_together & (deviations < np.abs(estimates))
        factors = np.exp(is_lognormal * errors / np.where(is_lognormal, estimates, 1))
        return np.where(is_lognormal, estimates * factors, estimates + errors).T

    @cached_property
    def _amplitudes(self) -> dict[Expr, Expr]:
        """The factor of each summand that has no variable in it."""
        summands = (summand for side in self.summands for summand in side)
        return {x: x.as_independent(*self.variable_symbols, as_Add=False)[0] for x in summands}

    @cached_property
    def _act_together(self) -> Array:
        """Whether each fitted value stands with another one in a summand that is no polynomial."""
        together = np.zeros(len(self.estimates), bool)
        if self.form is None:
            return together
        index_of = self.named_values(np.arange(len(together)))
        for side in self.summands:
            for summand in side:
                names = summand.free_symbols & index_of.keys()
                if len(names) > 1 and not summand.is_polynomial():
                    together[[index_of[name] for name in names]] = True
        return together

    @cached_property
    def _all_symbols(self) -> set[Symbol]:
        # A written term whose coefficient is zero is missing from `terms`, but is among the summands.
        groups = (*self.summands, self.outputs)
        return set().union(*(expression.free_symbols for group in groups for expression in group))

    def _parse(self, text: str) -> Expr:
        return parse_term(text, self.variables, self.form.places if self.form else ())

    def _evaluator(self, values: Mapping[Symbol, Array], fitted_values: Array | None) -> Evaluator:
        """Return an evaluator at these values, in which the form supplies the names that they lack."""
        named = {x: value for x, value in self.named_values(fitted_values).items() if x not in values}
        return Evaluator({**values, **named})
