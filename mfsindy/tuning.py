"""Every number that can change the terms of a law or its verdict, each with its reason.

Part 1 holds the statistical choices: the prior, and the thresholds of the tests. Part 2 holds what only
bounds the effort or the accuracy of the computation, where more would cost time and seldom change a result.

Penalties, leads and margins are in deviance, -2 log of a likelihood or of a probability. A fraction is of
the root mean square of an equation's left-hand side, its rate, unless its comment says otherwise.
"""

import math

# ======================================================================================================
# Part 1. Statistical choices
# ======================================================================================================

# --- The prior over laws ---

# A linear term costs 12 in all, so a library of tens of terms lets in a false one about once in 100 runs.
TERM_PENALTY = 8.0
# For each degree, since each has several times as many terms as the one before.
COMPLEXITY_PENALTY = 4.0
LINEAR_TERM_PENALTY = TERM_PENALTY + COMPLEXITY_PENALTY
# In an ODE, a state's own growth or damping wins a near tie with another term, and then a constant does.
SELF_TERM_DISCOUNT = 2.0
CONSTANT_DISCOUNT = 1.0
# A function times a variable is one degree more complex.
FACTOR_COMPLEXITY = 1
# A function without parameters starts at a lower complexity, and has as many products, so it gains two.
FACTOR_COMPLEXITY_WITHOUT_PARAMETERS = 2
# Over five standard deviations, since tens or hundreds of terms are tested and one alone rejects the law.
LACK_OF_FIT_PENALTY = 28.0
# Low, because needless noise only widens the error bars, while missing noise invents terms.
NOISE_PARAMETER_PENALTY = 4.0
# The mean of the exponential prior on slow noise, as a fraction of the state, so that it does not take up
# the signal. It is also that of process noise in an equation that is written in full.
DRIFT_PRIOR_MEAN = 0.1
# With only so many correlation times in a record, slow noise is so poorly known that penalties double.
FEW_CORRELATION_TIMES = 4.0
# A variable that stays so many of its ranges from zero has an arbitrary origin, as kelvin does.
FAR_FROM_ZERO = 2.5
# The fraction of a PDE's residual deviance that is added to each penalty, since a chi-square overstates a
# term's worth against residuals that are not noise.
EXPLAINED_RESIDUAL = 0.12

# --- Comparing laws ---

# Odds of 20 to 1, which the best law needs against one that lacks any of its terms.
CLEAR_LEAD = 6.0
# A function is the best of many shapes, so it needs twice that against a law without it.
FUNCTION_LEAD = 2 * CLEAR_LEAD
# Akaike's penalty: the allowance for what one more fitted value gains by chance.
AIC_PENALTY = 2.0
# A penalty beyond a linear term's is partly a taste for simplicity, so only half of it rules a law out.
SURPLUS_PENALTY_WEIGHT = 0.5
# By this a smooth fit has to beat white noise, for there to be a law to look for.
LEAD_OVER_WHITE_NOISE = 10.0
# Laws are compared over a box this many times as wide as the data, where users will also apply them.
EXTRAPOLATION_WIDTH = 1.5
# A term is exactly collinear with others if its relative residual is below this, which is round-off.
EXACT_SUBSTITUTE = 1e-6
# Beyond this relative residual, other terms explain under two thirds of a term's variance, and are not tried.
FARTHEST_SUBSTITUTE = 0.6
# Two local minima differ if a parameter does by so many standard errors, which convergence error never does.
DISTINCT_MINIMUM_ERRORS = 4.0
# Distances from the user's starts are rounded to so many decimals, so that signs decide between near ties.
START_DISTANCE_DECIMALS = 1
# With so many derivative terms along one axis, an equation may only be the Taylor series of another law.
MANY_DERIVATIVES = 4

# --- Terms that are too small to count ---

# Simulators at their usual tolerances are no more accurate than this fraction.
SOLVER_ACCURACY = 2e-3
# Instruments are no more linear than this fraction, nor are the meshes of PDEs more exact.
INSTRUMENT_ACCURACY = 1e-2
# Two laws with functions are one if they differ by less, which no solver's output could show.
SAME_FUNCTION_TOLERANCE = SOLVER_ACCURACY / 10
# A term whose relative residual on the others is below this is their combination, up to rounded data.
COLLINEARITY_TOLERANCE = 1e-5
# A variable with no more distinct values than this is a switch or a setting, and gets no functions.
CONTINUOUS_VALUES = 12

# --- The checks behind the verdict ---

