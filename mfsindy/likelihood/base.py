"""The interface to the likelihood of a differential equation. An implementation of it is a back end.

The back ends compute, and the package `discovery` decides. The model is

    law            u_t = Φ(u, inputs; p) c + process noise
    measurement    y = h(u; p) + measurement noise

with states u, terms Φ, coefficients c and nonlinear parameters p. The library lists the terms. c is stored as
an array (rows, terms), where a row is an equation, or a reaction that enters several equations. A law is a
choice of the coefficients to estimate, its support; the others are zero or known. Its deviance is
-2 log p(y | c, p) with u integrated out, and its penalty is -2 log of its prior probability. A rate is a
left-hand side u_t. A back end discretises u, for instance on a mesh, and may weight the law's residuals by
the inverse of their expected variance.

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
    """A numerical breakdown during a fit, such as a matrix that cannot be factorised."""


@dataclass(frozen=True, eq=False)
class Fit:
    """One law with estimates of its coefficients and parameters, and the states that go with them."""

    support: Support
    coefficients: Array  # (rows, terms), the known ones included
    latent: Any  # the back end's own unknowns: the states between the samples, and the noise's parameters
    deviance: float = np.inf  # up to a constant, and without the law's penalty
    converged: bool = False
    noise_kinds: frozenset[str] = frozenset()  # what the noise model has besides white noise, by name
    parameters: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)  # p

    @property
    def theta(self) -> Array:
        """θ: the flattened coefficients, followed by the nonlinear parameters."""
        return np.concatenate([self.coefficients.ravel(), self.parameters])

    def with_theta(self, theta: Array) -> Self:
        """Return the same fit with another θ."""
        coefficients, parameters = np.split(theta, [self.coefficients.size])
        return replace(
            self, coefficients=coefficients.reshape(self.coefficients.shape), parameters=parameters
        )

    def estimated_indices(self, problem: Problem) -> Array:
        """Return the indices of θ's estimated entries: the support, then the parameters that the law has."""
        if not len(self.parameters):
            return np.array(self.support, int)
        parameters = problem.parameter_layout.positions_of(problem.library.parameters_of(self.support))
        return np.concatenate([self.support, self.coefficients.size + parameters]).astype(int)


@dataclass(frozen=True)
class TermSizes:
    """How large the terms and the rates are, when they are evaluated on the fitted states."""

    gram_root: Array  # (terms, terms) a matrix R whose RᵀR holds the mean product of each pair of terms
    rate_sizes: Array  # (rows,) the root mean square of each rate


class SearchEffort(IntEnum):
    """Which starting laws a back end is fast enough to try. Each value includes those before it."""

    SPARSE_STARTS = 1  # sparse regressions on the smoothed samples
    DENSE_STARTS = 2  # backward elimination from laws with many terms
    REPLACED_TERMS = 3  # for each term of the best law, the best simple law without it
    SINGLE_TERMS = 4  # each linear term alone, which a PDE with few samples needs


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
        """Return a first likelihood, and rough fits of some of the laws, best first.

        Each of the `laws` is an array of starting coefficients. A rough fit need not have converged.
        """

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
        """Return a rough fit from coefficients that may be far from those of every fit so far.

        `like` is the best fit so far, from which the back end may take whatever else it needs to start.
        """

    @abstractmethod
    def fit(self, start: Fit, *, steps: int = FIT_STEPS, abandon_above: float = np.inf) -> Fit:
        """Return the maximum-likelihood fit of the start's law, after at most `steps` iterations.

        The fit is returned unfinished once its deviance is not expected to fall below `abandon_above`.
        """

    @abstractmethod
    def quadratic(self, fit: Fit, chosen: Array, refitted: Array) -> Quadratic:
        """Return the quadratic approximation of the deviance near a fit, as a function of the coefficients.

        `chosen` indexes the flattened coefficients that may vary. The nonlinear parameters at the
        indices `refitted` of `library.parameters` are profiled out, and the other parameters keep their
        values.
        """

    @abstractmethod
    def covariance(self, fit: Fit) -> Array:
        """Return the inverse of the information matrix, for the entries of θ at `fit.estimated_indices`."""

    @abstractmethod
    def term_sizes(self, fit: Fit) -> TermSizes:
        """Return the sizes of all terms on the fit's states."""

    @abstractmethod
    def resolution(self, fit: Fit, contributions: Array, *, is_fitted: bool) -> Array:
        """Return, for each coefficient (rows, terms), the least contribution that can be taken as real.

        A term's contribution is the fraction of the rate's root mean square that is lost if the other terms
        are refitted without it. `contributions` holds the fit's, so that only small terms are examined. A
        smaller one than is returned could be an error of the mesh or the measuring instrument. Unless
        `is_fitted`, only the fit's coefficients are up to date, and not its states.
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
        """Return the final θ and its covariance, the noise, and the states with `draws` posterior draws.

        `law_fits` says that no lack of fit was found, so that the law may be used to test further
        assumptions, such as periodic boundaries. The `competitors` are other laws that fit about as well.
        Their states are kept too, for choosing where to measure next.
        """
