"""A fitted law, and the standard errors of functions of its parameters by the delta method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.problem import Problem
from mfsindy.model.candidates.library import Library
from mfsindy.model.parameters import Parameter, ParameterLayout
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative
from mfsindy.tuning import DECISIVE_SCORE_GAP, UNDETERMINED_ERROR_RATIO


@dataclass(frozen=True)
class FittedLaw:
    """The coefficients of a library's terms and the nonlinear parameters inside them, with their errors.

    The covariance of the fitted values is `covariance + undetermined @ undetermined.T`. The second part
    holds the directions that the data does not determine, and the first is conditional on those.
    """

    library: Library
    layout: ParameterLayout
    coefficients: Array  # (rows, terms)
    parameters: Array
    estimated_indices: Array  # among the flattened coefficients, followed by the parameters
    covariance: Array | None = None  # (fitted, fitted)
    undetermined: Array | None = None  # (fitted, directions)

    @classmethod
    def of(
        cls, problem: Problem, fit: Fit, covariance: Array | None = None, undetermined: Array | None = None
    ) -> "FittedLaw":
        """Return the law of a fit."""
        fitted = fit.estimated_indices(problem)
        library, layout = problem.library, problem.layout
        return cls(library, layout, fit.coefficients, fit.parameters, fitted, covariance, undetermined)

    @classmethod
    def from_coefficients(cls, problem: Problem, coefficients: Array) -> "FittedLaw":
        """Return the law with these coefficients and the problem's initial parameters, without errors."""
        parameters = problem.layout.with_starts(problem.initial_parameters)
        fit = Fit(problem.library.support(coefficients), coefficients, None, parameters=parameters)
        return cls.of(problem, fit)

    @cached_property
    def support(self) -> Array:
        """The flat indices of the fitted coefficients."""
        return self.estimated_indices[self.estimated_indices < self.coefficients.size]

    @cached_property
    def used_parameters(self) -> list[Parameter]:
        """The library's nonlinear parameters that this law has."""
        return [self.library.parameters[k] for k in self.library.parameters_of(self.support.tolist())]

    @cached_property
    def errors(self) -> Array:
        """The standard errors of the fitted values, those that are not determined included."""
        assert self.covariance is not None
        if self.undetermined is None:
            return np.sqrt(self.covariance.diagonal())
        return np.sqrt(self.covariance.diagonal() + np.sum(self.undetermined**2, 1))

    def parameter_index(self, symbol: Symbol, run: int = 0) -> int:
        """Return the place in `parameters` of a parameter's value in a run."""
        return int(self.layout.by_symbol(np.arange(len(self.layout)), run)[symbol])

    def parameter_gradient(self, symbol: Symbol, run: int = 0) -> Array:
        """Return the gradient of a parameter with respect to the fitted values, which is a unit vector."""
        index = self.coefficients.size + self.parameter_index(symbol, run)
        return (self.estimated_indices == index).astype(float)

    def error(self, value: float, gradient: Array) -> float | None:
        """Return the standard error of a function of the fitted values, or None if it is not determined."""
        if self.covariance is None:
            return None
        conditional = float(np.sqrt(max(gradient @ self.covariance @ gradient, 0)))
        if self.undetermined is None:
            return conditional
        rest = float(np.linalg.norm(gradient @ self.undetermined))
        if rest > max(abs(value), UNDETERMINED_ERROR_RATIO * conditional):
            return None
        return float(np.hypot(conditional, rest))

    def estimate(self, expression: Expr, run: int = 0) -> tuple[float, float | None]:
        """Return the value of a function of the parameters, and its standard error if it is determined."""
        value, gradient = self._value_and_gradient(expression, run)
        if expression.free_symbols & self._unidentified_under_null:
            return value, None
        return value, self.error(value, gradient)

    def _value_and_gradient(self, expression: Expr, run: int) -> tuple[float, Array]:
        evaluate = Evaluator(self.layout.by_symbol(self.parameters, run))
        gradients = [
            evaluate(partial_derivative(expression, x)) * self.parameter_gradient(x, run)
            for x in expression.free_symbols
        ]
        return float(evaluate(expression)), np.sum(gradients, 0)

    @cached_property
    def _unidentified_under_null(self) -> set[Symbol]:
        """The parameters that only occur inside terms whose amplitudes may be zero.

        In V·x/(K + x), K means nothing if V = 0, whatever its formal error says.
        """
        library, parameters = self.library, {p.symbol for p in self.library.parameters}
        if not parameters or self.covariance is None:
            return set()
        unidentified, identified = set[Symbol](), set[Symbol]()
        for expression in (*library.outputs, *library.initial_states.values()):
            identified |= expression.free_symbols
        for j in np.flatnonzero(self.coefficients.any(0)):
            term = library.terms[j]
            amplitude, shape = term.as_independent(*term.free_symbols - parameters, as_Add=False)
            inner = shape.free_symbols & parameters
            identified |= amplitude.free_symbols & parameters
            if inner and amplitude.free_symbols and self._may_be_zero(amplitude, inner):
                unidentified |= inner
            else:
                identified |= inner
        return unidentified - identified

    def _may_be_zero(self, amplitude: Expr, inner: set[Symbol]) -> bool:
        """Return whether a Wald test, given the inner parameters, cannot tell the amplitude from zero.

        It is conditional because Arrhenius' factor, for one, is only uncertain together with its exponent.
        """
        assert self.covariance is not None
        for run in range(self.layout.runs if self.layout.populations else 1):
            value, gradient = self._value_and_gradient(amplitude, run)
            gradients = np.array([gradient, *(self.parameter_gradient(x, run) for x in inner)])
            covariance = gradients @ self.covariance @ gradients.T
            errors = np.sqrt(covariance.diagonal()).clip(1e-150)
            correlation = covariance / np.outer(errors, errors)
            explained = correlation[0, 1:] @ np.linalg.pinv(correlation[1:, 1:]) @ correlation[1:, 0]
            # The critical value grows with the inner parameters, since they were chosen to suit the data.
            if (
                value**2
                > DECISIVE_SCORE_GAP * len(gradients) * (correlation[0, 0] - explained) * errors[0] ** 2
            ):
                return False
        return True


@dataclass(frozen=True)
class RunnerUp:
    """A law that came close to the best one."""

    law: FittedLaw
    delta_score: float  # its deviance plus penalty, less the best law's
