"""The model of the noise on a grid, and the covariance of a tile's samples under it.

For a column (a state or an input) with variance σ², the covariance of samples i and j is

    σ² [w δ_ij + (1 - w) Π_axes exp(-(i - j)²/2ℓ²) + o · (same sensor)] + f v_i δ_ij.

The parts are white noise with fraction w; noise that is correlated over ℓ samples, as by a camera's blur; a
constant offset for each sensor; and an error at fronts. A front is a jump that the grid does not resolve, and
v is the variance that `front_variances` finds there. Variances that the user has stated scale the white part.

A spectrum is the variance of the noise in each function of a basis, over that of white noise of variance σ².
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import fft, ndimage, special
from scipy.linalg import hankel, toeplitz

from mfsindy.data.observations import Array
from mfsindy.likelihood.weak.tiles import Tile, apply_along
from mfsindy.tuning import (
    WEAK_FRONT_CRITICAL_FACTOR,
    WEAK_FRONT_DIFFERENCE_ORDER,
    WEAK_FRONT_FACTOR,
    WEAK_LEAST_FRONT_FRACTION,
    WEAK_MOST_POWER_RATIO,
    WEAK_POWER_FALSE_ALARM,
    WEAK_POWER_NEIGHBOURS,
)


@dataclass(frozen=True, eq=False)
class GridNoise:
    """The noise's parameters, of which only σ² differs between columns, and the size of the law's error."""

    variances: Array  # (columns,) σ², of the white and the correlated part together
    correlation_lengths: Array  # (axes,) ℓ, in samples
    misspecification: Array  # (equations,) the variance of the law's own error, over that of its rate
    white_fraction: float = 1.0  # w
    offset_ratio: float = 0.0  # o
    front_factor: float = WEAK_FRONT_FACTOR  # f
    # Whether only a law's residuals show the correlated part, which may then be that law's fault.
    assumes_correlation: bool = False

    @property
    def is_correlated(self) -> bool:
        """Whether the noise has a correlated part."""
        return self.white_fraction < 1

    def sample_variances(self, tile: Tile) -> list[Array | float]:
        """Return the variance of each column's samples, without the error at fronts."""
        pairs = zip(self.variances, tile.relative_variances)
        return [variance * (relative + self.offset_ratio) for variance, relative in pairs]

    def correlations(self, tile: Tile) -> list[Array]:
        """Return the correlated part's autocorrelation by lag, along each axis."""
        pairs = zip(tile.shape, self.correlation_lengths)
        return [np.exp(-0.5 * (np.arange(n) / length) ** 2) for n, length in pairs]

    def test_spectrum(self, tile: Tile) -> Array | float:
        """Return the spectrum (test functions,) of the white and the correlated part."""
        if not self.is_correlated:
            return 1.0
        ratios = [axis.variance_ratios(by_lag) for axis, by_lag in zip(tile.axes, self.correlations(tile))]
        return self.white_fraction + (1 - self.white_fraction) * reduce(np.multiply.outer, ratios).ravel()

    def cosine_spectrum(self, tile: Tile, frequencies: Sequence[Array] | Array) -> Array:
        """Return the spectrum, offsets included, at these indices (axes, ...) of the cosine transform."""
        offsets = np.where(frequencies[0] == 0, self.offset_ratio * tile.shape[0], 0.0)
        spectrum = self.white_fraction + offsets
        if not self.is_correlated:
            return spectrum
        pairs = zip(self.correlations(tile), frequencies)
        factors = (fft.dct(np.r_[by_lag, 0], 1).clip(0)[indices] for by_lag, indices in pairs)
        return spectrum + (1 - self.white_fraction) * math.prod(factors)


