"""The likelihood of an ODE or a map: collocation of the law, and a Kalman filter along the fitted path.

The model, for a state vector x with coefficients c and nonlinear parameters p, is

    dx = f(x, inputs, t; c, p) dt + process noise
    y  = h(x; p) + slow noise + white noise

Collocation turns the law into equations for a path: the values of x on a mesh of times. Linearised along that
path, the model is a linear Gaussian state-space model, whose deviance with x integrated out a Kalman filter
gives. Gauss-Newton steps move the path, c and p until the path is the posterior mode, where that deviance is
Laplace's approximation.

Each group of modules builds on those before it:

    the samples      record, tabulation
    the algorithms   compilation, recursions, collocation, responses
    the model        mesh, dynamics, start_prior, discretisation, noise, random_effects
    the deviance     sensitivities, linearised, determinant, filtered, latent
    fitting          noise_derivatives, reweighting, noise_estimation, gauss_newton, reml
    adapting         noise_selection, input_holds, refinement
    statistics       coefficient_quadratics, term_sizes, residual_tests, pooling
    results          uncertainty, fitted_path, streaming, final_estimate
    the interface    likelihood
"""
