"""The numerical errors after which a simpler result takes the place of the failed fit."""

import numpy as np
import torch

# Never RuntimeError as a whole: a scheduler's time-out and a lack of memory are RuntimeErrors too.
NUMERICAL_FAILURES = (ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError)
