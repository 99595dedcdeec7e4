"""A Bayesian A-optimal design, chosen greedily (see Chaloner and Verdinelli, 1995).

All that is unknown is written as a standard normal vector z. Its first entries move the estimates. Then
comes one entry for each competitor, a law that fits nearly as well, which moves the states towards that
law's. Any further entries move the states in other ways.

A candidate measures R z plus unit noise, where R is its *sensitivity* matrix. The *criterion* matrix E says
what matters: the design minimises the expected |E (z - ẑ)|². Measuring a candidate lowers that by

    trace(E Rᵀ (I + R Rᵀ)⁻¹ R Eᵀ).
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import block_diag

from mfsindy.data.observations import Array
from mfsindy.errors import InputError
from mfsindy.postprocess.contents import ResultContents

# With the best law at 0 and a competitor at 1, this is the standard deviation at even odds.
COMPETITOR_DEVIATION = 0.5


def covariance_root(result: ResultContents) -> tuple[Array, Array]:
    """Return which of the law's estimates have an error, and a square root of the covariance of those."""
    covariance = result._covariance_of_estimates
    if covariance is None or not (covariance.diagonal() > 0).any():
        raise InputError("Suggestions need a law with error bars, and this result has none.")
    has_error = covariance.diagonal() > 0
    errors = np.sqrt(covariance.diagonal()[has_error])
    correlation = covariance[np.ix_(has_error, has_error)] / np.outer(errors, errors)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    return has_error, errors[:, None] * eigenvectors * np.sqrt(eigenvalues.clip(0))


def criterion_matrix(result: ResultContents, competitors: int, dimension: int) -> Array:
    """Return E for a z of this dimension, with a row for each estimate and for each competitor.

    An estimate's row gives its relative error. The competitors together count as much as all estimates.
    """
    has_error, root = covariance_root(result)
    sizes = np.abs(result._law.estimates[has_error, None])
    if result._form:  # a parameter that the user has written may well be zero
        sizes = np.maximum(sizes, np.linalg.norm(root, axis=1, keepdims=True))
    relative = root / sizes
    rows = block_diag(relative, np.linalg.norm(relative) * np.eye(competitors) / np.sqrt(max(competitors, 1)))
    return np.pad(rows, ((0, 0), (0, dimension - len(rows))))


def choose_greedily(
    sensitivities: Array, criterion: Array, neighbours: Callable[[int], Array]
) -> Iterator[tuple[int, float]]:
    """Yield the best candidate given those before it, and the fraction of the error that then remains.

    `sensitivities` (candidates, measurements, z) holds each R. `neighbours` gives the mask of the candidates
    that drop out once one is chosen, itself included.
    """
    initial_error = np.linalg.norm(criterion)
    is_available = np.ones(len(sensitivities), bool)
    while is_available.any():
        cross_covariances = sensitivities @ criterion.T
        covariances = np.eye(sensitivities.shape[1]) + sensitivities @ sensitivities.transpose(0, 2, 1)
        gains = (cross_covariances * np.linalg.solve(covariances, cross_covariances)).sum((1, 2))
        best = int(np.argmax(np.where(is_available, gains, -1)))
        # With R = U S Vᵀ, the posterior covariance of z has the root I - V (1 - 1/√(1 + S²)) Vᵀ. Multiplying
        # R and E by it makes z standard normal again.
        _, singular_values, directions = np.linalg.svd(sensitivities[best], full_matrices=False)
        shrinkage = (1 - 1 / np.hypot(1, singular_values))[:, None] * directions
        sensitivities = sensitivities - sensitivities @ directions.T @ shrinkage
        criterion = criterion - criterion @ directions.T @ shrinkage
        is_available &= ~neighbours(best)
        yield best, float(np.linalg.norm(criterion) / initial_error)


def round_columns(table: Array, scales: Array) -> Array:
    """Return each column rounded to the third digit of its scale, since no experiment is set to sixteen."""
    return np.transpose([x.round(2 - int(np.floor(np.log10(scale)))) for x, scale in zip(table.T, scales)])
