"""What the search sees of a series' likelihood besides, since each of its fits has a path."""

from abc import abstractmethod
from dataclasses import dataclass

from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, Likelihood, Problem


@dataclass(frozen=True)
class Trial:
    """The sum of squares floor + |target - root c|², with the rest of the law refitted.

    c holds one row's free coefficients, and then those of further terms that are on trial.
    """

    root: Array
    target: Array
    floor: float
    samples: int
    rest: float  # of the deviance


class PathLikelihood(Likelihood):
    @property
    @abstractmethod
    def can_widen(self) -> bool:
        """Whether the library may still gain terms."""

    @abstractmethod
    def with_numbers(self, fit: Fit, numbers: Array, held: Array) -> Fit:
        """A rough fit from other numbers, of which those in the `held` slots stay.

        Its deviance differs from the fit's by the misfit alone, under the same noise.
        """

    @abstractmethod
    def along(self, fit: Fit) -> dict[Symbol, Array]:
        """The variables, at the points where the law is taken."""

    @abstractmethod
    def paths_to_try(self, fit: Fit) -> list[Fit]:
        """It, and the same law on a path that follows the samples, if its noise lets its own stray."""

    @abstractmethod
    def afresh(self, fit: Fit) -> Fit:
        """Only the known terms, along the surrogates' path and with noise like the fit's; not fitted."""

    @abstractmethod
    def trials(self, fit: Fit, row: int, columns: Array) -> list[Trial]:
        """Under its own noise, and without what could have swallowed a term. Columns are (k, points)."""

    @abstractmethod
    def with_problem(self, problem: Problem) -> "Likelihood":
        """For a library that has gained terms, with the same deviances."""
