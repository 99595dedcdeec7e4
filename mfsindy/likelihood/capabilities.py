"""What only some back ends can do. `discovery` asks for each with `isinstance`."""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass

from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, Likelihood
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.statistics import Statistic
from mfsindy.model.measurement.sharing import Sharing


class TiesLevels(Likelihood):
    """It can use a lower fidelity level: its samples, or its initial and boundary conditions as a prior."""

    @classmethod
    @abstractmethod
    def boundary_kinds(cls, problem: Problem) -> list[str]:
        """Return the values that `Sharing.boundary` can take for this problem, the most usual first."""

    @property
    @abstractmethod
    def sharing(self) -> Sharing:
        """What this likelihood assumes to be shared with the lower level."""

    @abstractmethod
    def with_sharing(self, sharing: Sharing, fit: Fit) -> tuple["TiesLevels", Fit] | None:
        """Return the likelihood under another assumption and the law refitted, or None if it is too large."""

    @property
    @abstractmethod
    def covers_all_samples(self) -> bool:
        """Whether `conditional_deviance` is of all samples, and so comparable with another instance's."""

    @abstractmethod
    def conditional_deviance(self, fit: Fit) -> float:
        """Return -2 log p(top level's samples | lower levels' samples), which compares assumptions."""


class AdaptsPrior(Likelihood):
    """What a useless term gains by chance depends on the residuals, so its penalties follow a fit."""

    @abstractmethod
    def with_prior_for(self, fit: Fit) -> Likelihood:
        """Return the same likelihood, with the penalties for a search near this fit."""

    @abstractmethod
    def prior_suits(self, fit: Fit) -> bool:
        """Return whether the present penalties are close to those that `with_prior_for` would set."""


class ChoosesNoise(Likelihood):
    """Each of its fits has a noise model of its own, which competes with the terms to explain the data."""

    @abstractmethod
    def with_best_noise(self, fit: Fit) -> Fit:
        """Return the fit with the kinds of noise that suit its law; the same object if it has them."""

    @abstractmethod
    def with_stricter_noise(self, fit: Fit) -> list[Fit]:
        """Return starts for the same law without the kinds of noise that could absorb a missing term."""

    @abstractmethod
    def has_few_samples(self, fit: Fit) -> bool:
        """Return whether there are so few samples for each coefficient that a misfit passes for noise."""

    @abstractmethod
    def with_reml_noise(self, fit: Fit) -> Fit:
        """Return the fit with its noise estimated by restricted maximum likelihood, where that matters."""


class CountsDegreesOfFreedom(Likelihood):
    """Its deviance omits how freely the field can follow the noise, which depends on the PDE's order."""

    @abstractmethod
    def derivative_orders(self, fit: Fit) -> Hashable:
        """Return each equation's order in space. Laws with the same orders need no correction."""

    @abstractmethod
    def effective_degrees_of_freedom(self, fit: Fit) -> float:
        """Return the trace of the field's hat matrix, to be added to the deviance between orders."""

    @abstractmethod
    def chance_gain(self, degrees_of_freedom: float) -> float:
        """Return two standard deviations of the deviance that so many degrees of freedom gain by chance."""


class ComparesDistantLaws(Likelihood):
    """Its mesh or weights suit one law, so a law with other derivatives needs a comparison of its own."""

    @abstractmethod
    def compare(self, best: Fit, other: Fit, wald: float) -> tuple[Statistic, Fit] | None:
        """Return the test that another law has a higher deviance than the best one, and that law's fit.

        The other law replaces a term whose Wald statistic is `wald`. If it is far worse, the comparison is
        abandoned and None is returned.
        """


@dataclass(frozen=True)
class TrialQuadratic:
    """The sum of squares constant + |target - root c|² for one equation, with the others refitted.

    c holds the equation's free coefficients, followed by those of further terms that are on trial.
    """

    design: Array
    response: Array
    constant: float
    samples: int
    log_determinant: float  # the part of the deviance that is not the sum of squares


class FollowsPaths(Likelihood):
    """Each of its fits has a path of the states through time, along which any function can be tried."""

    @property
    @abstractmethod
    def can_add_terms(self) -> bool:
        """Whether the library may still gain terms."""

    @abstractmethod
    def with_problem(self, problem: Problem) -> Likelihood:
        """Return the likelihood for a library that has gained terms. Deviances stay comparable."""

    @abstractmethod
    def with_parameters(self, fit: Fit, parameters: Array, held: Array) -> Fit:
        """Return a rough fit from other nonlinear parameters, of which those at the indices `held` stay.

        It keeps the fit's noise, so the two deviances differ by the sum of squares alone.
        """

    @abstractmethod
    def variables_on_path(self, fit: Fit) -> dict[Symbol, Array]:
        """Return the values of the states, the inputs and time at the points where the law is evaluated."""

    @abstractmethod
    def paths_to_try(self, fit: Fit) -> list[Fit]:
        """Return the fit and, if its noise lets its path stray from the samples, one that follows them."""

    @abstractmethod
    def known_terms_only(self, fit: Fit) -> Fit:
        """Return a start with only the known terms, on the surrogates' path, with noise like the fit's."""

    @abstractmethod
    def trial_quadratics(self, fit: Fit, row: int, columns: Array) -> list[TrialQuadratic]:
        """Return one equation's quadratic with further terms, given as columns (terms, points on the path).

        The first is under the fit's noise. If that has process noise, a second one is without it.
        """


class HasFixedWeights(Likelihood):
    """Its residuals are weighted for one reference law, so its deviance is an exact quadratic."""

    @classmethod
    @abstractmethod
    def is_smooth_with_white_noise(cls, problem: Problem) -> bool:
        """Return whether the samples look like a smooth field with white noise, and exact inputs."""

    @abstractmethod
    def weighted_for(self, fit: Fit, *, rough: bool) -> "HasFixedWeights":
        """Return the likelihood with this reference law. Rough weights are quicker, but overstate gains."""

    @abstractmethod
    def with_problem(self, problem: Problem, fit: Fit) -> "HasFixedWeights":
        """Return the likelihood for another library, with rough weights for a fit in that library."""

    @abstractmethod
    def for_score_test(self, problem: Problem, fit: Fit) -> "HasFixedWeights":
        """Return the likelihood for a score test of the problem's free terms, with the fit as the null."""
