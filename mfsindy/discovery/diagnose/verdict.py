"""The verdict on a law, the differential equations that were chosen for the data, with its explanation.

Checks of the law give findings, and everything here is a pure function of those. A finding's severity is
MISFIT if the law does not explain the data, and DOUBT if another law or other parameter values might do as
well. A NOTE does not bear on the verdict. CONTEXT describes a law that fits.
"""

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
    # The largest ratio, over the equations, of the residual's root mean square to the left-hand side's.
    unexplained: float | None = None
    coefficient_may_vary: bool = False  # whether a coefficient that varies with position is worth trying

    def with_findings(self, findings: Iterable[Finding]) -> "Diagnosis":
        """Return this diagnosis with the findings of further checks."""
        return replace(self, findings=[*self.findings, *findings])

    @property
    def verdict(self) -> Verdict:
        """How far the data supports the law."""
        return verdict_of(self.findings)

    @property
    def reason(self) -> str:
        """The message of the first misfit or doubt, if any, and then the description of a law that fits."""
        return " ".join(map(message, self._in_reason()))

    @property
    def notes(self) -> list[str]:
        """The messages of the misfits, doubts and notes that the reason leaves out."""
        in_reason, listed = (
            self._in_reason(),
            self._with_severity(Severity.MISFIT, Severity.DOUBT, Severity.NOTE),
        )
        return [message(finding) for finding in listed if finding not in in_reason]

    def _in_reason(self) -> list[Finding]:
        """Return the findings whose messages make up the reason."""
        match self.verdict:
            case Verdict.POOR_FIT:
                return self._with_severity(Severity.MISFIT)[:1]
            case Verdict.AMBIGUOUS:
                return self._with_severity(Severity.DOUBT)[:1] + self._with_severity(Severity.CONTEXT)
            case Verdict.SUPPORTED:
                return self._with_severity(Severity.CONTEXT)

    def _with_severity(self, *severities: Severity) -> list[Finding]:
        return [finding for finding in self.findings if finding.severity in severities]
