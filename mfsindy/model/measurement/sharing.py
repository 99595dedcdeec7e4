"""The hypotheses about what a data set shares with a less accurate one, such as a cheap simulation.

A (fidelity) level is a data set of one accuracy, and a lower level is a less accurate one. The states are the
variables of a differential equation, and the field is their values as functions of time and space. Two levels
are *pooled* if they measure the same field, so that one fit uses the samples of both.

Otherwise they may still have the same initial and boundary conditions. A *tie* uses the lower level's
estimated conditions as the mean of a Gaussian prior on the upper level's. Its *discrepancy* is the standard
deviation by which the two may differ, as a fraction of the state's own standard deviation.
`CONDITION_DISCREPANCIES` lists those that are tried, in rising order.
"""

from dataclasses import dataclass

from mfsindy.tuning import CONDITION_DISCREPANCIES

FIELD = "field"  # the same values of the states, as when two sensors watch one experiment
CONDITIONS = "set-up"  # the same initial and boundary conditions, and the same known forcing
NOTHING = "nothing"
KINDS = (FIELD, CONDITIONS, NOTHING)


@dataclass(frozen=True)
class Sharing:
    """One such hypothesis. By default nothing is shared.

    A tie always covers the initial state. `boundary` says what the tie takes from the lower level at the
    ends of each space axis:

    - "values": the states' values, as in a Dirichlet condition;
    - "slopes": their derivatives across the ends, as in a Neumann condition;
    - "walls": the slopes at the ends where the lower level's slopes are zero, and the values at the others;
    - "periodic": opposite ends are joined where the lower level is periodic, and the others are as "walls";
    - "free": the values, but at the widest discrepancy, which hardly constrains them. Data without space axes
      has only this choice.
    """

    pooled: bool = False
    discrepancy: float | None = None  # of the tie, or None without one
    boundary: str = "free"

    @property
    def conditions_are_a_prior(self) -> bool:
        """Whether there is a tie, which makes the lower level's initial and boundary conditions a prior."""
        return self.discrepancy is not None

    @property
    def kind(self) -> str:
        """Which of the `KINDS` is shared. Under the widest discrepancy, the conditions are unrelated."""
        if self.pooled:
            return FIELD
        widest_discrepancy = CONDITION_DISCREPANCIES[-1]
        if self.discrepancy in (None, widest_discrepancy):
            return NOTHING
        return CONDITIONS
