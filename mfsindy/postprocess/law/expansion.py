"""From a fitted law to equations with plain terms, and the errors of their coefficients by the delta method.

A library's term may be an operator such as a Laplacian, may act in several equations, and may hold nonlinear
parameters. The user sees each equation as a sum of numbers times functions of the variables alone:
-V·S/(K + S) becomes the coefficient -V and the term S/(0.52 + S). Each such coefficient is a function g(θ) of
the estimates θ, so its variance is ∇gᵀ Cov(θ) ∇g.

A parameter that differs between runs enters by its mean. The runs are only a sample from a population, so
that mean also has a sampling error, spread / √runs, which is taken to be independent of θ.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.law import FittedLaw
from mfsindy.model.parameters import PER_RUN, Parameter
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative
from mfsindy.model.written import factors_by_term
from mfsindy.postprocess.law.coefficient_curves import CoefficientCurve
from mfsindy.postprocess.law.equations import Equation, Term, term_text
from mfsindy.tuning import AIC_PENALTY


@dataclass(frozen=True)
class DerivedValue:
    """A function g of the estimates, with what the delta method needs for its error."""

    value: float
    gradient: Array  # (estimates,)
    sampling_errors: Array  # (used parameters,) the change of g by one sampling error of each one's mean

    def __add__(self, other: "DerivedValue") -> "DerivedValue":
        return DerivedValue(
            self.value + other.value,
            self.gradient + other.gradient,
            self.sampling_errors + other.sampling_errors,
        )


@dataclass(frozen=True)
class Population:
    """The distribution of a parameter over the runs."""

    mean: DerivedValue
    spread: float  # the standard deviation
    is_lognormal: bool  # if so the mean is geometric, and the spread is the logarithms' times that mean


@dataclass(frozen=True)
class PlainTerm:
    """A coefficient times a function of the variables, in one equation."""

    equation: int
    column: int  # the index of the library's term that it comes from
    coefficient: DerivedValue
    function: Expr  # in which any nonlinear parameters are still symbols


@dataclass(frozen=True, eq=False)
class Expansion:
    """A fitted law, expanded into plain terms."""

    law: FittedLaw

    def equations(
        self,
        relative_sizes: Array | None = None,
        probabilities: Mapping[tuple[int, str], float] | None = None,
    ) -> tuple[Equation, ...]:
        """Return the equations.

        `relative_sizes` (equations, library's terms) gives each `Term.share`. `probabilities` are those of
        the terms that a law may lack, keyed as `Library.named_terms` does.
        """
        sides: list[list[Term]] = [[] for _ in self.law.library.variables.lhs]
        for term in self.terms:
            probability = None if probabilities is None else self._probability(term, probabilities)
            sides[term.equation].append(replace(self._shown(term, relative_sizes), probability=probability))
        return tuple(map(Equation, self.law.library.variables.lhs, map(tuple, sides)))

    @cached_property
    def terms(self) -> list[PlainTerm]:
        """The plain terms whose coefficients are not zero, those of varying coefficients first."""
        library = self.law.library
        coefficients = library.coefficients_by_state(self.law.coefficients).copy()
        terms: dict[tuple[int, Expr], PlainTerm] = {}
        for curve in self.curves:
            coefficients.flat[curve.indices] = 0
            e, j = divmod(curve.indices[0], len(library.terms))
            amplitude = self._without_sampling_error(*curve.amplitude)
            terms |= {(e, function): PlainTerm(e, j, amplitude, function) for function in curve.terms}
        for e, j in np.argwhere(coefficients).tolist():
            for summand, multiplier in library.summands[j].items():
                term = self._plain_term(e, j, coefficients[e, j], multiplier, summand)
                if earlier := terms.get((e, summand)):  # as u_xx may stand alone and in a Laplacian
                    term = PlainTerm(e, earlier.column, earlier.coefficient + term.coefficient, term.function)
                terms[e, summand] = term
        return [term for term in terms.values() if term.coefficient.value != 0]

    @cached_property
    def curves(self) -> list[CoefficientCurve]:
        """The coefficients that vary with position."""
        return [CoefficientCurve(self.law, varying) for varying in self.law.library.varying_coefficients]

    @property
    def gradients(self) -> Array:
        """The gradients (plain terms, estimates) of the equations' coefficients."""
        shape = (len(self.terms), len(self.law.estimated_indices))
        return np.reshape([term.coefficient.gradient for term in self.terms], shape)

    @property
    def covariance(self) -> Array | None:
        """The covariance of the equations' coefficients, or None if the law has no errors.

        For a coefficient without a standard error, it leaves out the directions that are not determined.
        """
        law = self.law
        if law.covariance is None:
            return None
        coefficients = [term.coefficient for term in self.terms]
        gradients = self.gradients
        shape = (len(coefficients), len(law.used_parameters))
        further_root = np.reshape([c.sampling_errors for c in coefficients], shape)
        if law.undetermined is not None:
            is_determined = np.array([self.error(c) is not None for c in coefficients], bool)
            further_root = np.hstack([further_root, is_determined[:, None] * gradients @ law.undetermined])
        return gradients @ law.covariance @ gradients.T + further_root @ further_root.T

    def error(self, derived: DerivedValue) -> float | None:
        """Return the standard error, the sampling of runs included, or None if it is not determined."""
        error = self.law.standard_error(derived.value, derived.gradient)
        if error is None:
            return None
        return float(np.hypot(error, np.linalg.norm(derived.sampling_errors)))

    @cached_property
    def parameter_symbols(self) -> set[Symbol]:
        """The symbols of all the library's nonlinear parameters."""
        return {parameter.symbol for parameter in self.law.library.parameters}

    @cached_property
    def means(self) -> dict[Symbol, DerivedValue]:
        """The value of each nonlinear parameter of the law, or its mean if it differs between runs."""
        law, means = self.law, {}
        for parameter in law.used_parameters:
            symbol = parameter.symbol
            if parameter.role == PER_RUN:
                means[symbol] = self.population(parameter).mean
            else:
                value = law.parameters[law.parameter_index(symbol)]
                means[symbol] = self._without_sampling_error(value, law.parameter_gradient(symbol))
        return means

    def population(self, parameter: Parameter) -> Population:
        """Return the distribution of a parameter that differs between runs.

        It is lognormal if the values have one sign, and that has a lower deviance than the normal
        distribution by more than Akaike's penalty.
        """
        law, runs = self.law, self.law.parameter_layout.runs
        values = law.parameters[[law.parameter_index(parameter.symbol, run) for run in range(runs)]]
        gradients = np.array([law.parameter_gradient(parameter.symbol, run) for run in range(runs)])
        logs = np.log(np.abs(values).clip(1e-300))
        geometric_mean = np.sign(values[0]) * np.exp(logs.mean())
        is_lognormal = bool(
            (values * geometric_mean > 0).all()
            and values.var() > logs.var() * geometric_mean**2 * np.exp(AIC_PENALTY / runs)
        )
        if is_lognormal:
            mean, variance = geometric_mean, (logs * geometric_mean).var()
            gradients = gradients * (geometric_mean / values)[:, None]
        else:
            mean, variance = values.mean(), values.var()
        # The fit shrinks the runs' values towards their mean. Their posterior variances make up for that.
        centred = gradients - gradients.mean(0)
        shrinkage = 0 if law.covariance is None else np.trace(centred @ law.covariance @ centred.T)
        spread = float(np.sqrt((runs * variance + shrinkage) / (runs - 1)))
        is_this_parameter = np.array([other is parameter for other in law.used_parameters])
        sampling_errors = spread / np.sqrt(runs) * is_this_parameter
        return Population(DerivedValue(float(mean), gradients.mean(0), sampling_errors), spread, is_lognormal)

    def _plain_term(self, e: int, j: int, coefficient: float, multiplier: float, summand: Expr) -> PlainTerm:
        """Return what multiplier · summand, a part of the library's term j, gives in equation e."""
        law, library = self.law, self.law.library
        rows, columns = np.divmod(law.support, len(library.terms))
        coefficient_gradient = np.zeros(len(law.estimated_indices))
        coefficient_gradient[: len(rows)] = library.stoichiometry[rows, e] * (columns == j)
        if library.has_parameter[j].any():
            constant, function = self._split_off_constant(summand)
        else:
            constant, function = sympy.S.One, summand
        factor = self._at_means(multiplier * constant)
        product = DerivedValue(
            float(coefficient * factor.value),
            factor.value * coefficient_gradient + coefficient * factor.gradient,
            coefficient * factor.sampling_errors,
        )
        return PlainTerm(e, j, product, function)

    def _split_off_constant(self, term: Expr) -> tuple[Expr, Expr]:
        """Return the factor without variables and the other one: exp(r) and x·exp(-x) for x·exp(r - x)."""
        factors = []
        for factor in sympy.Mul.make_args(term):
            exponent = (
                factors_by_term(factor.args[0], self.parameter_symbols) if factor.func is sympy.exp else {}
            )
            if sympy.S.One in exponent:
                factors.append(sympy.exp(exponent.pop(sympy.S.One)))
                factors.append(sympy.exp(sympy.Add(*(a * x for x, a in exponent.items()))))
            else:
                factors.append(factor)
        constant = sympy.Mul(*filter(self._is_constant, factors))
        return constant, sympy.Mul(*(factor for factor in factors if not self._is_constant(factor)))

    def _is_constant(self, expression: Expr) -> bool:
        """Return whether an expression holds nothing but numbers and nonlinear parameters."""
        return bool(expression.free_symbols <= self.parameter_symbols)

    def _without_sampling_error(self, value: float, gradient: Array) -> DerivedValue:
        return DerivedValue(float(value), gradient, np.zeros(len(self.law.used_parameters)))

    def _at_means(self, expression: Expr) -> DerivedValue:
        """Return a function of the nonlinear parameters at their means, with errors by the chain rule."""
        if expression.is_number:
            return self._without_sampling_error(float(expression), np.zeros(len(self.law.estimated_indices)))
        evaluate = Evaluator({x: np.array(mean.value) for x, mean in self.means.items()})
        partials = [
            (float(evaluate(partial_derivative(expression, x))), self.means[x])
            for x in expression.free_symbols
        ]
        return DerivedValue(
            float(evaluate(expression)),
            np.sum([partial * mean.gradient for partial, mean in partials], 0),
            np.sum([partial * mean.sampling_errors for partial, mean in partials], 0),
        )

    def _probability(self, term: PlainTerm, probabilities: Mapping[tuple[int, str], float]) -> float:
        """Return the probability of a plain term, which is 1 if every law has it."""
        library = self.law.library
        keys = library.named_terms([term.equation * len(library.terms) + term.column])
        keys = keys & {(term.equation, str(term.function))} or keys  # of an operator, just this summand
        if keys & library.named_terms(np.flatnonzero(library.forced | (library.fixed != 0)).tolist()):
            return 1.0
        # Round-off must not make a term that was chosen look like one that is known.
        return min(max(float(probabilities.get(key, 0.0)) for key in keys), math.nextafter(1, 0))

    def _shown(self, term: PlainTerm, relative_sizes: Array | None) -> Term:
        """Return a plain term as the user sees it. The parts of an operator divide its size equally."""
        relative_size = None
        if relative_sizes is not None:
            parts = sum((t.equation, t.column) == (term.equation, term.column) for t in self.terms)
            relative_size = float(relative_sizes[term.equation, term.column] / parts)
        function = self._with_values(term.function)
        if function is not term.function and function.has(sympy.exp):
            # SymPy rewrites exp(x + 1.5) as a number with many digits times exp(x).
            floats = function.atoms(sympy.Float)
            function = function.xreplace({x: sympy.Float(float(f"{float(x):.7g}")) for x in floats})
        return Term(term_text(function), term.coefficient.value, self.error(term.coefficient), relative_size)

    def _with_values(self, expression: Expr) -> Expr:
        """Return an expression with a number for each constant part, to the third digit of its error."""
        if not expression.free_symbols & self.parameter_symbols:
            return expression
        if self._is_constant(expression):
            derived = self._at_means(expression)
            error = self.error(derived)
            digits = 3 + math.floor(math.log10(abs(derived.value) / error + 1)) if error else 6
            return sympy.Float(float(f"{derived.value:.{min(digits, 15)}g}"))
        if expression.is_Add or expression.is_Mul:
            constant = expression.func(*filter(self._is_constant, expression.args))
            others = (x for x in expression.args if not self._is_constant(x))
            return expression.func(self._with_values(constant), *map(self._with_values, others))
        return expression.func(*map(self._with_values, expression.args))
