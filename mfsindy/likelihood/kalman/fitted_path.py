"""The fitted path in the user's units: as splines in time, and by its distance from the original samples.

The path is the trajectory that has been fitted on a mesh of times, the nodes. A `Linearised` holds it
together with the model, which is an ODE or a map (a discrete-time model, with `map_step` not zero). A
quantity is a state or an observed function of the states, and is standardised as (value - shift)/scale. A
segment is a stretch of a run (one experiment) with an initial state of its own. A competitor is the fit of
another model that does about as well, and keeps its own path in `latent.path`.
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
    """Yield a spline of all quantities for each segment. For a map it is piecewise linear.

    `draws` (nodes, quantities, draws) are posterior draws of the path's standardised error. Each piece also
    holds splines of those draws, and of the difference of each competitor's path from this one.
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
        errors = make_interp_spline(mesh.times[nodes], draws[nodes], k=1)(times)
        columns = [
            values + problem.state_shift / problem.state_scale,
            *(other - values for other in others),
            errors,
        ]
        spline = make_interp_spline(times, np.dstack(columns) * problem.state_scale[:, None], degree)
        # The spline's coefficients are split as its columns were stacked. `spline.t` are its knots.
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

    The samples are those of the most accurate data set as the user gave them, before close ones were averaged
    for the fit. Censored samples, and those at a limit where the sensor saturates, are left out.
    """
    discretisation = linearised.discretisation
    problem, mesh = discretisation.problem, discretisation.mesh
    path = discretisation.dynamics.quantities(linearised.path, linearised.parameters)
    sums = np.zeros((2, path.shape[2]))
    for q, name in enumerate(problem.library.variables.quantities):
        if not discretisation.channel_counts[q]:  # channel q, the samples of quantity q, is empty
            continue
        limits = [limit for _, limit in discretisation.record.channels[q].limits]
        for nodes in mesh.segment_slices:
            of_run = problem.runs[mesh.run[nodes.start]].states[name]
            samples = of_run.within(mesh.times[nodes][[0, -1], None]).uncensored
            samples = samples[~np.isin(samples.values, limits)]
            segment = np.full(len(samples), mesh.segment[nodes.start])
            times = samples.coords[:, 0]
            fitted = mesh[nodes].interpolate(path[nodes], segment, times)
            residuals = samples.values - problem.state_shift[q] - problem.state_scale[q] * fitted[:, q]
            sums[:, q] += residuals @ residuals, len(residuals)
    return sums
