"""Every number that can change the terms of a law or its verdict, each with its reason.

Part 1 holds the statistical choices: the priors, and the thresholds of the tests. Part 2 holds what bounds
the effort or the accuracy of the computation, where more would cost time and seldom change a result. Each
part begins with selection and diagnosis, and goes on to the library, the back ends, the surrogates and the
data. A reason says what a number guards against or trades off. Most values are judgements, which the
benchmarks have tested together and not one by one.

Penalties, leads, margins and costs are in deviance, -2 log of a likelihood or of a probability. A fraction
is of the root mean square of an equation's left-hand side, its rate, unless its comment says otherwise.

SERIES_, KALMAN_  The back end for ODEs. Variances are of standardised quantities.
SPLINE_           The penalty weight is one over the error that the equation is allowed. Work is in
                  floating-point operations of one Gauss-Newton step, and a dictionary is by the number of
                  axes, time included. Noise is a fraction of the state's standard deviation.
WEAK_             The weak form of a PDE on a grid.
GP_               The surrogates. Variances are fractions of the state's, and the NLML is half a deviance.
"""

import math

# ======================================================================================================
# Part 1. Statistical choices
# ======================================================================================================

# --- The prior over laws ---

# The factor on a term's prior odds for each unit of its complexity, and the same for a function, which is one
# of very many. On random problems the log score of the stated probabilities is level from 0.3 to 0.4, and
# published laws lean to the simpler side.
ODDS_PER_DEGREE = 0.3
FUNCTION_ODDS_PER_DEGREE = 0.2
# The factor on the odds of a nonlinear term that another equation has too, as both partners of a reaction do.
REPEAT_ODDS = 10.0
# The sum of those odds in one equation. Most published equations have two or three terms.
EXPECTED_TERMS = 2.5
# In an ODE, a state's own growth or damping is simpler by the first number, and a constant by the second.
USUAL_TERM_DISCOUNTS = (0.5, 0.25)
# Few terms are smaller than this fraction of the rate. The prior density of a size far below it has the
# second number as a factor.
SMALL_TERM_SIZE = 0.1
SMALL_TERM_ODDS = 0.1
# A variable that stays so many of its ranges from zero has an arbitrary origin, as kelvin does.
FAR_FROM_ZERO = 2.5
# The odds that a law holds only for that origin, as one with x² but no x does.
SPECIAL_ORIGIN_ODDS = 0.01
# The odds of each of the tens of terms outside the candidates, about those of a plain function.
OUTSIDE_TERM_ODDS = 1e-3
# The odds of each kind of alternative: another function, a drift, a delay and an unmeasured state.
ALTERNATIVE_ODDS = 0.05
# The factor on both of those for an equation that is written in full, since its author has reasons.
WRITTEN_EQUATION_DOUBT = 0.1
# c₃c₁/c₂² in the series of the sine, exp, x/(1 + x) and tanh, which a run of powers may be the start of.
POWER_SERIES_RATIOS = (0.3, 2 / 3, 1.0, 1.2)
# The weights of an alternative's Chebyshev series fall by these factors, for a smooth and a rough function.
ALTERNATIVE_DECAYS = (0.4, 0.75)
# A search takes these for a term's Occam factor and for each degree, before it knows the true ones. A linear
# term costs 12 in all, so a library of tens of terms lets in a false one about once in 100 runs.
TERM_PENALTY = 8.0
COMPLEXITY_PENALTY = 4.0

# --- The prior of the noise ---

# Low, because needless noise only widens the error bars, while missing noise invents terms.
NOISE_PARAMETER_PENALTY = 4.0
# The mean of the exponential prior on slow noise, as a fraction of the state, so that it does not take up
# the signal. It is also that of process noise in an equation that is written in full.
ABSORBING_NOISE_PRIOR_MEAN = 0.1
# With only so many correlation times in a record, slow noise is so poorly known that deviances count half.
FEW_CORRELATION_TIMES = 4.0
# The fraction of a PDE's residual deviance that is added to each penalty, since a chi-square overstates a
# term's worth against residuals that are not noise.
RESIDUAL_PENALTY_FRACTION = 0.12

# --- Evidence ---

# The posterior probability that a law needs to be supported, and that its alternatives need to reject it.
SUPPORTED_PROBABILITY = 0.95
# The same odds, about 20 to 1, as a difference of scores.
DECISIVE_SCORE_GAP = 6.0
# Akaike's penalty: the allowance for what one more parameter gains by chance.
AIC_PENALTY = 2.0
# The critical value of a test of the residuals. It is over five standard deviations, since one alone rejects.
LACK_OF_FIT_PENALTY = 28.0
# By this a smooth fit has to beat white noise, for there to be a law to look for.
LEAD_OVER_WHITE_NOISE = 10.0
# Two values of a parameter differ if they do by so many standard errors, which convergence error never does.
DISTINCT_MINIMUM_ERRORS = 4.0
# A vague prior gives a parameter an error of so many times its size, if the samples say nothing of it.
UNDETERMINED_ERROR = 30.0
# Residuals may be this many times the noise that is found without a law, since that estimate runs low,
# plus the second number over the root of the sample size, for the sampling error of both.
NOISE_RATIO_LIMIT = 1.3
NOISE_RATIO_DEVIATIONS = 5.0
# A pattern up to so many times as fast as the law is the law's. A faster one is the instrument's, like hum.
MOST_HARMONICS = 4.0
# With so many derivative terms along one axis, an equation may only be the Taylor series of another law.
MANY_DERIVATIVES = 4

# --- Sizes that matter ---

# Simulators at their usual tolerances are no more accurate than this fraction.
SOLVER_ACCURACY = 2e-3
# Instruments are no more linear than this fraction, nor are the meshes of PDEs more exact.
MEASUREMENT_ACCURACY = 1e-2
# A law's terms are seldom smaller, and a smaller discrepancy is put down to the world not being a polynomial.
SMALL_FRACTION = 0.05
# From this fraction, an unexplained or an undetermined part keeps a law from being supported.
LARGE_FRACTION = 0.25
# A term whose relative residual on the others is below this is their combination, up to rounded data.
COLLINEARITY_TOLERANCE = 1e-5
# Laws are compared over a box this many times as wide as the data, where users will also apply them.
EXTRAPOLATION_WIDTH = 1.5
# Distances from the user's starts are rounded to so many decimals, so that signs decide between near ties.
START_DISTANCE_DECIMALS = 1

# --- What fidelity levels share ---

# By these fractions of a state's deviation two levels' conditions may differ. At the last they are unrelated.
CONDITION_DISCREPANCIES = (0.005, 0.03, 0.1, 0.5)
# Each step to a wider discrepancy or a less usual boundary halves a tie's prior probability.
LESS_USUAL_TIE_PENALTY = 2 * math.log(2)
# The probability that fields which look the same differ by less than the samples can show.
UNSEEN_BIAS_PROBABILITY = 0.25
# Pooling is credited with at least two coefficients, or a true sensor would be rejected too often.
LEAST_POOLING_CREDIT = 2 * AIC_PENALTY
# The mean squared z-score up to which two ends of space are one place, or a slope is zero.
BOUNDARY_AGREEMENT = 2.5
# A chi-square with two degrees of freedom, for a scale and an offset, passes this once in a thousand.
MISCALIBRATION_CHI_SQUARE = 14.0
# A wrong law seldom scales a field by this factor, or moves it by so many standard deviations.
MAYBE_OTHER_UNITS = 1.7
# It only does so by this if it diverges, so other units are tried first.
SURELY_OTHER_UNITS = 9.0
# A scale and an offset are only fitted to so many samples or more, which leaves three to judge them by.
LEAST_CALIBRATION_SAMPLES = 5
# A level that varies by less than this fraction of its size is constant, and has no scale to fit.
CONSTANT_LEVEL_TOLERANCE = 1e-6
# By so many length scales a lower level's fitted field may be extrapolated, to reach the upper level's start.
CONDITIONS_REACH = 0.25
# A mesh's error varies this many times as fast as the field, which makes a slope less accurate than a value.
SLOPE_ERROR_FACTOR = 3
# The smoothness of a lower level's conditions is the likeliest on a grid, from nearly flat to rough: the
# first, the last and the number of multiples of the length scales, and variances relative to the state's.
FACE_LENGTH_GRID = (0.15, 8, 12)
FACE_VARIANCE_GRID = (1e-4, 1e-2, 0.3, 3.0, 30.0)
# The relative variance of their constant part, large enough to leave it to the data.
FACE_CONSTANT_VARIANCE = 100
# Where their covariance is unknown, so many neighbours along each axis are taken to have the same error.
FACE_CORRELATED_POINTS = 3.0
# Two levels' conditions differ on a short and a long multiple of the length scale. Each part has a variance
# in proportion to its multiple, and a constant; together they come to about one.
DISCREPANCY_LENGTHS = (0.4, 2)
DISCREPANCY_VARIANCE = 0.3
DISCREPANCY_CONSTANT_VARIANCE = 0.1

# --- STWLS, and the regressions that give starting laws ---

# By this a term has to lower the log of the unexplained fraction, for each unit of its complexity.
STWLS_PENALTY = 0.3
# Starting laws are also chosen at these penalties, to bracket that one.
SPARSE_START_PENALTIES = (0.08, 0.8)
# And at these when a term is left out, since what replaces it may be weak on smoothed data.
REPLACEMENT_PENALTIES = (0.3, 0.03)
# An unexplained fraction below this is the surrogate's own error, and no term earns its place by it.
SURROGATE_ROUND_OFF = 1e-5
# A derivative whose mean square is below this multiple of its posterior variance is taken as zero.
LEAST_SIGNAL_TO_NOISE = 0.03

# --- The complexity of a term, which is otherwise its degree ---

