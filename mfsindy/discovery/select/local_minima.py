"""The minima of a written law's deviance, which may lie far apart and yet fit alike."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from sympy import Symbol

from mfsindy.discovery.initialise.starting_laws import Starts
from mfsindy.discovery.law import Coefficients, Law, RunnerUp
from mfsindy.discovery.select.search import Search, searched
from mfsindy.discovery.select.strategy import opened
from mfsindy.likelihood.base import HOPELESS, Breakdown, Fit, Problem
from mfsindy.model.candidates.library import Library
from mfsindy.model.parameters import PER_RUN, SHARED
from mfsindy.model.terms.evaluation import Evaluator, where_defined
from mfsindy.tuning import FINEST_SHARE, TIE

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
        chosen = Coefficients.of(self.chosen.problem, self.chosen.fit)
        if not (others := [tie for tie in ties if not _has_same_rates(chosen, tie.coefficients)]):
            return law.doubted(
                f"The same equations follow from {_differing(law.coefficients, ties[0].coefficients)}. "
                "Bounds (--param) would choose between the two sets of values."
            )
        law = replace(law, rivals=sorted([others[0], *law.rivals], key=lambda rival: rival.behind))
        return law.doubted(
            "Other values fit as well, and are among the runners-up. Bounds (--param) would choose between "
            "them, and so would measuring another state."
        )


def _has_same_rates(law: Coefficients, other: Coefficients) -> bool:
    """Whether two sets of values make one function, as they do if k1*k2 and k1 + k2 is all that appears."""
    library, rng = law.library, np.random.default_rng(0)
    if library.terms != other.library.terms:
        return False
    used = np.flatnonzero(law.values.any(0) | other.values.any(0))
    terms = [library.terms[j] for j in used]
    symbols = set().union(*(term.free_symbols for term in terms)) - {p.symbol for p in library.parameters}
    # The nameless symbol gives the points their count where the terms hold no variable.
    points = {x: 10 ** rng.uniform(-6, 6, 200) for x in [Symbol(""), *sorted(symbols, key=str)]}
    runs = rng.integers(law.slots.runs, size=200)
    ours, theirs = (
        library.by_state(x.values)[:, used, None]
        * where_defined(Evaluator(points | x.slots.values(x.numbers, runs)).matrix(terms))
        for x in (law, other)
    )
    return not (np.abs((ours - theirs).sum(1)) > FINEST_SHARE * np.abs(ours).sum(1)).any()


def _differing(law: Coefficients, other: Coefficients) -> str:
    """Return the other values of those parameters that differ by more than their errors, in the first run."""
    values, found = other.slots.values(other.numbers, 0), []
    for p in (law.library.parameters[k] for k in _named(law.library)):
        value, error = law.estimate(p.symbol)
        if abs(values[p.symbol] - value) > (error or 0):
            found.append(f"{p.name} = {values[p.symbol]:.4g}")
    return " and ".join(found)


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
