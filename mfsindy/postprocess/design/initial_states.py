"""The initial states from which another run of an ODE, sampled as the first one was, would tell the most."""

from itertools import islice

import numpy as np
import pandas as pd

from mfsindy.data.observations import Array, spread
from mfsindy.errors import InputError
from mfsindy.likelihood.quadratic import qr_factor
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.design import greedy
from mfsindy.postprocess.law.equations import Equation, Term
from mfsindy.postprocess.law.right_hand_side import Model
from mfsindy.postprocess.simulate.integration import integrate, iterate, restrained
from mfsindy.postprocess.simulate.simulation import right_hand_side, signals_of, unknowns_of, with_outputs
from mfsindy.tuning import CLEAR_LEAD

_CANDIDATES = 64
_TIMES = 100
_WIDER = 0.25  # than the data's range, to each side; the law is not trusted four times as far
_NUDGE = 1e-4
_PREDICTABLE = 100.0  # the growth of an error in the start, beyond which a path is a matter of chance
_MOST_STEPS = 100_000


def suggested_runs(result: ResultContents, count: int) -> pd.DataFrame:
    if len(result._variables.axes) > 1:
        raise InputError("Only for an ODE can the start of another run be suggested. Ask for points.")
    fitted, root = greedy.spread(result)
    model, laws = _with_runners_up(result)
    low, high = _range(result)
    reach, (d, k) = _WIDER * (high - low), (len(low), root.shape[1])
    # A state that keeps its sign, as a population does, starts with it.
    first = np.where(low > 0, np.maximum(low - reach, low / 2), low - reach)
    last = np.where(high < 0, np.minimum(high + reach, high / 2), high + reach)
    starts = np.random.default_rng(0).uniform(first, last, (max(_CANDIDATES, 4 * count), d))

    # For each start: the law, with each unknown nudged, with each error nudged, and the runners-up.
    coefficients = np.column_stack([np.repeat(laws[:, :1], 1 + d + k, 1), laws[:, 1:]])
    own = np.flatnonzero(fitted) if model.form else np.flatnonzero(laws[:, 0])[fitted]
    coefficients[own, 1 + d : 1 + d + k] += 100 * _NUDGE * root
    nudges = np.zeros((d, coefficients.shape[1]))
    nudges[:, 1 : 1 + d] = np.diag(_NUDGE * (high - low))
    paths, weight = _paths(result, model, coefficients, starts.T[:, :, None] + nudges[:, None], high - low)
    apart = paths[..., 1:] - paths[..., :1]  # (times, unknowns, starts, columns)
    outside = np.abs(paths[:, :d, :, 0] - (low + high)[:, None] / 2) > ((high - low) / 2 + 4 * reach)[:, None]
    growth = np.abs(apart[:, :d, :, :d]).max(3) / (_NUDGE * (high - low)[:, None])
    usable = np.cumprod(~(outside | (growth > _PREDICTABLE)).any(1), 0)
    noise = np.array([max(value, 1e-300) for value in result.noise.values()])
    columns = [*unknowns_of(model), *result._variables.observed]
    apart = (
        apart[:, [columns.index(name) for name in result.noise]]
        * weight
        * usable[:, None, :, None]
        / noise[:, None, None]
    )
    apart *= np.r_[np.full(d, 1 / _NUDGE), np.full(k, 0.01 / _NUDGE), np.full(len(laws.T) - 1, greedy.RIVAL)]
    # The new run's start is fitted too, which takes up what it can.
    rows = np.array([qr_factor(x.reshape(-1, x.shape[2]))[d:, d:] for x in np.moveaxis(apart, 2, 0)])
    errors = greedy.errors(result, len(laws.T) - 1, rows.shape[2])
    picks = greedy.chosen(rows, errors, lambda i: np.arange(len(rows)) == i)
    index, left = map(list, zip(*islice(picks, count)))
    table = pd.DataFrame(greedy.rounded(starts[index], high - low), columns=list(unknowns_of(model)))
    table.insert(d, "error_left", np.round(left, 3), allow_duplicates=True)
    return table


def _with_runners_up(result: ResultContents) -> tuple[Model, Array]:
    """A model with the terms of the law and of those close to it, and their coefficients (terms, laws)."""
    if result._form:  # whose values are not those of its terms
        return result._model_of(0), result._model.coefficients[:, None]
    laws = [
        result.equations,
        *(other.equations for other in result.runners_up if other.behind < 2 * CLEAR_LEAD),
    ]
    equations, rows = [], []
    for versions in zip(*laws):
        values = [{term.term: term.coefficient for term in equation.terms} for equation in versions]
        names = dict.fromkeys(name for own in values for name in own)
        equations.append(Equation(versions[0].lhs, tuple(Term(name, 1.0) for name in names)))
        rows += [[own.get(name, 0.0) for own in values] for name in names]
    return Model(result._variables, equations, step=result._step), np.array(rows)


def _range(result: ResultContents) -> tuple[Array, Array]:
    """Of the denoised unknowns."""
    states, values = result._variables.states, []
    for state, orders in unknowns_of(result._model).values():
        runs = (
            (i, np.linspace(run.box[0], run.box[1], 200)) for i, run in enumerate(result._observations.runs)
        )
        values.append([result._field(states[state], i, t, orders, spread=False)[0] for i, t in runs])
    low, high = np.min(values, (1, 2)), np.max(values, (1, 2))
    return low, np.maximum(high, low + 1e-3 * np.abs(low) + 1e-300)


def _paths(
    result: ResultContents, model: Model, coefficients: Array, starts: Array, ranges: Array
) -> tuple[Array, float]:
    """(times, unknowns and outputs, starts, columns), and the root of the samples that a time stands for."""
    run = result._observations.runs[0]
    every = np.union1d(run.box[0], next(iter(run.states.values())).coords)
    length = result._field.shortest_length(0)
    every = every[: max(np.searchsorted(every, every[0] + _TIMES * length / 2), _TIMES)]
    times, flat = every[spread(len(every), _TIMES)], starts.reshape(len(starts), -1)
    coefficients = np.tile(coefficients, starts.shape[1])
    rhs = right_hand_side(model, result._field, {}, 0, coefficients)
    sizes = np.maximum(np.abs(flat).max(1), ranges)[:, None]
    if model.step:
        times = every = every[0] + model.step * np.arange(len(times))
        paths, _ = iterate(rhs, flat, times, sizes, np.inf)
    else:
        paths, _ = integrate(
            restrained(rhs, sizes, 3),
            flat,
            times,
            sizes,
            _MOST_STEPS,
            bound=np.inf,
            tolerance=1e-7,
            independent=True,
            signals=signals_of(model, result._field, {}, times),
        )
    paths = with_outputs(model, result._field, {}, times, paths, coefficients)
    return paths.reshape(len(paths), -1, *starts.shape[1:]), float(np.sqrt(len(every) / len(times)))
