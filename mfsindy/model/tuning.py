"""Every tuned number that choosing terms and noise, and the verdict, depend on.

Charges and margins are in deviance, which is a chi-square. Shares are of an equation's rate.
"""

# The prior. At 11 for a linear term, a library of tens lets a false one in about once in a hundred runs.
TERM = 7.0
COMPLEXITY = 4.0  # for each degree, since each has several times as many terms as the last
NOISE_NUMBER = 4.0  # low, because needless noise only widens the error bars, and missing noise invents terms
USUAL_DRIFT = (
    0.1  # of a state's deviation: the mean of slow noise's exponential prior, lest it eat the signal
)
REMOTE = 2.5  # ranges between the data and zero, from which the origin counts as arbitrary, as kelvin's does
PROBE = 28.0  # over five deviations, since probes come in tens or hundreds and one alone condemns the law

# Ties.
TIE = 6.0  # odds of 20 to 1, against a law that lacks one of the terms
NEAR_TIE = 2.0  # what one more free number gains by chance, with a margin; some term always gains that much
HOPELESS = 40.0  # a law that seems this far behind is not fitted to the end, nor carried along

# The least share that a term must have, beyond what the others could do in its place.
FINEST_SHARE = 2e-3  # simulators at their usual tolerance are no truer than this
FINEST_MEASURED_SHARE = 1e-2  # nor are instruments more linear, or the meshes of PDEs more exact
ADDED_UP = 0.1  # but a linear term counts if it changes a state this much over a run, as slight damping does
EXPLAINED_RESIDUAL = 0.12  # of a PDE's residual, against which a chi-square overstates a term
TRUNCATION = (
    0.15  # of the low derivatives, for a high one where no finer mesh can tell it from the mesh's error
)

# What the law leaves.
SMALL_REMAINDER = 0.05  # up to here a pattern in it is put down to the world not being a short polynomial
LARGE_REMAINDER = 0.4  # from here the law does not describe the motion, even if the rest looks random
NEXT_IN_SERIES = 0.3  # c₃c₁/c₂² is 0.3 for sin, 0.67 for exp, 1 for x/(1 + x) and 1.2 for tanh
