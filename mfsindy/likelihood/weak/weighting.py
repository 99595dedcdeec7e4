"""The weights of the residuals under one reference law, and the moments that they give.

The best weights are the inverse of the residuals' covariance V under the true law. Since that law is unknown,
the weights and the law are improved in turn, as in the iterated method of moments, and `Stage` says how far
that has come. The misspecification is the variance of the reference law's own error, over that of the rate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.weak.gridded import GriddedData
from mfsindy.likelihood.weak.moments import Moments, Weights, compute_moments
from mfsindy.likelihood.weak.noise import GridNoise
from mfsindy.likelihood.weak.noise_from_residuals import ResidualWhittle
from mfsindy.likelihood.weak.reference import Reference
from mfsindy.likelihood.weak.residual_covariance import ResidualCovariance
from mfsindy.likelihood.weak.residuals import Residuals
from mfsindy.likelihood.weak.smoothing import Smoothing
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
class Weighting:
    """A reference law with all that its weights and instrumental variables are computed from."""

    reference: Reference
    stage: Stage
    noise: GridNoise
    residuals: Sequence[Residuals]  # the reference law's, on each tile
    smoothings: Sequence[Smoothing]  # of each tile

    @classmethod
    def rough(cls, data: GriddedData, reference: Reference) -> "Weighting":
        """Return the first stage's weighting for a law."""
        residuals = data.residuals(reference, data.smoothings)
        noise = ResidualWhittle(residuals).with_misspecification(data.noise)
        return cls(reference, Stage.ROUGH, noise, residuals, data.smoothings)

    def renewed(self, data: GriddedData, reference: Reference, stage: Stage) -> "Weighting":
        """Return the weighting for another law, with the noise and the smoothed fields estimated under it."""
        if stage == Stage.ROUGH:
            return self.rough(data, reference)
        residuals = data.residuals(reference, self.smoothings)
        noise = ResidualWhittle(residuals).corrected(data.noise, data.problem.user_noise_kinds)
        variables = data.problem.library.variables
        smoothings = []
        for on_tile in residuals:
            covariance = ResidualCovariance(on_tile, noise)
            smoothings.append(Smoothing.of(covariance.sample_covariance, variables, data.rng, covariance))
        if not noise.misspecification.any():
            stage = Stage.FINAL  # which then does not differ from the one before
        return Weighting(reference, stage, noise, residuals, smoothings)

    def under_null(self, data: GriddedData, null: Reference) -> "Weighting":
        """Return the weighting for a score test of another law.

        The noise is not estimated again, since it would take up what that law misses. The misspecification is
        kept only if it is the final one.
        """
        noise = self.noise
        if self.stage != Stage.FINAL:
            noise = replace(noise, misspecification=np.zeros_like(noise.misspecification))
        return Weighting(null, Stage.FINAL, noise, data.residuals(null, data.smoothings), data.smoothings)

    @property
    def equation_error(self) -> float:
        """The law's own error in its worst equation, as a fraction of the rate."""
        return float(np.sqrt(self.noise.misspecification.max()))

    @property
    def misspecified_residuals(self) -> Array:
        """The effective number (equations, 1) of residuals that are due to the law's own error."""
        sums = []
        for on_tile in self.residuals:
            variances = on_tile.components.total(self.noise, self.noise.test_spectrum(on_tile.tile))
            sums.append((on_tile.components.rate_power / variances).sum(1, keepdims=True))
        return self.noise.misspecification[:, None] * np.sum(sums, 0)

    def search_moments(self, chosen: Array) -> list[Moments]:
        """Return each tile's moments for a search among many laws. `chosen` indexes `Fit.values`.

        Other laws are judged under these weights too, and their derivatives respond to other frequencies of
        the noise. So variances are added, lest a residual count as more precise than it is under those laws.
        """
        tiles = zip(self.residuals, self.smoothings)
        return [self._tile_search_moments(residuals, smoothing, chosen) for residuals, smoothing in tiles]

    def _tile_search_moments(self, residuals: Residuals, smoothing: Smoothing, chosen: Array) -> Moments:
        noise, misspecification = self.noise, self.noise.misspecification[:, None]
        if self.stage != Stage.FINAL:
            noise = replace(noise, misspecification=noise.misspecification / WEAK_MISSPECIFICATION_DIVISOR)
        from_derivatives = residuals.derivative_variances * np.maximum(noise.test_spectrum(residuals.tile), 1)
        fraction = WEAK_OTHER_DERIVATIVES_FRACTION + misspecification / WEAK_MISSPECIFICATION_DIVISOR
        extra = fraction * from_derivatives + residuals.cancelled_variances(noise)
        covariance = ResidualCovariance(residuals, noise, extra)
        if self.stage != Stage.ROUGH:
            weights = self.affordable_weights(covariance, len(chosen), WEAK_SOLVER_BUDGET)
            return compute_moments(smoothing, covariance, self.reference, chosen, weights)
        extra = WEAK_ROUGH_MISSPECIFICATION_FACTOR * misspecification * from_derivatives + covariance.diagonal
        weights = ResidualCovariance(residuals, noise, extra).solve_diagonal
        return compute_moments(smoothing, covariance, self.reference, chosen, weights, diagonal=True)

    def efficient_moments(self, chosen: Array, budget: float) -> list[Moments]:
        """Return each tile's moments for a few entries of `Fit.values`, with no allowance for other laws."""
        moments = []
        for residuals, smoothing in zip(self.residuals, self.smoothings):
            covariance = ResidualCovariance(residuals, self.noise)
            weights = self.affordable_weights(covariance, len(chosen), budget)
            moments.append(compute_moments(smoothing, covariance, self.reference, chosen, weights))
        return moments

    def affordable_weights(self, covariance: ResidualCovariance, instruments: int, budget: float) -> Weights:
        """Return the closest approximation of V⁻¹ that the budget allows for so many instruments.

        The budget is in values of the grid times steps of conjugate gradients, over all tiles.
        """
        values = sum(max(on_tile.tile.values.size, WEAK_LEAST_STEP_COST) for on_tile in self.residuals)
        solves = 2 * max(instruments, 1)  # each instrument has a perturbed copy
        steps = int(min(budget / (solves * values), WEAK_MOST_SOLVER_STEPS))
        if steps < WEAK_LEAST_SOLVER_STEPS:
            return covariance.solve_diagonal
        return partial(covariance.solve, steps=steps, tolerance=WEAK_SOLVER_TOLERANCE)
