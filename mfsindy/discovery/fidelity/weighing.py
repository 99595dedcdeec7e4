"""Runs the searches for equations that decide what a data set shares with less accurate ones.

A level is a data set of one accuracy, and lower levels are cheaper and less accurate. The `Hierarchy` holds
this level, those below it, and what the user has `stated_sharing` that they share. Its `levels_to_compare`
are the lower levels worth comparing with. A hypothesis says that this level and a partner share their FIELD
(they sample the same solution, and are pooled in one fit), their initial and boundary CONDITIONS (they are
tied: the partner's fitted conditions are this level's prior), or NOTHING. Its score is -2 log posterior
probability, up to a constant.

A law is a system of differential equations, given by the coefficients of a library, or list, of terms. A
search fits many laws and keeps the best. It begins at a `Start`: a `Problem`, which holds the samples and the
library, and the laws to try first. For each partner, a full search is run under one hypothesis, and
`Comparison` refits its result under the others.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.discovery.failures import NUMERICAL_FAILURES
from mfsindy.discovery.fidelity.averaging import ModelAverage
from mfsindy.discovery.fidelity.comparison import Comparison
from mfsindy.discovery.fidelity.hierarchy import Hierarchy
from mfsindy.discovery.fidelity.hypotheses import Hypothesis, likeliest
from mfsindy.discovery.fidelity.tying import tied_problem
from mfsindy.discovery.initialise.starting_laws import Start
from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.strategy import final_search, first_search
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.calibration import Calibration
from mfsindy.likelihood.problem import Problem
from mfsindy.model.measurement.sharing import CONDITIONS, FIELD, NOTHING
from mfsindy.tuning import FOLLOW_UP_SCORE_GAP, OWN_LAWS_AS_STARTS

_IN_WORDS = {FIELD: "field", CONDITIONS: "initial and boundary conditions"}


def weigh_levels(
    hierarchy: Hierarchy, start: Start, alone: LawSearch, rng: np.random.Generator
) -> ModelAverage:
    """Return the hypotheses about all lower levels, of which there may be none, and the likeliest.

    `alone` is the final search without the lower levels, and `start` is where it began.
    """
    start, tried, notes = _in_library_of(alone, start), list[Hypothesis](), list[str]()
    for partner in hierarchy.levels_to_compare:
        try:
            tried += _Weighing(hierarchy, partner, start, alone, rng).hypotheses(notes)
        except NUMERICAL_FAILURES as error:
            notes.append(f"Fidelity level {partner} could not be weighed ({error}).")
    allowed = [h for h in tried if hierarchy.stated_sharing[h.level] in (None, h.sharing.kind)]
    for number, kind in enumerate(hierarchy.stated_sharing):
        if kind in _IN_WORDS and not any(h.sharing.kind == kind for h in allowed):
            notes.append(f"Fidelity level {number} cannot share its {_IN_WORDS[kind]} here, as was stated.")
    return ModelAverage.of(tried, allowed, alone, start.laws.regressions, notes)


def _in_library_of(search: LawSearch, start: Start) -> Start:
    """Return the start with the non-polynomial terms that the search added, and its nonlinear parameters."""
    grown = search.problem
    # An unmeasured state's first trajectory was simulated with the initial parameters, and suits no others.
    parameters = search.best.parameters if grown.all_states_measured else grown.initial_parameters
    problem = replace(
        start.problem,
        centring=grown.centring,  # this holds the library
        lower_level_terms=grown.lower_level_terms,
        initial_parameters=parameters,
    )
    return Start(problem, replace(start.laws, centring=grown.centring))


@dataclass
class _Weighing:
    """The searches for the hypotheses about one lower level, the partner."""

    hierarchy: Hierarchy
    partner: int
    start: Start
    alone: LawSearch
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self.problem = replace(
            self.start.problem, lower_levels=self.hierarchy.samples_with_same_field(self.partner)
        )
        self.stated, library = self.hierarchy.stated_sharing[self.partner], self.problem.library
        # The partner's laws supply the coefficients that are free to be estimated. Known ones stay fixed.
        lower_laws = [
            np.where(library.free, library.zero_padded(law.coefficients), library.fixed)
            for law in self.hierarchy.lower[self.partner].laws
        ]
        own_laws = [fit.coefficients for fit in self.alone.best_few_fits()[:OWN_LAWS_AS_STARTS]]
        self.laws = replace(self.start.laws, lower_level_laws=lower_laws, other_laws=own_laws)

    def hypotheses(self, notes: list[str]) -> list[Hypothesis]:
        """Return the hypotheses from a tied search, or else an untied one. A failed tie adds to `notes`."""
        if self.stated in (None, CONDITIONS):
            try:
                if ties := self._ties_in_any_units():
                    return min(ties, key=lambda hypotheses: likeliest(hypotheses).score)
            except Breakdown as error:
                subject = f"The {_IN_WORDS[CONDITIONS]} of fidelity level {self.partner}"
                notes.append(f"{subject} could not be used: {error}.")
        return self._from_search_of(self.problem)

    def _ties_in_any_units(self) -> list[list[Hypothesis]]:
        """Return the hypotheses for each guess at which states the lower level has in other units."""
        conversions = self.hierarchy.samples[self.partner].conversions()
        surely_converted = conversions[0]  # only the states whose values are far from this level's
        ties = self._ties(conversions)
        # A lower level from a simulation that diverges, as a linearised one may, only looks as if it were in
        # other units. So if no converted tie holds, a tie without any conversion is tried.
        if ties and surely_converted and all(likeliest(found).sharing.kind == NOTHING for found in ties):
            with suppress(Breakdown):
                ties += self._ties([{}])
        return ties

    def _ties(self, conversions: Sequence[Mapping[str, Calibration]]) -> list[list[Hypothesis]]:
        """Return a list of hypotheses for each conversion of units, by state, that allows a tie."""
        level, lower = self.hierarchy.level, self.hierarchy.lower[self.partner]
        problems = (tied_problem(self.problem, level, lower, calibrations) for calibrations in conversions)
        return [self._from_tie(problem) for problem in problems if problem is not None]

    def _from_tie(self, tied: Problem) -> list[Hypothesis]:
        hypotheses = self._from_search_of(tied)
        searched, best = hypotheses[0], likeliest(hypotheses)
        # Ties differ in their prior's width and in what they tie at the boundaries. The searched tie has
        # shaped the solution's mesh and the laws tried, so the search is repeated under a far likelier tie.
        if best.sharing.kind == CONDITIONS and best.score < searched.score - FOLLOW_UP_SCORE_GAP:
            return self._from_search_of(replace(tied, sharing=best.sharing))
        return hypotheses

    def _from_search_of(self, problem: Problem) -> list[Hypothesis]:
        search = final_search(first_search(Start(problem, self.laws), self.rng))
        comparison = Comparison(self.partner, search, self.laws.lower_level_laws, self.alone)
        return comparison.hypotheses(may_pool=self.stated in (None, FIELD))
