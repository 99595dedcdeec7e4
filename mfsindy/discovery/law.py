"""A fitted law (a system of differential equations), and standard errors by the delta method.

Each row of the coefficients is one right-hand side, Σ coefficient · term, over the terms that the library
lists. A term may contain nonlinear parameters, such as K in x/(K + x), and a parameter may have its own value
in each run (experiment). θ is the flattened coefficients followed by those parameters. "The estimates" are
the entries of θ that were estimated, as opposed to known or zero.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.problem import Problem
from mfsindy.model.candidates.library import Library
from mfsindy.model.parameters import Parameter, ParameterLayout
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative
from mfsindy.tuning import DECISIVE_SCORE_GAP


@dataclass(frozen=True)
class FittedLaw:
    """The coefficients of a library's terms and the nonlinear parameters inside them, with a covariance.

    The covariance of the estimates is `covariance + undetermined @ undetermined.T`. The columns of
    `undetermined` are the directions that the data does not determine, and `covariance` holds them fixed.
    """

    library: Library
    parameter_layout: ParameterLayout  # where each parameter stands in `parameters`
    coefficients: Array  # (rows, terms)
    parameters: Array
    estimated_indices: Array  # of the estimates in θ
    covariance: Array | None = None  # (estimates, estimates)
    undetermined: Array | None = None  # (estimates, directions)
    # The places among the estimates of the parameters that a profile likelihood has shown to be undetermined,
    # although the covariance does not.
    unbounded: tuple[int, ...] = ()

    @classmethod
    def of(
        cls, problem: Problem, fit: Fit, covariance: Array | None = None, undetermined: Array | None = None
    ) -> "FittedLaw":
        """Return the law of a fit."""
        indices = fit.estimated_indices(problem)
        library, layout = problem.library, problem.parameter_layout
        return cls(library, layout, fit.coefficients, fit.parameters, indices, covariance, undetermined)

    @classmethod
    def from_coefficients(cls, problem: Problem, coefficients: Array) -> "FittedLaw":
        """Return the law with these coefficients and the problem's initial parameters, but no covariance."""
        parameters = problem.parameter_layout.padded_with_starting_values(problem.initial_parameters)
        fit = Fit(problem.library.support(coefficients), coefficients, latent=None, parameters=parameters)
        return cls.of(problem, fit)

    @cached_property
    def support(self) -> Array:
        """The indices of the estimated coefficients, among the flattened coefficients."""
        return self.estimated_indices[self.estimated_indices < self.coefficients.size]

    @cached_property
    def used_parameters(self) -> list[Parameter]:
        """The library's nonlinear parameters that this law has."""
        return [self.library.parameters[k] for k in self.library.parameters_of(self.support.tolist())]

    @cached_property
    def standard_errors(self) -> Array:
        """The standard errors of the estimates, including the part from the undetermined directions."""
        assert self.covariance is not None
        if self.undetermined is None:
            return np.sqrt(self.covariance.diagonal())
        return np.sqrt(self.covariance.diagonal() + np.sum(self.undetermined**2, 1))

    def parameter_index(self, symbol: Symbol, run: int = 0) -> int:
        """Return the place in `parameters` of a parameter's value in a run."""
        return int(self.parameter_layout.by_symbol(np.arange(len(self.parameter_layout)), run)[symbol])

    def parameter_gradient(self, symbol: Symbol, run: int = 0) -> Array:
        """Return the gradient of a parameter with respect to the estimates, which is a unit vector."""
        index = self.coefficients.size + self.parameter_index(symbol, run)
        return (self.estimated_indices == index).astype(float)

    def with_unbounded(self, indices: Iterable[int]) -> "FittedLaw":
        """Return the law in which these entries of `parameters` have no standard error."""
        unbounded = []
        for index in indices:
            is_entry = self.estimated_indices == self.coefficients.size + index
            if self.standard_error(self.parameters[index], is_entry.astype(float)) is not None:
                unbounded.append(int(is_entry.argmax()))
        return replace(self, unbounded=tuple(unbounded))

    def standard_error(self, value: float, gradient: Array) -> float | None:
        """Return the standard error of a function of the estimates, given its value and gradient.

        It is None if the function is not determined: if it has an `unbounded` parameter, or if the
        undetermined directions give it an error above both its value and the rest of its error.
        """
        if self.covariance is None or gradient[list(self.unbounded)].any():
            return None
        conditional = float(np.sqrt(max(gradient @ self.covariance @ gradient, 0)))
        if self.undetermined is None:
            return conditional
        undetermined_error = float(np.linalg.norm(gradient @ self.undetermined))
        if undetermined_error > max(abs(value), conditional):
            return None
        return float(np.hypot(conditional, undetermined_error))

    def estimate(self, expression: Expr, run: int = 0) -> tuple[float, float | None]:
        """Return the value of a function of the parameters, and its standard error if it is determined."""
        value, gradient = self._value_and_gradient(expression, run)
        if expression.free_symbols & self._unidentified_under_null:
            return value, None
        return value, self.standard_error(value, gradient)

    def _value_and_gradient(self, expression: Expr, run: int) -> tuple[float, Array]:
        evaluate = Evaluator(self.parameter_layout.by_symbol(self.parameters, run))
        gradients = [
            evaluate(partial_derivative(expression, symbol)) * self.parameter_gradient(symbol, run)
            for symbol in expression.free_symbols
        ]
        return float(evaluate(expression)), np.sum(gradients, 0)

    @cached_property
    def _unidentified_under_null(self) -> set[Symbol]:
        """The parameters that only occur inside terms whose amplitudes may be zero.

        A term's amplitude is its factor that has only parameters, and its inner parameters are those in the
        other factor. In V·x/(K + x) the inner K means nothing if the amplitude V is 0, whatever K's variance.
        A profile likelihood can miss this, since K may have been chosen to fit the noise (Davies 1977).
        """
        library, parameters = self.library, {p.symbol for p in self.library.parameters}
        if not parameters or self.covariance is None:
            return set()
        unidentified, identified = set[Symbol](), set[Symbol]()
        # A parameter of a measured function of the states, or of an initial state, has no amplitude.
        for expression in (*library.outputs, *library.initial_states.values()):
            identified |= expression.free_symbols
        for j in np.flatnonzero(self.coefficients.any(0)):
            term = library.terms[j]
            amplitude, other_factor = term.as_independent(*term.free_symbols - parameters, as_Add=False)
            inner = other_factor.free_symbols & parameters
            identified |= amplitude.free_symbols & parameters
            if inner and amplitude.free_symbols and self._may_be_zero(amplitude, inner):
                unidentified |= inner
            else:
                identified |= inner
        return unidentified - identified

    def _may_be_zero(self, amplitude: Expr, inner: set[Symbol]) -> bool:
        """Return whether a Wald test, given the inner parameters, cannot tell the amplitude from zero.

        The test is conditional because an amplitude may be uncertain only together with an inner parameter,
        as A is with E in Arrhenius' law A·exp(-E/T).
        """
        assert self.covariance is not None
        varies_between_runs = bool(self.parameter_layout.random_effects)
        for run in range(self.parameter_layout.runs if varies_between_runs else 1):
            value, gradient = self._value_and_gradient(amplitude, run)
            gradients = np.array([gradient, *(self.parameter_gradient(x, run) for x in inner)])
            covariance = gradients @ self.covariance @ gradients.T
            standard_errors = np.sqrt(covariance.diagonal()).clip(1e-150)
            correlation = covariance / np.outer(standard_errors, standard_errors)
            # The fraction of the amplitude's variance that the inner parameters explain.
            explained = correlation[0, 1:] @ np.linalg.pinv(correlation[1:, 1:]) @ correlation[1:, 0]
            # The critical value grows with the inner parameters, since they were chosen to suit the data.
            critical_value = DECISIVE_SCORE_GAP * len(gradients)
            if value**2 > critical_value * (correlation[0, 0] - explained) * standard_errors[0] ** 2:
                return False
        return True


@dataclass(frozen=True)
class RunnerUp:
    """A law that came close to the best one."""

    law: FittedLaw
    delta_score: float  # -2 log of its posterior probability, minus the best law's
    probability: float = 0.0
