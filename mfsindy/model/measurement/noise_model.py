"""The noise that a fit has found, in the user's units and in plain words."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

KINDS = ("relative", "heavy", "slow", "process", "growing", "runs")
"""Those that the likelihood chooses among. White noise is always there, and rounding shows in the values."""
CORRELATED, OFFSETS, NOISY_INPUTS, FRONTS = "correlated", "offsets", "inputs", "fronts"
"""Those of a field on a grid. The first two may be stated."""
ABSORBING_KINDS = frozenset({"slow", "process", "growing"})
"""Those that can take up an error of the law."""


@dataclass(frozen=True)
class StateNoise:
    """All are standard deviations but correlation times and lengths, the step and the limits."""

    white: float = 0.0
    relative: float = 0.0  # over the state
    slow: float = 0.0
    correlation_time: float = 0.0
    process: float = 0.0  # that the state, or in second order its rate, wanders in one unit of time
    growing: float = 0.0  # the same, over the state
    stated: float = 0.0  # the root mean square of the deviations that the user gave
    rounding: float = 0.0
    limits: Sequence[float] = ()
    correlated: float = 0.0  # in a field, between neighbouring samples
    correlation_lengths: Mapping[str, float] = field(default_factory=dict)  # along each axis
    offsets: float = 0.0  # of a field's sensors

    def text(self) -> str:
        lengths = " and ".join(f"{length:.2g} in {axis}" for axis, length in self.correlation_lengths.items())
        parts = {
            f"stated {self.stated:.2g}": self.stated,
            f"white {self.white:.2g}": self.white,
            f"relative {100 * self.relative:.2g}%": self.relative,
            f"correlated or drifting {self.slow:.2g} over a time of {self.correlation_time:.2g}": self.slow,
            f"correlated {self.correlated:.2g} over {lengths}": self.correlated,
            f"an offset of {self.offsets:.2g} for each sensor": self.offsets,
            f"rounded to {self.rounding:.3g}": self.rounding,
            f"process noise {self.process:.2g} in unit time": self.process,
            f"process noise {100 * self.growing:.2g}% of the state in unit time": self.growing,
            "saturated at " + " and ".join(f"{limit:.6g}" for limit in self.limits): self.limits,
        }
        return ", ".join(text for text, present in parts.items() if present) or "none"


@dataclass(frozen=True)
class NoiseModel:
    kinds: Sequence[str]
    states: Mapping[str, StateNoise]
    degrees_of_freedom: float | None = None  # of heavy tails, as Student's t has them
    holds: Mapping[str, str] = field(default_factory=dict)  # what each input does between its samples

    def record(self) -> dict[str, Any]:
        parts = [f"{state}: {noise.text()}" for state, noise in self.states.items()]
        if self.degrees_of_freedom is not None:
            parts.append(f"heavy-tailed, as Student's t with {self.degrees_of_freedom:g} degrees of freedom")
        if "runs" in self.kinds:
            parts.append("its level differs from run to run")
        if FRONTS in self.kinds:
            parts.append("more at fronts that the grid does not resolve")
        return {
            "kinds": list(self.kinds),
            "text": "; ".join(parts),
            "states": {s: asdict(noise) | {"limits": list(noise.limits)} for s, noise in self.states.items()},
            "degrees_of_freedom": self.degrees_of_freedom,
            "holds": dict(self.holds),
        }
