"""The effective degrees of freedom of a spline fit of a differential equation: how many samples it uses up.

The fit has a law (the equations, one for each state, with their coefficients and nonlinear parameters) and a
field (the states, as splines on each patch, or box, of the domain). The law uses one degree of freedom for
each estimate. The field uses the trace of its hat matrix, which takes the samples y to the fitted values ŷ.
If H is the normal matrix of the spline coefficients and a group of samples has the precision τ = 1/σ², the
group's part of that trace is

    ∂ log det H / ∂ log τ.

A forward difference gives this derivative from one more Cholesky factorisation. Only the most accurate data
set counts, and only on `objective.patches`, the patches that are held in memory.
"""

from collections.abc import Sequence

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.spline.banded import Factor
from mfsindy.likelihood.spline.linearisation import Linearisation
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.tuning import SPLINE_LOG_PRECISION_STEP


def of_law(objective: Objective, fit: SplineFit) -> Array:
    """Return the number of each equation's estimated coefficients, plus an equal share of the parameters."""
    parameters = len(objective.library.parameters_of(fit.support)) / len(fit.coefficients)
    is_estimated = objective.library.free & (fit.coefficients != 0)  # (equations, terms)
    return np.sum(is_estimated, axis=1) + parameters


def of_field(objective: Objective, fit: SplineFit) -> float:
    """Return the degrees of freedom of the field for a known law, of all states together."""
    all_states = slice(None)
    (trace,) = _summed_hat_traces(objective, fit, groups=[all_states])
    return float(trace)


def by_state(objective: Objective, fit: SplineFit) -> Array:
    """Return the degrees of freedom of the law and the field together, for each state."""
    return of_law(objective, fit) + _summed_hat_traces(objective, fit, range(len(fit.coefficients)))


def hat_traces(
    linearisation: Linearisation, equation_band: Array, factor: Factor, groups: Sequence[int | slice]
) -> Array:
    """Return one patch's part of the hat matrix's trace, for each group of states.

    `factor` is the Cholesky factor of H. `equation_band` is the part of H that comes from the penalty on the
    equations' residuals, which does not depend on τ.
    """
    log_dets = []
    for states in groups:
        precision = linearisation.weights.precision.copy()
        # The axes are (data sets, experiments, states), and the most accurate data set is the first.
        precision[0, :, states] *= np.exp(SPLINE_LOG_PRECISION_STEP)
        log_dets.append(linearisation.factor(equation_band, precision).log_det)
    return (np.array(log_dets) - factor.log_det) / SPLINE_LOG_PRECISION_STEP


def _summed_hat_traces(objective: Objective, fit: SplineFit, groups: Sequence[int | slice]) -> Array:
    """Return the trace for each group of states, summed over the patches in memory."""
    traces = []
    for linearisation in objective.linearise(fit):
        band = linearisation.equation_band()
        traces.append(hat_traces(linearisation, band, linearisation.factor(band), groups))
    return np.sum(traces, 0)
