"""What a result says of a law's competitors: runners-up, the terms' probabilities, and discrepancies.

A law is a system of differential equations with a given set of terms, its support. A `Case` holds the chosen
law and the posterior probability of each model. A model is a law, or an explanation: a law with a flexible
term, such as a delay, added to one equation.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import expit
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.diagnose.case import Case
from mfsindy.discovery.law import FittedLaw, RunnerUp
from mfsindy.discovery.outcome import Discrepancy
from mfsindy.discovery.select.neighbourhood import WeighedLaw
from mfsindy.discovery.select.posterior import Posterior
from mfsindy.discovery.select.selection import LISTED
from mfsindy.likelihood.base import Breakdown
from mfsindy.model.candidates.building import monomial_variables

_DRAWN_POINTS = 300  # of a discrepancy


def runners_up(case: Case, other_minima: Sequence[RunnerUp]) -> tuple[float, list[RunnerUp]]:
    """Return the law's probability, and the likeliest other laws of candidates.

    The `other_minima` have other values of the nonlinear parameters, and divide the law's probability with
    it.
    """
    weights = np.exp([0.0, *(-other.delta_score / 2 for other in other_minima)])
    probability, *of_minima = (case.probability * weights / weights.sum()).tolist()
    found = [replace(other, probability=p) for other, p in zip(other_minima, of_minima)]
    for law in [law for law in case.laws[1:] if case.is_of_candidates(law)][:LISTED]:
        found.append(
            RunnerUp(FittedLaw.of(case.search.problem, law.fit), max(law.score, 0), case.probabilities[law])
        )
    return probability, sorted(found, key=lambda other: -other.probability)


def other_laws(case: Case) -> list[RunnerUp]:
    """Return all other laws that can be drawn from, each with a covariance and its probability among laws."""
    weights = dict(zip(case.laws[1:], Posterior(case.laws).probabilities[1:]))
    found = [
        RunnerUp(FittedLaw.of(case.search.problem, law.fit, covariance), law.score, float(weight))
        for law, weight in weights.items()
        if weight > 1e-4 and (covariance := _covariance(case, law)) is not None
    ]
    # Those that are left out pass their probability on to the rest.
    factor = sum(weights.values()) / (sum(other.probability for other in found) or 1)
    return [replace(other, probability=float(factor * other.probability)) for other in found]


def _covariance(case: Case, law: WeighedLaw) -> Array | None:
    """Return the covariance of a law's estimates, or None if its parameters have not been refitted."""
    search = case.search
    parameters = len(law.fit.estimated_indices(search.problem)) - len(law.support)
    if parameters and law.is_fitted:
        with suppress(Breakdown):
            covariance = search.likelihood.covariance(law.fit)
            return covariance if np.isfinite(covariance).all() else None
    if parameters and len(search.library.parameters_of(case.best.support)):
        return None
    return np.pad(law.root @ law.root.T, (0, parameters))


def term_probabilities(case: Case) -> dict[tuple[int, str], float]:
    """Return the probability of each estimated term, by its equation's index and its name."""
    found = defaultdict[tuple[int, str], float](float)
    for model, probability in case.probabilities.items():
        if probability > 1e-6 or model is case.laws[0]:
            for key in case.search.library.named_terms(model.support):
                found[key] = min(found[key] + probability, 1.0)
    return dict(found)


def discrepancies(case: Case) -> Iterator[Discrepancy]:
    """Yield for each equation of a time series the likeliest flexible term, along the fitted path."""
    found, variables = case.discrepancies, case.search.library.variables
    if found.path is None:
        return
    some = slice(None, None, len(found.path.segment) // _DRAWN_POINTS + 1)
    symbols = [*monomial_variables(variables), Symbol(variables.axes[0])]
    points = {str(x): found.path.values[x][some] for x in symbols}
    for row in range(len(variables.states)):
        # A small discrepancy is scored against the bare law, and the others against the law with that.
        competing = [(case.probabilities[x], x) for x in found.competing if x.row == row]
        small = [(case.probability * expit(-x.score / 2), x) for x in found.small if x.row == row]
        for probability, x in sorted(competing + small, key=lambda pair: -pair[0])[:1]:
            variable = x.alternative.variable.name
            yield Discrepancy(
                row,
                x.alternative.code,
                x.alternative.name,
                variable,
                float(probability),
                points,
                x.change[some],
            )
