"""Integrates the Chebyshev series of a varying coefficient out of a quadratic deviance.

The series' coefficients have independent normal priors with deviations s. If their columns are X, the
marginal deviance is that of a ridge regression plus log det(I + S XᵀX S), with S = diag(s). The prior is
chosen from a grid by that deviance (empirical Bayes).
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
    """Return the marginal deviance, under the prior that suits the law with this support best."""
    constant, *series = library.varying_indices(varying)
    # The coefficient at which the term alone would be as large as the left-hand side.
    size = sizes.rate_sizes[varying.equation] / np.linalg.norm(
        sizes.gram_root[:, constant % len(library.terms)]
    )
    root = quadratic.design * quadratic.scales

    def marginal(deviations: Array) -> Quadratic:
        ridge = np.zeros((len(series), root.shape[1]))
        ridge[range(len(series)), series] = 1 / deviations
        log_determinant = np.log1p(np.linalg.svd(root[:, series] * deviations, compute_uv=False) ** 2).sum()
        target = np.pad(quadratic.response, (0, len(ridge)))
        return Quadratic.of(np.vstack([root, ridge]), target, quadratic.constant + float(log_determinant))

    return min(map(marginal, prior_deviations(varying, size)), key=lambda x: x.minimum(support))
