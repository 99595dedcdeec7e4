"""The minima of a written law's deviance, which may lie far apart and yet fit alike."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.discovery.joint import opened
from mfsindy.discovery.law import Coefficients, Law, RunnerUp
from mfsindy.discovery.search import Search, searched
from mfsindy.discovery.starts import Starts
from mfsindy.likelihood.base import HOPELESS, Breakdown, Fit, Problem
from mfsindy.model.library import Library
from mfsindy.model.parameters import PER_RUN, SHARED
from mfsindy.model.tuning import TIE

_APART = 4.0  # standard errors, between two values that are not one minimum's
_SWAPS = 15


@dataclass(frozen=True)
class Minimum:
    problem: Problem
    starts: Starts
    search: Search
    fit: Fit
    score: float

    @property
    def strangeness(self) -> tuple[float, int, float]:
        """How far it is from the user's starts, how many signs it reverses, and how much of it is unseen."""
        problem, variables = self.problem, self.problem.library.variables
        values = problem.slots.values(self.fit.numbers, 0)
        named = [problem.library.parameters[k] for k in _named(problem.library)]
        away = [
            np.diff(np.arcsinh(np.array([p.start, values[p.symbol]]) / abs(p.start)))
            for p in named
            if p.start
        ]
        paths = {} if problem.is_measured else self.search.series.along(self.fit)
        unseen = [
            np.mean(paths[x] ** 2)
            for x in variables.unknowns
            if variables.state_of(x) not in problem.runs[0].states
        ]
        return (
            round(np.abs(away).sum(), 1),
            sum(bool(values[p.symbol] < 0) for p in named),
            np.log(unseen).sum(),
        )

    def swapped(self) -> Iterator["Minimum"]:
        """With two parameters exchanged. Behind an unmeasured state, the order of two lags does not show."""
        likelihood, slots, fit = self.search.likelihood, self.problem.slots, self.fit
        pairs = (
            itertools.combinations(_named(self.problem.library), 2) if not self.problem.is_measured else ()
        )
        for pair in itertools.islice(pairs, _SWAPS):
            numbers, (one, other) = fit.numbers.copy(), (np.flatnonzero(slots.owner == k) for k in pair)
            for here, there, k in ((one, other, pair[1]), (other, one, pair[0])):
                numbers[here] = (
                    fit.numbers[there] if len(here) == len(there) else fit.numbers[slots.of([k])].mean()
                )
            values = slots.of(pair)
            if (slots.within(numbers) != numbers).any():
                continue
            start = self.search.series.with_numbers(fit, numbers, values)
            if (lag := start.deviance - fit.deviance) < 5 * HOPELESS:
                found = likelihood.fit(start, hopeless=fit.deviance + HOPELESS)
                # A twin has the same path. What it gains by integrating over the start is no evidence.
                yield replace(
                    self, fit=found, score=self.score + lag if abs(lag) < TIE else self.search.score(found)
                )


def _named(library: Library) -> list[int]:
    return [k for k, p in enumerate(library.parameters) if p.role in (SHARED, PER_RUN) and library.written[k]]


@dataclass(frozen=True)
class Minima:
    chosen: Minimum
    ties: Sequence[RunnerUp]

    @classmethod
    def of(cls, openings: Sequence[tuple[Problem, Starts]], rng: np.random.Generator) -> "Minima":
        """Of those that tie with the best one and have its terms, the least strange is chosen."""
        found = list[Minimum]()
        for number, (problem, starts) in enumerate(openings, 1):
            try:
                search = opened(problem, starts, rng)
                found.append(Minimum(problem, starts, search, search.best, search.score(search.best)))
            except Breakdown:
                if number == len(openings) and not found:
                    raise
        found += min(found, key=lambda x: x.score).swapped()
        least = min(found, key=lambda x: x.score)
        ties = [x for x in found if x.score < least.score + TIE]
        alike = [x for x in ties if x.fit.support == least.fit.support]
        best = min(alike, key=lambda x: x.strangeness) if len(alike) > 1 else least
        rivals = [
            RunnerUp(Coefficients.of(x.problem, x.fit), max(x.score - best.score, 0))
            for x in ties
            if x is not best
        ]
        if best.fit is not best.search.best:  # a search keeps one fit for each set of terms
            best = replace(best, search=searched(best.search.likelihood, [best.fit]))
        return cls(best, rivals)

    def doubted(self, law: Law) -> Law:
        if not (ties := [tie for tie in self.ties if _is_other(law.coefficients, tie.coefficients)]):
            return law
        law = replace(law, rivals=sorted([ties[0], *law.rivals], key=lambda rival: rival.behind))
        return law.doubted(
            "Other values fit as well, and are among the runners-up. Bounds (--param) would choose between "
            "them, and so would measuring another state."
        )


def _is_other(law: Coefficients, other: Coefficients) -> bool:
    library, theirs = law.library, law.library.padded(other.values)
    slots, values = law.slots.of(_named(library)), np.r_[law.values.ravel(), law.numbers]
    if np.sum(other.numbers[slots] < 0) > np.sum(law.numbers[slots] < 0) or law.covariance is None:
        return False  # the mirror image of an unmeasured state
    if ((law.values != 0) != (theirs != 0)).any():
        return (
            bool(((law.values != 0) & (theirs == 0)).any()) and not law.values[:, list(library.forms)].any()
        )
    apart = (np.r_[theirs.ravel(), law.slots.filled(other.numbers)] - values)[law.unknowns]
    counted = np.isin(law.unknowns, law.values.size + slots)
    return bool((np.abs(apart) > _APART * law.errors)[counted].any())
