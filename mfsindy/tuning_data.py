"""The numbers that change how data is fitted once it has been read, each with its reason."""

# ======================================================================================================
# Part 1. Statistical choices
# ======================================================================================================

# --- Angles that wrap around ---

# An angle is in degrees if its range is over so many turns in radians, and within so many in degrees.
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
