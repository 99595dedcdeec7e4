# Cubic ODEs; advection, diffusion, dispersion, fourth-order terms and cubic reactions.
# With both `degree` and `derivatives`: every monomial in the states and their space derivatives.
degree: null
derivatives: null
time_order: 1
functions: null # whether a series' search goes beyond polynomials; null is yes, unless `degree` is given
reactions: null # true makes each candidate a mass-action reaction
harmonics: 0 # sin(k·state) and cos(k·state) for k up to this
explicit: [] # coordinates that may appear in terms, as in [t, x]
terms: [] # more candidates, as in ['sin(theta)']
force: [] # terms that stay in, as in ['v_t: v']
exclude: []
fix: [] # terms with known coefficients, as in ['u_xx=0.1']
