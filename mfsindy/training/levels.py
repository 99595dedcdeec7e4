"""From a level's trained surrogates to what discovery starts from."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mfsindy.data.checks import is_usable
from mfsindy.data.coverage import prediction_points
from mfsindy.data.observations import Array, Observations, Run, Samples
from mfsindy.discovery.levels import Level
from mfsindy.discovery.stages import Sparse
from mfsindy.errors import InputError
from mfsindy.likelihood.base import Problem
from mfsindy.model.library import Library
from mfsindy.model.origin import Origin
from mfsindy.training.modules import GPModule
from mfsindy.training.posteriors import smooth
from mfsindy.training.settings import MethodSettings

log = logging.getLogger(__name__)


def level_of(
    observations: Observations,
    module: GPModule,
    library: Library,
    method: MethodSettings,
    held: Sequence[str],
) -> Level:
    """With its posteriors and STWLS, if it can have a law of its own."""
    surrogates, top = module.surrogates(), module.level == len(observations.levels) - 1
    runs = _runs(observations, module)
    value = library.variables.value
    # A state that is only noise has a meaningless length scale.
    lively = [found for found in map(module.lengths, surrogates) if found is not None]
    lengths = np.min(lively or [surrogate.lengths for surrogate in surrogates.values()], axis=0)
    # Along an axis on which nothing changes, a GP's length runs far beyond the data. Capping it
    # stiffens the law, by more over several axes than their coarse mesh would bear.
    if len(lengths) < 3:
        lengths = np.minimum(lengths, np.max([np.ptp(run.box, axis=0) for run in runs if run.states], axis=0))
    level = Level(
        module.level,
        runs,
        lambda state, run, points: surrogates[state].mean(run, points),
        lambda state, run, points: surrogates[state].predict(run, points, [], variances=[value])[1][value],
        {state: surrogate.noise for state, surrogate in surrogates.items()},
        lengths if lively else None,
        [i for i, run in enumerate(runs) if top or is_usable(run, observations.states + observations.inputs)],
    )
    if not level.whole:
        return level
    # Outliers do not narrow a run's extent.
    whole = {i: replace(observations.levels[module.level][i], inputs=runs[i].inputs) for i in level.whole}
    at_data = method.at_data or any(surrogate.log_offset for surrogate in surrogates.values())
    points = prediction_points(list(whole.values()), lengths, method.points, at_data=at_data)
    library = library if top else library.unconstrained
    smoothed = smooth(surrogates, whole, points, library, held)
    solvers = sorted(set().union(*(surrogate.solvers_used for surrogate in surrogates.values())))
    log.info("Posteriors at %d points with the %s solver.", sum(map(len, points)), " and ".join(solvers))
    try:
        sparse = Sparse.of(library, smoothed, method.stwls, reweight=method.reweight)
    except InputError as error:  # a term may be undefined on a cheap model's states
        if top:
            raise
        log.warning("Level %d gets no law of its own. %s", module.level, error)
        return level

    def mean(run: int, points: Array) -> Array:
        return np.stack([model.mean(level.whole[run], points) for model in surrogates.values()], 1)

    shift, scale, noise = (
        np.array([getattr(model, name) for model in surrogates.values()])
        for name in ("shift", "scale", "noise")
    )
    own = [runs[i] for i in level.whole]
    problem = Problem(
        Origin.of(library, own),
        [own],
        mean,
        lengths,
        shift,
        scale,
        (noise / scale)[None],
        sparse.rate_deviation,
    )
    return replace(level, problem=replace(problem, held=frozenset(held)), sparse=sparse)


def _runs(observations: Observations, module: GPModule) -> list[Run]:
    """Without their outliers, and with the top level's inputs where they have none."""

    def kept(state: str, run: int, samples: Samples) -> Samples:
        found = module.outliers.get(state, {}).get(run)
        return samples if found is None else samples[np.delete(np.arange(len(samples)), found[0])]

    inputs = dict(enumerate(run.inputs for run in observations.runs))
    return [
        Run(
            {state: kept(state, i, samples) for state, samples in run.states.items()},
            {**inputs.get(i, {}), **{name: x for name, x in run.inputs.items() if len(x)}},
            run.label,
        )
        for i, run in enumerate(observations.levels[module.level])
    ]
