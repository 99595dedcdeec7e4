"""For each equation, the laws with functions beyond polynomials that promise to win or to tie."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, zip_longest

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.select.extrapolation import Box
from mfsindy.discovery.select.functions.dictionary import Dictionary, Entry
from mfsindy.discovery.select.functions.screening import Choice, Screen, Solution, Term
from mfsindy.discovery.select.search import Search
from mfsindy.likelihood.base import HOPELESS, Breakdown, Fit
from mfsindy.likelihood.paths import Trial
from mfsindy.model.candidates.building import plain_symbols
from mfsindy.model.candidates.library import Function
from mfsindy.model.parameters import SHAPE, Parameter
from mfsindy.model.terms.evaluation import Evaluator, where_defined
from mfsindy.tuning import COMPLEXITY, SMALL_SHARE, TERM, TIE

# These bound the effort.
_VARIABLES = 3  # whose functions an equation is offered
_EXPLORED = (14, 200)  # where no function promises anything, and where one does
_KEPT = 8

_CANCELLING = 10.0  # the variation of an equation's terms, over its rate


@dataclass(frozen=True)
class Proposal:
    """For one row of the coefficients."""

    like: Fit  # along whose path it was found
    row: int
    terms: Mapping[int, float]  # of the library
    functions: Sequence[tuple[Function, float]]
    gain: float  # in score, as the quadratic has it

    @property
    def key(self) -> Hashable:
        return self.row, frozenset(self.terms), frozenset(function for function, _ in self.functions)


def proposals(search: Search, best: Fit) -> Iterator[list[Proposal]]:
    """Row by row; within one, the best under each kind of noise in turn."""
    library, likelihood = search.library, search.series
    paths = [(fit, likelihood.along(fit), dict[Hashable, Dictionary]()) for fit in _paths(search, best)]
    # An input that is only on or off has no functions.
    moving = [x for x in plain_symbols(library.variables) if len(np.unique(paths[0][1][x][::7])) > 12]
    for row in np.flatnonzero(library.free.any(1)).tolist() if moving else ():
        if row >= len(library.variables.states) and not best.coefficients[row].any():
            continue
        own, found = _variables(search, best, row, moving), []
        for fit, values, dictionaries in paths:
            dictionary = dictionaries[own] = dictionaries.get(own) or Dictionary.of(
                {x: values[x] for x in own}
            )
            with suppress(Breakdown):
                trials = likelihood.trials(fit, row, dictionary.columns)
                found += [
                    _Row(search, fit, row, dictionary, trial).proposals(
                        best.deviance if fit.support == best.support else np.inf
                    )
                    for trial in trials
                ]
        yield list(filter(None, chain(*zip_longest(*found))))


def _paths(search: Search, best: Fit) -> list[Fit]:
    """The best law's, and another if that may stray from the truth.

    Terms that all but cancel live on a sum of states that is nearly constant. With that, a law can act as if
    it had one more state, and no small change leads from it to the true one. Nor can a wrong map follow
    chaotic samples.
    """
    likelihood, library, sizes = search.series, search.library, search.sizes_of(best)
    spreads = np.linalg.norm(sizes.root - np.outer(sizes.root[:, 0], sizes.root[:, 0] @ sizes.root), axis=0)
    if (
        np.abs(best.coefficients - library.fixed) @ spreads > _CANCELLING * sizes.rates
    ).any() or likelihood.problem.step:
        return [best, likelihood.afresh(best)]
    return likelihood.paths_to_try(best)


def _variables(search: Search, best: Fit, row: int, moving: Sequence[Symbol]) -> tuple[Symbol, ...]:
    """Those that the equation's terms have most of, and its own state."""
    library = search.library
    sizes = np.abs(best.coefficients[row]) * np.linalg.norm(search.sizes_of(best).root, axis=0)
    changed = {library.variables.states[e] for e in np.flatnonzero(library.changes[row])}

    def weight(x: Symbol) -> float:
        own = sum(size for size, term in zip(sizes, library.terms) if size and x in term.free_symbols)
        return own + (sizes.max() or 1.0) * (library.variables.state_of(x) in changed)

    chosen = sorted(moving, key=lambda x: -weight(x))[:_VARIABLES]
    return tuple(x for x in moving if x in chosen)


