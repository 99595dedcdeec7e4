"""The moment conditions of a PDE in weak form, for the generalised method of moments (Hansen 1982).

The PDE's weak residuals r are the integrals of its left side less its right side against test functions, on a
tile (a box of the grid). The reference law is the fitted PDE for which the weights are computed. Let θ be the
flattened coefficients (equations, terms), followed by the steps of the terms' nonlinear parameters from the
reference law's. On the noisy samples, r(θ) = b - A θ, where b holds the integrals of the left sides and A
those of the terms, or of their derivatives in a parameter. For each entry of θ that a PDE may use, there is
one instrumental variable: that column of A on the smoothed samples, times the weights W ≈ V⁻¹, where V is the
covariance of r under the reference law. With those instruments as the columns of Z, the moments are

    g(θ) = Zᵀ r(θ) = target - design · θ,    with covariance Zᵀ V Z.

That covariance is right however roughly W approximates V⁻¹, so saving work on W only costs precision.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sympy import S, Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.weak.reference import ReferenceLaw
from mfsindy.likelihood.weak.residual_covariance import ResidualCovariance
from mfsindy.likelihood.weak.smoothing import (
    NOISE_ON_SAMPLES,
    NOISE_ON_SMOOTHED,
    ON_SAMPLES,
    ON_SMOOTHED,
    VERSIONS,
    SmoothedTile,
)

_RANK_TOLERANCE = 1e-11  # eigenvalues below this fraction of the largest are round-off

WeightFunction = Callable[[Array], Array]
"""Applies W to an array (equations, test functions)."""


@dataclass(frozen=True)
class Moments:
    """The moments g(θ) = target - design · θ, with their covariance. Those of several tiles add up."""

    design: Array  # (moments, entries of θ)
    target: Array
    covariance: Array

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
            self.design + other.design, self.target + other.target, self.covariance + other.covariance
        )

    @cached_property
    def whitened(self) -> tuple[Array, Array]:
        """The design and the target, transformed to independent moments of unit variance."""
        if not all(np.isfinite(part).all() for part in (self.design, self.target, self.covariance)):
            raise Breakdown("its integrals overflowed")
        stds = np.sqrt(self.covariance.diagonal().clip(0))
        stds = np.where(stds > 0, stds, np.inf)
        eigenvalues, eigenvectors = np.linalg.eigh(self.covariance / np.outer(stds, stds))
        kept = eigenvalues > _RANK_TOLERANCE * eigenvalues.max(initial=0)
        whitening = (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])).T / stds
        return whitening @ self.design, whitening @ self.target


def compute_moments(
    smoothed_tile: SmoothedTile,
    covariance: ResidualCovariance,
    reference: ReferenceLaw,
    theta_indices: Array,
    apply_weights: WeightFunction,
    *,
    diagonal: bool = False,
) -> Moments:
    """Return a tile's moments, one for each entry of θ[theta_indices].

    `covariance` is V. If `diagonal`, the moments' covariance is computed as if the residuals were
    independent, which is quicker.
    """
    regression = _Regression(smoothed_tile, reference, theta_indices)
    # Noise that is in both the instruments and the terms would pass for information about θ. The product
    # of their responses to simulated noise estimates that bias.
    design_bias, moment_bias = regression.products(
        regression.instruments(NOISE_ON_SMOOTHED, apply_weights), NOISE_ON_SAMPLES
    )
    instruments = regression.instruments(ON_SMOOTHED, apply_weights)
    design, at_reference = regression.products(instruments, ON_SAMPLES)
    design = design - design_bias
    # Zᵀ r has no such bias if the noise that shows in r was taken out of the samples before smoothing.
    if not smoothed_tile.is_independent_of_residuals:
        at_reference = at_reference - moment_bias
    coefficients = reference.fit.coefficients.ravel()
    target = at_reference + design[:, : len(coefficients)] @ coefficients
    return Moments(design, target, _moment_covariance(instruments, covariance, diagonal=diagonal))


class _Regression:
    """The columns of A and the reference law's residuals, each in four versions.

    They are evaluated `ON_SMOOTHED` samples and `ON_SAMPLES` as they are. `NOISE_ON_SMOOTHED` and
    `NOISE_ON_SAMPLES` are the changes of those two when simulated noise is added to the samples.
    """

    def __init__(self, smoothed_tile: SmoothedTile, reference: ReferenceLaw, theta_indices: Array) -> None:
        self._centring = reference.problem.centring
        coefficients = reference.fit.coefficients
        self._coefficient_count = coefficients.size
        self._equations, self._terms = np.divmod(
            theta_indices[theta_indices < coefficients.size], coefficients.shape[1]
        )
        self._parameters = theta_indices[theta_indices >= coefficients.size] - coefficients.size

        # Terms that have no moment and are not in the reference law are replaced by zero, to save work.
        needed = np.union1d(self._terms, np.flatnonzero(coefficients.any(0)))
        terms = [term if j in needed else S.Zero for j, term in enumerate(reference.terms)]
        self._term_integrals = smoothed_tile.integrals(terms)
        self._shape = (len(coefficients), self._term_integrals.shape[-1])  # of the residuals
        self._parameter_integrals = np.zeros((VERSIONS, len(reference.fit.parameters), *self._shape))
        for parameter in self._parameters:
            derivatives = reference.term_derivatives(parameter)
            integrals = smoothed_tile.integrals(list(derivatives.values()))
            self._parameter_integrals[:, parameter] = coefficients[:, list(derivatives)] @ integrals
        left_sides = smoothed_tile.integrals(list(map(Symbol, reference.problem.library.variables.lhs)))
        self._residuals = left_sides - coefficients @ self._term_integrals

    def instruments(self, version: int, apply_weights: WeightFunction) -> Array:
        """Return Zᵀ (moments, equations, test functions).

        It uses terms in which variables are centred on their means, since those terms are less collinear.
        """
        count = len(self._terms)
        instruments = np.zeros((count + len(self._parameters), *self._shape))
        centred = self._centring.centred[:, self._terms].T @ self._term_integrals[version]
        instruments[range(count), self._equations] = centred
        instruments[count:] = self._parameter_integrals[version, self._parameters]
        for instrument in instruments:
            instrument[:] = apply_weights(instrument)
        return instruments

    def products(self, instruments: Array, version: int) -> tuple[Array, Array]:
        """Return Zᵀ A, and Zᵀ r for the reference law's residuals r."""
        with_terms = instruments.reshape(-1, self._shape[1]) @ self._term_integrals[version].T
        with_parameters = np.tensordot(instruments, self._parameter_integrals[version], ((1, 2), (1, 2)))
        design = np.hstack([with_terms.reshape(len(instruments), self._coefficient_count), with_parameters])
        return design, np.tensordot(instruments, self._residuals[version])


def _moment_covariance(instruments: Array, covariance: ResidualCovariance, *, diagonal: bool) -> Array:
    """Return Zᵀ V Z.

    Unless only V's diagonal is used, the error of integrating an interpolant of the samples is added, as the
    outer product of its effect on the moments.
    """
    flat = instruments.reshape(len(instruments), -1)
    if diagonal:
        return flat * covariance.diagonal.ravel() @ flat.T
    from_noise = (
        flat @ np.reshape([covariance.multiply(instrument) for instrument in instruments], flat.shape).T
    )
    error = flat @ covariance.residuals.interpolation_error.ravel()
    return (from_noise + from_noise.T) / 2 + np.outer(error, error)
