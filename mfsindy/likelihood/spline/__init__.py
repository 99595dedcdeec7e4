"""The back end for PDEs: penalised spline smoothing with a differential-equation penalty.

The states u are tensor-product B-splines. They and the law's coefficients c minimise

    cost = Σ over the samples of (y - u)²/σ²  +  w² ∫ (u_t - Φ(u) c)²

as in Ramsay, Hooker, Campbell and Cao (2007), except that both are found in one minimisation. No initial or
boundary conditions are needed. These words have the same meaning in all modules:

    field               the states as functions of time and space, or the array of their spline coefficients
    cost                the sum above. Computing time is called work
    equation penalty    its second part. The prior's penalty on a law's terms is not part of the cost
    penalty weight      w, which is one over the error that the equation is allowed
    patch               a box of one run with a mesh and a field of its own. Patches share only the law
    patches in memory   those that every Gauss-Newton step refits
    streamed patches    the others, which are fitted one at a time and kept only as a quadratic in c

`likelihood` is the entry point. From the bottom up, the other modules hold:

    the algebra         banded, splines, mesh, sum_of_squares
    the cost            field_problem, partition, ties, patch, linearisation, objective, gauss_newton
    its weights         degrees_of_freedom, noise_level, laplace
    a fit's course      first_fits, refinement, continuation, streaming
    its results         residual_tests, distant_laws, mesh_bias, periodicity, pieces, final_estimate
"""
