"""A first estimate of the noise on a grid, from the high frequencies of the samples and without any PDE.

The grid is cut into boxes called tiles, whose first axis is time. A column is one measured variable: first
the states, which the PDE governs, and then any inputs, which drive it. Each column's noise has a variance σ²,
of which `white_fraction` is white and the rest is correlated over `correlation_lengths` samples. Each sensor
(a position in space) may add a constant offset of variance `offset_variance_ratio` · σ².

A smooth signal has almost no power at high frequencies, so the coefficients of the cosine transform there are
noise. The noise's spectrum, each coefficient's variance divided by σ², is fitted to them by Whittle's
likelihood, which takes them as independent. Student's t replaces the normal distribution, since some of the
coefficients do hold signal.

A coefficient is steady if its frequency in time is zero, and unsteady otherwise. The unsteady ones show the
white and the correlated noise, and the steady ones show the sensors' offsets besides.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft, special

from mfsindy.data.observations import Array
from mfsindy.likelihood.weak.noise import GridNoise
from mfsindy.likelihood.weak.tiles import Tile
from mfsindy.likelihood.weak.whittle import STATED_CORRELATION, Range, Ranges, fit_noise, subsample
from mfsindy.model.measurement.noise_model import OFFSETS
from mfsindy.tuning import (
    LACK_OF_FIT_PENALTY,
    WEAK_CORRELATION_DIFFERENCE_ORDER,
    WEAK_EVEN_ROUGHNESS,
    WEAK_LEAST_NOISE_FRACTION,
    WEAK_LONGEST_CORRELATION,
    WEAK_OFFSET_DIFFERENCE_ORDER,
    WEAK_OFFSET_ROUGHNESS_DIVISOR,
    WEAK_SHORTEST_CORRELATION,
    WEAK_WHITTLE_COEFFICIENTS,
    WEAK_WHITTLE_CORRELATION_STARTS,
    WEAK_WHITTLE_GROUP_FRACTIONS,
    WEAK_WHITTLE_LOWEST_FREQUENCY,
    WEAK_WHITTLE_LOWEST_STEADY_FREQUENCY,
    WEAK_WHITTLE_MODERATE_FREQUENCY,
    WEAK_WHITTLE_T_DEGREES_OF_FREEDOM,
    WEAK_WHITTLE_T_SQUARED_SCALE,
    WEAK_WHITTLE_WHITE_FRACTION_START,
)

_MEDIAN_SQUARE = special.chdtri(1, 0.5)  # of a standard normal
_UNBOUNDED = 1e9  # a factor on a starting value that no fit reaches


def noise_from_samples(
    tiles: Sequence[Tile], least_variances: Array, stated_kinds: frozenset[str] | None
) -> GridNoise:
    """Return the noise that the samples show.

    `stated_kinds` are the kinds of noise besides white noise that the user says are present. If it is None,
    the kinds that are significant are used. `least_variances` (states,) are lower bounds on σ². An input that
    is constant along some axis gets no noise.
    """
    periodogram = _Periodogram(tiles, least_variances)
    noise = periodogram.white_noise()
    correlated, is_significant = _test_correlation(periodogram, noise)
    has_correlation = is_significant if stated_kinds is None else STATED_CORRELATION in stated_kinds
    if has_correlation:
        noise = periodogram.with_median_variances(correlated)
        noise = replace(noise, white_fraction=max(noise.white_fraction, WEAK_LEAST_NOISE_FRACTION))
    with_offsets, is_significant = _test_offsets(periodogram, noise)
    has_offsets = is_significant if stated_kinds is None else OFFSETS in stated_kinds
    return with_offsets if has_offsets else noise


class _Periodogram:
    """The squares (columns, coefficients) of a subsample of all tiles' high-frequency cosine coefficients."""

    def __init__(self, tiles: Sequence[Tile], least_variances: Array) -> None:
        self.tiles = tiles
        self.state_count = len(least_variances)
        frequencies, squares = zip(
            *(_high_frequencies(tile, WEAK_WHITTLE_COEFFICIENTS / len(tiles)) for tile in tiles)
        )
        self._frequencies = frequencies
        self.squares = np.hstack(squares)
        self.least_variances = np.pad(least_variances, (0, len(self.squares) - self.state_count))
        self.is_steady = np.concatenate([indices[0] == 0 for indices in frequencies])
        # For each coefficient, the number of time points in its tile.
        self.time_counts = np.repeat(
            [tile.shape[0] for tile in tiles], [len(indices[0]) for indices in frequencies]
        )

    def spectrum(self, noise: GridNoise) -> Array:
        """Return the variance that this noise gives to each coefficient, divided by σ²."""
        pairs = zip(self.tiles, self._frequencies)
        return np.concatenate([noise.cosine_spectrum(tile, indices) for tile, indices in pairs])

    def white_noise(self) -> GridNoise:
        """Return the estimate of the noise if it is white."""
        lengths = np.zeros(len(self.tiles[0].axes))
        # The misspecification is a fitted PDE's own error, and there is no PDE yet.
        return self.with_median_variances(
            GridNoise(self.least_variances, lengths, misspecification=np.zeros(self.state_count))
        )

    def with_median_variances(self, noise: GridNoise) -> GridNoise:
        """Return the noise with each column's variance estimated from its median unsteady coefficient."""
        variances = np.median((self.squares / self.spectrum(noise))[:, ~self.is_steady], 1) / _MEDIAN_SQUARE
        return replace(noise, variances=np.maximum(variances, self.least_variances))

    def deviance(self, noise: GridNoise, *, steady: bool = False) -> float:
        """Return -2 log likelihood of the states' steady or unsteady coefficients z.

        It is Σ log s² + (ν + 1) log(1 + z²/νs²), for Student's t with ν degrees of freedom and a squared
        scale s² in proportion to the variance of z.
        """
        used, nu = self.is_steady == steady, WEAK_WHITTLE_T_DEGREES_OF_FREEDOM
        scales = (
            WEAK_WHITTLE_T_SQUARED_SCALE
            * noise.variances[: self.state_count, None]
            * self.spectrum(noise)[used]
        )
        squares = self.squares[: self.state_count, used]
        return float(np.sum(np.log(scales) + (nu + 1) * np.log1p(squares / (nu * scales))))


