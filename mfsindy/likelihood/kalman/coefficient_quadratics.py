"""Quadratic approximations of the deviance in the coefficients, on which the search ranks other laws.

Near a fit, the Kalman filter's standardised innovations are linear in a step of the coefficients. So one pass
of the filter, with a column for each candidate term, gives a least-squares problem that holds every law among
them. A term enters only by its values along the fitted path, so it need not be in the library.
"""

from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.capabilities import TrialQuadratic
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.latent import filter_fit
from mfsindy.likelihood.kalman.linearised import Linearised
from mfsindy.likelihood.kalman.noise import GROWING, PROCESS
from mfsindy.likelihood.quadratic import Quadratic, profile_out, qr_factor
from mfsindy.model.terms.evaluation import zero_where_undefined


def library_quadratic(discretisation: Discretisation, fit: Fit, chosen: Array, refitted: Array) -> Quadratic:
    """Return the quadratic in the `chosen` flattened coefficients, with `refitted` parameters profiled."""
    problem = discretisation.problem
    parameters = fit.coefficients.size + problem.layout.indices(refitted)
    filtered = filter_fit(discretisation, fit, np.r_[chosen, parameters])
    rows = profile_out(filtered.quadratic_rows(), len(chosen))
    root = np.zeros((len(chosen), fit.coefficients.size))
    root[:, chosen] = rows[:, :-1]
    # The rows are for a step from the fit, and the quadratic is in the coefficients themselves.
    target = rows[:, -1] + root @ (fit.coefficients - problem.library.fixed).ravel()
    return Quadratic.of(root, target, filtered.minimum(filtered.logdet_gradient))


def trial_quadratics(
    discretisation: Discretisation, fit: Fit, row: int, columns: Array
) -> list[TrialQuadratic]:
    """Return the quadratic in one row's free coefficients and those of further terms (terms, nodes·3).

    The other rows' values are profiled out. The first quadratic is under the fit's noise. If that has process
    noise on a state that the row changes, a second one is without it.
    """
    library, layout = discretisation.problem.library, discretisation.problem.layout
    others = [i for i in fit.support if i // len(library.terms) != row]
    parameters = fit.coefficients.size + layout.indices(library.parameters_of(others))
    profiled = np.r_[others, parameters].astype(int)
    linearised = Linearised(discretisation, fit.latent.path, fit.coefficients, fit.parameters, profiled)

    free, stoichiometry = np.flatnonzero(library.free[row]), library.stoichiometry[row]
    changed_states = np.flatnonzero(stoichiometry).tolist()
    free_terms = zero_where_undefined(discretisation.dynamics.term_values(linearised.evaluate, free))
    terms = np.vstack([free_terms, columns.reshape(-1, *free_terms.shape[1:])])
    forces = np.ascontiguousarray(np.moveaxis(terms, 0, 2))
    intercepts = np.asarray(
        sum(stoichiometry[e] * linearised.force_intercepts(e, forces) for e in changed_states)
    )

    noises, values = [fit.latent.noise], fit.latent.noise.values.copy()
    values[np.ix_([PROCESS, GROWING], changed_states)] = 0
    if (values != fit.latent.noise.values).any():
        noises.append(replace(fit.latent.noise, values=values))
    return [
        _trial_quadratic(Filtered(linearised, x), intercepts, fit.coefficients[row, free]) for x in noises
    ]


def _trial_quadratic(filtered: Filtered, intercepts: Array, coefficients: Array) -> TrialQuadratic:
    """Return the quadratic for terms with these intercepts. The first of them have these coefficients now."""
    profiled, samples = len(filtered.linearised.chosen), len(filtered.whitened)
    of_terms = filtered.filter.innovations_of_intercepts(intercepts)
    rows = np.hstack([filtered.whitened[:, :-1], of_terms, filtered.whitened[:, -1:]])
    extra_rows = np.insert(filtered.linearised.extra_rows, [profiled] * of_terms.shape[1], 0, axis=1)
    upper = qr_factor(np.vstack([rows, extra_rows]))
    rank = min(len(upper) - 1, samples + profiled)  # with few samples, the last rows are empty
    root = upper[profiled:rank, profiled:-1]
    target = upper[profiled:rank, -1] + root[:, : len(coefficients)] @ coefficients
    constant = float(np.sum(upper[rank:, -1] ** 2))
    return TrialQuadratic(root, target, constant, samples, filtered.deviance - filtered.sum_of_squares)
