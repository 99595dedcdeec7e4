"""How far the right-hand sides of two fitted ODEs differ, in a region somewhat wider than the data.

Two models may agree along the fitted trajectory and still differ nearby, where users will also apply them. So
their rates, the time derivatives that they predict for the states, are compared at random points in a box
around that trajectory. The distance of rates g from rates f is the largest |g - f| / |f| of any equation,
with Euclidean norms over the points. A `Fit` has a coefficient for each term in a list, the library.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.select.search import LawSearch
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.problem import Problem
from mfsindy.model.candidates.linear_dependence import spans
from mfsindy.model.terms.evaluation import Evaluator
from mfsindy.tuning import EXTRAPOLATION_POINTS, EXTRAPOLATION_WIDTH, MEASUREMENT_ACCURACY


@dataclass(frozen=True)
class Extrapolation:
    """Uniform random points in a box that is somewhat larger than the range of the fitted variables."""

    problem: Problem
    points: Mapping[Symbol, Array]  # the coordinates of the points, for each state, each input and time

    @classmethod
    def of(cls, search: LawSearch, fit: Fit) -> "Extrapolation":
        """Return the points around this fit's trajectory. They are the same on every call."""
        rng, points = np.random.default_rng(0), {}
        for x, values in search.series_likelihood.variables_on_path(fit).items():
            middle, width = (values.min() + values.max()) / 2, EXTRAPOLATION_WIDTH * np.ptp(values)
            points[x] = middle + width * rng.uniform(-0.5, 0.5, EXTRAPOLATION_POINTS)
        return cls(search.problem, points)

    def points_and_parameters(self, fit: Fit) -> dict[Symbol, Array]:
        """Return the value of each symbol: the points, and the fit's parameters in the first experiment."""
        return {**self.points, **self.problem.parameter_layout.by_symbol(fit.parameters, run=0)}

    def rates(self, fit: Fit) -> Array:
        """Return the fit's right-hand sides (states, points)."""
        library, used = self.problem.library, np.flatnonzero(fit.coefficients.any(0))
        terms = Evaluator(self.points_and_parameters(fit)).matrix([library.terms[j] for j in used])
        # `coefficients_by_state` gives the coefficients (states, terms) of each state's equation.
        return library.coefficients_by_state(fit.coefficients)[:, used] @ terms

    def relative_size(self, fit: Fit, change: Array) -> float:
        """Return |change| / |rates of the fit| in the worst equation, for a change (states, points) of rates.

        Points at which either is undefined are left out.
        """
        rates = self.rates(fit)
        defined = np.isfinite(rates + change).all(0)
        change_norms, rate_norms = (np.linalg.norm(array[:, defined], axis=1) for array in (change, rates))
        return float(np.max(change_norms / rate_norms.clip(1e-300)))

    def distance(self, fit: Fit, other: Fit) -> float:
        """Return by what fraction the rates of `other` differ from those of `fit`, in the worst equation."""
        return self.relative_size(fit, self.rates(other) - self.rates(fit))


def is_same_law(search: LawSearch, one: Fit, other: Fit) -> bool:
    """Return whether two sets of terms give one law, as 1/(1 + x) and 1 - x/(1 + x) do.

    Where they differ in a function, their rates have to agree as closely as instruments could tell.
    So x and sin(x) are one law if x stays tiny.
    """
    library = search.library
    differing = {i % len(library.terms) for i in set(one.support) ^ set(other.support)}
    if differing.isdisjoint(library.non_polynomial_forms):
        return spans(library, one.support, other.support) and spans(library, other.support, one.support)
    if library.named_terms(one.support) == library.named_terms(other.support):
        return True
    return Extrapolation.of(search, one).distance(one, other) < MEASUREMENT_ACCURACY
