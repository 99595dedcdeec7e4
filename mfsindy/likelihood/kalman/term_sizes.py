"""How large the terms of an ODE are, and below which size a term may be an error of the solver or the sensor.

A term's contribution is the fraction of its equation's rate, the left-hand side, that the law's other terms
could not make up. The resolution is the least contribution that a term needs in order to be kept.
"""

from collections.abc import Callable

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, TermSizes
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.latent import filter_fit
from mfsindy.likelihood.quadratic import column_norms, qr_factor
from mfsindy.model.measurement.noise_model import ABSORBING_KINDS
from mfsindy.tuning import MEASUREMENT_ACCURACY, SMALL_FRACTION, SOLVER_ACCURACY


def sizes_at_nodes(discretisation: Discretisation, fit: Fit) -> TermSizes:
    """Return the sizes of all terms at the mesh's nodes, with the inputs at their sampled values.

    Each node counts alike, however unevenly they are spaced.
    """
    dynamics, path = discretisation.dynamics, fit.latent.path
    inputs = dynamics.input_values(dict.fromkeys(discretisation.holds, "held"))
    columns = dynamics.terms_at_nodes(dynamics.evaluator(path, fit.parameters, inputs))
    norms, rate_sizes = column_norms(columns), discretisation.rate_sizes_on(path)
    root = qr_factor(columns / norms) * norms / np.sqrt(len(columns))
    return TermSizes(root, rate_sizes[discretisation.problem.library.dominant_state(rate_sizes)])


def resolution(
    discretisation: Discretisation,
    fit: Fit,
    contributions: Array,
    systematic_residual: Callable[[], Array] | None,
) -> Array:
    """Return the least contribution (rows, terms) that each term needs.

    `systematic_residual` returns each equation's residual as a fraction of its rate if that is not random,
    and else zero. It is costly, and is None if the fit's path does not go with its coefficients.
    """
    library, rate_sizes = discretisation.problem.library, discretisation.rate_sizes
    is_used = (fit.coefficients != 0) & (library.fixed == 0)
    is_linear, state = library.complexity <= 1, library.dominant_state(rate_sizes)
    # How many of its standard deviations each row's state travels in the longest segment.
    distance = (discretisation.mesh.longest_duration * rate_sizes / discretisation.dynamics.rate_units)[state]
    accumulates = is_linear & (contributions * distance[:, None] > SMALL_FRACTION)  # as a slight damping does
    least = np.where(accumulates, 0.0, SOLVER_ACCURACY)
    if fit.noise_kinds & ABSORBING_KINDS:
        least[:, ~is_linear] = MEASUREMENT_ACCURACY

    is_doubtful = is_used & (contributions < SMALL_FRACTION) & ~(accumulates & library.is_self_term)
    if systematic_residual is None or (contributions < least)[is_used].any() or not is_doubtful.any():
        return least
    is_tiny = is_doubtful & (contributions < SOLVER_ACCURACY)
    if is_tiny.any():  # such a term is only kept for accumulating, so it has to show in the samples
        least[is_tiny & (_effects_on_samples(discretisation, fit) < MEASUREMENT_ACCURACY)] = SOLVER_ACCURACY
    # Against a systematic residual every term is significant, so it has to explain more than the law leaves.
    return np.where(is_doubtful, np.fmax(least, systematic_residual()[state, None]), least)


def _effects_on_samples(discretisation: Discretisation, fit: Fit) -> Array:
    """Return by how much the fit would miss the standardised samples without each term (rows, terms).

    That is the uniform error of all samples which has the same chi-square as the term's Wald statistic.
    """
    filtered, support = filter_fit(discretisation, fit), list(fit.support)
    z = fit.coefficients.flat[support] / np.linalg.norm(filtered.covariance_root[: len(support)], axis=1)
    effects = np.zeros(fit.coefficients.shape)
    effects.flat[support] = np.abs(z) / np.sqrt(np.sum(1 / filtered.error_variances))
    return effects
