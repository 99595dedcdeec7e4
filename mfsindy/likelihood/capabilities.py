"""What only some implementations of the likelihood can do. Model selection asks for each with `isinstance`.

Some are required by the kind of data: `FollowsPaths` by a time series, `TiesLevels` by a lower fidelity
level, and `HasFixedWeights` by a PDE in weak form.

A law is a system of differential equations whose terms are chosen from a list, the library. A fit holds one
law's coefficients and nonlinear parameters, with its states and noise; a rough fit need not have converged.
Its deviance is -2 log likelihood, and a gain is a fall in deviance. Selection minimises the deviance plus a
penalty for each term, which is -2 log of the prior probability. A term is free if selection may choose it.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, Likelihood
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.statistics import Statistic
from mfsindy.model.measurement.sharing import Sharing


class TiesLevels(Likelihood):
    """A likelihood that can also use a lower fidelity level, a data set less accurate than the top level.

    It can pool the samples of both levels in one fit. Or it can tie the levels, by taking the lower level's
    fitted initial and boundary conditions as a prior. A `Sharing` is one such assumption.
    """

    @classmethod
    @abstractmethod
    def boundary_kinds(cls, problem: Problem) -> list[str]:
        """Return the kinds of boundary condition that a tie can assume here, the most usual first."""

    @property
    @abstractmethod
    def sharing(self) -> Sharing:
        """What this likelihood assumes to be shared with the lower level."""

    @abstractmethod
    def with_sharing(self, sharing: Sharing, fit: Fit) -> tuple["TiesLevels", Fit] | None:
        """Return the likelihood under another assumption, and the law refitted under it.

        None is returned if that problem is too large to fit.
        """

    @property
    @abstractmethod
    def covers_all_samples(self) -> bool:
        """Whether `conditional_deviance` counts every sample, and so is comparable between instances."""

    @abstractmethod
    def conditional_deviance(self, fit: Fit) -> float:
        """Return -2 log p(top level's samples | lower levels' samples), to compare assumptions by."""


class AdaptsPrior(Likelihood):
    """A likelihood whose penalties are set for a given fit.

    The reason is that a useless term's gain by chance depends on the fit's residuals.
    """

    @abstractmethod
    def with_prior_for(self, fit: Fit) -> Likelihood:
        """Return the same likelihood, with the penalties for a search near this fit."""

    @abstractmethod
    def prior_suits(self, fit: Fit) -> bool:
        """Return whether the present penalties are close to those that `with_prior_for` would set."""


class ChoosesNoise(Likelihood):
    """A likelihood that chooses each fit's noise model, which competes with the terms to explain the data."""

    @abstractmethod
    def with_best_noise(self, fit: Fit) -> Fit:
        """Return the fit with the noise model that suits its law, or the same object if nothing changes."""

    @abstractmethod
    def with_stricter_noise(self, fit: Fit) -> list[Fit]:
        """Return starting fits for the same law with stricter noise models.

        A stricter model lacks parts, such as process noise, that could absorb the effect of a missing term.
        """

    @abstractmethod
    def has_few_samples(self, fit: Fit) -> bool:
        """Return whether there are so few samples for each coefficient that a misfit passes for noise."""

    @abstractmethod
    def with_reml_noise(self, fit: Fit) -> Fit:
        """Return the fit with its noise estimated by restricted maximum likelihood, where that matters."""


class CountsDegreesOfFreedom(Likelihood):
    """A likelihood whose deviance omits how freely a PDE's fitted solution can follow the noise.

    That freedom depends on the PDE's order, so laws of different orders need a correction to be compared.
    """

    @abstractmethod
    def derivative_orders(self, fit: Fit) -> Hashable:
        """Return the order of each equation's highest space derivative."""

    @abstractmethod
    def effective_degrees_of_freedom(self, fit: Fit) -> float:
        """Return the correction to add to the deviance: the trace of the fitted solution's hat matrix."""

    @abstractmethod
    def chance_gain(self, degrees_of_freedom: float) -> float:
        """Return two standard deviations of the deviance that so many degrees of freedom gain by chance."""


class ComparesDistantLaws(Likelihood):
    """A likelihood whose mesh, or whose weights of the residuals, have been chosen to suit one law.

    A distant law, one with other derivatives, therefore needs a comparison of its own.
    """

    @abstractmethod
    def compare(self, best: Fit, other: Fit, wald: float) -> tuple[Statistic, Fit] | None:
        """Return the test that another law has a higher deviance than the best one, and that law's fit.

        The other law replaces a term of the best law, and `wald` is that term's Wald statistic. If the other
        law is far worse, the comparison is abandoned and None is returned.
        """


@dataclass(frozen=True)
class TrialQuadratic:
    """The sum of squares constant + |response - design c|² for one equation, with the others refitted.

    c holds the coefficients of the equation's free terms, followed by those of new terms that are on trial.
    """

    design: Array
    response: Array
    constant: float
    samples: int  # their number
    log_determinant: float  # the part of the deviance that is not the sum of squares