def _test_correlation(periodogram: _Periodogram, white: GridNoise) -> tuple[GridNoise, bool]:
    """Return the best noise with a correlated part, and whether it is significantly better than white."""
    pairs = zip(white.variances, periodogram.least_variances[: periodogram.state_count])
    ranges: Ranges = {
        "variances": [Range(variance, least, _UNBOUNDED * variance) for variance, least in pairs],
        # The white fraction may go far below its usual floor here. `noise_from_samples` raises it afterwards.
        "white_fraction": [Range(WEAK_WHITTLE_WHITE_FRACTION_START, WEAK_LEAST_NOISE_FRACTION**2, 1.0)],
    }
    fits = []
    for start in WEAK_WHITTLE_CORRELATION_STARTS:
        length = Range(start, WEAK_SHORTEST_CORRELATION, WEAK_LONGEST_CORRELATION)
        lengths = {"correlation_lengths": [length] * len(white.correlation_lengths)}
        fits.append(fit_noise(periodogram.deviance, white, ranges | lengths))
    deviance, correlated = min(fits, key=lambda fit: fit[0])
    # A sharp feature has a falling spectrum too, but unlike noise it is rough only in a few places.
    mean, median = _roughness(periodogram.tiles, periodogram.state_count, WEAK_CORRELATION_DIFFERENCE_ORDER)
    is_everywhere = median > WEAK_EVEN_ROUGHNESS * mean
    fall_in_deviance = periodogram.deviance(white) - deviance
    return correlated, bool(is_everywhere and fall_in_deviance > LACK_OF_FIT_PENALTY)


