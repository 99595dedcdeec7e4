"""Quadratic approximations of the deviance in the coefficients, on which the search ranks other laws.

A law is a system of ODEs with a given set of terms. Its coefficients c are an array (rows, terms) over the
library, the list of all terms. A row is an equation, or a flow that changes several states in the proportions
of its stoichiometry, as a reaction does. A coefficient is free if the search may choose it, and fixed if it
is known. The deviance is -2 log likelihood, with the states integrated out.

Near a fit, the Kalman filter's standardised innovations are linear in a step of c. So one pass of the filter
(a `Filtered`), with a column for each term, gives

    deviance ≈ constant + |response - design c|²

for every law that is made of those terms. A term enters only by its values along the fitted trajectory, the
path, so it need not be in the library. Those values are taken at the 3 collocation stages of each interval of
the mesh in time, which has one interval for each node.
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
    """Return the quadratic in the flattened coefficients with the indices `chosen`.

    The nonlinear parameters with the indices `refitted` are profiled out.
    """
    problem = discretisation.problem
    parameters = fit.coefficients.size + problem.parameter_layout.positions_of(refitted)
    filtered = filter_fit(discretisation, fit, np.r_[chosen, parameters])
    for_step = profile_out(filtered.quadratic_rows(), kept=len(chosen))  # [design | response]
    design = np.zeros((len(chosen), fit.coefficients.size))
    design[:, chosen] = for_step[:, :-1]
    # The unknown of `for_step` is a step from the fit. Change it to the coefficients less the fixed ones.
    response = for_step[:, -1] + design @ (fit.coefficients - problem.library.fixed).ravel()
    # The constant is the deviance after the best step, which allows for the gradient of the deviance's
    # log determinant.
    return Quadratic.of(design, response, constant=filtered.minimum_deviance(filtered.logdet_gradient))


def trial_quadratics(
    discretisation: Discretisation, fit: Fit, row: int, columns: Array
) -> list[TrialQuadratic]:
    """Return quadratics in one row's free coefficients, followed by the coefficients of further terms.

    `columns` (terms, nodes·3) are the further terms' values on the path. The other rows' coefficients and
    parameters are profiled out. The first quadratic is under the fit's noise. If the fit has process noise on
    a state that the row changes, a second quadratic is without that process noise.
    """
    library, layout = discretisation.problem.library, discretisation.problem.parameter_layout
    others = [i for i in fit.support if i // len(library.terms) != row]  # estimated in other rows
    parameters = fit.coefficients.size + layout.positions_of(library.parameters_of(others))
    profiled = np.r_[others, parameters].astype(int)
    linearised = Linearised(discretisation, fit.latent.path, fit.coefficients, fit.parameters, profiled)

    free, stoichiometry = np.flatnonzero(library.free[row]), library.stoichiometry[row]
    changed_states = np.flatnonzero(stoichiometry).tolist()
    free_terms = zero_where_undefined(discretisation.dynamics.term_values(linearised.evaluate, free))
    terms = np.vstack([free_terms, columns.reshape(-1, *free_terms.shape[1:])])
    forces = np.ascontiguousarray(np.moveaxis(terms, 0, 2))
    # What each term adds to the filter's state equation at each node, summed over the row's states.
    intercepts = np.asarray(
        sum(stoichiometry[e] * linearised.force_intercepts(e, forces) for e in changed_states)
    )

    # The noise's `values` are a table with a column for each state. PROCESS and GROWING index the
    # variances of constant process noise, and of process noise that grows with the state.
    noises, values = [fit.latent.noise], fit.latent.noise.values.copy()
    values[np.ix_([PROCESS, GROWING], changed_states)] = 0
    if (values != fit.latent.noise.values).any():
        noises.append(replace(fit.latent.noise, values=values))
    return [
        _trial_quadratic(Filtered(linearised, noise), intercepts, fit.coefficients[row, free])
        for noise in noises
    ]


def _trial_quadratic(filtered: Filtered, intercepts: Array, coefficients: Array) -> TrialQuadratic:
    """Return the quadratic for terms that add these intercepts to the filter's state equation.

    The leading terms are the row's free ones, whose present values are `coefficients`.
    """
    profiled, samples = len(filtered.linearised.chosen_indices), len(filtered.whitened_columns)
    of_terms = filtered.filter.innovations_of_intercepts(intercepts)
    # The columns are the profiled unknowns, the terms, and last the standardised innovations. The matrix's
    # extra rows (damping, priors, samples that are not in memory) get zeros for the terms.
    of_samples = np.hstack([filtered.whitened_columns[:, :-1], of_terms, filtered.whitened_columns[:, -1:]])
    extra_rows = np.insert(
        filtered.linearised.prior_and_damping_rows, [profiled] * of_terms.shape[1], 0, axis=1
    )
    upper = qr_factor(np.vstack([of_samples, extra_rows]))
    rank = min(len(upper) - 1, samples + profiled)  # with few samples, `upper` ends in zeros
    design = upper[profiled:rank, profiled:-1]
    response = upper[profiled:rank, -1] + design[:, : len(coefficients)] @ coefficients
    constant = float(np.sum(upper[rank:, -1] ** 2))
    log_determinant = filtered.deviance - filtered.sum_of_squares
    return TrialQuadratic(design, response, constant, samples, log_determinant)
