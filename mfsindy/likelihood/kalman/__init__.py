"""The likelihood of an ODE or a map: collocation of the law, and a Kalman filter along the fitted path.

A law is a system of ODEs, or a map (a discrete-time model), with a given set of terms. For a state vector x,
and a law f with coefficients c and nonlinear parameters p, the model of the samples y is

    dx = f(x, inputs, t; c, p) dt + process noise
    y  = h(x; p) + slow noise + white noise

where h gives what is measured, and slow noise is autocorrelated measurement error.

Collocation turns the law into equations for a path: the values of x on a mesh of times. Linearised along that
path, the model is a linear Gaussian state-space model. A Kalman filter gives its deviance, -2 log likelihood
with x integrated out. Gauss-Newton steps move the path, c and p until the path is the posterior mode, where
that deviance is Laplace's approximation.

Each group of modules builds on those before it:

    the samples      record, tabulation
    the algorithms   compilation, recursions, collocation, responses
    the model        mesh, dynamics, start_prior, discretisation, noise, random_effects
    the deviance     sensitivities, linearised, determinant, filtered, latent
    fitting          noise_derivatives, reweighting, noise_estimation, gauss_newton, reml
    adapting         noise_selection, input_holds, refinement
    statistics       coefficient_quadratics, forces, term_sizes, residual_tests, pooling
    results          uncertainty, fitted_path, streaming, final_estimate
    the interface    likelihood
"""
