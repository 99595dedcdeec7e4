"""The kinds and sizes of a grid's noise, by Whittle's likelihood, which takes the waves one by one.

The samples' own quick waves show it without any law. A law's residuals then correct it where it matters.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft, special
from scipy.optimize import minimize

from mfsindy.data.observations import Array
from mfsindy.likelihood.weak.noise import LONG_BLUR, GridNoise
from mfsindy.likelihood.weak.residuals import Parts, Residuals
from mfsindy.likelihood.weak.tiles import FEW_SENSORS, Tile
from mfsindy.model.measurement.noise_model import OFFSETS
from mfsindy.tuning import LACK_OF_FIT_PENALTY, LARGE_FRACTION

_WITNESSES = 4000  # waves of a state
_LONGEST = 5.0  # samples of correlation, beyond which noise would pass for signal
_LEAST_WHITE = 1e-6
_MEDIAN = special.chdtri(1, 0.5)  # of a squared normal
_T_SCALE = 0.68  # the squared scale of Student's t with four degrees of freedom that fits a normal best

Ranges = dict[str, list[tuple[float, float, float]]]
"""Each number's start and bounds."""


def _fitted(
    deviance: Callable[[GridNoise], float], noise: GridNoise, ranges: Ranges
) -> tuple[float, GridNoise]:
    """With these of its numbers refitted. The inputs' noise keeps its proportion to the states'."""
    start, *bounds = np.log([entry for own in ranges.values() for entry in own]).T
    ends = np.cumsum([len(own) for own in ranges.values()])[:-1]

    def at(logs: Array) -> GridNoise:
        found = dict(zip(ranges, np.split(np.exp(logs), ends)))
        if (own := found.get("variances")) is not None:
            factor = np.exp(np.mean(np.log(own / noise.variances[: len(own)])))
            found["variances"] = np.r_[own, factor * noise.variances[len(own) :]]
        numbers: dict[str, Any] = {
            k: x if np.ndim(getattr(noise, k)) else float(x[0]) for k, x in found.items()
        }
        return replace(noise, **numbers)

    base, unit = deviance(at(start)), math.sqrt(_WITNESSES)
    best = minimize(
        lambda logs: (deviance(at(logs)) - base) / unit,
        start,
        method="L-BFGS-B",
        bounds=np.transpose(bounds),
        options={"ftol": 1e-4, "gtol": 1e-3, "eps": 1e-6},
    )
    return base + best.fun * unit, at(best.x)


def seen_in(tiles: Sequence[Tile], least: Array, stated: frozenset[str] | None) -> GridNoise:
    """`least` (states,) bounds the variances. A column that is constant along some axis has no noise."""
    states, found = len(least), [_quick_waves(tile, _WITNESSES / len(tiles)) for tile in tiles]
    waves, squares = [own[0] for own in found], np.hstack([own[1] for own in found])
    times = np.concatenate([tile.shape[0] * (own[0] == 0) for tile, own in zip(tiles, waves)])
    moving, least = times == 0, np.pad(least, (0, len(squares) - states))

    def spectrum(noise: GridNoise) -> Array:
        return np.concatenate([noise.cosine_spectrum(*own) for own in zip(tiles, waves)])

    def sized(noise: GridNoise) -> GridNoise:
        variances = np.median((squares / spectrum(noise))[:, moving], 1) / _MEDIAN
        return replace(noise, variances=np.maximum(variances, least))

    def deviance(noise: GridNoise, among: Array = moving) -> float:
        """With heavy tails, for the waves that hold some signal."""
        total = _T_SCALE * noise.variances[:states, None] * spectrum(noise)[among]
        return float(np.sum(np.log(total) + 5 * np.log1p(squares[:states, among] / (4 * total))))

    def is_wanted(kind: str, gain: float) -> bool:
        return gain > LACK_OF_FIT_PENALTY if stated is None else kind in stated

    noise = sized(GridNoise(least, np.zeros(len(tiles[0].axes)), np.zeros(states)))
    ranges: Ranges = {"variances": [(v, low, 1e9 * v) for v, low in zip(noise.variances, least[:states])]}
    ranges["white"] = [(0.3, _LEAST_WHITE**2, 1.0)]
    starts = ({"lengths": [(x, 0.25, _LONGEST)] * len(noise.lengths)} for x in (0.8, 2.0))
    least_deviance, blurred = min((_fitted(deviance, noise, ranges | x) for x in starts), key=lambda x: x[0])
    mean, median = _roughness(tiles, states, 2)
    is_everywhere = median > 0.75 * mean  # unlike a sharp feature
    noise = sized(blurred) if is_wanted("slow", is_everywhere * (deviance(noise) - least_deviance)) else noise
    noise = replace(noise, white=max(noise.white, _LEAST_WHITE))
    excess = (squares[:states] / noise.variances[:states, None] / _MEDIAN - spectrum(noise))[:, ~moving]
    offset = replace(noise, offsets=max(float(np.median(excess / times[~moving])), _LEAST_WHITE))
    usual, is_everywhere = np.exp(np.log(noise.variances[:states]).mean()), True
    mean, median = _roughness(tiles, states, 4, steady=True) / usual
    if tiles[0].has_few_sensors:  # which cannot tell their offsets from a steady profile
        offset = replace(noise, offsets=float(mean))
    else:
        is_everywhere = median > offset.offsets / 5
    gain = is_everywhere * (deviance(noise, ~moving) - deviance(offset, ~moving))
    return offset if is_wanted(OFFSETS, gain) else noise


