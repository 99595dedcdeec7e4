"""A result's lower fidelity levels, in words."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mfsindy.model.measurement.sharing import CONDITIONS, FIELD, NOTHING
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.law.equations import Equation, Term, equations_from

_SHARED = {FIELD: "the field", CONDITIONS: "the set-up", NOTHING: "nothing"}
_CLEAR = 3.0  # standard errors


@dataclass(frozen=True)
class Change:
    """One term in the top level's law and in a lower one's."""

    lhs: str
    term: str
    top: Term | None
    lower: Term | None
    difference: Term

    @property
    def is_clear(self) -> bool:
        return abs(self.difference.coefficient) > _CLEAR * (self.difference.std_error or 0)

    @property
    def kind(self) -> str:
        if self.top is None or self.lower is None:
            return "only in the cheap law" if self.top is None else "missing from the cheap law"
        return "differs" if self.is_clear else "agrees"


@dataclass(frozen=True)
class Described:
    number: int
    values: int
    use: str
    verdict: str | None
    equations: Sequence[Equation]
    changes: Sequence[Change]

    @property
    def laws(self) -> Mapping[str, Sequence[Equation | str]]:
        """Its own and the difference, by their captions."""
        laws: dict[str, Sequence[Equation | str]] = {}
        if self.equations:
            laws[f"Its own law ({self.verdict})"] = self.equations
        if self.changes:
            clear = [c for c in self.changes if c.kind != "agrees"]
            laws["The data's law less that one"] = [
                Equation(lhs, tuple(c.difference for c in clear if c.lhs == lhs)).text().replace(" =", ":", 1)
                for lhs in dict.fromkeys(c.lhs for c in clear)
            ] or ["no more than the errors"]
        return laws


def described(result: ResultContents) -> Iterator[Described]:
    for level in result.fidelity[:-1]:
        own, differences = (equations_from(level.get(key) or []) for key in ("equations", "difference"))
        changes = [
            Change(top.lhs, term.term, _named(top, term.term), _named(lower, term.term), term)
            for top, lower, apart in zip(result.equations, own, differences)
            for term in apart.terms
        ]
        yield Described(level["level"], level["values"], _use(level), level.get("verdict"), own, changes)


def _named(equation: Equation, name: str) -> Term | None:
    return next((term for term in equation.terms if term.term == name), None)


def _use(level: Mapping[str, Any]) -> str:
    if level["share"] is None:
        return "informs the surrogate"
    information = f"gives {level['share']:.0%} of the information on the coefficients"
    if (kind := level.get("shares")) is None:  # before format 3, its rows had a weight
        return f"{information}, at weight {level['weight']:.2g}"
    odds, untried = level["probabilities"], [_SHARED[name] for name in level.get("untried") or ()]
    untested = f"whether it shares {' or '.join(untried)} with the data could not be tested"
    if untried and kind == NOTHING:
        return f"is not used: {untested}" + ("" if len(untried) > 1 else ", and nothing else is shared")
    sure = (
        "as stated"
        if odds is None
        else "probability " + (f"{odds[kind]:.0%}" if odds[kind] < 0.99 else "over 99%")
    )
    sure += f"; {untested}" if untried else ""
    return f"shares {_SHARED[kind]} with the data ({sure})" + f", and {information}" * (kind != NOTHING)


def difference(upper: Equation, lower: Equation) -> Equation:
    """A tie correlates two levels' laws positively, if at all, so these errors are on the safe side."""
    terms, theirs = [], {term.term: term for term in lower.terms}
    for term in upper.terms:
        other = theirs.pop(term.term, Term(term.term, 0.0, 0.0))
        error = math.hypot(term.std_error or 0, other.std_error or 0)
        terms.append(Term(term.term, term.coefficient - other.coefficient, error))
    terms += [Term(term.term, -term.coefficient, term.std_error) for term in theirs.values()]
    return Equation(upper.lhs, tuple(term for term in terms if term.coefficient))
