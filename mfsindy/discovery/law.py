"""What discovery found, as arrays over a library."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from mfsindy.data.observations import Array
from mfsindy.likelihood.estimate import LevelUse, SplinePiece
from mfsindy.model.noise import NoiseModel


@dataclass(frozen=True)
class RunnerUp:
    coefficients: Array
    behind: float  # in chi-square, the terms' charges included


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
