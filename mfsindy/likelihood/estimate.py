"""What a likelihood says about one law, in a form that needs nothing of the fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from mfsindy.data.observations import Array
from mfsindy.model.noise import NoiseModel


@dataclass(frozen=True)
class SplinePiece:
    """The fitted field in one box of one run, in the user's units, axes in the data's order."""

    run: int
    degree: int
    knots: Sequence[Array]
    coefficients: Array  # (*shape, states)
    draws: Array  # (*shape, states, draws) deviations drawn from the posterior


@dataclass(frozen=True)
class LevelUse:
    """How the rows of one lower fidelity level entered the joint fit."""

    weight: float  # of a row, relative to what its noise alone would give
    share: float  # of the information about the coefficients
    scale: dict[str, float]  # top level ≈ offset + scale · this level
    offset: dict[str, float]


@dataclass(frozen=True)
class Estimate:
    coefficients: Array  # (equations, terms)
    covariance: Array  # of the support's coefficients
    noise: Array  # (states,) the deviation of the samples from the fitted states
    noise_model: NoiseModel
    pieces: Sequence[SplinePiece]
    levels: dict[int, LevelUse] = field(default_factory=dict)
    notes: Sequence[str] = ()
