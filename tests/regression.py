"""Ordinary regression behind the likelihood's interface, so that search and verdict can be tested alone."""

from dataclasses import dataclass, field, replace

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Run, Samples
from mfsindy.discovery.diagnose.adequacy import check_adequacy
from mfsindy.discovery.diagnose.case import Case
from mfsindy.discovery.diagnose.diagnosis import diagnose
from mfsindy.discovery.regression import DerivativePosterior, regressions
from mfsindy.discovery.select.local_search import search_from
from mfsindy.discovery.select.selection import Selection
from mfsindy.likelihood.base import Fit, Likelihood, SearchEffort, TermSizes
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.quadratic import Quadratic, qr_factor
from mfsindy.likelihood.statistics import ResidualSummary
from mfsindy.model.candidates.building import LibrarySettings, build_library
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.candidates.neighbouring_terms import lack_of_fit_terms
from mfsindy.model.prior import Prior
from mfsindy.model.terms.evaluation import Evaluator
from mfsindy.model.terms.variables import Variables


@dataclass(frozen=True, eq=False)
class Regression(Likelihood):
    """The rate of `a` is measured with unit noise. The other columns are inputs."""

    columns: dict
    rate: np.ndarray
    settings: LibrarySettings = field(default_factory=LibrarySettings)
    left: ResidualSummary = field(default_factory=lambda: ResidualSummary(np.zeros(1)))
    search_effort = SearchEffort.SPARSE_STARTS
    from_data = initial_fit = refined = estimate = covariance = None

    def __post_init__(self):
        t = np.arange(float(len(self.rate)))
        a, *inputs = ({name: Samples.of(t, values)} for name, values in self.columns.items())
        run = Run(a, {name: x for entry in inputs for name, x in entry.items()})
        library = build_library(Variables(("t",), ("a",), tuple(run.inputs)), self.settings)
        values = {Symbol(name): column for name, column in {"t": t, **self.columns}.items()}
        centring = Centring.of(library.with_non_candidates(lack_of_fit_terms(library)), [run])
        vars(self).update(
            _problem=Problem(centring, [[run]], *[None] * 6),
            design=np.nan_to_num(Evaluator(values).matrix(centring.library.terms).T, posinf=0),
            regressions=regressions(
                library, DerivativePosterior(values, self.rate[None], np.ones((1, len(t))))
            ),
        )

    @property
    def problem(self):
        return self._problem

    @property
    def prior(self):
        return Prior.of(self.problem.centring, np.inf)

    def fit(self, start, **_):
        quadratic = self.quadratic(start, None, None)
        law = self.library.fixed + quadratic.solve(start.support)
        return replace(start, coefficients=law, deviance=quadratic.minimum(start.support), converged=True)

    def quadratic(self, fit, chosen, refitted):
        sizes = np.abs(self.design).max(0).clip(1e-300)
        rows = np.c_[self.design, self.rate - self.design @ self.library.fixed[0]]
        reduced = qr_factor(np.vstack([rows, np.c_[np.diag(1e-12 * sizes), 0 * sizes]]))
        return Quadratic.of(reduced[:-1, :-1], reduced[:-1, -1], reduced[-1, -1] ** 2)

    def term_sizes(self, fit):
        return TermSizes(qr_factor(self.design) / np.sqrt(len(self.rate)), np.sqrt([np.mean(self.rate**2)]))

    def resolution(self, fit, contributions, *, is_fitted):
        return np.zeros(contributions.shape)

    def residuals(self, fit):
        return self.left

    def search(self, *terms):
        """From a law with these terms."""
        law = self.library.fixed + [str(term) in terms for term in self.library.terms]
        return search_from(self, [Fit(self.library.support(law), law, None)])

    def terms(self, fit):
        return {str(self.library.terms[i]) for i in fit.support}

    def case(self):
        return Case.of(Selection.of(self.search(), self.regressions))

    def diagnosis(self):
        case = self.case()
        return self.terms(case.best), diagnose(case, check_adequacy(case))


def draws(seed=0, n=300):
    """Two columns, and noise."""
    rng = np.random.default_rng(seed)
    return *rng.uniform(-2, 2, (2, n)), rng.standard_normal(n)
