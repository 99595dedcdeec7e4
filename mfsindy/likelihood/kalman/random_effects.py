"""Nonlinear parameters that differ from run to run, as the random effects of a mixed model.

A run is one experiment. The values of such a parameter in m runs are drawn from a normal population with an
unknown mean and the standard deviation τ. They are taken in logarithms if all have one sign, and else
relative to their size. The mean drops out of their m - 1 orthonormal contrasts d, so the population adds
|d/τ|² to the sum of squares in the deviance, -2 log likelihood. The contrasts are integrated out by Laplace's
approximation, and τ has a flat prior.

In this module `parameters` is a fit's vector of nonlinear parameters, which also holds each τ, and `layout`
says where each stands in that vector. `estimated` indexes the entries that Gauss-Newton moves, and `root` is
a matrix for which root rootᵀ is the covariance of those entries.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from mfsindy.data.observations import Array
from mfsindy.model.parameters import ParameterLayout
from mfsindy.tuning import SERIES_POPULATION_DEVIATION_RANGE


class _Population(NamedTuple):
    tau_index: int  # in the parameters
    contrasts: Array  # (runs - 1,)
    jacobian: Array  # (runs - 1, estimated) the contrasts' derivatives in the estimated parameters


def _populations(layout: ParameterLayout, parameters: Array, estimated: Array) -> list[_Population]:
    """Return the populations whose values are estimated."""
    populations = []
    for indices, tau_index in layout.random_effects:
        if indices[0] not in estimated:
            continue
        values, basis = parameters[indices], helmert(len(indices))
        if (values * values[0] > 0).all():
            contrasts, jacobian = basis @ np.log(np.abs(values)), basis / values
        else:
            size = layout.magnitudes(parameters)[indices].max()
            contrasts, jacobian = basis @ values / size, basis / size
        populations.append(_Population(tau_index, contrasts, jacobian @ (indices[:, None] == estimated)))
    return populations


def prior_rows(layout: ParameterLayout, parameters: Array, estimated: Array) -> Array:
    """Return the rows [A | b] for which |b - A δ|² is Σ |d/τ|² after a step δ of the estimated parameters."""
    rows = [
        np.c_[population.jacobian, -population.contrasts] / parameters[population.tau_index]
        for population in _populations(layout, parameters, estimated)
    ]
    return np.vstack([np.zeros((0, len(estimated) + 1)), *rows])


def integrate_out(
    layout: ParameterLayout, parameters: Array, estimated: Array, root: Array
) -> tuple[float, Array]:
    """Return what integrating over the contrasts adds to the deviance, and the directions integrated over.

    The addition is -log det Cov(d/τ) - 2 Σ log τ, where the last term makes the prior flat in τ and not in
    log τ. The directions are an orthonormal basis B, for which root B is a square root of the part of the
    covariance that the contrasts account for.
    """
    populations = _populations(layout, parameters, estimated)
    if not populations:
        return 0.0, np.zeros((root.shape[1], 0))
    taus = [parameters[population.tau_index] for population in populations]
    roots = [population.jacobian @ root / tau for population, tau in zip(populations, taus)]
    basis, upper = np.linalg.qr(np.vstack(roots).T)
    return float(-2 * np.log([*np.abs(upper.diagonal()), *taus]).sum()), basis


def update_standard_deviations(
    layout: ParameterLayout, parameters: Array, estimated: Array, root: Array
) -> Array:
    """Return the parameters after a step of expectation-maximisation in each τ: τ² = E|d|²/(m - 2)."""
    updated = parameters.copy()
    for tau_index, contrasts, jacobian in _populations(layout, parameters, estimated):
        expected_square = contrasts @ contrasts + np.sum((jacobian @ root) ** 2)
        tau = np.sqrt(expected_square / max(layout.runs - 2, 1e-9))
        updated[tau_index] = np.clip(tau, *SERIES_POPULATION_DEVIATION_RANGE)
    return updated
