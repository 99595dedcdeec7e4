"""Ordinary regression behind the likelihood's interface, so that search and verdict can be tested alone."""

from dataclasses import dataclass, field, replace

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Run, Samples
from mfsindy.discovery.diagnose.lack_of_fit import probe_terms
from mfsindy.discovery.diagnose.verdict import judge
from mfsindy.discovery.regression import Smoothed, regressions
from mfsindy.discovery.select.competitors import rivals
from mfsindy.discovery.select.search import searched
from mfsindy.likelihood.base import Fit, Likelihood, Problem, Remainder, TermSizes
from mfsindy.likelihood.quadratic import Quadratic, triangle
from mfsindy.model.candidates.building import LibrarySettings, build_library
from mfsindy.model.candidates.centring import Origin
from mfsindy.model.prior import Prior
from mfsindy.model.terms.evaluation import Evaluator
from mfsindy.model.terms.variables import Variables


@dataclass(frozen=True, eq=False)
class Regression(Likelihood):
    """The rate of `a` is measured with unit noise. The other columns are inputs."""

    columns: dict
    rate: np.ndarray
    settings: LibrarySettings = field(default_factory=LibrarySettings)
    left: Remainder = field(default_factory=lambda: Remainder(np.zeros(1)))
    apart: tuple = ()
    effort = 1
    opened = objective = start = refined = estimate = covariance = None

    def __post_init__(self):
        t = np.arange(float(len(self.rate)))
        a, *inputs = ({name: Samples.of(t, values)} for name, values in self.columns.items())
        run = Run(a, {name: x for entry in inputs for name, x in entry.items()})
        library = build_library(Variables(("t",), ("a",), tuple(run.inputs)), self.settings)
        values = {Symbol(name): column for name, column in {"t": t, **self.columns}.items()}
        origin = Origin.of(library.extended(probe_terms(library)), [run])
        vars(self).update(
            _problem=Problem(origin, [[run]], *[None] * 6),
            design=np.nan_to_num(Evaluator(values).matrix(origin.library.terms).T, posinf=0),
            smoothed=regressions(library, Smoothed(values, self.rate[None], np.ones((1, len(t))))),
        )

    @property
    def problem(self):
        return self._problem

    @property
    def prior(self):
        return Prior.of(self.problem.origin, np.inf)

    def fit(self, start, **_):
        quadratic = self.quadratic(start, None)
        law = self.library.fixed + quadratic.solve(start.support)
        return replace(start, coefficients=law, deviance=quadratic.least(start.support), converged=True)

    def _quadratic(self, fit, chosen, following):
        sizes = np.abs(self.design).max(0).clip(1e-300)
        rows = np.c_[self.design, self.rate - self.design @ self.library.fixed[0]]
        reduced = triangle(np.vstack([rows, np.c_[np.diag(1e-12 * sizes), 0 * sizes]]))
        return Quadratic.of(reduced[:-1, :-1], reduced[:-1, -1], reduced[-1, -1] ** 2)

    def term_sizes(self, fit):
        return TermSizes(triangle(self.design) / np.sqrt(len(self.rate)), np.sqrt([np.mean(self.rate**2)]))

    def unresolved(self, fit, shares, *, fitted):
        return np.zeros(shares.shape, bool)

    def remainder(self, fit):
        return self.left

    def disagreements(self, fit):
        return list(self.apart)

    def search(self, *terms):
        """From a law with these terms."""
        law = self.library.fixed + [str(term) in terms for term in self.library.terms]
        return searched(self, [Fit(self.library.support(law), law, None)])

    def terms(self, fit):
        return {str(self.library.terms[i]) for i in fit.support}

    def judgement(self):
        search = self.search()
        return self.terms(search.best), judge(search, search.best, rivals(search, search.best, self.smoothed))


def draws(seed=0, n=300):
    """Two columns, and noise."""
    rng = np.random.default_rng(seed)
    return *rng.uniform(-2, 2, (2, n)), rng.standard_normal(n)
