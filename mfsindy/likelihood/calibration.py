"""Linear calibration of a less accurate data set against a more accurate one, which may have other units.

A data set of one accuracy is a fidelity level. The lower level is the less accurate of the two, such as a
simulation with simplified equations, and the upper level is the one whose differential equation is being
fitted. Both cover the same runs (experiments). For each state, least squares gives the line

    upper level ≈ offset + scale · lower level

by which the lower level's samples can be converted, to be used in the upper level's fit.
"""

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
    """That line for one state. By default it is the identity."""

    offset: float = 0.0
    scale: float = 1.0
    covariance: Array | None = None  # of offset and scale, if they were fitted
    # How far apart the levels are: max(s₁/s₂, s₂/s₁, |m₁ - m₂|/s₂), for the means m and standard deviations s
    # of the lower (1) and the upper level (2). It is zero if no line was fitted.
    separation: float = 0.0

    @classmethod
    def of(cls, lower: Array, upper: Array) -> "Calibration":
        """Return the least-squares line, if a chi-square test rejects the identity, and else the identity.

        `upper` holds the upper level's samples, and `lower` the lower level's smoothed values at the same
        points. No line is fitted to very few samples, or if either level is constant.
        """
        if len(upper) < LEAST_CALIBRATION_SAMPLES or not upper.std():
            return cls()
        if lower.std() <= CONSTANT_LEVEL_TOLERANCE * np.abs(lower).max():
            return cls()
        design = np.stack([np.ones(len(lower)), (lower - lower.mean()) / lower.std()], 1)
        coefficients = design.T @ upper / len(upper)  # the columns are orthogonal, with mean squares of one
        predicted = design @ coefficients
        variance = max(np.sum((upper - predicted) ** 2) / (len(upper) - 2), 1e-12 * upper.var())
        # The identity would predict `lower` itself, so the test statistic is this sum / variance.
        if np.sum((lower - predicted) ** 2) <= MISCALIBRATION_CHI_SQUARE * variance:
            return cls()
        unstandardise = np.array([[1, -lower.mean() / lower.std()], [0, 1 / lower.std()]])
        offset, scale = unstandardise @ coefficients
        covariance, ratio = unstandardise @ unstandardise.T * variance / len(upper), upper.std() / lower.std()
        separation = float(max(ratio, 1 / ratio, abs(upper.mean() - lower.mean()) / upper.std()))
        return cls(float(offset), float(scale), covariance, separation)

    @property
    def other_units(self) -> bool:
        """Whether the levels are so far apart that they must be in different units."""
        return self.separation > SURELY_OTHER_UNITS

    @property
    def penalty(self) -> float:
        """What is added to -2 log likelihood for having fitted the line, when hypotheses are compared.

        It is Akaike's penalty for two estimates, the offset and the scale. Unless the units surely differ,
        the line may only be hiding an error in the lower level's simplified equations. Then TERM_PENALTY is
        added too, which is the basic penalty for one more term in a differential equation.
        """
        if self.covariance is None:
            return 0.0
        return 2 * AIC_PENALTY if self.other_units else 2 * AIC_PENALTY + TERM_PENALTY

    def convert(self, samples: Samples) -> Samples:
        """Return a lower level's samples in the upper level's units."""
        # `censored` is -1 or 1 where the true value lies below or above the recorded one, and otherwise 0.
        # A negative scale exchanges below and above.
        censored = None if samples.censored is None else samples.censored * int(np.sign(self.scale))
        return Samples(samples.coords, self.offset + self.scale * samples.values, censored=censored)


@dataclass(frozen=True, eq=False)
class LowerLevel:
    """A lower level's samples of the upper level's runs, in its own units, with each state's calibration."""

    number: int  # of the level, counted from the least accurate
    runs: Sequence[Run]
    noise: Mapping[str, float]  # the standard deviation of each state's noise
    calibrations: Mapping[str, Calibration]

    def noise_deviation(self, state: str) -> float:
        """Return the standard deviation of a state's noise in the upper level's units, or inf if absent."""
        return abs(self.calibrations[state].scale) * self.noise[state] if state in self.noise else np.inf

    def calibrated(self) -> list[Run]:
        """Return the runs in the upper level's units."""
        return [
            Run({state: self.calibrations[state].convert(samples) for state, samples in run.states.items()})
            for run in self.runs
        ]

    def conversions(self) -> list[dict[str, Calibration]]:
        """Return one or two alternative guesses at which states are in other units and need converting.

        Each guess maps those states to their lines, and may be empty. The first has the states that are
        surely in other units. A second is given if further states may be, and has the states of both kinds.
        """
        sure, maybe = (
            {state: line for state, line in self.calibrations.items() if line.separation > limit}
            for limit in (SURELY_OTHER_UNITS, MAYBE_OTHER_UNITS)
        )
        return [sure, maybe] if len(maybe) > len(sure) else [sure]


def with_perturbed_calibrations(lower: Sequence[LowerLevel]) -> Iterator[list[LowerLevel]]:
    """Yield copies of the levels, in each of which one fitted line is moved by one standard error.

    Each line is moved in two independent directions, the columns of its covariance's Cholesky factor.
    Refitting the differential equation to each copy shows how the lines' errors affect its coefficients.
    """
    for i, level in enumerate(lower):
        for state, line in level.calibrations.items():
            if line.covariance is None:
                continue
            for offset_step, scale_step in np.linalg.cholesky(line.covariance).T:
                moved = Calibration(line.offset + offset_step, line.scale + scale_step)
                calibrations = {**level.calibrations, state: moved}
                yield [*lower[:i], replace(level, calibrations=calibrations), *lower[i + 1 :]]
