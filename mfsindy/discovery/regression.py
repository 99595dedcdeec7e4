"""The weighted regression of a smoothed rate on the library, as a small quadratic."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.errors import InputError
from mfsindy.likelihood.quadratic import Quadratic, norms
from mfsindy.model.candidates.library import Library
from mfsindy.model.terms.evaluation import Evaluator, slope, where_defined

_LARGEST_UNDEFINED_SHARE = 0.05
_FAINT = 0.03


@dataclass(frozen=True)
class Smoothed:
    """A surrogate's posterior at n prediction points."""

    values: Mapping[Symbol, Array]  # everything that the terms use
    rates: Array  # (equations, n) the left-hand sides
    variances: Array  # (equations, n) of the rates
    feature_variances: Mapping[Symbol, Array] = field(default_factory=dict)

    def through(self, library: Library, coefficients: Array) -> "Smoothed":
        """With the variance of rate - law in place of the rate's, to first order and without covariances.

        The terms are uncertain too, and most of all where smoothing has flattened them.
        """
        evaluate, variances = Evaluator(self.values), self.variances.copy()
        for row, own in zip(coefficients, variances):
            for symbol, variance in self.feature_variances.items():
                slopes = evaluate.matrix([slope(term, symbol) for term, c in zip(library.terms, row) if c])
                own += (row[row != 0] @ where_defined(slopes)) ** 2 * variance
        return replace(self, variances=variances)


@dataclass(frozen=True)
class Regression:
    """The unexplained share of one equation's rate: 1 - 2 c·moment + cᵀ gram c.

    Columns and rate have unit weighted norm, so nothing depends on units or on n.
    """

    gram: Array  # (terms, terms)
    moment: Array  # (terms,)
    units: Array  # (terms,) turns c into the user's units
    free: Array
    forced: Array

    @cached_property
    def quadratic(self) -> Quadratic:
        return Quadratic.of_gram(self.gram, self.moment, 1.0)

    def solve(self, support: Array, ridge: float = 0.0) -> Array:
        c = np.zeros(len(self.moment))
        gram = self.gram[np.ix_(support, support)]
        c[support] = np.linalg.solve(gram + (ridge + 1e-13) * np.eye(len(gram)), self.moment[support])
        return c

    def unexplained(self, c: Array) -> float:
        return max(0.0, float(1 - 2 * c @ self.moment + c @ self.gram @ c))


def regressions(library: Library, smoothed: Smoothed, basis: Array | None = None) -> list[Regression]:
    """On the library's terms, or on the combinations of them that are the columns of `basis`."""
    values = dict(smoothed.values)
    for symbol, variance in smoothed.feature_variances.items():
        # A derivative that is lost in its own uncertainty is noise, which a huge coefficient could exploit.
        if any(library.features[symbol][1]) and np.mean(values[symbol] ** 2) < _FAINT * np.mean(variance):
            values[symbol] = np.zeros_like(variance)
    columns = Evaluator(values).matrix(library.terms)
    undefined = ~np.isfinite(columns)
    for term, share in zip(library.terms, undefined.mean(1)):
        if share > _LARGEST_UNDEFINED_SHARE:
            raise InputError(f"The term {term} is undefined or overflows at {share:.0%} of the data.")
    usable = ~undefined.any(0)
    columns = columns[:, usable]
    found, known = [], library.fixed @ columns
    # An equation may have whatever term changes its state, alone or with others.
    allowed = (library.changes != 0).T @ library.free
    columns = columns if basis is None else basis.T @ columns
    for i, (rate, variance) in enumerate(zip(smoothed.rates[:, usable], smoothed.variances[:, usable])):
        # Rounding can leave a variance at zero.
        root = np.maximum(variance, 1e-3 * np.median(variance) or 1.0) ** -0.5
        phi, z = columns * root, (rate - known[i]) * root
        free, lengths = allowed[i] & phi.any(1) & z.any(), norms(phi.T)
        phi, size = phi / lengths[:, None], float(np.linalg.norm(z)) or 1.0
        found.append(Regression(phi @ phi.T, phi @ z / size, size / lengths, free, library.forced[i] & free))
    return found
