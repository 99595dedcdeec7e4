"""What a `Fit` of this back end holds besides the law, and the way from a fit to the filter and back.

A path is the standardised state vector at the three stages of each interval of a mesh.
"""

from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.linearised import Linearised
from mfsindy.likelihood.kalman.mesh import Mesh
from mfsindy.likelihood.kalman.noise import Noise


@dataclass(frozen=True, eq=False)
class Latent:
    """A fit's path (nodes, 3, components) and its noise model."""

    path: Array
    noise: Noise


def filter_fit(discretisation: Discretisation, fit: Fit, chosen: Array | None = None) -> Filtered:
    """Return the filter's pass along a fit, in its fitted values or those with the indices `chosen`."""
    if chosen is None:
        chosen = fit.estimated_indices(discretisation.problem)
    linearised = Linearised(discretisation, fit.latent.path, fit.coefficients, fit.parameters, chosen)
    return Filtered(linearised, fit.latent.noise)


def update_fit(fit: Fit, filtered: Filtered) -> Fit:
    """Return the fit with the values, the path and the noise of a filter's pass. Its deviance stays."""
    latent = Latent(filtered.linearised.path, filtered.noise)
    return replace(fit.with_theta(filtered.linearised.values), latent=latent, noise_kinds=latent.noise.kinds)


def with_noise(fit: Fit, noise: Noise) -> Fit:
    """Return the fit as a start with another noise model, and so without a deviance."""
    return replace(fit, latent=Latent(fit.latent.path, noise), noise_kinds=noise.kinds, deviance=np.inf)


def resample_fit(fit: Fit, old: Mesh, new: Mesh) -> Fit:
    """Return the fit with its path interpolated from one mesh to another."""
    if old is new:
        return fit
    return replace(fit, latent=Latent(new.resample(fit.latent.path, old), fit.latent.noise))