# The user has a reason for each term that they name, so it is as plausible as a linear one.
USER_TERM_COMPLEXITY = 1.0
# A term that is no polynomial, and belongs to no family of functions, counts as quadratic.
NON_POLYNOMIAL_COMPLEXITY = 2.0
# Laws seldom have space derivatives beyond this total order, so each further order adds the second number.
USUAL_DERIVATIVE_ORDER = 2
HIGH_DERIVATIVE_COMPLEXITY = 0.5
# Laws seldom have products of space derivatives, so each derivative after the first adds this.
DERIVATIVE_PRODUCT_COMPLEXITY = 1
# An operator has one coefficient, so it counts as one term: ∇⁴u as u_xxxx does, and |∇u|² as u_x².
BIHARMONIC_COMPLEXITY = 2
SQUARED_GRADIENT_COMPLEXITY = 3
# Simple reactions are the usual ones, so each molecule made or lost, second product or catalyst adds this.
REACTION_DETAIL_COMPLEXITY = 0.5

# --- The default library ---

# The highest of these degrees is taken whose monomials give no more coefficients than this, and else 1.
# A larger library holds more laws, but is slower to search and lets in more false terms.
MOST_COEFFICIENTS_BY_DEGREE = {3: 400, 2: 1600}
# The highest space derivative of ordinary PDEs, such as Kuramoto-Sivashinsky and Cahn-Hilliard.
DEFAULT_DERIVATIVE_ORDER = 4
# By a derivative's order, the degree of the monomials that multiply it, as in u²·u_x and u·u_xx. Several
# space axes have many more derivatives, and so get fewer factors.
FACTOR_DEGREES_ON_A_LINE = {1: 2, 2: 1}
FACTOR_DEGREES_IN_SPACE = {1: 1, 2: 1}
# The powers p for which ∇²(uᵖ) is a candidate, as porous media and Cahn-Hilliard need.
DIFFUSED_POWERS = (2, 3)
# A derivative beyond the usual order needs over so many positions along its axis for each order.
POSITIONS_PER_DERIVATIVE_ORDER = 2
# Reactions multiply quickly with the species. This many hold all second-order ones of five species.
MOST_REACTIONS = 450
# Terms are centred in a variable whose mean is over so many deviations from zero, as its powers are then
# nearly collinear.
CENTRING_DEVIATIONS = 2
# The terms outside the candidates have the next two powers, since an odd or an even function skips one.
TESTED_FURTHER_POWERS = (1, 2)
# They have all mixed monomials of the next degree, if those and the lower ones are no more than this.
MOST_TESTED_MONOMIALS = 40
# And a diffusivity with these powers of position. A cubic follows a ramp, a bump or a soft step.
TESTED_DIFFUSIVITY_POWERS = (1, 2, 3)

# --- Families of functions ---

# A function times a variable is one degree more complex.
FACTOR_COMPLEXITY = 1
# A function without parameters starts at a lower complexity, and has as many products, so it gains two.
FACTOR_COMPLEXITY_WITHOUT_PARAMETERS = 2
# Functions are many and much alike, so each costs enough not to win by chance: about three units more than
# the monomial that it resembles, and with a parameter, more than the two monomials that it could replace.
FAMILY_COMPLEXITIES = {
    "x^4": 5.5,
    "x^5": 6.0,
    "sin(x)": 4.0,
    "cos(x)": 4.5,
    "sin(2x)": 5.5,
    "cos(2x)": 6.0,
    "x|x|": 4.5,
    "|x|": 4.5,
    "sqrt(x)": 4.0,
    "log(x)": 4.0,
    "1/x": 4.0,
    "1/x^2": 4.5,
    "sinusoid of x - y": 5.0,
    "ratio to x + y": 6.0,
    "mixed monomial": 6.0,
    "exp(kx)": 7.0,
    "x^p": 7.0,
    "Michaelis-Menten": 7.0,
    "ratio to K^2 + x^2": 7.0,
    "Hill": 9.5,
    "tanh(x/K)": 7.5,
    "Arrhenius": 7.5,
    "sinusoid of kx": 8.5,
    "logistic": 9.0,
}
# Beside a constant, repression 1/(K + x) is the same law as activation x/(K + x), which this lets win.
FAMILY_REPRESSION_COMPLEXITY = 0.125
# Mixed monomials are offered of this degree, the first beyond the default library.
FAMILY_MONOMIAL_DEGREE = 4
# A fitted concentration may dip below zero, so a sign only counts beyond this fraction of the span.
FAMILY_SIGN_TOLERANCE = 0.02
# The spans of a variable that could be an angle. Over less a sine is a polynomial, and more is 50 turns.
FAMILY_ANGLE_SPANS = (0.3, 300)
# sin(kx) and cos(kx) need |x| to stay within so many spans of zero, or their phase would be arbitrary.
FAMILY_PHASE_SPANS = 2

# --- The ranges of the families' parameters ---
# Towards one end of its range a function becomes a polynomial on the data, and towards the other a step or
# a spike. The size of a variable is its largest absolute value, and its span is its maximum less its minimum.

# K runs from the size over the first number to the size times the second: in x/(K + x), in tanh(x/K) and
# ratios to K² + x², and in steep Hill functions.
FAMILY_SATURATION_RANGE = (100, 10)
FAMILY_BEND_RANGE = (30, 3)
FAMILY_HILL_RANGE = (12, 2)
# K is at least so many times the deepest dip of x below zero, which keeps the pole at -K out of the data.
FAMILY_POLE_CLEARANCE = 3
# The most by which the exponent of exp(kx) or exp(-K/x) changes over the data, and the most that each is.
FAMILY_EXPONENT_CHANGE = 12
FAMILY_LARGEST_EXPONENT = 50
FAMILY_LARGEST_ARRHENIUS_EXPONENT = 100
# K in exp(-K/x) is at least the smallest x over this. Below it the function is nearly 1 - K/x.
FAMILY_ARRHENIUS_DIVISOR = 3
# In sin(kx), k times the size is at least the first of these, and may always reach the second.
FAMILY_SINUSOID_PHASES = (0.7, 1.4)
# Beyond that, kx changes by up to so many radians over the data, which is about two periods.
FAMILY_SINUSOID_PHASE_CHANGE = 14
# The width of a logistic function is at least the span and the size over the first two numbers. It is at
# most the span, or the size over the third.
FAMILY_LOGISTIC_DIVISORS = (25, 150, 50)
# The exponent of a Hill function, from nearly Michaelis and Menten's law to a step of a few percent in x.
FAMILY_HILL_EXPONENTS = (1.5, 100.0)
# The exponent of xᵖ, from nearly a logarithm to the highest power without a parameter.
FAMILY_POWER_RANGE = (0.1, 5.0)
# A parameter that may be zero has the width of its range over this as its typical size.
FAMILY_TYPICAL_DIVISOR = 8

# --- Coefficients that vary with position ---

# The degree of the Chebyshev series, by the number of space axes. These give 12, 27 and 19 terms.
VARYING_SERIES_DEGREES = {1: 12, 2: 6, 3: 3}
# Priors of the series: the deviation of its linear part, as a fraction of the coefficient's size, and the
# factor by which that falls with each degree. The pairs run from nearly flat to rough.
VARYING_PRIOR_FRACTIONS = (0.03, 0.1, 0.3, 1.0)
VARYING_PRIOR_DECAYS = (0.2, 0.4, 0.6, 0.8)
# It is tested against coefficients with these powers of the state or of time, which one run can confuse.
VARYING_CONFOUNDER_POWERS = (1, 2, 3)

# --- Tests for rounding, saturation and a prepared initial state ---

# Rounding needs so many distinct readings, since fewer may be the settings of a switch.
SENSOR_LEAST_DISTINCT_READINGS = 4
# If over this fraction of the readings are distinct, any rounding is too fine to matter.
SENSOR_MOST_DISTINCT_FRACTION = 0.9
# This quantile of the gaps between distinct readings is taken for one step, as the least may be a stray one.
SENSOR_STEP_QUANTILE = 0.25
# Gaps within this fraction of that one are averaged, since printing few digits makes steps uneven.
SENSOR_STEP_TOLERANCE = 0.25
# Gaps of up to so many steps are tested. In longer ones the error of the step would add up.
SENSOR_LONGEST_TESTED_GAP = 4.5
# Readings are rounded if over this fraction of the gaps is within the second number of a whole step.
SENSOR_LATTICE_FRACTION = 0.9
SENSOR_LATTICE_TOLERANCE = 0.2
# A limit is read at least so many times as often as each of the second number of readings next to it.
SENSOR_PILE_UP_RATIO = 5
SENSOR_PILE_UP_NEIGHBOURS = 3
# The readings beside a limit typically repeat no more than this. More show a state that comes to rest.
SENSOR_MOST_REPEATS_BESIDE_LIMIT = 2
# A prepared initial value has at most so many significant digits, as 1, 0.5 and 760 have.
PREPARED_MOST_DIGITS = 2
# All of them together lack so many digits that readings have, which chance does about once in 100,000.
PREPARED_MISSING_DIGITS = 5

# --- The priors of a time series ---

# Of each component of an initial state that nothing is known of: ten deviations, so the samples decide.
KALMAN_FREE_START_VARIANCE = 100.0
# Of a stated initial value. It is not zero, or the filter could never correct the path of a chaotic law.
KALMAN_STATED_START_VARIANCE = 1e-10
# A quantity with n readings has this to the power n added to their variance, so it is trusted to n/4 digits.
SERIES_VARIANCE_FLOOR_BASE = 0.1**0.5
# The relative deviation of a parameter between runs: from as good as one value, to no pooling at all.
SERIES_POPULATION_DEVIATION_RANGE = (1e-3, 3.0)
# The degrees of freedom that Student's t may have, from very heavy tails to nearly normal ones.
SERIES_T_DEGREES_OF_FREEDOM = (1.5, 2, 2.5, 3, 4, 6, 10, 20, 50)
# The least correlation time of slow noise, in sample spacings. Faster noise is white.
SERIES_SHORTEST_CORRELATION = 0.3
# The greatest, in durations of the longest segment. Slower noise is an offset.
SERIES_LONGEST_CORRELATION = 10
# The variance of measurement noise stays between these. Below the first, the filter would run out of digits,
# and the second is far more than the samples' whole variance.
KALMAN_LEAST_WHITE_VARIANCE = 1e-12
KALMAN_GREATEST_ERROR_VARIANCE = 10

