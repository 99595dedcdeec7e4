"""Weighted least squares of the states' time derivatives on the terms of a differential equation.

Each state's samples have been smoothed by a Gaussian process, its surrogate. An equation's rate is its
left-hand side, the time derivative. The rate's posterior mean is regressed on the terms that the library
lists, evaluated at the posterior means of the states. The weights are one over the rate's posterior variance.
Terms with known (fixed) coefficients are first subtracted from the rate. A support is a set of terms in use.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.select.subsets import Subsets
from mfsindy.errors import InputError
from mfsindy.likelihood.quadratic import Quadratic, column_norms
from mfsindy.model.candidates.library import Library
from mfsindy.model.prior import Prior
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative, zero_where_undefined
from mfsindy.tuning import (
    LEAST_RELATIVE_VARIANCE,
    LEAST_SIGNAL_TO_NOISE,
    MOST_UNDEFINED_FRACTION,
    SURROGATE_ROUND_OFF,
)


@dataclass(frozen=True)
class DerivativePosterior:
    """The surrogates' posterior of the states and their derivatives, at n prediction points."""

    values: Mapping[Symbol, Array]  # the means of all variables that the terms use
    rates: Array  # (equations, n) the means of the left-hand sides
    variances: Array  # (equations, n) of the rates
    derivative_variances: Mapping[Symbol, Array] = field(default_factory=dict)  # of the terms' variables

    def with_term_variances(self, library: Library, coefficients: Array) -> "DerivativePosterior":
        """Return the posterior with the variance of Σ coefficient · term added to each rate's variance.

        The terms are uncertain too, most of all where smoothing has flattened them. Their variance is
        taken by the delta method, without covariances.
        """
        evaluate, variances = Evaluator(self.values), self.variances.copy()
        for row, rate_variance in zip(coefficients, variances):
            for symbol, variance in self.derivative_variances.items():
                slopes = evaluate.matrix(
                    [partial_derivative(term, symbol) for term, c in zip(library.terms, row) if c]
                )
                rate_variance += (row[row != 0] @ zero_where_undefined(slopes)) ** 2 * variance
        return replace(self, variances=variances)


@dataclass(frozen=True)
class Regression:
    """One equation's normal equations. The fraction of its rate that is unexplained is 1 - 2 cᵀm + cᵀGc.

    G = XᵀX and m = Xᵀy, for the weighted terms X and the weighted rate y, and c holds the coefficients. Each
    column and y are scaled to a norm of one, so nothing depends on units or on the number of points.
    """

    gram: Array  # G (terms, terms)
    moment: Array  # m (terms,)
    units: Array  # (terms,) the factors that turn c into coefficients in the user's units
    free: Array  # (terms,) whether the equation may have the term
    forced: Array  # (terms,) whether it must have the term

    @cached_property
    def quadratic(self) -> Quadratic:
        """The unexplained fraction as a function of c."""
        return Quadratic.of_gram(self.gram, self.moment, 1.0)

    def solve(self, support: Array, ridge: float = 0.0) -> Array:
        """Return the ridge estimate of c, which is zero outside the support."""
        c = np.zeros(len(self.moment))
        gram = self.gram[np.ix_(support, support)]
        c[support] = np.linalg.solve(gram + (ridge + 1e-13) * np.eye(len(gram)), self.moment[support])
        return c

    def unexplained(self, c: Array) -> float:
        """Return the fraction of the rate's sum of squares that these coefficients leave."""
        return max(0.0, float(1 - 2 * c @ self.moment + c @ self.gram @ c))

    def subset_selection(self, penalties: Array) -> Subsets:
        """Return the subset selection that minimises log(unexplained fraction) + Σ penalties of the terms."""
        # The floor is the surrogates' own error. Explaining more than that earns a term nothing.
        quadratic = replace(
            self.quadratic, transform=lambda fraction: np.log(abs(fraction) + SURROGATE_ROUND_OFF)
        )
        return Subsets(quadratic, Prior(penalties, self.free, self.forced))


def regressions(
    library: Library, posterior: DerivativePosterior, basis: Array | None = None
) -> list[Regression]:
    """Return each equation's regression on the terms, or on the combinations in the columns of `basis`."""
    design, usable = _design(library, posterior)
    known = library.fixed @ design
    # A row of the library's coefficients may change several states at once, as a reaction does, by the
    # amounts in `stoichiometry`. An equation may have the terms of every row that changes its state.
    allowed = (library.stoichiometry != 0).T @ library.free
    if basis is not None:
        design = basis.T @ design
    found = []
    for i, (rate, variance) in enumerate(zip(posterior.rates[:, usable], posterior.variances[:, usable])):
        least_variance = LEAST_RELATIVE_VARIANCE * np.median(variance) or 1.0
        weights = np.maximum(variance, least_variance) ** -0.5
        terms, response = design * weights, (rate - known[i]) * weights
        free = allowed[i] & terms.any(1) & response.any()
        norms, response_norm = column_norms(terms.T), float(np.linalg.norm(response)) or 1.0
        terms = terms / norms[:, None]
        forced = library.forced[i] & free
        gram, moment = terms @ terms.T, terms @ response / response_norm
        found.append(Regression(gram, moment, units=response_norm / norms, free=free, forced=forced))
    return found


def _design(library: Library, posterior: DerivativePosterior) -> tuple[Array, Array]:
    """Return the terms (terms, points) at the points where all are defined, and which points those are."""
    values = dict(posterior.values)
    for symbol, variance in posterior.derivative_variances.items():
        _, derivative_orders = library.state_derivatives[symbol]
        is_derivative = any(derivative_orders)
        # A derivative that is lost in its own uncertainty is noise, which a huge coefficient could exploit.
        if is_derivative and np.mean(values[symbol] ** 2) < LEAST_SIGNAL_TO_NOISE * np.mean(variance):
            values[symbol] = np.zeros_like(variance)
    design = Evaluator(values).matrix(library.terms)
    undefined = ~np.isfinite(design)
    for term, fraction in zip(library.terms, undefined.mean(1)):
        if fraction > MOST_UNDEFINED_FRACTION:
            raise InputError(f"The term {term} is undefined or overflows at {fraction:.0%} of the data.")
    usable = np.flatnonzero(~undefined.any(0))
    return design[:, usable], usable
