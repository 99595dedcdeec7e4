"""What a `Fit` holds for the Kalman filter, and the way from a fit to the filter and back.

A fit has the coefficients and nonlinear parameters of a system of ODEs. θ is the flattened coefficients
followed by the nonlinear parameters, and `chosen` indexes the entries of θ that are estimated. The fit's
latent part is its path and its noise model. The path is the fitted trajectory, an array
(nodes, 3, components): the state vector at the three collocation stages of each interval of a mesh in time.
The last stage is the node that ends the interval. A `Discretisation` holds the samples and the mesh of times
on which the ODEs are solved. A `Filtered` is one pass of the Kalman filter over the ODEs, linearised
along the path, and gives the deviance, -2 log likelihood.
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
class PathAndNoise:
    """A fit's path (nodes, 3, components) and its noise model."""

    path: Array
    noise: Noise


def filter_fit(discretisation: Discretisation, fit: Fit, chosen: Array | None = None) -> Filtered:
    """Return the filter's pass along a fit's path. By default all that the fit estimates is chosen."""
    if chosen is None:
        chosen = fit.estimated_indices(discretisation.problem)
    linearised = Linearised(discretisation, fit.latent.path, fit.coefficients, fit.parameters, chosen)
    return Filtered(linearised, fit.latent.noise)


def update_fit(fit: Fit, filtered: Filtered) -> Fit:
    """Return the fit with the θ, the path and the noise of a filter's pass. The fit's deviance is kept."""
    latent = PathAndNoise(filtered.linearised.path, filtered.noise)
    return replace(fit.with_theta(filtered.linearised.theta), latent=latent, noise_kinds=latent.noise.kinds)


def with_noise(fit: Fit, noise: Noise) -> Fit:
    """Return the fit with another noise model, as a start for fitting. Its deviance is set to infinity."""
    return replace(fit, latent=PathAndNoise(fit.latent.path, noise), noise_kinds=noise.kinds, deviance=np.inf)


def resample_fit(fit: Fit, old: Mesh, new: Mesh) -> Fit:
    """Return the fit with its path interpolated from one mesh to another."""
    if old is new:
        return fit
    return replace(fit, latent=PathAndNoise(new.resample(fit.latent.path, old), fit.latent.noise))