# --- What the samples of a series count for ---

# The state starts afresh after a gap of so many length scales, which the surrogates cannot bridge, if it is
# also so many times the usual step, so that a series that is sparse throughout stays in one piece.
SERIES_GAP_LENGTH_SCALES = 3
SERIES_GAP_STEPS = 5
# The sample size of an equation is never taken to be less, so that small-sample corrections stay defined.
SERIES_LEAST_SAMPLES_PER_EQUATION = 2.0
# With more samples of a quantity for each estimated parameter, restricted and plain likelihood hardly differ.
SERIES_FEW_SAMPLES_PER_ESTIMATE = 10
# A rate counts as at least this many deviations over the longest segment, so that a flat state has a scale.
SERIES_LEAST_CHANGE = 0.1

# --- Tests of a series' residuals ---

# The lags in the test of autocorrelation. More would see slower patterns, and dilute the fast ones.
SERIES_AUTOCORRELATION_LAGS = 5
# A streamed window disagrees if its median squared innovation is above this, four times that of normal noise.
SERIES_MEDIAN_SQUARED_INNOVATION = 2
# A run is compared with the rest in the directions where the root of its information fraction is in this
# range. Outside it, one of the two says next to nothing.
SERIES_PART_SINGULAR_RANGE = (1e-3, 1 - 1e-6)
# Slow noise only raises the penalties if it has more effective degrees of freedom than one sample gives.
SERIES_SLOW_NOISE_DEGREES_OF_FREEDOM = 1
# A variance with fewer effective degrees of freedom is as good as none, and is reported as zero.
SERIES_REPORTED_NOISE_DEGREES_OF_FREEDOM = 0.5

# --- Splines: the noise level ---

# Together, the samples in a box of one length scale are trusted to this fraction of the state and no further,
# so that the field can give way where the mesh misses a high derivative.
SPLINE_FIELD_ACCURACY = 1e-3
# With so few samples, or residual degrees of freedom, the noise level cannot be taken as known.
SPLINE_FEW_SAMPLES = 300
# With fewer samples in a box of one length scale, a surrogate cannot tell noise from signal.
SPLINE_SPARSE_DENSITY = 4
# The least noise that few sparse samples start with. A surrogate runs through them whatever their noise, and
# a fit that starts there stays there.
SPLINE_UNDERSAMPLED_NOISE = 0.05
# The previous noise level counts as so many samples, which steadies a fit that uses up nearly all its data.
SPLINE_NOISE_PRIOR_SAMPLES = 3
# With fewer samples of a state, a run's own noise level would be too uncertain, and it takes that of all
# runs.
SPLINE_SAMPLES_FOR_RUN_NOISE = 40
# In comparing laws, the field uses up at most this fraction of the samples, since those that it follows still
# count through the equation's residual. So many always remain, so that a deviance stays defined.
SPLINE_MOST_LOST_FRACTION = 0.1
SPLINE_LEAST_RESIDUAL_DEGREES = 3.0
# Student's t has no variance at two degrees of freedom. With this floor, it at most doubles a covariance.
SPLINE_LEAST_STUDENT_DEGREES = 4

# --- Splines: the field's prior ---

# The weight on squared differences of this order between spline coefficients. It only has to keep edges and
# holes smooth, and much more would bias sharp features.
SPLINE_ROUGHNESS_WEIGHT = 0.3
SPLINE_ROUGHNESS_ORDER = 4
# A tied field follows from its law, which the roughness penalty would bias, so it gets this fraction of that.
SPLINE_TIED_ROUGHNESS_FACTOR = 0.03
# The precision of a prior on each spline coefficient, for the polynomials that have no roughness.
SPLINE_RIDGE = 1e-7
# Periodic ends may differ by this fraction of the state's deviation, as the mesh holds them no more exactly.
SPLINE_PERIODIC_JUMP = 1e-3

# --- Splines: the penalty weight ---

# A higher weight is rejected once the marginal score has risen by this, which is a linear term's penalty.
SPLINE_MOST_SCORE_RISE = 12.0
# A lower weight has to gain as much as one more parameter would by Akaike's criterion.
SPLINE_LEAST_LOWERING_GAIN = 2.0
# The information criterion allows the equation an error of this fraction of the rate, whatever the surrogate.
SPLINE_BIC_TOLERANCE = 0.01

# --- Splines: comparing laws and patches ---

# Standard deviations of a chi-square that a field's further degrees of freedom may gain by chance.
SPLINE_CHANCE_DEVIATIONS = 2
# The same between two laws with other derivatives. More would leave more of them open as competitors.
SPLINE_COMPARISON_DEVIATIONS = 3
# Such laws are compared at no more than this multiple of the first penalty weight, two stages up, since a
# higher one favours the law that the mesh was made for.
SPLINE_COMPARISON_WEIGHT = 9.0
# In a very slow fit, a derivative above this order may only make up for the mesh. Its contribution has to be
# so many times the part that is spurious.
SPLINE_HIGHEST_TRUSTED_ORDER = 2
SPLINE_SPURIOUS_TERM_FACTOR = 2
# A streamed patch is allowed this equation penalty, plus this multiple of what its volume has in memory. Both
# are generous, since a right law's residual varies with the field.
SPLINE_STREAMED_PENALTY_ALLOWANCE = 30
SPLINE_STREAMED_PENALTY_FACTOR = 10
# At so many times its allowed penalty it disagrees with the law. At that, or at so many times its tolerated
# mesh error, its penalty weight is lowered.
SPLINE_STREAMED_EXCESS_LIMIT = 2

# --- Splines: the test for periodic ends ---

# Standard deviations by which the chi-square of the jumps between the ends may exceed its mean, and the same
# for Hausman's chi-square of the change in the coefficients. More would accept ends that only nearly agree.
SPLINE_JUMP_TEST_DEVIATIONS = 3
SPLINE_HAUSMAN_DEVIATIONS = 4
# Hausman's test inflates the wider covariance by this, so that the difference of the two can be inverted.
SPLINE_HAUSMAN_INFLATION = 1.01
# The chi-square that has to decide between a last position that repeats the first and one that does not.
SPLINE_PERIOD_LEAD = 10.0
# The least fall in the log of the standard errors. Less is not worth an assumption.
SPLINE_PERIODIC_NARROWING = 0.1
# A grid is even if its steps differ by under this fraction of its extent, as rounded positions do.
SPLINE_EVEN_GRID_TOLERANCE = 1e-3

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
WEAK_LEAST_TESTED_NOISE = MEASUREMENT_ACCURACY / 2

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

# --- The choice between a state's surrogates ---

# For each hyperparameter. It is twice Akaike's, so a lower level or slow noise has to bring a clear gain.
GP_HYPERPARAMETER_PENALTY = 4.0
# A GP in the logarithm of time is tried if the logarithms of the time steps have a larger standard deviation
# than the first number, and the logarithm of time divides that by more than the second.
GP_LOG_TIME_LEAST_UNEVENNESS = 1
GP_LOG_TIME_UNEVENNESS_RATIO = 2
# Slow noise is tried if successive residuals agree in sign more often than chance by so many standard errors,
GP_SIGN_TEST_ERRORS = 2
# and if their kurtosis is below this. Normal noise has 3, and sharp features that a GP misses give more.
GP_SLOW_NOISE_MOST_KURTOSIS = 5

# --- Bounds on a surrogate's hyperparameters ---

# Of the signal's variance. They are wide, and only keep the optimiser from running away.
GP_SIGNAL_VARIANCE_BOUNDS = (1e-6, 1e3)
# Of the part that a level adds to the one below, which may all but vanish.
GP_DELTA_VARIANCE_BOUNDS = (1e-8, 1e3)
# Of the length scale along the lower level's mean, in that level's standard deviations.
GP_LOWER_MEAN_LENGTH_BOUNDS = (0.1, 1e2)
# Exact data would drive the noise's variance to zero, and the likelihood to infinity.
GP_LEAST_NOISE_VARIANCE = 1e-8
# This leaves room for a state that is nothing but noise, whose variance is 1.
GP_MOST_NOISE_VARIANCE = 2.0
# Slow noise may take a tenth of the variance and no more, so that it does not take up the signal.
GP_MOST_SLOW_VARIANCE = 0.1
# In sample spacings. Slow noise with a shorter correlation time is white at the samples.
GP_SHORTEST_SLOW_TIME = 0.3
# In sample spacings. A signal with a shorter length scale cannot be told from noise.
GP_SHORTEST_LENGTH = 0.5
# In starting lengths. A weak difference between two levels is otherwise drawn to the shortest length.
GP_SHORTEST_MULTI_FIDELITY_LENGTH = 0.4
# In extents of the data. A signal with a longer length scale is as good as constant along that axis.
GP_LONGEST_LENGTH = 30
# A part of a multi-fidelity kernel with little variance has ill-determined length scales. They are divided by
# this power of the variance, so that a weak part does not set the state's shortest length scale.
GP_WEAK_PART_LENGTH_POWER = 1 / 6

# --- Gross outliers among a surrogate's residuals ---

# The largest of n normal residuals stays near √(2 ln n) deviations. So many more make a false alarm rare.
GP_OUTLIER_MARGIN = 1.2
# Their deviation is taken to be at least these fractions of the fitted noise and of the state's deviation,
# since a GP that nearly interpolates leaves residuals that are far too small.
GP_OUTLIER_LEAST_NOISE_FRACTION = 0.5
GP_OUTLIER_LEAST_STATE_FRACTION = 1e-3
# An outlier's residual is more than the second number times the median among so many nearest samples. Where a
# GP misses a sharp feature, it misses the neighbours too.
GP_OUTLIER_NEIGHBOURS = 10
GP_OUTLIER_NEIGHBOUR_RATIO = 4
# More than this fraction is heavy-tailed noise or a poor surrogate, and not a few blunders.
GP_MOST_OUTLIER_FRACTION = 0.05
# So many first samples of a series are spared if it opens with a transient, which is often too fast for a GP.
GP_TRANSIENT_SAMPLES = 2
# In a transient the first step is under so many times the second. A larger one is a jump from an outlier.
GP_TRANSIENT_STEP_RATIO = 10
# A shorter series has too few steps to show a transient.
GP_TRANSIENT_SHORTEST_SERIES = 5

