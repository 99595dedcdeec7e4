"""Bringing functions beyond polynomials into the library, where they could win or tie."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.dictionary import Dictionary, Entry
from mfsindy.discovery.extrapolation import Box
from mfsindy.discovery.law import Coefficients
from mfsindy.discovery.screening import Choice, Screen, Solution, Term
from mfsindy.discovery.search import Search
from mfsindy.likelihood.base import HOPELESS, Breakdown, Fit, Trial
from mfsindy.model.candidates import plain_symbols
from mfsindy.model.evaluation import Evaluator, where_defined
from mfsindy.model.library import Function, Library
from mfsindy.model.parameters import SHAPE, Parameter
from mfsindy.model.tuning import COMPLEXITY, SMALL_SHARE, TERM, TIE

log = logging.getLogger(__name__)

# These bound the effort.
_ROUNDS = 5
_VARIABLES = 3  # whose functions an equation is offered
_EXPLORED = (12, 150)  # where no function promises anything, and where one does
_FITTED = 5  # for each equation in a round


@dataclass(frozen=True)
class Proposal:
    """For one row of the coefficients."""

    row: int
    terms: Mapping[int, float]  # of the library
    functions: Sequence[tuple[Function, float]]
    gain: float  # in score, as the quadratic has it


def inherited(library: Library, lower: Coefficients) -> Library:
    """With the functions that a lower level has brought in, in the shapes that it found."""
    values = lower.slots.values(lower.numbers, 0)
    return library.with_functions(
        [
            replace(f, parameters=tuple(replace(p, start=float(values[p.symbol])) for p in f.parameters))
            for f in lower.library.brought
        ]
    )


def widened(search: Search) -> Search:
    """The search after it has been offered functions, until they no longer change its best law."""
    fitted: set[tuple[int, frozenset[int], frozenset[Function]]] = set()

    def is_new(proposal: Proposal) -> bool:
        key = proposal.row, frozenset(proposal.terms), frozenset(f for f, _ in proposal.functions)
        return key not in fitted and not fitted.add(key)  # type: ignore[func-returns-value]

    for _ in range(_ROUNDS if search.library.functions and search.likelihood.can_widen else 0):
        found = [list(filter(is_new, own))[:_FITTED] for own in _proposals(search, search.best)]
        if not any(found):
            break
        functions = [function for own in found for proposal in own for function, _ in proposal.functions]
        search = search.with_library(search.library.with_functions(functions))
        before, firsts = search.best, [own[0] for own in found if own and own[0].gain > 0]
        _try(search, before, firsts)
        for proposal in (proposal for own in found for proposal in own):
            _try(search, search.best, [proposal])
        if search.descend(search.best, slack=TIE, settle=True).support == before.support:
            break
    return search


def _try(search: Search, like: Fit, proposals: Sequence[Proposal]) -> None:
    library, slots = search.library, search.likelihood.problem.slots
    coefficients, numbers = like.coefficients.copy(), like.numbers.copy()
    for proposal in proposals:
        row = coefficients[proposal.row]
        row[:] = library.fixed[proposal.row]
        row[list(proposal.terms)] = list(proposal.terms.values())
        for function, coefficient in proposal.functions:
            j = library.terms.index(function.term)
            row[j], numbers[slots.of(np.flatnonzero(library.holds[j]))] = (
                coefficient,
                [p.start for p in function.parameters],
            )
    start = replace(like, support=library.support(coefficients), coefficients=coefficients, numbers=numbers)
    with suppress(Breakdown):
        fit = search.add(replace(start, deviance=np.inf, converged=False), rival=like)
        if proposals and search.lead(search.best, fit) < HOPELESS / 2:
            search.descend(fit, settle=search.lead(search.best, fit) < TIE or bool(fit.kinds))


def _proposals(search: Search, best: Fit) -> Iterator[list[Proposal]]:
    """For each row, those that promise to win, the best first, and then those that might tie."""
    library, likelihood = search.library, search.likelihood
    values = likelihood.along(best)
    moving = [x for x in plain_symbols(library.variables) if len(np.unique(values[x][::7].round(12))) > 12]
    dictionaries: dict[tuple[Symbol, ...], Dictionary] = {}
    for row in np.flatnonzero(library.free.any(1)).tolist():
        if not moving or (row >= len(library.variables.states) and not best.coefficients[row].any()):
            continue
        own = _variables(search, best, row, moving)
        dictionary = dictionaries.setdefault(own, Dictionary({x: values[x] for x in own}))
        found = []
        with suppress(Breakdown):
            for trial in likelihood.trials(best, row, dictionary.columns):
                found.append(list(_Row(search, best, row, dictionary, trial, values).proposals()))
        # Those under each noise in turn.
        yield [own[k] for k in range(_FITTED * 2) for own in found if k < len(own)]


def _variables(search: Search, best: Fit, row: int, moving: Sequence[Symbol]) -> tuple[Symbol, ...]:
    """Those that the equation's terms have most of, and its own state."""
    library, sizes = (
        search.library,
        np.abs(best.coefficients[row]) * np.linalg.norm(search.sizes.root, axis=0),
    )
    changed = {library.variables.states[e] for e in np.flatnonzero(library.changes[row])}

    def weight(x: Symbol) -> float:
        own = sum(size for size, term in zip(sizes, library.terms) if size and x in term.free_symbols)
        return own + sizes.max() * (library.variables.state_of(x) in changed)

    chosen = sorted(moving, key=lambda x: -weight(x))[:_VARIABLES]
    return tuple(x for x in moving if x in chosen)


