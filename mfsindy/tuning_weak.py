"""The numbers of the weak-form back end that can change the terms of a law or its verdict."""

from mfsindy.tuning import INSTRUMENT_ACCURACY, LACK_OF_FIT_PENALTY

# ======================================================================================================
# Part 1. Statistical choices
# ======================================================================================================

# --- The weak form: the noise that the samples show ---

# No state's noise is taken to be below this fraction of its deviation, so exact data has finite weights.
WEAK_LEAST_NOISE = 1e-4
# The least variance of the white part of correlated noise, and of offsets, as a fraction of the noise's.
WEAK_LEAST_NOISE_FRACTION = 1e-6
# So few sensors, or test functions in space, cannot tell offsets from a steady part of the field.
WEAK_FEW_SENSORS = 8
# Correlation lengths in samples. At the shortest, noise is white in effect. From the long one, high
# frequencies hardly show it. Beyond the longest, noise and signal could not be told apart.
WEAK_SHORTEST_CORRELATION = 0.25
WEAK_LONG_CORRELATION = 3.0
WEAK_LONGEST_CORRELATION = 5.0
# Cosine coefficients count as noise from this fraction of the highest frequency along every axis. Those that
# are constant in time have to be higher in space, since they hold more of the field.
WEAK_WHITTLE_LOWEST_FREQUENCY = 1 / 5
WEAK_WHITTLE_LOWEST_STEADY_FREQUENCY = 1 / 3
# Student's t for those coefficients, as some hold signal. With this squared scale it fits a normal best.
WEAK_WHITTLE_T_DEGREES_OF_FREEDOM = 4
WEAK_WHITTLE_T_SQUARED_SCALE = 0.68
# Noise is rough everywhere, unlike a sharp feature. So it only counts as correlated if differences of this
# order have a median variance of at least this fraction of their mean one.
WEAK_CORRELATION_DIFFERENCE_ORDER = 2
WEAK_EVEN_ROUGHNESS = 0.75
# Likewise, offsets only count if the median variance of these differences between the sensors' means is at
# least the offsets' variance over the divisor.
WEAK_OFFSET_DIFFERENCE_ORDER = 4
WEAK_OFFSET_ROUGHNESS_DIVISOR = 5

# --- The weak form: signal and fronts that stand out from the noise ---

# A local power is the mean of at least so many squares. More would be steadier, but less local.
WEAK_POWER_NEIGHBOURS = 20
# The probability that noise alone makes a local power significant. It is small, as a grid has very many.
WEAK_POWER_FALSE_ALARM = 1e-5
# Differences of this order vanish where the grid resolves the field, and so show its fronts.
WEAK_FRONT_DIFFERENCE_ORDER = 6
# Neighbouring differences are much alike, so chance reaches this many times the usual critical value.
WEAK_FRONT_CRITICAL_FACTOR = 2
# Fronts have to cover this fraction of the samples, since chance gives a few.
WEAK_LEAST_FRONT_FRACTION = 1e-3
# The variance of a sample at a front, over what the differences show there: at first, and its bounds.
WEAK_FRONT_FACTOR = 1 / 3
WEAK_FRONT_FACTOR_BOUNDS = (0.03, 3.0)

# --- The weak form: how far a law's residuals may correct the noise ---

