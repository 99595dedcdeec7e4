"""The verdict, its reason and its notes. Each is a pure function of the findings."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from mfsindy.discovery.diagnose.findings import Finding, Severity, Verdict
from mfsindy.discovery.diagnose.wording import message


def verdict_of(findings: Iterable[Finding]) -> Verdict:
    """Return `poor_fit` if there is a misfit, else `ambiguous` if there is a doubt, else `supported`."""
    severities = {finding.severity for finding in findings}
    if Severity.MISFIT in severities:
        return Verdict.POOR_FIT
    if Severity.DOUBT in severities:
        return Verdict.AMBIGUOUS
    return Verdict.SUPPORTED


@dataclass(frozen=True)
class Diagnosis:
    """The findings of all checks of a law, in the order in which they were made."""

    findings: Sequence[Finding]
    unexplained: float | None = None  # the residual as a fraction of the rate, in the worst equation
    coefficient_may_vary: bool = False  # whether a coefficient that varies with position is worth trying

    def with_findings(self, findings: Iterable[Finding]) -> "Diagnosis":
        """Return it with the findings of further checks."""
        return replace(self, findings=[*self.findings, *findings])

    @property
    def verdict(self) -> Verdict:
        """How far the data supports the law."""
        return verdict_of(self.findings)

    @property
    def reason(self) -> str:
        """The first finding that has decided the verdict, and for a law that fits, what it explains."""
        return " ".join(map(message, self._in_reason()))

    @property
    def notes(self) -> list[str]:
        """The messages of the misfits, doubts and notes that the reason leaves out."""
        in_reason, listed = self._in_reason(), self._of(Severity.MISFIT, Severity.DOUBT, Severity.NOTE)
        return [message(finding) for finding in listed if finding not in in_reason]

    def _in_reason(self) -> list[Finding]:
        match self.verdict:
            case Verdict.POOR_FIT:
                return self._of(Severity.MISFIT)[:1]
            case Verdict.AMBIGUOUS:
                return self._of(Severity.DOUBT)[:1] + self._of(Severity.CONTEXT)
            case Verdict.SUPPORTED:
                return self._of(Severity.CONTEXT, Severity.SUPPORT)

    def _of(self, *severities: Severity) -> list[Finding]:
        return [finding for finding in self.findings if finding.severity in severities]
