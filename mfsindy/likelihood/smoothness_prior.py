"""Integrates a PDE's coefficient that varies in space out of a quadratic deviance (-2 log likelihood).

The varying coefficient is a constant plus a Chebyshev series in position, and each polynomial times the term
is a column of a least-squares problem. The series' coefficients have independent normal priors with standard
deviations s, which fall with the degree. If their columns are X, the marginal deviance is that of a ridge
regression plus log det(I + S XᵀX S), with S = diag(s). The prior is chosen from a grid by that deviance
(empirical Bayes).
"""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import TermSizes
from mfsindy.likelihood.quadratic import Quadratic, Support
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.special_terms import VaryingCoefficient
from mfsindy.model.candidates.varying_coefficients import prior_deviations


def with_smoothness_prior(
    quadratic: Quadratic, support: Support, library: Library, varying: VaryingCoefficient, sizes: TermSizes
) -> Quadratic:
    """Return the marginal deviance, under the prior that gives it the lowest minimum on this support.

    The `library` lists the PDE's possible terms. The `support` holds the indices of the coefficients in use,
    among the flattened array (equations, terms). `sizes` gives the root mean squares of the terms and of the
    left-hand sides.
    """
    constant_index, *series_indices = library.varying_indices(varying)
    # `gram_root` has a column for each term, whose norm is the term's root mean square.
    term_rms = np.linalg.norm(sizes.gram_root[:, constant_index % len(library.terms)])
    # The coefficient at which the term alone would be as large as the left-hand side.
    coefficient_size = sizes.rate_sizes[varying.equation] / term_rms
    design = quadratic.design * quadratic.column_norms  # undoes the scaling of its columns to unit norm

    def marginal(deviations: Array) -> Quadratic:  # for the prior's standard deviations s
        ridge = np.zeros((len(series_indices), design.shape[1]))
        ridge[range(len(series_indices)), series_indices] = 1 / deviations
        singular_values = np.linalg.svd(design[:, series_indices] * deviations, compute_uv=False)
        log_determinant = np.log1p(singular_values**2).sum()
        response = np.pad(quadratic.response, (0, len(ridge)))
        return Quadratic.of(np.vstack([design, ridge]), response, quadratic.constant + float(log_determinant))

    marginals = map(marginal, prior_deviations(varying, coefficient_size))
    return min(marginals, key=lambda deviance: deviance.minimum(support))
