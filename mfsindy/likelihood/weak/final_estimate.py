"""The final estimate in weak form: the law's values with their covariance, the noise, and the denoised field.

The field starts from the samples less the noise that the law's residuals r reveal, Σ Jᵀ V⁻¹ r (see
`residual_covariance`). A step δθ of the law's values lowers r by A δθ, and so moves the field by
Σ Jᵀ V⁻¹ A δθ. That carries the law's uncertainty into the field's posterior draws.
"""

from collections.abc import Iterator

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.estimate import Estimate, SplinePiece, split_draws, split_undetermined
from mfsindy.likelihood.weak.denoising import denoise
from mfsindy.likelihood.weak.deviance import Deviance
from mfsindy.likelihood.weak.gridded import GriddedData
from mfsindy.likelihood.weak.reference import Reference
from mfsindy.likelihood.weak.residual_covariance import ResidualCovariance
from mfsindy.likelihood.weak.smoothing import SMOOTH, Smoothing
from mfsindy.likelihood.weak.weighting import Weighting
from mfsindy.tuning import WEAK_FIELD_DRAWS, WEAK_SOLVER_BUDGET


def final_estimate(
    data: GriddedData, weighting: Weighting, deviance: Deviance, fit: Fit, rng: np.random.Generator
) -> Estimate:
    """Return the estimate for the fit's terms, with the values that minimise this deviance."""
    problem, noise = weighting.reference.problem, weighting.noise
    fitted = fit.estimated_indices(problem)
    fit = deviance.minimise(fit)
    parameters = fitted[len(fit.support) :] - fit.coefficients.size
    typical_sizes = problem.layout.scales(fit.parameters)[parameters]
    root, undetermined = split_undetermined(deviance.covariance_root(fit), typical_sizes)
    noise_deviations = np.sqrt(noise.variances * (1 + noise.offset_ratio))[: len(fit.coefficients)]
    return Estimate(
        fit.theta,
        root @ root.T,
        noise_deviations,
        data.noise_model(noise),
        list(_denoised_tiles(weighting, fitted, root, rng)),
        undetermined=undetermined,
    )


def _denoised_tiles(
    weighting: Weighting, fitted: Array, root: Array, rng: np.random.Generator
) -> Iterator[SplinePiece]:
    """Yield each tile's field. The values at the indices `fitted` have the covariance root · rootᵀ."""
    steps, noise_factors = split_draws(root, WEAK_FIELD_DRAWS)
    for residuals, smoothing in zip(weighting.residuals, weighting.smoothings):
        covariance = ResidualCovariance(residuals, weighting.noise)
        weights = weighting.affordable_weights(covariance, len(fitted), WEAK_SOLVER_BUDGET)
        columns = _design_columns(weighting.reference, smoothing, fitted)
        changes = [
            covariance.expected_noise(weights(np.tensordot(step, columns, 1)))
            for step in steps.T[: root.shape[1]]
        ]
        yield denoise(covariance.sample_covariance, smoothing.unfiltered, changes, steps, noise_factors, rng)


def _design_columns(reference: Reference, smoothing: Smoothing, fitted: Array) -> Array:
    """Return Aᵀ (fitted, equations, test functions): the right-hand sides' derivative in each value."""
    law, terms = reference.fit.coefficients, reference.terms
    columns = np.zeros((len(fitted), len(law), np.prod(smoothing.original.tile.test_shape)))
    for column, index in zip(columns, fitted.tolist()):
        if index < law.size:
            equation, term = divmod(index, len(terms))
            column[equation] = smoothing.integrals([terms[term]])[SMOOTH, 0]
        else:
            derivatives = reference.term_derivatives(index - law.size)
            column[:] = law[:, list(derivatives)] @ smoothing.integrals(list(derivatives.values()))[SMOOTH]
    return columns
