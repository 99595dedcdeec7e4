"""Whether a lower fidelity level is one more sensor of the top level's path."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.levels import LowerLevel, miscalibrated
from mfsindy.likelihood.series import estimate
from mfsindy.likelihood.series.discretisation import Discretisation
from mfsindy.likelihood.series.linearised import Filtered
from mfsindy.likelihood.series.newton import maximise
from mfsindy.likelihood.series.record import Record


def share(both: Filtered, top: Filtered) -> float:
    """The part of the coefficients' precision that the top level alone lacks."""
    ratios = np.abs(top.reduced.diagonal() / both.reduced.diagonal())[:-1]
    return float(max(1 - np.exp(2 * np.log(ratios).mean()), 0)) if len(ratios) else 0.0


def agrees(both: Filtered, top: Filtered) -> bool:
    """Whether the added samples move the coefficients and the path no further than chance would."""
    chosen, grid = top.linearised.chosen, top.linearised.grid
    shift = (both.linearised.coefficients - top.linearised.coefficients).flat[chosen]
    before, after = estimate.squared_residuals(top), estimate.squared_residuals(both)
    k, freedom = len(chosen), len(chosen) + len(grid.units) * len(grid.mesh.slices)
    spare = (before[1] - freedom / grid.rates.states).clip(1)
    misfit = np.sum((after[0] / before[0] - 1) * spare)
    discord = np.sum((top.reduced[:-1, :-1] @ shift) ** 2)
    return bool(discord < k + 2 * np.sqrt(2 * k) and misfit < freedom + 3 * np.sqrt(2 * freedom))


def on_levels(grid: Discretisation, lower: Sequence[LowerLevel]) -> Discretisation:
    problem = grid.problem.with_levels(lower)
    return Discretisation.of(problem, Record.of(problem), grid.holds, grid.units)


def calibration_errors(grid: Discretisation, fit: Fit, used: Sequence[LowerLevel]) -> Iterator[Array]:
    """How the coefficients move when a fitted scale or offset is off by one deviation."""
    for lower in miscalibrated(used, [True] * len(used)):
        moved = replace(grid, record=Record.of(grid.problem.with_levels(lower)))
        yield (maximise(moved, fit, 4).coefficients - fit.coefficients).flat[list(fit.support)]
