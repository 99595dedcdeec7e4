"""The post-training callback: derivative posteriors, library, STWLS and the joint fit."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from threadpoolctl import threadpool_limits

from mfsindy.data.coverage import prediction_points
from mfsindy.data.observations import Array, Observations, Run, Samples, spread
from mfsindy.discovery.law import Law
from mfsindy.discovery.stages import Sparse, jointly, sweep_objective
from mfsindy.gp.surrogate import Surrogate
from mfsindy.likelihood.base import Problem
from mfsindy.likelihood.levels import Calibration, LowerLevel
from mfsindy.model.library import Library
from mfsindy.model.measurement import MeasurementSettings
from mfsindy.model.origin import Origin
from mfsindy.training.modules import GPModule
from mfsindy.training.posteriors import smooth
from mfsindy.training.settings import MethodSettings

log = logging.getLogger(__name__)

# Never RuntimeError as a whole: a time-out and a lack of memory are ones too.
_NUMERICAL_FAILURES = (ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError)


@dataclass(frozen=True)
class Discovery:
    library: Library
    law: Law
    stwls: Array
    modules: Sequence[GPModule]  # lowest level first
    objective: float | None
    held: Sequence[str]  # the inputs that the user has stated to be


class DiscoveryCallback(Callback):
    """Runs when the top level has been trained, and hands what it found to `then` to log and save."""

    def __init__(
        self,
        observations: Observations,
        library: Library,
        method: MethodSettings,
        measurement: MeasurementSettings,
        then: Callable[[Discovery], None],
        *,
        seed: int,
        objective: bool = False,
    ) -> None:
        self.observations, self.library, self.method = observations, library, method
        self.measurement, self.then, self.seed, self.objective = measurement, then, seed, objective

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, GPModule)
        self.then(self.discover([*pl_module.earlier, pl_module]))

    def discover(self, modules: Sequence[GPModule]) -> Discovery:
        top, library, runs = modules[-1], self.library, self.observations.runs
        surrogates = top.surrogates()
        # A state that is only noise has a meaningless length scale.
        lively = [found for found in map(top.lengths, surrogates) if found is not None]
        lengths = np.min(lively or [surrogate.lengths for surrogate in surrogates.values()], axis=0)
        # Along an axis on which nothing changes, a GP's length runs far beyond the data. Capping it
        # stiffens the law, by more over several axes than their coarse mesh would bear.
        if len(lengths) < 3:
            lengths = np.minimum(lengths, np.max([np.ptp(run.box, axis=0) for run in runs], axis=0))
        uneven = any(surrogate.log_offset for surrogate in surrogates.values())
        points = prediction_points(runs, lengths, self.method.points, at_data=self.method.at_data or uneven)
        held = self.measurement.hold or []
        smoothed = smooth(surrogates, runs, points, library, held)
        solvers = sorted(set().union(*(surrogate.solvers_used for surrogate in surrogates.values())))
        log.info("Posteriors at %d points with the %s solver.", sum(map(len, points)), " and ".join(solvers))
        # NumPy's and SciPy's thread pools fight over small matrices; only large bands gain from threads.
        with threadpool_limits(1 if len(lengths) < 3 else None, "blas"):
            sparse = Sparse.of(library, smoothed, self.method.stwls, reweight=self.method.reweight)
            law, noise = sparse.law, self.measurement.noise
            problem = _problem(
                library, _without_outliers(runs, top), surrogates, lengths, sparse.rate_deviation
            )
            problem = replace(
                problem, kinds=None if noise is None else frozenset(noise), held=frozenset(held)
            )
            if self.method.name == "joint" and not lively:
                reason = (
                    "The data has no structure that stands out from its noise, so there is no law to find."
                )
                law = Law(library.fixed, "joint", verdict="poor_fit", reason=reason)
            elif self.method.name == "joint":
                lower = [_lower_level(self.observations, m, problem.runs) for m in modules[-2::-1]]
                law = jointly(replace(problem, lower=lower), sparse, self.seed, _NUMERICAL_FAILURES)
            objective = sweep_objective(problem, law, _NUMERICAL_FAILURES) if self.objective else None
        return Discovery(library, law, library.fixed + sparse.coefficients, modules, objective, held)


def _problem(
    library: Library, runs: Sequence[Run], surrogates: Mapping[str, Surrogate], lengths: Array, allowed: Array
) -> Problem:
    models = list(surrogates.values())
    shift, scale, noise = (
        np.array([getattr(m, name) for m in models]) for name in ("shift", "scale", "noise")
    )

    def mean(run: int, points: Array) -> Array:
        return np.stack([model.mean(run, points) for model in models], 1)

    return Problem(
        Origin.of(library, runs), [runs], mean, lengths, shift, scale, (noise / scale)[None], allowed
    )


def _without_outliers(runs: Sequence[Run], module: GPModule) -> list[Run]:
    def kept(state: str, run: int, samples: Samples) -> Samples:
        found = module.outliers.get(state, {}).get(run)
        return samples if found is None else samples[np.delete(np.arange(len(samples)), found[0])]

    return [
        replace(run, states={s: kept(s, i, x) for s, x in run.states.items()}) for i, run in enumerate(runs)
    ]


def _lower_level(observations: Observations, module: GPModule, top: Sequence[Run]) -> LowerLevel:
    calibrations = {}
    for state, surrogate in module.surrogates().items():
        shared = {
            i: top[i].states[state].within(x.box) for i, x in enumerate(surrogate.runs) if x is not None
        }
        shared = {i: samples[spread(len(samples), 5000)] for i, samples in shared.items()}
        lower = np.concatenate([surrogate.mean(i, samples.coords) for i, samples in shared.items()])
        calibrations[state] = Calibration.of(lower, np.concatenate([x.values for x in shared.values()]))
    noise = {state: surrogate.noise for state, surrogate in module.surrogates().items()}
    return LowerLevel(
        module.level, _without_outliers(observations.levels[module.level], module), noise, calibrations
    )
