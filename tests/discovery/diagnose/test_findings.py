"""The verdict and its text are pure functions of the findings."""

from hypothesis import given
from hypothesis import strategies as st

from mfsindy.discovery.diagnose.findings import Code, Finding, Severity, context, doubt, misfit
from mfsindy.discovery.diagnose.verdict import Diagnosis, verdict_of
from mfsindy.discovery.diagnose.wording import MESSAGES, message

MISFITS = [
    misfit(Code.NO_TERMS, is_time_series=True),
    misfit(Code.MISSING_TERM, terms=["x**5"], searched=True),
]
DOUBTS = [doubt(Code.NOT_CONVERGED), doubt(Code.PARAMETER_AT_BOUND, name="K"), doubt(Code.OTHER_MINIMUM)]
NOTE = Finding(Code.PARTS_DIFFER, Severity.NOTE, {"differences": [("run 2", 0.02)]})
EXPLAINS = context(Code.EXPLAINED, unexplained=0.0)
FINDINGS = st.lists(st.sampled_from([*MISFITS, *DOUBTS, NOTE, EXPLAINS]), unique_by=id)
WORST_FIRST = ["poor_fit", "ambiguous", "supported"]


def test_every_code_has_a_message():
    assert MESSAGES.keys() == set(Code)


@given(FINDINGS, FINDINGS)
def test_the_verdict_of_two_sets_of_findings_is_the_worse_of_their_verdicts(first, second):
    worse = min(verdict_of(first), verdict_of(second), key=WORST_FIRST.index)
    assert Diagnosis(first).with_findings(second).verdict == worse


@given(FINDINGS)
def test_every_misfit_doubt_and_note_is_told_exactly_once(findings):
    diagnosis = Diagnosis(findings)
    told = " ".join([diagnosis.reason, *diagnosis.notes])
    for finding in [*MISFITS, *DOUBTS, NOTE]:
        assert told.count(message(finding)) == (finding in findings)


def test_a_later_doubt_leads_the_reason():
    supported = Diagnosis([EXPLAINS])
    doubted = supported.with_findings(DOUBTS[1:])
    assert (supported.verdict, doubted.verdict) == ("supported", "ambiguous")
    assert supported.reason == "These terms explain the data down to its noise."
    assert doubted.reason.startswith("K is held at a bound") and doubted.reason.endswith("down to its noise.")
    assert doubted.notes == [message(DOUBTS[2])]


def test_a_poor_fit_is_not_said_to_explain_anything():
    diagnosis = Diagnosis([EXPLAINS, *DOUBTS, *MISFITS])
    assert (diagnosis.verdict, diagnosis.reason) == ("poor_fit", message(MISFITS[0]))
