"""Proposes non-polynomial terms, here called functions, for each equation of a fitted system of ODEs.

The system, or law, has coefficients (rows, terms) on a list of terms, the library. A row is an equation, or a
flow that changes several states at once, as a reaction does. The library's candidates, the terms that the
search may choose, are mostly monomials. The far more numerous functions are kept apart, in a `Dictionary`.
Each `Entry` of the dictionary holds a family, such as the saturating functions of x. A family's form is its
expression, x/(K + x), and a shape is its member for one value of K. A parameter such as K is given as the
fraction, from 0 to 1, of the way through its allowed range.

With the law linearised along a fit's path (its fitted trajectory), the deviance, -2 log likelihood, depends
on one row's coefficients c through the quadratic |response - design c|². The design has a column for each
candidate and each column of the dictionary, and a QR factorisation has reduced it to as many rows. A `Screen`
does subset selection on that quadratic, by the score: the deviance plus a penalty, -2 log prior probability.
Its best solutions are proposed for a full fit.

The quadratic also depends on the noise model. Process noise, random kicks to the states, can absorb a missing
term, so a row that has process noise is screened both with it and under strict noise, which is without it.
A term's complexity, which sets its penalty, is about its degree.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.select.functions.dictionary import Dictionary, Entry
from mfsindy.discovery.select.functions.screening import Screen, ScreenedTerm, Solution, TermSet
from mfsindy.discovery.select.search import LawSearch
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.capabilities import TrialQuadratic
from mfsindy.model.candidates.building import monomial_variables
from mfsindy.model.candidates.special_terms import Function
from mfsindy.model.parameters import SHAPE, Parameter
from mfsindy.tuning import (
    ABANDON_SCORE_GAP,
    CANCELLATION_RATIO,
    COMPLEXITY_PENALTY,
    DECISIVE_SCORE_GAP,
    LOCAL_SEARCH_SCORE_GAP,
    MOST_FUNCTION_VARIABLES,
    SCREEN_COMPETITORS,
    SCREEN_FIRST_STEPS,
    SCREEN_FURTHER_STEPS,
    SCREEN_KEPT,
    SCREEN_RANKED,
    STRICT_NOISE_GAIN_DIVISOR,
    TERM_PENALTY,
)


@dataclass(frozen=True)
class Proposal:
    """A new set of terms for one row of a law, each term with its coefficient."""

    screened_fit: Fit  # the fit along whose path the proposal was found
    row: int
    terms: Mapping[int, float]  # the coefficient of each chosen candidate, by its index in the library
    functions: Sequence[tuple[Function, float]]
    gain: float  # by how much the quadratic expects the score to fall
    is_promising: bool = True  # whether it may win, and so is worth a fit

    @property
    def key(self) -> Hashable:
        """What proposals of the same terms for the same row have in common."""
        return self.row, frozenset(self.terms), frozenset(function for function, _ in self.functions)


def proposals_by_row(search: LawSearch, best: Fit) -> Iterator[list[Proposal]]:
    """Yield each row's proposals, given the best fit so far.

    A row is screened once for each path and noise model. Its list interleaves the results of those screens.
    """
    library, likelihood = search.library, search.series_likelihood
    paths = {fit: likelihood.variables_on_path(fit) for fit in _fits_to_screen(search, best)}
    # Every function of a variable with two values, such as an input that is on or off, is linear.
    continuous = [x for x in monomial_variables(library.variables) if len(np.unique(paths[best][x])) > 2]
    if not continuous:
        return
    dictionaries: dict[Hashable, Dictionary] = {}
    for row in np.flatnonzero(library.free.any(axis=1)).tolist():  # the rows that have candidates
        if row >= len(library.variables.states) and not best.coefficients[row].any():
            continue  # the rows after the equations are flows, and the law does not use this one
        variables, found = leading_variables(search, best, row, continuous), []
        for fit, on_path in paths.items():
            if (fit, variables) not in dictionaries:
                dictionaries[fit, variables] = Dictionary.of({x: on_path[x] for x in variables})
            dictionary = dictionaries[fit, variables]
            # A fit with other terms only lends its path, and its screen is not held to the best deviance.
            deviance = best.deviance if fit.support == best.support else np.inf
            with suppress(Breakdown):  # a numerical failure only loses this path
                quadratics = likelihood.trial_quadratics(fit, row, dictionary.columns)
                found += [
                    _RowScreen(search, fit, row, dictionary, quadratic).proposals(deviance)
                    for quadratic in quadratics
                ]
        yield list(filter(None, chain(*zip_longest(*found))))


def _fits_to_screen(search: LawSearch, best: Fit) -> list[Fit]:
    """Return the fits along whose paths to screen: the best, and a second if that path may mislead.

    The second has a path that follows the samples. It is needed in three cases:

    - The law has large terms that nearly cancel. They depend on a sum of states that is nearly
      constant, and with that sum the law can act as if it had one more state. No small change leads from
      there to the true law.
    - The law is a map (a discrete-time model). With wrong terms its iterates cannot follow chaotic samples.
    - Errors that are correlated in time let the path stray from the samples. `paths_to_try` adds that fit.
    """
    sizes = search.term_sizes_of(best)
    # The inner product of two columns of `gram_root` is the mean product of two terms along the path.
    constant = sizes.gram_root[:, 0]  # the column of the term 1
    term_stds = np.linalg.norm(sizes.gram_root - np.outer(constant, constant @ sizes.gram_root), axis=0)
    variation = np.abs(best.coefficients - search.library.fixed) @ term_stds  # without the known coefficients
    # Terms nearly cancel if they vary far more than the root mean square of their row's left-hand side.
    if (variation > CANCELLATION_RATIO * sizes.rate_sizes).any() or search.problem.map_step:
        # The second fit has only the terms with known coefficients, on the path of the smoothed samples.
        return [best, search.series_likelihood.known_terms_only(best)]
    return search.series_likelihood.paths_to_try(best)


def leading_variables(
    search: LawSearch, best: Fit, row: int, variables: Sequence[Symbol]
) -> tuple[Symbol, ...]:
    """Return the few variables whose functions a row is offered: its states, and those in large terms."""
    library = search.library
    term_rms = np.linalg.norm(search.term_sizes_of(best).gram_root, axis=0)  # root mean squares on the path
    sizes = np.abs(best.coefficients[row]) * term_rms
    changed = {library.variables.states[state] for state in np.flatnonzero(library.stoichiometry[row])}

    def weight(x: Symbol) -> float:
        total = sum(size for size, term in zip(sizes, library.terms) if size and x in term.free_symbols)
        if library.variables.state_of(x) in changed:
            total += sizes.max() or 1.0
        return total

    chosen = sorted(variables, key=lambda x: -weight(x))[:MOST_FUNCTION_VARIABLES]
    return tuple(x for x in variables if x in chosen)


class _RowScreen:
    """The screen of one row, along one path and under one noise model.

    The screen's terms are numbered: first the row's candidates, and then the dictionary's entries. A
    `TermSet` maps each chosen term's number to the fractions of its parameters, which for a candidate are an
    empty array. The present solution is the one with the terms that the fit already has in this row.
    """

    def __init__(
        self, search: LawSearch, fit: Fit, row: int, dictionary: Dictionary, quadratic: TrialQuadratic
    ) -> None:
        library, prior = search.library, search.prior
        self.search, self.fit, self.row = search, fit, row
        free = np.flatnonzero(library.free[row]).tolist()  # the library's terms that this row may have
        original_terms = set(library.terms[: library.candidate_count])  # before any were appended
        # A function that an earlier screen added to the library is screened through its family instead.
        self.candidates = [j for j in free if j not in library.non_polynomial_forms]
        self.entries = [entry for entry in dictionary.entries if entry.family.form not in original_terms]
        penalties = prior.penalties.reshape(library.free.shape)[row]
        factor = prior.small_sample_factor(len(fit.support))  # as in AICc, for the number of estimated terms
        terms = [
            ScreenedTerm.of_column(quadratic.design[:, [free.index(j)]], penalties[j] * factor)
            for j in self.candidates
        ]
        for entry in self.entries:
            design, shapes = quadratic.design[:, len(free) :][:, entry.columns], entry.shapes
            base_penalty = TERM_PENALTY + COMPLEXITY_PENALTY * entry.family.complexity
            penalty = factor * prior.penalty_factor * base_penalty  # both factors as for the candidates
            # The shapes are given on a grid of the fractions, and as a function that also returns slopes.
            terms.append(
                ScreenedTerm(
                    design, shapes.grid, shapes.on_grid, shapes.with_slopes, penalty, is_function=True
                )
            )
        # Forced terms are those that every law has to have.
        forced = frozenset(k for k, j in enumerate(self.candidates) if library.forced[row, j])
        self.screen = Screen(terms, quadratic, forced)

    def proposals(self, best_deviance: float) -> list[Proposal]:
        """Return the laws with functions that promise to win, and a few that fit as well as the present one.

        `best_deviance` is the deviance of the best fit so far, whose noise model may differ from the
        screen's. It is infinite if the screened fit has other terms than the best fit.
        """
        present = self.screen.solve(self._present_terms())
        # Give up if even a fit with all columns, which leaves the quadratic at zero, would be far behind.
        # Such a fit lowers the deviance by chance, by about the number of independent columns. Half of that
        # number is added back, as a cautious allowance.
        least_deviance = self.screen.deviance(squares=0.0) + len(self.screen.quadratic.response) / 2
        if least_deviance > best_deviance + ABANDON_SCORE_GAP:
            return []
        found = self._explore(present, best_deviance)
        new = [
            solution
            for solution in found
            if self._has_functions(solution) and solution.terms.keys() != present.terms.keys()
        ]

        # A promising solution is not decisively worse than the present one, whose deviance is capped in case
        # the screen's noise model suits it badly. It is also near enough to the screen's best solution to be
        # worth a local search, and no subset of its terms scores better.
        to_beat = (
            min(present.deviance, best_deviance + ABANDON_SCORE_GAP) + present.penalty + DECISIVE_SCORE_GAP
        )
        promising = [
            solution
            for solution in new[:SCREEN_RANKED]  # only the first so many are examined
            if solution.score < min(found[0].score + LOCAL_SEARCH_SCORE_GAP, to_beat)
            and not any(
                other.terms.keys() < solution.terms.keys() for other in found if other.score < solution.score
            )
        ]
        # The others are the likeliest single steps to a function, whose weights the posterior needs.
        steps = sorted(self.screen.neighbours(present), key=lambda step: step[0])
        within = min(present.deviance, best_deviance) + present.penalty + ABANDON_SCORE_GAP
        near = (
            terms
            for score, terms in steps
            if score < within and terms.keys() - present.terms.keys() - set(range(len(self.candidates)))
        )
        return [
            *(self._proposal(solution, present) for solution in promising[:SCREEN_KEPT]),
            *(
                replace(self._proposal(self.screen.solve(terms), present), is_promising=False)
                for terms in islice(near, SCREEN_COMPETITORS)
            ),
        ]

    def _explore(self, present: Solution, best_deviance: float) -> list[Solution]:
        """Return the solutions of a short search, best first, or of a long one if some function gains."""
        forced = self.screen.forced
        linear = np.flatnonzero(self.search.library.complexity[self.candidates] <= 1).tolist()
        simple_starts = (dict.fromkeys(terms, np.zeros(0)) for terms in (forced, [*forced, *linear]))
        solutions = self.screen.best_first_search([present.terms, *simple_starts])
        found = list(islice(solutions, SCREEN_FIRST_STEPS))
        # Without process noise the present terms may fit far worse than the best fit does, and then any
        # function gains. The right one soon recovers much of that loss, so the search only goes on if some
        # function recovers a part of it.
        needed = max(present.deviance - best_deviance - ABANDON_SCORE_GAP, 0) / STRICT_NOISE_GAIN_DIVISOR
        if any(
            self._has_functions(solution) and solution.score <= present.score - needed for solution in found
        ):
            found += islice(solutions, SCREEN_FURTHER_STEPS)
        return sorted(found, key=lambda solution: solution.score)

    def _present_terms(self) -> TermSet:
        """Return the terms that the fit has in this row."""
        library, coefficients = self.search.library, self.fit.coefficients[self.row]
        entry_index = {entry.family.form: k for k, entry in enumerate(self.entries)}
        terms = {k: np.zeros(0) for k, j in enumerate(self.candidates) if coefficients[j]}
        for j, form in library.non_polynomial_forms.items():
            if coefficients[j] and form in entry_index:
                parameter_indices = self.search.problem.parameter_layout.positions_of(
                    np.flatnonzero(library.has_parameter[j])
                )
                ranges = self.entries[entry_index[form]].family.ranges.values()
                fractions = [
                    allowed.fraction(estimate)
                    for allowed, estimate in zip(ranges, self.fit.parameters[parameter_indices])
                ]
                terms[len(self.candidates) + entry_index[form]] = np.array(fractions)
        return terms

    def _has_functions(self, solution: Solution) -> bool:
        return max(solution.terms, default=-1) >= len(self.candidates)

    def _proposal(self, solution: Solution, present: Solution) -> Proposal:
        terms, functions = {}, []
        for (k, fractions), c in zip(solution.terms.items(), solution.coefficients.tolist()):
            if k < len(self.candidates):
                terms[self.candidates[k]] = c
            else:
                entry = self.entries[k - len(self.candidates)]
                _, (norm,) = entry.shapes.at(fractions[None])  # the screen's shape was divided by this norm
                functions.append((self._function(entry, fractions), c / norm))
        return Proposal(self.fit, self.row, terms, functions, present.score - solution.score)

    def _function(self, entry: Entry, fractions: Array) -> Function:
        """Return a family as a term for the library, with parameters that start at these fractions.

        The parameters are named after this row, so that each row can have values of its own. Once the term is
        in the library, it is a candidate for the other rows too.
        """
        family, parameters = entry.family, []
        for (symbol, allowed), fraction in zip(family.ranges.items(), fractions):
            name, start = f"{symbol} {family.form} {self.row}", float(allowed.at(fraction))
            parameters.append(
                Parameter(name, start, allowed.low, allowed.high, role=SHAPE, typical=allowed.typical)
            )
        term = family.form.xreplace({letter: p.symbol for letter, p in zip(family.ranges, parameters)})
        return Function(term, family.form, family.complexity, tuple(parameters))