# --- Angles that wrap around ---

# An angle whose range is over so many turns in radians is not wrapped in radians, and is taken as degrees.
ANGLE_MOST_TURNS = 2
# A wrapped angle has a range of under so many turns: one, and a margin for noise.
WRAPPED_ANGLE_TURNS = 1.2
# Unwrapped, its mean absolute second difference is under a turn divided by this, which pure noise exceeds.
WRAPPED_ANGLE_ROUGHNESS_DIVISOR = 12
# Its steps are under this fraction of a turn, since the direction of a step near half a turn is unknown.
WRAPPED_ANGLE_LARGEST_STEP = 0.45
# Its step across a jump is within so many mean absolute second differences of the steps on either side.
WRAPPED_ANGLE_JUMP_TOLERANCE = 5

# --- Where a run counts as having data ---

# In sample spacings. It is beyond half a cell's diagonal, and beyond most gaps between random points.
COVERAGE_RADIUS = 1.3
# No spacing counts as less than a length scale over this, since a smooth field bridges such short gaps.
COVERAGE_LENGTH_SCALE_DIVISOR = 4
# Prediction points keep so many length scales from the edges, where a surrogate is biased by more than its
# variance shows. In a short run they keep only the second number, as a fraction of its extent.
PREDICTION_MARGIN_LENGTH_SCALES = 0.25
PREDICTION_MARGIN_FRACTION = 0.1
# Samples of a map are consecutive if they are under so many steps apart: halfway between one and two.
MAP_CONSECUTIVE_STEPS = 1.5

# --- When samples count as a grid ---

# With more nodes for each sample, the grid of the coordinates is mostly empty, and they count as scattered.
GRID_MOST_NODES_PER_SAMPLE = 4
# Nodes along each axis. Fewer would leave too little to tell a derivative from noise.
GRID_FEWEST_NODES = 5
# The fraction of the nodes that may be empty. More would admit more data, with more values filled in.
GRID_MOST_MISSING_FRACTION = 0.1
# An empty block with so many nodes a side is a hole, in which there may be no medium and so no law.
GRID_HOLE_NODES = 5
# Limits on the median and the largest change of log(spacing) from one cell to the next. The second is just
# over log 3, so that two frames in a row may be lost.
GRID_MEDIAN_SPACING_CHANGE = 0.3
GRID_LARGEST_SPACING_CHANGE = 1.2

# ======================================================================================================
# Part 2. Effort and accuracy
# ======================================================================================================

# --- How far behind the best law another one is still worked on ---

# A fit that seems this far behind is not finished. It is several penalties, more than a fit still gains.
ABANDON_SCORE_GAP = 40.0
# Within this, a law is carried to the next mesh, or a local search starts from it.
LOCAL_SEARCH_SCORE_GAP = ABANDON_SCORE_GAP / 2
# Within this, a law that was only tried on the off chance is followed up.
FOLLOW_UP_SCORE_GAP = ABANDON_SCORE_GAP / 4
# A law with a term less gets its own noise model within this, since noise may make up for the term.
DROPPED_TERM_SCORE_GAP = 2 * ABANDON_SCORE_GAP
# Beyond this, the costly degrees of freedom of two PDEs would not change their order, and are skipped.
ORDER_CORRECTION_SCORE_GAP = 3 * ABANDON_SCORE_GAP
# A law is fitted within this where the first estimate of its score is known to be far too pessimistic.
ABANDON_UNFITTED_SCORE_GAP = 5 * ABANDON_SCORE_GAP
# A hypothesis about levels that is further behind has under 0.3% of the weight, and is not averaged in.
AVERAGING_WINDOW = 2 * DECISIVE_SCORE_GAP

# --- Gauss-Newton steps for one law ---

# Enough to converge from a nearby law.
FIT_STEPS = 12
# For the chosen law, if that has not converged.
FINAL_FIT_STEPS = 60
# For a neighbour in the local search, which starts at the quadratic's minimum.
NEIGHBOUR_FIT_STEPS = 8
# For a law that is only wanted if it soon beats the best one.
SECONDARY_FIT_STEPS = 6
# For a lower level's law, and for each term added to it, which only have to give a start.
LOWER_LAW_FIT_STEPS = 4
LOWER_LAW_ADDITION_STEPS = 2
# For a law that the back end has just fitted under another hypothesis about the levels.
HYPOTHESIS_FIT_STEPS = 2

# --- Subset selection on a quadratic ---

# Neighbours that are kept of each kind: added, dropped and swapped. The rest are seldom reached.
SUBSET_BRANCHES = 6
# So many of the best unvisited subsets get an exact score, since callers take the leading few.
SUBSETS_RESCORED = 5
# Single terms and pairs that are tried in place of a term. Pairs are more, since there are many more.
CLOSEST_SINGLES = 2
CLOSEST_PAIRS = 4
# Steps of the best-first search, by purpose. Each is several times the moves that are expected.
PROPOSAL_SEARCH_STEPS = 25
REGRESSION_SEARCH_STEPS = 30
VARYING_SEARCH_STEPS = 8
NEGLIGIBLE_TERM_SEARCH_STEPS = 3

# --- How many laws get a full fit, which is where the time goes ---

# Proposals that have to fail before a law counts as a local minimum.
PROPOSALS_FITTED = 3
# Further proposals under each stricter noise model.
STRICT_NOISE_PROPOSALS = 2
# Runners-up that are refitted on each new mesh, and further ones that are PDEs of another order.
CARRIED_FITS = 3
CARRIED_OF_OTHER_ORDER = 2
# Laws that each do without one of the best law's terms: two for each of up to four terms.
REPLACEMENTS_FITTED = 8
# With few samples: linear terms that are fitted alone, and additions to each of them.
SINGLE_TERMS_FITTED = 16
ADDITIONS_TO_SINGLE_TERM = 8
# Terms that are added to a lower level's law. Noise that absorbs the missing one hides it, so then more.
ADDITIONS_TO_LOWER_LAW = 4
ADDITIONS_TO_LOWER_LAW_UNDER_NOISE = 16
# Collinear laws that get a comparison of their own.
COLLINEAR_LAWS_COMPARED = 6
# Beyond this relative residual, other terms explain under two thirds of a term's variance, and are not tried.
FARTHEST_SUBSTITUTE = 0.6
# Substitutes closer than this are equally good, and one with a further term has to be so many times closer.
NEAR_EXACT_SUBSTITUTE = 0.01
SUBSTITUTE_TERM_FACTOR = 3
# Pairs of parameters that are exchanged: all pairs of up to six.
PARAMETER_EXCHANGES = 15
# A level's best laws that start its search under a tie, and a lower level's open competitors that do.
OWN_LAWS_AS_STARTS = 2
OPEN_LAWS_PASSED_UP = 2
# Repeats of a search whose penalties have changed, or in which a competitor has won. These only end a cycle.
PRIOR_UPDATES = 4
COMPETITOR_ROUNDS = 4
# Rounds with quick weights before the final ones, in the search for a varying coefficient.
VARYING_ROUGH_REWEIGHTINGS = 2

# --- The posterior over laws ---

# A law this far behind has under 1% of the best one's probability. It is neither fitted nor followed further.
OCCAM_WINDOW = 10.0
# The laws whose neighbours are weighed, the neighbours of each, and the laws that are then fitted.
POSTERIOR_STEPS = 30
POSTERIOR_BRANCHES = 40
POSTERIOR_FITS = 6
# The grid of an alternative's root mean square, as a fraction of the rate, from invisible to dominant.
ALTERNATIVE_AMPLITUDES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
# The degree of its Chebyshev series, beyond which even the rough weights are under a tenth.
ALTERNATIVE_DEGREE = 9
# The least and the greatest lag and memory, in a state's time scales, and the number of points between.
ALTERNATIVE_LAGS = (0.1, 8.0, 18)
ALTERNATIVE_MEMORIES = (0.2, 20.0, 9)
# The same for the logarithm of the largest factor by which an unmeasured population departs from its level.
ALTERNATIVE_GROWTHS = (-3.0, 3.0, 10)
# The most runs in which a delay or an unmeasured state has a history of its own. Each adds columns.
MOST_FREE_STARTS = 4
# An alternative is also weighed with these multiples of the variance of slow noise and process noise.
KALMAN_ABSORBING_NOISE_FACTORS = (0.1, 0.01, 1e-3, 0.0)
# About so many points of the path give an alternative's contribution, to within a tenth of it.
CONTRIBUTION_POINTS = 300

# --- Profile likelihoods ---

# A profile is open if it stays low up to this multiple of the parameter's size.
PROFILE_REACH = 1e3
# Its longest step in the logarithm, from which a refit still converges, and the most refits on one side.
PROFILE_LONGEST_STEP = 1.2
PROFILE_REFITS = 30
# A refit ends at this change of the deviance, which moves a limit by under 1% of its distance.
PROFILE_TOLERANCE = 0.05

# --- Starting laws and STWLS ---

# Backward elimination starts from all terms up to these complexities. A PDE has too many of the third.
DENSE_ODE_COMPLEXITIES = (2, 3)
DENSE_PDE_COMPLEXITIES = (2,)
# The ridge that keeps the collinear terms of such a law from cancelling with huge coefficients.
DENSE_START_RIDGE = 1e-5
# Elimination refits after dropping one in so many of the terms, as the linearisation goes stale.
ELIMINATION_DIVISOR = 3
# Only terms up to this complexity replace a term in a starting law. The search adds the others.
REPLACEMENT_COMPLEXITY = 2
# A map's length scale in time steps. It need not be smooth, so no surrogate's length scale would do.
MAP_LENGTH_SCALE = 2
# So many of STWLS's best supports start its search by single moves.
STWLS_POLISHED = 5
# The threshold passes a coefficient by this factor, so that it is dropped despite the refit.
STWLS_THRESHOLD_GROWTH = 1.05
# The first joint fit allows an error of STWLS's residual over this, since most of that is smoothing error.
STWLS_RESIDUAL_DIVISOR = 3
# Round-off can leave a variance at zero, so none is taken to be below this multiple of the median.
LEAST_RELATIVE_VARIANCE = 1e-3
# A term may be undefined at this fraction of the points, as log(x) is where noise takes x below zero.
MOST_UNDEFINED_FRACTION = 0.05
# The small-sample factor on penalties is at most one over this, which rules out a law with no residuals.
LEAST_RESIDUAL_FRACTION = 1e-6

