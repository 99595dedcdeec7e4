"""The gradient and the curvature of the deviance in the logarithms of the noise's parameters.

The deviance is -2 log likelihood, and a `Filtered` is the pass of the Kalman filter that gives it. The
parameters are a table, `noise.values`, with a column for each channel (a quantity in one data set) and these
rows. A sample's independent error has the variance WHITE + RELATIVE·x², its autocorrelated (slow) error has
the variance SLOW and a CORRELATION_TIME, and process noise adds the variance PROCESS + GROWING·x² in unit
time. x² is the quantity's square over its mean square. The active parameters are those that are not zero.

Let Σ be the covariance of all residuals y, Σⱼ its derivative in the logarithm of parameter j, and u = Σ⁻¹ y.
Then

    gradient[j]     = tr(Σ⁻¹ Σⱼ) - uᵀ Σⱼ u
    curvature[i, j] = (Σᵢ u)ᵀ Σ⁻¹ (Σⱼ u)

The gradient is the expected value of a sum of squares less its observed value, and the smoother gives both
(Koopman and Shephard 1992). The curvature is the average information (Gilmour, Thompson and Cullis 1995). For
a variance, Σⱼ u is what the posterior mean of that noise adds to the samples, and a pass of the filter over
these columns applies Σ⁻¹. The expected sum of squares of a variance is also its effective degrees of freedom:
about the number of samples whose residuals this noise explains.

The smoother's adjoints are u for the samples and r for the state's disturbance at each node (point in time),
with the variances D and N. An adjoint times its disturbance's variance is that disturbance's posterior mean.
Process noise acts as independent impulses at the three collocation stages between two nodes.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.compilation import compiled
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.noise import CORRELATION_TIME, GROWING, PROCESS, RELATIVE, SLOW, WHITE
from mfsindy.tuning import ABSORBING_NOISE_PRIOR_MEAN, KALMAN_CORRELATION_TIME_FINITE_DIFFERENCE


class NoiseDerivatives(NamedTuple):
    """Arrays over the active parameters, in the order of `Noise.values` flattened."""

    gradient: Array
    curvature: Array
    degrees_of_freedom: Array  # the larger of expected and observed squares; inf for a correlation time


def noise_derivatives(filtered: Filtered, step: Array) -> NoiseDerivatives:
    """Return the derivatives of the deviance, once the ODE's own coefficients have taken this step."""
    parts = _DerivativeParts(filtered, step)
    expected, observed, active = parts.expected, parts.observed, parts.active
    gradient = expected - observed
    gradient[CORRELATION_TIME] = parts.correlation_time_gradient
    # Far from its best value, a variance is better multiplied by observed/expected than moved by Newton's
    # step. With this factor on the curvature the step does just that, and near the best value it is 1.
    factors = exprel(np.log((expected.clip(1e-12) / observed.clip(1e-12))[active]))
    whitened = filtered.filter.innovations(parts.sample_columns, parts.intercept_columns) * np.sqrt(factors)
    degrees_of_freedom = np.maximum(expected, observed).clip(1e-12)
    degrees_of_freedom[CORRELATION_TIME] = np.inf
    return NoiseDerivatives(gradient[active], whitened.T @ whitened, degrees_of_freedom[active])


def noise_degrees_of_freedom(filtered: Filtered) -> Array:
    """Return the effective degrees of freedom of each parameter in the table, or zero if it is inactive."""
    least_squares_step = filtered.best_step(filtered.constant_log_determinant)
    derivatives = noise_derivatives(filtered, least_squares_step)
    degrees_of_freedom = np.zeros(filtered.noise.values.shape)
    degrees_of_freedom[filtered.noise.values > 0] = derivatives.degrees_of_freedom
    return degrees_of_freedom


