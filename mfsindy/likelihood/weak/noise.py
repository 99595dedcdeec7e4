"""The model of the noise on a grid, and the covariance of the samples under it.

A tile is a box of the grid, with time as its first axis, and a field is an array of values on a tile. A
column is one measured variable, a state or an input, and a sensor is one position in space. For a column with
noise variance σ², the covariance of samples i and j is

    σ² [w δ_ij + (1 - w) Π_axes exp(-(i - j)²/2ℓ²) + o · (1 if same sensor)] + f v_i δ_ij.

The parts are white noise with fraction w; noise that is correlated over ℓ samples, as by a camera's blur; a
constant offset for each sensor; and an error at fronts. A front is a jump that the grid does not resolve, and
v is the variance that `front_variances` finds there. If the user has given each sample's variance, those
variances divided by their mean (`Tile.relative_variances`) scale the white part.

A spectrum is the noise's variance in each coefficient of a basis, divided by the variance that white noise of
variance σ² would have there. The basis is either the cosines or the test functions, the smooth waves against
which the weak form integrates a PDE.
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
    """The noise's parameters, of which only σ² differs between columns, and the fitted PDE's own error.

    That error is the part of the PDE's residuals that the noise does not explain.
    """

    variances: Array  # (columns,) σ², of the white and the correlated part together
    correlation_lengths: Array  # (axes,) ℓ, in samples
    misspecification: Array  # (equations,) the variance of the PDE's own error, relative to its left side's
    white_fraction: float = 1.0  # w
    offset_variance_ratio: float = 0.0  # o, the variance of a sensor's offset divided by σ²
    front_variance_factor: float = WEAK_FRONT_FACTOR  # f, the variance of the error at a front divided by v
    # Whether the correlated part shows only in a PDE's residuals, and so may really be an error of that PDE.
    correlation_is_from_residuals: bool = False

    @property
    def is_correlated(self) -> bool:
        """Whether the noise has a correlated part."""
        return self.white_fraction < 1

    def sample_variances(self, tile: Tile) -> list[Array | float]:
        """Return the variance of each column's samples, without the error at fronts."""
        pairs = zip(self.variances, tile.relative_variances)
        return [variance * (relative + self.offset_variance_ratio) for variance, relative in pairs]

    def correlations(self, tile: Tile) -> list[Array]:
        """Return the correlated part's autocorrelation by lag, along each axis."""
        pairs = zip(tile.shape, self.correlation_lengths)
        return [np.exp(-0.5 * (np.arange(n) / length) ** 2) for n, length in pairs]

    def test_function_spectrum(self, tile: Tile) -> Array | float:
        """Return the spectrum (test functions,) of the white and the correlated part."""
        if not self.is_correlated:
            return 1.0
        ratios = [axis.variance_ratios(by_lag) for axis, by_lag in zip(tile.axes, self.correlations(tile))]
        return self.white_fraction + (1 - self.white_fraction) * reduce(np.multiply.outer, ratios).ravel()

    def cosine_spectrum(self, tile: Tile, frequencies: Sequence[Array] | Array) -> Array:
        """Return the spectrum, offsets included, at these indices (axes, ...) of the cosine transform."""
        # An offset is constant in time, so it only shows where the frequency in time is zero.
        offsets = np.where(frequencies[0] == 0, self.offset_variance_ratio * tile.shape[0], 0.0)
        spectrum = self.white_fraction + offsets
        if not self.is_correlated:
            return spectrum
        pairs = zip(self.correlations(tile), frequencies)
        factors = (fft.dct(np.r_[by_lag, 0], type=1).clip(0)[indices] for by_lag, indices in pairs)
        return spectrum + (1 - self.white_fraction) * math.prod(factors)