# --- The search among functions ---

# Rounds of proposing and fitting. Each can add a function to every equation.
FUNCTION_ROUNDS = 5
# Proposals that are fitted for each equation in a round, and further functions that the posterior weighs.
FUNCTIONS_FITTED = 4
SCREEN_COMPETITORS = 8
# Solutions of a screen that are looked at, and that are kept for when earlier ones have been tried.
SCREEN_RANKED = 40
SCREEN_KEPT = 8
# Variables whose functions an equation is offered. The columns grow with the square of this.
MOST_FUNCTION_VARIABLES = 3
# Terms that together vary so many times as much as their rate nearly cancel, and a second path is screened.
CANCELLATION_RATIO = 10.0
# Steps of a screen before it gives up on functions, and further steps once one has gained.
SCREEN_FIRST_STEPS = 14
SCREEN_FURTHER_STEPS = 200
# Under stricter noise, a function has to win back one part in so many of that noise's cost, to go on.
STRICT_NOISE_GAIN_DIVISOR = 3
# Candidates, and functions, that are kept of each move.
SCREEN_BRANCHES = 4
# The strata of the search are this many times the least penalty wide, so each holds about one more term.
SCREEN_STRATUM_WIDTH = 1.5
# Gauss-Newton on a shape's parameters only has to rank it: few steps, each within about one grid cell,
# shortened by the divisor after a failure, until less than the least gain in deviance is left.
SCREEN_NEWTON_STEPS = 5
SCREEN_LONGEST_STEP = 0.15
SCREEN_STEP_DIVISOR = 3
SCREEN_LEAST_GAIN = 0.5
# Grid points along each parameter of a family, by their number. Neighbouring shapes are nearly collinear.
SHAPE_GRIDS = {0: (), 1: (15,), 2: (11, 7)}
# The finite difference in a shape's parameter is its range over this, which is well above round-off.
SHAPE_STEPS_PER_RANGE = 1e5
# Knots of the splines that represent the shapes, and six points for each at which a shape is fitted.
DICTIONARY_KNOTS = 16
DICTIONARY_FITTED_POINTS = 96
# The knots follow so many quantiles of the path with this weight, and are otherwise evenly spaced.
DICTIONARY_QUANTILES = 500
DICTIONARY_QUANTILE_WEIGHT = 0.4
# Random points at which laws are compared beyond the data, for a sampling error of a few percent.
EXTRAPOLATION_POINTS = 500

# --- Fidelity levels and posterior draws ---

# Samples of a run by which two levels are compared. More would not sharpen a scale and an offset.
COMPARED_SAMPLES = 5000
# Posterior draws of a fitted field, which give its standard deviation to about a tenth.
DRAWS = 64
# Draws for each point, from which they also give a usable covariance between the points.
DRAWS_PER_POINT = 4
# Draws of a lower level's field along one space axis, which is enough for that on its largest face.
BOUNDARY_DRAWS = 512
# A face is evaluated at so many points for each cell of its splines, and a few more for the ends, but at no
# more along each axis than keeps their covariance small, by the number of the face's axes.
FACE_POINTS_PER_CELL = 1.5
FACE_EXTRA_POINTS = 4
MOST_FACE_POINTS = {1: 120, 2: 24, 3: 9}
# By this fraction of the domain a field is extrapolated to a face, which may lie a step beyond the samples.
FACE_EXTRAPOLATION = 0.1

# --- Building the library ---

# A written product of sums is kept as one term if multiplying it out would give more than this many.
MOST_DISTRIBUTED_SUMMANDS = 64
# Evenly spaced values that stand for a coordinate, when its mean and deviation are taken.
CENTRING_AXIS_POINTS = 9
# A starting law gains flows until this fraction of a term's coefficients is left, or until no flow has
# this cosine with what is left. Closer approximations would start the search from denser laws.
FLOW_PURSUIT_TOLERANCE = 0.1
FLOW_PURSUIT_LEAST_COSINE = 0.3
# A term's weight in a linear dependence between terms is round-off below this.
DEPENDENCE_ROUND_OFF = 1e-6
# Significant digits of the numbers in a varying coefficient's terms, which users read.
VARYING_SERIES_DIGITS = 7
# Likewise the digits of a and the decimals of b in a·x - b, which only has to run from about -1 to 1.
VARYING_SCALE_DIGITS = 3
VARYING_OFFSET_DECIMALS = 2
# The spread of a parameter between runs starts wide, at a factor of e, so that each run is nearly free.
PER_RUN_FIRST_SPREAD = 1.0
# So many first readings show how many digits a column has.
PREPARED_READINGS_COMPARED = 50

# --- Gradient matching: its misfit ---

# The least error of a surrogate, as a fraction of what it predicts. Its own variance omits smoothing bias.
MATCHING_RELATIVE_ERROR = 0.1
# The error that is assumed for a map's samples, as a fraction of their deviation, until the noise is fitted.
MAP_SAMPLE_RELATIVE_ERROR = 0.05
# The scale of a tabulated state is at least this fraction of its mean, so that a constant one has a scale.
TABULATED_LEAST_SCALE = 1e-3
# Time steps in a length scale of the surrogates. They only have to give a start for the joint fit.
MATCHING_STEPS_PER_LENGTH = 3.0
# A run gets the steps of so many more length scales, placed as its samples are, which crowd where it is fast.
MATCHING_EXTRA_LENGTHS = 20
# The search looks at so many runs, and at so many time steps of one run and of all. Time grows with each.
MATCHING_MOST_RUNS = 12
MATCHING_MOST_STEPS_OF_RUN = 200
MATCHING_MOST_STEPS = 480
# Each run of a field gets so many points beyond its part of those steps, so that none has too few.
MATCHING_EXTRA_FIELD_POINTS = 8
# A time step may pass the end of its run by this fraction of its length, which allows for rounded times.
MATCHING_END_TOLERANCE = 1e-3
# Polynomials of these degrees are tried in place of a `?`, if they have no more coefficients than this.
MATCHING_PLACEHOLDER_DEGREES = (2, 1)
MATCHING_MOST_PLACEHOLDERS = 40

# --- Gradient matching: its random starts ---

# Weights, against 1 for the terms of a sum, of what else tells a parameter's size: the user's start is
# trusted most, an exponent is seldom far from one, and an initial value need not be typical of its state.
BALANCE_START_WEIGHT = 5.0
BALANCE_EXPONENT_WEIGHT = 2.0
BALANCE_INITIAL_STATE_WEIGHT = 0.5
# These only settle what is otherwise open: an unmeasured state is like the measured ones, and a size is one.
BALANCE_UNMEASURED_WEIGHT = 0.1
BALANCE_DEFAULT_WEIGHT = 1e-3
# The deviation, in the logarithm, by which a random start misses each balance: a factor of about 4.5.
BALANCE_LOG_DEVIATION = 1.5
# A sinusoid of time passes through up to so many radians, plus the second number for each length scale of
# the run. The surrogates would not show a faster one.
BALANCE_BASE_RADIANS = 2
BALANCE_RADIANS_PER_LENGTH_SCALE = 3
# How often a start is negative. Scientists write out the signs, so a parameter seldom is; a state may be.
MATCHING_NEGATIVE_PARAMETER_PROBABILITY = 0.12
MATCHING_NEGATIVE_STATE_PROBABILITY = 0.35
# Coefficients in place of a `?` start at about this fraction of their size, so that written terms lead.
MATCHING_PLACEHOLDER_FRACTION = 0.3
# A start that violates a parameter's only bound is drawn again, up to about so many times that bound.
MATCHING_ONE_SIDED_FACTOR = 10

# --- Gradient matching: Levenberg-Marquardt ---

# Each round keeps so many of the best starts, and takes so many steps. If no state is measured, it uses
# the first of so many parts of each run, but no fewer time steps than the next constant.
MATCHING_ROUNDS = ((192, 6, 5), (48, 10, 2), (16, 40, 1))
MATCHING_LEAST_STEPS = 16
# Further searches from fresh starts, while a law that is written in full fits badly.
MATCHING_RETRIES = 3
# Steps on all runs, from the minimum that some of them gave.
MATCHING_ALL_RUNS_ITERATIONS = 8
# Below this fraction of its typical size a parameter moves linearly, and so can change sign.
MATCHING_LINEAR_FRACTION = 0.2
# The weight of the squared distance from the typical values, which only settles what the misfit leaves open.
MATCHING_RIDGE = 1e-5
# The longest step, which changes a large parameter by a factor of e².
MATCHING_LONGEST_STEP = 2.0
# The damping, over the misfit: at first, its factors after a success and a failure, and where a start stops.
MATCHING_FIRST_DAMPING = 1e-2
MATCHING_DAMPING_DECREASE = 0.2
MATCHING_DAMPING_INCREASE = 8.0
MATCHING_MOST_DAMPING = 1e4
# A start has converged when a step changes its misfit by less than this fraction.
MATCHING_TOLERANCE = 1e-5

# --- Gradient matching: the minima that get a joint fit ---

# How many do, since each costs a whole search.
MATCHING_MOST_MINIMA = 3
# Their misfit is below so many times the lowest, plus the second number. Smoothing makes misfits inexact.
MATCHING_NEAR_MISFIT_FACTOR = 4
MATCHING_NEAR_MISFIT_MARGIN = 0.2
# Misfits are alike within about this fraction, or within the second number, which matters near zero.
MATCHING_ALIKE_FRACTION = 0.05
MATCHING_NEGLIGIBLE_MISFIT = 1e-3
# Two minima are distinct if the misfit midway between them is so many times the higher of theirs.
MATCHING_BARRIER_FACTOR = 1.05

