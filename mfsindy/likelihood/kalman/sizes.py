"""How large a series' terms are, and which are too small to be told from errors of measurement."""

from collections.abc import Callable

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, TermSizes
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.newton import filtered_at
from mfsindy.likelihood.quadratic import column_norms, qr_factor
from mfsindy.model.measurement.noise_model import ABSORBING_KINDS
from mfsindy.tuning import INSTRUMENT_ACCURACY, SMALL_FRACTION, SOLVER_ACCURACY


def term_sizes(grid: Discretisation, fit: Fit) -> TermSizes:
    """At the nodes, with the inputs at their sampled values. Each node counts alike, however uneven."""
    rates, path = grid.rates, fit.latent.path
    held = rates.inputs(dict.fromkeys(grid.holds, "held"))
    columns = rates.at_nodes(rates.evaluator(path, fit.parameters, held))
    lengths, paces = column_norms(columns), grid.paces_of(path)
    paces = paces[grid.problem.library.dominant_state(paces)]
    return TermSizes(qr_factor(columns / lengths) * lengths / np.sqrt(len(columns)), paces)


def resolution(grid: Discretisation, fit: Fit, shares: Array, patterned: Callable[[], Array] | None) -> Array:
    """For a true fit, `patterned` gives the shares (equations,) of its remainder if that is not random."""
    library, used = grid.problem.library, (fit.coefficients != 0) & (grid.problem.library.fixed == 0)
    linear, state = library.complexity <= 1, library.dominant_state(grid.paces)
    turns = (grid.mesh.longest * grid.paces / grid.rates.lhs_units)[state]
    may_add_up = linear & (shares * turns[:, None] > SMALL_FRACTION)  # as a slight damping does
    least = np.where(may_add_up, 0.0, SOLVER_ACCURACY)
    if fit.noise_kinds & ABSORBING_KINDS:
        least[:, ~linear] = INSTRUMENT_ACCURACY
    doubtful = used & (shares < SMALL_FRACTION) & ~(may_add_up & library.is_self_term)
    if patterned is None or (shares < least)[used].any() or not doubtful.any():
        return least
    if (tiny := doubtful & (shares < SOLVER_ACCURACY)).any():
        least[tiny & (_effects(grid, fit) < INSTRUMENT_ACCURACY)] = SOLVER_ACCURACY
    # Against a remainder with a pattern, every term is significant. It has to explain more than it leaves.
    return np.where(doubtful, np.fmax(least, patterned()[state, None]), least)


def _effects(grid: Discretisation, fit: Fit) -> Array:
    """(equations, terms): by what share of the states the fit would miss the samples without each."""
    filtered, effects = filtered_at(grid, fit), np.zeros(fit.coefficients.shape)
    errors = np.linalg.norm(filtered.spread[: len(fit.support)], axis=1)
    deviations = fit.coefficients.flat[list(fit.support)] / errors
    effects.flat[list(fit.support)] = np.abs(deviations) / np.sqrt(np.sum(1 / filtered.own_variance))
    return effects
