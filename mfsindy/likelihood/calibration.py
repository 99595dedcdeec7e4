"""Lower fidelity levels, in the top level's units."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array, Run, Samples
from mfsindy.tuning import (
    AIC_PENALTY,
    MAYBE_OTHER_UNITS,
    MISCALIBRATION_CHI_SQUARE,
    SURELY_OTHER_UNITS,
    TERM_PENALTY,
)


@dataclass(frozen=True)
class Calibration:
    """top level ≈ offset + scale · lower level, for one state."""

    offset: float = 0.0
    scale: float = 1.0
    covariance: Array | None = None  # of the two, where they were fitted
    separation: float = 0.0  # the ratio of the levels' deviations, or the distance of their means in those

    @classmethod
    def of(cls, lower: Array, top: Array) -> "Calibration":
        """From the lower level's mean at the top level's samples. The identity, unless rejected."""
        if len(top) < 5 or lower.std() <= 1e-6 * np.abs(lower).max() or not top.std():
            return cls()
        line = np.stack([np.ones(len(lower)), (lower - lower.mean()) / lower.std()], 1)
        fitted = line.T @ top / len(top)
        variance = max(np.sum((top - line @ fitted) ** 2) / (len(top) - 2), 1e-12 * top.var())
        if np.sum((lower - line @ fitted) ** 2) <= MISCALIBRATION_CHI_SQUARE * variance:
            return cls()
        back = np.array([[1, -lower.mean() / lower.std()], [0, 1 / lower.std()]])
        offset, scale = back @ fitted
        ratio = top.std() / lower.std()
        apart = float(max(ratio, 1 / ratio, abs(top.mean() - lower.mean()) / top.std()))
        return cls(float(offset), float(scale), back @ back.T * variance / len(top), apart)

    @property
    def other_units(self) -> bool:
        return self.separation > SURELY_OTHER_UNITS

    @property
    def penalty(self) -> float:
        """Two more numbers, which a model's error can use as well as an instrument's gain."""
        return (self.covariance is not None) * (2 * AIC_PENALTY + TERM_PENALTY * (not self.other_units))


@dataclass(frozen=True, eq=False)
class LowerLevel:
    number: int  # counted from the lowest
    runs: Sequence[Run]
    noise: Mapping[str, float]
    calibrations: Mapping[str, Calibration]

    def deviation(self, state: str) -> float:
        """Of its calibrated noise; infinite for a state that it lacks."""
        return abs(self.calibrations[state].scale) * self.noise[state] if state in self.noise else np.inf

    def calibrated(self) -> list[Run]:
        def moved(samples: Samples, c: Calibration) -> Samples:
            censored = None if samples.censored is None else samples.censored * int(np.sign(c.scale))
            return Samples(samples.coords, c.offset + c.scale * samples.values, censored=censored)

        return [Run({s: moved(x, self.calibrations[s]) for s, x in run.states.items()}) for run in self.runs]

    def conversions(self) -> list[dict[str, Calibration]]:
        """Of the states that may be in other units: the sure ones, and then all that might be."""
        sure, maybe = (
            {state: c for state, c in self.calibrations.items() if c.separation > limit}
            for limit in (SURELY_OTHER_UNITS, MAYBE_OTHER_UNITS)
        )
        return [sure] + [maybe] * (len(maybe) > len(sure))


def miscalibrated(lower: Sequence[LowerLevel]) -> Iterator[list[LowerLevel]]:
    """The levels again and again, each time with one fitted scale or offset off by one deviation."""
    for i, level in enumerate(lower):
        for state, calibration in level.calibrations.items():
            if calibration.covariance is not None:
                for offset, scale in np.linalg.cholesky(calibration.covariance).T:
                    moved = {state: Calibration(calibration.offset + offset, calibration.scale + scale)}
                    yield [
                        *lower[:i],
                        replace(level, calibrations={**level.calibrations, **moved}),
                        *lower[i + 1 :],
                    ]