class _Row:
    """The screen of one row's terms: first the library's own, and then the dictionary's."""

    def __init__(
        self,
        search: Search,
        best: Fit,
        row: int,
        dictionary: Dictionary,
        trial: Trial,
        values: Mapping[Symbol, Array],
    ) -> None:
        library, self.search, self.best, self.row, self.values = search.library, search, best, row, values
        free, brought = np.flatnonzero(library.free[row]).tolist(), library.forms
        self.own = [j for j in free if j not in brought]
        taken = set(library.terms[: library.candidates])
        self.entries = [entry for entry in dictionary.entries if entry.family.form not in taken]
        charges, one = search.prior.charges.reshape(library.free.shape)[row], np.ones((1, 1))
        # The prior's charges grow when samples are few or drift.
        dearer = search.prior([row * len(library.terms) + self.own[0]]) / max(charges[self.own[0]], 1) or 1.0
        terms = [
            Term(trial.root[:, [free.index(j)]], one, np.ones((0, 1, 1)), (), charges[j] * dearer, False)
            for j in self.own
        ]
        root = trial.root[:, len(free) :]
        terms += [
            Term(
                root[:, x.place],
                x.shapes,
                x.slopes,
                x.grid,
                dearer * (TERM + COMPLEXITY * x.family.complexity),
                True,
            )
            for x in self.entries
        ]
        forced = frozenset(k for k, j in enumerate(self.own) if library.forced[row, j])
        self.screen = Screen(terms, trial.target, trial.floor, trial.samples, forced)

    def _present(self) -> Choice:
        library, slots = self.search.library, self.search.likelihood.problem.slots
        places = {entry.family.form: k for k, entry in enumerate(self.entries)}
        choice = {k: 0 for k, j in enumerate(self.own) if self.best.coefficients[self.row, j]}
        for j, form in library.forms.items():
            if self.best.coefficients[self.row, j] and form in places:
                numbers = self.best.numbers[slots.of(np.flatnonzero(library.holds[j]))]
                choice[len(self.own) + places[form]] = self.entries[places[form]].nearest(numbers.tolist())
        return choice

    def proposals(self) -> Iterator[Proposal]:
        screen, here = self.screen, self.screen.solved(self._present())
        complexity, least = self.search.library.complexity[self.own], dict.fromkeys(screen.forced, 0)
        starts = [here.choice, least, {**least, **dict.fromkeys(np.flatnonzero(complexity <= 1).tolist(), 0)}]
        for steps in _EXPLORED:
            found = screen.explore(starts, steps)
            new = [x for x in found if self._has_functions(x) and set(x.choice) != set(here.choice)]
            if not (self._has_functions(here) or any(x.score < here.score for x in new)):
                break
        reach = min(found[0].score + HOPELESS / 2, here.score + TIE)
        winners = [x for x in new if x.score < reach]
        # A law that has all the terms of a better one is left to the search.
        winners = [
            x
            for x in winners[:40]
            if not any(set(y.choice) < set(x.choice) for y in found if y.score < x.score)
        ]
        ties = [x for x in new if x.deviance < here.deviance + TIE and self._count(x) <= self._count(here)]
        proposals = [self._proposal(x, here) for x in winners[: 2 * _FITTED]]
        ties = sorted((x for x in ties if not any(x is y for y in winners)), key=lambda x: x.deviance)
        others = [p for p in (self._proposal(x, here) for x in ties[:_FITTED]) if self._differs(p)]
        yield from [*proposals[:3], *others[:2], *proposals[3:]]

    def _has_functions(self, solution: Solution) -> bool:
        return max(solution.choice, default=-1) >= len(self.own)

    def _count(self, solution: Solution) -> int:
        return len(solution.choice) + sum(map(len, solution.offsets.values()))

    def _function(self, entry: Entry, numbers: Mapping[Symbol, float]) -> Function:
        """Each row has its own copy, with numbers that the others may come to share."""
        family = entry.family
        parameters = tuple(
            Parameter(f"{x} {family.form} {self.row}", numbers[x], own.low, own.high, SHAPE, own.typical)
            for x, own in family.ranges.items()
        )
        term = family.form.xreplace({x: p.symbol for x, p in zip(family.ranges, parameters)})
        return Function(term, family.form, family.complexity, parameters)

    def _proposal(self, solution: Solution, here: Solution) -> Proposal:
        terms, functions, n = {}, [], len(self.own)
        for (k, point), c in zip(solution.choice.items(), solution.coefficients.tolist()):
            if k < n:
                terms[self.own[k]] = c
                continue
            entry = self.entries[k - n]
            numbers, size = entry.shape(point, solution.offsets[k])
            functions.append((self._function(entry, numbers), c / size))
        return Proposal(self.row, terms, functions, here.score - solution.score)

    def _differs(self, proposal: Proposal) -> bool:
        """Whether it is another law at all, as sin(x) is not for a small x."""
        library, box = self.search.library, Box.of(self.search, self.best)
        if any(self.best.coefficients[self.row, j] for j in library.forms):
            return True
        starts = {p.symbol: np.array(p.start) for f, _ in proposal.functions for p in f.parameters}
        evaluate = Evaluator({**box.values(self.best), **starts})
        terms = [*(library.terms[j] for j in proposal.terms), *(f.term for f, _ in proposal.functions)]
        theirs = np.array([*proposal.terms.values(), *(c for _, c in proposal.functions)]) @ evaluate.matrix(
            terms
        )
        own = (self.best.coefficients - library.fixed)[self.row] @ where_defined(
            evaluate.matrix(library.terms)
        )
        return box.share(self.best, np.outer(library.changes[self.row], theirs - own)) > SMALL_SHARE
