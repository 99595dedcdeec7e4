"""The deviance of a linearised law under a given noise, and the Gauss-Newton step that lowers it.

A law is a system of ODEs, or a map (a discrete-time model), with a given set of terms. It is linearised along
a path, the fitted trajectory, and the Kalman filter integrates the states out. With innovations v of
variances F, the deviance (-2 log likelihood) is

    deviance = Σ v²/F + Σ log F + the noise's penalty (-2 log prior) and corrections for non-normal errors.

That is exact for a linear law. Otherwise it is Laplace's approximation, once the path is the posterior mode.

The innovations are linear in a step δθ of the estimated (`chosen_indices`) coefficients and nonlinear
parameters θ. One pass of the filter gives the standardised innovations e, and the matrix X for which they are
e - X δθ after the step. Extra rows below [X | e] damp the step, and add priors and any samples that are not
in memory. The QR factorisation of all rows gives a triangle R and a last column q. Σ log F is taken to be
linear in the step, with the gradient g in θ, the `logdet_gradient`. The deviance changes by

    |t - R δθ|² - |t|²,        where the target is t = q - R⁻ᵀ g/2,

the best step is R⁻¹ t, and the covariance of θ is R⁻¹ R⁻ᵀ. Methods take g as an argument, since it is costly
and is kept while the noise is varied.

The filter's state is the deviation from the path, followed by the slow noises: autocorrelated errors, one for
each channel (a quantity in one data set) that has one. H are the variances of the samples' independent
errors, and Q the covariances of the state's disturbances. The smoother's adjoints u and r are the posterior
means of those errors and disturbances, divided by H and Q. D and N are the variances of u and r. Process
noise acts as random impulses at the 3 collocation stages of each interval, which ends in a node.
`noise.values` is a table of the noise's parameters, with the rows WHITE to GROWING and a column for each
channel. Random effects are nonlinear parameters that differ from one experiment (run) to the next.
"""

from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.kalman import random_effects
from mfsindy.likelihood.kalman.determinant import log_determinant_gradient
from mfsindy.likelihood.kalman.linearised import Linearised
from mfsindy.likelihood.kalman.noise import CORRELATION_TIME, GROWING, PROCESS, RELATIVE, SLOW, WHITE, Noise
from mfsindy.likelihood.kalman.recursions import AdjointVariances, Filter, System
from mfsindy.likelihood.quadratic import qr_factor, triangular_inverse
from mfsindy.tuning import KALMAN_FREE_DETERMINANT_GAIN, KALMAN_STEP_SCALE_AT_BOUND


