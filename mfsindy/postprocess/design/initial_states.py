"""The initial states from which another run of an ODE, sampled as the first one was, would tell the most.

Candidates are drawn at random from a box around the data. The sensitivities that `greedy` needs come from
finite differences. From each candidate these *variants* are integrated, in this order:

    the law itself;
    the law from a shifted start, for each of the d entries of the state vector;
    the law with shifted estimates, for each of the k columns of their covariance's root;
    each competitor, which is a runner-up that fits nearly as well.
"""

from itertools import islice

import numpy as np
import pandas as pd

from mfsindy.data.observations import Array, evenly_spaced_indices
from mfsindy.errors import InputError
from mfsindy.likelihood.quadratic import qr_factor
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.design import greedy
from mfsindy.postprocess.law.equations import Equation, Term
from mfsindy.postprocess.law.law_function import LawFunction
from mfsindy.postprocess.simulate.integration import integrate, iterate, with_runaways_halted
from mfsindy.postprocess.simulate.pulses import time_signals
from mfsindy.postprocess.simulate.request import state_vector_derivatives
from mfsindy.postprocess.simulate.right_hand_side import ode_function, with_outputs
from mfsindy.tuning import DECISIVE_SCORE_GAP

_MIN_CANDIDATES = 64
_MAX_TIMES = 100  # at which a path is evaluated
_START_MARGIN = 0.25  # how far a start may lie beyond the data's range, as a fraction of that range
_TRUSTED_MARGIN = 1.0  # likewise, how far from the data the law is trusted
_START_SHIFT = 1e-4  # the step of the finite difference, as a fraction of the range
_ESTIMATE_SHIFT = 0.01  # likewise, in standard errors
_MAX_GROWTH = 100.0  # of an error in the start, beyond which a path is a matter of chance
_RUNAWAY_LIMIT = 3  # times the size of the starts, from which a path is halted
_MAX_STEPS = 100_000


def suggested_runs(result: ResultContents, count: int) -> pd.DataFrame:
    """Return the best initial states, each with the fraction of the errors that remains after its run."""
    if len(result._variables.axes) > 1:
        raise InputError("Only for an ODE can the start of another run be suggested. Ask for points.")
    has_error, root = greedy.covariance_root(result)
    law, estimates = _law_with_competitors(result)
    low, high = _range_of_data(result)
    starts = _draw_starts(low, high, max(_MIN_CANDIDATES, 4 * count))
    d, k, competitors = len(low), root.shape[1], estimates.shape[1] - 1

    fitted_values = np.column_stack([np.repeat(estimates[:, :1], 1 + d + k, 1), estimates[:, 1:]])
    shifted = np.flatnonzero(has_error) if law.form else np.flatnonzero(estimates[:, 0])[has_error]
    fitted_values[shifted, 1 + d : 1 + d + k] += _ESTIMATE_SHIFT * root
    start_shifts = np.zeros((d, fitted_values.shape[1]))
    start_shifts[:, 1 : 1 + d] = np.diag(_START_SHIFT * (high - low))
    variant_starts = starts.T[:, :, None] + start_shifts[:, None]
    paths, weight = _integrate_variants(result, law, fitted_values, variant_starts, high - low)

    responses = _weighted_differences(result, paths, weight, low, high)
    responses *= np.repeat(
        [1 / _START_SHIFT, 1 / _ESTIMATE_SHIFT, greedy.COMPETITOR_DEVIATION], [d, k, competitors]
    )
    # The new run's start would be fitted too. Dropping its rows and columns from the triangular factor
    # leaves what the samples tell beyond that.
    by_candidate = np.moveaxis(responses, 2, 0)
    sensitivities = np.array([qr_factor(x.reshape(-1, x.shape[2]))[d:, d:] for x in by_candidate])
    criterion = greedy.criterion_matrix(result, competitors, sensitivities.shape[2])
    choices = greedy.choose_greedily(sensitivities, criterion, lambda i: np.arange(len(starts)) == i)
    chosen, remaining_errors = map(list, zip(*islice(choices, count)))
    names = list(state_vector_derivatives(result._variables))
    table = pd.DataFrame(greedy.round_columns(starts[chosen], high - low), columns=names)
    table.insert(d, "error_left", np.round(remaining_errors, 3), allow_duplicates=True)
    return table