# A variance may rise by this factor. With more, the noise could take up what a wrong law misses.
WEAK_VARIANCE_RISE = 3.0
# It may only fall, to this fraction, if there are fronts, which add to the high frequencies.
WEAK_VARIANCE_FALL_WITH_FRONTS = 0.1
# A correlation length may change by this factor, or almost freely if the user has stated that kind of noise.
WEAK_CORRELATION_CHANGE = 2.0
WEAK_STATED_CORRELATION_CHANGE = 1e3
WEAK_LONGEST_CORRECTED_CORRELATION = 2 * WEAK_LONGEST_CORRELATION
# The variance may then rise by this many times that factor, since high frequencies show little of it.
WEAK_CORRELATED_VARIANCE_RISE = 5
# A long correlation that only the residuals show may raise the variance by this factor, or by more while the
# noise stays below a LARGE_FRACTION of the state.
WEAK_LONG_CORRELATION_VARIANCE_RISE = 9
# By this an error of the law has to lower Whittle's deviance, or the law is taken to have none.
WEAK_MISSPECIFICATION_PENALTY = LACK_OF_FIT_PENALTY / 2
# Residuals are not tested against noise below this fraction of the state, which the grid's error may exceed.
WEAK_LEAST_TESTED_NOISE = INSTRUMENT_ACCURACY / 2

# --- The weak form: weights that are fair to other laws ---

# The weights allow for the noise of every space derivative, as if it had this fraction of the rate's power.
WEAK_OTHER_DERIVATIVES_FRACTION = 1e-5
# The variance of the law's own error over this is added to that fraction. Until the final weights it is also
# all that counts of that error, which would otherwise hide the terms that could mend the law.
WEAK_MISSPECIFICATION_DIVISOR = 100.0
# Rough weights allow for derivatives with this many times that variance, since terms that look alike can be
# off by far more than the law is.
WEAK_ROUGH_MISSPECIFICATION_FACTOR = 10.0
# Where a law's derivatives cancel each other's noise, a residual keeps this fraction of their variances.
WEAK_UNCANCELLED_FRACTION = 0.5

# ======================================================================================================
# Part 2. Effort and accuracy
# ======================================================================================================

# --- The weak form: test functions and tiles ---

# Test functions along an axis for each length scale of the field, and the least number that is wanted.
WEAK_TEST_FUNCTIONS_PER_LENGTH = 3.0
WEAK_LEAST_TEST_FUNCTIONS = 48
# There is at most one for so many samples, since interpolation is not to be trusted at higher frequencies.
WEAK_SAMPLES_PER_TEST_FUNCTION = 2
# A tile's limits, which bound time and memory: test functions along an axis by the number of axes, points
# along an axis, and points in all.
WEAK_MOST_TEST_FUNCTIONS = {2: 128, 3: 64, 4: 32}
WEAK_MOST_AXIS_POINTS = 1024
WEAK_MOST_TILE_POINTS = 3e6
# The degree of the spline through the samples. One that is lower by the second number shows its error.
WEAK_INTERPOLATION_DEGREE = 7
WEAK_COARSE_DEGREE_DROP = 2
# Gauss-Legendre nodes in each interval, which are exact for that spline times a test function of degree 7.
WEAK_QUADRATURE_NODES = 8

# --- The weak form: Whittle's likelihood ---

# About so many coefficients of a state are used, which give a variance to a few percent.
WEAK_WHITTLE_COEFFICIENTS = 4000
# The samples give these fractions of that number from three groups: constant in time, of moderate frequency,
# and of high frequency. Moderate ones, whose mean is below the second number, show a long correlation.
WEAK_WHITTLE_GROUP_FRACTIONS = (1 / 4, 1 / 2, 3 / 4)
WEAK_WHITTLE_MODERATE_FREQUENCY = 1 / 3
# The residuals give the slowest test functions too, up to that number over the divisor. They are ranked by
# the product of their indices plus the shift, which favours those that are very slow along one axis.
WEAK_WHITTLE_SLOWEST_DIVISOR = 3
WEAK_WHITTLE_RANK_SHIFT = 2
# This is added to the stride of a subsample. A whole stride could keep to one line of the grid.
WEAK_WHITTLE_STRIDE_OFFSET = 0.37
# Starts for correlated noise: a short and a long length in samples, and the fraction that is white.
WEAK_WHITTLE_CORRELATION_STARTS = (0.8, 2.0)
WEAK_WHITTLE_WHITE_FRACTION_START = 0.3
# A later fit starts from no more than this white fraction, since near one the lengths have no effect.
WEAK_WHITTLE_MOST_WHITE_FRACTION_START = 0.9
# The start and the bounds for the variance of a law's own error, over that of its rate.
WEAK_WHITTLE_MISSPECIFICATION_RANGE = (1e-2, 1e-10, 10.0)
# L-BFGS-B's tolerances, in units of the deviance's sampling error, and its step in a parameter's logarithm.
WEAK_WHITTLE_DEVIANCE_TOLERANCE = 1e-4
WEAK_WHITTLE_GRADIENT_TOLERANCE = 1e-3
WEAK_WHITTLE_DIFFERENCE_STEP = 1e-6

