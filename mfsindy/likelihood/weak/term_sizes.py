"""The sizes of terms in weak form: the norms of their integrals on the smoothed field."""

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, TermSizes
from mfsindy.likelihood.quadratic import qr_factor
from mfsindy.likelihood.weak.gridded import GriddedData
from mfsindy.likelihood.weak.reference import Reference
from mfsindy.likelihood.weak.smoothing import SMOOTH


def measure_terms(data: GriddedData, reference: Reference) -> TermSizes:
    """Return the sizes of the library's terms and of the left-hand sides, averaged over the tiles."""
    library = reference.problem.library
    expressions = [*reference.terms, *map(Symbol, library.variables.lhs)]
    integrals = np.hstack([smoothing.integrals(expressions)[SMOOTH] for smoothing in data.smoothings])
    terms, rates = np.split(integrals / len(data.smoothings) ** 0.5, [len(library.terms)])
    return TermSizes(qr_factor(terms.T), np.linalg.norm(rates, axis=1).clip(1e-300))


def law_difference(sizes: TermSizes, first: Fit, second: Fit) -> Array:
    """Return the difference of two laws' right-hand sides in each equation, as a fraction of the rate."""
    difference = sizes.gram_root @ (first.coefficients - second.coefficients).T
    return np.linalg.norm(difference, axis=0) / sizes.rate_sizes
