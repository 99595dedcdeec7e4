"""The interface between the back ends, which compute, and `discovery`, which decides.

The model is

    law            u_t = Φ(u, inputs; p) c + process noise
    measurement    y = h(u; p) + measurement noise

with states u, candidate terms Φ, coefficients c and nonlinear parameters p. A law is a choice of the
coefficients that are not zero, its support. Its deviance is -2 log p(y | c, p) with u integrated out.
What only some back ends can do is in `capabilities`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Self

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.estimate import Estimate
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.quadratic import Quadratic, Support
from mfsindy.likelihood.statistics import ResidualSummary
from mfsindy.model.candidates.library import Library
from mfsindy.model.prior import Prior
from mfsindy.tuning import DRAWS, FIT_STEPS


class Breakdown(ArithmeticError):
    """A numerical breakdown of the joint fit, such as a matrix that cannot be factorised."""


@dataclass(frozen=True, eq=False)
class Fit:
    """One law with values for its coefficients and parameters, and the states that go with them."""

    support: Support
    coefficients: Array  # (rows, terms), the known ones included
    latent: Any  # the back end's own unknowns: the states between the samples, and the noise
    deviance: float = np.inf  # up to a constant, and without the prior's penalty
    converged: bool = False
    noise_kinds: frozenset[str] = frozenset()  # besides white noise
    parameters: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)  # see ParameterLayout

    @property
    def theta(self) -> Array:
        """The flattened coefficients, followed by the nonlinear parameters."""
        return np.concatenate([self.coefficients.ravel(), self.parameters])

    def with_theta(self, values: Array) -> Self:
        """Return the same fit with other `values`."""
        coefficients, parameters = np.split(values, [self.coefficients.size])
        return replace(
            self, coefficients=coefficients.reshape(self.coefficients.shape), parameters=parameters
        )

    def estimated_indices(self, problem: Problem) -> Array:
        """Return the indices of the `values` that are estimated: the support, then the law's parameters."""
        if not len(self.parameters):
            return np.array(self.support, int)
        parameters = problem.layout.indices(problem.library.parameters_of(self.support))
        return np.concatenate([self.support, self.coefficients.size + parameters]).astype(int)


@dataclass(frozen=True)
class TermSizes:
    """The sizes of the terms and of the left-hand sides, as functions evaluated on the fitted states."""

    gram_root: Array  # (terms, terms); rootᵀ root holds the mean product of each pair of terms
    rate_sizes: Array  # (rows,) the root mean square of each left-hand side


class SearchEffort(IntEnum):
    """Which starting laws a back end is fast enough to try. Each level includes those before it."""

    SPARSE_STARTS = 1  # sparse regressions on the surrogates
    DENSE_STARTS = 2  # backward elimination from laws with many terms
    REPLACED_TERMS = 3  # for each term of the best law, the best simple law without it
    SINGLE_TERMS = 4  # each linear term alone, which a field with few samples needs


SearchStep = Callable[["Likelihood", Sequence[Fit]], tuple["Likelihood", list[Fit]]]
"""Continues model selection from some fits. It returns its last likelihood and the best fits, best first."""


class Likelihood(ABC):
    """The likelihood of any law in a library, on one discretisation.

    Deviances can only be compared if they come from the same instance.
    """

    @classmethod
    @abstractmethod
    def from_data(
        cls, problem: Problem, laws: Sequence[Array], rng: np.random.Generator
    ) -> tuple["Likelihood", list[Fit]]:
        """Return a first likelihood, and rough fits of some of the laws' coefficients, best first."""

    @property
    @abstractmethod
    def problem(self) -> Problem:
        """The data and the candidate terms."""

    @property
    def library(self) -> Library:
        """The candidate terms."""
        return self.problem.library

    @property
    @abstractmethod
    def prior(self) -> Prior:
        """The prior over laws, with its penalties corrected for this back end's effective sample size."""

    @property
    @abstractmethod
    def search_effort(self) -> SearchEffort:
        """How many starting laws this likelihood is fast enough to try."""

    @abstractmethod
    def initial_fit(self, coefficients: Array, like: Fit) -> Fit:
        """Return a rough fit of a law that may be far from all fits so far, the best of which is `like`."""

    @abstractmethod
    def fit(self, start: Fit, *, steps: int = FIT_STEPS, abandon_above: float = np.inf) -> Fit:
        """Return the maximum-likelihood fit of the start's terms, as far as so many steps reach it.

        The fit is returned unfinished once its deviance is not expected to fall below `abandon_above`.
        """

    @abstractmethod
    def quadratic(self, fit: Fit, chosen: Array, refitted: Array) -> Quadratic:
        """Return the quadratic approximation of the deviance near a fit, as a function of the coefficients.

        `chosen` indexes the flattened coefficients that may vary. The library's nonlinear parameters with
        the indices `refitted` are profiled out, and the others are held.
        """

    @abstractmethod
    def covariance(self, fit: Fit) -> Array:
        """Return the inverse of the information matrix, for the values at `fit.fitted_indices`."""

    @abstractmethod
    def term_sizes(self, fit: Fit) -> TermSizes:
        """Return the sizes of all terms on the fit's states."""

    @abstractmethod
    def resolution(self, fit: Fit, contributions: Array, *, is_fitted: bool) -> Array:
        """Return the least contribution (rows, terms) that is not explained by the mesh or the instrument.

        `contributions` are the fractions of the rate that would be lost without each of the law's terms.
        Unless `is_fitted`, only the fit's coefficients are up to date, and not its states.
        """

    @abstractmethod
    def refined(self, fits: Sequence[Fit], search: SearchStep) -> tuple["Likelihood", list[Fit]]:
        """Return the final likelihood, whose mesh and weights suit the best law, and its best fits.

        A better mesh may favour another law, so `search` is called again after each change.
        """

    @abstractmethod
    def residuals(self, fit: Fit) -> ResidualSummary:
        """Return the statistics of what the law leaves unexplained."""

    @abstractmethod
    def estimate(
        self,
        fit: Fit,
        rng: np.random.Generator,
        *,
        law_fits: bool,
        competitors: Sequence[Fit] = (),
        draws: int = DRAWS,
    ) -> Estimate:
        """Return the final values and their covariance, the noise, and the states with posterior draws.

        If `law_fits`, the law may be used to test further assumptions, such as periodic boundaries. The
        states of the `competitors` are kept too, for choosing where to measure next.
        """
