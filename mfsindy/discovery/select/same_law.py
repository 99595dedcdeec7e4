"""Are two laws, systems of differential equations with different terms, one and the same?

1/(1 + x) and 1 - x/(1 + x) are, and so are x and sin(x) for all practical purposes if x stays tiny. Such laws
do not compete. The terms come from a list, the library, and a function is one that is no polynomial. Two laws
may agree along the fitted trajectory and still differ nearby, where users will also apply them. So their
right-hand sides are compared at random points in a box around that trajectory.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.select.search import LawSearch
from mfsindy.likelihood.base import Fit
from mfsindy.model.candidates.linear_dependence import spans
from mfsindy.model.terms.evaluation import Evaluator
from mfsindy.tuning import EXTRAPOLATION_POINTS, EXTRAPOLATION_WIDTH, MEASUREMENT_ACCURACY


@dataclass(frozen=True)
class SameLaw:
    """A test of two fits, in a box that is somewhat larger than the range of the best fit's variables."""

    search: LawSearch
    best: Fit

    def __call__(self, one: Fit, other: Fit) -> bool:
        """Return whether the fits have one law.

        Where they differ in a function, the other law has to reproduce the terms that it lacks as closely as
        an instrument could tell.
        """
        library = self.search.library
        differing = {i % len(library.terms) for i in set(one.support) ^ set(other.support)}
        if differing.isdisjoint(library.non_polynomial_forms):
            return spans(library, one.support, other.support) and spans(library, other.support, one.support)
        if library.named_terms(one.support) == library.named_terms(other.support):
            return True
        lacking = self._rates(one, one.coefficients * (other.coefficients == 0))
        change = self._rates(other, other.coefficients) - self._rates(one, one.coefficients)
        defined = np.isfinite(change + lacking).all(0)
        has_changed = library.coefficients_by_state((one.coefficients == 0) != (other.coefficients == 0)).any(
            1
        )
        errors, sizes = (
            np.linalg.norm(rates[has_changed][:, defined], axis=1) for rates in (change, lacking)
        )
        return bool(np.all(errors < MEASUREMENT_ACCURACY * sizes))

    @cached_property
    def _points(self) -> dict[Symbol, Array]:
        rng, points = np.random.default_rng(0), {}
        for x, values in self.search.series_likelihood.variables_on_path(self.best).items():
            middle, width = (values.min() + values.max()) / 2, EXTRAPOLATION_WIDTH * np.ptp(values)
            points[x] = middle + width * rng.uniform(-0.5, 0.5, EXTRAPOLATION_POINTS)
        return points

    def _rates(self, fit: Fit, coefficients: Array) -> Array:
        """Return the right-hand sides (states, points) with these coefficients and the fit's parameters."""
        problem, used = self.search.problem, np.flatnonzero(coefficients.any(0))
        evaluate = Evaluator(self._points | problem.parameter_layout.by_symbol(fit.parameters, run=0))
        with np.errstate(invalid="ignore"):
            return problem.library.coefficients_by_state(coefficients)[:, used] @ evaluate.matrix(
                [problem.library.terms[j] for j in used]
            )
