"""What discovery found, as arrays over a library."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.model.noise import NoiseModel


@dataclass(frozen=True)
class RunnerUp:
    coefficients: Array
    behind: float  # in chi-square, the terms' charges included


@dataclass(frozen=True)
class Coefficients:
    """With their standard errors; both are (equations, terms)."""

    values: Array
    errors: Array

    @classmethod
    def of(cls, values: Array, support: Sequence[int], covariance: Array) -> "Coefficients":
        errors = np.zeros(values.shape)
        errors.flat[list(support)] = np.sqrt(covariance.diagonal())
        return cls(values, errors)

    def less(self, other: "Coefficients") -> "Coefficients":
        """A tie correlates the two positively, if at all, so these errors are on the safe side."""
        return Coefficients(self.values - other.values, np.hypot(self.errors, other.errors))

    def among(self, terms: int) -> "Coefficients":
        """The library's first terms."""
        return Coefficients(self.values[:, :terms], self.errors[:, :terms])


@dataclass(frozen=True)
class LevelUse:
    """What a lower fidelity level has in common with the one whose law this is, and what it has not."""

    shares: str  # see model.sharing
    probabilities: Mapping[str, float] | None  # of each thing that it might share, if they were weighed
    share: float  # of the information about the coefficients
    scale: dict[str, float]  # upper level ≈ offset + scale · this level
    offset: dict[str, float]
    law: Coefficients | None = None  # its own
    verdict: str | None = None  # on that law
    difference: Coefficients | None = None  # the upper level's law less its own


@dataclass(frozen=True)
class Law:
    coefficients: Array  # (equations, terms)
    method: str
    covariance: Array | None = None  # of the non-zero coefficients, in row-major order
    verdict: str | None = None
    reason: str | None = None
    rivals: Sequence[RunnerUp] = ()
    noise: Array | None = None  # (states,)
    noise_model: NoiseModel | None = None
    shares: Array | None = None  # (equations, terms) of each equation's terms together
    unexplained: float | None = None  # root mean square of the residual over that of the rate
    pieces: Sequence[SplinePiece] = ()
    levels: dict[int, LevelUse] = field(default_factory=dict)
    notes: Sequence[str] = ()
