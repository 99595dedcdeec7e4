"""The surrogates of one fidelity level, as LightningModules.

A surrogate is the Gaussian process (GP) of one state. Its hyperparameters minimise the negative log marginal
likelihood (NLML). Several models may be tried for a state: a plain GP, a multi-fidelity GP (MFGP) that builds
on the level below, a GP in the logarithm of time, and a GP with slow noise, which is correlated in time. A
descent is the optimisation of one model from one start, and the descent with the lowest score is kept.

Training has two rounds. When the first has finished the residuals are screened, once. A state with outliers
is then trained again without them, and one with correlated residuals gets a further descent with slow noise.
"""

import logging
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from mfsindy.data.observations import Array, Observations, Samples
from mfsindy.errors import InputError
from mfsindy.gp import log_time, solvers
from mfsindy.gp.covariance import Covariance
from mfsindy.gp.initial_hyperparameters import estimate_scales, start_and_bounds
from mfsindy.gp.kernels import Kernel
from mfsindy.gp.outliers import are_correlated, find_outliers, residuals_of
from mfsindy.gp.solvers.interface import Solver
from mfsindy.gp.subsample import training_blocks
from mfsindy.gp.surrogate import Surrogate
from mfsindy.training.settings import TrainerSettings
from mfsindy.tuning import (
    GP_HYPERPARAMETER_PENALTY,
    GP_LEAST_NOISE_VARIANCE,
    GP_STALLED_PATIENCE_FACTOR,
    LEAD_OVER_WHITE_NOISE,
)

log = logging.getLogger(__name__)

OptimizerFactory = Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]


@dataclass
class Descent:
    """The course of one optimisation, in plain types. Checkpoints store its fields by these names."""

    state: str
    multi_fidelity: bool
    first: list[float]  # the logarithms of the hyperparameters at the start
    best: list[float] = field(default_factory=list)  # and those with the lowest NLML so far
    losses: list[float] = field(default_factory=list)  # the NLML at each step
    finished: bool = False
    slow: bool = False  # whether the model has slow noise
    log_offset: float | None = None  # δ, if the model's input is log(1 + t/δ)

    @property
    def inputs_key(self) -> tuple[object, ...]:
        """What its training inputs depend on. Descents with the same key use the same solvers."""
        return self.state, self.multi_fidelity, self.log_offset

    @property
    def score(self) -> float:
        """Its lowest deviance, which is twice the NLML, plus a penalty for each hyperparameter."""
        return 2 * min(self.losses) + GP_HYPERPARAMETER_PENALTY * len(self.best)

    def record_step(self, loss: float, parameters: Tensor, settings: TrainerSettings) -> None:
        """Note the NLML at these parameters, and decide whether the descent has finished."""
        if not self.losses or loss < min(self.losses):
            self.best = parameters.tolist()
        self.losses.append(loss)
        patience, tolerance = settings.patience, settings.tolerance
        lowest = min(self.losses)
        # Rprop overshoots a good start for a while, so a lack of progress alone does not mean convergence.
        # Either the last losses all lie near the lowest, or there has been no progress for much longer.
        has_settled = len(self.losses) > patience and max(self.losses[-patience:]) - lowest < tolerance
        earlier = self.losses[: -GP_STALLED_PATIENCE_FACTOR * patience]
        has_stalled = min(earlier, default=np.inf) - lowest < tolerance
        self.finished = has_settled or has_stalled or len(self.losses) >= settings.max_steps


