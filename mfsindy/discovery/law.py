"""What discovery found, as arrays over a library."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from mfsindy.data.observations import Array


@dataclass(frozen=True)
class SplinePiece:
    """The fitted field in one box of one run, in the user's units, axes in the data's order."""

    run: int
    degree: int
    knots: Sequence[Array]
    coefficients: Array  # (*shape, states)
    draws: Array  # (*shape, states, draws) deviations drawn from the posterior


@dataclass(frozen=True)
class Rival:
    coefficients: Array
    behind: float  # in chi-square, the terms' charges included


@dataclass(frozen=True)
class LevelUse:
    """How the rows of one lower fidelity level entered the joint fit."""

    weight: float  # of a row, relative to what its noise alone would give
    share: float  # of the information about the coefficients
    scale: dict[str, float]  # top level ≈ offset + scale · this level
    offset: dict[str, float]


@dataclass(frozen=True)
class Law:
    coefficients: Array  # (equations, terms)
    method: str
    covariance: Array | None = None  # of the non-zero coefficients, in row-major order
    verdict: str | None = None
    reason: str | None = None
    rivals: Sequence[Rival] = ()
    noise: Array | None = None  # (states,)
    unexplained: float | None = None  # root mean square of the residual over that of the rate
    pieces: Sequence[SplinePiece] = ()
    levels: dict[int, LevelUse] = field(default_factory=dict)
    notes: Sequence[str] = ()
