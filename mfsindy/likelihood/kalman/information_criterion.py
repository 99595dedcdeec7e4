"""The Bayesian information criterion of a given ODE, by which sweeps compare settings.

It is (deviance + k log n)/n for k unknowns and n samples, where the deviance is -2 log likelihood from the
Kalman filter. A law is a system of ODEs, and its coefficients (rows, terms) refer to a list of terms, the
library. They are held, and only the trajectory (path) and the noise are fitted.
"""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.gauss_newton import maximise_likelihood
from mfsindy.likelihood.kalman.likelihood import discretise_problem, first_start
from mfsindy.likelihood.kalman.linearised import NONE_CHOSEN
from mfsindy.likelihood.problem import Problem
from mfsindy.tuning import (
    KALMAN_BIC_FIT_STEPS,
)


def bic_per_sample(problem: Problem, coefficients: Array) -> float:
    """Return the Bayesian information criterion per sample, with the path and the noise fitted to a law.

    The variances in the criterion are those of single readings, even where the samples are means. The 1 that
    the sum of squares is expected to add for each sample is taken off.
    """
    library, discretisation = problem.library, discretise_problem(problem)[0]
    start = first_start(discretisation, coefficients)
    fit = maximise_likelihood(discretisation, start, KALMAN_BIC_FIT_STEPS, chosen=NONE_CHOSEN)
    # k counts the unknowns. A term that the user has written with nonlinear parameters counts by those alone.
    # Any other term with nonlinear parameters counts as two.
    is_written = library.has_parameter[:, library.is_parameter_of_every_law].any(1)
    k = np.count_nonzero(coefficients[:, ~is_written]) + discretisation.required_parameter_count
    k += len(library.terms_with_optional_parameters(library.support(coefficients)))
    samples = discretisation.record.samples
    total = fit.deviance + np.log(samples.count).sum() + k * np.log(len(samples))
    return float(total / len(samples) - 1)
