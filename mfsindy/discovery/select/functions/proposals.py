"""For each equation, the laws with functions beyond polynomials that promise to win or to compete.

The likelihood gives the equation's quadratic for the columns of a `Dictionary`, along the path of a fit. A
`Screen` searches that quadratic, and its best solutions become proposals for a full fit.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, zip_longest

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.select.extrapolation import Extrapolation
from mfsindy.discovery.select.functions.dictionary import Dictionary, Entry
from mfsindy.discovery.select.functions.screening import Screen, ScreenedTerm, Solution, TermSet
from mfsindy.discovery.select.search import LawSearch
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.capabilities import TrialQuadratic
from mfsindy.model.candidates.building import monomial_variables
from mfsindy.model.candidates.special_terms import Function
from mfsindy.model.parameters import SHAPE, Parameter
from mfsindy.model.terms.evaluation import Evaluator, zero_where_undefined
from mfsindy.tuning import (
    ABANDON_SCORE_GAP,
    CANCELLATION_RATIO,
    COMPLEXITY_PENALTY,
    DECISIVE_SCORE_GAP,
    LOCAL_SEARCH_SCORE_GAP,
    MOST_FUNCTION_VARIABLES,
    MOST_VALUES_OF_A_SWITCH,
    SCREEN_COMPETITORS,
    SCREEN_FIRST_STEPS,
    SCREEN_FURTHER_STEPS,
    SCREEN_KEPT,
    SCREEN_LEADERS,
    SCREEN_RANKED,
    SMALL_FRACTION,
    STRICT_NOISE_GAIN_DIVISOR,
    SWITCH_TEST_STRIDE,
    TERM_PENALTY,
)


@dataclass(frozen=True)
class Proposal:
    """Other terms for one row of a law's coefficients, each with its coefficient."""

    like: Fit  # along whose path it was found
    row: int
    terms: Mapping[int, float]  # by their index in the library
    functions: Sequence[tuple[Function, float]]
    gain: float  # in deviance plus penalty, as the quadratic expects it

    @property
    def key(self) -> Hashable:
        """What proposals of the same terms for the same row have in common."""
        return self.row, frozenset(self.terms), frozenset(function for function, _ in self.functions)


def proposals_by_row(search: LawSearch, best: Fit) -> Iterator[list[Proposal]]:
    """Yield each row's proposals. Within a row, the paths and noise models take turns, each best first."""
    library, likelihood = search.library, search.series_likelihood
    paths = {fit: likelihood.variables_on_path(fit) for fit in _fits_to_screen(search, best)}
    # An input that is only on or off has no functions.
    continuous = [
        x
        for x in monomial_variables(library.variables)
        if len(np.unique(paths[best][x][::SWITCH_TEST_STRIDE])) > MOST_VALUES_OF_A_SWITCH
    ]
    if not continuous:
        return
    dictionaries: dict[Hashable, Dictionary] = {}
    for row in np.flatnonzero(library.free.any(1)).tolist():
        if row >= len(library.variables.states) and not best.coefficients[row].any():
            continue  # a flow between states that the law does not have
        variables, found = _leading_variables(search, best, row, continuous), []
        for fit, values in paths.items():
            if (fit, variables) not in dictionaries:
                dictionaries[fit, variables] = Dictionary.of({x: values[x] for x in variables})
            dictionary = dictionaries[fit, variables]
            deviance = best.deviance if fit.support == best.support else np.inf
            with suppress(Breakdown):
                quadratics = likelihood.trial_quadratics(fit, row, dictionary.columns)
                found += [_RowScreen(search, fit, row, dictionary, x).proposals(deviance) for x in quadratics]
        yield list(filter(None, chain(*zip_longest(*found))))


