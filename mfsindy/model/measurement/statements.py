"""What the user states about the measurement. Whatever is None is chosen from the data."""

from dataclasses import dataclass, replace

from mfsindy.data.grids import grid_of
from mfsindy.data.names import find
from mfsindy.data.observations import Observations
from mfsindy.errors import InputError, choices
from mfsindy.model.measurement import sharing
from mfsindy.model.measurement.noise_model import KINDS, OFFSETS

_ALIASES = {"correlated": "slow", "drifting": "slow", "drift": "slow", "heavy-tailed": "heavy"}
_SHARING_ALIASES = {"setup": sharing.CONDITIONS, "set_up": sharing.CONDITIONS, "none": sharing.NOTHING}


@dataclass
class MeasurementSettings:
    noise: list[str] | None = None
    hold: list[str] | None = None
    angles: list[str] | None = None
    low_shares: list[str] | None = None

    def __post_init__(self) -> None:
        if self.low_shares is not None:
            self.low_shares = [_SHARING_ALIASES.get(kind, kind) for kind in self.low_shares]
            for kind in set(self.low_shares) - set(shared := (*sharing.KINDS, "auto")):
                raise InputError(f"A lower level cannot share {kind!r}. {choices(kind, shared)}")
        if self.noise is not None:
            self.noise, known = (
                [_ALIASES.get(kind, kind) for kind in self.noise],
                ("white", "rounded", *KINDS, OFFSETS),
            )
            for kind in set(self.noise) - set(known):
                raise InputError(f"There is no noise {kind!r}. {choices(kind, known)}")

    def checked(self, observations: Observations) -> "MeasurementSettings":
        """With the data's spelling of every name."""
        if len(observations.axes) > 1:
            self._check_field(observations)
        elif OFFSETS in (self.noise or ()):
            raise InputError("Offsets are for the sensors of a field. A series may have slow noise.")
        hold = _found(self.hold, observations.inputs, "--hold takes inputs (see --inputs)")
        names = observations.states + observations.inputs
        self.shared(len(observations.levels) - 1)
        return replace(self, hold=hold, angles=_found(self.angles, names, "--angles takes states or inputs"))

    def _check_field(self, observations: Observations) -> None:
        kinds = set(self.noise or ()) - {"white"}
        if kinds - {"slow", OFFSETS} or self.angles:
            raise InputError(
                "A field's noise can be white, correlated or offsets. Other kinds, and angles, are for ODEs."
            )
        if kinds and (
            len(observations.levels) > 1
            or not all(grid_of(run, (1,) * len(observations.axes)) for run in observations.runs)
        ):
            raise InputError(
                "A field's noise can only be white, unless it has one fidelity level and fills a grid."
            )

    def shared(self, levels: int) -> list[str | None]:
        """What each of the lower levels is stated to share with the top one."""
        stated = [None if kind == "auto" else kind for kind in self.low_shares or ["auto"]]
        if len(stated) not in (1, levels) or (any(stated) and not levels):
            raise InputError(
                f"--low-shares has {len(stated)} entries for {levels} lower levels. Give one for each "
                "level of --low, lowest first, or one for all."
            )
        return stated * (levels // len(stated))


def _found(given: list[str] | None, names: tuple[str, ...], rule: str) -> list[str] | None:
    for name in given or ():
        if find(name, names) is None:
            raise InputError(f"{rule}, not {name!r}. {choices(name, names) if names else 'There are none.'}")
    return None if given is None else [find(name, names) or name for name in given]
