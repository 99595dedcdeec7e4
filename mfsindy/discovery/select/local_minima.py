"""The local minima of the deviance in the nonlinear parameters of equations that the user has written.

The deviance is -2 log likelihood. Its minima may lie far apart and yet fit alike. With an unmeasured state,
for one, two rate constants can often be exchanged without any change in what is measured.

A law is the system of equations with a given set of terms, its support, since the search may add terms to
those written. Its score is the deviance plus a penalty, -2 log prior probability, and lower is better. A
`Start` holds the data, starting values of the parameters, and first guesses of the terms. A fit keeps its
parameters in one vector, whose layout says where each stands: a parameter has one entry, or one for each
run (experiment).
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.discovery.initialise.starting_laws import Start
from mfsindy.discovery.law import FittedLaw, RunnerUp
from mfsindy.discovery.select.local_search import search_from
from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.strategy import first_search
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.model.candidates.library import Library
from mfsindy.model.parameters import PER_RUN, SHARED
from mfsindy.tuning import (
    ABANDON_SCORE_GAP,
    ABANDON_UNFITTED_SCORE_GAP,
    DECISIVE_SCORE_GAP,
    DISTINCT_MINIMUM_ERRORS,
    PARAMETER_EXCHANGES,
    START_DISTANCE_DECIMALS,
)


@dataclass(frozen=True)
class Minimum:
    """A local minimum, with the start and the search that led to it."""

    start: Start
    search: LawSearch
    fit: Fit
    score: float  # deviance plus penalty

    @property
    def law(self) -> FittedLaw:
        """Its coefficients and parameters."""
        return FittedLaw.of(self.start.problem, self.fit)

    @property
    def implausibility(self) -> tuple[float, int, float]:
        """The order of preference among minima that fit alike, the lowest first.

        It is the distance from the user's starting values, then the number of negative parameters, and then
        the sum of the log mean squares of the unmeasured states. The distance is rounded, so that the signs
        decide between near ties.
        """
        problem, variables = self.start.problem, self.start.problem.library.variables
        estimates = problem.parameter_layout.by_symbol(self.fit.parameters, run=0)
        named = [problem.library.parameters[k] for k in named_parameters(problem.library)]
        distances = [
            np.diff(np.arcsinh(np.array([p.start, estimates[p.symbol]]) / abs(p.start)))
            for p in named
            if p.start
        ]
        unmeasured = [
            x for x in variables.state_vector if variables.state_of(x) not in problem.runs[0].states
        ]
        trajectories = self.search.series_likelihood.variables_on_path(self.fit) if unmeasured else {}
        return (
            round(np.abs(distances).sum(), START_DISTANCE_DECIMALS),
            sum(bool(estimates[p.symbol] < 0) for p in named),
            np.log([np.mean(trajectories[x] ** 2) for x in unmeasured]).sum(),
        )

    def with_parameters_exchanged(self) -> Iterator["Minimum"]:
        """Yield the minima that are reached by exchanging two parameters, if some state is not measured."""
        problem, fit = self.start.problem, self.fit
        if problem.all_states_measured:
            return
        layout, pairs = problem.parameter_layout, itertools.combinations(named_parameters(problem.library), 2)
        for pair in itertools.islice(pairs, PARAMETER_EXCHANGES):
            parameters = fit.parameters.copy()
            for taker, giver in (pair, pair[::-1]):
                here, there = layout.parameter_index == taker, layout.parameter_index == giver
                if here.sum() == there.sum():
                    parameters[here] = fit.parameters[there]
                else:  # only one of them differs by run
                    parameters[here] = fit.parameters[layout.positions_of([giver])].mean()
            if (layout.clipped(parameters) != parameters).any():
                continue  # a parameter would leave its bounds
            # A quick refit that keeps the noise model, and holds the exchanged pair fixed.
            start = self.search.series_likelihood.rough_fit_from_parameters(
                fit, parameters, held=layout.positions_of(pair)
            )
            rise = start.deviance - fit.deviance
            # The quick refit overstates the rise, so only a very large one rules the exchange out.
            if rise < ABANDON_UNFITTED_SCORE_GAP:
                found = self.search.likelihood.fit(start, abandon_above=fit.deviance + ABANDON_SCORE_GAP)
                # A rise near zero means that the measured states follow the same trajectory. The deviances of
                # `found` and `fit` then differ only by the volume factor from integrating out the unmeasured
                # initial state, which is no evidence, so the rise is used instead.
                score = self.score + rise if abs(rise) < DECISIVE_SCORE_GAP else self.search.score(found)
                yield replace(self, fit=found, score=score)


@dataclass(frozen=True)
class LocalMinima:
    """The chosen minimum, and the others whose score is about as low."""

    chosen: Minimum
    others: Sequence[RunnerUp]

    @classmethod
    def from_starts(cls, starts: Sequence[Start], rng: np.random.Generator) -> "LocalMinima":
        """Return the minima after a search for terms from each start. Raises Breakdown if all of them fail.

        Of the minima that fit about as well as the lowest and have its terms, the most plausible is chosen.
        """
        found = list[Minimum]()
        for start in starts:
            try:
                search = first_search(start, rng)
                found.append(Minimum(start, search, search.best, search.score(search.best)))
            except Breakdown:
                if start is starts[-1] and not found:
                    raise
        found += min(found, key=lambda minimum: minimum.score).with_parameters_exchanged()
        lowest = min(found, key=lambda minimum: minimum.score)
        close = [minimum for minimum in found if minimum.score < lowest.score + DECISIVE_SCORE_GAP]
        same_terms = [minimum for minimum in close if minimum.fit.support == lowest.fit.support]
        chosen = (
            min(same_terms, key=lambda minimum: minimum.implausibility) if len(same_terms) > 1 else lowest
        )
        others = [
            RunnerUp(other.law, max(other.score - chosen.score, 0)) for other in close if other is not chosen
        ]
        if chosen.fit is not chosen.search.best:  # a search keeps only one fit for each set of terms
            chosen = replace(chosen, search=search_from(chosen.search.likelihood, [chosen.fit]))
        return cls(chosen, others)

    def distinct_from(self, law: FittedLaw) -> list[RunnerUp]:
        """Return the minima that differ from the final law in their terms or by several standard errors."""
        return [other for other in self.others if _is_distinct(law, other.law)]


def named_parameters(library: Library) -> list[int]:
    """Return the indices of the parameters that the user has named in the written law."""
    return [
        k
        for k, parameter in enumerate(library.parameters)
        if parameter.role in (SHARED, PER_RUN) and library.is_parameter_of_every_law[k]
    ]


def _is_distinct(law: FittedLaw, other: FittedLaw) -> bool:
    library, named = law.library, law.parameter_layout.positions_of(named_parameters(law.library))
    # More negative parameters mean the same law with the sign of an unmeasured state reversed.
    if np.sum(other.parameters[named] < 0) > np.sum(law.parameters[named] < 0) or law.covariance is None:
        return False
    coefficients = library.zero_padded(other.coefficients)
    ours, theirs = law.coefficients != 0, coefficients != 0
    if (ours != theirs).any():
        # The other minimum counts if it lacks one of the law's terms, unless the law has a non-polynomial
        # term that the search added. Such terms are added after `from_starts`, so no other minimum has one.
        return bool((ours & ~theirs).any()) and not ours[:, list(library.non_polynomial_forms)].any()
    other_estimates = np.r_[
        coefficients.ravel(), law.parameter_layout.padded_with_starting_values(other.parameters)
    ]
    differences = (other_estimates - np.r_[law.coefficients.ravel(), law.parameters])[law.estimated_indices]
    is_named = np.isin(law.estimated_indices, law.coefficients.size + named)
    # `law.errors` are the standard errors of the estimates.
    return bool((np.abs(differences) > DISTINCT_MINIMUM_ERRORS * law.standard_errors)[is_named].any())
