"""The numbers of the Kalman back end that can change the terms of a law or its verdict, each with its reason.

SERIES_ marks those about a time series and its mesh, and KALMAN_ those about the filter and its optimisers.
Variances are of standardised quantities, and a length scale is the surrogates' in time.
"""

# ======================================================================================================
# Part 1. Statistical choices
# ======================================================================================================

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
# With more samples of a quantity for each fitted value, restricted and plain likelihood hardly differ.
SERIES_FEW_SAMPLES_PER_VALUE = 10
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

# ======================================================================================================
# Part 2. Effort and accuracy
# ======================================================================================================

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
KALMAN_CORRELATION_TIME_DIFFERENCE = 1e-3
# Iterations for the scale of Student's t. They start from the present scale, and are repeated at each step.
KALMAN_MIXTURE_SCALE_STEPS = 6
# A censored sample's z-score is kept in this range, where its pseudo-observation's variance can be computed.
KALMAN_CENSORING_Z_RANGE = (-30, 5)
# Restricted likelihood: rounds of fitting the noise and then the law, and the rise in deviance that a step of
# the law may cause by moving the path.
KALMAN_REML_ROUNDS = 3
KALMAN_REML_ALLOWED_RISE = 1
# Its finite difference in a log variance, well above round-off, and the gradient at which it stops.
KALMAN_REML_DIFFERENCE = 1e-4
KALMAN_REML_GRADIENT_TOLERANCE = 0.02
# The periodogram of a residual is padded to so many times its length, so that a peak's frequency keeps its
# phase over the record. So many peaks of each equation are tried as a force.
SERIES_PERIODOGRAM_PADDING = 16
SERIES_PERIODOGRAM_PEAKS = 3
