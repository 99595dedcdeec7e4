"""The hypotheses about what a fidelity level shares with a lower one, such as a cheap simulation.

Two levels are *pooled* if they measure the same field, so that one fit uses the samples of both.

Otherwise they may still have the same initial and boundary conditions. A *tie* uses the lower level's fitted
conditions as a Gaussian prior on this level's. Its *discrepancy* is the standard deviation by which the two
may differ, as a fraction of a state's deviation.
"""

from dataclasses import dataclass

from mfsindy.tuning import CONDITION_DISCREPANCIES

FIELD = "field"  # the same states, as two sensors have
CONDITIONS = "set-up"  # the same initial and boundary conditions, and the same inputs
NOTHING = "nothing"
KINDS = (FIELD, CONDITIONS, NOTHING)


@dataclass(frozen=True)
class Sharing:
    """One such hypothesis. By default the level stands alone.

    A tie always covers the initial state. `boundary` says what it takes from the lower level at the ends of
    space:

    - "values": the states' values, as in a Dirichlet condition;
    - "slopes": their derivatives across the ends, as in a Neumann condition;
    - "walls": the slopes at the ends where the lower level's are zero, and the values at the others;
    - "periodic": opposite ends are joined where the lower level is periodic, and the others are as "walls";
    - "free": next to nothing, which is the values at the widest discrepancy. A series has only this one.
    """

    pooled: bool = False
    discrepancy: float | None = None  # of the tie, or None without one
    boundary: str = "free"

    @property
    def kind(self) -> str:
        """Which of the `KINDS` is shared. Under the widest discrepancy, the conditions are unrelated."""
        if self.pooled:
            return FIELD
        if self.discrepancy in (None, CONDITION_DISCREPANCIES[-1]):
            return NOTHING
        return CONDITIONS
