"""Linear calibration of a lower fidelity level against the top level, which may have other units."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array, Run, Samples
from mfsindy.tuning import (
    AIC_PENALTY,
    CONSTANT_LEVEL_TOLERANCE,
    LEAST_CALIBRATION_SAMPLES,
    MAYBE_OTHER_UNITS,
    MISCALIBRATION_CHI_SQUARE,
    SURELY_OTHER_UNITS,
    TERM_PENALTY,
)


@dataclass(frozen=True)
class Calibration:
    """The line top level ≈ offset + scale · lower level, for one state."""

    offset: float = 0.0
    scale: float = 1.0
    covariance: Array | None = None  # of offset and scale, if they were fitted
    # The ratio of the levels' standard deviations, or the distance of their means in those if that is more.
    separation: float = 0.0

    @classmethod
    def of(cls, lower: Array, top: Array) -> "Calibration":
        """Return the least-squares line, or the identity unless a chi-square test rejects that.

        `lower` holds the lower level's smoothed values at the points of the samples `top`.
        """
        if len(top) < LEAST_CALIBRATION_SAMPLES or not top.std():
            return cls()
        if lower.std() <= CONSTANT_LEVEL_TOLERANCE * np.abs(lower).max():
            return cls()
        design = np.stack([np.ones(len(lower)), (lower - lower.mean()) / lower.std()], 1)
        coefficients = design.T @ top / len(top)
        variance = max(np.sum((top - design @ coefficients) ** 2) / (len(top) - 2), 1e-12 * top.var())
        if np.sum((lower - design @ coefficients) ** 2) <= MISCALIBRATION_CHI_SQUARE * variance:
            return cls()
        unstandardise = np.array([[1, -lower.mean() / lower.std()], [0, 1 / lower.std()]])
        offset, scale = unstandardise @ coefficients
        covariance, ratio = unstandardise @ unstandardise.T * variance / len(top), top.std() / lower.std()
        separation = float(max(ratio, 1 / ratio, abs(top.mean() - lower.mean()) / top.std()))
        return cls(float(offset), float(scale), covariance, separation)

    @property
    def other_units(self) -> bool:
        """Whether the levels are so far apart that they must be in different units."""
        return self.separation > SURELY_OTHER_UNITS

    @property
    def penalty(self) -> float:
        """The prior's penalty for a fitted line.

        It is Akaike's for two values. Unless the units differ, the line may as well be absorbing the error of
        a cheap model, so it also costs as much as a term.
        """
        if self.covariance is None:
            return 0.0
        return 2 * AIC_PENALTY if self.other_units else 2 * AIC_PENALTY + TERM_PENALTY

    def convert(self, samples: Samples) -> Samples:
        """Return a lower level's samples in the top level's units."""
        censored = None if samples.censored is None else samples.censored * int(np.sign(self.scale))
        return Samples(samples.coords, self.offset + self.scale * samples.values, censored=censored)


@dataclass(frozen=True, eq=False)
class LowerLevel:
    """A lower level's samples of the top level's runs, in its own units, with each state's calibration."""

    number: int  # counted from the lowest
    runs: Sequence[Run]
    noise: Mapping[str, float]  # the standard deviation for each state
    calibrations: Mapping[str, Calibration]

    def noise_deviation(self, state: str) -> float:
        """Return the noise of a state in the top level's units, or infinity if this level lacks the state."""
        return abs(self.calibrations[state].scale) * self.noise[state] if state in self.noise else np.inf

    def calibrated(self) -> list[Run]:
        """Return the runs in the top level's units."""
        return [
            Run({state: self.calibrations[state].convert(samples) for state, samples in run.states.items()})
            for run in self.runs
        ]

    def conversions(self) -> list[dict[str, Calibration]]:
        """Return the calibrations of the states that are surely in other units, then of all that may be."""
        sure, maybe = (
            {state: line for state, line in self.calibrations.items() if line.separation > limit}
            for limit in (SURELY_OTHER_UNITS, MAYBE_OTHER_UNITS)
        )
        return [sure, maybe] if len(maybe) > len(sure) else [sure]


def with_perturbed_calibrations(lower: Sequence[LowerLevel]) -> Iterator[list[LowerLevel]]:
    """Yield the levels with one fitted line moved by one standard error, for each independent direction.

    Refitting a law to each shows how the calibrations' errors carry over into its coefficients.
    """
    for i, level in enumerate(lower):
        for state, line in level.calibrations.items():
            if line.covariance is None:
                continue
            for offset, scale in np.linalg.cholesky(line.covariance).T:
                moved = {**level.calibrations, state: Calibration(line.offset + offset, line.scale + scale)}
                yield [*lower[:i], replace(level, calibrations=moved), *lower[i + 1 :]]
