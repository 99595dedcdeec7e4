"""Finds the inputs that a controller has computed from the measured states.

Such an input is no known function of time. Its later samples hold the noise of later states, and its effect
cannot be told from that of the states themselves (Ljung, "System Identification", 1999, section 13.4).
"""

from collections.abc import Sequence

import numpy as np

from mfsindy.data.observations import Run
from mfsindy.tuning import SOLVER_ACCURACY


def feedback_relations(runs: Sequence[Run]) -> dict[str, dict[str, float]]:
    """Return each input that is linear in the states and other inputs at all samples, with their weights.

    A run is one experiment. Only the samples count at which all columns were measured together. Of the
    inputs in one relation, such as u = r - 2x, the first is taken to follow the others.
    """
    inputs, states = list(runs[0].inputs), list(runs[0].states)
    if not inputs or runs[0].box.shape[1] > 1:
        return {}
    names, tables = [*states, *inputs], []
    for run in runs:
        columns = [{**run.states, **run.inputs}[name] for name in names]
        times = columns[0].coords[:, 0]
        for samples in columns:
            times = np.intersect1d(times, samples.coords[:, 0])
        tables.append([samples.values[np.searchsorted(samples.coords[:, 0], times)] for samples in columns])
    table = np.hstack(tables).T
    if len(table) < 2 * (len(names) + 1):
        return {}
    scales = np.where(np.ptp(table, axis=0) > 0, table.std(0), np.inf)
    table, found = (table - table.mean(0)) / scales, dict[str, dict[str, float]]()
    for k in range(len(states), len(names)):
        others = np.array([i for i, name in enumerate(names) if i != k and name not in found])
        weights = np.linalg.lstsq(table[:, others], table[:, k], rcond=SOLVER_ACCURACY)[0]
        matters = np.abs(weights) > SOLVER_ACCURACY
        if (
            np.std(table[:, k] - table[:, others] @ weights) < SOLVER_ACCURACY
            and matters[: len(states)].any()
        ):
            found[names[k]] = {
                names[i]: float(w * scales[k] / scales[i]) for i, w in zip(others[matters], weights[matters])
            }
    return found
