"""The errors after which discovery goes on with less, and says so in a note."""

import numpy as np
import torch

# Never RuntimeError as a whole: a scheduler's time-out and a lack of memory are RuntimeErrors too.
NUMERICAL_FAILURES = (ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError)