def _roughness(tiles: Sequence[Tile], states: int, order: int, *, steady: bool = False) -> Array:
    """The variance of mixed differences, by their mean square and by their median one, over all states."""
    found = []
    for tile in tiles:
        values = tile.values[:states].mean(1, keepdims=True) if steady else tile.values[:states]
        for axis, n in enumerate(values.shape[1:], 1):
            k = min(order, (n - 1) // 2)
            values = np.diff(values, k, axis) / math.sqrt(math.comb(2 * k, k))
        squares = values.reshape(states, -1) ** 2
        found += [*np.transpose([squares.mean(1), np.median(squares, 1) / _MEDIAN])]
    return np.exp(np.log(np.clip(found, 1e-300, None)).mean(0))


def _quick_waves(tile: Tile, count: float) -> tuple[Array, Array]:
    """Their indices (axes, n) and squares (columns, n). Some are steady, and quick only in space."""
    waves = np.indices(tile.shape).reshape(len(tile.shape), -1)
    places = waves.T / tile.shape
    moving, steady = (places > 1 / 5).all(1), (waves[0] == 0) & (places[:, 1:] > 1 / 3).all(1)
    slow = places.mean(1) < 1 / 3  # where a long blur shows
    shares = (steady, 1 / 4), (moving & slow, 1 / 2), (moving & ~slow, 3 / 4)
    kept = np.concatenate([_some(np.flatnonzero(among), share * count) for among, share in shares])
    squares = [fft.dctn(values - values.mean(), norm="ortho").ravel()[kept] ** 2 for values in tile.values]
    return waves[:, kept], np.array(squares)


class Whittle:
    """Of a law's residuals."""

    def __init__(self, residuals: Sequence[Residuals]) -> None:
        self.tiles = [own.tile for own in residuals]
        self.kept = [_witnesses(tile.waves, _WITNESSES / len(residuals)) for tile in self.tiles]

        def gathered(arrays: Sequence[Array]) -> Array:
            return np.concatenate([array[..., kept] for array, kept in zip(arrays, self.kept)], -1)

        self.squares = gathered([own.values for own in residuals]) ** 2
        self.parts = Parts(*map(gathered, zip(*(vars(own.parts).values() for own in residuals))))
        self._slack: Ranges = {"slack": [(1e-2, 1e-10, 10.0)] * len(self.squares)}
        self._spectra: dict[tuple[float, bytes], Array | float] = {}

    def deviance(self, noise: GridNoise) -> float:
        if (key := (noise.white, noise.lengths.tobytes())) not in self._spectra and noise.white < 1:
            own = (np.asarray(noise.spectrum(tile))[kept] for tile, kept in zip(self.tiles, self.kept))
            self._spectra[key] = np.concatenate(list(own))
        total = self.parts.total(noise, self._spectra.get(key, 1.0))
        return float(np.sum(np.log(total) + self.squares / total))

    def with_slack(self, seen: GridNoise) -> GridNoise:
        return _fitted(self.deviance, seen, self._slack)[1]

    def corrected(self, seen: GridNoise, stated: frozenset[str] | None) -> GridNoise:
        """It stays near what the samples show, or it could take up all that a wrong law misses."""
        has_fronts, states = bool(self.parts.fronts.any()), len(self.squares)

        def sizes(noise: GridNoise, reach: float = 3.0) -> Ranges:
            least = 0.1 if has_fronts else 1.0  # fronts add to the quick waves
            ranges: Ranges = {"variances": [(v, least * v, reach * v) for v in noise.variances[:states]]}
            return ranges | ({"fronts": [(noise.fronts, 0.03, 3.0)]} if has_fronts else {})

        trials = [(seen, sizes(seen), 0.0)]
        if seen.white < 1:
            reach = 2.0 if stated is None else 1e3
            lengths = [(x, x / reach, min(x * reach, 2 * _LONGEST)) for x in seen.lengths]
            shape: Ranges = {"lengths": lengths, "white": [(min(seen.white, 0.9), _LEAST_WHITE, 1.0)]}
            trials.append((seen, sizes(seen, 5 * reach) | shape, LACK_OF_FIT_PENALTY))
        if seen.white < 1 and stated is None:
            white = replace(
                seen, variances=seen.variances * seen.white, white=1.0, offsets=seen.offsets / seen.white
            )
            trials.append((white, sizes(white), 0.0))
        if seen.offsets and stated is None and math.prod(self.tiles[0].waves[1:]) >= FEW_SENSORS:
            trials.append(
                (replace(seen, offsets=0.0), sizes(seen), 0.0)
            )  # a sharp, steady field looks like them
        fits = [
            (*_fitted(self.deviance, start, ranges | self._slack), ranges, charge)
            for start, ranges, charge in trials
        ]
        least, loose, ranges, _ = min(fits, key=lambda fit: fit[0] + fit[3])
        deviance, exact = _fitted(self.deviance, replace(loose, slack=seen.slack), ranges)
        if deviance < least + LACK_OF_FIT_PENALTY / 2:
            return exact
        if not seen.unseen and (stated is None or "slow" in stated):
            deviance, blurred = self._long_blur(loose)
            if deviance < least - LACK_OF_FIT_PENALTY:
                return replace(blurred, unseen=stated is None)
        return loose

    def _long_blur(self, noise: GridNoise) -> tuple[float, GridNoise]:
        """In place of the law's error."""
        spreads = np.mean([[own.var() for own in tile.values] for tile in self.tiles], 0)
        least = noise.variances[: len(self.squares)]
        most = np.maximum(LARGE_FRACTION**2 * spreads[: len(least)], 9 * least)
        factor = float(np.sqrt(most / least).min())
        ranges: Ranges = {
            "variances": [(factor * low, low, high) for low, high in zip(least, most)],
            "lengths": [(LONG_BLUR, 0.25, _LONGEST)] * len(noise.lengths),
            "white": [(max(noise.white / factor, _LEAST_WHITE), _LEAST_WHITE, 1.0)],
        }
        if offsets := noise.offsets:
            ranges["offsets"] = [(offsets / factor, offsets / factor**2, offsets)]
        return _fitted(self.deviance, replace(noise, slack=0 * noise.slack), ranges)


def _some(indices: Array, count: float) -> Array:
    """At a step that is not whole, so that it cannot keep to one line of the grid."""
    step = len(indices) / count + 0.37
    return indices if len(indices) <= count else indices[np.arange(0, len(indices), step).astype(int)]


def _witnesses(waves: Sequence[int], count: float) -> Array:
    """About so many test functions, with all the slowest, which see the law's errors and the offsets."""
    ranks = np.prod(np.indices(waves).reshape(len(waves), -1) + 2, 0)
    order = np.argsort(ranks, kind="stable")
    return np.r_[order[: int(count / 3)], _some(np.sort(order[int(count / 3) :]), count)]