# --- Averaging and streaming a long series ---

# Close samples are averaged down to about so many times, which trades the filter's cost against detail.
SERIES_ENOUGH_TIMES = 1500
# But so many means remain in each length scale and in each segment, so that they still resolve the motion.
SERIES_BINS_PER_LENGTH_SCALE = 12
SERIES_LEAST_BINS = 8
# A count of bins or intervals within this of a whole number is that number, despite round-off in the times.
SERIES_WHOLE_NUMBER_TOLERANCE = 1e-6
# The times in memory, multiplied by the size of the state vector, bound the memory and the search's cost.
SERIES_VALUES_IN_MEMORY = 9_000
# A large state vector still gets so many times, for the search to have something to go by.
SERIES_LEAST_TIMES_IN_MEMORY = 100
# Those times are in so many windows. More would cover more of the record, and show slow rates less well.
SERIES_WINDOWS_IN_MEMORY = 3
# A record up to so many times as long is not cut, since windows cost precision and would save little.
SERIES_STREAMING_FACTOR = 2
# The windows are streamed once more if all the data prefers other terms than those in memory did.
SERIES_STREAMING_PASSES = 2
# Posterior draws of a streamed window. They are all kept, so there are fewer than DRAWS.
SERIES_STREAMED_DRAWS = 16

# --- The mesh of a series ---

# At first an interval is split until it is no longer than this many length scales, but into no more parts
# than the second number. Refinement adds what the law needs.
SERIES_FIRST_INTERVAL = 0.5
SERIES_MOST_FIRST_PARTS = 8
# An input's sample becomes a node if its second difference is over this fraction of the input's range.
SERIES_INPUT_CORNER = 0.01
# An input starts as held if more than this fraction of its samples repeat the one before. Fits then decide.
SERIES_HELD_INPUT_FRACTION = 0.5
# The width of a smoothed sign function, as a fraction of its argument's change over an interval. A narrower
# one is more exact, and is seen by fewer stages.
SERIES_JUMP_WIDTH = 0.25
# Its least width, in deviations of the argument, for where that sticks at the jump.
SERIES_LEAST_JUMP_WIDTH = 1e-3
# The mesh is refined until its error is below this in deviance, which the samples cannot show.
SERIES_MESH_TOLERANCE = 0.3
# A refinement aims so many times lower, since its effect is only predicted. If that is out of reach, it aims
# at the second number times the error that splitting every interval would leave.
SERIES_MESH_SAFETY_FACTOR = 3
SERIES_MESH_NEAR_BEST = 2
# The threshold above which an interval is split falls by this factor until that aim is met, at most so often.
SERIES_MESH_THRESHOLD_FACTOR = 0.3
SERIES_MESH_THRESHOLDS = 39
# These bound the cost: the parts of an interval in one refinement, the refinements for one law, and the
# nodes beyond which there is no further one.
SERIES_MOST_REFINED_PARTS = 4
SERIES_MESH_REFINEMENTS = 6
SERIES_MOST_NODES = 15_000
# Rounds of adapting the mesh to the best law and searching again. This only ends a cycle.
SERIES_ADAPTATION_ROUNDS = 6
# The search is not repeated for a smaller change of the factor on the penalties, which runs from 1 to 2.
SERIES_PENALTY_FACTOR_TOLERANCE = 0.25
# The degree of the spline that stores a path, which matches the order of the collocation.
SERIES_SPLINE_DEGREE = 5
# Its knots are the nodes averaged with so many neighbours on each side, so that none nearly coincide.
SERIES_KNOT_SMOOTHING_NEIGHBOURS = 2

# --- Gauss-Newton steps for a series, by purpose ---

# The noise has to converge along with the law, so a fit gets this many times the steps that are asked for.
KALMAN_FIT_STEPS_FACTOR = 2
# For a starting law, which only has to be ranked.
KALMAN_INITIAL_FIT_STEPS = 2
# For a law after a change of the mesh, of an input's hold, or of the samples.
KALMAN_REFIT_STEPS = 12
# For a law under other kinds of noise, which may move its path far.
KALMAN_NEW_NOISE_FIT_STEPS = 24
# For the chosen law before its errors are computed. It has usually converged already.
KALMAN_FINAL_FIT_STEPS = 10
# For the path and the noise of a given law, from the surrogates, when a sweep scores it.
KALMAN_BIC_FIT_STEPS = 20
# For the path alone, in a streamed window.
KALMAN_STREAMED_PATH_STEPS = 8
# For a second path along which functions are screened, which only has to follow the samples.
KALMAN_SECOND_PATH_STEPS = 4
# For a law after a lower level's calibration has moved by one standard error, which is a small change.
KALMAN_CALIBRATION_FIT_STEPS = 4
# For a rough fit from other parameters at a fixed noise, and the relative change of its sum of squares
# at which it ends.
KALMAN_FIXED_NOISE_STEPS = 8
KALMAN_FIXED_NOISE_TOLERANCE = 1e-3

# --- The control of those steps ---

# A fit has converged when a step was predicted to change the deviance by less than the first number, and that
# prediction was right to within the second. Both are far below a term's penalty.
KALMAN_PREDICTED_CHANGE_TOLERANCE = 1.0
KALMAN_LINEARISATION_TOLERANCE = 0.1
# A fit is abandoned if so many times its last gain would not bring it below the limit.
KALMAN_GAIN_EXTRAPOLATION = 3
# A step may raise the linearised deviance by this, plus its predicted change, plus the second number times
# the error of the last prediction, since that deviance is only right once the path has settled.
KALMAN_ALLOWED_RISE = 10
KALMAN_ALLOWED_RISE_PER_ERROR = 2
# A rejected step is shortened by this factor. So many lengths are tried, each at the cost of a filter's pass.
KALMAN_BACKTRACKING_FACTOR = 0.35
KALMAN_BACKTRACKING_STEPS = 4
# A step is halved if it undoes more than this fraction of the last one, which ends an oscillation.
KALMAN_REVERSED_FRACTION = 0.7
# Damping: a step costs 1 in deviance if it changes a term by so many times the rate, or a nonlinear parameter
# by so many times its size. That only restrains what the samples do not determine.
KALMAN_COEFFICIENT_STEP_SCALE = 10.0
KALMAN_PARAMETER_STEP_SCALE = 1.0
# The same for a parameter that a step would take beyond its bound, which holds it there.
KALMAN_STEP_SCALE_AT_BOUND = 1e-8
# A value is still at its bound if it is relatively closer than this.
KALMAN_AT_BOUND = 1e-6
# A step is also tried in the logarithms of the parameters if one of those changes by more than the first
# number; below it the two are alike. None changes by more than the second, against overflow.
KALMAN_SHORTEST_LOG_STEP = 0.02
KALMAN_LONGEST_LOG_STEP = 2
# The deviance that a step may gain from the log determinant, even if process noise uses up no samples.
KALMAN_FREE_DETERMINANT_GAIN = 1
# A variance at which a sample says nothing, and the filter still keeps its digits.
KALMAN_UNINFORMATIVE_VARIANCE = 1e8

# --- The values from which the noise of a series starts ---

# Process noise starts at no less than this fraction of the rate, so that a rough law can follow the samples.
SERIES_LEAST_INITIAL_RATE_ERROR = 1e-3
# A level above another may have too few samples for its surrogates to tell. Its process noise starts at this
# fraction of the rate, and the deviation of its white noise in this range.
SERIES_TIED_INITIAL_RATE_ERROR = 0.1
SERIES_TIED_INITIAL_NOISE_RANGE = (0.02, 0.1)
# Slow noise is tried from two correlation times, in sample spacings: a filtered sensor's, and a drift's.
SERIES_SHORT_CORRELATION_START = 3
SERIES_LONG_CORRELATION_START = 30
# It starts with this fraction of the measurement noise's variance, so that it can grow or shrink.
SERIES_SLOW_START_FRACTION = 0.5
# Process noise that is added starts at what the samples of so many length scales would just show.
SERIES_PROCESS_START_SPAN = 3

# --- Estimating the noise of a series ---

# Newton steps of the noise within each step of the law. Few, since the path is about to move.
KALMAN_NOISE_STEPS_PER_STEP = 2
# Newton steps that only have to rank a noise model: other kinds, a stricter one, and one beside a sinusoid.
KALMAN_TRIAL_NOISE_STEPS = 10
KALMAN_STRICTER_NOISE_STEPS = 8
KALMAN_SINUSOID_NOISE_STEPS = 6
# Rounds of choosing the kinds and refitting the path. This only ends a cycle.
KALMAN_NOISE_SELECTION_ROUNDS = 3
# The noise has converged when a step gains less deviance than this, far below a parameter's penalty.
KALMAN_NOISE_TOLERANCE = 0.1
# A noise model is abandoned if so many times its last gain would not bring it below the limit.
KALMAN_NOISE_GAIN_EXTRAPOLATION = 4
# The dampings that are tried in turn for a step, from nearly Newton's to a short one down the gradient.
KALMAN_NOISE_DAMPINGS = (0.1, 0.8, 6.4, 51.2, 409.6)
# The longest step in a logarithm, a factor of 33, since the quadratic does not hold far.
KALMAN_LONGEST_NOISE_STEP = 3.5
# A step is solved up to so many times, each time with the parameters held that have reached a bound.
KALMAN_ACTIVE_SET_ROUNDS = 3
# The effective degrees of freedom that a variance keeps, so that its gradient can make it grow again.
KALMAN_LEAST_NOISE_DEGREES_OF_FREEDOM = 0.01
# The finite difference in the logarithm of a correlation time. It only enters the curvature.
KALMAN_CORRELATION_TIME_FINITE_DIFFERENCE = 1e-3
# Iterations for the scale of Student's t. They start from the present scale, and are repeated at each step.
KALMAN_MIXTURE_SCALE_STEPS = 6
# A censored sample's z-score is kept in this range, where its pseudo-observation's variance can be computed.
KALMAN_CENSORING_Z_RANGE = (-30, 5)
# Restricted likelihood: rounds of fitting the noise and then the law, and the rise in deviance that a step of
# the law may cause by moving the path.
KALMAN_REML_ROUNDS = 3
KALMAN_REML_ALLOWED_RISE = 1
# Its finite difference in a log variance, well above round-off, and the gradient at which it stops.
KALMAN_REML_FINITE_DIFFERENCE = 1e-4
KALMAN_REML_GRADIENT_TOLERANCE = 0.02
# The periodogram of a residual is padded to so many times its length, so that a peak's frequency keeps its
# phase over the record. So many peaks of each equation are tried as a force.
SERIES_PERIODOGRAM_PADDING = 16
SERIES_PERIODOGRAM_PEAKS = 3

