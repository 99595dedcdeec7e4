"""The effective degrees of freedom of a fit: how many of the top level's samples it uses up.

Those of the field are the trace of its hat matrix, which takes the samples to the fitted values. If H is the
field's normal matrix and a group of samples has the precision τ, the group's part of that trace is

    ∂ log det H / ∂ log τ.

A forward difference gives it from one more Cholesky factorisation. Streamed patches are not counted.
"""

from collections.abc import Sequence

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.spline.banded import Factor
from mfsindy.likelihood.spline.linearisation import Linearisation
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.tuning import SPLINE_LOG_PRECISION_STEP


def of_law(objective: Objective, fit: SplineFit) -> Array:
    """Return the number of each equation's fitted coefficients, plus an equal part of the parameters."""
    parameters = len(objective.library.parameters_of(fit.support)) / len(fit.coefficients)
    return np.sum(objective.library.free & (fit.coefficients != 0), 1) + parameters


def of_field(objective: Objective, fit: SplineFit) -> float:
    """Return the degrees of freedom of the field for a known law, of all states together."""
    return float(_summed_hat_traces(objective, fit, [slice(None)])[0])


def by_state(objective: Objective, fit: SplineFit) -> Array:
    """Return the degrees of freedom of the law and the field together, for each state."""
    return of_law(objective, fit) + _summed_hat_traces(objective, fit, range(len(fit.coefficients)))


def hat_traces(
    linearisation: Linearisation, equation_band: Array, factor: Factor, groups: Sequence[int | slice]
) -> Array:
    """Return one patch's trace for each group of states, given its `equation_band` and the factor of H."""
    log_dets = []
    for states in groups:
        precision = linearisation.weights.precision.copy()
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
