"""The noise of a short series by restricted maximum likelihood, which integrates the coefficients out.

The plain maximum lets the law run through the few samples of one state, and takes those for exact.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.series.discretisation import Discretisation
from mfsindy.likelihood.series.linearised import Filtered
from mfsindy.likelihood.series.newton import Latent, filtered_at, shortened
from mfsindy.likelihood.series.noise import WHITE
from mfsindy.likelihood.series.variances import FLOOR

_SHORT = 10  # samples of a state for each coefficient; with more, the two maxima hardly differ


def is_short(grid: Discretisation, fit: Fit) -> bool:
    few = np.bincount(grid.record.rows.channel).min() < _SHORT * len(fit.support)
    return bool(few and not grid.problem.sharing.pooled)


def applies(grid: Discretisation, fit: Fit) -> bool:
    """To a short series with only white noise."""
    return is_short(grid, fit) and not (fit.kinds or grid.record.rows.bound.any())


def refitted(grid: Discretisation, fit: Fit) -> Fit:
    """At the restricted noise. It keeps its deviance, by which it was chosen."""
    with suppress(Breakdown):
        filtered = filtered_at(grid, fit)
        for _ in range(3):
            filtered = _restricted(filtered)
            trials = shortened(filtered, filtered.step(filtered.tilt))
            filtered = next((trial for trial in trials if trial.deviance < filtered.deviance + 1), filtered)
        latent = Latent(filtered.linearised.path, filtered.noise)
        return replace(fit, coefficients=filtered.linearised.coefficients, latent=latent)
    return fit


def _restricted(filtered: Filtered) -> Filtered:
    linearised, noise = filtered.linearised, filtered.noise

    def at(logs: Array) -> Filtered:
        return Filtered(linearised, noise.changed({WHITE: np.exp(logs)}))

    def deviance(logs: Array) -> float:
        trial = at(logs)
        volume = 2 * np.log(np.abs(trial.reduced.diagonal()[:-1])).sum()
        prior = np.log(linearised.grid.by_channel(trial.own_variance)).sum()  # flat in each deviation
        return float(trial.least(np.zeros(len(linearised.chosen))) + volume - prior)

    first = np.log(linearised.grid.by_channel(filtered.own_variance))
    bounds = [(np.log(FLOOR), np.log(10))] * len(first)
    return at(minimize(deviance, first, bounds=bounds, options={"eps": 1e-4, "gtol": 0.02}).x)