@dataclass(frozen=True, eq=False)
class SampleCovariance:
    """The covariance of one tile's samples. It is applied to fields, and never formed."""

    noise: GridNoise
    tile: Tile
    front_variances: Sequence[Array | float]  # v, for each column

    def times(self, column: int, field: Array) -> Array:
        """Return the product of one column's covariance with a field."""
        noise, variance = self.noise, self.noise.variances[column]
        product = self._independent_variances[column] * field
        if noise.offset_ratio:
            product += variance * noise.offset_ratio * field.sum(0)
        if noise.is_correlated:
            for axis, matrix in enumerate(self._correlation_matrices):
                field = apply_along(matrix, field, axis)
            product += variance * (1 - noise.white_fraction) * field
        return product

    def draw(self, rng: np.random.Generator) -> Array:
        """Return a draw (columns, *shape) of the noise.

        With few sensors it has no offsets, since one draw of a few would not show what they do on average.
        """
        tile, noise = self.tile, self.noise
        if tile.has_few_sensors:
            noise = replace(noise, offset_ratio=0.0)
        amplitudes = np.sqrt(noise.cosine_spectrum(tile, np.indices(tile.shape, sparse=True)))
        columns = []
        for variance, relative, at_fronts in zip(
            noise.variances, tile.relative_variances, self.front_variances
        ):
            stationary = fft.idctn(amplitudes * rng.standard_normal(tile.shape), norm="ortho")
            front_error = np.sqrt(noise.front_factor * at_fronts) * rng.standard_normal(np.shape(at_fronts))
            columns.append(np.sqrt(variance * relative) * stationary + front_error)
        return np.array(columns)

    @cached_property
    def _independent_variances(self) -> list[Array | float]:
        """Each column's variances of the white noise and the error at fronts."""
        noise = self.noise
        columns = zip(noise.variances, self.tile.relative_variances, self.front_variances)
        return [
            noise.white_fraction * variance * relative + noise.front_factor * at_fronts
            for variance, relative, at_fronts in columns
        ]

    @cached_property
    def _correlation_matrices(self) -> list[Array]:
        """The correlated part's covariance along each axis.

        Noise that continues beyond the edges has a Toeplitz matrix, and noise that is mirrored there has
        Hankel matrices added. Only their positive part is added here, so the result understates neither.
        """
        matrices = []
        for by_lag in self.noise.correlations(self.tile):
            mirrored = hankel(np.r_[by_lag[1:], 0])
            eigenvalues, eigenvectors = np.linalg.eigh(mirrored + mirrored[::-1, ::-1])
            matrices.append(toeplitz(by_lag) + eigenvectors * eigenvalues.clip(0) @ eigenvectors.T)
        return matrices


def local_power(squares: Array) -> tuple[Array, float]:
    """Return the moving average of some squares, and its critical value if they are of standard normals."""
    width = 1 + 2 * math.ceil((WEAK_POWER_NEIGHBOURS ** (1 / squares.ndim) - 1) / 2)
    count = math.prod(min(width, n) for n in squares.shape)
    critical = special.chdtri(count, WEAK_POWER_FALSE_ALARM) / count
    return ndimage.uniform_filter(squares, width).clip(0), critical


def wiener_gain(coefficients: Array, variances: Array) -> Array:
    """Return the gain of Wiener's filter for the coefficients of waves, whose noise has these variances.

    The gain is 1 - noise/power, with the power averaged over neighbouring frequencies. It is zero where that
    is not significantly above the noise.
    """
    power, critical = local_power((coefficients**2 / variances.clip(1e-300)).clip(max=WEAK_MOST_POWER_RATIO))
    return np.where(power > critical, 1 - 1 / power.clip(1), 0)


def front_variances(values: Array, noise_variance: Array | float) -> Array | float:
    """Return the variance at each sample that high differences show beyond the noise, or 0 without fronts.

    Such differences vanish wherever the grid resolves the field. It misplaces a front by about their size.
    """
    order = WEAK_FRONT_DIFFERENCE_ORDER
    excess = np.zeros(values.shape)
    for axis, length in enumerate(values.shape):
        if length <= 2 * order:
            continue
        squares = np.diff(values, order, axis) ** 2 / math.comb(2 * order, order)  # white noise keeps its σ²
        margins = [(0, 0)] * values.ndim
        margins[axis] = (order // 2, order // 2)
        power, critical = local_power(np.pad(squares, margins, "edge"))
        is_front = power > WEAK_FRONT_CRITICAL_FACTOR * critical * noise_variance
        excess = np.maximum(excess, np.where(is_front, power - noise_variance, 0))
    return excess if np.mean(excess > 0) > WEAK_LEAST_FRONT_FRACTION else 0.0
