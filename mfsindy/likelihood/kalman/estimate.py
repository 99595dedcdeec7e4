"""A fitted series in the user's units: its errors, its path as splines, and its noise."""

from collections.abc import Iterator, Sequence
from copy import copy

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import uniform_filter1d

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.estimate import UNDETERMINED_ERROR, SplinePiece
from mfsindy.likelihood.kalman import noise as rows
from mfsindy.likelihood.kalman import refinement
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.linearised import Filtered
from mfsindy.likelihood.kalman.residual_tests import overdispersion
from mfsindy.likelihood.kalman.variances import worth
from mfsindy.model.measurement.noise_model import KINDS, NoiseModel, StateNoise
from mfsindy.model.terms.evaluation import where_defined

_DEGREE = 5


def unrestrained(filtered: Filtered) -> Filtered:
    """With the numbers neither damped nor held at their bounds, so that their errors are the samples' own.

    If an unmeasured state's unit is arbitrary, its process noise scales with it. So those are columns too.
    """
    linearised = copy(filtered.linearised)
    if not len(linearised.slots):
        return filtered
    grid = linearised.grid
    vars(linearised).pop("other_rows")
    linearised.reach, linearised.sides = (
        UNDETERMINED_ERROR * np.sqrt(len(grid.problem.runs)),
        0 * linearised.sides,
    )
    for e in np.flatnonzero(grid.counts[: grid.rates.states] == 0).tolist():
        if filtered.kicks[:, :, grid.rates.forced + e].any():
            forces = linearised.defects[:, :, grid.rates.forced + e, None] * grid.rates.lhs_units[e]
            lengths = np.where(grid.mesh.first, 1, grid.mesh.lengths)[:, None, None]
            linearised = linearised.with_forces(e, forces / lengths)
            damping = np.eye(linearised.other_rows.shape[1])[-2] / linearised.reach
            linearised.other_rows = np.vstack([linearised.other_rows, damping])
    return Filtered(linearised, filtered.noise)


def spread(filtered: Filtered, inflation: float) -> Array:
    """A square root of the unknowns' covariance. Its last column is the bias from the time steps."""
    if (tails := filtered.noise.precisions.get("heavy")) is not None:
        inflation *= (tails.degrees + 3) / (tails.degrees + 1)  # the weights overstate the information
    errors = refinement.error_innovations(filtered, refinement.step_errors(filtered))
    filtered, unknowns = unrestrained(filtered), len(filtered.spread)
    bias = filtered.spread @ (filtered.spread.T @ (errors @ filtered.whitened[:, :-1]))
    root = np.sqrt(inflation) * overdispersion(filtered)[:, None] * filtered.spread
    return np.column_stack([root, bias])[:unknowns]


def deviations(filtered: Filtered, steps: Array, noise: Array, rng: np.random.Generator) -> Array:
    """(nodes, quantities, draws): draws of their errors, for what `split_draws` gives.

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
        drive[first] += starts
        values -= linearised.direct @ step[linearised.of_numbers]
        draws[:, :, i] = filtered.filter.smoothed(values, np.hstack([drive, slow]))[0][:, :d]
    rates = linearised.grid.rates
    if not linearised.grid.problem.library.outputs:
        return draws[:, : rates.states]
    outputs = rates.loadings(linearised.evaluate) @ draws
    if linearised.sensitivities:
        outputs += linearised.sensitivities.of_outputs() @ steps[linearised.of_numbers]
    return np.concatenate([draws[:, : rates.states], outputs], 1)


def pieces(filtered: Filtered, draws: Array, rivals: Sequence[Fit] = ()) -> Iterator[SplinePiece]:
    grid, linearised = filtered.linearised.grid, filtered.linearised
    mesh, problem, degree = grid.mesh, grid.problem, 1 if grid.problem.map_step else _DEGREE
    laws = [(linearised.path, linearised.numbers), *((fit.latent.path, fit.parameters) for fit in rivals)]
    paths = [where_defined(grid.rates.quantities(*law)) for law in laws]
    for own in mesh.slices:
        nodes = mesh.times[own]
        times = nodes if problem.map_step else _evened(nodes)
        segment = np.full(len(times), mesh.segment[own.start])
        values, *others = (mesh[own].at(x[own], segment, times) for x in paths)
        errors = make_interp_spline(nodes, draws[own], 1)(times)
        columns = [values + problem.shift / problem.scale, *(other - values for other in others), errors]
        spline = make_interp_spline(times, np.dstack(columns) * problem.scale[:, None], degree)
        mean, apart, errors = np.split(spline.c, [1, 1 + len(rivals)], axis=2)
        yield SplinePiece(
            int(mesh.run[own.start]), degree, [spline.t], mean[..., 0], errors, competitors=apart
        )


def _evened(nodes: Array) -> Array:
    """A spline through nodes that nearly coincide would swing."""
    count = max(len(nodes), 2 * _DEGREE)
    times = np.interp(np.linspace(0, len(nodes) - 1, count), np.arange(len(nodes)), nodes)
    elapsed = times - times[0]
    padded = np.r_[-elapsed[2:0:-1], elapsed, 2 * elapsed[-1] - elapsed[-2:-4:-1]]
    times[1:-1] = times[0] + uniform_filter1d(padded, 5)[3:-3]
    return times


def _measured(grid: Discretisation) -> list[tuple[int, str]]:
    return [(s, name) for s, name in enumerate(grid.problem.library.variables.quantities) if grid.counts[s]]


def squared_residuals(filtered: Filtered) -> Array:
    """(2, quantities): their sum over the top level's own samples, and their number."""
    grid, linearised = filtered.linearised.grid, filtered.linearised
    path = grid.rates.quantities(linearised.path, linearised.numbers)
    mesh, problem, totals = grid.mesh, grid.problem, np.zeros((2, path.shape[2]))
    for own in mesh.slices:
        for s, name in _measured(grid):
            samples = problem.runs[mesh.run[own.start]].states[name].within(mesh.times[own][[0, -1], None])
            samples = samples.uncensored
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
    problem, states, path = grid.problem, {}, grid.rates.quantities(path, filtered.linearised.numbers)
    units = np.r_[grid.units[grid.rates.forced :], problem.scale[grid.rates.states :]]
    present = noise.values * (worth(filtered) > 0.5)  # the others are as good as none
    for s, name in enumerate(problem.library.variables.quantities):
        values, scale, channel = present[:, s], problem.scale[s], grid.record.channels[s]
        deviation, fitted = np.sqrt(values), path[:, -1, s] * scale + problem.shift[s]
        size, unit = np.hypot(scale, problem.shift[s]), units[s]
        stated = [x.sigma for run in problem.runs if (x := run.states.get(name)) and x.sigma is not None]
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
    return NoiseModel(kinds, states, tails.degrees if tails else None, {} if problem.map_step else grid.holds)
