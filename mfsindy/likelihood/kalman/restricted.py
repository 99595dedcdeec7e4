"""The noise of a short series by restricted maximum likelihood, which integrates the coefficients out.

The plain maximum lets the law run through the few samples of one state, and takes those for exact.
"""

from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.linearised import Filtered
from mfsindy.likelihood.kalman.newton import filtered_at, fit_of, shortened
from mfsindy.likelihood.kalman.noise import WHITE
from mfsindy.likelihood.kalman.variances import FLOOR

_SHORT = 10  # samples of a state for each coefficient; with more, the two maxima hardly differ


def is_short(grid: Discretisation, fit: Fit) -> bool:
    few = grid.counts[grid.counts > 0].min() < _SHORT * len(fit.fitted_indices(grid.problem))
    return bool(few and not grid.problem.sharing.pooled)


def applies(grid: Discretisation, fit: Fit) -> bool:
    """To a short series with only white noise. A population's values are integrated out anyway."""
    return is_short(grid, fit) and not (
        fit.noise_kinds or grid.record.rows.bound.any() or grid.problem.layout.populations
    )


def refitted(grid: Discretisation, fit: Fit) -> Fit:
    """At the restricted noise. It keeps its deviance, by which it was chosen."""
    with suppress(Breakdown):
        filtered = filtered_at(grid, fit)
        for _ in range(3):
            filtered = _restricted(filtered)
            trials = shortened(filtered, filtered.step(filtered.tilt))
            filtered = next((trial for trial in trials if trial.deviance < filtered.deviance + 1), filtered)
        return fit_of(filtered, fit)
    return fit


def _restricted(filtered: Filtered) -> Filtered:
    linearised, noise = filtered.linearised, filtered.noise
    sampled = linearised.grid.counts > 0

    def at(logs: Array) -> Filtered:
        return Filtered(linearised, noise.changed({WHITE: np.eye(len(sampled))[:, sampled] @ np.exp(logs)}))

    def deviance(logs: Array) -> float:
        trial = at(logs)
        volume = 2 * np.log(np.abs(trial.reduced.diagonal()[:-1])).sum()
        prior = np.log(
            linearised.grid.by_channel(trial.own_variance)[sampled]
        ).sum()  # flat in each deviation
        return float(trial.least(np.zeros(len(linearised.chosen))) + volume - prior)

    first = np.log(linearised.grid.by_channel(filtered.own_variance)[sampled])
    bounds = [(np.log(FLOOR), np.log(10))] * len(first)
    return at(minimize(deviance, first, bounds=bounds, options={"eps": 1e-4, "gtol": 0.02}).x)
