"""From a level's trained surrogates to what discovery starts from."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mfsindy.data.checks import is_usable
from mfsindy.data.coverage import map_points, prediction_points
from mfsindy.data.observations import Observations, Run, Samples
from mfsindy.data.steps import common_step
from mfsindy.discovery.fidelity.levels import Initialisation, Level
from mfsindy.discovery.initialise.curves import Curve, Tabulated
from mfsindy.discovery.initialise.guesses import Guess, guesses
from mfsindy.discovery.initialise.rough import Data
from mfsindy.discovery.stwls import StwlsFit
from mfsindy.errors import InputError
from mfsindy.likelihood.problem import Problem
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.candidates.library import Library
from mfsindy.model.measurement.sensors import without_round_off
from mfsindy.training.modules import GPModule
from mfsindy.training.posteriors import smooth
from mfsindy.training.settings import MethodSettings
from mfsindy.tuning import MAP_LENGTH_SCALE

log = logging.getLogger(__name__)


def level_of(
    observations: Observations,
    module: GPModule,
    library: Library,
    method: MethodSettings,
    held: Sequence[str],
    seed: int,
) -> Level:
    """Return the level, with its derivative posteriors and STWLS if it can have a law of its own."""
    surrogates, top = module.surrogates(), module.level == len(observations.levels) - 1
    runs = _runs(observations, module)
    if len(observations.axes) == 1:
        runs = _without_round_off(runs)
    value = library.variables.value
    # A state that is only noise has a meaningless length scale.
    structured = [found for found in map(module.lengths, surrogates) if found is not None]
    lengths = np.min(structured or [surrogate.lengths for surrogate in surrogates.values()], axis=0)
    # Along an axis on which nothing changes, a GP's length runs far beyond the data.
    lengths = np.minimum(lengths, np.max([np.ptp(run.box, axis=0) for run in runs if run.states], axis=0))
    step = common_step(observations) if library.variables.discrete else 0.0
    lengths = np.array([MAP_LENGTH_SCALE * step]) if step else lengths
    level = Level(
        module.level,
        top,
        runs,
        lambda state, run, points: surrogates[state].mean(run, points),
        lambda state, run, points: surrogates[state].predict(run, points, [], variances=[value])[1][value],
        {state: surrogate.noise for state, surrogate in surrogates.items()},
        lengths if structured or step or library.parameters else None,
        [i for i, run in enumerate(runs) if top or is_usable(run, observations.states + observations.inputs)],
    )
    if not level.complete_runs:
        return level
    # Outliers do not narrow a run's extent.
    complete = {
        i: replace(observations.levels[module.level][i], inputs=runs[i].inputs) for i in level.complete_runs
    }
    at_data = method.at_data or any(surrogate.log_offset for surrogate in surrogates.values())
    points = prediction_points(list(complete.values()), lengths, method.points, at_data=at_data)
    curves: Mapping[str, Curve] = surrogates
    if step:
        points = map_points(list(complete.values()), step)
        curves = {
            y: Tabulated.of_map({i: run.states[y] for i, run in complete.items()}, step) for y in curves
        }

    def initialisation(guess: Guess) -> Initialisation:
        stwls = StwlsFit.of(
            guess.library, smooth(guess, complete, points, held), method.stwls, reweight=method.reweight
        )
        models, own = (
            [guess.curves[name] for name in library.variables.quantities],
            [runs[i] for i in complete],
        )
        shift, scale, noise = np.transpose([(model.shift, model.scale, model.noise) for model in models])
        problem = Problem(
            Centring.of(guess.library, own),
            [own],
            lambda run, x: np.stack([model.mean(level.complete_runs[run], x) for model in models], 1),
            lengths,
            shift,
            scale,
            (noise / scale)[None],
            stwls.rate_deviation,
        )
        return Initialisation(
            replace(problem, held_inputs=frozenset(held), map_step=step, initial_parameters=guess.numbers),
            stwls,
        )

    try:
        data, rng = Data(complete, curves, lengths[0], step, points=points), np.random.default_rng(seed)
        initialisations = [
            initialisation(guess) for guess in guesses(library if top else library.unconstrained, data, rng)
        ]
    except InputError as error:  # a term may be undefined on a cheap model's states
        if top:
            raise
        return replace(level, notes=[f"Fidelity level {module.level} gets no law of its own. {error}"])
    if solvers := sorted(set().union(*(surrogate.solvers_used for surrogate in surrogates.values()))):
        log.info("Posteriors at %d points with the %s solver.", sum(map(len, points)), " and ".join(solvers))
    return replace(level, initialisations=initialisations)


def _without_round_off(runs: Sequence[Run]) -> list[Run]:
    found = [{**run.states, **run.inputs} for run in runs]
    for name in {name for own in found for name in own}:
        holding = [own for own in found if name in own]
        for own, values in zip(holding, without_round_off([own[name].values for own in holding])):
            own[name] = replace(own[name], values=values)
    return [
        replace(run, states={s: own[s] for s in run.states}, inputs={u: own[u] for u in run.inputs})
        for run, own in zip(runs, found)
    ]


def _runs(observations: Observations, module: GPModule) -> list[Run]:
    """Return the level's runs without outliers, and with the top level's inputs where they have none."""

    def kept(state: str, run: int, samples: Samples) -> Samples:
        found = module.outliers.get(state, {}).get(run)
        return samples if found is None else samples[np.delete(np.arange(len(samples)), found[0])]

    inputs = dict(enumerate(run.inputs for run in observations.runs))
    return [
        replace(
            run,
            states={state: kept(state, i, samples) for state, samples in run.states.items()},
            inputs={**inputs.get(i, {}), **{name: x for name, x in run.inputs.items() if len(x)}},
        )
        for i, run in enumerate(observations.levels[module.level])
    ]
