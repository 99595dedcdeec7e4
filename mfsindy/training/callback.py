"""The Lightning callback that finds the law once the surrogates, the states' Gaussian processes, are trained.

Sparse regression (STWLS) on the surrogates' derivatives gives a first law, and the published method ends
there. The joint method goes on to `inference.infer`, which fits the law and the states together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pytorch_lightning import Callback, LightningModule, Trainer
from threadpoolctl import threadpool_limits

from mfsindy.discovery.failures import NUMERICAL_FAILURES
from mfsindy.discovery.fidelity.levels import Initialisation
from mfsindy.discovery.law import FittedLaw
from mfsindy.inference import infer
from mfsindy.likelihood import bic_per_sample
from mfsindy.likelihood.problem import Problem
from mfsindy.model.measurement.statements import MeasurementSettings
from mfsindy.result import Result
from mfsindy.training.assemble import DiscoveryContext, assemble
from mfsindy.training.modules import GPModule
from mfsindy.training.preparation import prepare_level
from mfsindy.training.publishing import Publisher
from mfsindy.training.settings import MethodSettings


@dataclass(eq=False)
class DiscoveryCallback(Callback):
    """Finds the law once the top level has been trained, publishes it, and keeps it as `result`."""

    context: DiscoveryContext
    method: MethodSettings
    measurement: MeasurementSettings
    publisher: Publisher
    seed: int
    wants_objective: bool = False  # for a sweep to minimise
    result: Result | None = None

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Find and publish the law. A Lightning hook returns nothing, so the result is kept."""
        assert isinstance(pl_module, GPModule)
        # Laws that overflow are tried as a matter of course, and are recognised by their values.
        with np.errstate(all="ignore"):
            self.result = self.discover([*pl_module.lower_modules, pl_module])
            self.publisher.publish(self.result)

    def discover(self, modules: Sequence[GPModule]) -> Result:
        """Return the result for the trained modules of all levels, lowest first."""
        context = self.context
        is_joint = self.method.name == "joint"
        stated_noise = None if self.measurement.noise is None else frozenset(self.measurement.noise)
        # The published method only uses the lower levels through the top level's surrogates.
        used_modules = modules if is_joint else modules[-1:]
        # NumPy's and SciPy's thread pools fight over small matrices; only large bands gain from threads.
        with threadpool_limits(1 if len(context.observations.axes) < 3 else None, "blas"):
            *lower, top = (
                prepare_level(
                    context.observations, module, context.library, self.method, context.held_inputs, self.seed
                )
                for module in used_modules
            )
            initialisations = [
                Initialisation(replace(problem, user_noise_kinds=stated_noise), stwls)
                for problem, stwls in top.initialisations
            ]
            problem, stwls = initialisations[0]
            discovery = by_stwls = stwls.as_discovery(problem)
            if is_joint:
                levels = [*lower, replace(top, initialisations=initialisations)]
                discovery = infer(levels, self.measurement.stated_sharing(len(lower)), self.seed)
            objective = _objective(problem, discovery.law) if self.wants_objective else None
        return assemble(context, modules, discovery, by_stwls.law, objective)


def _objective(problem: Problem, law: FittedLaw) -> float | None:
    """Return the law's Bayesian information criterion per sample, or None if it cannot be computed."""
    problem = replace(problem.with_library(law.library), initial_parameters=law.parameters)
    try:
        value = bic_per_sample(problem, law.coefficients)
    except NUMERICAL_FAILURES:
        return None
    return value if np.isfinite(value) else None
