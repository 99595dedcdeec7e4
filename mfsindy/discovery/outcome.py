"""What inference returns: a law (a system of differential equations) with all that is known about it.

The data may come in fidelity levels, data sets of one accuracy each, of which a lower one is less accurate.
Two levels may measure the same states, in which case their samples are pooled in one fit. Or they may share
only their initial and boundary conditions, or nothing. These are the three kinds of sharing.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from mfsindy.data.observations import Array
from mfsindy.discovery.diagnose.findings import Code, Finding
from mfsindy.discovery.diagnose.verdict import Diagnosis
from mfsindy.discovery.law import FittedLaw, RunnerUp
from mfsindy.likelihood.estimate import Estimate


@dataclass(frozen=True)
class LevelUse:
    """How a lower fidelity level was used for the law of an upper level."""

    # The kind of sharing: "field" (the same states), "set-up" (initial and boundary conditions) or "nothing".
    shared: str
    probabilities: Mapping[str, float] | None  # of each kind, unless the user has said which holds
    information_fraction: float  # the part of the Fisher information on the coefficients that it gives
    scale: dict[str, float]  # upper level ≈ offset + scale · this level, for each state
    offset: dict[str, float]
    law: FittedLaw | None = None  # this level's own law
    diagnosis: Diagnosis | None = None  # of that law
    upper_law: FittedLaw | None = None  # fitted without this level's samples, for comparison with `law`
    untried: Sequence[str] = ()  # the kinds that could not be tested, and that the probabilities omit


@dataclass(frozen=True)
class Discrepancy:
    """The likeliest flexible term that an equation of a time series may lack."""

    equation: int
    code: Code  # its kind: a function, a drift, a delay or a hidden state
    name: str  # in words
    variable: str  # that it depends on
    probability: float
    points: Mapping[str, Array]  # the states, the inputs and time at some points of the fitted path
    change: Array  # there, what it adds to the right-hand side, as a fraction of the rate's root mean square


@dataclass(frozen=True)
class Profile:
    """The profile likelihood of a nonlinear parameter, and the 95% interval that it gives."""

    low: float | None  # None where the data gives no bound
    high: float | None
    values: Array  # of the parameter, in rising order, the estimate among them
    rises: Array  # of the deviance above its minimum, scaled so that the interval ends at 3.84
    ridge: Sequence[Array] = ()  # all of `law.parameters`, wherever the deviance has risen by less than 1

    @property
    def is_open(self) -> bool:
        """Whether the data leaves a side without a bound."""
        return self.low is None or self.high is None


@dataclass(frozen=True)
class Discovery:
    """A law with its checks and uncertainty. A law that comes from sparse regression alone has neither."""

    law: FittedLaw
    diagnosis: Diagnosis | None = None  # the findings of the checks, and the verdict on the law
    estimate: Estimate | None = None  # the noise and the states, as they were fitted together with the law
    # (equations, terms) the root mean square of coefficient · term, scaled to sum to 1 in each equation.
    relative_sizes: Array | None = None
    runners_up: Sequence[RunnerUp] = ()  # other laws that came close
    probability: float | None = None  # the law's posterior probability
    # The same for each term, by its equation's index and the name that `Library.named_terms` gives it.
    term_probabilities: Mapping[tuple[int, str], float] = field(default_factory=dict)
    # What a forecast averages over besides the law. Each has a covariance, and the law has the rest of 100%.
    other_laws: Sequence[RunnerUp] = ()
    discrepancies: Sequence[Discrepancy] = ()
    profiles: Mapping[int, Profile] = field(default_factory=dict)  # by the index in `law.parameters`
    levels: Mapping[int, LevelUse] = field(default_factory=dict)  # by the number of the lower level
    # What the search at the next level up starts from: this law, estimated without taking a lower level's
    # samples for this level's, and then the few other laws that the data does not rule out.
    open_laws: Sequence[FittedLaw] = ()
    notes: Sequence[str] = ()  # on what failed or could not be used; they do not bear on the verdict

    def with_findings(self, findings: Iterable[Finding]) -> "Discovery":
        """Return the discovery with the findings of further checks."""
        assert self.diagnosis is not None
        return replace(self, diagnosis=self.diagnosis.with_findings(findings))

    def with_notes(self, notes: Iterable[str]) -> "Discovery":
        """Return the discovery with further notes."""
        return replace(self, notes=[*self.notes, *notes])
