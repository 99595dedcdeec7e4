"""The moment conditions of one tile, in the generalised method of moments (Hansen 1982).

Let θ be the flattened coefficients, followed by the nonlinear parameters' steps from the reference law's. The
weak residuals on the samples are r(θ) = b - A θ. For each entry of θ that a law may use, there is one
instrumental variable: that column of A on the smoothed field, times the weights W ≈ V⁻¹, where V is the
residuals' covariance under the reference law. With those as the columns of Z, the moments are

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
from mfsindy.likelihood.weak.reference import Reference
from mfsindy.likelihood.weak.residual_covariance import ResidualCovariance
from mfsindy.likelihood.weak.smoothing import (
    SAMPLED,
    SAMPLED_NOISE,
    SMOOTH,
    SMOOTH_NOISE,
    VERSIONS,
    Smoothing,
)

_RANK_TOLERANCE = 1e-11  # eigenvalues below this fraction of the largest are round-off

Weights = Callable[[Array], Array]
"""Applies W to an array (equations, test functions)."""


@dataclass(frozen=True)
class Moments:
    """The moments target - design · θ, with their covariance. Those of several tiles add up."""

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
        deviations = np.sqrt(self.covariance.diagonal().clip(0))
        deviations = np.where(deviations > 0, deviations, np.inf)
        eigenvalues, eigenvectors = np.linalg.eigh(self.covariance / np.outer(deviations, deviations))
        kept = eigenvalues > _RANK_TOLERANCE * eigenvalues.max(initial=0)
        whitening = (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])).T / deviations
        return whitening @ self.design, whitening @ self.target


def compute_moments(
    smoothing: Smoothing,
    covariance: ResidualCovariance,
    reference: Reference,
    chosen: Array,
    weights: Weights,
    *,
    diagonal: bool = False,
) -> Moments:
    """Return a tile's moments, one for each of the entries of θ with the indices `chosen`.

    If `diagonal`, their covariance is computed as if the residuals were independent, which is quicker.
    """
    regression = _Regression(smoothing, reference, chosen)
    # Noise that is in both the instruments and the terms would pass for information about θ. The perturbed
    # copy shows how much that is.
    design_bias, moment_bias = regression.products(
        regression.instruments(SMOOTH_NOISE, weights), SAMPLED_NOISE
    )
    instruments = regression.instruments(SMOOTH, weights)
    design, at_reference = regression.products(instruments, SAMPLED)
    design = design - design_bias
    if not smoothing.is_independent_of_residuals:
        at_reference = at_reference - moment_bias
    coefficients = reference.fit.coefficients.ravel()
    target = at_reference + design[:, : len(coefficients)] @ coefficients
    return Moments(design, target, _moment_covariance(instruments, covariance, diagonal=diagonal))


class _Regression:
    """The columns of A and the reference law's residuals, in every version of `Smoothing.integrals`."""

    def __init__(self, smoothing: Smoothing, reference: Reference, chosen: Array) -> None:
        self._centring = reference.problem.centring
        law = reference.fit.coefficients
        self._coefficient_count = law.size
        self._equations, self._terms = np.divmod(chosen[chosen < law.size], law.shape[1])
        self._parameters = chosen[chosen >= law.size] - law.size

        needed = np.union1d(self._terms, np.flatnonzero(law.any(0)))
        terms = [term if j in needed else S.Zero for j, term in enumerate(reference.terms)]
        self._term_integrals = smoothing.integrals(terms)
        self._shape = (len(law), self._term_integrals.shape[-1])  # of the residuals
        self._parameter_integrals = np.zeros((VERSIONS, len(reference.fit.parameters), *self._shape))
        for parameter in self._parameters:
            derivatives = reference.term_derivatives(parameter)
            integrals = smoothing.integrals(list(derivatives.values()))
            self._parameter_integrals[:, parameter] = law[:, list(derivatives)] @ integrals
        rates = smoothing.integrals(list(map(Symbol, reference.problem.library.variables.lhs)))
        self._residuals = rates - law @ self._term_integrals

    def instruments(self, version: int, weights: Weights) -> Array:
        """Return Zᵀ (moments, equations, test functions). It uses centred terms, which are less collinear."""
        count = len(self._terms)
        instruments = np.zeros((count + len(self._parameters), *self._shape))
        centred = self._centring.centred[:, self._terms].T @ self._term_integrals[version]
        instruments[range(count), self._equations] = centred
        instruments[count:] = self._parameter_integrals[version, self._parameters]
        for instrument in instruments:
            instrument[:] = weights(instrument)
        return instruments

    def products(self, instruments: Array, version: int) -> tuple[Array, Array]:
        """Return Zᵀ A, and Zᵀ r for the reference law's residuals r."""
        with_terms = instruments.reshape(-1, self._shape[1]) @ self._term_integrals[version].T
        with_parameters = np.tensordot(instruments, self._parameter_integrals[version], ((1, 2), (1, 2)))
        design = np.hstack([with_terms.reshape(len(instruments), self._coefficient_count), with_parameters])
        return design, np.tensordot(instruments, self._residuals[version])


def _moment_covariance(instruments: Array, covariance: ResidualCovariance, *, diagonal: bool) -> Array:
    """Return Zᵀ V Z. Unless only V's diagonal is used, the error of interpolating the samples is added."""
    flat = instruments.reshape(len(instruments), -1)
    if diagonal:
        return flat * covariance.diagonal.ravel() @ flat.T
    from_noise = flat @ np.reshape([covariance.times(instrument) for instrument in instruments], flat.shape).T
    error = flat @ covariance.residuals.interpolation_error.ravel()
    return (from_noise + from_noise.T) / 2 + np.outer(error, error)
