"""The likeliest numbers of a given kind of noise, for a linearised law."""

from dataclasses import replace

import numpy as np
from scipy.special import exprel, log_ndtr

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.kalman.linearised import Filtered
from mfsindy.likelihood.kalman.noise import (
    GROWTH,
    PROCESS,
    RELATIVE,
    SLOW,
    TIME,
    WHITE,
    Bounds,
    Noise,
    Precisions,
)
from mfsindy.likelihood.kalman.recursions import exponential_sums
from mfsindy.tuning import DRIFT_PRIOR_MEAN

FLOOR = 1e-12  # of the white variance; below it the filter would run out of digits
_LONGEST_STEP = 3.5  # in a logarithm
_IDLE = 0.01  # the samples' worth that a variance keeps, so that it can grow again
_CONVERGED = 0.05


def tuned(filtered: Filtered, tilt: Array, steps: int, abandon_above: float = np.inf) -> Filtered:
    """Newton's method on the logarithms, with the average information for the curvature.

    It gives up when the deviance seems unable to fall below `hopeless`.
    """
    for number in range(steps):
        before = filtered.least(tilt)
        filtered = _newton(reweighted(filtered, tilt), tilt)
        gain = before - filtered.least(tilt)
        if abs(gain) < 2 * _CONVERGED or (number and before - 4 * gain > abandon_above):
            break
    return filtered


def _newton(filtered: Filtered, tilt: Array) -> Filtered:
    noise, least = filtered.noise, filtered.least(tilt)
    active = noise.values > 0
    gradient, curvature, governed = derivatives(filtered, filtered.step(tilt))
    logs, (low, high) = np.log(noise.values[active]), (side[active] for side in _range(filtered))
    low = np.where(np.isfinite(governed), np.maximum(low, logs + np.log(_IDLE / governed).clip(max=0)), low)
    free = np.where(gradient > 0, logs > low + 1e-6, logs < high - 1e-6)
    for damping in 0.1 * 8.0 ** np.arange(5):
        step, loose = np.zeros(len(logs)), free.copy()
        matrix = curvature + np.diag(damping * governed.clip(max=1))
        for _ in range(3):  # those that reach a bound stay there, and the others make up for it
            pull = gradient[loose] + matrix[np.ix_(loose, ~loose)] @ step[~loose]
            try:
                step[loose] = -np.linalg.solve(matrix[np.ix_(loose, loose)], pull)
            except np.linalg.LinAlgError as error:  # under a wild law, which must not end the search
                raise Breakdown("its noise is not determined") from error
            kept = np.clip(step, (low - logs).clip(-_LONGEST_STEP, 0), (high - logs).clip(0, _LONGEST_STEP))
            is_inside, loose, step = (kept == step).all(), loose & (kept == step), kept
            if is_inside:
                break
        if 0 <= -gradient @ step < _CONVERGED:
            break
        values = noise.values.copy()
        values[active] *= np.exp(step)
        try:
            trial = Filtered(filtered.linearised, replace(noise, values=values))
        except Breakdown:
            continue
        if trial.least(tilt) < least:
            return trial
    return filtered


def _range(filtered: Filtered) -> tuple[Array, Array]:
    """Of the logarithms. Noise that is faster than the samples is white, and slower than a run, an offset."""
    mesh = filtered.linearised.grid.mesh
    low, high = np.full(filtered.noise.values.shape, -np.inf), np.full(filtered.noise.values.shape, np.inf)
    low[WHITE], high[[WHITE, RELATIVE, SLOW]] = np.log(FLOOR), np.log(10)
    low[TIME], high[TIME] = np.log(0.3 * filtered.linearised.grid.spacing), np.log(10 * mesh.longest)
    return low, high


