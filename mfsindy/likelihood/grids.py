"""What the search sees of a grid's likelihood besides, since its weights are those of one law."""

from abc import abstractmethod

from mfsindy.likelihood.base import Fit, Likelihood, Problem


class GridLikelihood(Likelihood):
    @classmethod
    @abstractmethod
    def is_plain(cls, problem: Problem) -> bool:
        """Whether the samples look like a smooth field with white noise, and exact inputs."""

    @property
    @abstractmethod
    def error(self) -> float:
        """Of the law that it is weighted for, as a share of the rate in the worst equation."""

    @abstractmethod
    def weighted_for(self, fit: Fit, *, rough: bool) -> "GridLikelihood":
        """While `rough`, it is quicker, and overstates what a term is worth."""

    @abstractmethod
    def with_problem(self, problem: Problem, fit: Fit) -> "GridLikelihood":
        """For a library with other terms, roughly weighted for a fit in that."""

    @abstractmethod
    def testing(self, problem: Problem, fit: Fit) -> "GridLikelihood":
        """Weighted for that law, with moments of the free terms alone: a score test of the others."""
