"""The numbers behind the surrogates: the Gaussian processes (GPs) that are fitted to each state.

A GP models a standardised state, so its variances are fractions of the state's variance. The NLML is the
negative log marginal likelihood, which is half a deviance.
"""

# ======================================================================================================
# Part 1. Statistical choices
# ======================================================================================================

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

# ======================================================================================================
# Part 2. Effort and accuracy
# ======================================================================================================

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
