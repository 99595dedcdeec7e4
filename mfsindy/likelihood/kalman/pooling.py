"""A series whose samples are pooled with those of lower fidelity levels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.calibration import miscalibrated
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.linearised import Filtered
from mfsindy.likelihood.kalman.newton import filtered_at, maximise
from mfsindy.likelihood.kalman.noise import RELATIVE, SLOW, TIME, WHITE
from mfsindy.likelihood.kalman.record import Record

_UNSEEN = 1e8  # a variance at which a standardised sample says nothing


def lower_deviance(grid: Discretisation, fit: Fit) -> float:
    """Of the lower levels' samples alone, with the coefficients that suit them."""
    filtered, states = filtered_at(grid, fit), len(grid.problem.scale)
    values = filtered.noise.values.copy()
    values[WHITE, :states], values[[RELATIVE, SLOW, TIME], :states] = _UNSEEN, 0
    alone = Filtered(filtered.linearised, replace(filtered.noise, values=values))
    unseen = np.log(alone.variance[grid.record.rows.channel < states]).sum()
    return alone.least(np.zeros(len(alone.spread))) - float(unseen)


def calibration_errors(grid: Discretisation, fit: Fit) -> Iterator[Array]:
    """How the unknowns move when a fitted scale or offset is off by one deviation."""
    for lower in miscalibrated(grid.problem.lower_levels if grid.problem.sharing.pooled else ()):
        moved = replace(grid, record=Record.of(grid.problem.with_levels(lower)))
        yield (maximise(moved, fit, 4).values - fit.values)[fit.fitted_indices(grid.problem)]
