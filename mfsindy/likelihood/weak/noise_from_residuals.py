"""The noise on a grid, and the size of a fitted PDE's own error, estimated from the PDE's weak residuals.

The residual r_k is the integral of the PDE's left side less its right side against a wave, test function k,
on a tile (a box of the grid). The noise of each measured variable has a variance σ² (`variances`), of which
`white_fraction` is white and the rest is correlated over `correlation_lengths` samples; each sensor (a
position in space) adds a constant offset of variance `offset_variance_ratio` · σ²; and at fronts, jumps that
the grid does not resolve, there is an error whose variance is `front_variance_factor` times the excess of the
samples' squared high-order differences over what the noise explains.

The samples alone show the noise only at high frequencies, while the fit depends on low ones. So the
estimate from the samples, called the sample noise, is corrected by Whittle's likelihood, which takes the
residuals as independent normals:

    deviance = Σ_k log V_k + r_k²/V_k,    V_k = variance from the noise + m P_k.

P_k is the squared integral of the left side, averaged over test functions of nearly the same frequency as k.
So m, the misspecification, is the variance of the PDE's own error relative to its left side. Each equation
has its own m.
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
class _NoiseVariant:
    """One model of the noise, to be fitted and compared with others."""

    noise: GridNoise  # supplies the parameters that are not fitted
    ranges: Ranges  # the start and the bounds of each parameter that is fitted, by its name in `GridNoise`
    penalty: float = 0.0  # added to the deviance in the comparison, for having more parameters


class ResidualWhittle:
    """Whittle's likelihood of a subsample of a PDE's residuals, which are given for each tile."""

    def __init__(self, residuals: Sequence[Residuals]) -> None:
        self._tiles = [on_tile.tile for on_tile in residuals]
        count = WEAK_WHITTLE_COEFFICIENTS / len(residuals)
        self._kept = [_subsample_test_functions(tile.test_shape, count) for tile in self._tiles]
        self._squares = self._gather([on_tile.values for on_tile in residuals]) ** 2
        # The parts of V_k that are due to each source of error, for a source of unit size.
        components = {
            field.name: self._gather([getattr(on_tile.components, field.name) for on_tile in residuals])
            for field in fields(VarianceComponents)
        }
        self._components = VarianceComponents(**components)
        # Each state has one equation. In arrays by measured variable, the states come before any inputs.
        self._state_count = len(self._squares)
        self._misspecification_ranges: Ranges = {
            "misspecification": [Range(*WEAK_WHITTLE_MISSPECIFICATION_RANGE)] * self._state_count
        }
        self._spectra: dict[tuple[float, bytes], Array] = {}

    def deviance(self, noise: GridNoise) -> float:
        """Return Whittle's deviance of the residuals under this noise."""
        variances = self._components.total(noise, self._spectrum(noise))
        return float(np.sum(np.log(variances) + self._squares / variances))

    def with_misspecification(self, sample_noise: GridNoise) -> GridNoise:
        """Return the sample noise as it is, with the misspecification that accounts for the rest."""
        _, noise = fit_noise(self.deviance, sample_noise, self._misspecification_ranges)
        return noise

    def corrected(self, sample_noise: GridNoise, stated_kinds: frozenset[str] | None) -> GridNoise:
        """Return the noise that suits the residuals best, with a misspecification only if that is needed.

        The result stays near the sample noise, since otherwise the noise could absorb all that a wrong PDE
        misses. `stated_kinds` are the kinds of noise besides white noise that the user says are present. The
        empty set means white noise alone, and None leaves the kinds to be chosen.
        """
        fits = []
        for variant in self._variants(sample_noise, stated_kinds):
            ranges = variant.ranges | self._misspecification_ranges
            deviance, noise = fit_noise(self.deviance, variant.noise, ranges)
            fits.append((deviance + variant.penalty, deviance, noise, variant))
        _, least_deviance, misspecified, best = min(fits, key=lambda fit: fit[0])  # by penalised deviance

        # The misspecification has to lower the deviance by more than its penalty, or it is taken as zero.
        without_error = replace(misspecified, misspecification=np.zeros(self._state_count))
        deviance, noise = fit_noise(self.deviance, without_error, best.ranges)
        if deviance < least_deviance + WEAK_MISSPECIFICATION_PENALTY:
            return noise
        # What looks like an error of the PDE may be noise with a long correlation. That is tried unless the
        # sample noise has already been replaced by such noise, or the user has ruled out any correlation.
        may_be_correlated = stated_kinds is None or STATED_CORRELATION in stated_kinds
        if may_be_correlated and not sample_noise.correlation_is_from_residuals:
            deviance, noise = self._fit_long_correlation(without_error)
            if deviance < least_deviance - LACK_OF_FIT_PENALTY:
                # Unless the user has stated the correlation, only this PDE's residuals speak for it.
                return replace(noise, correlation_is_from_residuals=stated_kinds is None)
        return misspecified

    def _variants(self, noise: GridNoise, stated_kinds: frozenset[str] | None) -> list[_NoiseVariant]:
        """Return the models of the noise that are compared.

        The first is the sample noise with its variances refitted. If it has a correlated part, the second
        refits the correlation too. Unless the user has stated the kinds of noise, further models drop the
        correlated part or the offsets.
        """
        variants = [_NoiseVariant(noise, self._variance_ranges(noise))]
        if noise.is_correlated:
            # The lengths may change by this factor. σ² may rise further, as high frequencies hardly show it.
            factor = WEAK_CORRELATION_CHANGE if stated_kinds is None else WEAK_STATED_CORRELATION_CHANGE
            ranges = self._variance_ranges(noise, WEAK_CORRELATED_VARIANCE_RISE * factor)
            ranges["correlation_lengths"] = [
                Range(length, length / factor, min(length * factor, WEAK_LONGEST_CORRECTED_CORRELATION))
                for length in noise.correlation_lengths
            ]
            start = min(noise.white_fraction, WEAK_WHITTLE_MOST_WHITE_FRACTION_START)
            ranges["white_fraction"] = [Range(start, WEAK_LEAST_NOISE_FRACTION, 1.0)]
            variants.append(_NoiseVariant(noise, ranges, LACK_OF_FIT_PENALTY))
        if stated_kinds is not None:
            return variants
        if noise.is_correlated:
            white = replace(
                noise,
                variances=noise.variances * noise.white_fraction,
                white_fraction=1.0,
                offset_variance_ratio=noise.offset_variance_ratio / noise.white_fraction,
            )
            variants.append(_NoiseVariant(white, self._variance_ranges(white)))
        test_functions_in_space = math.prod(self._tiles[0].test_shape[1:])  # the first axis is time
        if noise.offset_variance_ratio and test_functions_in_space >= WEAK_FEW_SENSORS:
            # In the samples alone, a sharp pattern that is constant in time looks like offsets. The residuals
            # can tell the two apart, given enough test functions in space.
            variants.append(
                _NoiseVariant(replace(noise, offset_variance_ratio=0.0), self._variance_ranges(noise))
            )
        return variants

    def _variance_ranges(self, noise: GridNoise, rise: float = WEAK_VARIANCE_RISE) -> Ranges:
        """Return the ranges of the states' σ² and, if there are fronts, of the factor for their error.

        σ² may rise by the factor `rise`. It may fall only if there are fronts, which add to the high
        frequencies that the sample noise was estimated from.
        """
        variances = noise.variances[: self._state_count]
        if not self._components.fronts.any():
            return {"variances": [Range(start=v, lower=v, upper=rise * v) for v in variances]}
        return {
            "variances": [Range(v, WEAK_VARIANCE_FALL_WITH_FRONTS * v, rise * v) for v in variances],
            "front_variance_factor": [Range(noise.front_variance_factor, *WEAK_FRONT_FACTOR_BOUNDS)],
        }

    def _fit_long_correlation(self, noise: GridNoise) -> tuple[float, GridNoise]:
        """Return the deviance and the fit of noise with a correlation too long for the samples to show."""
        signal_variances = np.mean([[column.var() for column in tile.values] for tile in self._tiles], 0)
        least = noise.variances[: self._state_count]
        # σ may reach a fraction of the state's own standard deviation, or a multiple of its present value.
        most = np.maximum(
            LARGE_FRACTION**2 * signal_variances[: self._state_count],
            WEAK_LONG_CORRELATION_VARIANCE_RISE * least,
        )
        # Every σ² starts higher by the factor that reaches the geometric middle of the narrowest range. The
        # white fraction and the offsets' ratio start lower by that factor, so those parts keep their size.
        factor = float(np.sqrt(most / least).min())
        length = Range(WEAK_LONG_CORRELATION, WEAK_SHORTEST_CORRELATION, WEAK_LONGEST_CORRELATION)
        white_start = max(noise.white_fraction / factor, WEAK_LEAST_NOISE_FRACTION)
        ranges: Ranges = {
            "variances": [Range(factor * lower, lower, upper) for lower, upper in zip(least, most)],
            "correlation_lengths": [length] * len(noise.correlation_lengths),
            "white_fraction": [Range(white_start, WEAK_LEAST_NOISE_FRACTION, 1.0)],
        }
        if ratio := noise.offset_variance_ratio:
            ranges["offset_variance_ratio"] = [Range(ratio / factor, ratio / factor**2, ratio)]
        return fit_noise(self.deviance, noise, ranges)

    def _spectrum(self, noise: GridNoise) -> Array | float:
        """Return each subsampled test function's noise variance, relative to that under white noise.

        Offsets and fronts are left out. The result is cached, as few of the optimiser's steps change it.
        """
        if not noise.is_correlated:
            return 1.0
        key = (noise.white_fraction, noise.correlation_lengths.tobytes())
        if key not in self._spectra:
            self._spectra[key] = self._gather(
                [np.asarray(noise.test_function_spectrum(tile)) for tile in self._tiles]
            )
        return self._spectra[key]

    def _gather(self, arrays: Sequence[Array]) -> Array:
        """Return the subsample of each tile's array (..., test functions), joined along the last axis."""
        return np.concatenate([array[..., kept] for array, kept in zip(arrays, self._kept)], -1)


def _subsample_test_functions(shape: Sequence[int], count: float) -> Array:
    """Return the indices of all the test functions of lowest frequency, and of about `count` of the others.

    The lowest frequencies are those that show the PDE's own error and the sensors' offsets. `shape` is the
    number of test functions along each axis.
    """
    indices = np.indices(shape).reshape(len(shape), -1)
    # Ranking by the product of the indices favours functions of very low frequency along any one axis.
    order = np.argsort(np.prod(indices + WEAK_WHITTLE_RANK_SHIFT, 0), kind="stable")
    lowest_count = int(count / WEAK_WHITTLE_SLOWEST_DIVISOR)
    return np.r_[order[:lowest_count], subsample(np.sort(order[lowest_count:]), count)]
