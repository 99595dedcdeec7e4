"""The weights of a PDE's weak residuals, and the moments that those weights give.

A law is a PDE with a given set of terms, and θ holds the flattened coefficients followed by any nonlinear
parameters. The residuals r are the integrals of the law's left side, the rate, less its right side against
test functions, on each tile (a box of the grid). The moments are Zᵀ r. Each column of Z, an instrumental
variable, is the derivative of -r in one entry of θ on smoothed samples, times the weights.

The best weights are the inverse of the residuals' covariance V under the true law. Since that law is unknown,
V is computed for a fitted one, the reference law. The weights and that law are improved in turn, as in the
iterated method of moments, and `Stage` says how far that has come. V is due to the noise and to the reference
law's own error. The misspecification is the variance of that error, divided by the variance of the rate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.weak.gridded import GriddedData
from mfsindy.likelihood.weak.moments import Moments, WeightFunction, compute_moments
from mfsindy.likelihood.weak.noise import GridNoise
from mfsindy.likelihood.weak.noise_from_residuals import ResidualWhittle
from mfsindy.likelihood.weak.reference import ReferenceLaw
from mfsindy.likelihood.weak.residual_covariance import ResidualCovariance
from mfsindy.likelihood.weak.residuals import Residuals
from mfsindy.likelihood.weak.smoothing import SmoothedTile
from mfsindy.tuning import (
    WEAK_LEAST_SOLVER_STEPS,
    WEAK_LEAST_STEP_COST,
    WEAK_MISSPECIFICATION_DIVISOR,
    WEAK_MOST_SOLVER_STEPS,
    WEAK_OTHER_DERIVATIVES_FRACTION,
    WEAK_ROUGH_MISSPECIFICATION_FACTOR,
    WEAK_SOLVER_BUDGET,
    WEAK_SOLVER_TOLERANCE,
)


class Stage(IntEnum):
    """How much of the residuals' covariance V the weights use."""

    # The law may be far off, so only V's diagonal is used, under the noise that the samples show.
    ROUGH = 0
    # All of V, but with little of the misspecification, which would hide the terms that could mend the law.
    INTERMEDIATE = 1
    # All of V, with all of the misspecification.
    FINAL = 2


