"""A fitted series in the user's units: its errors, its path as splines, and its noise."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import uniform_filter1d

from mfsindy.data.observations import Array
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.likelihood.series import noise as rows
from mfsindy.likelihood.series import refinement
from mfsindy.likelihood.series.linearised import Filtered
from mfsindy.likelihood.series.remainder import overdispersion
from mfsindy.likelihood.series.variances import worth
from mfsindy.model.noise import KINDS, NoiseModel, StateNoise

_DEGREE = 5


def spread(filtered: Filtered, inflation: float) -> Array:
    """A square root of the coefficients' covariance. Its last column is the bias from the time steps."""
    if (tails := filtered.noise.precisions.get("heavy")) is not None:
        inflation *= (tails.degrees + 3) / (tails.degrees + 1)  # the weights overstate the information
    errors = refinement.error_innovations(filtered, refinement.step_errors(filtered))
    bias = filtered.spread @ (filtered.spread.T @ (errors @ filtered.whitened[:, :-1]))
    return np.column_stack([np.sqrt(inflation) * overdispersion(filtered)[:, None] * filtered.spread, bias])


def deviations(filtered: Filtered, steps: Array, noise: Array, rng: np.random.Generator) -> Array:
    """(nodes, unknowns, draws): draws of the path's error, for what `split_draws` gives.

    Each is the smoother's answer to fresh noise, which stays bounded even where the law is chaotic.
    """
    linearised, count = filtered.linearised, steps.shape[1]
    (nodes, _, d), first = linearised.path.shape, linearised.grid.mesh.first
    draws = np.empty((nodes, d, count))
    for i, (step, size) in enumerate(zip(steps.T, noise)):
        kicks, starts, slow, values = (
            size * np.sqrt(variance) * rng.standard_normal(variance.shape)
            for variance in (
                filtered.kicks,
                linearised.grid.starts[1],
                filtered.slow_shocks,
                filtered.variance,
            )
        )
        drive = np.einsum("kim,km->ki", linearised.responses.end, kicks.reshape(nodes, -1))
        drive -= linearised.drive[:, :, :-1] @ step
        drive[first] = starts
        draws[:, :, i] = filtered.filter.smoothed(values, np.hstack([drive, slow]))[0][:, :d]
    return draws


def pieces(filtered: Filtered, draws: Array, rivals: Sequence[Array] = ()) -> Iterator[SplinePiece]:
    """`rivals` are the paths of other laws."""
    grid, path = filtered.linearised.grid, filtered.linearised.path
    mesh, problem, m = grid.mesh, grid.problem, grid.rates.states
    for own in mesh.slices:
        nodes = mesh.times[own]
        # A spline through nodes that nearly coincide would swing, so they are evened out.
        times = np.interp(
            np.linspace(0, len(nodes) - 1, max(len(nodes), 2 * _DEGREE)), np.arange(len(nodes)), nodes
        )
        elapsed = times - times[0]
        padded = np.r_[-elapsed[2:0:-1], elapsed, 2 * elapsed[-1] - elapsed[-2:-4:-1]]
        times[1:-1] = times[0] + uniform_filter1d(padded, 5)[3:-3]
        segment = np.full(len(times), mesh.segment[own.start])
        values, *others = (mesh[own].at(x[own], segment, times)[:, :m] for x in (path, *rivals))
        errors = make_interp_spline(nodes, draws[own, :m], 1)(times)
        columns = [values + problem.shift / problem.scale, *(other - values for other in others), errors]
        spline = make_interp_spline(times, np.dstack(columns) * problem.scale[:, None], _DEGREE)
        mean, apart, errors = np.split(spline.c, [1, 1 + len(rivals)], axis=2)
        yield SplinePiece(int(mesh.run[own.start]), _DEGREE, [spline.t], mean[..., 0], errors, rivals=apart)


def squared_residuals(filtered: Filtered) -> Array:
    """(2, states): their sum over the top level's own samples, and their number."""
    grid, path = filtered.linearised.grid, filtered.linearised.path
    mesh, problem, totals = grid.mesh, grid.problem, np.zeros((2, grid.rates.states))
    for own in mesh.slices:
        for s, name in enumerate(problem.library.variables.states):
            samples = problem.runs[mesh.run[own.start]].states[name].within(mesh.times[own][[0, -1], None])
            samples = samples[
                ~np.isin(samples.values, [limit for _, limit in grid.record.channels[s].limits])
            ]
            fitted = mesh[own].at(
                path[own], np.full(len(samples), mesh.segment[own.start]), samples.coords[:, 0]
            )
            left = samples.values - problem.shift[s] - problem.scale[s] * fitted[:, s]
            totals[:, s] += left @ left, len(left)
    return totals


def noise_model(filtered: Filtered) -> NoiseModel:
    grid, noise, path = filtered.linearised.grid, filtered.noise, filtered.linearised.path
    problem, forced, states = grid.problem, grid.rates.forced, {}
    present = noise.values * (worth(filtered) > 0.5)  # the others are as good as none
    for s, name in enumerate(problem.library.variables.states):
        values, scale, channel = present[:, s], problem.scale[s], grid.record.channels[s]
        deviation, fitted = np.sqrt(values), path[:, -1, s] * scale + problem.shift[s]
        size, unit = np.hypot(scale, problem.shift[s]), grid.units[forced + s]
        stated = [x.sigma for run in problem.runs if (x := run.states[name]).sigma is not None]
        states[name] = StateNoise(
            float(deviation[rows.WHITE] * scale),
            float(deviation[rows.RELATIVE] * scale / size),
            float(deviation[rows.SLOW] * scale),
            float(values[rows.TIME] if deviation[rows.SLOW] else 0),
            float(deviation[rows.PROCESS] * unit),
            float(deviation[rows.GROWTH] * unit / size),
            float(np.sqrt(np.mean(np.concatenate(stated) ** 2))) if stated else 0.0,
            channel.step,
            [limit for side, limit in channel.limits if (side * (fitted - limit)).max() > 0.01 * scale],
        )
    kinds = ["white", *(kind for kind in KINDS if kind in noise.kinds)]
    kinds += ["rounded"] * any(state.rounding for state in states.values())
    tails = noise.precisions.get("heavy")
    return NoiseModel(kinds, states, tails.degrees if tails else None, grid.holds)
