"""The kinds of noise, and the noise that a fit has estimated, in the user's units and in plain words.

A state is a variable that has a differential equation, and an input is a known variable that drives it. A
sample of a state is its true value plus noise. White noise is always assumed, and rounding is detected from
the values. A series, whose only axis is time, may also have these kinds of noise:

- relative: errors in proportion to the state;
- heavy: heavy tails, as Student's t has them;
- slow: errors that are correlated in time, or drift;
- process: random kicks to the system itself;
- growing: such kicks in proportion to the state;
- runs: white noise whose variance differs from one run (experiment) to another.

A field, which is sampled on a grid in time and space, may have these kinds:

- correlated: errors that neighbouring samples share;
- offsets: a constant error for each position;
- inputs: noise in an input;
- fronts: the error from a jump in the field, such as a shock, that lies between two nodes of the grid.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

KINDS = ("relative", "heavy", "slow", "process", "growing", "runs")
"""The kinds that the fit of a series chooses among."""
CORRELATED, OFFSETS, NOISY_INPUTS, FRONTS = "correlated", "offsets", "inputs", "fronts"
"""The kinds of a field on a grid. The user may ask for the first two."""
ABSORBING_KINDS = frozenset({"slow", "process", "growing"})
"""The kinds that can absorb an error in the equations, and so hide a missing term."""


@dataclass(frozen=True)
class StateNoise:
    """The noise of one state. Each entry is a standard deviation, unless its comment says otherwise."""

    white: float = 0.0
    relative: float = 0.0  # as a fraction of the state
    slow: float = 0.0
    correlation_time: float = 0.0  # the time over which slow noise is correlated
    process: float = 0.0  # of the state's random walk over unit time (its derivative's, in a 2nd-order ODE)
    growing: float = 0.0  # the same, as a fraction of the state
    stated: float = 0.0  # the root mean square of the standard deviations that the user gave with the data
    rounding: float = 0.0  # the step that readings are rounded to
    limits: Sequence[float] = ()  # the values at which the sensor saturates
    correlated: float = 0.0  # of the part that a field's neighbouring samples share
    correlation_lengths: Mapping[str, float] = field(default_factory=dict)  # of that part, along each axis
    offsets: float = 0.0  # of the constant errors of a field's sensors, one at each position

    def text(self) -> str:
        """Return the parts that are present, in words."""
        lengths = " and ".join(f"{length:.2g} in {axis}" for axis, length in self.correlation_lengths.items())
        parts = [
            (self.stated, f"stated {self.stated:.2g}"),
            (self.white, f"white {self.white:.2g}"),
            (self.relative, f"relative {100 * self.relative:.2g}%"),
            (self.slow, f"correlated or drifting {self.slow:.2g} over a time of {self.correlation_time:.2g}"),
            (self.correlated, f"correlated {self.correlated:.2g} over {lengths}"),
            (self.offsets, f"an offset of {self.offsets:.2g} for each sensor"),
            (self.rounding, f"rounded to {self.rounding:.3g}"),
            (self.process, f"process noise {self.process:.2g} in unit time"),
            (self.growing, f"process noise {100 * self.growing:.2g}% of the state in unit time"),
            (self.limits, "saturated at " + " and ".join(f"{limit:.6g}" for limit in self.limits)),
        ]
        return ", ".join(text for present, text in parts if present) or "none"


@dataclass(frozen=True)
class NoiseModel:
    """The chosen kinds of noise, and their estimates for each state."""

    kinds: Sequence[str]
    states: Mapping[str, StateNoise]
    degrees_of_freedom: float | None = None  # of Student's t, if the tails are heavy
    # By input, how it is interpolated between its samples: "held" constant, "linear" or "band-limited".
    input_holds: Mapping[str, str] = field(default_factory=dict)

    def record(self) -> dict[str, Any]:
        """Return the model as plain data, for the entry `noise_model` of the saved result.json."""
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
            "holds": dict(self.input_holds),
        }