@dataclass(frozen=True, eq=False)
class ResidualWeighting:
    """A reference law with all that its weights and instrumental variables are computed from."""

    reference: ReferenceLaw
    stage: Stage
    noise: GridNoise
    residuals: Sequence[Residuals]  # the reference law's, on each tile
    smoothed_tiles: Sequence[SmoothedTile]  # from which the instrumental variables are computed

    @classmethod
    def rough(cls, data: GriddedData, reference: ReferenceLaw) -> "ResidualWeighting":
        """Return the first stage's weighting for a law."""
        residuals = data.residuals(reference, data.smoothed_tiles)
        # `ResidualWhittle` fits the model of the noise to the residuals, by Whittle's likelihood.
        noise = ResidualWhittle(residuals).with_misspecification(data.noise)
        return cls(reference, Stage.ROUGH, noise, residuals, data.smoothed_tiles)

    def renewed(self, data: GriddedData, reference: ReferenceLaw, stage: Stage) -> "ResidualWeighting":
        """Return the weighting for a new law, with the noise estimated and the samples smoothed under it."""
        if stage == Stage.ROUGH:
            return self.rough(data, reference)
        residuals = data.residuals(reference, self.smoothed_tiles)
        noise = ResidualWhittle(residuals).corrected(data.noise, data.problem.user_noise_kinds)
        variables = data.problem.library.variables
        smoothed_tiles = []
        for on_tile in residuals:
            covariance = ResidualCovariance(on_tile, noise)
            smoothed_tiles.append(
                SmoothedTile.of(covariance.sample_covariance, variables, data.rng, covariance)
            )
        if not noise.misspecification.any():
            stage = Stage.FINAL  # without misspecification, the final and intermediate stages are the same
        return ResidualWeighting(reference, stage, noise, residuals, smoothed_tiles)

    def under_null(self, data: GriddedData, null: ReferenceLaw) -> "ResidualWeighting":
        """Return the weighting for a score test in which another law is the null hypothesis.

        The noise is not estimated again, since it would absorb what the null law misses. The misspecification
        is kept only if the present stage is the final one.
        """
        noise = self.noise
        if self.stage != Stage.FINAL:
            noise = replace(noise, misspecification=np.zeros_like(noise.misspecification))
        return ResidualWeighting(
            null, Stage.FINAL, noise, data.residuals(null, data.smoothed_tiles), data.smoothed_tiles
        )

    @property
    def equation_error(self) -> float:
        """The law's own error in its worst equation, as a fraction of the rate."""
        return float(np.sqrt(self.noise.misspecification.max()))

    @property
    def misspecified_residuals(self) -> Array:
        """The effective number (equations, 1) of residuals that are due to the law's own error.

        It is the sum, over the residuals, of the share of each one's variance that is due to that error.
        """
        sums = []
        for on_tile in self.residuals:
            variances = on_tile.components.total(self.noise, self.noise.test_function_spectrum(on_tile.tile))
            # The law's own error has the variance misspecification · rate_power in each residual.
            sums.append((on_tile.components.rate_power / variances).sum(1, keepdims=True))
        return self.noise.misspecification[:, None] * np.sum(sums, 0)

    def search_moments(self, theta_indices: Array) -> list[Moments]:
        """Return each tile's moments for θ[theta_indices], for a search among many laws.

        Other laws are judged under these weights too, and their derivatives respond to other frequencies of
        the noise. So variances are added to V, lest a residual count as more precise than it is under those
        laws.
        """
        tiles = zip(self.residuals, self.smoothed_tiles)
        return [
            self._tile_search_moments(residuals, smoothed_tile, theta_indices)
            for residuals, smoothed_tile in tiles
        ]

    def _tile_search_moments(
        self, residuals: Residuals, smoothed_tile: SmoothedTile, theta_indices: Array
    ) -> Moments:
        noise, misspecification = self.noise, self.noise.misspecification[:, None]
        if self.stage != Stage.FINAL:
            noise = replace(noise, misspecification=noise.misspecification / WEAK_MISSPECIFICATION_DIVISOR)
        # What noise would add if each space derivative were a term as large as the rate. It is raised at the
        # frequencies where correlated noise exceeds white noise, and a small fraction of it is added to V.
        from_derivatives = residuals.derivative_variances * np.maximum(
            noise.test_function_spectrum(residuals.tile), 1
        )
        fraction = WEAK_OTHER_DERIVATIVES_FRACTION + misspecification / WEAK_MISSPECIFICATION_DIVISOR
        # Where the reference law's derivatives cancel each other's noise, those of other laws would not.
        extra_variances = fraction * from_derivatives + residuals.cancelled_variances(noise)
        covariance = ResidualCovariance(residuals, noise, extra_variances)
        if self.stage != Stage.ROUGH:
            weights = self.approximate_inverse(covariance, len(theta_indices), WEAK_SOLVER_BUDGET)
            return compute_moments(smoothed_tile, covariance, self.reference, theta_indices, weights)
        # A rough law's derivatives may be off by far more than the law is as a whole, so the weights allow
        # for more of their noise.
        extra_variances = (
            WEAK_ROUGH_MISSPECIFICATION_FACTOR * misspecification * from_derivatives + covariance.diagonal
        )
        weights = ResidualCovariance(residuals, noise, extra_variances).solve_diagonal
        return compute_moments(
            smoothed_tile, covariance, self.reference, theta_indices, weights, diagonal=True
        )

    def efficient_moments(self, theta_indices: Array, budget: float) -> list[Moments]:
        """Return each tile's moments for θ[theta_indices], with no variances added for other laws.

        `budget` limits the work of applying V⁻¹, as in `approximate_inverse`.
        """
        moments = []
        for residuals, smoothed_tile in zip(self.residuals, self.smoothed_tiles):
            covariance = ResidualCovariance(residuals, self.noise)
            weights = self.approximate_inverse(covariance, len(theta_indices), budget)
            moments.append(compute_moments(smoothed_tile, covariance, self.reference, theta_indices, weights))
        return moments

    def approximate_inverse(
        self, covariance: ResidualCovariance, instrument_count: int, budget: float
    ) -> WeightFunction:
        """Return a function that applies V⁻¹, as exactly as the budget allows for this many instruments.

        The function uses conjugate gradients, or V's diagonal if too few steps are affordable. The budget
        limits the number of samples in all tiles, times the steps of all solves.
        """
        # A step on a very small tile is no quicker than on one with `WEAK_LEAST_STEP_COST` samples.
        step_cost = sum(max(on_tile.tile.values.size, WEAK_LEAST_STEP_COST) for on_tile in self.residuals)
        solves = 2 * max(instrument_count, 1)  # one for each instrument, and one for its response to noise
        steps = int(min(budget / (solves * step_cost), WEAK_MOST_SOLVER_STEPS))
        if steps < WEAK_LEAST_SOLVER_STEPS:
            return covariance.solve_diagonal
        return partial(covariance.solve, steps=steps, tolerance=WEAK_SOLVER_TOLERANCE)