def _test_offsets(periodogram: _Periodogram, noise: GridNoise) -> tuple[GridNoise, bool]:
    """Return the noise with an offset for each sensor, and whether the offsets are significant."""
    state_count, is_steady = periodogram.state_count, periodogram.is_steady
    typical_variance = np.exp(np.log(noise.variances[:state_count]).mean())
    roughness = _roughness(periodogram.tiles, state_count, WEAK_OFFSET_DIFFERENCE_ORDER, steady=True)
    mean, median = roughness / typical_variance
    if periodogram.tiles[0].has_few_sensors:
        # With few sensors, offsets cannot be told from a steady part of the signal. So all the roughness of
        # the means over time is put down to offsets.
        ratio = float(mean)
        is_everywhere = True
    else:
        # Offsets add their variance, times the number of time points, to a steady coefficient.
        spectrum = periodogram.squares[:state_count] / noise.variances[:state_count, None] / _MEDIAN_SQUARE
        excess = (spectrum - periodogram.spectrum(noise))[:, is_steady]
        ratio = max(float(np.median(excess / periodogram.time_counts[is_steady])), WEAK_LEAST_NOISE_FRACTION)
        # Offsets make the means over time rough everywhere, and a sharp steady feature only in a few places.
        is_everywhere = median > ratio / WEAK_OFFSET_ROUGHNESS_DIVISOR
    with_offsets = replace(noise, offset_variance_ratio=ratio)
    fall_in_deviance = periodogram.deviance(noise, steady=True) - periodogram.deviance(
        with_offsets, steady=True
    )
    return with_offsets, bool(is_everywhere and fall_in_deviance > LACK_OF_FIT_PENALTY)


def _roughness(tiles: Sequence[Tile], state_count: int, order: int, *, steady: bool = False) -> Array:
    """Return two estimates of the variance of mixed differences, from their mean and median square.

    The differences have this order along every axis, and are scaled so that white noise keeps its variance.
    If `steady`, they are of the means over time. Each estimate is a geometric mean over tiles and states.
    """
    estimates: list[Array] = []
    for tile in tiles:
        values = tile.values[:state_count].mean(1, keepdims=True) if steady else tile.values[:state_count]
        for axis, length in enumerate(values.shape[1:], 1):
            k = min(order, (length - 1) // 2)
            values = np.diff(values, k, axis) / math.sqrt(math.comb(2 * k, k))
        squares = values.reshape(state_count, -1) ** 2
        estimates.extend(np.transpose([squares.mean(1), np.median(squares, 1) / _MEDIAN_SQUARE]))
    return np.exp(np.log(np.clip(estimates, 1e-300, None)).mean(0))


def _high_frequencies(tile: Tile, count: float) -> tuple[Array, Array]:
    """Return the indices (axes, n) and the squares (columns, n) of some high-frequency coefficients.

    Set fractions of `count` are taken from three groups: steady coefficients, and unsteady ones of moderate
    and of high frequency.
    """
    indices = np.indices(tile.shape).reshape(len(tile.shape), -1)
    frequencies = indices.T / tile.shape  # as fractions of the highest
    unsteady = (frequencies > WEAK_WHITTLE_LOWEST_FREQUENCY).all(1)
    steady = (indices[0] == 0) & (frequencies[:, 1:] > WEAK_WHITTLE_LOWEST_STEADY_FREQUENCY).all(1)
    moderate = frequencies.mean(1) < WEAK_WHITTLE_MODERATE_FREQUENCY
    groups = zip((steady, unsteady & moderate, unsteady & ~moderate), WEAK_WHITTLE_GROUP_FRACTIONS)
    kept = np.concatenate([subsample(np.flatnonzero(group), fraction * count) for group, fraction in groups])
    squares = [fft.dctn(values - values.mean(), norm="ortho").ravel()[kept] ** 2 for values in tile.values]
    return indices[:, kept], np.array(squares)
