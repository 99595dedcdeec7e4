"""Turns a fidelity level's trained surrogates into the `Level` that inference starts from.

The surrogates are the Gaussian processes of the states. Their posteriors of the derivatives are computed at
prediction points, and sequentially thresholded weighted least squares (STWLS) regresses the rates, the
left-hand sides, on the library there. That is done for each guess of the nonlinear parameters and unmeasured
states, and gives one initialisation of the joint fit. A run is complete if it has every state and input.
"""

import itertools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from sympy import Symbol

from mfsindy.data.checks import is_usable
from mfsindy.data.coverage import map_points, prediction_points
from mfsindy.data.interpolation import interpolant
from mfsindy.data.observations import Array, Observations, Run, Samples
from mfsindy.data.steps import common_step
from mfsindy.discovery.fidelity.levels import Initialisation, Level
from mfsindy.discovery.initialise.completed_law import SmoothedData
from mfsindy.discovery.initialise.curves import Curve, Tabulated
from mfsindy.discovery.initialise.guesses import Guess, initial_guesses
from mfsindy.discovery.regression import DerivativePosterior
from mfsindy.discovery.stwls import StwlsFit
from mfsindy.errors import InputError
from mfsindy.likelihood.problem import Problem
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.candidates.library import Library
from mfsindy.model.measurement.sensors import without_round_off
from mfsindy.model.parameters import ParameterLayout
from mfsindy.model.terms.variables import StateDerivative, Variables
from mfsindy.progress import track
from mfsindy.training.modules import GPModule
from mfsindy.training.settings import MethodSettings
from mfsindy.tuning import MAP_LENGTH_SCALE

log = logging.getLogger(__name__)


def prepare_level(
    observations: Observations,
    module: GPModule,
    library: Library,
    method: MethodSettings,
    held_inputs: Sequence[str],
    seed: int,
) -> Level:
    """Return the module's level, with initialisations if it can have a law of its own.

    `held_inputs` are stated to keep their value from one sample to the next.
    """
    surrogates = module.surrogates()
    is_top = module.level == len(observations.levels) - 1
    runs = _runs_without_outliers(observations, module)
    if len(observations.axes) == 1:
        runs = _without_round_off(runs)
    lengths, has_signal = _length_scales(module, runs)
    map_step = common_step(observations) if library.variables.discrete else 0.0
    if map_step:
        lengths = np.array([MAP_LENGTH_SCALE * map_step])
    value, columns = library.variables.no_derivative_orders, observations.states + observations.inputs
    level = Level(
        module.level,
        is_top,
        runs,
        lambda state, run, points: surrogates[state].mean(run, points),
        lambda state, run, points: surrogates[state].predict(run, points, [], variances=[value])[1][value],
        {state: surrogate.noise for state, surrogate in surrogates.items()},
        # A map may look like white noise, and a law with nonlinear parameters is fitted in any case.
        lengths if has_signal or map_step or library.parameters else None,
        [i for i, run in enumerate(runs) if is_top or is_usable(run, columns)],
    )
    if not level.complete_runs:
        return level
    data = _regression_data(observations, module, level, method, lengths, map_step)
    try:
        initialisations = []
        for guess in initial_guesses(
            library if is_top else library.unconstrained, data, np.random.default_rng(seed)
        ):
            posterior = _derivative_posterior(guess, data.runs, data.points, held_inputs)
            stwls = StwlsFit.of(guess.library, posterior, method.stwls, reweight=method.reweight)
            problem = _problem(level, guess, library.variables.quantities, lengths, stwls)
            problem = replace(problem, held_inputs=frozenset(held_inputs), map_step=map_step)
            initialisations.append(Initialisation(problem, stwls))
    except InputError as error:  # a term may be undefined on a cheap model's states
        if is_top:
            raise
        return replace(level, notes=[f"Fidelity level {module.level} gets no law of its own. {error}"])
    solvers = sorted({name for surrogate in surrogates.values() for name in surrogate.solvers_used})
    if solvers:
        count = sum(map(len, data.points))
        log.info("Posteriors at %d points with the %s solver.", count, " and ".join(solvers))
    return replace(level, initialisations=initialisations)


def _runs_without_outliers(observations: Observations, module: GPModule) -> list[Run]:
    """Return the level's runs without outliers, and with the top level's inputs where they have none."""

    def without_outliers(state: str, run: int, samples: Samples) -> Samples:
        outliers = module.outliers.get(state, {})
        if run not in outliers:
            return samples
        indices, _ = outliers[run]
        return samples[np.delete(np.arange(len(samples)), indices)]

    top_inputs = dict(enumerate(run.inputs for run in observations.runs))
    return [
        replace(
            run,
            states={state: without_outliers(state, i, samples) for state, samples in run.states.items()},
            inputs={**top_inputs.get(i, {}), **{name: x for name, x in run.inputs.items() if len(x)}},
        )
        for i, run in enumerate(observations.levels[module.level])
    ]


def _without_round_off(runs: Sequence[Run]) -> list[Run]:
    """Return the runs, with a column's readings made equal where they differ only by round-off."""
    tables = [{**run.states, **run.inputs} for run in runs]
    for name in {name for table in tables for name in table}:
        with_column = [table for table in tables if name in table]
        readings = without_round_off([table[name].values for table in with_column])
        for table, values in zip(with_column, readings):
            table[name] = replace(table[name], values=values)
    return [
        replace(run, states={s: table[s] for s in run.states}, inputs={u: table[u] for u in run.inputs})
        for run, table in zip(runs, tables)
    ]


