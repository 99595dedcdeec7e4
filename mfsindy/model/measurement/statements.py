"""What the user says about how the data was measured, and the checks that it suits the data.

`observations` is the data. It is a series if time is its only axis, and a field if it has space axes too. Its
columns are states, whose differential equations are sought, and inputs, which are known and may drive the
states. A run is one experiment. A (fidelity) level is a data set of one accuracy: the top level is the most
accurate, and any others are lower.

Besides white noise and rounding, a series may have the `KINDS` of noise: relative, heavy-tailed, "slow"
(correlated in time), process noise, and a level that differs by run. A field may have correlated noise, or
`OFFSETS`: a constant error for each sensor. A lower level may share one of `sharing.KINDS` with the top
level: the values of the states, only the initial and boundary conditions, or nothing.
"""

from dataclasses import dataclass, replace

from mfsindy.data.grids import grid_of
from mfsindy.data.names import find
from mfsindy.data.observations import Observations
from mfsindy.errors import InputError, describe_choices
from mfsindy.model.measurement import sharing
from mfsindy.model.measurement.noise_model import KINDS, OFFSETS

_NOISE_CHOICES = ("white", "rounded", *KINDS, OFFSETS)
_NOISE_ALIASES = {"correlated": "slow", "drifting": "slow", "drift": "slow", "heavy-tailed": "heavy"}
_SHARING_CHOICES = (*sharing.KINDS, "auto")
_SHARING_ALIASES = {"setup": sharing.CONDITIONS, "set_up": sharing.CONDITIONS, "none": sharing.NOTHING}


@dataclass
class MeasurementSettings:
    """The `measurement` section of a config. Whatever is None is chosen from the data."""

    noise: list[str] | None = None  # the kinds of noise
    hold: list[str] | None = None  # the inputs that keep their value from one sample to the next
    angles: list[str] | None = None  # the states and inputs that are angles, and so wrap around
    low_shares: list[str] | None = None  # what each lower fidelity level shares with the top one

    def __post_init__(self) -> None:
        if self.low_shares is not None:
            self.low_shares = [_SHARING_ALIASES.get(kind, kind) for kind in self.low_shares]
            for kind in self.low_shares:
                if kind not in _SHARING_CHOICES:
                    raise InputError(
                        f"A lower level cannot share {kind!r}. {describe_choices(kind, _SHARING_CHOICES)}"
                    )
        if self.noise is not None:
            self.noise = [_NOISE_ALIASES.get(kind, kind) for kind in self.noise]
            for kind in self.noise:
                if kind not in _NOISE_CHOICES:
                    raise InputError(f"There is no noise {kind!r}. {describe_choices(kind, _NOISE_CHOICES)}")

    def checked(self, observations: Observations) -> "MeasurementSettings":
        """Return the settings with the data's spelling of each name, or raise an `InputError`."""
        if len(observations.axes) > 1:
            self._check_field(observations)
        elif OFFSETS in (self.noise or ()):
            raise InputError("Offsets are for the sensors of a field. A series may have slow noise.")
        hold = _match_names(self.hold, observations.inputs, "--hold takes inputs (see --inputs)")
        self.stated_sharing(len(observations.levels) - 1)  # raises for a wrong number of entries
        columns = observations.states + observations.inputs
        angles = _match_names(self.angles, columns, "--angles takes states or inputs")
        return replace(self, hold=hold, angles=angles)

    def _check_field(self, observations: Observations) -> None:
        """Raise an `InputError` if the settings ask for something that this field cannot have."""
        kinds = set(self.noise or ()) - {"white"}
        if kinds - {"slow", OFFSETS} or self.angles:  # the user's "correlated" is stored as "slow"
            raise InputError(
                "A field's noise can be white, correlated or offsets. Other kinds, and angles, are for ODEs."
            )
        first_derivatives = (1,) * len(observations.axes)  # the least that any PDE needs its grid to resolve
        if kinds and (
            len(observations.levels) > 1
            or not all(grid_of(run, orders=first_derivatives) for run in observations.runs)
        ):
            raise InputError(
                "A field's noise can only be white, unless it has one fidelity level and fills a grid."
            )

    def stated_sharing(self, levels: int) -> list[str | None]:
        """Return what the user says that each lower level shares with the top one. `levels` counts them.

        An entry is None where the choice is left to the data.
        """
        stated = [None if kind == "auto" else kind for kind in self.low_shares or ["auto"]]
        if len(stated) not in (1, levels) or (any(stated) and not levels):
            raise InputError(
                f"--low-shares has {len(stated)} entries for {levels} lower levels. Give one for each "
                "level of --low, lowest first, or one for all."
            )
        return stated * levels if len(stated) == 1 else stated


def _match_names(given: list[str] | None, names: tuple[str, ...], rule: str) -> list[str] | None:
    """Return the data's spelling of each given name. The error for an unknown one starts with `rule`."""
    if given is None:
        return None
    matched = []
    for name in given:
        match = find(name, names)  # the name as the data spells it
        if match is None:
            hint = describe_choices(name, names) if names else "There are none."
            raise InputError(f"{rule}, not {name!r}. {hint}")
        matched.append(match)
    return matched