def _fits_to_screen(search: LawSearch, best: Fit) -> list[Fit]:
    """Return the best fit, and another whose path follows the samples if the best one's may not.

    Large terms that nearly cancel act like an unmeasured state, and no small change leads from such a law to
    the true one. Nor can a wrong map follow chaotic samples.
    """
    sizes = search.term_sizes_of(best)
    constant = sizes.gram_root[:, 0]
    deviations = np.linalg.norm(sizes.gram_root - np.outer(constant, constant @ sizes.gram_root), axis=0)
    variation = np.abs(best.coefficients - search.library.fixed) @ deviations
    if (variation > CANCELLATION_RATIO * sizes.rate_sizes).any() or search.problem.map_step:
        return [best, search.series_likelihood.known_terms_only(best)]
    return search.series_likelihood.paths_to_try(best)


def _leading_variables(
    search: LawSearch, best: Fit, row: int, variables: Sequence[Symbol]
) -> tuple[Symbol, ...]:
    """Return the few variables whose functions a row is offered: its state, and those of its main terms."""
    library = search.library
    sizes = np.abs(best.coefficients[row]) * np.linalg.norm(search.term_sizes_of(best).gram_root, axis=0)
    changed = {library.variables.states[state] for state in np.flatnonzero(library.stoichiometry[row])}

    def weight(x: Symbol) -> float:
        total = sum(size for size, term in zip(sizes, library.terms) if size and x in term.free_symbols)
        if library.variables.state_of(x) in changed:
            total += sizes.max() or 1.0
        return total

    chosen = sorted(variables, key=lambda x: -weight(x))[:MOST_FUNCTION_VARIABLES]
    return tuple(x for x in variables if x in chosen)