@dataclass(frozen=True)
class PastPath:
    """The variables along a fit's path, with the states at each time estimated from earlier samples alone."""

    values: Mapping[Symbol, Array]  # (points,) of the states, the inputs, time and the nonlinear parameters
    segment: Array  # (points,) in order of time, the number of the stretch with an initial state of its own


@dataclass(frozen=True)
class ForceRegression:
    """A regression of a fit's whitened residuals on forces, which are added to one equation's right side.

    The coefficients of the other equations and the nonlinear parameters are integrated out. With the scale of
    the noise profiled out, the deviance is log_determinant + degrees_of_freedom · log |response - design
    weights|².
    """

    design: Array
    response: Array
    degrees_of_freedom: int
    log_determinant: float
    bias: Array  # (estimates, forces) how each force would move the law's estimates, if the law ignored it


class HeldFit(ABC):
    """A fit with its noise fixed, and perhaps one nonlinear parameter: a point of a profile likelihood."""

    @property
    @abstractmethod
    def parameters(self) -> Array:
        """The nonlinear parameters."""

    @property
    @abstractmethod
    def deviance(self) -> float:
        """The deviance, which can only be compared with those of the fits that have come from this one."""

    @abstractmethod
    def variances(self) -> Array:
        """Return the variance of each estimate by the curvature of that deviance, with nothing held."""

    @abstractmethod
    def refitted(self) -> "HeldFit":
        """Return the fit at the minimum over all that is not held."""

    @abstractmethod
    def moved(self, index: int, value: float) -> "HeldFit":
        """Return the refit that holds this entry of `parameters` at a nearby value, or raise `Breakdown`."""


class FollowsPaths(Likelihood):
    """A likelihood whose fits have a path: the fitted trajectory of the states through time.

    Any function of the states can be evaluated along the path, and so be tried as a new term.
    """

    @property
    @abstractmethod
    def can_add_terms(self) -> bool:
        """Whether terms may still be added to the library."""

    @abstractmethod
    def with_problem(self, problem: Problem) -> Likelihood:
        """Return the likelihood for a library with added terms. Deviances stay comparable."""

    @abstractmethod
    def rough_fit_from_parameters(self, fit: Fit, parameters: Array, held: Array) -> Fit:
        """Return a rough fit that starts from other nonlinear parameters, and holds those at `held` fixed.

        It keeps the given fit's noise, so the two deviances differ by the sum of squares alone.
        """

    @abstractmethod
    def held_fit(self, fit: Fit) -> HeldFit:
        """Return the fit as the point from which the profile likelihoods of its parameters are traced."""

    @abstractmethod
    def variables_on_path(self, fit: Fit) -> dict[Symbol, Array]:
        """Return the values of the states, the inputs and time at the points where the law is evaluated."""

    @abstractmethod
    def paths_to_try(self, fit: Fit) -> list[Fit]:
        """Return the fit and, if its noise lets its path stray from the samples, a fit that follows them."""

    @abstractmethod
    def known_terms_only(self, fit: Fit) -> Fit:
        """Return a starting fit that has only the terms with known coefficients.

        Its path is that of the smoothed samples, and its noise is like the given fit's.
        """

    @abstractmethod
    def trial_quadratics(self, fit: Fit, row: int, columns: Array) -> list[TrialQuadratic]:
        """Return one or two sums of squares for the equation `row`, with new terms on trial.

        `columns` (new terms, points on the path) holds those terms' values. The first sum of squares is under
        the fit's noise model. If that model has process noise, a second one is without the process noise.
        """

    @abstractmethod
    def past_path(self, fit: Fit) -> PastPath:
        """Return the variables from which a force may be computed without a look at later samples."""

    @abstractmethod
    def force_regressions(self, fit: Fit, row: int, columns: Array) -> Iterator[ForceRegression]:
        """Yield regressions on forces in the equation `row`, given as `columns` (forces, points on the path).

        The first is under the fit's noise. Any others have less of the noise that could absorb a force.
        """


class HasFixedWeights(Likelihood):
    """A likelihood that weights the residuals of every law by their covariance under one reference law.

    Its deviance is therefore exactly quadratic in the coefficients. Rough weights are an approximation that
    is quicker, but overstates gains.
    """

    @classmethod
    @abstractmethod
    def is_smooth_with_white_noise(cls, problem: Problem) -> bool:
        """Return whether the samples look like smooth states plus white noise, with noise-free inputs."""

    @abstractmethod
    def weighted_for(self, fit: Fit, *, rough: bool) -> "HasFixedWeights":
        """Return the likelihood with the fit's law as the reference law."""

    @abstractmethod
    def with_problem(self, problem: Problem, fit: Fit) -> "HasFixedWeights":
        """Return the likelihood for another library, with rough weights for a fit in that library."""

    @abstractmethod
    def for_score_test(self, problem: Problem, fit: Fit) -> "HasFixedWeights":
        """Return the likelihood for Rao's score test of the free terms, with the fit as null hypothesis."""
