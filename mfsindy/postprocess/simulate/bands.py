"""The 95% bands of a forecast, over laws weighted by their probabilities (Bayesian model averaging).

A law is a system of differential equations with a given set of terms. A *path* (times, columns, ...) is one
solution. Where it is lost, as `ensemble` defines that, it counts against the band: on its own side if it has
run away, and on both sides if it is unknown. The *far* value stands for no bound, and keeps the band finite.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from mfsindy.data.observations import Array
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.law.law_function import LawFunction
from mfsindy.postprocess.simulate.ensemble import integrate_draws, iterate_draws
from mfsindy.postprocess.simulate.integration import BLOW_UP_BOUND
from mfsindy.postprocess.simulate.pulses import time_signals
from mfsindy.postprocess.simulate.random_force import draw_process_noise
from mfsindy.postprocess.simulate.request import Request
from mfsindy.postprocess.simulate.right_hand_side import ode_function, with_outputs

_TAIL = 0.025
_RUNAWAY_LIMIT = 100  # times the size of the data and of the law's own solution
_BISECTIONS = 40


def series_bands(
    result: ResultContents, request: Request, times: Array, path: Array, sizes: Array
) -> tuple[Array, Array]:
    """Return the bands (times, state vector and outputs) of an ODE or a map, as quantiles over draws.

    `path` is the law's own solution with its outputs, and `sizes` are the state vector's typical magnitudes.
    """
    law, others, field = result._law_of_run(request.run), result._other_laws, result._field
    rng, entries = np.random.default_rng(request.seed), len(sizes)
    # A solution may grow far beyond the data. One that blows up says nothing on the size of the others.
    reach = np.fmax.reduce(np.abs(path if len(path) == len(times) else path[:1]), initial=0)[:, None]
    reach = np.vstack([np.maximum(reach[:entries], sizes), np.where(reach > 0, reach, 1)[entries:]])
    limits, far = _RUNAWAY_LIMIT * reach, BLOW_UP_BOUND * reach

    def solve(law: LawFunction, fitted_values: Array) -> Array:
        count = fitted_values.shape[1]
        starts = np.repeat(path[0, :entries, None], count, 1)
        rhs = ode_function(law, field, request.inputs, request.run, fitted_values)
        force = draw_process_noise(result, times, count, rng)

        def forced_rhs(t: float, y: Array) -> Array:
            return rhs(t, y) + (force(t, y) if force else 0)

        if law.step:
            paths = iterate_draws(forced_rhs, starts, times, limits[:entries])
        else:
            paths = integrate_draws(
                forced_rhs,
                starts,
                times,
                sizes,
                limits[:entries],
                max_steps=request.max_steps,
                tolerance=max(1e-4 if force else 1e-6, request.tolerance),
                signals=time_signals(law, field, request.inputs, times),
            )
        return with_outputs(law, field, request.inputs, times, paths, fitted_values)

    paths = solve(law, law.draw_estimates(_covariance(result, law), request.draws, rng))
    weights = np.full(request.draws, 1 / request.draws)
    if others is not None:
        paths = np.concatenate([paths, solve(others.function(law), others.draws)], -1)
        weights = np.r_[weights * (1 - others.weights.sum()), others.weights]
    lower, negated_upper = (
        _lower_quantile(np.where(x == np.inf, limits, np.fmax(x, -far)), weights) for x in (paths, -paths)
    )
    return lower, -negated_upper


def field_bands(
    result: ResultContents, law: LawFunction, path: Array, solve: Callable[[LawFunction], Array], sizes: Array
) -> tuple[Array, Array]:
    """Return the bands (times, state vector, nodes) of a PDE, as quantiles of a mixture of normals.

    `solve` gives a law's path, with NaN where it is lost, and `path` is that of `law`. The variance is by the
    delta method, with a step of one standard deviation along each principal axis of the estimates. Each other
    law has its own mean, and the same variance.
    """
    covariance, others = _covariance(result, law), result._other_laws
    errors = np.sqrt(covariance.diagonal())
    if law.form:  # the parameters of other runs have no effect
        errors *= np.isin(np.arange(len(errors)), list(law.named_values(np.arange(len(errors))).values()))
    divisors = np.where(errors > 0, errors, np.inf)
    eigenvalues, axes = np.linalg.eigh(covariance / np.outer(divisors, divisors))
    shifts = (errors[:, None] * axes * np.sqrt(eigenvalues.clip(0))).T[eigenvalues > 1e-12]
    variance = np.zeros(path.shape)
    for shift in shifts:
        variance += (solve(law.with_estimates(law.estimates + shift)) - path) ** 2
    means, weights = [path + 0 * variance], np.ones(1)  # the law is lost wherever a shifted one is
    if others is not None:
        means += [solve(others.function(law).with_estimates(values)) for values in others.draws.T]
        weights = np.r_[1 - others.weights.sum(), others.weights]
    deviation = np.fmax(np.sqrt(variance), 1e-12 * sizes)
    lower, negated_upper = (
        _lower_quantile_of_normals(np.fmax(x, -BLOW_UP_BOUND * sizes), deviation, weights)
        for x in (np.array(means), -np.array(means))
    )
    return lower, -negated_upper


def _covariance(result: ResultContents, law: LawFunction) -> Array:
    """Return the covariance of the law's estimates, which is zero if it has only known terms."""
    covariance, size = result._covariance_of_estimates, len(law.estimates)
    return np.zeros((size, size)) if covariance is None else np.reshape(covariance, (size, size))


def _lower_quantile(values: Array, weights: Array) -> Array:
    """Return the least of the values (..., draws) at which their cumulative weight reaches the tail's."""
    order = np.argsort(values, -1)
    rank = np.argmax(np.cumsum(weights[order], -1) > _TAIL - 1e-9, -1)
    return np.take_along_axis(values, np.take_along_axis(order, rank[..., None], -1), -1)[..., 0]


def _lower_quantile_of_normals(means: Array, deviation: Array, weights: Array) -> Array:
    """Return the quantile of a mixture with these means (components, ...), by bisection."""
    low, high = (mean + ndtri(_TAIL) * deviation for mean in (means.min(0), means.max(0)))
    for _ in range(_BISECTIONS if len(means) > 1 else 0):
        middle = (low + high) / 2
        is_below = np.tensordot(weights, ndtr((middle - means) / deviation), 1) < _TAIL
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return low
