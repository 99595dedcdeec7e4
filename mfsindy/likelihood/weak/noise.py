"""The noise of a grid's samples: white, blurred over neighbours, an offset for each sensor, and fronts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import fft, ndimage, special
from scipy.linalg import hankel, toeplitz

from mfsindy.data.observations import Array
from mfsindy.likelihood.weak.tiles import Tile, along

_DIFFERENCE = 6  # the order of those that show what a grid does not resolve
_FALSE_ALARM = 1e-5
LONG_BLUR = 3.0  # samples, from which quick waves hardly show it
_LEAST_FRONT = 1e-3  # of the samples; chance gives a few
_NEIGHBOURS = 20  # at least so many waves or samples measure a local power


@dataclass(frozen=True, eq=False)
class GridNoise:
    """The columns differ only in its size."""

    variances: Array  # (columns,) of the white and the blurred part together
    lengths: Array  # (axes,) of the blurred part's correlation, in samples
    slack: Array  # (equations,) the law's error, as a share of the rate's variance
    white: float = 1.0  # its share of the variances
    offsets: float = 0.0  # their variance, over the others'
    fronts: float = 1 / 3  # the variance of a sample at a jump, over what `unresolved` finds there
    unseen: bool = (
        False  # whether only a law's residuals show the blurred part, which may be that law's fault
    )

    def at_samples(self, tile: Tile) -> list[Array | float]:
        return [variance * (weight + self.offsets) for variance, weight in zip(self.variances, tile.weights)]

    def correlations(self, tile: Tile) -> list[Array]:
        """By lag, for each axis."""
        return [np.exp(-0.5 * (np.arange(n) / length) ** 2) for n, length in zip(tile.shape, self.lengths)]

    def spectrum(self, tile: Tile) -> Array | float:
        """(test functions,): the white and the blurred part's variance, over that of white noise."""
        if self.white == 1:
            return 1.0
        own = [axis.spectrum(lags) for axis, lags in zip(tile.axes, self.correlations(tile))]
        return self.white + (1 - self.white) * reduce(np.multiply.outer, own).ravel()

    def cosine_spectrum(self, tile: Tile, waves: Sequence[Array] | Array) -> Array:
        """The same with the offsets, at these indices of the cosine transform."""
        spectrum = self.white + self.offsets * tile.shape[0] * (waves[0] == 0)
        if self.white == 1:
            return spectrum
        own = (fft.dct(np.r_[lags, 0], 1).clip(0)[k] for lags, k in zip(self.correlations(tile), waves))
        return spectrum + (1 - self.white) * math.prod(own)


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of one tile's samples."""

    noise: GridNoise
    tile: Tile
    unresolved: Sequence[Array | float]  # for each column

    @cached_property
    def _independent(self) -> list[Array | float]:
        noise = self.noise
        parts = zip(noise.variances, self.tile.weights, self.unresolved)
        return [noise.white * own * weight + noise.fronts * rough for own, weight, rough in parts]

    @cached_property
    def _blurs(self) -> list[Array]:
        """No less than that of a blur which ends at the edges, or of one which is mirrored there."""
        blurs = []
        for lags in self.noise.correlations(self.tile):
            mirrored = hankel(np.r_[lags[1:], 0])
            spectrum, waves = np.linalg.eigh(mirrored + mirrored[::-1, ::-1])
            blurs.append(toeplitz(lags) + waves * spectrum.clip(0) @ waves.T)
        return blurs

    def drawn(self, rng: np.random.Generator) -> Array:
        """(columns, *shape). A draw of a few offsets would not show what they do on average."""
        tile = self.tile
        noise = replace(self.noise, offsets=0.0) if tile.has_few_sensors else self.noise
        root = np.sqrt(noise.cosine_spectrum(tile, np.indices(tile.shape, sparse=True)))
        return np.array(
            [
                np.sqrt(variance * weight) * fft.idctn(root * rng.standard_normal(tile.shape), norm="ortho")
                + np.sqrt(noise.fronts * rough) * rng.standard_normal(np.shape(rough))
                for variance, weight, rough in zip(noise.variances, tile.weights, self.unresolved)
            ]
        )

    def times(self, column: int, field: Array) -> Array:
        noise, variance = self.noise, self.noise.variances[column]
        product = self._independent[column] * field
        if noise.offsets:
            product += variance * noise.offsets * field.sum(0)
        if noise.white < 1:
            for axis, blur in enumerate(self._blurs):
                field = along(blur, field, axis)
            product += variance * (1 - noise.white) * field
        return product


def local_power(squares: Array) -> tuple[Array, float]:
    """Their means over neighbours, and the most that those reach by chance if each has a mean of one."""
    width = 1 + 2 * math.ceil((_NEIGHBOURS ** (1 / squares.ndim) - 1) / 2)
    count = math.prod(min(width, n) for n in squares.shape)
    return ndimage.uniform_filter(squares, width).clip(0), special.chdtri(count, _FALSE_ALARM) / count


def wiener_gain(waves: Array, variances: Array) -> Array:
    """Under noise with these variances. The signal's spectrum is read off the waves themselves."""
    power, chance = local_power((waves**2 / variances.clip(1e-300)).clip(max=1e6))
    return np.where(power > chance, 1 - 1 / power.clip(1), 0)


def unresolved(values: Array, variance: Array | float) -> Array | float:
    """The variance that high differences show beyond this noise. The grid misplaces a front by as much."""
    excess = np.zeros(values.shape)
    for axis in (a for a, n in enumerate(values.shape) if n > 2 * _DIFFERENCE):
        squares = np.diff(values, _DIFFERENCE, axis) ** 2 / math.comb(2 * _DIFFERENCE, _DIFFERENCE)
        margins = [(_DIFFERENCE // 2 * (a == axis),) * 2 for a in range(values.ndim)]
        power, chance = local_power(np.pad(squares, margins, "edge"))
        # Neighbouring differences are much alike, so chance reaches further.
        excess = np.maximum(excess, np.where(power > 2 * chance * variance, power - variance, 0))
    return excess if np.mean(excess > 0) > _LEAST_FRONT else 0.0