# Up to this fraction, a difference is put down to the world not being a short polynomial.
SMALL_FRACTION = 0.05
# From this fraction, an unexplained or an undetermined part keeps a law from being supported.
LARGE_FRACTION = 0.25
# A field with more degrees of freedom per sample leaves under a LARGE_FRACTION of them to test its law.
MOST_INTERPOLATED_FRACTION = 1 - LARGE_FRACTION
# A residual up to this fraction is described as none, and one beyond the next as most of the change.
NEGLIGIBLE_RESIDUAL = INSTRUMENT_ACCURACY / 10
MOSTLY_RANDOM_FRACTION = 1 - LARGE_FRACTION
# Residuals may be this many times the noise that is found without a law, since that estimate runs low,
# plus the second number over the root of the sample size, for the sampling error of both.
NOISE_RATIO_LIMIT = 1.3
NOISE_RATIO_DEVIATIONS = 5.0
# A pattern up to so many times as fast as the law is the law's. A faster one is the instrument's, like hum.
HARMONICS = 4.0
# Standard errors from an unused term's estimate to the end of its 95% confidence interval.
UPPER_LIMIT_ERRORS = 2
# c₃c₁/c₂² in the series of the sine. It is more for exp (0.67), x/(1 + x) (1) and tanh (1.2).
POWER_SERIES_RATIO = 0.3
# The next two powers beyond the library are tested, since an odd or an even function skips one.
TESTED_FURTHER_POWERS = (1, 2)
# All mixed monomials of the next degree are tested if they and the lower ones are no more than this.
MOST_TESTED_MONOMIALS = 40
# A diffusivity is tested for these powers of position. A cubic follows a ramp, a bump or a soft step.
TESTED_DIFFUSIVITY_POWERS = (1, 2, 3)
# A value is not determined if the undetermined directions give it over so many times its other error.
UNDETERMINED_ERROR_RATIO = 3
# A vague prior gives a parameter an error of so many times its size, if the samples say nothing of it.
UNDETERMINED_ERROR = 30.0

# --- What fidelity levels share ---

# By these fractions of a state's deviation two levels' conditions may differ. At the last they are unrelated.
CONDITION_DISCREPANCIES = (0.005, 0.03, 0.1, 0.5)
# Each step to a wider discrepancy or a less usual boundary halves a tie's prior probability.
LESS_USUAL_TIE_PENALTY = 2 * math.log(2)
# The probability that fields which look the same differ by less than the samples can show.
UNSEEN_BIAS_PROBABILITY = 0.25
# Pooling is credited with at least two fitted values, or a true sensor would be rejected too often.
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

# ======================================================================================================
# Part 2. Effort and accuracy
# ======================================================================================================

# --- How far behind the best law another one is still worked on ---

# A fit that seems this far behind is not finished. It is several penalties, more than a fit still gains.
ABANDON_MARGIN = 40.0
# Within this, a law is carried to the next mesh, or a local search starts from it.
DESCENT_MARGIN = ABANDON_MARGIN / 2
# Within this, a law that was only tried on the off chance is followed up.
CLOSE_MARGIN = ABANDON_MARGIN / 4
# A law with a term less gets its own noise model within this, since noise may make up for the term.
DROPPED_TERM_MARGIN = 2 * ABANDON_MARGIN
# Beyond this, the costly degrees of freedom of two PDEs would not change their order, and are skipped.
ORDER_CORRECTION_MARGIN = 3 * ABANDON_MARGIN
# A law is fitted within this where the first estimate of its score is known to be far too pessimistic.
FAR_MARGIN = 5 * ABANDON_MARGIN
# Under white noise the quadratic is accurate, so only competitors within this of being open are fitted.
WHITE_NOISE_REFIT_MARGIN = CLEAR_LEAD / 2
# A hypothesis about levels that is further behind has under 0.3% of the weight, and is not averaged in.
AVERAGING_WINDOW = 2 * CLEAR_LEAD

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
LACK_OF_FIT_SEARCH_STEPS = 12
LACK_OF_FIT_STRICT_STEPS = 2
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
# Competitors that the quadratic proposes, that are fitted if close, and that are fitted if still open.
COMPETITOR_PROPOSALS = 8
COMPETITORS_FITTED = 6
COMPETITORS_FITTED_IF_OPEN = 12
# Collinear laws that get a comparison of their own.
COLLINEAR_LAWS_COMPARED = 6
# Substitutes closer than this are equally good, and one with a further term has to be so many times closer.
NEAR_EXACT_SUBSTITUTE = 0.01
SUBSTITUTE_TERM_FACTOR = 3
# Laws with outside terms that are fitted in a lack-of-fit test, under each noise model.
LACK_OF_FIT_FITS = 2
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
# Proposals that are fitted for each equation in a round: the best few, and then those that fit as well.
FUNCTIONS_FITTED = 5
SCREEN_LEADERS = 3
SCREEN_COMPETITORS = 2
# Solutions of a screen that are looked at, and that are kept for when earlier ones have been tried.
SCREEN_RANKED = 40
SCREEN_KEPT = 8
# Variables whose functions an equation is offered. The columns grow with the square of this.
FUNCTION_VARIABLES = 3
# Only one in so many points of the path is looked at, to count a variable's distinct values.
CONTINUOUS_VALUES_STRIDE = 7
# Terms that together vary so many times as much as their rate nearly cancel, and a second path is screened.
CANCELLING_TERMS = 10.0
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
