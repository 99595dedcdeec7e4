"""A result's lower fidelity levels in words: how each was used, and how its law differs from the top one's.

The top level is the user's data. A lower level, such as a cheap simulation, may share with it the field
itself, only the initial and boundary conditions, or nothing.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mfsindy.model.measurement.sharing import CONDITIONS, FIELD, NOTHING
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.law.equations import Equation, Term, equations_from

_SHARED_IN_WORDS = {FIELD: "the field", CONDITIONS: "the initial and boundary conditions", NOTHING: "nothing"}
_SIGNIFICANT_ERRORS = 3.0  # coefficients that lie more standard errors apart are said to differ


@dataclass(frozen=True)
class TermComparison:
    """One term in the top level's law and in a lower level's. It is None where a law lacks it."""

    lhs: str
    term: str
    top: Term | None
    lower: Term | None
    difference: Term

    @property
    def outcome(self) -> str:
        """The result of the comparison, in words."""
        if self.top is None:
            return "only in the cheap law"
        if self.lower is None:
            return "missing from the cheap law"
        limit = _SIGNIFICANT_ERRORS * (self.difference.std_error or 0)
        return "differs" if abs(self.difference.coefficient) > limit else "agrees"


@dataclass(frozen=True)
class LevelDescription:
    """What the summary and the report say about one lower level."""

    number: int
    value_count: int
    use: str  # completes a sentence whose subject is the level
    verdict: str | None
    equations: Sequence[Equation]
    comparisons: Sequence[TermComparison]

    @property
    def laws_by_caption(self) -> Mapping[str, Sequence[Equation | str]]:
        """The level's law, and the terms by which the top level's differs from it."""
        laws: dict[str, Sequence[Equation | str]] = {}
        if self.equations:
            laws[f"Its own law ({self.verdict})"] = self.equations
        if self.comparisons:
            differing: dict[str, list[Term]] = {}
            for comparison in self.comparisons:
                if comparison.outcome != "agrees":
                    differing.setdefault(comparison.lhs, []).append(comparison.difference)
            lines = [
                str(Equation(lhs, tuple(terms))).replace(" =", ":", 1) for lhs, terms in differing.items()
            ]
            laws["The data's law less that one"] = lines or ["no more than the errors"]
        return laws


def describe_levels(result: ResultContents) -> Iterator[LevelDescription]:
    """Yield a description of each level below the top one, the lowest first."""
    for level in result.fidelity[:-1]:
        equations = equations_from(level.get("equations") or [])
        differences = equations_from(level.get("difference") or [])
        comparisons = [
            TermComparison(top.lhs, term.term, _find_term(top, term.term), _find_term(lower, term.term), term)
            for top, lower, differing in zip(result.equations, equations, differences)
            for term in differing.terms
        ]
        use, verdict = _describe_use(level), level.get("verdict")
        yield LevelDescription(level["level"], level["values"], use, verdict, equations, comparisons)


def equation_difference(upper: Equation, lower: Equation) -> Equation:
    """Return an upper level's equation less a lower level's, with errors as if they were independent.

    Using the lower level's conditions as a prior correlates the two positively, if at all, so these errors
    are on the safe side.
    """
    unmatched = {term.term: term for term in lower.terms}
    terms = []
    for term in upper.terms:
        other = unmatched.pop(term.term, Term(term.term, 0.0, 0.0))
        error = math.hypot(term.std_error or 0, other.std_error or 0)
        terms.append(Term(term.term, term.coefficient - other.coefficient, error))
    terms += [Term(term.term, -term.coefficient, term.std_error) for term in unmatched.values()]
    return Equation(upper.lhs, tuple(term for term in terms if term.coefficient))


def _find_term(equation: Equation, text: str) -> Term | None:
    return next((term for term in equation.terms if term.term == text), None)


def _describe_use(level: Mapping[str, Any]) -> str:
    """Return how a level was used, from its entry in `Result.fidelity`."""
    information_fraction, shared = level["share"], level.get("shares")
    if information_fraction is None:  # there was no joint fit
        return "informs the surrogate"
    information = f"gives {information_fraction:.0%} of the information on the coefficients"
    if shared is None:  # before format 3, a level's samples simply had a weight
        return f"{information}, at weight {level['weight']:.2g}"
    untried = [_SHARED_IN_WORDS[kind] for kind in level.get("untried") or ()]
    caveat = f"whether it shares {' or '.join(untried)} with the data could not be tested"
    if untried and shared == NOTHING:
        ending = "" if len(untried) > 1 else ", and nothing else is shared"
        return f"is not used: {caveat}{ending}"
    certainty = _describe_certainty(level["probabilities"], shared)
    if untried:
        certainty += f"; {caveat}"
    text = f"shares {_SHARED_IN_WORDS[shared]} with the data ({certainty})"
    return text if shared == NOTHING else f"{text}, and {information}"


def _describe_certainty(probabilities: Mapping[str, float] | None, shared: str) -> str:
    """Return how sure it is that this much is shared. There are no probabilities if the user stated it."""
    if probabilities is None:
        return "as stated"
    if probabilities[shared] < 0.99:
        return f"probability {probabilities[shared]:.0%}"
    return "probability over 99%"
