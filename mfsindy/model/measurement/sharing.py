"""What a fidelity level may share with a lower one."""

from dataclasses import dataclass

from mfsindy.tuning import SLACKS

FIELD, SET_UP, NOTHING = KINDS = ("field", "set-up", "nothing")
"""The same states, as two sensors have; the same start, boundaries and inputs; or neither."""


@dataclass(frozen=True)
class Sharing:
    """One hypothesis. By default the level stands alone."""

    pooled: bool = False  # whether the lower level's samples are of this level's field
    slack: float | None = None  # of the tie between the set-ups, if there is one
    ends: str = "free"  # what is tied at the ends of space: periodic, values, slopes, walls or free

    @property
    def kind(self) -> str:
        return FIELD if self.pooled else NOTHING if self.slack in (None, SLACKS[-1]) else SET_UP
