"""The smoothed field, on which the candidate terms are nearly free of noise and so serve as instruments.

An instrumental variable has to follow its term, but not the noise in the residuals. Three steps see to that:

1. Once a law has been fitted, the noise that its residuals reveal is subtracted from the samples. What
   remains is independent of those residuals.
2. Wiener's filter, in the cosine transform, removes most of the remaining noise.
3. A perturbed copy of the samples, with one further draw of the noise, goes through the same steps. The
   change that this makes in any sum estimates what the real noise does to it, as in a parametric bootstrap.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import fft
from sympy import Expr, S

from mfsindy.data.observations import Array
from mfsindy.likelihood.weak.integrals import TermIntegrals
from mfsindy.likelihood.weak.noise import SampleCovariance, wiener_gain
from mfsindy.likelihood.weak.residual_covariance import ResidualCovariance
from mfsindy.model.terms.variables import Variables
from mfsindy.tuning import WEAK_SMOOTHING_STEPS, WEAK_SMOOTHING_TOLERANCE

# The versions of a term's integrals, along the first axis of `Smoothing.integrals`.
SMOOTH = 0  # on the smoothed field
SAMPLED = 1  # on the samples
SMOOTH_NOISE = 2  # the change of the first in the perturbed copy
SAMPLED_NOISE = 3  # the change of the second
VERSIONS = 4


@dataclass(frozen=True, eq=False)
class Smoothing:
    """One tile's smoothed field and its perturbed copy, with the integrals of terms on both."""

    original: TermIntegrals
    perturbed: TermIntegrals
    unfiltered: Array  # (columns, *shape) the samples after step 1
    chi_square: float | None  # rᵀ V⁻¹ r for the residuals r of step 1, or None without that step
    _known_integrals: dict[Expr, Array] = field(
        default_factory=lambda: {S.Zero: np.zeros((VERSIONS, 1))}, init=False, repr=False
    )

    @classmethod
    def of(
        cls,
        covariance: SampleCovariance,
        variables: Variables,
        rng: np.random.Generator,
        residual_covariance: ResidualCovariance | None = None,
    ) -> "Smoothing":
        """Return the smoothing of a tile. Step 1 is taken if the covariance of a law's residuals is given."""
        tile, noise = covariance.tile, covariance.noise
        draw = covariance.draw(rng)
        if residual_covariance is None:
            values, perturbation, chi_square = tile.values, draw, None
        else:
            values, perturbation, chi_square = _subtract_revealed_noise(residual_covariance, draw)
        spectrum = noise.cosine_spectrum(tile, np.indices(tile.shape, sparse=True))
        filtered = [
            _wiener_filter(column, added, variance * spectrum)
            for column, added, variance in zip(values, perturbation, noise.variances)
        ]
        smooth, smooth_perturbation = np.stack(filtered, 1)
        variances = noise.sample_variances(tile)
        perturbed = TermIntegrals(
            replace(tile, values=tile.values + draw),
            variables,
            smooth + smooth_perturbation,
            [2 * variance for variance in variances],
        )
        return cls(TermIntegrals(tile, variables, smooth, variances), perturbed, values, chi_square)

    @property
    def is_independent_of_residuals(self) -> bool:
        """Whether step 1 was taken."""
        return self.chi_square is not None

    def integrals(self, terms: Sequence[Expr]) -> Array:
        """Return all versions of the terms' integrals (versions, terms, test functions)."""
        count = math.prod(self.original.tile.test_shape)
        new = {term: np.empty((VERSIONS, count)) for term in terms if term not in self._known_integrals}
        if new:
            # One copy at a time, so that only one holds its caches.
            for copy, first in ((self.original, SMOOTH), (self.perturbed, SMOOTH_NOISE)):
                for term, versions in new.items():
                    versions[first : first + 2] = copy.smoothed(term), copy.sampled(term)
                copy.clear_caches()
            for versions in new.values():
                versions[SMOOTH_NOISE] -= versions[SMOOTH]
                versions[SAMPLED_NOISE] -= versions[SAMPLED]
            self._known_integrals.update(new)
        integrals = np.empty((VERSIONS, len(terms), count))
        for j, term in enumerate(terms):
            integrals[:, j] = self._known_integrals[term]
        return integrals


def _subtract_revealed_noise(covariance: ResidualCovariance, draw: Array) -> tuple[Array, Array, float]:
    """Return the samples and a draw of noise, each less what its residuals reveal, and the chi-square."""
    residuals = covariance.residuals
    samples = np.where(residuals.tile.missing, residuals.integrals.smooth, residuals.tile.values)
    draw_residuals = residuals.jacobian_times(dict(enumerate(draw)))
    multipliers = covariance.solve(residuals.values, WEAK_SMOOTHING_STEPS, WEAK_SMOOTHING_TOLERANCE)
    draw_multipliers = covariance.solve(draw_residuals, WEAK_SMOOTHING_STEPS, WEAK_SMOOTHING_TOLERANCE)
    return (
        samples - covariance.expected_noise(multipliers),
        draw - covariance.expected_noise(draw_multipliers),
        float(np.vdot(multipliers, residuals.values)),
    )


def _wiener_filter(values: Array, perturbation: Array, noise_variances: Array) -> Array:
    """Return a field and its perturbation (2, *shape), both filtered with the gain that suits the field."""
    if not noise_variances.any():
        return np.array([values, perturbation])
    mean = values.mean()
    coefficients = fft.dctn(values - mean, norm="ortho")
    gain = wiener_gain(coefficients, noise_variances)
    smooth = mean + fft.idctn(gain * coefficients, norm="ortho")
    return np.array([smooth, fft.idctn(gain * fft.dctn(perturbation, norm="ortho"), norm="ortho")])
