"""What is known of data on a grid before any PDE is fitted: the samples, their noise, and a first smoothing.

The grid of each run (experiment) is cut into boxes called tiles. A column is one measured variable: a state,
which the PDE governs, or an input, which drives it. Each column's noise has a variance σ², of which
`white_fraction` is white and the rest is correlated between nearby samples. Each sensor (a position in space)
may add a constant offset, with a variance of `offset_variance_ratio` times σ². There is a further error at
fronts, which are jumps that the grid does not resolve.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.weak.noise import GridNoise, SampleCovariance, front_variances
from mfsindy.likelihood.weak.noise_from_samples import noise_from_samples
from mfsindy.likelihood.weak.reference import ReferenceLaw
from mfsindy.likelihood.weak.residuals import Residuals
from mfsindy.likelihood.weak.smoothing import SmoothedTile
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

    problem: Problem  # the runs, the terms to choose from, and what the user has said of the noise
    noise: GridNoise
    covariances: Sequence[SampleCovariance]  # of the noise on each tile; each has its tile as `.tile`
    rng: np.random.Generator  # `SmoothedTile` perturbs a copy of the samples, to measure the noise's effect

    @classmethod
    def of(cls, problem: Problem, rng: np.random.Generator) -> "GriddedData":
        """Return the problem's runs cut into tiles, with their noise estimated."""
        tiles = list(cut_into_tiles(problem))
        # A floor, relative to each state's standard deviation, keeps the weights of exact data finite.
        least_variances = (WEAK_LEAST_NOISE * problem.state_scale) ** 2
        noise = noise_from_samples(tiles, least_variances, problem.user_noise_kinds)
        return cls(problem, noise, [_sample_covariance(tile, noise) for tile in tiles], rng)

    def with_noise(self, noise: GridNoise) -> "GriddedData":
        """Return the same tiles under other noise, with the fronts found and the samples smoothed anew."""
        covariances = [_sample_covariance(tile, noise) for tile in self.tiles]
        return GriddedData(self.problem, noise, covariances, self.rng)

    @property
    def tiles(self) -> list[Tile]:
        """The tiles of all runs."""
        return [covariance.tile for covariance in self.covariances]

    @cached_property
    def smoothed_tiles(self) -> list[SmoothedTile]:
        """Each tile's samples, smoothed without the help of a PDE."""
        variables = self.problem.library.variables
        return [SmoothedTile.of(covariance, variables, self.rng) for covariance in self.covariances]

    def residuals(self, reference: ReferenceLaw, smoothed_tiles: Sequence[SmoothedTile]) -> list[Residuals]:
        """Return the weak residuals of a fitted PDE on each tile, linearised about these smoothed samples.

        They are the integrals of its left side less its right side against the tile's test functions.
        """
        # `unperturbed` integrates terms on the tile's data, with no simulated noise added.
        pairs = zip(smoothed_tiles, self.covariances)
        return [
            Residuals(smoothed_tile.unperturbed, reference.equations, covariance)
            for smoothed_tile, covariance in pairs
        ]

    def noise_model(self, noise: GridNoise) -> NoiseModel:
        """Return the description of the noise that is reported to the user, in the user's units.

        It leaves out the kinds of noise, and the inputs' noise, that are no larger than the usual error of a
        numerical simulation. That error is the fraction `SOLVER_ACCURACY` of a column's standard deviation.
        """
        variables, tile = self.problem.library.variables, self.tiles[0]
        kinds = self._noise_kinds(noise)
        white_fraction, lengths = 1.0, {}
        if CORRELATED in kinds:
            white_fraction = noise.white_fraction
            spacings = np.ptp(tile.box, axis=0) / (np.array(tile.shape) - 1)
            lengths = dict(zip(variables.axes, (noise.correlation_lengths * spacings).tolist()))
        offset_variance_ratio = noise.offset_variance_ratio if OFFSETS in kinds else 0.0
        noise_to_signal = np.sqrt(noise.variances) / self._column_deviations.clip(1e-300)
        columns = {
            name: StateNoise(
                float(np.sqrt(variance * white_fraction)),
                correlated=float(np.sqrt(variance * (1 - white_fraction))),
                correlation_lengths=lengths,
                offsets=float(np.sqrt(variance * offset_variance_ratio)),
            )
            for name, variance, fraction in zip(
                variables.states + variables.inputs, noise.variances, noise_to_signal
            )
            if name in variables.states or fraction > SOLVER_ACCURACY
        }
        # A held input is one that the user has said keeps its value from one sample to the next.
        return NoiseModel(kinds, columns, input_holds=dict.fromkeys(sorted(self.problem.held_inputs), "held"))

    def _noise_kinds(self, noise: GridNoise) -> list[str]:
        """Return the kinds of noise that are large enough to be reported."""
        state_count = len(self.problem.library.variables.states)
        noise_to_signal = np.sqrt(noise.variances) / self._column_deviations.clip(1e-300)
        largest = noise_to_signal[:state_count].max()
        at_fronts = [
            list(map(np.max, covariance.front_variances[:state_count])) for covariance in self.covariances
        ]
        is_present = {
            "white": True,
            CORRELATED: np.sqrt(1 - noise.white_fraction) * largest > SOLVER_ACCURACY,
            OFFSETS: np.sqrt(noise.offset_variance_ratio) * largest > SOLVER_ACCURACY,
            NOISY_INPUTS: noise_to_signal[state_count:].max(initial=0) > SOLVER_ACCURACY,
            FRONTS: (np.sqrt(at_fronts) / self._column_deviations[:state_count]).max() > SMALL_FRACTION,
        }
        return [kind for kind in is_present if is_present[kind]]

    @cached_property
    def _column_deviations(self) -> Array:
        """Each column's standard deviation, on the tile where that is largest."""
        return np.max([tile.values.std(tuple(range(1, tile.values.ndim))) for tile in self.tiles], 0)


def _sample_covariance(tile: Tile, noise: GridNoise) -> SampleCovariance:
    """Return the covariance of a tile's samples, with the fronts that stand out from this noise."""
    columns = zip(tile.values, noise.sample_variances(tile))
    return SampleCovariance(noise, tile, [front_variances(values, variance) for values, variance in columns])