# --- Splines: the first mesh ---

# High degrees pay where cells are expensive and derivatives high, but they widen the band with every axis.
SPLINE_DEGREES = {2: 7, 3: 5, 4: 3}
# The width of a cell in length scales, which trades the work against the refinement that is needed later.
SPLINE_CELL_WIDTHS = {2: 0.42, 3: 0.34, 4: 0.4}
# Widths are multiplied by (reference/noise)^exponent, kept within the range, because a surrogate's length
# scales are shorter on cleaner data.
SPLINE_WIDTH_REFERENCE_NOISE = 0.05
SPLINE_WIDTH_NOISE_EXPONENT = 0.1
SPLINE_WIDTH_NOISE_FACTOR_RANGE = (0.85, 1.8)
# Up to this work a step takes next to no time, so cells are narrowed, down to the first factor. Under a tie
# it is the second, since a cheap model's field may be far smoother than the true one.
SPLINE_NEGLIGIBLE_WORK = 5e7
SPLINE_LEAST_WIDTH_FACTOR = 0.6
SPLINE_LEAST_TIED_WIDTH_FACTOR = 0.3
# Points along an axis at which a function is matched by a spline. More than one each keeps that well posed.
SPLINE_NODES_PER_COEFFICIENT = 1.5

# --- Splines: budgets of work, and patches ---

# The work of assembling one row of the normal matrix, besides its factorisation.
SPLINE_ASSEMBLY_WORK = 40_000.0
# Beyond the first, trials that seldom pay are skipped. Beyond the second, only one start is followed.
SPLINE_SLOW_WORK = 2e8
SPLINE_VERY_SLOW_WORK = 4e9
# The budget of the patches in memory, which every step of the search pays.
SPLINE_SEARCH_WORK = {2: 1.5e9, 3: 8e9, 4: 1.6e10}
# Their first meshes get that budget over this, which with one axis of space leaves room for refinement.
SPLINE_FIRST_WORK_DIVISORS = {2: 2, 3: 1, 4: 1}
# Refined meshes, and a tied run that cannot be cut, may reach this multiple of the budget.
SPLINE_MOST_WORK_FACTOR = 2
# If the first refinement passes this multiple, the runs are cut anew, in at most so many rounds. With more
# axes a finer mesh is out of reach.
SPLINE_REPARTITION_WORK_FACTOR = 1.4
SPLINE_PARTITION_ROUNDS = {2: 3, 3: 1, 4: 1}
# The budget of one patch of a run that is cut. Smaller ones are quicker, but lose information at their edges.
SPLINE_PATCH_WORK = {2: 2.5e8, 3: 1.2e10, 4: 3e10}
# In the search for that size, the cuts along an axis grow by one part in so many, to take few steps.
SPLINE_CUT_GROWTH_DIVISOR = 4
# Patches that are held in memory whatever their work. With more axes, one already fills the budget.
SPLINE_LEAST_PATCHES_IN_MEMORY = {2: 2, 3: 1, 4: 1}
# They are chosen among the one in so many whose samples vary most, since the others say little of any law.
SPLINE_CANDIDATE_PATCH_DIVISORS = {2: 2, 3: 4, 4: 4}
# Those variances are rounded to so many decimals, so that round-off does not order equal patches.
SPLINE_VARIANCE_DECIMALS = 6
# The work of all streamed patches together. Further ones are left out, to bound the time.
SPLINE_STREAMED_WORK = 2e12

# --- Splines: Gauss-Newton ---

# A fit ends when a step gains less cost than this, or is predicted to, which is far below any term's penalty.
SPLINE_CONVERGED_GAIN = 0.1
# It also ends after a step that gains less than this and does just what was predicted.
SPLINE_PREDICTABLE_GAIN = 3
# A fit that stalls counts as converged if its predicted gain is below this, plus this fraction of its cost.
SPLINE_STALLED_GAIN = 10
SPLINE_STALLED_GAIN_FRACTION = 1e-3
# Before a fit is abandoned, later steps are credited with this fraction of the next one's predicted gain.
SPLINE_FURTHER_GAIN_FRACTION = 0.5
# A step that fails is shortened by this factor, in so many trials, the last of which is 0.4% of it.
SPLINE_BACKTRACKING_FACTOR = 0.4
SPLINE_BACKTRACKING_TRIALS = 7
# Corrections of the field in each trial, which are cheap because they need no new factorisation.
SPLINE_CHORD_STEPS = 2
# The damping of steps, so that none makes a term a hundred times the rate: one over the square of that.
SPLINE_DAMPING = 1e-4
# A patch that is tested alone gets this fraction of the information of all, for terms that vanish in it.
SPLINE_PATCH_TEST_RIDGE = 1e-6
# The step in the log of the precision for the degrees of freedom, which trades round-off against curvature.
SPLINE_LOG_PRECISION_STEP = 0.05

# --- Splines: Gauss-Newton steps by purpose ---

# At a lowered penalty weight, where a fit only has to give a start for the next weight.
SPLINE_WARM_UP_STEPS = 2
# For each starting law, enough to rank them, and for a law that the search starts afresh from the surrogates.
SPLINE_FIRST_FIT_STEPS = 3
SPLINE_NEW_LAW_STEPS = 4
# For the field alone under a fixed law.
SPLINE_FIELD_ONLY_STEPS = 6
# For a law with other derivatives, from the best law's field. It is abandoned this far behind, which is more
# than usual because the mesh has yet to be adapted to it.
SPLINE_COMPARISON_STEPS = 8
SPLINE_COMPARISON_ABANDON_MARGIN = 2.5 * ABANDON_SCORE_GAP
# For fits that start next to their minimum: on a trial mesh, with a lower level's calibration changed,
# between two estimates of the noise, on a second mesh or without a suspect term, and without the streamed
# patches.
SPLINE_TRIAL_MESH_STEPS = 3
SPLINE_CALIBRATION_STEPS = 3
SPLINE_NOISE_ROUND_STEPS = 2
SPLINE_BIAS_FIT_STEPS = 2
SPLINE_IN_MEMORY_REFIT_STEPS = 1

# --- Splines: continuation in the penalty weight ---

# The first fit allows the surrogates' error in the equation. So that clean data does not start too high, it
# is at least this fraction of a typical rate, and this multiple of the noise floor averaged over a length
# scale.
SPLINE_LEAST_FIRST_TOLERANCE = 5e-4
SPLINE_TOLERANCE_OVER_NOISE_FLOOR = 2
# The factor between the weights of two stages. A larger one needs fewer, but starts each further from its
# fit.
SPLINE_WEIGHT_STEP = 3.0
# Stages in either direction, which together span a factor of about 2,000.
SPLINE_MOST_STAGES = 7
# The last stage is one that keeps the terms and lowers the log of the standard errors by less than this.
SPLINE_LEAST_NARROWING = 0.05
SPLINE_LEAST_NARROWING_IF_SLOW = 0.2
# That gain falls several times over with each stage, so below this a slow mesh is not refined for the rest.
SPLINE_LEAST_NARROWING_TO_REFINE = 0.5
# A stage is given up if the mesh error is so many times the tolerated one, as most of its step would be
# undone.
SPLINE_MOST_MESH_EXCESS = 0.5 * SPLINE_WEIGHT_STEP**2
# A field with fewer degrees of freedom is already determined by its tie, and a higher weight adds nothing.
SPLINE_LEAST_FIELD_DEGREES = 1
# Within this relative change of the noise's precision, the previous stage is not refitted for a comparison.
SPLINE_SAME_PRECISION_TOLERANCE = 0.1
# Under a new tie, the law and the noise are refitted in turn, until the precision rises by less than this
# ratio.
SPLINE_NOISE_ROUNDS = 4
SPLINE_SETTLED_PRECISION_RATIO = 1.5
# A search is repeated if the prior's extra penalty would fall below this fraction of itself, less this
# margin, since the higher one may have kept a term out.
SPLINE_STALE_PENALTY_FRACTION = 0.5
SPLINE_STALE_PENALTY_MARGIN = 1

# --- Splines: adaptive meshes ---

