"""The laws (differential equations) from which the likelihood fit of a law and its states starts.

One start is not enough, since the likelihood has local maxima. A law is given here by its coefficients, an
array (rows, terms) over the terms that the library lists; a row is an equation, or a flow, which changes
several states at once as a reaction does. A term is free if it may be chosen, forced if it has to be, and
fixed if its coefficient is known. A support is a set of terms, and a term's complexity is roughly its degree.

Most starts come from regressing each state's time derivative on the terms, both evaluated on the smoothed
samples. STWLS, sequentially thresholded weighted least squares, is one such regression. Other starts are the
laws of lower fidelity levels, which are less accurate data sets. A centred term has x - mean(x) in place of
x, which makes powers less collinear.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.law import FittedLaw
from mfsindy.discovery.regression import Regression, regressions
from mfsindy.discovery.stwls import StwlsFit
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.problem import Problem
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.neighbouring_terms import lack_of_fit_terms
from mfsindy.model.candidates.stoichiometry import as_flows
from mfsindy.model.terms.operators import with_operators
from mfsindy.tuning import (
    DENSE_START_RIDGE,
    REGRESSION_SEARCH_STEPS,
    REPLACEMENT_COMPLEXITY,
    REPLACEMENT_PENALTIES,
    SPARSE_START_PENALTIES,
    STWLS_PENALTY,
)


@dataclass(frozen=True)
class StartingLaws:
    """Makes coefficients (rows, terms) to start from, the fixed ones included.

    The regressions use only the library's first terms, here called the candidates. The likelihood fit has
    further terms after those, such as the terms of the lack-of-fit tests, which start at zero.
    """

    centring: Centring  # the likelihood fit's library, and the change of basis that centres its terms
    stwls: Array  # (equations, candidates) the coefficients that STWLS has found
    regressions: Sequence[Regression]  # one for each equation; its `units` undo its standardisation
    centred_regressions: Sequence[Regression] = ()  # on centred terms, if some variable is far from zero
    lower_level_laws: Sequence[Array] = ()
    other_laws: Sequence[Array] = ()  # that an earlier search has found for the same samples

    @property
    def _candidate_count(self) -> int:
        return self.stwls.shape[1]

    def sparse(self) -> list[Array]:
        """Return the laws that were given, the law of STWLS, and laws from best-subset regression.

        The best subsets are chosen under a lower and a higher penalty for each term than STWLS uses.
        """
        subsets = [
            np.array([self._best_subset(equation, penalty) for equation in self.regressions])
            for penalty in SPARSE_START_PENALTIES
        ]
        if self.centred_regressions:
            rows = [self._best_subset(equation, STWLS_PENALTY) for equation in self.centred_regressions]
            subsets.append(self._uncentred(rows))
        given = [self.centring.library.zero_padded(law) for law in (*self.lower_level_laws, *self.other_laws)]
        return self._distinct([*given, *self._in_full_library([self.stwls, *subsets])])

    def dense(self, complexities: Iterable[float]) -> list[Array]:
        """Return, for each complexity, the law with all terms up to it, for backward elimination."""
        complexity, laws = self.centring.library.complexity[: self._candidate_count], []
        for limit in complexities:
            rows = []
            for equation in self.centred_regressions or self.regressions:
                support = np.flatnonzero(equation.free & (equation.forced | (complexity <= limit)))
                rows.append(equation.solve(support, DENSE_START_RIDGE) * equation.units)
            laws.append(self._uncentred(rows) if self.centred_regressions else np.array(rows))
        return self._in_full_library(laws)

    def with_a_term_replaced(self, fit: Fit) -> list[Array]:
        """Return, for each term of the fit, the best simple laws that do without it.

        Where smoothing has flattened the data, all other starts may share one wrong term, such as u in place
        of its second derivative u_xx.
        """
        library, count, laws = self.centring.library, self._candidate_count, []
        for equation, term in (divmod(index, len(library.terms)) for index in fit.support):
            if library.forced[equation, term]:
                continue
            allowed = (library.complexity[:count] <= REPLACEMENT_COMPLEXITY) & (np.arange(count) != term)
            for penalty in REPLACEMENT_PENALTIES:
                law = (fit.coefficients - library.fixed)[:, :count]
                law[equation] = self._best_subset(self.regressions[equation], penalty, allowed)
                laws.append(law)
        return self._in_full_library(laws)

    def _best_subset(self, equation: Regression, penalty: float, allowed: Array | bool = True) -> Array:
        """Return the coefficients of the best allowed terms, at a penalty for each unit of complexity."""
        subsets = equation.subset_selection(
            penalty * self.centring.library.complexity[: self._candidate_count]
        )
        subsets = replace(subsets, prior=replace(subsets.prior, free=equation.free & allowed))
        forced = tuple(np.flatnonzero(equation.forced).tolist())
        # The search starts from the forced terms, and lists the supports that it finds, the best first.
        best_support, *_ = subsets.best_first_search([forced], REGRESSION_SEARCH_STEPS)
        return equation.solve(np.array(best_support, int)) * equation.units

    def _uncentred(self, rows: Sequence[Array]) -> Array:
        """Return the coefficients of the candidates themselves, from those of the centred ones."""
        centred = self.centring.centred[: self._candidate_count, : self._candidate_count]
        return (np.array(rows) @ centred.T) * [equation.free for equation in self.regressions]

    def _in_full_library(self, regressed: Iterable[Array]) -> list[Array]:
        """Return distinct laws (rows, terms) with the fixed terms added, from (equations, candidates)."""
        library = self.centring.library
        return self._distinct(library.fixed + as_flows(library, law) for law in regressed)

    def _distinct(self, laws: Iterable[Array]) -> list[Array]:
        """Return the first law with each set of terms."""
        found: dict[bytes, Array] = {}
        for law in laws:
            found.setdefault((law != self.centring.library.fixed).tobytes(), law)
        return list(found.values())


class Start(NamedTuple):
    """All that a search starts from. A law with nonlinear parameters may have several, far apart."""

    problem: Problem
    laws: StartingLaws


def start_from(problem: Problem, stwls: StwlsFit, lower_laws: Sequence[Sequence[FittedLaw]]) -> Start:
    """Return the start of the likelihood fit, whose library has more terms than STWLS has used.

    `lower_laws` holds, for each lower fidelity level with a law, its best law and then the laws that fit
    about as well. A term that all of one level's laws have gets a higher prior probability in this fit.
    """
    library = stwls.library.with_non_candidates(lack_of_fit_terms(stwls.library))
    if (
        not problem.is_time_series
    ):  # a PDE also gets sums of terms with one coefficient, such as the Laplacian
        library = with_operators(library)
    if lower_laws:
        best_law_of_next_level_down = lower_laws[-1][0]
        library = _with_functions_of(best_law_of_next_level_down, library)
    centring, centred = Centring.of(library, problem.runs), []
    if centring.centres:
        # `posterior` holds the smoothed states and derivatives. `problem` still has the library of STWLS.
        centred = regressions(stwls.library, stwls.posterior, problem.centring.centred)
    in_every_law = [np.all([library.zero_padded(law.coefficients) for law in laws], 0) for laws in lower_laws]
    problem = replace(problem, centring=centring, lower_level_terms=np.any(in_every_law, 0))
    return Start(problem, StartingLaws(centring, stwls.coefficients, stwls.regressions, centred))


def _with_functions_of(law: FittedLaw, library: Library) -> Library:
    """Return the library with the non-polynomial terms, or functions, that the search for `law` has added.

    The parameters inside those terms start at their estimates in that law.
    """
    estimates, functions = law.parameter_layout.by_symbol(law.parameters, run=0), []
    for function in law.library.added_functions:
        parameters = tuple(replace(p, start=float(estimates[p.symbol])) for p in function.parameters)
        functions.append(replace(function, parameters=parameters))
    return library.with_functions(functions)
