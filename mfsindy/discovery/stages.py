"""From the surrogates' posteriors to a law: STWLS, and what the joint fit starts from."""

from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.diagnose.lack_of_fit import probe_terms
from mfsindy.discovery.initialise.starting_laws import Starts
from mfsindy.discovery.law import Coefficients, Law
from mfsindy.discovery.regression import Regression, Smoothed, regressions
from mfsindy.discovery.select.contributions import shares
from mfsindy.discovery.select.functions.widening import inherited
from mfsindy.discovery.stwls import StwlsSettings, stwls
from mfsindy.likelihood import backend
from mfsindy.likelihood.base import Problem
from mfsindy.likelihood.quadratic import norms
from mfsindy.model.candidates.centring import Origin
from mfsindy.model.candidates.library import Library
from mfsindy.model.terms.evaluation import Evaluator, where_defined
from mfsindy.model.terms.operators import with_operators


@dataclass(frozen=True)
class Sparse:
    """What STWLS has found."""

    library: Library
    smoothed: Smoothed
    regressions: list[Regression]
    coefficients: Array  # (equations, terms), without the fixed ones

    @classmethod
    def of(cls, library: Library, smoothed: Smoothed, settings: StwlsSettings, *, reweight: bool) -> "Sparse":
        problems = regressions(library, smoothed)
        found = cls(
            library, smoothed, problems, np.array([stwls(p, library.complexity, settings) for p in problems])
        )
        if not reweight:
            return found
        again = cls.of(
            library,
            smoothed.through(library, library.fixed + library.padded(found.coefficients)),
            settings,
            reweight=False,
        )
        return replace(again, smoothed=smoothed)

    def law(self, problem: Problem) -> Law:
        library = self.library
        columns = where_defined(Evaluator(self.smoothed.values).matrix(library.terms))
        values = library.fixed + library.padded(self.coefficients)
        found = shares(norms(columns.T), library.by_state(values))
        return Law(Coefficients.plain(problem, values), "paper", shares=found)

    @property
    def rate_deviation(self) -> Array:
        """(equations,): the first, loosest fit must allow for the surrogate's error and what STWLS leaves."""
        left = [np.sqrt(p.unexplained(c / p.units)) / 3 for p, c in zip(self.regressions, self.coefficients)]
        rates, variances = self.smoothed.rates, self.smoothed.variances
        return np.maximum(np.sqrt(np.median(variances, 1)), left * np.sqrt((rates**2).mean(1)))

    def starts(self, problem: Problem, lower: Coefficients | None) -> Starts:
        """`lower` is the law of a lower level, whose library may have grown."""
        library = self.library
        wider = library.extended(probe_terms(library))
        wider = with_operators(wider) if len(library.variables.axes) > 1 else wider
        origin = Origin.of(wider if lower is None else inherited(wider, lower), problem.runs)
        centred = regressions(library, self.smoothed, problem.origin.centred) if origin.centres else []
        return Starts(origin, self.coefficients, self.regressions, centred)


def sweep_objective(problem: Problem, law: Law, failures: tuple[type[Exception], ...]) -> float | None:
    found = law.coefficients
    problem = replace(problem, origin=replace(problem.origin, library=found.library), numbers=found.numbers)
    try:
        with np.errstate(all="ignore"):
            value = backend(problem).objective(problem, found.values)
    except failures:
        return None
    return value if np.isfinite(value) else None
