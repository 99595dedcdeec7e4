"""Fits in which fidelity levels are pooled: the lower levels' samples measure the top level's states.

The states obey an ODE, whose coefficients and nonlinear parameters a `Fit` holds, with its trajectory and its
noise. A level is a data set of one accuracy. The top level is the most accurate, and the lower ones are
cheaper. Pooling is compared with other assumptions by the deviance (-2 log likelihood) of the top level's
samples given the others,

    -2 log p(top | lower) = deviance of all samples - deviance of the lower levels' samples.

A `Discretisation` has a `record` of samples, made by `tabulate`, a mesh of times, and a first trajectory
on that mesh, the reference path. Its `holds` are the rules for interpolating inputs. A `Filtered` is one pass
of the Kalman filter over the samples. Each quantity at each level is a channel, with a column in the table of
noise parameters, `noise.values`. The rows WHITE, RELATIVE, SLOW and CORRELATION_TIME of that table describe
the measurement noise.
"""

from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.calibration import with_perturbed_calibrations
from mfsindy.likelihood.kalman import noise_selection
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.gauss_newton import maximise_likelihood
from mfsindy.likelihood.kalman.latent import PathAndNoise, filter_fit
from mfsindy.likelihood.kalman.noise import CORRELATION_TIME, RELATIVE, SLOW, WHITE
from mfsindy.likelihood.kalman.tabulation import tabulate
from mfsindy.likelihood.problem import Problem
from mfsindy.tuning import KALMAN_CALIBRATION_FIT_STEPS, KALMAN_UNINFORMATIVE_VARIANCE


def pool_levels(discretisation: Discretisation, problem: Problem, fit: Fit) -> tuple[Discretisation, Fit]:
    """Return a discretisation with the samples of the problem's lower levels too, and a start on it."""
    problem = problem.with_lower_samples_added(problem.lower_levels)
    pooled = Discretisation.of(problem, tabulate(problem), discretisation.holds, discretisation.units)
    # The start has the fit's coefficients and noise, extended to the new channels, on the reference path.
    latent = PathAndNoise(
        pooled.reference_path, noise_selection.noise_for_other_samples(pooled, fit.latent.noise)
    )
    return pooled, replace(fit, latent=latent)


def lower_levels_deviance(discretisation: Discretisation, fit: Fit) -> float:
    """Return the deviance of the lower levels' samples alone, at the coefficients that suit them.

    The top level's samples are given so large a variance that they say nothing. The logarithms of their
    variances are then taken off the deviance again.
    """
    filtered = filter_fit(discretisation, fit)
    top_channels = len(discretisation.problem.state_scale)  # they come first, one for each quantity
    values = filtered.noise.values.copy()
    values[WHITE, :top_channels] = KALMAN_UNINFORMATIVE_VARIANCE
    values[[RELATIVE, SLOW, CORRELATION_TIME], :top_channels] = 0
    lower = Filtered(filtered.linearised, replace(filtered.noise, values=values))
    # H holds the variances of the samples' errors. `minimum_deviance` is the deviance after a least-squares
    # step of the coefficients, for which log det Cov(samples) is taken not to depend on them.
    of_top_level = np.log(lower.filter.H[discretisation.record.samples.channel < top_channels]).sum()
    return lower.minimum_deviance(lower.constant_log_determinant) - float(of_top_level)


def calibration_errors(discretisation: Discretisation, fit: Fit) -> list[Array]:
    """Return how the estimates move if a lower level's calibration is off by one standard error.

    A calibration is the scale and the offset that convert a level's readings to the top level's units. Each
    result is a change of the estimated coefficients and nonlinear parameters.
    """
    problem = discretisation.problem
    if not problem.sharing.pooled:
        return []
    errors = []
    for levels in with_perturbed_calibrations(problem.lower_levels):
        perturbed = replace(discretisation, record=tabulate(problem.with_lower_samples_added(levels)))
        refitted = maximise_likelihood(perturbed, fit, KALMAN_CALIBRATION_FIT_STEPS)
        errors.append((refitted.theta - fit.theta)[fit.estimated_indices(problem)])
    return errors