# The tolerated mesh error is this cost, so that no term can make up for its penalty by mending the mesh,
SPLINE_TOLERATED_MESH_ERROR = 3.0
# plus this for each Gauss point, since many small errors bias nothing,
SPLINE_TOLERATED_ERROR_PER_POINT = 1e-3
# plus this fraction of the rest of the equation penalty, since so much of a smooth residual only looks rough.
SPLINE_TOLERATED_RESIDUAL_FRACTION = 0.1
# A refinement aims at this fraction of the tolerated error, so that it seldom has to be repeated.
SPLINE_REFINEMENT_TARGET = 0.3
# Rounds of refinement: for the best law, where a rough fit will do, and for a streamed patch.
SPLINE_REFINEMENT_ROUNDS = 4
SPLINE_ROUGH_REFINEMENT_ROUNDS = 2
SPLINE_STREAMED_REFINEMENT_ROUNDS = 3
# A cell's error in the cost falls about as this power of its width.
SPLINE_MESH_ERROR_ORDER = 8
# A cell is cut into at most so many parts in a round, as that power is only a rough guide. No round aims
# below this multiple of the error that cutting every cell so would leave.
SPLINE_MOST_CELL_PARTS = 2.5
SPLINE_REACHABLE_ERROR_FACTOR = 2
# The common error of the new cells is lowered by this ratio, in at most so many steps, which span 12 decades.
SPLINE_ERROR_LEVEL_RATIO = 0.7
SPLINE_ERROR_LEVELS = 80
# The numbers of parts are smoothed over so many cells, since sudden changes of width cost accuracy.
SPLINE_GRADING_CELLS = 3
# Round-off up to this in the sum of those numbers does not add a cell.
SPLINE_CELL_COUNT_ROUND_OFF = 1e-6
# A target that needs too much work grows by the first factor, while it still divides the error by the second.
SPLINE_TARGET_GROWTH = 2
SPLINE_LEAST_ERROR_REDUCTION = 2
# Finer meshes that are tried outright, each aiming to divide the estimated error by this. With more axes than
# the last number, a trial for a lower cost takes too long.
SPLINE_TRIAL_MESHES = 5
SPLINE_TRIAL_ERROR_REDUCTION = 20.0
SPLINE_MOST_TRIAL_AXES = 2
# Once the terms have changed, so many of the best laws try them, since the mesh may be holding the second
# back.
SPLINE_LAWS_ON_TRIAL_MESH = 2
# Under a tie, a finer mesh is kept if it moves the coefficients by more standard errors than this.
SPLINE_LEAST_COEFFICIENT_MOVE = 0.1
# For Richardson's extrapolation: the ratio of the two meshes' widths, which trades work against a clear
# difference, and the power of the width as which the coefficients' bias at least falls.
SPLINE_BIAS_WIDTH_RATIO = 1.25
SPLINE_BIAS_ORDER = 4

# --- Splines: streamed patches ---

# Passes over them. The second is only made if all the data together prefers other terms.
SPLINE_STREAMING_PASSES = 2
# With the law fixed, their continuation takes so many stages at once, and goes straight to the final weight
# once the log of its ratio to the next one is below this.
SPLINE_STREAMED_STAGES_AT_ONCE = 3
SPLINE_STREAMED_LAST_LOG_GAP = 1.5
# Posterior draws of each one's field. They are fewer than in memory, since those of all patches are stored.
SPLINE_STREAMED_DRAWS = 16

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
WEAK_SETTLED_CHANGE = 2 * MEASUREMENT_ACCURACY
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

# --- Starting values of a surrogate's hyperparameters ---

# Runs from which the sample spacing, the noise and the length scales are estimated. More only cost time.
GP_INSPECTED_RUNS = 50
# The lattice on which a grid is binned has at most so many nodes for each coordinate, however long its gaps.
GP_LATTICE_NODES_PER_COORDINATE = 4
# The noise starts within these, so that neither noise nor signal starts out negligible.
GP_START_NOISE_BOUNDS = (1e-5, 0.5)
# The data spans at least so many starting length scales along each axis, if its spacing allows.
GP_START_LENGTHS_PER_EXTENT = 3
# Second differences show the signal at the first lag where their mean square has risen by this fraction of
# the signal's variance, and by so many times its value at lag 1 over the root of their number.
GP_LAG_LEAST_RISE = 0.03
GP_LAG_RISE_ERRORS = 8
# Each lag that is tried is this many times the last. A smaller factor overshoots less, and costs more passes.
GP_LAG_GROWTH = 1.5
# The length that the rise implies is shortened by this factor. Its formula is for small lags, and runs long.
GP_START_LENGTH_FACTOR = 0.7
# If the data ends before any rise, the length scale starts at so many times the first lag that does not fit.
GP_START_LENGTH_WITHOUT_RISE = 2.0
# Fewer second differences than the first number, with a mean square above the second (white noise has 6), are
# from samples that are barely correlated. Their length scale starts at one spacing.
GP_FEW_DIFFERENCES = 200
GP_BARELY_CORRELATED_ROUGHNESS = 3
# A level starts as nearly a linear function of the one below: with a long length scale along that level's
# mean, little variance in the part that it adds, and at most this variance of the noise.
GP_START_LOWER_MEAN_LENGTH = 3.0
GP_START_DELTA_VARIANCE = 0.02
GP_START_MULTI_FIDELITY_MOST_NOISE = 0.05
# Second differences see only a part of slow noise, so it starts at this multiple of their estimate,
GP_START_SLOW_VARIANCE_RATIO = 3
# but well inside its bound, and with a correlation time of a few sample spacings.
GP_START_MOST_SLOW_VARIANCE = 0.05
GP_START_SLOW_TIME = 3
# The offsets δ that are tried in log(t + δ): from 10⁻¹ to 10³ first time steps, four to a decade.
GP_LOG_TIME_OFFSET_DECADES = (-1, 3)
GP_LOG_TIME_OFFSETS = 17
# Before the first sample t + δ is kept above this fraction of δ, so that its logarithm exists.
GP_LOG_TIME_LEAST_ARGUMENT = 1e-3

# --- Training a surrogate ---

# An optimisation that does not settle ends after so many times `trainer.patience` steps without progress.
GP_STALLED_PATIENCE_FACTOR = 3
# Thinning keeps so many samples in a length scale of a series or of a grid's axis, so that it stays resolved,
GP_SAMPLES_PER_LENGTH = 12
# and so many scattered samples in a box of one length scale a side.
GP_SAMPLES_PER_CELL = 4
# A short run among long ones keeps at least so many samples.
GP_LEAST_THINNED_SAMPLES = 10
# Samples in a window of a long series. Windows count as independent, and each costs the cube of this.
GP_SERIES_WINDOW = 200
# A series of up to so many samples is solved whole, since it would only make two windows.
GP_LONGEST_WHOLE_SERIES = 2 * GP_SERIES_WINDOW
# Scattered samples may exceed `trainer.subsample` by this factor, to stay in one block or to fill more boxes.
GP_SCATTERED_BUDGET_FACTOR = 2
# If they are still too many, they are cut into boxes of at most `trainer.subsample` over this.
GP_BOX_BUDGET_DIVISOR = 2
# At least so many windows or boxes are kept, so that no one part of the domain stands for the whole.
GP_FEWEST_BLOCKS = 2
# Grids are cheap. Training takes up to so many values, in about so many windows at most.
GP_GRID_TRAINING_VALUES = 250_000
GP_GRID_WINDOWS = 12
# Nodes along a window's side. Each axis costs the cube of this.
GP_GRID_WINDOW_SIDE = 160
# With many axes a side is shorter: the root of GP_GRID_TRAINING_VALUES, and so many nodes to spare.
GP_GRID_WINDOW_SPARE_NODES = 10

# --- The surrogates' solvers ---

# Up to so many samples the exact Cholesky solver is quick enough, although it costs their cube.
GP_LARGEST_DENSE = 800
# Slow noise has no low rank, so its posterior stays exact for longer.
GP_LARGEST_DENSE_WITH_SLOW_NOISE = 2 * GP_LARGEST_DENSE
# A field's posterior is never split into tiles up to so many samples, since their margins overlap widely.
GP_LARGEST_UNTILED_FIELD = 4 * GP_LARGEST_DENSE
# Nor is it where the domain is under so many times the volume of one tile with its margins.
GP_LEAST_TILED_VOLUME = 1.5
# A grid is split into tiles beyond so many length scales along one axis, which sets the rank of that axis.
GP_WIDEST_UNTILED_GRID = 600
# In length scales, by the number of axes: the side of a tile, and the margin of data around it. A wider
# margin is more exact, but the cost grows with the volume.
GP_TILE_SIDE_AND_MARGIN = {1: (50.0, 12.0), 2: (16.0, 6.0), 3: (8.0, 2.5), 4: (5.0, 2.0)}
# Along an axis with more nodes than this, only the eigenvectors that stand above round-off are computed.
GP_LONGEST_FULL_EIGENBASIS = 1500
# Multiples of the diagonal term that are tried in turn, where round-off breaks a Cholesky factorisation.
GP_CHOLESKY_DIAGONAL_FACTORS = (1, 1e2, 1e4, 1e6)
# The low-rank solver's error in the NLML, in nats. Training only compares values, so it can bear more.
GP_LOW_RANK_TRAINING_ERROR = 1.0
GP_LOW_RANK_POSTERIOR_ERROR = 1e-3
# It stops at this rank whatever the error, since its cost grows with the square.
GP_HIGHEST_RANK = 3000
# A posterior's pivots are chosen among so many random samples, which bounds the memory.
GP_PIVOT_CANDIDATES = 8000
# Pivots that are proposed at once. More make better use of matrix products, but more of them are redundant.
GP_PIVOT_BLOCK = 96
# A pivot below this fraction of the largest residual variance would amplify round-off, and is not taken.
GP_LEAST_RELATIVE_PIVOT = 0.01
# The gaps of a grid are filled from so many samples. Below that, the solvers that allow gaps are fast enough.
GP_SMALLEST_FILLED_GRID = 20_000
# Conjugate gradients that fill them. The joint fit never counts these values, so they need not be exact.
GP_FILLING_TOLERANCE = 1e-4
GP_FILLING_STEPS = 100

# --- Prediction points, and the spacing of scattered samples ---

# A run gets points as if it were at least so many length scales long, so that a short one is not left out.
PREDICTION_LEAST_LENGTH_SCALES = 1.0
# Along each axis: both ends and the middle.
PREDICTION_FEWEST_POINTS = 3
# An axis of scattered samples is discrete, as the time of a camera's frames is, if it has at most so many
# times the distinct values that a grid of as many samples, equal along all axes, would have.
DISCRETE_AXIS_FACTOR = 5
# A frame counts as having at least so many samples, which keeps their spacing below the run's extent.
FEWEST_SAMPLES_PER_FRAME = 2.0

# --- Known inputs between their samples ---

# Nearest samples that interpolate a scattered input at a point. More are smoother, at a cubic cost.
INPUT_INTERPOLATION_NEIGHBOURS = 30
# A spline of this degree is close to sinc interpolation, and still local.
BAND_LIMITED_SPLINE_DEGREE = 7
# It is only used if the longest step is under so many times the shortest, since it would swing out in gaps.
BAND_LIMITED_STEP_RATIO = 1.5
