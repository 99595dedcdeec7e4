"""The covariance V of a PDE's weak residuals, whose inverse weights them.

The residuals are the integrals of the PDE's left side less its right side against test functions, on a tile
(a box of the grid). They are computed from noisy samples of the columns, which are the measured states and
inputs. Their covariance is

    V = J Σ Jᵀ + D,

where Σ is the covariance of the samples' noise and J the residuals' Jacobian in the samples. D is diagonal,
and holds the variance of the PDE's own error: the equation's `misspecification` times the power of its left
side near the test function's frequency (`rate_power`). V is too large to be formed, so it is only applied to
vectors λ, called multipliers, which have the residuals' shape (equations, test functions). It is inverted by
conjugate gradients.
"""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.weak.noise import GridNoise, SampleCovariance
from mfsindy.likelihood.weak.residuals import Residuals
from mfsindy.progress import heartbeat


class ResidualCovariance:
    """V under some noise, with `extra_variances` added to D."""

    def __init__(self, residuals: Residuals, noise: GridNoise, extra_variances: Array | float = 0.0) -> None:
        self.residuals = residuals
        # Σ includes an error at fronts, which are jumps that the grid does not resolve.
        self.sample_covariance = SampleCovariance(noise, residuals.tile, residuals.front_variances)
        components = residuals.components  # the parts of V's diagonal, by the source of the error
        self._independent_variances = (
            noise.misspecification[:, None] * components.rate_power + extra_variances
        )
        self.diagonal = (
            components.total(noise, noise.test_function_spectrum(residuals.tile)) + extra_variances
        )

    def multiply(self, multipliers: Array) -> Array:
        """Return V λ."""
        heartbeat()
        from_samples = self.residuals.jacobian_times(self._noise_by_column(multipliers))
        return from_samples + self._independent_variances * multipliers

    def expected_noise(self, multipliers: Array) -> Array:
        """Return Σ Jᵀ λ (columns, *grid shape), the mean of the samples' noise if the residuals are V λ."""
        noise = np.zeros(self.residuals.tile.values.shape)
        for column, field in self._noise_by_column(multipliers).items():
            noise[column] = field
        return noise

    def solve_diagonal(self, target: Array) -> Array:
        """Return V⁻¹ target as if the residuals were independent."""
        return target / self.diagonal

    def solve(self, target: Array, steps: int, tolerance: float) -> Array:
        """Return V⁻¹ target by conjugate gradients, preconditioned with the diagonal.

        The iteration stops after `steps`, or when a step adds less than the fraction `tolerance` to
        targetᵀ · solution. Each defect, target - V · solution, is made orthogonal to all earlier defects
        again. The reason is that constant offsets of the sensors give V a few huge eigenvalues, and the plain
        recursion would then amplify round-off until it decided the answer.
        """
        solution = np.zeros(target.shape)
        defect = target.copy()
        direction = defect / self.diagonal
        squared_norm = np.vdot(defect, direction)
        if not squared_norm > 0:
            return solution
        earlier: list[tuple[Array, float]] = []  # each preconditioned defect, with its squared norm
        total_gain = 0.0
        for _ in range(steps):
            earlier.append((defect / self.diagonal, float(squared_norm)))
            image = self.multiply(direction)
            step_length = squared_norm / np.vdot(direction, image)
            solution = solution + step_length * direction
            defect = defect - step_length * image
            gain = step_length * squared_norm
            total_gain += gain
            if not gain > tolerance * total_gain:
                break
            for vector, norm in earlier:
                defect -= np.vdot(vector, defect) / norm * self.diagonal * vector
            preconditioned = defect / self.diagonal
            previous_norm, squared_norm = squared_norm, np.vdot(defect, preconditioned)
            direction = preconditioned + squared_norm / previous_norm * direction
        return solution

    def _noise_by_column(self, multipliers: Array) -> dict[int, Array]:
        """Return Σ Jᵀ λ for the columns that the residuals depend on."""
        fields = self.residuals.jacobian_transposed_times(multipliers)
        return {column: self.sample_covariance.multiply(column, field) for column, field in fields.items()}