class _RowScreen:
    """The screen of one row. Its terms are the library's candidates, and then the dictionary's families."""

    def __init__(
        self, search: LawSearch, fit: Fit, row: int, dictionary: Dictionary, quadratic: TrialQuadratic
    ) -> None:
        library, prior = search.library, search.prior
        self.search, self.fit, self.row = search, fit, row
        free, taken = (
            np.flatnonzero(library.free[row]).tolist(),
            set(library.terms[: library.candidate_count]),
        )
        self.candidates = [j for j in free if j not in library.function_forms]
        self.entries = [entry for entry in dictionary.entries if entry.family.form not in taken]
        penalties = prior.penalties.reshape(library.free.shape)[row]
        factor = prior.small_sample_factor(len(fit.support))
        terms = [
            ScreenedTerm.of_column(quadratic.design[:, [free.index(j)]], penalties[j] * factor)
            for j in self.candidates
        ]
        for entry in self.entries:
            root, shapes = quadratic.design[:, len(free) :][:, entry.columns], entry.shapes
            usual = TERM_PENALTY + COMPLEXITY_PENALTY * entry.family.complexity
            penalty = factor * prior.penalty_factor * usual
            terms.append(ScreenedTerm(root, shapes.grid, shapes.on_grid, shapes.with_slopes, penalty, True))
        forced = frozenset(k for k, j in enumerate(self.candidates) if library.forced[row, j])
        self.screen = Screen(terms, quadratic, forced)

    def proposals(self, best_deviance: float) -> list[Proposal]:
        """Return the laws with functions that promise to win, and a few that fit as well as the present one.

        `best_deviance` is that of the best law, whose noise may be of another kind than the screen's.
        """
        present = self.screen.solve(self._present_terms())
        # A perfect fit of all the columns gains about their number by chance.
        least = self.screen.deviance(0.0) + len(self.screen.quadratic.response) / 2
        if least > best_deviance + ABANDON_SCORE_GAP:
            return []
        found = self._explore(present, best_deviance)
        new = [x for x in found if self._has_functions(x) and x.terms.keys() != present.terms.keys()]

        to_beat = (
            min(present.deviance, best_deviance + ABANDON_SCORE_GAP) + present.penalty + DECISIVE_SCORE_GAP
        )
        winners = [
            x
            for x in new[:SCREEN_RANKED]
            if x.score < min(found[0].score + LOCAL_SEARCH_SCORE_GAP, to_beat)
            and not any(y.terms.keys() < x.terms.keys() for y in found if y.score < x.score)
        ]
        as_good = min(present.deviance, best_deviance) + DECISIVE_SCORE_GAP
        competing = [x for x in new if x.deviance < as_good and x.parameter_count <= present.parameter_count]
        competing.sort(key=lambda x: x.deviance)

        best = [self._proposal(x, present) for x in winners[:SCREEN_KEPT]]
        others = filter(self._is_another_law, (self._proposal(x, present) for x in competing[:SCREEN_KEPT]))
        return [*best[:SCREEN_LEADERS], *islice(others, SCREEN_COMPETITORS), *best[SCREEN_LEADERS:]]

    def _explore(self, present: Solution, best_deviance: float) -> list[Solution]:
        """Return the solutions of a short search, best first, or of a long one if some function gains."""
        forced = self.screen.forced
        linear = np.flatnonzero(self.search.library.complexity[self.candidates] <= 1).tolist()
        simple = (dict.fromkeys(terms, np.zeros(0)) for terms in (forced, [*forced, *linear]))
        solutions = self.screen.explore([present.terms, *simple])
        found = list(islice(solutions, SCREEN_FIRST_STEPS))
        # Under stricter noise any function gains. The right one soon makes up much of what that noise costs.
        needed = max(present.deviance - best_deviance - ABANDON_SCORE_GAP, 0) / STRICT_NOISE_GAIN_DIVISOR
        if any(self._has_functions(x) and x.score <= present.score - needed for x in found):
            found += islice(solutions, SCREEN_FURTHER_STEPS)
        return sorted(found, key=lambda x: x.score)

    def _present_terms(self) -> TermSet:
        """Return the terms that the fit has in this row."""
        library, coefficients = self.search.library, self.fit.coefficients[self.row]
        places = {entry.family.form: k for k, entry in enumerate(self.entries)}
        terms = {k: np.zeros(0) for k, j in enumerate(self.candidates) if coefficients[j]}
        for j, form in library.function_forms.items():
            if coefficients[j] and form in places:
                inside = self.search.problem.layout.indices(np.flatnonzero(library.has_parameter[j]))
                ranges = self.entries[places[form]].family.ranges.values()
                fractions = [own.fraction(x) for own, x in zip(ranges, self.fit.parameters[inside])]
                terms[len(self.candidates) + places[form]] = np.array(fractions)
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
                _, (norm,) = entry.shapes.at(fractions[None])
                functions.append((self._function(entry, fractions), c / norm))
        return Proposal(self.fit, self.row, terms, functions, present.score - solution.score)

    def _function(self, entry: Entry, fractions: Array) -> Function:
        """Return the family's member as a term with parameters of this row's own, which others may adopt."""
        family, parameters = entry.family, []
        for (symbol, own), fraction in zip(family.ranges.items(), fractions):
            name, start = f"{symbol} {family.form} {self.row}", float(own.at(fraction))
            parameters.append(Parameter(name, start, own.low, own.high, SHAPE, own.typical))
        term = family.form.xreplace({x: p.symbol for x, p in zip(family.ranges, parameters)})
        return Function(term, family.form, family.complexity, tuple(parameters))

    def _is_another_law(self, proposal: Proposal) -> bool:
        """Return whether it differs from the present law a little beyond the data.

        For small x, sin(x) does not differ from x.
        """
        library = self.search.library
        present = (self.fit.coefficients - library.fixed)[self.row]
        if present[list(library.function_forms)].any():
            return True
        beyond = Extrapolation.of(self.search, self.fit)
        starts = {
            p.symbol: np.array(p.start) for function, _ in proposal.functions for p in function.parameters
        }
        evaluate = Evaluator({**beyond.values(self.fit), **starts})
        terms = [*(library.terms[j] for j in proposal.terms), *(f.term for f, _ in proposal.functions)]
        coefficients = np.array([*proposal.terms.values(), *(c for _, c in proposal.functions)])
        present_terms = zero_where_undefined(
            evaluate.matrix([library.terms[j] for j in np.flatnonzero(present)])
        )
        change = coefficients @ evaluate.matrix(terms) - present[present != 0] @ present_terms
        return (
            beyond.relative_size(self.fit, np.outer(library.stoichiometry[self.row], change)) > SMALL_FRACTION
        )