def _law_with_competitors(result: ResultContents) -> tuple[LawFunction, Array]:
    """Return a law with the terms of the best law and its competitors, and their estimates (terms, laws).

    A law with a parametric form gets no competitors, since its estimates are not its terms' coefficients.
    """
    if result._form:
        return result._law_of_run(0), result._law.estimates[:, None]
    competitors = [other.equations for other in result.runners_up if other.behind < 2 * DECISIVE_SCORE_GAP]
    equations, rows = [], []
    for versions in zip(result.equations, *competitors):
        by_law = [{term.term: term.coefficient for term in equation.terms} for equation in versions]
        terms = dict.fromkeys(term for coefficients in by_law for term in coefficients)
        equations.append(Equation(versions[0].lhs, tuple(Term(term, 1.0) for term in terms)))
        rows += [[coefficients.get(term, 0.0) for coefficients in by_law] for term in terms]
    return LawFunction(result._variables, equations, step=result._step), np.array(rows)


def _range_of_data(result: ResultContents) -> tuple[Array, Array]:
    """Return the lowest and the highest denoised value of each entry of the state vector, never equal."""
    variables = result._variables
    times = [np.linspace(run.box[0], run.box[1], 200) for run in result._observations.runs]
    values = [
        [result._field.mean(variables.states[state], run, t, orders) for run, t in enumerate(times)]
        for state, orders in state_vector_derivatives(variables).values()
    ]
    low, high = np.min(values, (1, 2)), np.max(values, (1, 2))
    return low, np.maximum(high, low + 1e-3 * np.abs(low) + 1e-300)


def _draw_starts(low: Array, high: Array, count: int) -> Array:
    """Return candidates (count, d). A state that keeps its sign, as a population does, starts with it."""
    margin = _START_MARGIN * (high - low)
    lowest = np.where(low > 0, np.maximum(low - margin, low / 2), low - margin)
    highest = np.where(high < 0, np.minimum(high + margin, high / 2), high + margin)
    return np.random.default_rng(0).uniform(lowest, highest, (count, len(low)))


def _integrate_variants(
    result: ResultContents, law: LawFunction, fitted_values: Array, starts: Array, ranges: Array
) -> tuple[Array, float]:
    """Return the paths (times, state vector and outputs, candidates, variants), and the weight of a time.

    `fitted_values` is (values, variants) and `starts` is (d, candidates, variants). The times are a subset of
    the first run's, so the weight is the square root of the number of samples that each stands for.
    """
    field, run = result._field, result._observations.runs[0]
    sampled = np.union1d(run.box[0], next(iter(run.states.values())).coords)
    # A long run is cut short, so that there are about two times in each length scale.
    horizon = sampled[0] + _MAX_TIMES * field.shortest_length(0) / 2
    sampled = sampled[: max(np.searchsorted(sampled, horizon), _MAX_TIMES)]
    times = sampled[evenly_spaced_indices(len(sampled), _MAX_TIMES)]
    flat_starts = starts.reshape(len(starts), -1)
    fitted_values = np.tile(fitted_values, starts.shape[1])
    rates = ode_function(law, field, {}, 0, fitted_values)
    sizes = np.maximum(np.abs(flat_starts).max(1), ranges)[:, None]
    if law.step:
        times = sampled = sampled[0] + law.step * np.arange(len(times))
        paths, _ = iterate(rates, flat_starts, times, sizes, np.inf)
    else:
        paths, _ = integrate(
            with_runaways_halted(rates, sizes, _RUNAWAY_LIMIT),
            flat_starts,
            times,
            sizes,
            _MAX_STEPS,
            bound=np.inf,
            tolerance=1e-7,
            signals=time_signals(law, field, {}, times),
        )
    paths = with_outputs(law, field, {}, times, paths, fitted_values)
    return paths.reshape(len(paths), -1, *starts.shape[1:]), float(np.sqrt(len(sampled) / len(times)))


def _weighted_differences(
    result: ResultContents, paths: Array, weight: float, low: Array, high: Array
) -> Array:
    """Return the other variants less the law (times, measured columns, candidates, variants), over the noise.

    They are zero from the time at which a path strays too far from the data, or becomes unpredictable.
    """
    d, ranges = len(low), high - low
    differences = paths[..., 1:] - paths[..., :1]
    distances = np.abs(paths[:, :d, :, 0] - (low + high)[:, None] / 2)
    has_strayed = distances > (ranges / 2 + _TRUSTED_MARGIN * ranges)[:, None]
    growth = np.abs(differences[:, :d, :, :d]).max(3) / (_START_SHIFT * ranges[:, None])
    is_usable = np.cumprod(~(has_strayed | (growth > _MAX_GROWTH)).any(1), 0)
    names = [*state_vector_derivatives(result._variables), *result._variables.observed]
    measured = [names.index(name) for name in result.noise]
    noise = np.array([max(deviation, 1e-300) for deviation in result.noise.values()])
    return differences[:, measured] * weight * is_usable[:, None, :, None] / noise[:, None, None]
