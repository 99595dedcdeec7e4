"""The samples on their tiles, with the noise that they show without any law."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.weak.noise import Covariance, GridNoise, unresolved
from mfsindy.likelihood.weak.reference import Reference
from mfsindy.likelihood.weak.residuals import Residuals
from mfsindy.likelihood.weak.smoothing import Smoothing
from mfsindy.likelihood.weak.tiles import Tile, tiles_of
from mfsindy.likelihood.weak.variances import seen_in
from mfsindy.model.measurement.noise_model import (
    CORRELATED,
    FRONTS,
    NOISY_INPUTS,
    OFFSETS,
    NoiseModel,
    StateNoise,
)
from mfsindy.tuning import SMALL_FRACTION, SOLVER_ACCURACY

_LEAST_NOISE = 1e-4  # over a state's deviation


@dataclass(frozen=True, eq=False)
class Gridded:
    problem: Problem
    noise: GridNoise
    covariances: Sequence[Covariance]  # of each tile
    rng: np.random.Generator

    @classmethod
    def of(cls, problem: Problem, rng: np.random.Generator) -> "Gridded":
        tiles = list(tiles_of(problem))
        noise = seen_in(tiles, (_LEAST_NOISE * problem.scale) ** 2, problem.stated_noise)
        return cls._under(problem, tiles, noise, rng)

    @classmethod
    def _under(
        cls, problem: Problem, tiles: Sequence[Tile], noise: GridNoise, rng: np.random.Generator
    ) -> "Gridded":
        rough = ([unresolved(*own) for own in zip(tile.values, noise.at_samples(tile))] for tile in tiles)
        return cls(problem, noise, [Covariance(noise, *own) for own in zip(tiles, rough)], rng)

    def with_noise(self, noise: GridNoise) -> "Gridded":
        return self._under(self.problem, [own.tile for own in self.covariances], noise, self.rng)

    @cached_property
    def smoothings(self) -> list[Smoothing]:
        return [Smoothing.of(own, self.problem.library.variables, self.rng) for own in self.covariances]

    def residuals(self, reference: Reference, smoothings: Sequence[Smoothing]) -> list[Residuals]:
        return [Residuals(s.own, reference.laws, c) for s, c in zip(smoothings, self.covariances)]

    def described(self, noise: GridNoise) -> NoiseModel:
        """Its kinds leave out what is no larger than a simulator's error."""
        problem, variables, tile = self.problem, self.problem.library.variables, self.covariances[0].tile
        states, scales = (
            len(variables.states),
            np.max([c.tile.values.std(tuple(range(1, tile.values.ndim))) for c in self.covariances], 0),
        )
        shares = np.sqrt(noise.variances) / scales.clip(1e-300)
        jumps = (
            np.sqrt([[np.max(own) for own in c.unresolved[:states]] for c in self.covariances])
            / scales[:states]
        )
        present = {
            CORRELATED: np.sqrt(1 - noise.white) * shares[:states].max() > SOLVER_ACCURACY,
            OFFSETS: np.sqrt(noise.offsets) * shares[:states].max() > SOLVER_ACCURACY,
            NOISY_INPUTS: shares[states:].max(initial=0) > SOLVER_ACCURACY,
            FRONTS: jumps.max() > SMALL_FRACTION,
        }
        spacings = np.ptp(tile.box, axis=0) / (np.array(tile.shape) - 1)
        lengths = (
            dict(zip(variables.axes, (noise.lengths * spacings).tolist())) if present[CORRELATED] else {}
        )
        white = noise.white if present[CORRELATED] else 1.0
        columns = {
            name: StateNoise(
                float(np.sqrt(variance * white)),
                correlated=float(np.sqrt(variance * (1 - white))),
                correlation_lengths=lengths,
                offsets=float(np.sqrt(variance * noise.offsets * present[OFFSETS])),
            )
            for name, variance, share in zip(variables.states + variables.inputs, noise.variances, shares)
            if name in variables.states or share > SOLVER_ACCURACY
        }
        kinds = ["white", *(kind for kind in present if present[kind])]
        return NoiseModel(kinds, columns, holds=dict.fromkeys(sorted(problem.held_inputs), "held"))