class _DerivativeParts:
    """The two sums of squares and the columns Σⱼ u, gathered over the kinds of noise."""

    def __init__(self, filtered: Filtered, step: Array) -> None:
        self._filtered, self._values = filtered, filtered.noise.values
        self._state, self._u, self._r = filtered.smooth(step)
        nodes, _, components = filtered.linearised.path.shape  # of the fitted trajectory
        self.active = self._values > 0
        self._column = np.cumsum(self.active).reshape(self.active.shape) - 1  # of each active parameter
        # In the shape of the table. The expected squares include the derivatives of the exponential priors
        # on the standard deviations of slow noise (whose mean is ABSORBING_NOISE_PRIOR_MEAN) and of process
        # noise.
        self.expected, self.observed = np.zeros((2, *self._values.shape))
        self.correlation_time_gradient = np.zeros(self._values.shape[1])
        # Measurement noise enters the filter through the samples, and process noise through the intercepts
        # of the state equation.
        self.sample_columns = np.zeros((len(self._u), self.active.sum()))
        self.intercept_columns = np.zeros((nodes, components, self.active.sum()))
        self._add_independent_errors()
        if self.active[[PROCESS, GROWING]].any():
            self._add_process_noise()
        if len(filtered.slow_channels):
            self._add_slow_noise_gradient()
            self._add_slow_noise_columns()

    def _add_independent_errors(self) -> None:
        discretisation, u = self._filtered.discretisation, self._u
        samples, channel_count = discretisation.record.samples, self._values.shape[1]
        # In the marginal D and N, the ODE's random effects (values that differ by experiment) are integrated
        # out.
        D = self._filtered.marginal_adjoint_variances.of_samples
        # A sample's variance factor is 1/(the readings averaged in it · its weight). Weights other than one
        # come from heavy-tailed noise, or from a noise level that differs by experiment.
        white_factors = self._filtered.variance_factors * (samples.censored == 0)
        for row, factors in (WHITE, white_factors), (RELATIVE, white_factors * discretisation.sample_squares):
            if self.active[row].any():
                variances = self._values[row, samples.channel] * factors
                self.expected[row] = np.bincount(samples.channel, variances * D, channel_count)
                self.observed[row] = np.bincount(samples.channel, variances * (u * u), channel_count)
                self.sample_columns[np.arange(len(u)), self._column[row, samples.channel]] += variances * u

    def _add_process_noise(self) -> None:
        filtered, discretisation = self._filtered, self._filtered.discretisation
        responses, N = filtered.linearised.impulse_responses, filtered.marginal_adjoint_variances.of_nodes
        # Process noise enters as impulses within each time step, and `responses` holds their linear effect on
        # the state at its end. Equation e has column e of the table, and drives the component first_driven +
        # e of the state vector: in an ODE of second order, the states come before their time derivatives.
        first_driven, states = (
            discretisation.dynamics.first_driven_component,
            discretisation.dynamics.state_count,
        )
        adjoints = responses.impulse_adjoints(self._r)[:, :, first_driven:]
        adjoint_variances = responses.impulse_adjoint_variances(N)[:, :, first_driven:]
        unit_variances = discretisation.unit_impulse_variances
        for row, factors in (
            (PROCESS, unit_variances),
            (GROWING, unit_variances * discretisation.state_squares),
        ):
            equations = np.flatnonzero(self.active[row])
            if len(equations):
                variances = self._values[row, :states] * factors
                self.expected[row, :states] = (variances * adjoint_variances).sum((0, 1))
                self.observed[row, :states] = (variances * adjoints**2).sum((0, 1))
                # How each equation's posterior mean impulses, negated, change the state at the next node.
                columns = np.empty((*self.intercept_columns.shape[:2], len(equations)))
                responses.fill_end_changes(
                    -variances * adjoints, equations, first_driven + equations, columns
                )
                self.intercept_columns[:, :, self._column[row, equations]] = columns
        process_stds = np.sqrt(self._values[[PROCESS, GROWING]])
        self.expected[[PROCESS, GROWING]] += process_stds / filtered.noise.process_prior_mean

    def _add_slow_noise_gradient(self) -> None:
        filtered, channels = self._filtered, self._filtered.slow_channels
        d, N = filtered.linearised.path.shape[2], filtered.filter.adjoint_variances.of_nodes
        # The slow errors follow the d components of the state vector. `slow_noise_variances` are the
        # variances of their disturbances, and `slow_lags` the intervals' lengths in correlation times.
        entries = d + np.arange(len(channels))  # in the filter's state
        slow_N, slow_r = N[:, entries, entries], self._r[:, entries]
        self.expected[SLOW, channels] = (filtered.slow_noise_variances * slow_N).sum(0)
        self.observed[SLOW, channels] = (filtered.slow_noise_variances * slow_r**2).sum(0)
        self.expected[SLOW] += np.sqrt(self._values[SLOW]) / ABSORBING_NOISE_PRIOR_MEAN
        # A correlation time acts through both the decay exp(-lag) and the disturbance's variance.
        # P is the predicted covariance of the filter's state.
        NP = np.einsum("kij,kij->ki", N[:, d:], filtered.filter.predicted[:, d:])
        by_node = NP - slow_r * self._state[:, d:] - self._values[SLOW, channels] * (slow_N - slow_r**2)
        self.correlation_time_gradient[channels] = 2 * (filtered.slow_lags * by_node).sum(0)

    def _add_slow_noise_columns(self) -> None:
        discretisation, channels = self._filtered.discretisation, self._filtered.slow_channels
        node, channel = discretisation.sample_node, discretisation.record.samples.channel
        nodes, channel_count = len(discretisation.mesh), self._values.shape[1]
        u_by_node = np.bincount(node * channel_count + channel, self._u, nodes * channel_count)
        u_by_node = np.ascontiguousarray(u_by_node.reshape(nodes, -1)[:, channels])
        # The derivative in the logarithm of the correlation time is a finite difference.
        decay, h = self._filtered.filter.system.decay, KALMAN_CORRELATION_TIME_FINITE_DIFFERENCE
        products, with_longer_time = np.empty((2, nodes, len(channels)))
        _multiply_by_correlations(decay, u_by_node, products)
        _multiply_by_correlations(decay ** (1 - h), u_by_node, with_longer_time)
        variances = (channel[:, None] == channels) * self._values[SLOW, channels]
        self.sample_columns[:, self._column[SLOW, channels]] = variances * products[node]
        differences = variances * (with_longer_time - products)[node]
        self.sample_columns[:, self._column[CORRELATION_TIME, channels]] = differences * (1 / h)


@compiled
def _multiply_by_correlations(decay: Array, values: Array, products: Array) -> None:
    """Multiply each column of values by the correlation matrix of an AR(1) process with its decay."""
    for c in range(values.shape[1]):
        total = 0.0
        for k in range(len(values)):
            products[k, c] = total = decay[k, c] * total + values[k, c]
        total = 0.0
        for k in range(len(values) - 1, -1, -1):
            products[k, c] += total
            total = decay[k, c] * (total + values[k, c])