class GPModule(LightningModule):
    """The surrogates of a level's states. A state's runs have the same hyperparameters.

    All descents take their steps side by side. Rprop treats each parameter alone, so this equals training
    them one after another. Each stops early by itself.
    """

    def __init__(
        self,
        observations: Observations,
        level: int,
        *,
        kernel: Kernel,
        optimizer: OptimizerFactory,
        settings: TrainerSettings,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.level = level
        self.axes = observations.axes
        self.seed = seed
        self.kernel = kernel
        self.make_optimizer = optimizer
        self.settings = settings
        everything = {state: observations.samples(state, level) for state in observations.states}
        self.samples = {state: runs for state, runs in everything.items() if any(runs)}
        self.scales = {state: estimate_scales(self._measured_runs(state)) for state in self.samples}
        # By state and run: the outliers' indices, and the values that replace them.
        self.outliers: dict[str, dict[int, tuple[list[int], list[float]]]] = {}
        self.screened = False
        self.always_multi_fidelity = False  # see MFGPModule
        self.lower_modules: list[GPModule] = []  # a plain list hides their parameters from the optimiser
        # These three lists have an entry for each descent.
        self.descents: list[Descent] = []
        self.bounds: list[tuple[Array, Array]] = []
        self.log_parameters = nn.ParameterList()
        self._solvers: dict[tuple[object, ...], list[Solver]] = {}
        self._surrogates: dict[str, Surrogate] = {}
        for number, state in enumerate(self.samples):
            for model in self._first_models(state):
                self._add_restarts(model, number)

    def lower_surrogate(self, state: str) -> Surrogate | None:
        """Return the surrogate that the state's MFGP builds on. The lowest level has none."""
        return None

    @property
    def finished(self) -> bool:
        """Whether both rounds of training are over."""
        return self.screened and all(descent.finished for descent in self.descents)

    @property
    def started_states(self) -> list[str]:
        """The states that have taken a step."""
        return [state for state in self.samples if self._started_descents(state)]

    def best_descent(self, state: str) -> Descent:
        """Return the state's descent with the lowest score, among the MFGPs if those are always kept."""
        descents = self._started_descents(state)
        if self.always_multi_fidelity:
            descents = [descent for descent in descents if descent.multi_fidelity] or descents
        return min(descents, key=lambda descent: descent.score)

    def surrogates(self) -> dict[str, Surrogate]:
        """Return each state's best model, which conditions on all its samples."""
        for state in self.samples.keys() - self._surrogates.keys():
            descent = self.best_descent(state)
            self._surrogates[state] = self._make_surrogate(descent, descent.best)
        return {state: self._surrogates[state] for state in self.samples}

    def signal_lengths(self, state: str) -> Array | None:
        """Return the state's shortest length scales (axes,), or None if it is no more than white noise.

        They come from its best model and its best plain GP, as far as those are clearly likelier than noise.
        """
        descents = [self.best_descent(state)]
        plain = [descent for descent in self._started_descents(state) if not descent.multi_fidelity]
        if descents[0].multi_fidelity and plain:
            descents.append(min(plain, key=lambda descent: descent.score))
        lengths = [self._make_surrogate(d, d.best).lengths for d in descents if self._beats_white_noise(d)]
        return np.min(lengths, axis=0) if lengths else None

    def solvers(self, descent: Descent) -> list[Solver]:
        """Return the solvers that hold a descent's training samples, and whose NLMLs add up to its loss."""
        key = descent.inputs_key
        if key not in self._solvers:
            surrogate = self._make_surrogate(descent, descent.first)
            blocks = training_blocks(
                surrogate.runs,
                self.scales[descent.state],
                self.settings.subsample,
                np.random.default_rng([self.seed, self.level]),
                # An MFGP gains nothing from a grid, and a competing GP has to see the same samples.
                use_grids=self.lower_surrogate(descent.state) is None,
            )
            pairs = [surrogate.training_pair(run, samples) for run, samples in blocks]
            self._solvers[key] = solvers.for_training(pairs, axes=len(self.axes), name=self.settings.solver)
        return self._solvers[key]

    # --- Lightning's hooks ---

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Return one optimiser for the hyperparameters of all descents."""
        return self.make_optimizer(self.parameters())

    def on_train_start(self) -> None:
        """Log how many samples are trained on, and with which solvers."""
        # In reverse, so that each state is left with the solvers of its first model.
        by_state = {descent.state: self.solvers(descent) for descent in reversed(self.descents)}
        used = [solver for state in self.samples for solver in by_state[state]]
        log.info(
            "Training level %d (%s of %s) on %d of %d values with the %s solver.",
            self.level,
            "MFGP" if any(descent.multi_fidelity for descent in self.descents) else "GP",
            ", ".join(self.samples),
            sum(solver.y.numel() for solver in used),
            sum(len(samples) for state in self.samples for samples in self._measured_runs(state)),
            " and ".join(sorted({solver.name for solver in used})),
        )

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """Return the sum of the unfinished descents' NLMLs. The batch is a dummy: solvers hold the data."""
        total = self.log_parameters[0].new_zeros(())
        for descent, parameters in zip(self.descents, self.log_parameters):
            if not descent.finished:
                covariance = Covariance.from_parameters(self.kernel, parameters, len(self.axes))
                loss = torch.stack([solver.nlml(covariance) for solver in self.solvers(descent)]).sum()
                if not loss.isfinite():
                    raise InputError(f"The likelihood of {descent.state!r} is not finite with this kernel.")
                descent.record_step(loss.item(), parameters, self.settings)
                total = total + loss
        return total

    @torch.no_grad()
    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        """Keep the hyperparameters within their bounds, and start the second round or stop when due."""
        for parameters, (low, high) in zip(self.log_parameters, self.bounds):
            # Rprop only uses a gradient's sign, and would go on without a word.
            if parameters.grad is not None and not parameters.grad.isfinite().all():
                raise InputError("The kernel's gradient is not finite. Try another kernel.")
            parameters.clamp_(parameters.new_tensor(low), parameters.new_tensor(high))
        if not self.screened and all(descent.finished for descent in self.descents):
            self._start_second_round()
        self.trainer.should_stop = self.finished

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the descents and the outliers to the checkpoint."""
        descents = [asdict(descent) for descent in self.descents]
        checkpoint["progress"] = {"descents": descents, "outliers": self.outliers, "screened": self.screened}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Replace the descents and the outliers by the checkpoint's."""
        progress = checkpoint["progress"]
        self.descents, self.bounds = [], []
        self.log_parameters = nn.ParameterList()
        for fields in progress["descents"]:  # format 1 lacks `slow` and `log_offset`, so they have defaults
            self._add_descent(Descent(**fields))
        self.outliers, self.screened = progress["outliers"], progress["screened"]

    # --- Starting descents ---

    def _first_models(self, state: str) -> list[Descent]:
        """Return the models that the first round tries on a state, as descents without a start."""
        models = [Descent(state, multi_fidelity=False, first=[])]
        if self.lower_surrogate(state) is not None:
            models.insert(0, Descent(state, multi_fidelity=True, first=[]))
        if len(self.axes) == 1 and (offset := log_time.choose_offset(self._measured_runs(state))):
            models.append(Descent(state, multi_fidelity=False, first=[], log_offset=offset))
        return models

    def _add_restarts(self, model: Descent, state_number: int) -> None:
        """Add a descent from the start that the data suggests, and any from random starts around that."""
        start, low, high = self._start_and_bounds(model)
        for restart in range(self.settings.restarts + 1):
            first = start
            if restart > 0 or self.settings.random_start:
                rng = np.random.default_rng([self.seed, self.level, state_number, restart])
                first = start + rng.standard_normal(len(start))
            self._add_descent(replace(model, first=np.clip(first, low, high).tolist(), losses=[]))

    def _add_descent(self, descent: Descent) -> None:
        _, low, high = self._start_and_bounds(descent)
        self.descents.append(descent)
        self.bounds.append((low, high))
        self.log_parameters.append(torch.tensor(descent.first, dtype=torch.float64, device=self.device))

    def _start_and_bounds(self, descent: Descent) -> tuple[Array, Array, Array]:
        """Return the logarithms of the model's starting values, lower bounds and upper bounds."""
        scales = self.scales[descent.state]
        if descent.log_offset is not None:
            runs = self._measured_runs(descent.state)
            scales = estimate_scales([log_time.transform_samples(run, descent.log_offset) for run in runs])
        return start_and_bounds(scales, multi_fidelity=descent.multi_fidelity, slow_noise=descent.slow)

    def _start_second_round(self) -> None:
        """Restart the descents of the states that have outliers, and add those with slow noise."""
        self.screened = True
        optimizer = self.trainer.optimizers[0]
        slow_noise_models = self._screen_residuals()
        for descent, parameters in zip(self.descents, self.log_parameters):
            if descent.state in self.outliers:
                descent.losses, descent.finished = [], False
                parameters.copy_(parameters.new_tensor(descent.first))
                optimizer.state.pop(parameters, None)
                self._solvers.pop(descent.inputs_key, None)
                self._surrogates.pop(descent.state, None)
        for model in slow_noise_models:
            start, _, _ = self._start_and_bounds(model)
            self._add_descent(replace(model, first=start.tolist()))
            optimizer.param_groups[0]["params"].append(self.log_parameters[-1])
            self._surrogates.pop(model.state, None)

    def _screen_residuals(self) -> list[Descent]:
        """Note the outliers, and return a model with slow noise for each state with correlated residuals."""
        # Only a series can have slow noise, and the low-rank solver's likelihood leaves it out.
        allows_slow_noise = len(self.axes) == 1 and self.settings.solver != "low_rank"
        if not (allows_slow_noise or self.settings.outliers):
            return []
        models = []
        for state, surrogate in self.surrogates().items():
            residuals = residuals_of(surrogate)
            if self.settings.outliers and (outliers := find_outliers(surrogate, residuals)):
                self.outliers[state] = {
                    run: (indices.tolist(), values.tolist()) for run, (indices, values) in outliers.items()
                }
            if allows_slow_noise and are_correlated(residuals):
                offset = surrogate.log_offset
                models.append(Descent(state, multi_fidelity=False, first=[], slow=True, log_offset=offset))
        return models

    # --- A descent's samples and surrogate ---

    def _measured_runs(self, state: str) -> list[Samples]:
        """Return the state's samples in each run that has any."""
        return [samples for samples in self.samples[state] if samples]

    def _started_descents(self, state: str) -> list[Descent]:
        return [descent for descent in self.descents if descent.state == state and descent.losses]

    def _beats_white_noise(self, descent: Descent) -> bool:
        """Return whether the model is clearly likelier than white noise of the samples' mean square."""
        y = torch.cat([solver.y.flatten() for solver in self.solvers(descent)])
        variance = max(float(y.square().mean()), GP_LEAST_NOISE_VARIANCE)
        white_nlml = 0.5 * len(y) * (1 + math.log(2 * math.pi * variance))
        return bool(y.any()) and min(descent.losses) < white_nlml - LEAD_OVER_WHITE_NOISE / 2

    def _make_surrogate(self, descent: Descent, log_parameters: list[float]) -> Surrogate:
        """Return the descent's model with these hyperparameters, on samples whose outliers are replaced."""
        runs: list[Samples | None] = list(self.samples[descent.state])
        for run, (indices, values) in self.outliers.get(descent.state, {}).items():
            samples = runs[run]
            assert samples is not None
            runs[run] = samples.with_values_at(indices, values)
        scales = self.scales[descent.state]
        # Lightning moves the module to the CPU when a fit ends; the posteriors stay where it trained.
        device = self._trainer.strategy.root_device if self._trainer else self.device
        return Surrogate(
            self.kernel,
            torch.tensor(log_parameters, dtype=torch.float64, device=device),
            runs,
            scales.shift,
            scales.scale,
            self.lower_surrogate(descent.state) if descent.multi_fidelity else None,
            self.settings.solver,
            descent.log_offset,
        )


class MFGPModule(GPModule):
    """A level above the lowest, whose MFGPs have the kernel k_rho · k_f + k_delta on the levels below.

    A plain GP is trained beside each, and the one with the lower score is kept, so that a useless lower level
    does no harm. The published method has no such choice, which is what `always_multi_fidelity` is for.
    """

    def __init__(
        self,
        observations: Observations,
        level: int,
        lower_surrogates: Mapping[str, Surrogate],
        *,
        always_multi_fidelity: bool,
        **options: Any,
    ) -> None:
        self.lower_surrogates = dict(lower_surrogates)  # the base class needs them to set up its descents
        super().__init__(observations, level, **options)
        self.always_multi_fidelity = always_multi_fidelity

    def lower_surrogate(self, state: str) -> Surrogate | None:
        """Return the state's surrogate at the nearest level below that measures it, if any does."""
        return self.lower_surrogates.get(state)