class _Row:
    """The screen of one row's terms: first the library's own, and then the dictionary's."""

    def __init__(self, search: Search, fit: Fit, row: int, dictionary: Dictionary, trial: Trial) -> None:
        library, self.search, self.fit, self.row = search.library, search, fit, row
        free, taken = np.flatnonzero(library.free[row]).tolist(), set(library.terms[: library.candidates])
        self.own = [j for j in free if j not in library.forms]
        self.entries = [entry for entry in dictionary.entries if entry.family.form not in taken]
        charges, one = search.prior.charges.reshape(library.free.shape)[row], np.ones((1, 1))
        dearer = search.prior.dearer(len(fit.support))
        terms = [
            Term(
                trial.root[:, [free.index(j)]],
                np.zeros((1, 0)),
                one,
                lambda _: one,
                charges[j] * dearer,
                False,
            )
            for j in self.own
        ]
        for x in self.entries:
            root, shapes = trial.root[:, len(free) :][:, x.place], x.shapes
            charge = dearer * search.prior.caution * (TERM + COMPLEXITY * x.family.complexity)
            terms.append(Term(root, shapes.grid, shapes.on_grid, shapes.with_slopes, charge, True))
        forced = frozenset(k for k, j in enumerate(self.own) if library.forced[row, j])
        self.screen = Screen(terms, trial.target, trial.floor, trial.samples, trial.rest, forced)

    def _present(self) -> Choice:
        library, slots, used = (
            self.search.library,
            self.search.likelihood.problem.slots,
            self.fit.coefficients[self.row],
        )
        places = {entry.family.form: k for k, entry in enumerate(self.entries)}
        choice = {k: np.zeros(0) for k, j in enumerate(self.own) if used[j]}
        for j, form in library.forms.items():
            if used[j] and form in places:
                numbers = self.fit.numbers[slots.of(np.flatnonzero(library.holds[j]))]
                ranges = self.entries[places[form]].family.ranges.values()
                choice[len(self.own) + places[form]] = np.array(
                    [own.fraction(x) for own, x in zip(ranges, numbers)]
                )
        return choice

    def proposals(self, deviance: float) -> list[Proposal]:
        """`deviance` is that of the best law, whose noise may be of another kind than the screen's."""
        screen, here = self.screen, self.screen.solved(self._present())
        # All the columns together gain about their number by chance.
        if screen.deviance(0.0) + len(screen.target) / 2 > deviance + HOPELESS:
            return []
        linear = np.flatnonzero(self.search.library.complexity[self.own] <= 1).tolist()
        plain = (dict.fromkeys(own, np.zeros(0)) for own in (screen.forced, [*screen.forced, *linear]))
        walk = screen.explore([here.choice, *plain])
        found = list(islice(walk, _EXPLORED[0]))
        # Under stricter noise any function gains, and the right one soon makes up much of what that has cost.
        needed = max(here.deviance - deviance - HOPELESS, 0) / 3
        if any(self._has_functions(x) and x.score <= here.score - needed for x in found):
            found += islice(walk, _EXPLORED[1])
        found.sort(key=lambda x: x.score)
        new = [x for x in found if self._has_functions(x) and x.choice.keys() != here.choice.keys()]
        winners = [
            x
            for x in new[: 5 * _KEPT]
            if x.score
            < min(found[0].score + HOPELESS / 2, min(here.deviance, deviance + HOPELESS) + here.charge + TIE)
            and not any(y.choice.keys() < x.choice.keys() for y in found if y.score < x.score)
        ]
        ties = sorted(
            (x for x in new if x.deviance < min(here.deviance, deviance) + TIE and x.count <= here.count),
            key=lambda x: x.deviance,
        )
        best = [self._proposal(x, here) for x in winners[:_KEPT]]
        others = filter(self._differs, (self._proposal(x, here) for x in ties[:_KEPT]))
        return [*best[:3], *islice(others, 2), *best[3:]]

    def _has_functions(self, solution: Solution) -> bool:
        return max(solution.choice, default=-1) >= len(self.own)

    def _function(self, entry: Entry, fractions: Array) -> Function:
        """Each row has its own copy, with numbers that the others may come to share."""
        family = entry.family
        parameters = tuple(
            Parameter(
                f"{x} {family.form} {self.row}", float(own.at(f)), own.low, own.high, SHAPE, own.typical
            )
            for (x, own), f in zip(family.ranges.items(), fractions)
        )
        term = family.form.xreplace({x: p.symbol for x, p in zip(family.ranges, parameters)})
        return Function(term, family.form, family.complexity, parameters)

    def _proposal(self, solution: Solution, here: Solution) -> Proposal:
        terms, functions = {}, []
        for (k, fractions), c in zip(solution.choice.items(), solution.coefficients.tolist()):
            if k < len(self.own):
                terms[self.own[k]] = c
            else:
                entry = self.entries[k - len(self.own)]
                functions.append(
                    (self._function(entry, fractions), c / entry.shapes.of(fractions[None])[1][0])
                )
        return Proposal(self.fit, self.row, terms, functions, here.score - solution.score)

    def _differs(self, proposal: Proposal) -> bool:
        """Whether it is another law at all, as sin(x) is not for a small x."""
        library, own = self.search.library, (self.fit.coefficients - self.search.library.fixed)[self.row]
        if own[list(library.forms)].any():
            return True
        box, starts = Box.of(self.search, self.fit), [p for f, _ in proposal.functions for p in f.parameters]
        evaluate = Evaluator({**box.values(self.fit), **{p.symbol: np.array(p.start) for p in starts}})
        terms = [*(library.terms[j] for j in proposal.terms), *(f.term for f, _ in proposal.functions)]
        theirs = np.array([*proposal.terms.values(), *(c for _, c in proposal.functions)]) @ evaluate.matrix(
            terms
        )
        change = theirs - own[own != 0] @ where_defined(
            evaluate.matrix([library.terms[j] for j in np.flatnonzero(own)])
        )
        return box.share(self.fit, np.outer(library.changes[self.row], change)) > SMALL_SHARE
