"""Sequentially thresholded weighted least squares (STWLS): Algorithm 1 of Meng and Qiu's paper.

That is "Sparse discovery of differential equations based on multi-fidelity Gaussian process".

It chooses the terms of a differential equation from a list, the library. An equation's rate, its time
derivative, is regressed on the terms, both evaluated on Gaussian processes that smooth the samples (the
surrogates). For each ridge weight λ, standardised coefficients below a threshold τ are dropped and the others
refitted, for ever higher τ. Of all the supports (sets of terms) that this meets, the one with the least

    unexplained fraction of the rate's sum of squares + η · number of terms

is chosen. By default η is in proportion to that fraction. The criterion is then the fraction's logarithm plus
a penalty for each term, in proportion to the term's complexity, which is roughly its degree.

A free term may be chosen, a forced one is never dropped, and a fixed one has a known coefficient.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.law import FittedLaw
from mfsindy.discovery.outcome import Discovery
from mfsindy.discovery.regression import DerivativePosterior, Regression, regressions
from mfsindy.discovery.select.contributions import relative_sizes
from mfsindy.discovery.select.subsets import Subsets
from mfsindy.errors import InputError
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.quadratic import Support, column_norms
from mfsindy.model.candidates.library import Library
from mfsindy.model.prior import Prior
from mfsindy.model.terms.evaluation import Evaluator, zero_where_undefined
from mfsindy.tuning import (
    REGRESSION_SEARCH_STEPS,
    STWLS_PENALTY,
    STWLS_POLISHED,
    STWLS_RESIDUAL_DIVISOR,
    STWLS_THRESHOLD_GROWTH,
)


@dataclass
class StwlsSettings:
    """The settings under `method.stwls` in the configuration."""

    lambdas: list[float]  # the ridge weights
    eta: float | None  # η, the fraction that a term must explain; None for the logarithmic criterion
    outer: int  # the paper's K: how many thresholds are tried
    inner: int  # the paper's J: how often the terms are refitted at one threshold
    polish: bool  # whether single terms are then added, dropped and swapped

    def __post_init__(self) -> None:
        is_negative = min(self.lambdas, default=-1) < 0 or (self.eta or 0) < 0
        if is_negative or min(self.outer, self.inner) < 1:
            raise InputError(
                "method.stwls needs lambdas and eta of zero or more, and outer and inner of 1 or more."
            )


def stwls(regression: Regression, complexity: Array, settings: StwlsSettings) -> Array:
    """Return the sparse coefficients (terms,) of one equation, in the user's units."""
    if settings.eta is None:
        subsets = regression.subset_selection(STWLS_PENALTY * complexity)
    else:
        penalties = np.full(len(complexity), settings.eta)
        subsets = Subsets(regression.quadratic, Prior(penalties, regression.free, regression.forced))
    supports = {
        support
        for ridge in settings.lambdas
        for support in _thresholded_supports(regression, ridge, settings)
    }
    ranked = sorted(supports, key=subsets.score)
    if settings.polish:  # a best-first search from the leading supports, which returns the best first
        ranked = list(subsets.best_first_search(ranked[:STWLS_POLISHED], REGRESSION_SEARCH_STEPS))
    # `solve` gives standardised coefficients, and `units` are the factors that convert them.
    return regression.solve(np.array(ranked[0], int)) * regression.units


def _thresholded_supports(regression: Regression, ridge: float, settings: StwlsSettings) -> Iterator[Support]:
    """Yield the sets of terms that ever higher thresholds leave.

    The paper raises τ only after an improvement, which can stall while many terms are left. Here τ always
    rises, and fast enough to reach the smallest support within `settings.outer` rounds.
    """
    threshold, forced = 0.0, regression.forced
    for rounds_left in range(settings.outer, 0, -1):
        support = np.flatnonzero(regression.free)
        for _ in range(settings.inner):
            is_large = np.abs(regression.solve(support, ridge)[support]) >= threshold
            kept = support[is_large | forced[support]]
            if len(kept) == len(support):
                break
            support = kept
        yield tuple(support.tolist())
        droppable = support[~forced[support]]
        magnitudes = np.sort(np.abs(regression.solve(support, ridge)[droppable]))
        if len(magnitudes) == 0:
            return
        # The next threshold lies just above the coefficient of this rank, counted from the largest. That is
        # the smallest one, unless too few rounds are left to drop the terms one by one.
        rank = len(magnitudes)
        if len(magnitudes) > rounds_left:
            rank = math.ceil(len(magnitudes) ** (1 - 1 / rounds_left))
        threshold = STWLS_THRESHOLD_GROWTH * max(threshold, magnitudes[len(magnitudes) - rank])


@dataclass(frozen=True)
class StwlsFit:
    """The result of STWLS for all equations."""

    library: Library
    posterior: DerivativePosterior  # the surrogates' means and variances of the states and rates
    regressions: list[Regression]
    coefficients: Array  # (equations, terms), without the fixed ones

    @classmethod
    def of(
        cls, library: Library, posterior: DerivativePosterior, settings: StwlsSettings, *, reweight: bool
    ) -> "StwlsFit":
        """Return the fit. With `reweight`, a second pass's weights include the chosen terms' variance."""
        equations = regressions(library, posterior)
        coefficients = np.array([stwls(equation, library.complexity, settings) for equation in equations])
        if not reweight:
            return cls(library, posterior, equations, coefficients)
        reweighted = posterior.with_term_variances(library, library.fixed + library.zero_padded(coefficients))
        return replace(cls.of(library, reweighted, settings, reweight=False), posterior=posterior)

    def as_discovery(self, problem: Problem) -> Discovery:
        """Return the equations as the paper's method gives them: without standard errors or checks."""
        library = self.library
        design = zero_where_undefined(Evaluator(self.posterior.values).matrix(library.terms))
        coefficients = library.fixed + library.zero_padded(self.coefficients)
        # `coefficients_by_state` gives the coefficients (states, terms) of each state's equation.
        sizes = relative_sizes(column_norms(design.T), library.coefficients_by_state(coefficients))
        return Discovery(FittedLaw.from_coefficients(problem, coefficients), relative_sizes=sizes)

    @property
    def rate_standard_error(self) -> Array:
        """For each equation, the error in the rate that a likelihood fit that starts here should allow for.

        It is the surrogate's posterior standard deviation, or a part of the regression's residual if that is
        larger. Only a part counts, since most of the residual is due to smoothing.
        """
        unexplained = [
            equation.unexplained(c / equation.units)
            for equation, c in zip(self.regressions, self.coefficients)
        ]
        rate_sizes = np.sqrt((self.posterior.rates**2).mean(1))
        residuals = np.sqrt(unexplained) / STWLS_RESIDUAL_DIVISOR * rate_sizes
        return np.maximum(np.sqrt(np.median(self.posterior.variances, 1)), residuals)
