"""The laws that the joint fit starts from. One start is not enough, since the deviance has local minima.

All come from regressions of the surrogates' rates on the terms, or from a lower fidelity level.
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
    """Makes coefficients (rows, terms) to start from, the known ones included.

    The regressions are on the candidates alone. The library of the joint fit has further terms after
    those, such as the terms of the lack-of-fit tests, which start at zero.
    """

    centring: Centring  # of the joint fit's library
    stwls: Array  # (equations, candidates) the coefficients that STWLS has found
    regressions: Sequence[Regression]
    centred_regressions: Sequence[Regression] = ()  # on centred terms, if some variable is far from zero
    lower_level_laws: Sequence[Array] = ()
    other_laws: Sequence[Array] = ()

    @property
    def _candidates(self) -> int:
        return self.stwls.shape[1]

    def sparse(self) -> list[Array]:
        """Return the given laws and STWLS's, and the best subsets under a lower and a higher penalty."""
        subsets = [
            np.array([self._best_subset(equation, penalty) for equation in self.regressions])
            for penalty in SPARSE_START_PENALTIES
        ]
        if self.centred_regressions:
            rows = [self._best_subset(equation, STWLS_PENALTY) for equation in self.centred_regressions]
            subsets.append(self._uncentred(rows))
        given = [self.centring.library.padded(law) for law in (*self.lower_level_laws, *self.other_laws)]
        return self._distinct([*given, *self._completed([self.stwls, *subsets])])

    def dense(self, complexities: Iterable[float]) -> list[Array]:
        """Return, for each complexity, the law with all terms up to it, for backward elimination."""
        complexity, laws = self.centring.library.complexity[: self._candidates], []
        for limit in complexities:
            rows = []
            for equation in self.centred_regressions or self.regressions:
                support = np.flatnonzero(equation.free & (equation.forced | (complexity <= limit)))
                rows.append(equation.solve(support, DENSE_START_RIDGE) * equation.units)
            laws.append(self._uncentred(rows) if self.centred_regressions else np.array(rows))
        return self._completed(laws)

    def with_a_term_replaced(self, fit: Fit) -> list[Array]:
        """Return, for each term of the fit, the best simple laws that do without it.

        Where smoothing has flattened the data, a wrong term such as u for u_xx can lead every other start.
        """
        library, count, laws = self.centring.library, self._candidates, []
        for equation, term in (divmod(index, len(library.terms)) for index in fit.support):
            if library.forced[equation, term]:
                continue
            allowed = (library.complexity[:count] <= REPLACEMENT_COMPLEXITY) & (np.arange(count) != term)
            for penalty in REPLACEMENT_PENALTIES:
                law = (fit.coefficients - library.fixed)[:, :count]
                law[equation] = self._best_subset(self.regressions[equation], penalty, allowed)
                laws.append(law)
        return self._completed(laws)

    def _best_subset(self, equation: Regression, penalty: float, allowed: Array | bool = True) -> Array:
        """Return the coefficients of the best allowed terms, at a penalty for each unit of complexity."""
        subsets = equation.subsets(penalty * self.centring.library.complexity[: self._candidates])
        subsets = replace(subsets, prior=replace(subsets.prior, free=equation.free & allowed))
        forced = tuple(np.flatnonzero(equation.forced).tolist())
        support = next(iter(subsets.explore([forced], REGRESSION_SEARCH_STEPS)))
        return equation.solve(np.array(support, int)) * equation.units

    def _uncentred(self, rows: Sequence[Array]) -> Array:
        """Return the coefficients of the candidates themselves, from those of the centred ones."""
        centred = self.centring.centred[: self._candidates, : self._candidates]
        return (np.array(rows) @ centred.T) * [equation.free for equation in self.regressions]

    def _completed(self, regressed: Iterable[Array]) -> list[Array]:
        """Return coefficients of the joint fit's library, from those of the regressions."""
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
    """Return the start of the joint fit, whose library has more terms than that of STWLS.

    `lower_laws` holds, for each lower fidelity level with a law, its best law and those that fit as well.
    The terms that all of one level's laws have are more probable here too.
    """
    library = stwls.library.extended(lack_of_fit_terms(stwls.library))
    if not problem.is_series:
        library = with_operators(library)
    if lower_laws:
        library = _with_functions_of(lower_laws[-1][0], library)
    centring, centred = Centring.of(library, problem.runs), []
    if centring.centres:
        centred = regressions(stwls.library, stwls.posterior, problem.centring.centred)
    certain = [np.all([library.padded(law.coefficients) for law in laws], 0) for laws in lower_laws]
    problem = replace(problem, centring=centring, lower_level_terms=np.any(certain, 0))
    return Start(problem, StartingLaws(centring, stwls.coefficients, stwls.regressions, centred))


def _with_functions_of(law: FittedLaw, library: Library) -> Library:
    """Return the library with the functions that another search has added, starting at their estimates."""
    values, functions = law.layout.by_symbol(law.parameters, 0), []
    for function in law.library.added_functions:
        parameters = tuple(replace(p, start=float(values[p.symbol])) for p in function.parameters)
        functions.append(replace(function, parameters=parameters))
    return library.with_functions(functions)
