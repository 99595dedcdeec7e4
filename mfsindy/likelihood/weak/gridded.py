"""What the weak form knows before any law: the samples on their tiles, their noise, and a first smoothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.weak.noise import GridNoise, SampleCovariance, front_variances
from mfsindy.likelihood.weak.noise_from_samples import noise_from_samples
from mfsindy.likelihood.weak.reference import Reference
from mfsindy.likelihood.weak.residuals import Residuals
from mfsindy.likelihood.weak.smoothing import Smoothing
from mfsindy.likelihood.weak.tiles import Tile, cut_into_tiles
from mfsindy.model.measurement.noise_model import (
    CORRELATED,
    FRONTS,
    NOISY_INPUTS,
    OFFSETS,
    NoiseModel,
    StateNoise,
)
from mfsindy.tuning import SMALL_FRACTION, SOLVER_ACCURACY, WEAK_LEAST_NOISE


@dataclass(frozen=True, eq=False)
class GriddedData:
    """The tiles of all runs, with the noise that their samples show."""

    problem: Problem
    noise: GridNoise
    covariances: Sequence[SampleCovariance]  # one for each tile, which it holds
    rng: np.random.Generator  # for the perturbed copies of `Smoothing`

    @classmethod
    def of(cls, problem: Problem, rng: np.random.Generator) -> "GriddedData":
        """Return the problem's runs cut into tiles, with their noise estimated."""
        tiles = list(cut_into_tiles(problem))
        noise = noise_from_samples(tiles, (WEAK_LEAST_NOISE * problem.scale) ** 2, problem.user_noise_kinds)
        return cls(problem, noise, [_sample_covariance(tile, noise) for tile in tiles], rng)

    def with_noise(self, noise: GridNoise) -> "GriddedData":
        """Return the same tiles under other noise, with their fronts found and their fields smoothed anew."""
        covariances = [_sample_covariance(tile, noise) for tile in self.tiles]
        return GriddedData(self.problem, noise, covariances, self.rng)

    @property
    def tiles(self) -> list[Tile]:
        """The tiles of all runs."""
        return [covariance.tile for covariance in self.covariances]

    @cached_property
    def smoothings(self) -> list[Smoothing]:
        """Each tile's smoothing without a law."""
        variables = self.problem.library.variables
        return [Smoothing.of(covariance, variables, self.rng) for covariance in self.covariances]

    def residuals(self, reference: Reference, smoothings: Sequence[Smoothing]) -> list[Residuals]:
        """Return a law's residuals on each tile, linearised about these smoothed fields."""
        pairs = zip(smoothings, self.covariances)
        return [
            Residuals(smoothing.original, reference.equations, covariance) for smoothing, covariance in pairs
        ]

    def noise_model(self, noise: GridNoise) -> NoiseModel:
        """Return the noise in the user's units, without what is no larger than a simulator's error."""
        variables, tile = self.problem.library.variables, self.tiles[0]
        kinds = self._noise_kinds(noise)
        white_fraction, lengths = 1.0, {}
        if CORRELATED in kinds:
            white_fraction = noise.white_fraction
            spacings = np.ptp(tile.box, axis=0) / (np.array(tile.shape) - 1)
            lengths = dict(zip(variables.axes, (noise.correlation_lengths * spacings).tolist()))
        offset_ratio = noise.offset_ratio if OFFSETS in kinds else 0.0
        fractions = np.sqrt(noise.variances) / self._deviations.clip(1e-300)
        columns = {
            name: StateNoise(
                float(np.sqrt(variance * white_fraction)),
                correlated=float(np.sqrt(variance * (1 - white_fraction))),
                correlation_lengths=lengths,
                offsets=float(np.sqrt(variance * offset_ratio)),
            )
            for name, variance, fraction in zip(
                variables.states + variables.inputs, noise.variances, fractions
            )
            if name in variables.states or fraction > SOLVER_ACCURACY
        }
        return NoiseModel(kinds, columns, holds=dict.fromkeys(sorted(self.problem.held_inputs), "held"))

    def _noise_kinds(self, noise: GridNoise) -> list[str]:
        """Return the kinds of noise that are large enough to be reported."""
        states = len(self.problem.library.variables.states)
        fractions = np.sqrt(noise.variances) / self._deviations.clip(1e-300)
        largest = fractions[:states].max()
        at_fronts = [
            list(map(np.max, covariance.front_variances[:states])) for covariance in self.covariances
        ]
        is_present = {
            "white": True,
            CORRELATED: np.sqrt(1 - noise.white_fraction) * largest > SOLVER_ACCURACY,
            OFFSETS: np.sqrt(noise.offset_ratio) * largest > SOLVER_ACCURACY,
            NOISY_INPUTS: fractions[states:].max(initial=0) > SOLVER_ACCURACY,
            FRONTS: (np.sqrt(at_fronts) / self._deviations[:states]).max() > SMALL_FRACTION,
        }
        return [kind for kind in is_present if is_present[kind]]

    @cached_property
    def _deviations(self) -> Array:
        """Each column's standard deviation, on the tile where that is largest."""
        return np.max([tile.values.std(tuple(range(1, tile.values.ndim))) for tile in self.tiles], 0)


def _sample_covariance(tile: Tile, noise: GridNoise) -> SampleCovariance:
    """Return the covariance of a tile's samples, with the fronts that stand out from this noise."""
    columns = zip(tile.values, noise.sample_variances(tile))
    return SampleCovariance(noise, tile, [front_variances(values, variance) for values, variance in columns])
