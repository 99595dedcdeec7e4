"""The likelihood of a PDE on a grid, from its weak form and the generalised method of moments.

A law is a PDE u_t = Φ(u) c for the states u, with a given set of terms Φ and their coefficients c. The weak
form (Messenger and Bortz 2021) integrates the law against smooth test functions ψ_k that vanish at the edges
of the grid. That gives the residuals

    r_k(c) = ∫ ψ_k (u_t - Φ(u) c),    with u the noisy samples,

which under the true law are due to noise alone. The terms Φ(u) carry the same noise, so least squares on r
would be biased. The generalised method of moments (Hansen 1982) uses instrumental variables Z instead:

    Z = V⁻¹ ∫ ψ Φ(smoothed u),    g(c) = Zᵀ r(c),    deviance(c) = g(c)ᵀ (Zᵀ V Z)⁻¹ g(c),

where V is the covariance of r, and the deviance serves as -2 log likelihood. V depends on the law, so it is
held at its value under one fitted law, the reference law, which makes the deviance a quadratic in c. The
weights V⁻¹ are renewed whenever the best law moves away from the reference law. The modules, by subject:

    the grid        axis, tiles, gridded
    the residuals   integrals, residuals, residual_covariance, reference
    the noise       noise, whittle, noise_from_samples, noise_from_residuals
    the deviance    smoothing, moments, weighting, deviance
    the interface   likelihood, which calls term_sizes, penalties, refinement, score_tests, residual_tests,
                    final_estimate and denoising
"""
