"""Choosing the kinds of noise, by adding and dropping them while the deviance falls."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.linearised import Filtered
from mfsindy.likelihood.kalman.newton import filtered_at, maximise, with_noise
from mfsindy.likelihood.kalman.noise import GROWTH, PROCESS, RELATIVE, SLOW, TIME, WHITE, Bounds, Noise
from mfsindy.likelihood.kalman.variances import FLOOR, reweighted, tuned
from mfsindy.model.measurement.noise_model import ABSORBING_KINDS, KINDS
from mfsindy.tuning import DRIFT_PRIOR_MEAN


def first_noise(grid: Discretisation) -> Noise:
    """The surrogates' white noise, and as much process noise as their error in the rate amounts to."""
    problem, channels, rates = grid.problem, grid.record.channels, grid.rates
    values = np.zeros((6, len(channels)))
    values[WHITE] = np.clip([problem.noise[c.level, c.state] ** 2 for c in channels], FLOOR, 1)
    error = np.maximum(problem.rate_deviation, 1e-3 * grid.paces)
    if problem.conditions:  # the surrogates may have too few samples to tell, and a cheap model's law is off
        values[WHITE], error = values[WHITE].clip(0.02**2, 0.1**2), 0.1 * grid.paces
    values[PROCESS, : rates.states] = (error / rates.lhs_units) ** 2 * problem.length_scales[0]
    bounded = np.count_nonzero(grid.record.rows.bound)
    # An equation that the user has written in full is expected to hold.
    library, usual = problem.library, np.full(len(channels), np.inf)
    whole = np.flatnonzero(~library.stoichiometry[library.free.any(1)].any(0))
    usual[whole] = (DRIFT_PRIOR_MEAN * grid.paces / rates.lhs_units * np.sqrt(problem.length_scales[0]))[
        whole
    ]
    return Noise(values, {}, Bounds(np.zeros(bounded), np.ones(bounded), 0.0), usual)


def transferred(grid: Discretisation, noise: Noise) -> Noise:
    """The same variances for other samples, whose further channels keep their first noise."""
    first = first_noise(grid)
    values = first.values.copy()
    values[:, : noise.values.shape[1]] = noise.values[:, : values.shape[1]]
    return replace(first, values=values)


def loosened(grid: Discretisation, noise: Noise) -> Noise:
    """For a new law: the same kinds of measurement noise, and the first process noise."""
    first = first_noise(grid).values
    white = noise.values[WHITE] if noise.kinds & {"relative", "heavy", "slow"} else first[WHITE]
    return noise.changed({WHITE: white, PROCESS: first[PROCESS], GROWTH: 0.0})


def _stripped(noise: Noise, kinds: frozenset[str]) -> Noise:
    """Without these kinds. The white noise takes over what they have added to the samples."""
    rows = [row for kind, row in (("relative", RELATIVE), ("slow", SLOW)) if kind in kinds]
    noise = noise.changed({WHITE: noise.values[[WHITE, *rows]].sum(0)})
    return reduce(Noise.without, kinds, noise)


def with_best_noise(grid: Discretisation, fit: Fit) -> Fit:
    """The same object if it has the likeliest kinds, or the stated ones."""
    stated = grid.problem.stated_noise is not None
    with suppress(Breakdown):
        for _ in range(3):  # other noise moves the path, which may change the choice
            filtered = filtered_at(grid, fit)
            if (noise := _chosen(filtered, filtered.tilt).noise).kinds == fit.noise_kinds:
                break
            other = maximise(grid, with_noise(fit, noise), 24)
            if not other.deviance < (np.inf if stated else fit.deviance):
                break
            fit = other
            if stated or not fit.noise_kinds:
                break
    return fit


def _chosen(filtered: Filtered, tilt: Array) -> Filtered:
    stated, runs = filtered.linearised.grid.problem.stated_noise, len(filtered.linearised.grid.problem.runs)
    kinds = [kind for kind in KINDS if kind != "runs" or runs > 1]
    tried = {filtered.noise.kinds}
    while True:
        now, least = filtered.noise.kinds, filtered.least(tilt)
        if stated is not None:
            least = np.inf
        changes = [now ^ {k} for k in kinds if stated is None or (k in stated) != (k in now)]
        if stated is None and (process := now & {"process", "growing"}):
            changes += [now ^ {"process", "growing"}] * (len(process) == 1) + [now - process | {"slow"}]
        trials = []
        for other in changes:
            if other not in tried:
                tried.add(other)
                with suppress(Breakdown):
                    trials += [tuned(start, tilt, 10, least) for start in _starts(filtered, tilt, other)]
        best = min(trials, key=lambda trial: trial.least(tilt), default=None)
        if best is None or best.least(tilt) >= least:
            return filtered
        filtered = best


def alternatives(filtered: Filtered, tilt: Array) -> Iterator[Noise]:
    """The likeliest noise with no slack, and with slow noise in place of process noise."""
    now = filtered.noise.kinds
    for other in [now - ABSORBING_KINDS] + [now - ABSORBING_KINDS | {"slow"}] * bool(
        now & ABSORBING_KINDS - {"slow"}
    ):
        *_, start = _starts(filtered, tilt, other)
        yield tuned(start, tilt, 8).noise


def _starts(filtered: Filtered, tilt: Array, kinds: frozenset[str]) -> Iterator[Filtered]:
    noise, grid = filtered.noise, filtered.linearised.grid
    old, now, length = noise.values, noise.kinds, grid.problem.length_scales[0]
    noise = _stripped(noise, now - kinds)
    white, top = old[WHITE] + old[RELATIVE], np.arange(old.shape[1]) < grid.rates.states
    hidden = np.maximum(grid.by_channel(filtered.own_variance) + old[SLOW], FLOOR)
    hidden[grid.counts == 0] = hidden[grid.counts > 0].mean()
    drift = old[PROCESS] + old[GROWTH]
    if not drift.any():  # as much wander as the samples of a few length scales would just show
        span = 3 * max(length, grid.spacing)
        pace = (
            grid.units[: grid.rates.states] / grid.units[grid.rates.forced :] / span
            if grid.rates.forced
            else 1
        )
        drift[top] = hidden[top] * grid.spacing / span**2 * pace**2
    wander = (old[PROCESS] + old[GROWTH]) * (not kinds & {"process", "growing"} and not grid.rates.forced)
    share = 0.5 if {"process", "growing"} <= kinds else 1.0
    starts: dict[str, list[dict[int, Array | float]]] = {
        "relative": [{WHITE: (white / 2).clip(FLOOR), RELATIVE: white / 2}],
        "slow": [
            # In place of process noise, it has to wander as fast.
            {SLOW: np.maximum(hidden, wander * time).clip(max=1) / 2, TIME: time}
            for time in (3 * grid.spacing, max(length, 30 * grid.spacing))
        ],
        "process": [{PROCESS: share * drift, GROWTH: share * noise.values[GROWTH]}],
        "growing": [{GROWTH: share * drift, PROCESS: share * noise.values[PROCESS]}],
    }
    (added,) = kinds - now or [None]
    if added is None:
        yield Filtered(filtered.linearised, noise)
    elif added in starts:
        yield from (Filtered(filtered.linearised, noise.changed(start)) for start in starts[added])
    else:
        yield reweighted(filtered, tilt, added)
