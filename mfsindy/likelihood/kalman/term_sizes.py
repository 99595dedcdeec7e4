"""How large the terms of an ODE are, and below which size a term may be an error of the solver or the sensor.

A law is a system of ODEs with terms from a list, the library. Its coefficients are an array (rows, terms),
where a row is an equation, or a flow that changes several states as a reaction does. A row is measured
against the state that it changes most, its dominant state. The rate is an equation's left-hand side. A term's
contribution is the fraction of the rate that the law's other terms could not make up. The resolution is the
least contribution that a term needs in order to be kept.

Data from a simulation is only as exact as its solver (SOLVER_ACCURACY), and an instrument is only linear to
MEASUREMENT_ACCURACY. Both are fractions, as is SMALL_FRACTION, below which a contribution is in doubt. Sizes
are taken along the path, which is the fitted trajectory on a mesh of times, the nodes.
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

    The result holds a matrix R whose RᵀR has the mean products of the terms, and the root mean square of each
    row's rate. Each node counts alike, however unevenly the nodes are spaced.
    """
    dynamics, path = discretisation.dynamics, fit.latent.path
    # A "held" input keeps its last sampled value.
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

    `systematic_residual` is a costly function, which returns each equation's residual as a fraction of its
    rate if the residuals are not random, and else zeros. The argument is None if the fit's path does not go
    with its coefficients.
    """
    library, rate_sizes = discretisation.problem.library, discretisation.rate_sizes
    is_used = (fit.coefficients != 0) & (library.fixed == 0)  # `fixed` holds the known coefficients
    # A term's complexity is as a rule its degree. A term that the user has named counts as linear.
    is_linear, state = library.complexity <= 1, library.dominant_state(rate_sizes)
    # How many of its standard deviations each row's state travels in the longest unbroken stretch of data.
    # Dividing by `rate_units` gives the rates of the standardised states.
    distance = (discretisation.mesh.longest_duration * rate_sizes / discretisation.dynamics.rate_units)[state]
    # Over that distance a tiny linear term may add up to a visible effect, as a slight damping does.
    accumulates = is_linear & (contributions * distance[:, None] > SMALL_FRACTION)
    least = np.where(accumulates, 0.0, SOLVER_ACCURACY)
    if fit.noise_kinds & ABSORBING_KINDS:  # process noise, or autocorrelated measurement noise
        least[:, ~is_linear] = MEASUREMENT_ACCURACY

    # A self term is a state's own growth, decay or damping.
    is_doubtful = is_used & (contributions < SMALL_FRACTION) & ~(accumulates & library.is_self_term)
    if systematic_residual is None or (contributions < least)[is_used].any() or not is_doubtful.any():
        return least
    is_tiny = is_doubtful & (contributions < SOLVER_ACCURACY)
    if is_tiny.any():  # such a term is only kept for accumulating, so it has to show in the samples
        least[is_tiny & (_effects_on_samples(discretisation, fit) < MEASUREMENT_ACCURACY)] = SOLVER_ACCURACY
    # Against a systematic residual every term is significant, so a doubtful term has to contribute more than
    # the law leaves unexplained.
    return np.where(is_doubtful, np.fmax(least, systematic_residual()[state, None]), least)


def _effects_on_samples(discretisation: Discretisation, fit: Fit) -> Array:
    """Return by how much the fit would miss the standardised samples without each term (rows, terms).

    An error of that size in every sample has a chi-square equal to the term's Wald statistic.
    """
    filtered, support = filter_fit(discretisation, fit), list(fit.support)
    # The support indexes the estimated coefficients. The root's row norms are their standard errors.
    z = fit.coefficients.flat[support] / np.linalg.norm(filtered.covariance_root[: len(support)], axis=1)
    effects = np.zeros(fit.coefficients.shape)
    effects.flat[support] = np.abs(z) / np.sqrt(np.sum(1 / filtered.error_variances))
    return effects