@dataclass(frozen=True, eq=False)
class SampleCovariance:
    """The covariance of one tile's samples. It is applied to fields, and never formed."""

    noise: GridNoise
    tile: Tile
    front_variances: Sequence[Array | float]  # v, for each column

    def multiply(self, column: int, field: Array) -> Array:
        """Return the product of one column's covariance with a field."""
        noise, variance = self.noise, self.noise.variances[column]
        product = self._independent_variances[column] * field
        if noise.offset_variance_ratio:
            product += variance * noise.offset_variance_ratio * field.sum(0)
        if noise.is_correlated:
            for axis, matrix in enumerate(self._correlation_matrices):
                field = apply_along(matrix, field, axis)
            product += variance * (1 - noise.white_fraction) * field
        return product

    def draw(self, rng: np.random.Generator) -> Array:
        """Return a random draw (columns, *grid shape) of the noise.

        With few sensors the draw has no offsets, since one draw of a few offsets would not show their average
        effect.
        """
        tile, noise = self.tile, self.noise
        if tile.has_few_sensors:
            noise = replace(noise, offset_variance_ratio=0.0)
        amplitudes = np.sqrt(noise.cosine_spectrum(tile, np.indices(tile.shape, sparse=True)))
        columns = []
        for variance, relative, at_fronts in zip(
            noise.variances, tile.relative_variances, self.front_variances
        ):
            stationary = fft.idctn(amplitudes * rng.standard_normal(tile.shape), norm="ortho")
            front_error = np.sqrt(noise.front_variance_factor * at_fronts) * rng.standard_normal(
                np.shape(at_fronts)
            )
            columns.append(np.sqrt(variance * relative) * stationary + front_error)
        return np.array(columns)

    @cached_property
    def _independent_variances(self) -> list[Array | float]:
        """Each column's variances of the white noise and the error at fronts."""
        noise = self.noise
        columns = zip(noise.variances, self.tile.relative_variances, self.front_variances)
        return [
            noise.white_fraction * variance * relative + noise.front_variance_factor * at_fronts
            for variance, relative, at_fronts in columns
        ]

    @cached_property
    def _correlation_matrices(self) -> list[Array]:
        """The correlated part's covariance along each axis.

        Noise that continues beyond the edges has a Toeplitz matrix, and noise that is mirrored there has
        Hankel matrices added. Only the positive semidefinite part of the Hankel matrices is added here, so
        the result understates the covariance in neither case.
        """
        matrices = []
        for by_lag in self.noise.correlations(self.tile):
            mirrored = hankel(np.r_[by_lag[1:], 0])
            eigenvalues, eigenvectors = np.linalg.eigh(mirrored + mirrored[::-1, ::-1])
            matrices.append(toeplitz(by_lag) + eigenvectors * eigenvalues.clip(0) @ eigenvectors.T)
        return matrices


def local_power(squares: Array) -> tuple[Array, float]:
    """Return the moving average of an array of squares, and a critical value for that average.

    If the squares are of independent standard normals, the average exceeds that value with probability
    `WEAK_POWER_FALSE_ALARM`.
    """
    width = 1 + 2 * math.ceil((WEAK_POWER_NEIGHBOURS ** (1 / squares.ndim) - 1) / 2)
    count = math.prod(min(width, n) for n in squares.shape)
    critical = special.chdtri(count, WEAK_POWER_FALSE_ALARM) / count
    return ndimage.uniform_filter(squares, width).clip(0), critical


def wiener_gain(coefficients: Array, variances: Array) -> Array:
    """Return the gain of Wiener's filter for the coefficients of waves, whose noise has these variances.

    The gain is 1 - noise/power, with the power averaged over neighbouring frequencies. The gain is zero where
    the power is not significantly above the noise.
    """
    # The ratios are capped, since huge ones would swamp the digits of the moving average.
    power, critical = local_power((coefficients**2 / variances.clip(1e-300)).clip(max=WEAK_MOST_POWER_RATIO))
    return np.where(power > critical, 1 - 1 / power.clip(1), 0)


def front_variances(values: Array, noise_variance: Array | float) -> Array | float:
    """Return the variance v at each sample of a field, or 0 if the field has no fronts.

    v is the local mean square of high-order differences, less the noise's share. Such differences vanish
    wherever the grid resolves the field. At a front, the grid misrepresents the field by about their size.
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
        # Neighbouring differences are much alike, so chance reaches a multiple of the usual critical value.
        is_front = power > WEAK_FRONT_CRITICAL_FACTOR * critical * noise_variance
        excess = np.maximum(excess, np.where(is_front, power - noise_variance, 0))
    # Chance gives a few fronts, so they only count if they cover some fraction of the samples.
    return excess if np.mean(excess > 0) > WEAK_LEAST_FRONT_FRACTION else 0.0
