"""Every tuned number that the choice of terms, noise and sharing, and the verdict, depend on.

Charges and ties are in deviance, which is a chi-square. Shares are of an equation's rate.
"""

# The prior. At 12 for a linear term, a library of tens lets a false one in about once in a hundred runs.
TERM = 8.0
COMPLEXITY = 4.0  # for each degree, since each has several times as many terms as the last
PROBE = 28.0  # over five deviations, since probes come in tens or hundreds and one alone condemns the law
NOISE_NUMBER = 4.0  # low, because needless noise only widens the error bars, and missing noise invents terms
USUAL_DRIFT = 0.1  # the mean of slow noise's exponential prior, over the state, lest it take the signal;
# and likewise of process noise, over the rate of an equation that is written in full
FEW_DRIFTS = 4.0  # correlation times in a record, at which slow noise is so ill known that charges double
REMOTE = 2.5  # ranges between the data and zero, from which the origin counts as arbitrary, as kelvin's does
STRUCTURE = 10.0  # by which a smooth field has to beat white noise, for there to be a law to look for

# Ties.
TIE = 6.0  # odds of 20 to 1, against a law that lacks one of the terms
NEAR_TIE = 2.0  # what one more free number gains by chance, by Akaike's rule

# The least share that a term must have, beyond what the others could do in its place.
FINEST_SHARE = 2e-3  # simulators at their usual tolerance are no truer than this
FINEST_MEASURED_SHARE = 1e-2  # nor are instruments more linear, or the meshes of PDEs more exact
EXPLAINED_RESIDUAL = 0.12  # of a PDE's residual, against which a chi-square overstates a term


# What a law may leave open.
SMALL_SHARE = 0.05  # up to here, a pattern is put down to the world not being a short polynomial
HARMONICS = 4.0  # of the law's own pace; a faster pattern is the instrument's, as mains hum is
LARGE_SHARE = 0.25  # from here, an unexplained or an undetermined part keeps a law from being supported

# What fidelity levels share.
SLACKS = (0.005, 0.03, 0.1, 0.5)  # between set-ups, over a state's deviation; at the last they are unrelated
UNSEEN = 0.25  # the probability that fields which look the same differ by less than the samples can show
AGREEMENT = 2.5  # the mean squared deviations up to which two ends are one place, or a slope is zero
MISCALIBRATED = 14.0  # chi-square with two degrees of freedom, passed by chance once in a thousand
SELDOM_APART = 1.7  # a wrong law seldom scales a field by this, or moves it by so many deviations
NEVER_APART = 9.0  # and by this only if it runs away, so other units are tried first
