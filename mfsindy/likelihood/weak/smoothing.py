"""The smoothed samples, on which a PDE's terms are nearly free of noise and so serve as instruments.

A tile is a box of the grid, a column is a measured state or input, and a field is a column's values on a
tile. The weak form integrates each term against the tile's test functions. A PDE's residuals r, with
covariance V, are those integrals of its left side less its right side. An instrumental variable has to follow
its term, but not the noise in r. Three steps see to that:

1. Once a PDE has been fitted, the noise that its residuals reveal, E[noise | r], is subtracted from the
   samples. What remains, the corrected samples, is independent of those residuals.
2. Wiener's filter, in the cosine transform, removes most of the remaining noise. That is the smoothed field.
3. A perturbed copy of the samples, with one further draw of the noise, goes through the same steps. The
   change that this makes in any sum estimates what the real noise does to it, as in a parametric bootstrap.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import fft
from sympy import Expr, S

from mfsindy.data.observations import Array
from mfsindy.likelihood.weak.integrals import TermIntegrals
from mfsindy.likelihood.weak.noise import SampleCovariance, wiener_gain
from mfsindy.likelihood.weak.residual_covariance import ResidualCovariance
from mfsindy.likelihood.weak.tiles import Tile
from mfsindy.model.terms.variables import Variables
from mfsindy.tuning import WEAK_SMOOTHING_STEPS, WEAK_SMOOTHING_TOLERANCE

# The versions of a term's integrals, along the first axis of `SmoothedTile.integrals`.
ON_SMOOTHED = 0  # on the smoothed field
ON_SAMPLES = 1  # on the samples
NOISE_ON_SMOOTHED = 2  # on the smoothed field: the perturbed copy's integrals less the unperturbed ones
NOISE_ON_SAMPLES = 3  # the same difference on the samples
VERSIONS = 4


@dataclass(frozen=True, eq=False)
class SmoothedTile:
    """One tile's smoothed field and its perturbed copy, with the integrals of terms on both."""

    unperturbed: TermIntegrals  # integrates any term on the real samples, or on their smoothed field
    perturbed: TermIntegrals  # does the same for the copy of step 3
    corrected_samples: Array  # (columns, *grid shape) the samples after step 1, if that was taken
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
    ) -> "SmoothedTile":
        """Return a tile smoothed, given the `covariance` of its samples' noise.

        Step 1 is taken if `residual_covariance` is given, which holds a PDE's residuals and their V.
        """
        tile, noise = covariance.tile, covariance.noise
        draw = covariance.draw(rng)
        if residual_covariance is None:
            values, perturbation, chi_square = tile.values, draw, None
        else:
            values, perturbation, chi_square = _subtract_revealed_noise(residual_covariance, draw)
        # The noise's variance in each cosine coefficient, divided by the column's noise variance.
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
            [2 * variance for variance in variances],  # the real noise and the draw
        )
        return cls(TermIntegrals(tile, variables, smooth, variances), perturbed, values, chi_square)

    @property
    def tile(self) -> Tile:
        """The tile, with its real samples."""
        return self.unperturbed.tile

    @property
    def is_independent_of_residuals(self) -> bool:
        """Whether step 1 was taken."""
        return self.chi_square is not None

    def integrals(self, terms: Sequence[Expr]) -> Array:
        """Return all versions of the terms' integrals (versions, terms, test functions)."""
        count = self.tile.test_count
        new = {term: np.empty((VERSIONS, count)) for term in terms if term not in self._known_integrals}
        if new:
            # One `TermIntegrals` at a time, so that only one has its caches in memory.
            for integrator, on_smoothed, on_samples in (
                (self.unperturbed, ON_SMOOTHED, ON_SAMPLES),
                (self.perturbed, NOISE_ON_SMOOTHED, NOISE_ON_SAMPLES),
            ):
                for term, versions in new.items():
                    versions[on_smoothed] = integrator.smoothed(term)
                    versions[on_samples] = integrator.sampled(term)
                integrator.clear_caches()
            for versions in new.values():
                versions[NOISE_ON_SMOOTHED] -= versions[ON_SMOOTHED]
                versions[NOISE_ON_SAMPLES] -= versions[ON_SAMPLES]
            self._known_integrals.update(new)
        integrals = np.empty((VERSIONS, len(terms), count))
        for j, term in enumerate(terms):
            integrals[:, j] = self._known_integrals[term]
        return integrals

    def smoothed_integrals(self, terms: Sequence[Expr]) -> Array:
        """Return the terms' integrals (terms, test functions) on the smoothed field."""
        return self.integrals(terms)[ON_SMOOTHED]


def _subtract_revealed_noise(covariance: ResidualCovariance, draw: Array) -> tuple[Array, Array, float]:
    """Return the samples and a draw of noise, each less E[noise | its residuals], and rᵀ V⁻¹ r."""
    residuals = covariance.residuals
    # A missing sample takes its value from the previous smoothed field.
    samples = np.where(residuals.tile.missing, residuals.integrals.smooth, residuals.tile.values)
    draw_residuals = residuals.jacobian_times(dict(enumerate(draw)))  # the change in r, to first order
    # The multipliers are V⁻¹ r, from which `expected_noise` gives E[noise | r].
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
