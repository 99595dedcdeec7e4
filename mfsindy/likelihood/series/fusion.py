"""Whether a lower fidelity level is one more sensor of the top level's path."""

import numpy as np

from mfsindy.likelihood.series import summary
from mfsindy.likelihood.series.linearised import Filtered


def share(both: Filtered, top: Filtered) -> float:
    """The part of the coefficients' precision that the top level alone lacks."""
    ratios = np.abs(top.reduced.diagonal() / both.reduced.diagonal())[:-1]
    return float(max(1 - np.exp(2 * np.log(ratios).mean()), 0)) if len(ratios) else 0.0


def agrees(both: Filtered, top: Filtered) -> bool:
    """Whether the added samples move the coefficients and the path no further than chance would."""
    chosen, grid = top.linearised.chosen, top.linearised.grid
    shift = (both.linearised.coefficients - top.linearised.coefficients).flat[chosen]
    before, after = summary.squared_residuals(top), summary.squared_residuals(both)
    k, freedom = len(chosen), len(chosen) + len(grid.units) * len(grid.mesh.slices)
    spare = (before[1] - freedom / grid.rates.states).clip(1)
    misfit = np.sum((after[0] / before[0] - 1) * spare)
    discord = np.sum((top.reduced[:-1, :-1] @ shift) ** 2)
    return bool(discord < k + 2 * np.sqrt(2 * k) and misfit < freedom + 3 * np.sqrt(2 * freedom))
