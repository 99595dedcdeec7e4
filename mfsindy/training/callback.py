"""The post-training callback: derivative posteriors, library, STWLS and the joint fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from threadpoolctl import threadpool_limits

from mfsindy.data.observations import Observations
from mfsindy.discovery.fidelity.levels import Opening
from mfsindy.discovery.law import Coefficients, Law
from mfsindy.discovery.stages import sweep_objective
from mfsindy.inference import discovered
from mfsindy.model.candidates.library import Library
from mfsindy.model.measurement.statements import MeasurementSettings
from mfsindy.training.modules import GPModule
from mfsindy.training.preparation import level_of
from mfsindy.training.settings import MethodSettings

# Never RuntimeError as a whole: a time-out and a lack of memory are ones too.
_NUMERICAL_FAILURES = (ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError)


@dataclass(frozen=True)
class Discovery:
    library: Library
    law: Law
    stwls: Coefficients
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
        # Laws that overflow are tried as a matter of course, and are told by their values.
        with np.errstate(all="ignore"):
            self.then(self.discover([*pl_module.earlier, pl_module]))

    def discover(self, modules: Sequence[GPModule]) -> Discovery:
        library, measurement, joint = self.library, self.measurement, self.method.name == "joint"
        held, kinds = (
            measurement.hold or [],
            None if measurement.noise is None else frozenset(measurement.noise),
        )
        # NumPy's and SciPy's thread pools fight over small matrices; only large bands gain from threads.
        with threadpool_limits(1 if len(self.observations.axes) < 3 else None, "blas"):
            *lower, top = (
                level_of(self.observations, module, library, self.method, held, self.seed)
                for module in (modules if joint else modules[-1:])
            )
            top = replace(top, openings=[Opening(replace(p, kinds=kinds), x) for p, x in top.openings])
            problem, sparse = top.openings[0]
            if joint:
                levels, stated = [*lower, top], measurement.shared(len(lower))
                law = discovered(levels, stated, self.seed, _NUMERICAL_FAILURES)
            else:
                law = sparse.law(problem)
            objective = sweep_objective(problem, law, _NUMERICAL_FAILURES) if self.objective else None
        return Discovery(library, law, sparse.law(problem).coefficients, modules, objective, held)
