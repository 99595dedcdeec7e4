"""The data sets that are less accurate than a given one, and which of them it is compared with.

A level is a data set of one accuracy. Levels are numbered from the lowest, the cheapest and least accurate,
and each gets its own law, a system of differential equations, in that order. Two levels may share their FIELD
(they sample the same solution over time and space), only their initial and boundary CONDITIONS, or NOTHING.
To pool levels is to use their samples in one fit. A run is one experiment.

Each state of a level is first smoothed by a Gaussian process. The level `has_structure` if those find
anything besides white noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mfsindy.discovery.fidelity.levels import FittedLevel, Level
from mfsindy.discovery.initialise.starting_laws import Start, start_from
from mfsindy.likelihood.calibration import LowerLevel
from mfsindy.model.measurement.sharing import CONDITIONS, FIELD, NOTHING


@dataclass(frozen=True)
class Hierarchy:
    """A level with the levels below it, which are indexed by their numbers."""

    level: Level
    lower: Sequence[FittedLevel]  # each with its `discovery`, the result of its own fit
    samples: Sequence[LowerLevel]  # of each lower level, with the lines that convert it to this one's units
    stated_sharing: Sequence[str | None]  # what each shares with this one, if the user has said

    @classmethod
    def of(
        cls, level: Level, lower: Sequence[FittedLevel], stated: Sequence[str | None] | None = None
    ) -> "Hierarchy":
        """Return the hierarchy. By default the user has not said what any level shares."""
        samples = [fitted.level.calibrated_against(level) for fitted in lower]
        return cls(level, list(lower), samples, stated or [None] * len(lower))

    def starts(self, *, weak_form: bool = False) -> list[Start]:
        """Return the starting points of the search for this level's law, which draw on lower levels' laws.

        There is one for each guess of the nonlinear parameters and unmeasured states. With `weak_form`, a PDE
        will be fitted by its integrals against test functions.

        A few samples can look like white noise until they are seen beside a lower level. Such a level takes
        the length scales of the Gaussian processes of the highest level that it is compared with.
        """
        laws, starts = [fitted.laws for fitted in self.lower if fitted.laws], []
        for problem, sparse_regression in self.level.initialisations:
            problem = replace(problem, weak_form=weak_form)
            if not self.level.has_structure and self.levels_to_compare:
                length_scales = self.lower[self.levels_to_compare[0]].level.length_scales
                assert length_scales is not None
                problem = replace(problem, length_scales=length_scales)
            starts.append(start_from(problem, sparse_regression, laws))
        return starts

    def shared_between(self, one: int, other: int) -> str:
        """Return what two of the lower levels were found to share with each other."""
        if one == other:
            return FIELD
        # The higher one's result has, in `levels`, how its fit used the levels below it.
        discovery = self.lower[max(one, other)].discovery
        if discovery is None or min(one, other) not in discovery.levels:
            return NOTHING
        return discovery.levels[min(one, other)].shared

    @property
    def levels_to_compare(self) -> list[int]:
        """The numbers of the lower levels that this one is compared with, the highest first."""
        usable = [
            i
            for i in reversed(range(len(self.lower)))
            if self.lower[i].level.has_structure and any(run.states for run in self.samples[i].runs)
        ]
        if same_field := [i for i in usable if self.stated_sharing[i] == FIELD]:
            return same_field[:1]
        if same_conditions := [i for i in usable if self.stated_sharing[i] == CONDITIONS]:
            return same_conditions
        unstated = [i for i in usable if self.stated_sharing[i] is None]
        # A level that shares the field of a higher one is pooled with it, and not compared separately.
        return [
            i for i in unstated if not any(j > i and self.shared_between(i, j) == FIELD for j in unstated)
        ]

    def samples_with_same_field(self, partner: int) -> list[LowerLevel]:
        """Return the samples of a lower level, and of the levels below that one which share its field."""
        below = reversed(range(partner))
        same = [i for i in below if (self.stated_sharing[i] or self.shared_between(i, partner)) == FIELD]
        return [self.samples[i] for i in (partner, *same)]
