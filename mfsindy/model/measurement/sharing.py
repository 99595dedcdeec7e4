"""What a fidelity level may share with a lower one."""

from dataclasses import dataclass

from mfsindy.tuning import CONDITION_DISCREPANCIES

FIELD, CONDITIONS, NOTHING = KINDS = ("field", "set-up", "nothing")
"""The same states, as two sensors have; the same start, boundaries and inputs; or neither."""


@dataclass(frozen=True)
class Sharing:
    """One hypothesis. By default the level stands alone."""

    pooled: bool = False  # whether the lower level's samples are of this level's field
    discrepancy: float | None = None  # of the tie between the set-ups, if there is one
    boundary: str = "free"  # what is tied at the ends of space: periodic, values, slopes, walls or free

    @property
    def kind(self) -> str:
        return (
            FIELD
            if self.pooled
            else NOTHING
            if self.discrepancy in (None, CONDITION_DISCREPANCIES[-1])
            else CONDITIONS
        )