# --- The weak form: conjugate gradients for the weights ---

# Values of the grid times steps, for one set of moments. Fewer steps only cost precision. A score test
# between two laws is one of many and gets less, and the final estimate gets more.
WEAK_SOLVER_BUDGET = 2e7
WEAK_SCORE_TEST_BUDGET = 0.3 * WEAK_SOLVER_BUDGET
WEAK_ESTIMATE_BUDGET = 4 * WEAK_SOLVER_BUDGET
# A step on a tile with fewer values than this is no quicker.
WEAK_LEAST_STEP_COST = 5000
# Steps for one instrumental variable. If the budget allows fewer than the least, diagonal weights are used.
WEAK_LEAST_SOLVER_STEPS = 4
WEAK_MOST_SOLVER_STEPS = 60
# The solver stops when a step adds less than this fraction to the instrumental variable's information.
WEAK_SOLVER_TOLERANCE = 3e-3
# Taking the residuals' noise out of the samples needs only two solves, and what it misses is a bias.
WEAK_SMOOTHING_STEPS = 40
WEAK_SMOOTHING_TOLERANCE = 1e-5

# --- The weak form: renewing the weights ---

# The most rounds of new weights and a new search, in each stage.
WEAK_REWEIGHTINGS = 5
# A stage is given up if a round leaves more than this fraction of a large error of the law.
WEAK_STALLED_ERROR_RATIO = 0.9
# The weights are kept if the law has changed by less than this fraction of the rate. If it has a measurable
# error of its own, the limit is the second fraction of that error.
WEAK_SETTLED_CHANGE = 2 * INSTRUMENT_ACCURACY
WEAK_SETTLED_ERROR_FRACTION = 0.2
# Its nonlinear parameters also have to be within so many standard errors of where they were linearised.
WEAK_SETTLED_PARAMETER_ERRORS = 2
# A step of the nonlinear parameters that ends on a pole is halved up to so many times, and then undone.
WEAK_POLE_HALVINGS = 10

# --- The weak form: the denoised field ---

# A squared coefficient counts as at most this many times its noise, where Wiener's gain is one in effect.
# Larger ones would swamp the digits of the moving average.
WEAK_MOST_POWER_RATIO = 1e6
# The degree of the field's splines, which has four continuous derivatives. Without fronts there are so many
# more of them along an axis than test functions, since their ends are free.
WEAK_FIELD_DEGREE = 5
WEAK_FIELD_EXTRA_SPLINES = WEAK_FIELD_DEGREE + 2
# They are ordered by differences of this order. Each lower order is weighted down by the second number over
# the number of knots, so that it only orders the polynomials.
WEAK_FIELD_ROUGHNESS_ORDER = 3
WEAK_FIELD_LOWER_DIFFERENCE_WEIGHT = 3
# A spline whose squared values at the samples are below this fraction of its roughness is not determined.
WEAK_FIELD_LEAST_EIGENVALUE = 1e-6
# The field's error counts Wiener's gain as no less than its mean over so many neighbours along each axis.
WEAK_FIELD_GAIN_WIDTH = 3
# Draws of the field's noise. Each takes as much memory as the field, so there are fewer than DRAWS.
WEAK_FIELD_DRAWS = 16
