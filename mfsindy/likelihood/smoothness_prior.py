"""A profile's prior, as further rows of a quadratic."""

from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import TermSizes
from mfsindy.likelihood.quadratic import Quadratic, Support
from mfsindy.model.candidates.library import Library, VaryingCoefficient
from mfsindy.model.candidates.varying_coefficients import prior_deviations


def with_smoothness_prior(
    quadratic: Quadratic, support: Support, library: Library, profile: VaryingCoefficient, sizes: TermSizes
) -> Quadratic:
    """With the series integrated out, under the prior that suits the law with this support best."""
    constant, *series = library.varying_indices(profile)
    size = sizes.rates[profile.equation] / np.linalg.norm(sizes.root[:, constant % len(library.terms)])
    root = quadratic.root * quadratic.scales

    def under(prior: Array) -> Quadratic:
        rows = np.zeros((len(series), root.shape[1]))
        rows[range(len(series)), series] = 1 / prior
        freedom = np.log1p(np.linalg.svd(root[:, series] * prior, compute_uv=False) ** 2).sum()
        own = Quadratic.of(
            np.vstack([root, rows]), np.pad(quadratic.target, (0, len(rows))), quadratic.constant
        )
        return replace(own, constant=own.constant + float(freedom))

    return min(map(under, prior_deviations(profile, size)), key=lambda own: own.minimum(support))
