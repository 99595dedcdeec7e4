"""The sizes of a PDE's terms in weak form: the norms of their integrals against the test functions.

The integrals are taken on the smoothed samples of each tile, a box of the grid. The library is the list of
all terms, and a rate is an equation's left-hand side. `TermSizes` holds `gram_root`, a matrix R whose RᵀR has
the inner products of the terms' integrals, and `rate_sizes`, the norms of the rates' integrals. So |R c| is
the norm of a right-hand side with coefficients c.
"""

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, TermSizes
from mfsindy.likelihood.quadratic import qr_factor
from mfsindy.likelihood.weak.gridded import GriddedData
from mfsindy.likelihood.weak.reference import ReferenceLaw


def measure_terms(data: GriddedData, reference: ReferenceLaw) -> TermSizes:
    """Return the sizes of the library's terms and of the left-hand sides, averaged over the tiles.

    Any nonlinear parameters inside the terms take their values from the fitted PDE `reference`.
    """
    library = reference.problem.library
    expressions = [*reference.terms, *map(Symbol, library.variables.lhs)]
    integrals = np.hstack(
        [smoothed_tile.smoothed_integrals(expressions) for smoothed_tile in data.smoothed_tiles]
    )
    terms, rates = np.split(integrals / len(data.smoothed_tiles) ** 0.5, [len(library.terms)])
    return TermSizes(gram_root=qr_factor(terms.T), rate_sizes=np.linalg.norm(rates, axis=1).clip(1e-300))


def law_difference(term_norms: TermSizes, first: Fit, second: Fit) -> Array:
    """Return |the difference of two fits' right-hand sides| / |the rate|, for each equation."""
    difference = term_norms.gram_root @ (first.coefficients - second.coefficients).T
    return np.linalg.norm(difference, axis=0) / term_norms.rate_sizes