class Filtered:
    """A linearised law and a noise model, after a pass of the Kalman filter."""

    def __init__(self, linearised: Linearised, noise: Noise) -> None:
        """Run the filter and factorise the least-squares problem, or raise `Breakdown`."""
        discretisation = linearised.discretisation
        if not discretisation.channel_counts.all():
            noise = noise.measured_only_in(discretisation.channel_counts > 0)
        self.discretisation, self.linearised, self.noise = discretisation, linearised, noise

        # The variances of the samples' independent errors. A sample may be the mean of `count` readings, and
        # has a weight if the errors are a scale mixture, such as Student's t. RELATIVE noise has a variance
        # that grows with the square of the sampled quantity (`sample_squares`).
        samples = discretisation.record.samples
        self.variance_factors = 1 / (samples.count * noise.sample_weights)
        self.error_variances = self.variance_factors * (
            samples.known_variance * samples.count
            + noise.values[WHITE, samples.channel]
            + noise.values[RELATIVE, samples.channel] * discretisation.sample_squares
        )
        # The filter gets a normal pseudo-observation in place of each censored sample, whose recorded value
        # is the limit that it passed.
        self.censored = np.flatnonzero(samples.censored)
        self.residuals, H = linearised.residuals.copy(), self.error_variances.copy()
        self.residuals[self.censored] += noise.pseudo_observations.from_limit
        H[self.censored] = noise.pseudo_observations.variances

        self.impulse_variances, Q = self._process_noise()
        self.slow_channels = np.flatnonzero(noise.values[SLOW])
        # For each slow noise (nodes, slow channels): the intervals' lengths divided by its correlation time,
        # and the variances of the disturbances that keep it stationary.
        self.slow_lags = (
            discretisation.mesh.lengths[:, None] / noise.values[CORRELATION_TIME, self.slow_channels]
        )
        system = self._system()
        self.slow_noise_variances = noise.values[SLOW, self.slow_channels] * (1 - system.decay**2)
        self.filter = Filter(system, Q, self.slow_noise_variances, H)

        columns = np.zeros((len(samples), linearised.intercepts.shape[2]))
        columns[:, linearised.parameter_columns] = linearised.parameter_loadings
        columns[:, -1] = self.residuals
        self.whitened_columns = self.filter.innovations(columns, linearised.intercepts)  # [X | e]
        # [R | q], with a last row that holds the square root of the least sum of squares.
        self.triangle = qr_factor(np.vstack([self.whitened_columns, linearised.prior_and_damping_rows]))
        self.sum_of_squares = float(self.triangle[:, -1] @ self.triangle[:, -1])
        self.deviance = float(self.sum_of_squares + np.log(self.filter.F).sum() + noise.extra_deviance)
        if not np.isfinite(self.deviance):
            raise Breakdown("its filter overflowed")

        # A square root of the part of θ's covariance that belongs to random effects.
        self._random_effects_root = np.zeros((self.whitened_columns.shape[1] - 1, 0))
        if len(linearised.fitted_parameters):
            self._integrate_random_effects()
            self._hold_at_bounds()

    def _process_noise(self) -> tuple[Array, Array]:
        """Return the variances (nodes, 3, components) of the impulses, and the filter's covariances Q."""
        discretisation, values = self.discretisation, self.noise.values
        dynamics, map_step = discretisation.dynamics, discretisation.problem.map_step
        nodes, _, d = self.linearised.path.shape
        # Where a map's derivative is zero (a fold), the linearised next state would have no uncertainty left.
        # In truth the square of the state's error remains, which for a normal error has the variance 2σ⁴.
        at_folds = 2 * np.mean(self.error_variances) ** 2 / map_step if map_step else 0.0
        variances = np.zeros(self.linearised.path.shape)
        if at_folds or values[[PROCESS, GROWING]].any():
            # In unit time the variance is PROCESS + GROWING·x², on the components that the equations drive.
            growing = values[GROWING, : dynamics.state_count] * discretisation.state_squares
            in_unit_time = values[PROCESS, : dynamics.state_count] + growing + at_folds
            variances[:, :, dynamics.first_driven_component :] = (
                discretisation.unit_impulse_variances * in_unit_time
            )
            Q = self.linearised.impulse_responses.end_covariance(variances)
        else:
            Q = np.zeros((nodes, d, d))
        # At a node with a new initial state, the disturbance is that state's prior.
        Q[discretisation.mesh.is_first] = discretisation.start_prior.variances[:, :, None] * np.eye(d)
        return variances, Q

    def _system(self) -> System:
        """Return the transitions and loadings of the state vector followed by the slow noises."""
        discretisation, linearised = self.discretisation, self.linearised
        index_of_channel = np.full(len(discretisation.record.channels), -1)
        index_of_channel[self.slow_channels] = linearised.path.shape[2] + np.arange(len(self.slow_channels))
        return System(
            transition=linearised.transition,
            decay=np.exp(-self.slow_lags) * ~discretisation.mesh.is_first[:, None],
            edges=discretisation.sample_edges,  # where each node's samples begin and end
            loading=linearised.loadings,
            slow_index=index_of_channel[discretisation.record.samples.channel],
        )

    def _integrate_random_effects(self) -> None:
        """Add the term of the deviance that comes from integrating out the random effects."""
        linearised, root = self.linearised, triangular_inverse(self.R)
        added, basis = random_effects.integrate_out(
            self.discretisation.problem.parameter_layout,
            linearised.parameters,
            linearised.fitted_parameters,
            root[linearised.parameter_columns],
        )
        self.deviance += added
        self._random_effects_root = root @ basis

    def _hold_at_bounds(self) -> None:
        """Add a stiff row to the triangle for each parameter at a bound that a step would take beyond it."""
        linearised, columns = self.linearised, self.linearised.parameter_columns
        sides = linearised.active_bounds.copy()  # 1 at an upper bound, -1 at a lower one, and else 0
        while sides.any():
            step = (triangular_inverse(self.R) @ self.triangle[:-1, -1])[columns]
            outward = sides * step / linearised.parameter_magnitudes
            if not outward.max() > 0:
                break
            worst = outward.argmax()
            sides[worst] = 0
            row = np.zeros(len(self.triangle))
            row[columns.start + worst] = 1 / (
                KALMAN_STEP_SCALE_AT_BOUND * linearised.parameter_magnitudes[worst]
            )
            self.triangle = qr_factor(np.vstack([row, self.triangle]))

    # --- The quadratic in θ ---

    @property
    def R(self) -> Array:
        """The triangular square root of the information matrix of θ."""
        return self.triangle[:-1, :-1]

    @cached_property
    def covariance_root(self) -> Array:
        """R⁻¹, a square root of the covariance of θ."""
        return triangular_inverse(self.R)

    @property
    def constant_log_determinant(self) -> Array:
        """The g that ignores Σ log F, so that a step is one of plain least squares."""
        return np.zeros(len(self.triangle) - 1)

    @cached_property
    def logdet_gradient(self) -> Array:
        """The gradient g of Σ log F in θ, shrunk where it is not to be trusted.

        With the right process noise, following g lowers the deviance by less than that noise's effective
        degrees of freedom. With far too much process noise, the law would stiffen to absorb the noise. So g
        is scaled down until that gain is within those degrees of freedom, plus a small allowance.
        """
        linearised, root = self.linearised, self.covariance_root
        if not len(linearised.chosen_indices):
            return np.zeros(0)
        g = log_determinant_gradient(linearised, self.filter, self.impulse_variances)
        if len(linearised.fitted_parameters):
            # g is approximate, so it must not move a parameter that the damping restrains and the samples
            # do not. That part of g is removed.
            columns = linearised.parameter_columns
            damping_variances = (linearised.parameter_step_scale * linearised.parameter_magnitudes) ** 2
            g[columns] -= root[columns] @ (root.T @ g) / damping_variances
        noise_degrees_of_freedom = np.sum(
            self.impulse_variances * self.impulse_adjoints(self.constant_log_determinant) ** 2
        )
        gain = np.sum((root.T @ g / 2) ** 2)
        return g * min(
            1, np.sqrt((noise_degrees_of_freedom + KALMAN_FREE_DETERMINANT_GAIN) / max(gain, 1e-300))
        )

    def target(self, logdet_gradient: Array) -> Array:
        """Return t, for which a step changes the deviance by |t - R δθ|² - |t|²."""
        return self.triangle[:-1, -1] - self.covariance_root.T @ logdet_gradient / 2

    def quadratic_rows(self) -> Array:
        """Return [R | t], with this model's own g."""
        return np.column_stack([self.R, self.target(self.logdet_gradient)])

    def best_step(self, logdet_gradient: Array) -> Array:
        """Return the Gauss-Newton step R⁻¹ t of θ."""
        return self.covariance_root @ self.target(logdet_gradient)

    def minimum_deviance(self, logdet_gradient: Array) -> float:
        """Return the deviance that the quadratic predicts after the best step."""
        return self.deviance - float(np.sum(self.target(logdet_gradient) ** 2))

    # --- The smoother ---

    def innovations(self, logdet_gradient: Array) -> Array:
        """Return the standardised innovations (samples,) after the best step."""
        return self.whitened_columns @ np.r_[-self.best_step(logdet_gradient), 1]

    def sample_adjoints(self, logdet_gradient: Array) -> Array:
        """Return u (samples,) after the best step. Times H, it is the posterior mean of each error."""
        u, _ = self.filter.adjoints(self.innovations(logdet_gradient))
        return u

    def impulse_adjoints(self, logdet_gradient: Array) -> Array:
        """Return the impulses' adjoints (nodes, 3, components) after the best step.

        Times `impulse_variances`, they are the posterior means of the impulses.
        """
        _, r = self.filter.adjoints(self.innovations(logdet_gradient))
        return self.linearised.impulse_responses.impulse_adjoints(r)

    @cached_property
    def marginal_adjoint_variances(self) -> AdjointVariances:
        """D and N with the random effects integrated out.

        Otherwise the part of the residuals that those effects fit would pass for an absence of noise.
        """
        D, N = self.filter.adjoint_variances
        for column in (self.whitened_columns[:, :-1] @ self._random_effects_root).T:
            u, r = self.filter.adjoints(column)
            D, N = D - u * u, N - r[:, :, None] * r[:, None]
        return AdjointVariances(D, N)

    def smooth(self, step: Array) -> tuple[Array, Array, Array]:
        """Return the posterior mean of the filter's state at the nodes after a step, with u and r.

        That state is the deviation from the path, followed by the slow noises.
        """
        linearised = self.linearised
        residuals = self.residuals - linearised.parameter_loadings @ step[linearised.parameter_columns]
        return self.filter.smooth(residuals, linearised.intercepts @ np.r_[-step, 1])

    def path_step(self, step: Array) -> Array:
        """Return the change (nodes, 3, components) from the path to the posterior mean after a step."""
        responses, is_first = self.linearised.impulse_responses, self.discretisation.mesh.is_first
        nodes, _, d = self.linearised.path.shape
        at_nodes, _, r = self.smooth(step)
        # The stages respond to the change of their interval's start, and to two kinds of impulses: the
        # defects, by which the path misses the collocation equations, and the process noise's posterior mean.
        process_noise = self.impulse_variances * responses.impulse_adjoints(r)
        impulses = self.linearised.defects_after(step) + process_noise
        change = np.einsum("kim,km->ki", responses.to_impulses, impulses.reshape(nodes, -1))
        change[1:] += np.einsum("kim,km->ki", responses.to_start[1:], at_nodes[:-1, :d])
        change = change.reshape(nodes, 3, d)
        change[:, -1] = at_nodes[:, :d]
        change[is_first] = at_nodes[is_first, None, :d]
        return change
