"""The final result for a PDE in weak form: its estimates with their covariance, the noise, and the states.

θ holds the PDE's flattened coefficients (equations, terms), followed by the nonlinear parameters inside its
terms. The weak residuals r are the integrals of the PDE's left side less its right side against test
functions, evaluated on the noisy samples. They are computed on each tile, a box of the grid. With Σ the
covariance of the samples' noise, J the Jacobian of r in the samples, and V the covariance of r, the expected
noise given the residuals is

    E[noise | r] = Σ Jᵀ V⁻¹ r.

The states are estimated by subtracting that from the samples, and filtering the result into a spline. With
A = -∂r/∂θ, a step δθ lowers r by A δθ, and so moves the corrected samples by Σ Jᵀ V⁻¹ A δθ. That carries the
uncertainty of θ into the posterior draws of the states.
"""

from collections.abc import Iterator

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.estimate import Estimate, SplinePiece, split_draws, split_undetermined
from mfsindy.likelihood.weak.denoising import denoise
from mfsindy.likelihood.weak.deviance import Deviance
from mfsindy.likelihood.weak.gridded import GriddedData
from mfsindy.likelihood.weak.reference import ReferenceLaw
from mfsindy.likelihood.weak.residual_covariance import ResidualCovariance
from mfsindy.likelihood.weak.smoothing import SmoothedTile
from mfsindy.likelihood.weak.weighting import ResidualWeighting
from mfsindy.tuning import WEAK_FIELD_DRAWS, WEAK_SOLVER_BUDGET


def final_estimate(
    data: GriddedData, weighting: ResidualWeighting, deviance: Deviance, fit: Fit, rng: np.random.Generator
) -> Estimate:
    """Return the result for the fit's terms, at the θ that minimises the deviance (-2 log likelihood).

    `weighting` holds what r and V are computed from: an earlier fit, called the reference law, the model of
    the noise, and each tile's residuals and smoothed states.
    """
    problem, noise = weighting.reference.problem, weighting.noise
    estimated = fit.estimated_indices(problem)  # into θ: the coefficients in `fit.support`, then parameters
    fit = deviance.minimise(fit)
    parameter_indices = estimated[len(fit.support) :] - fit.coefficients.size
    typical_sizes = problem.parameter_layout.magnitudes(fit.parameters)[parameter_indices]
    # A parameter whose standard error exceeds its typical size is undetermined. The covariance is
    # conditional on such parameters, and the part that is due to them is reported separately.
    covariance_root, undetermined_root = split_undetermined(deviance.covariance_root(fit), typical_sizes)
    # The noise's standard deviations include any random offset of each position's sensor. They are reported
    # for the states, which come before any inputs among the measured variables.
    state_count = len(fit.coefficients)
    noise_deviations = np.sqrt(noise.variances * (1 + noise.offset_variance_ratio))[:state_count]
    return Estimate(
        theta=fit.theta,
        covariance=covariance_root @ covariance_root.T,
        noise=noise_deviations,
        noise_model=data.noise_model(noise),
        pieces=list(_denoised_tiles(weighting, estimated, covariance_root, rng)),
        undetermined=undetermined_root,
    )


def _denoised_tiles(
    weighting: ResidualWeighting, estimated: Array, covariance_root: Array, rng: np.random.Generator
) -> Iterator[SplinePiece]:
    """Yield the spline of the states on each tile, with its posterior draws.

    `covariance_root` is L, where L Lᵀ is the covariance of θ[estimated].
    """
    # "Draws" are deviations of the states whose mean outer product is their posterior covariance. The first
    # ones are the effects of moving θ along each column of L. The other `WEAK_FIELD_DRAWS` hold θ, and are
    # random. `random_factors` is zero for the first, and scales the others. `theta_steps` is (estimates,
    # draws).
    theta_steps, random_factors = split_draws(covariance_root, WEAK_FIELD_DRAWS)
    nonzero_steps = theta_steps.T[: covariance_root.shape[1]]
    for residuals, smoothed_tile in zip(weighting.residuals, weighting.smoothed_tiles):
        covariance = ResidualCovariance(residuals, weighting.noise)  # V
        # V⁻¹ is applied by conjugate gradients, whose work the budget limits.
        apply_inverse = weighting.approximate_inverse(covariance, len(estimated), WEAK_SOLVER_BUDGET)
        columns = _design_columns(weighting.reference, smoothed_tile, estimated)
        field_changes = [  # Σ Jᵀ V⁻¹ A δθ
            covariance.expected_noise(apply_inverse(np.tensordot(step, columns, axes=1)))
            for step in nonzero_steps
        ]
        yield denoise(
            covariance.sample_covariance,
            smoothed_tile.corrected_samples,
            field_changes,
            theta_steps,
            random_factors,
            rng,
        )


def _design_columns(reference: ReferenceLaw, smoothed_tile: SmoothedTile, estimated: Array) -> Array:
    """Return the columns of A for θ[estimated], as an array (estimates, equations, test functions).

    They are evaluated on the smoothed states, at the reference law's θ.
    """
    coefficients, terms = reference.fit.coefficients, reference.terms
    columns = np.zeros((len(estimated), len(coefficients), smoothed_tile.tile.test_count))
    for column, index in zip(columns, estimated.tolist()):
        if index < coefficients.size:
            equation, term = divmod(index, len(terms))
            (column[equation],) = smoothed_tile.smoothed_integrals([terms[term]])
        else:
            derivatives = reference.term_derivatives(index - coefficients.size)  # ∂term/∂parameter, by term
            integrals = smoothed_tile.smoothed_integrals(list(derivatives.values()))
            column[:] = coefficients[:, list(derivatives)] @ integrals
    return columns