def _length_scales(module: GPModule, runs: Sequence[Run]) -> tuple[Array, bool]:
    """Return the shortest length scales (axes,) of the states, and whether any is more than white noise."""
    surrogates = module.surrogates()
    # A state that is only noise has a meaningless length scale, which counts only if all are so.
    of_signals = [lengths for lengths in map(module.signal_lengths, surrogates) if lengths is not None]
    shortest = np.min(of_signals or [surrogate.lengths for surrogate in surrogates.values()], axis=0)
    # Along an axis on which nothing changes, a length scale runs far beyond the data.
    extent = np.max([np.ptp(run.box, axis=0) for run in runs if run.states], axis=0)
    return np.minimum(shortest, extent), bool(of_signals)


def _regression_data(
    observations: Observations,
    module: GPModule,
    level: Level,
    method: MethodSettings,
    lengths: Array,
    map_step: float,
) -> SmoothedData:
    """Return the level's complete runs, a curve through each state's samples, and the prediction points."""
    surrogates = module.surrogates()
    # These runs keep their outliers, so that dropping one does not narrow a run's extent.
    runs = {
        i: replace(observations.levels[module.level][i], inputs=level.runs[i].inputs)
        for i in level.complete_runs
    }
    curves: Mapping[str, Curve] = surrogates
    if map_step:  # a map need not be smooth, so its samples take the place of the surrogates
        points = map_points(list(runs.values()), map_step)
        curves = {
            state: Tabulated.of_map({i: run.states[state] for i, run in runs.items()}, map_step)
            for state in surrogates
        }
    else:
        # Evenly spaced points would miss the early decades of a series in the logarithm of time.
        at_data = method.at_data or any(surrogate.log_offset for surrogate in surrogates.values())
        points = prediction_points(list(runs.values()), lengths, method.points, at_data=at_data)
    return SmoothedData(runs, curves, lengths[0], map_step, points=points)


def _derivative_posterior(
    guess: Guess, runs: Mapping[int, Run], points: Sequence[Array], held_inputs: Sequence[str]
) -> DerivativePosterior:
    """Return the posterior of the rates and of all that the terms use, at each run's prediction points."""
    library, variables = guess.library, guess.library.variables
    rates = [(i, variables.rate_orders) for i in range(len(variables.states))]
    means, variances = _feature_moments(
        guess, [*library.state_derivatives.values(), *rates], list(runs), points
    )
    values = dict(zip(map(Symbol, variables.axes), np.concatenate(points).T))
    for name in variables.inputs:
        hold = _hold_of(name, variables, held_inputs)
        by_run = [interpolant(run.inputs[name], hold)(x) for run, x in zip(runs.values(), points)]
        values[Symbol(name)] = np.concatenate(by_run)
    values |= {
        symbol: means[state_derivative] for symbol, state_derivative in library.state_derivatives.items()
    }
    values |= ParameterLayout(library.parameters, len(runs)).by_symbol(guess.parameters, 0)
    return DerivativePosterior(
        values,
        np.array([means[rate] for rate in rates]),
        np.array([variances[rate] for rate in rates]),
        {
            symbol: variances[state_derivative]
            for symbol, state_derivative in library.state_derivatives.items()
        },
    )


def _feature_moments(
    guess: Guess, state_derivatives: Sequence[StateDerivative], runs: Sequence[int], points: Sequence[Array]
) -> tuple[dict[StateDerivative, Array], dict[StateDerivative, Array]]:
    """Return the posterior means and variances of derivatives, over the points of all runs.

    Each is given by a state's number and the orders of one of its derivatives.
    """
    variables = guess.library.variables
    means: dict[StateDerivative, list[Array]] = {
        state_derivative: [] for state_derivative in state_derivatives
    }
    variances: dict[StateDerivative, list[Array]] = {
        state_derivative: [] for state_derivative in state_derivatives
    }
    tasks = list(itertools.product(zip(runs, points), enumerate(variables.states)))
    for (run, x), (i, state) in track(tasks, "Derivative posteriors"):
        curve = guess.curves[state]
        mean, variance = curve.predict(
            run, x, [], variances=[orders for j, orders in state_derivatives if j == i]
        )
        # A multi-fidelity surrogate's variance vanishes wherever the lower level's mean is flat, and such
        # points would take all the weight.
        variance[variables.rate_orders] += curve.inherited_variance(run, x, variables.rate_orders)
        for orders in mean:
            means[i, orders].append(mean[orders])
            variances[i, orders].append(variance[orders])
    return (
        {state_derivative: np.concatenate(by_run) for state_derivative, by_run in means.items()},
        {state_derivative: np.concatenate(by_run) for state_derivative, by_run in variances.items()},
    )


def _hold_of(name: str, variables: Variables, held_inputs: Sequence[str]) -> str | None:
    """Return what an input does between its samples, or None to leave that to `interpolant`."""
    if variables.discrete:
        return "linear"
    return "held" if name in held_inputs else None


def _problem(
    level: Level, guess: Guess, quantities: Sequence[str], lengths: Array, stwls: StwlsFit
) -> Problem:
    """Return the joint fit's problem on the level's complete runs, starting from the guess."""
    curves = [guess.curves[name] for name in quantities]
    runs = [level.runs[i] for i in level.complete_runs]
    shift, scale, noise = np.transpose([(curve.shift, curve.scale, curve.noise) for curve in curves])

    def surrogate_mean(run: int, points: Array) -> Array:
        return np.stack([curve.mean(level.complete_runs[run], points) for curve in curves], 1)

    return Problem(
        Centring.of(guess.library, runs),
        [runs],
        surrogate_mean,
        lengths,
        shift,
        scale,
        (noise / scale)[None],
        stwls.rate_standard_error,
        initial_parameters=guess.parameters,
    )
