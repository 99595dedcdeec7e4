"""What inference returns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from mfsindy.data.observations import Array
from mfsindy.discovery.diagnose.findings import Finding
from mfsindy.discovery.diagnose.verdict import Diagnosis
from mfsindy.discovery.law import FittedLaw, RunnerUp
from mfsindy.likelihood.estimate import Estimate


@dataclass(frozen=True)
class LevelUse:
    """How a lower fidelity level was used for the law of an upper level."""

    shared: str  # what the two have in common: one of `sharing.KINDS`
    probabilities: Mapping[str, float] | None  # of each of those kinds, unless the user has stated one
    information_fraction: float  # of the information about the coefficients, which comes from this level
    scale: dict[str, float]  # upper level ≈ offset + scale · this level, for each state
    offset: dict[str, float]
    law: FittedLaw | None = None  # this level's own
    diagnosis: Diagnosis | None = None  # of that law
    upper_law: FittedLaw | None = None  # without this level's samples, so that the two can be compared
    untried: Sequence[str] = ()  # the kinds that could not be tested, and that the probabilities omit


@dataclass(frozen=True)
class Discovery:
    """A law with all that is known about it. The regression of the published method has no diagnosis."""

    law: FittedLaw
    diagnosis: Diagnosis | None = None
    estimate: Estimate | None = None  # the noise and the fitted states, from the joint fit
    relative_sizes: Array | None = None  # (equations, terms) of the terms; each equation's add up to one
    runners_up: Sequence[RunnerUp] = ()
    levels: Mapping[int, LevelUse] = field(default_factory=dict)  # by the number of the lower level
    # For a higher level to start from: the law without any pooled samples, and those that fit as well.
    open_laws: Sequence[FittedLaw] = ()
    notes: Sequence[str] = ()  # on what failed or could not be used; they do not bear on the verdict

    def with_findings(self, findings: Iterable[Finding]) -> "Discovery":
        """Return it with the findings of further checks."""
        assert self.diagnosis is not None
        return replace(self, diagnosis=self.diagnosis.with_findings(findings))

    def with_notes(self, notes: Iterable[str]) -> "Discovery":
        """Return it with further notes."""
        return replace(self, notes=[*self.notes, *notes])
