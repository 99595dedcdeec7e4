"""Regressions of the Kalman filter's innovations on forces, which are additions to an equation's right side.

A law is a system of ODEs with a given set of terms, and θ is its estimated coefficients and nonlinear
parameters. Its path is the fitted trajectory, at the 3 collocation stages of each interval of a mesh in time.
The standardised innovations are linear in a force, so one pass of the filter gives the deviance, -2 log
likelihood, of the law with any combination of many forces added.

That deviance is only a true one if a force does not depend on the samples that it helps to predict. With
process noise the path follows those samples: x(t) - x(t - τ) on the path would "explain" the very noise. So
forces are computed from the filter's estimates, which use earlier samples alone, as in a pseudo-linear
regression (Ljung, "System Identification", 1999, section 7.5).
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.capabilities import ForceRegression, PastPath
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.latent import filter_fit
from mfsindy.likelihood.kalman.noise import CORRELATION_TIME, GROWING, PROCESS, RELATIVE, SLOW, WHITE, Noise
from mfsindy.tuning import KALMAN_ABSORBING_NOISE_FACTORS


def past_path(discretisation: Discretisation, fit: Fit) -> PastPath:
    """Return the variables and parameters at the stages, with the states as earlier samples show them."""
    mesh, dynamics, library = discretisation.mesh, discretisation.dynamics, discretisation.problem.library
    path, filtered = fit.latent.path, filter_fit(discretisation, fit)
    if filtered.impulse_variances.any():  # without process noise, the path is a solution of the law
        path = path + _deviations_from_path(filtered)
    names = map(Symbol, library.variables.axes + library.variables.inputs)
    symbols = [*dynamics.symbols, *names, *(parameter.symbol for parameter in library.parameters)]
    values = dynamics.evaluator(path, fit.parameters).matrix(symbols).reshape(len(symbols), -1)
    return PastPath(dict(zip(symbols, values)), np.repeat(mesh.segment, 3))


def _deviations_from_path(filtered: Filtered) -> Array:
    """Return the filter's estimate less the path (nodes, 3, components), from earlier samples alone."""
    kalman, discretisation = filtered.filter, filtered.discretisation
    mesh, components = discretisation.mesh, filtered.linearised.path.shape[2]
    predicted = np.empty((len(mesh), kalman.size, 1))
    intercepts = filtered.linearised.intercepts[:, :, -1:].copy()
    innovations = kalman.innovations(filtered.residuals[:, None].copy(), intercepts, means=predicted)
    updated = predicted[:, :, 0].copy()
    np.add.at(updated, discretisation.sample_node, kalman.K * innovations * np.sqrt(kalman.F)[:, None])
    # An interval leads from the updated estimate at one node to the prediction at the next.
    stages = mesh.scheme.stages[:, None]
    between = (1 - stages) * np.roll(updated, 1, 0)[:, None] + stages * predicted[:, None, :, 0]
    return np.where(mesh.is_first[:, None, None], updated[:, None], between)[:, :, :components]


def regressions(
    discretisation: Discretisation, fit: Fit, row: int, forces: Array
) -> Iterator[ForceRegression]:
    """Yield the regressions on forces (forces, nodes·3), under the fit's noise and then with less of it."""
    at_fit = filter_fit(discretisation, fit)
    linearised = at_fit.linearised
    by_node = np.ascontiguousarray(forces.T).reshape(len(discretisation.mesh), 3, -1)
    intercepts = linearised.force_intercepts(row, by_node)
    elsewhere = tuple(i for i in fit.support if i // fit.coefficients.shape[1] != row)
    of_others = replace(fit, support=elsewhere).estimated_indices(discretisation.problem)
    others = np.flatnonzero(np.isin(linearised.chosen_indices, of_others))
    for noise in [None, *_with_less_absorbing_noise(discretisation, at_fit.noise, row)]:
        with suppress(Breakdown):
            filtered = at_fit if noise is None else Filtered(linearised, noise)
            columns, samples = filtered.filter.innovations_of_intercepts(intercepts), len(filtered.residuals)
            root = filtered.covariance_root  # the bias is the regression of the forces on the columns of θ
            bias = root @ (root.T @ (filtered.whitened_columns[:, :-1].T @ columns))
            # Integrate out the estimates of the other equations, by projecting their columns out.
            rows = np.vstack([filtered.whitened_columns, linearised.prior_and_damping_rows])
            basis, upper = np.linalg.qr(rows[:, others])
            design = np.pad(columns, ((0, len(rows) - samples), (0, 0)))
            design -= basis @ (basis[:samples].T @ columns)
            response = rows[:, -1] - basis @ (basis.T @ rows[:, -1])
            log_determinant = (
                filtered.deviance - filtered.sum_of_squares + 2 * np.log(np.abs(upper.diagonal())).sum()
            )
            freedom = max(samples - len(others) - discretisation.start_prior.free_count, 1)
            yield ForceRegression(design, response, freedom, float(log_determinant), bias)


def _with_less_absorbing_noise(discretisation: Discretisation, noise: Noise, state: int) -> Iterator[Noise]:
    """Yield the noise with ever less of one state's slow noise and process noise, if it has any.

    Under a wrong law those can take the white noise's place, so that is raised to what the surrogate has
    found.
    """
    if not noise.values[[SLOW, PROCESS, GROWING], state].any():
        return
    for factor in KALMAN_ABSORBING_NOISE_FACTORS:
        values = noise.values.copy()
        values[[SLOW, PROCESS, GROWING], state] *= factor
        values[CORRELATION_TIME, state] *= factor > 0
        values[WHITE, state] += max(
            discretisation.problem.noise[0, state] ** 2 - values[[WHITE, RELATIVE], state].sum(), 0
        )
        yield replace(noise, values=values)