def derivatives(filtered: Filtered, step: Array) -> tuple[Array, Array, Array]:
    """The deviance's gradient and curvature in the active logarithms, and how many samples each governs."""
    linearised, values, active = filtered.linearised, filtered.noise.values, filtered.noise.values > 0
    grid, (nodes, _, d) = linearised.grid, linearised.path.shape
    channel, channels, forced = grid.record.rows.channel, values.shape[1], grid.rates.forced
    z, u, r = filtered.smoothed(step)
    D, N = filtered.noise_score_variances
    column = np.cumsum(active).reshape(active.shape) - 1
    # The slope in a log variance is its scores' expected square less their actual one. The curvature is
    # the squared norm of what the smoothed noise does to the innovations.
    expected, actual = np.zeros((2, *values.shape))
    offsets, drive = np.zeros((len(u), active.sum())), np.zeros((nodes, d, active.sum()))
    samples, shape = np.arange(len(u)), filtered.shape * (grid.record.rows.bound == 0)
    for row, weight in ((WHITE, shape), (RELATIVE, shape * grid.sample_squares)):
        if active[row].any():
            part = values[row, channel] * weight
            expected[row], actual[row] = (np.bincount(channel, part * x, channels) for x in (D, u * u))
            offsets[samples, column[row, channel]] += part * u
    if active[[PROCESS, GROWTH]].any():
        forces = filtered.forces(r)[:, :, forced:]
        spreads = linearised.responses.variances(N).reshape(nodes, 3, d)[:, :, forced:]
        for row, weight in ((PROCESS, grid.kicks), (GROWTH, grid.kicks * grid.squares)):
            if len(own := np.flatnonzero(active[row])):
                part = values[row, : d - forced] * weight
                expected[row, : d - forced] = (part * spreads).sum((0, 1))
                actual[row, : d - forced] = (part * forces**2).sum((0, 1))
                block = np.empty((nodes, d, len(own)))
                linearised.responses.drive(-part * forces, forced + own, own, block)
                drive[:, :, column[row, own]] = block
    expected[[PROCESS, GROWTH]] += np.sqrt(values[[PROCESS, GROWTH]]) / filtered.noise.usual
    gradient = expected - actual
    if len(slow := filtered.slow):
        N = filtered.score_variances[1]
        place, decay = d + np.arange(len(slow)), filtered.filter.chain.decay
        own_N, own_r = N[:, place, place], r[:, place]
        expected[SLOW, slow], actual[SLOW, slow] = (
            (filtered.slow_shocks * x).sum(0) for x in (own_N, own_r**2)
        )
        expected[SLOW] += np.sqrt(values[SLOW]) / DRIFT_PRIOR_MEAN
        gradient[SLOW] = expected[SLOW] - actual[SLOW]
        carried = np.einsum("kij,kij->ki", N[:, d:], filtered.filter.predicted[:, d:]) - own_r * z[:, d:]
        gradient[TIME, slow] = 2 * (filtered.spans * (carried - values[SLOW, slow] * (own_N - own_r**2))).sum(
            0
        )
        scores = np.bincount(grid.node * channels + channel, u, nodes * channels).reshape(nodes, -1)[:, slow]
        here, longer = np.empty((2, nodes, len(slow)))
        exponential_sums(decay, np.ascontiguousarray(scores), here)
        exponential_sums(decay**0.999, np.ascontiguousarray(scores), longer)
        mine = (channel[:, None] == slow) * values[SLOW, slow]
        offsets[:, column[SLOW, slow]] = mine * here[grid.node]
        offsets[:, column[TIME, slow]] = mine * (longer - here)[grid.node] * 1e3
    # Far from its best value, a variance is better scaled by actual/expected than stepped by Newton's rule.
    # This curvature does that, and is the plain one near the best value.
    ratio = (expected.clip(1e-12) / actual.clip(1e-12))[active]
    stretch = exprel(np.log(ratio))
    whitened = filtered.filter.innovations(offsets, drive) * np.sqrt(stretch)
    governed = np.maximum(expected, actual).clip(1e-12)
    governed[TIME] = np.inf
    return gradient[active], whitened.T @ whitened, governed[active]


def worth(filtered: Filtered) -> Array:
    """For each of the noise's values, how many samples it governs."""
    found = np.zeros(filtered.noise.values.shape)
    found[filtered.noise.values > 0] = derivatives(filtered, filtered.step(0 * filtered.linearised.chosen))[2]
    return found


def reweighted(filtered: Filtered, tilt: Array, *added: str) -> Filtered:
    """With the bounds and the precisions of samples and runs that the residuals call for."""
    if len(filtered.bounded):
        filtered = Filtered(filtered.linearised, _with_bounds(filtered, tilt))
    for kind in (*filtered.noise.precisions, *added):
        trial = Filtered(filtered.linearised, _with_precisions(filtered, tilt, kind))
        if kind in added or trial.least(tilt) < filtered.least(tilt):
            filtered = trial
    return filtered


def _with_precisions(filtered: Filtered, tilt: Array, kind: str) -> Noise:
    noise, grid, variance = filtered.noise, filtered.linearised.grid, filtered.variance
    u, D = (
        filtered.filter.scores(filtered.innovations(filtered.step(tilt)))[0],
        filtered.noise_score_variances[0],
    )
    squares = np.where(grid.record.rows.bound, 1, variance * (u * u - D) + 1).clip(0)
    if (before := noise.precisions.get(kind)) is not None:
        group, squares = before.group, squares / before.weights[before.group]
    elif kind == "heavy":
        group = np.arange(len(u))
    else:
        runs = grid.mesh.run[grid.node] * noise.values.shape[1] + grid.record.rows.channel
        group = np.unique(runs, return_inverse=True)[1]
    precisions, factor = Precisions.fitted(group, squares)
    scaled = {WHITE: (factor * noise.values[WHITE]).clip(FLOOR), RELATIVE: factor * noise.values[RELATIVE]}
    return replace(noise, precisions=noise.precisions | {kind: precisions}).changed(scaled)


def _with_bounds(filtered: Filtered, tilt: Array) -> Noise:
    """Each stand-in gets the mean and variance that the bound gives to the other samples' prediction."""
    own, old = filtered.bounded, filtered.noise.bounds
    side = filtered.linearised.grid.record.rows.bound[own]
    u = filtered.filter.scores(filtered.innovations(filtered.step(tilt)))[0][own]
    D = filtered.score_variances[0][own]
    beyond, unsure = old.shift - u / D, (1 / D - old.variance).clip(0)
    deviation = np.sqrt(unsure + filtered.own_variance[own])
    z = (side * beyond / deviation).clip(-30, 5)
    hazard = np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
    total, gap = deviation**2 / (hazard * (z + hazard)), side * deviation / (z + hazard)
    deviance = -np.sum(2 * log_ndtr(z) + gap**2 / total + np.log(total))
    return replace(filtered.noise, bounds=Bounds(beyond + gap, total - unsure, float(deviance)))
