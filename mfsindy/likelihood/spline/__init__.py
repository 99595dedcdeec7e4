"""The likelihood of a partial differential equation (PDE), by spline smoothing with the PDE as a penalty.

A law is a system of PDEs u_t = Φ(u) c with a given set of terms Φ. The states u are tensor-product B-splines.
With samples y of noise variance σ², the splines and the law's coefficients c minimise

    cost = Σ over the samples of (y - u)²/σ²  +  w² ∫ (u_t - Φ(u) c)²

as in Ramsay, Hooker, Campbell and Cao (2007), except that both are found in one minimisation. No initial or
boundary conditions are needed. These words have the same meaning in all modules:

    field               the states as functions of time and space, or the array of their spline coefficients
    cost                the sum above. Computing time is called work
    equation penalty    the cost's second part. The prior's penalty on a law's terms is not part of the cost
    penalty weight      w, which is one over the error that the equation is allowed
    patch               a box of one experiment with its own mesh and field. Patches share only the law
    patches in memory   the patches that every Gauss-Newton step refits
    streamed patches    the others, which are fitted one at a time and kept only as a quadratic in c

`likelihood` is the entry point. From the bottom up, the other modules hold:

    the algebra         banded, splines, mesh, sum_of_squares
    the cost            field_problem, partition, ties, patch, linearisation, objective, gauss_newton
    choosing σ and w    degrees_of_freedom, noise_level, laplace
    a fit's stages      first_fits, refinement, continuation, streaming
    a fit's results     residual_tests, distant_laws, mesh_bias, periodicity, pieces, final_estimate
"""
