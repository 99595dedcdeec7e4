"""How large a series' terms are, and which are too small to be told from errors of measurement."""

from collections.abc import Callable

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, TermSizes
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.newton import filtered_at
from mfsindy.likelihood.quadratic import norms, triangle
from mfsindy.model.measurement.noise_model import SLACK
from mfsindy.tuning import FINEST_MEASURED_SHARE, FINEST_SHARE, SMALL_SHARE


def term_sizes(grid: Discretisation, fit: Fit) -> TermSizes:
    """At the nodes, with the inputs at their sampled values. Each node counts alike, however uneven."""
    rates, path = grid.rates, fit.latent.path
    held = rates.inputs(dict.fromkeys(grid.holds, "held"))
    columns = rates.at_nodes(rates.evaluator(path, fit.numbers, held))
    lengths, paces = norms(columns), grid.paces_of(path)
    paces = paces[grid.problem.library.most_moved(paces)]
    return TermSizes(triangle(columns / lengths) * lengths / np.sqrt(len(columns)), paces)


def unresolved(grid: Discretisation, fit: Fit, shares: Array, patterned: Callable[[], Array] | None) -> Array:
    """For a true fit, `patterned` gives the shares (equations,) of its remainder if that is not random."""
    library, used = grid.problem.library, (fit.coefficients != 0) & (grid.problem.library.fixed == 0)
    linear, state = library.complexity <= 1, library.most_moved(grid.paces)
    turns = (grid.mesh.longest * grid.paces / grid.rates.lhs_units)[state]
    may_add_up = linear & (shares * turns[:, None] > SMALL_SHARE)  # as a slight damping does
    small = (shares < FINEST_SHARE) & ~may_add_up
    small |= (shares < FINEST_MEASURED_SHARE) & ~linear & bool(fit.kinds & SLACK)
    doubtful = used & (shares < SMALL_SHARE) & ~(may_add_up & library.own)
    if patterned is None or small[used].any() or not doubtful.any():
        return small
    if (tiny := doubtful & (shares < FINEST_SHARE)).any():
        small |= tiny & (_effects(grid, fit) < FINEST_MEASURED_SHARE)
    # Against a remainder with a pattern, every term is significant. It has to explain more than it leaves.
    return small | (doubtful & (shares < patterned()[state, None]))


def _effects(grid: Discretisation, fit: Fit) -> Array:
    """(equations, terms): by what share of the states the fit would miss the samples without each."""
    filtered, effects = filtered_at(grid, fit), np.zeros(fit.coefficients.shape)
    errors = np.linalg.norm(filtered.spread[: len(fit.support)], axis=1)
    deviations = fit.coefficients.flat[list(fit.support)] / errors
    effects.flat[list(fit.support)] = np.abs(deviations) / np.sqrt(np.sum(1 / filtered.own_variance))
    return effects
