"""The numbers of the spline back end that can change the terms of a law or its verdict, with their reasons.

The layout and the units are those of `tuning`. A cost is in deviance. The penalty weight is one over the
error that the equation is allowed. Work is in floating-point operations of one Gauss-Newton step. A
dictionary is by the number of axes, time included. Noise is a fraction of the state's standard deviation.
"""

from mfsindy.tuning import ABANDON_MARGIN

# ======================================================================================================
# Part 1. Statistical choices
# ======================================================================================================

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
# A lower weight has to gain as much as one more fitted value would by Akaike's criterion.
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

# ======================================================================================================
# Part 2. Effort and accuracy
# ======================================================================================================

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
SPLINE_COMPARISON_ABANDON_MARGIN = 2.5 * ABANDON_MARGIN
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
