"""The numbers of the library, the sensor tests and gradient matching that can change a law or its verdict."""

# ======================================================================================================
# Part 1. Statistical choices
# ======================================================================================================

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

# --- Families of functions ---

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
    "Hill": 7.5,
    "tanh(x/K)": 7.5,
    "Arrhenius": 7.5,
    "sinusoid of kx": 8.5,
    "logistic": 9.0,
}
# Beside a constant, repression 1/(K + x) is the same law as activation x/(K + x), which this lets win.
FAMILY_REPRESSION_COMPLEXITY = 0.125
# The exponents of steep Hill functions. Neighbouring high ones look alike, so 7 is skipped.
FAMILY_ACTIVATION_EXPONENTS = (3, 4, 5, 6, 8)
FAMILY_REPRESSION_EXPONENTS = (3, 4)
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

# ======================================================================================================
# Part 2. Effort and accuracy
# ======================================================================================================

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
BALANCE_LEAST_RADIANS = 2
BALANCE_RADIANS_PER_LENGTH = 3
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
