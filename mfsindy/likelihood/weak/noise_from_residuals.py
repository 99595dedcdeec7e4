"""The noise, and the size of a law's own error, estimated from the law's weak residuals.

The samples alone show the noise only at high frequencies, while the fit depends on low ones. So that first
estimate, the sample noise, is corrected by Whittle's likelihood (see `whittle`) of the residuals r:

    deviance = Σ_k log V_kk + r_k²/V_kk,    V_kk = variance from the noise + m · local power of the rate.

The misspecification m is the variance of the law's own error over that of the rate, for each equation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.weak.noise import GridNoise
from mfsindy.likelihood.weak.residuals import Residuals, VarianceComponents
from mfsindy.likelihood.weak.whittle import STATED_CORRELATION, Range, Ranges, fit_noise, subsample
from mfsindy.tuning import (
    LACK_OF_FIT_PENALTY,
    LARGE_FRACTION,
    WEAK_CORRELATED_VARIANCE_RISE,
    WEAK_CORRELATION_CHANGE,
    WEAK_FEW_SENSORS,
    WEAK_FRONT_FACTOR_BOUNDS,
    WEAK_LEAST_NOISE_FRACTION,
    WEAK_LONG_CORRELATION,
    WEAK_LONG_CORRELATION_VARIANCE_RISE,
    WEAK_LONGEST_CORRECTED_CORRELATION,
    WEAK_LONGEST_CORRELATION,
    WEAK_MISSPECIFICATION_PENALTY,
    WEAK_SHORTEST_CORRELATION,
    WEAK_STATED_CORRELATION_CHANGE,
    WEAK_VARIANCE_FALL_WITH_FRONTS,
    WEAK_VARIANCE_RISE,
    WEAK_WHITTLE_COEFFICIENTS,
    WEAK_WHITTLE_MISSPECIFICATION_RANGE,
    WEAK_WHITTLE_MOST_WHITE_FRACTION_START,
    WEAK_WHITTLE_RANK_SHIFT,
    WEAK_WHITTLE_SLOWEST_DIVISOR,
)


@dataclass(frozen=True)
class _Candidate:
    """One model of the noise: the values of its fixed parameters, and the ranges of the others."""

    noise: GridNoise
    ranges: Ranges
    penalty: float = 0.0


class ResidualWhittle:
    """Whittle's likelihood of a subsample of a law's residuals, which are given for each tile."""

    def __init__(self, residuals: Sequence[Residuals]) -> None:
        self._tiles = [on_tile.tile for on_tile in residuals]
        count = WEAK_WHITTLE_COEFFICIENTS / len(residuals)
        self._kept = [_subsample_test_functions(tile.test_shape, count) for tile in self._tiles]
        self._squares = self._gather([on_tile.values for on_tile in residuals]) ** 2
        components = {
            field.name: self._gather([getattr(on_tile.components, field.name) for on_tile in residuals])
            for field in fields(VarianceComponents)
        }
        self._components = VarianceComponents(**components)
        self._states = len(self._squares)
        self._misspecification_ranges: Ranges = {
            "misspecification": [Range(*WEAK_WHITTLE_MISSPECIFICATION_RANGE)] * self._states
        }
        self._spectra: dict[tuple[float, bytes], Array] = {}

    def deviance(self, noise: GridNoise) -> float:
        """Return Whittle's deviance of the residuals under this noise."""
        variances = self._components.total(noise, self._spectrum(noise))
        return float(np.sum(np.log(variances) + self._squares / variances))

    def with_misspecification(self, sample_noise: GridNoise) -> GridNoise:
        """Return the sample noise as it is, with the misspecification that accounts for the rest."""
        return fit_noise(self.deviance, sample_noise, self._misspecification_ranges)[1]

    def corrected(self, sample_noise: GridNoise, stated: frozenset[str] | None) -> GridNoise:
        """Return the noise that suits the residuals best, with a misspecification only if that is needed.

        It stays near the sample noise, or it could take up all that a wrong law misses.
        """
        fits = []
        for candidate in self._candidates(sample_noise, stated):
            ranges = candidate.ranges | self._misspecification_ranges
            deviance, noise = fit_noise(self.deviance, candidate.noise, ranges)
            fits.append((deviance + candidate.penalty, deviance, noise, candidate))
        _, least_deviance, misspecified, best = min(fits, key=lambda fit: fit[0])

        without_error = replace(misspecified, misspecification=np.zeros(self._states))
        deviance, noise = fit_noise(self.deviance, without_error, best.ranges)
        if deviance < least_deviance + WEAK_MISSPECIFICATION_PENALTY:
            return noise
        if not sample_noise.assumes_correlation and (stated is None or STATED_CORRELATION in stated):
            deviance, noise = self._fit_long_correlation(without_error)
            if deviance < least_deviance - LACK_OF_FIT_PENALTY:
                return replace(noise, assumes_correlation=stated is None)
        return misspecified

    def _candidates(self, noise: GridNoise, stated: frozenset[str] | None) -> list[_Candidate]:
        """Return the sample noise with free sizes, and variants with a free correlation or a kind less."""
        candidates = [_Candidate(noise, self._size_ranges(noise))]
        if noise.is_correlated:
            factor = WEAK_CORRELATION_CHANGE if stated is None else WEAK_STATED_CORRELATION_CHANGE
            ranges = self._size_ranges(noise, WEAK_CORRELATED_VARIANCE_RISE * factor)
            ranges["correlation_lengths"] = [
                Range(length, length / factor, min(length * factor, WEAK_LONGEST_CORRECTED_CORRELATION))
                for length in noise.correlation_lengths
            ]
            start = min(noise.white_fraction, WEAK_WHITTLE_MOST_WHITE_FRACTION_START)
            ranges["white_fraction"] = [Range(start, WEAK_LEAST_NOISE_FRACTION, 1.0)]
            candidates.append(_Candidate(noise, ranges, LACK_OF_FIT_PENALTY))
        if stated is not None:
            return candidates
        if noise.is_correlated:
            white = replace(
                noise,
                variances=noise.variances * noise.white_fraction,
                white_fraction=1.0,
                offset_ratio=noise.offset_ratio / noise.white_fraction,
            )
            candidates.append(_Candidate(white, self._size_ranges(white)))
        if noise.offset_ratio and math.prod(self._tiles[0].test_shape[1:]) >= WEAK_FEW_SENSORS:
            # Without a law, a sharp and steady field looks like offsets.
            candidates.append(_Candidate(replace(noise, offset_ratio=0.0), self._size_ranges(noise)))
        return candidates

    def _size_ranges(self, noise: GridNoise, rise: float = WEAK_VARIANCE_RISE) -> Ranges:
        """Return the ranges of the variances, which may rise by this factor, and of the error at fronts."""
        variances = noise.variances[: self._states]
        if not self._components.fronts.any():
            return {"variances": [Range(v, v, rise * v) for v in variances]}
        return {
            "variances": [Range(v, WEAK_VARIANCE_FALL_WITH_FRONTS * v, rise * v) for v in variances],
            "front_factor": [Range(noise.front_factor, *WEAK_FRONT_FACTOR_BOUNDS)],
        }

    def _fit_long_correlation(self, noise: GridNoise) -> tuple[float, GridNoise]:
        """Return the deviance and the fit of noise with a correlation too long for the samples to show."""
        field_variances = np.mean([[column.var() for column in tile.values] for tile in self._tiles], 0)
        least = noise.variances[: self._states]
        most = np.maximum(
            LARGE_FRACTION**2 * field_variances[: self._states], WEAK_LONG_CORRELATION_VARIANCE_RISE * least
        )
        # The start is the geometric middle of the narrowest range, with the same white noise and offsets.
        factor = float(np.sqrt(most / least).min())
        length = Range(WEAK_LONG_CORRELATION, WEAK_SHORTEST_CORRELATION, WEAK_LONGEST_CORRELATION)
        white_start = max(noise.white_fraction / factor, WEAK_LEAST_NOISE_FRACTION)
        ranges: Ranges = {
            "variances": [Range(factor * lower, lower, upper) for lower, upper in zip(least, most)],
            "correlation_lengths": [length] * len(noise.correlation_lengths),
            "white_fraction": [Range(white_start, WEAK_LEAST_NOISE_FRACTION, 1.0)],
        }
        if ratio := noise.offset_ratio:
            ranges["offset_ratio"] = [Range(ratio / factor, ratio / factor**2, ratio)]
        return fit_noise(self.deviance, noise, ranges)

    def _spectrum(self, noise: GridNoise) -> Array | float:
        """Return `GridNoise.test_spectrum` on the subsample. It is cached, as few steps change it."""
        if not noise.is_correlated:
            return 1.0
        key = (noise.white_fraction, noise.correlation_lengths.tobytes())
        if key not in self._spectra:
            self._spectra[key] = self._gather([np.asarray(noise.test_spectrum(tile)) for tile in self._tiles])
        return self._spectra[key]

    def _gather(self, arrays: Sequence[Array]) -> Array:
        """Return the subsample of each tile's array (..., test functions), joined along the last axis."""
        return np.concatenate([array[..., kept] for array, kept in zip(arrays, self._kept)], -1)


def _subsample_test_functions(shape: Sequence[int], count: float) -> Array:
    """Return the indices of all the slowest test functions, and of about `count` of the others.

    The slowest are those that see the law's error and the sensors' offsets.
    """
    indices = np.indices(shape).reshape(len(shape), -1)
    order = np.argsort(np.prod(indices + WEAK_WHITTLE_RANK_SHIFT, 0), kind="stable")
    slowest = int(count / WEAK_WHITTLE_SLOWEST_DIVISOR)
    return np.r_[order[:slowest], subsample(np.sort(order[slowest:]), count)]
