"""The fitted path in the user's units: as splines in time, and by its distance from the original samples.

A quantity is a state or an observed function of the states. A segment is a stretch of a run in which the
state starts afresh.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import uniform_filter1d

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.likelihood.kalman.linearised import Linearised
from mfsindy.model.terms.evaluation import zero_where_undefined
from mfsindy.tuning import SERIES_KNOT_SMOOTHING_NEIGHBOURS, SERIES_SPLINE_DEGREE


def spline_pieces(
    linearised: Linearised, draws: Array, competitors: Sequence[Fit] = ()
) -> Iterator[SplinePiece]:
    """Yield a spline of all quantities for each segment. A map's is piecewise linear.

    With it come the draws (nodes, quantities, draws) of its standardised error, and the difference of each
    competitor's path from it.
    """
    discretisation = linearised.discretisation
    problem, mesh, dynamics = discretisation.problem, discretisation.mesh, discretisation.dynamics
    degree = 1 if problem.map_step else SERIES_SPLINE_DEGREE
    paths = [zero_where_undefined(dynamics.quantities(linearised.path, linearised.parameters))]
    paths += [
        zero_where_undefined(dynamics.quantities(fit.latent.path, fit.parameters)) for fit in competitors
    ]
    for nodes in mesh.segment_slices:
        times = mesh.times[nodes] if problem.map_step else _smoothly_spaced(mesh.times[nodes])
        segment = np.full(len(times), mesh.segment[nodes.start])
        values, *others = (mesh[nodes].interpolate(path[nodes], segment, times) for path in paths)
        errors = make_interp_spline(mesh.times[nodes], draws[nodes], 1)(times)
        columns = [values + problem.shift / problem.scale, *(other - values for other in others), errors]
        spline = make_interp_spline(times, np.dstack(columns) * problem.scale[:, None], degree)
        mean, differences, errors = np.split(spline.c, [1, 1 + len(competitors)], axis=2)
        run = int(mesh.run[nodes.start])
        yield SplinePiece(run, degree, [spline.t], mean[..., 0], errors, competitors=differences)


def _smoothly_spaced(nodes: Array) -> Array:
    """Return a moving average of the nodes' times, with the same ends and enough of them for a spline.

    A spline through times that nearly coincide would oscillate.
    """
    count, k = max(len(nodes), 2 * SERIES_SPLINE_DEGREE), SERIES_KNOT_SMOOTHING_NEIGHBOURS
    times = np.interp(np.linspace(0, len(nodes) - 1, count), np.arange(len(nodes)), nodes)
    elapsed = times - times[0]
    reflected = np.pad(elapsed, k, mode="reflect", reflect_type="odd")
    times[1:-1] = times[0] + uniform_filter1d(reflected, 2 * k + 1)[k + 1 : -k - 1]
    return times


def residual_sums(linearised: Linearised) -> Array:
    """Return the sum of squared residuals and their number, (2, quantities), in the user's units.

    They are those of the top level's original samples, not of their means, and without the censored ones.
    """
    discretisation = linearised.discretisation
    problem, mesh = discretisation.problem, discretisation.mesh
    path = discretisation.dynamics.quantities(linearised.path, linearised.parameters)
    sums = np.zeros((2, path.shape[2]))
    for q, name in enumerate(problem.library.variables.quantities):
        if not discretisation.channel_counts[q]:
            continue
        limits = [limit for _, limit in discretisation.record.channels[q].limits]
        for nodes in mesh.segment_slices:
            of_run = problem.runs[mesh.run[nodes.start]].states[name]
            samples = of_run.within(mesh.times[nodes][[0, -1], None]).uncensored
            samples = samples[~np.isin(samples.values, limits)]
            segment = np.full(len(samples), mesh.segment[nodes.start])
            fitted = mesh[nodes].interpolate(path[nodes], segment, samples.coords[:, 0])
            residuals = samples.values - problem.shift[q] - problem.scale[q] * fitted[:, q]
            sums[:, q] += residuals @ residuals, len(residuals)
    return sums
