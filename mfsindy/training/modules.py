"""The surrogates of one fidelity level, as LightningModules trained on the NLML."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from mfsindy.data.observations import Observations, Samples
from mfsindy.errors import InputError
from mfsindy.gp import log_time, solvers, start
from mfsindy.gp.covariance import Covariance
from mfsindy.gp.kernels import Kernel
from mfsindy.gp.outliers import are_correlated, find_outliers, residuals_of
from mfsindy.gp.solvers.base import Solver
from mfsindy.gp.subsample import training_blocks
from mfsindy.gp.surrogate import Surrogate
from mfsindy.training.settings import TrainerSettings
from mfsindy.tuning import LEAD_OVER_WHITE_NOISE

log = logging.getLogger(__name__)


OptimizerFactory = Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]


@dataclass
class Descent:
    """The course of one optimisation, in plain types so that a checkpoint can hold it."""

    state: str
    multi_fidelity: bool
    first: list[float]
    best: list[float] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    finished: bool = False
    slow: bool = False  # whether the model has slow noise
    log_offset: float | None = None  # see Surrogate

    @property
    def model(self) -> tuple[object, ...]:
        """What its training inputs depend on."""
        return self.state, self.multi_fidelity, self.log_offset

    def record(self, loss: float, parameters: Tensor, settings: TrainerSettings) -> None:
        if not self.losses or loss < min(self.losses):
            self.best = parameters.tolist()
        self.losses.append(loss)
        n, best, tolerance = settings.patience, min(self.losses), settings.tolerance
        # Rprop overshoots a good start for a while, so no progress alone does not mean convergence.
        settled = len(self.losses) > n and max(self.losses[-n:]) - best < tolerance
        stuck = min(self.losses[: -3 * n], default=np.inf) - best < tolerance
        self.finished = settled or stuck or len(self.losses) >= settings.max_steps


class GPModule(LightningModule):
    """One GP for each state; runs share its hyperparameters.

    All states and restarts descend side by side. Rprop treats each parameter alone, so this
    equals training them one after another. Each stops early by itself.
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
        self.level, self.axes, self.seed = level, observations.axes, seed
        self.kernel, self.optimizer, self.settings = kernel, optimizer, settings
        everything = {state: observations.samples(state, level) for state in observations.states}
        self.samples = {state: runs for state, runs in everything.items() if any(runs)}
        self.scales = {state: start.measure(list(filter(None, runs))) for state, runs in self.samples.items()}
        self.outliers: dict[str, dict[int, tuple[list[int], list[float]]]] = {}
        self.screened, self.compete = False, True
        self.earlier: list[GPModule] = []  # the trained levels below; a plain list keeps them frozen
        self.descents: list[Descent] = []
        self.bounds: list[tuple[np.ndarray, np.ndarray]] = []
        self.log_parameters = nn.ParameterList()
        self._solvers: dict[tuple[object, ...], list[Solver]] = {}
        self._surrogates: dict[str, Surrogate] = {}
        for number, (state, runs) in enumerate(self.samples.items()):
            models = [Descent(state, multi_fidelity, []) for multi_fidelity in self.kinds(state)]
            if len(self.axes) == 1 and (offset := log_time.offset_for(list(filter(None, runs)))):
                models.append(Descent(state, False, [], log_offset=offset))
            for model in models:
                first, low, high = self._limits(model)
                for restart in range(settings.restarts + 1):
                    jitter = np.random.default_rng([seed, level, number, restart]).standard_normal(len(first))
                    values = np.clip(first + jitter * (restart > 0 or settings.random_start), low, high)
                    self._add(replace(model, first=values.tolist(), losses=[]))

    def _limits(self, descent: Descent) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        scales = self.scales[descent.state]
        if descent.log_offset is not None:
            runs = filter(None, self.samples[descent.state])
            scales = start.measure([log_time.warped(samples, descent.log_offset) for samples in runs])
        return start.log_parameters(scales, multi_fidelity=descent.multi_fidelity, slow=descent.slow)

    def _add(self, descent: Descent) -> None:
        self.descents.append(descent)
        self.bounds.append(self._limits(descent)[1:])
        self.log_parameters.append(torch.tensor(descent.first, dtype=torch.float64, device=self.device))

    def kinds(self, state: str) -> list[bool]:
        """For each model tried on the state, whether it builds on a lower level."""
        return [False]

    def lower(self, state: str) -> Surrogate | None:
        return None

    @property
    def finished(self) -> bool:
        return self.screened and all(descent.finished for descent in self.descents)

    @property
    def started(self) -> list[str]:
        """The states that have taken a step."""
        return [s for s in self.samples if any(d.losses for d in self.descents if d.state == s)]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer(self.parameters())

    def on_train_start(self) -> None:
        chosen = {d.state: self.solvers(d) for d in reversed(self.descents)}  # each state's first model
        used = [solver for state in self.samples for solver in chosen[state]]
        log.info(
            "Training level %d (%s of %s) on %d of %d values with the %s solver.",
            self.level,
            "MFGP" if any(descent.multi_fidelity for descent in self.descents) else "GP",
            ", ".join(self.samples),
            sum(solver.y.numel() for solver in used),
            sum(len(samples) for runs in self.samples.values() for samples in filter(None, runs)),
            " and ".join(sorted({solver.name for solver in used})),
        )

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        total = self.log_parameters[0].new_zeros(())
        for descent, parameters in zip(self.descents, self.log_parameters):
            if not descent.finished:
                covariance = Covariance.from_parameters(self.kernel, parameters, len(self.axes))
                loss = torch.stack([solver.nlml(covariance) for solver in self.solvers(descent)]).sum()
                if not loss.isfinite():
                    raise InputError(f"The likelihood of {descent.state!r} is not finite with this kernel.")
                descent.record(loss.item(), parameters, self.settings)
                total = total + loss
        return total

    @torch.no_grad()
    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        for parameters, (low, high) in zip(self.log_parameters, self.bounds):
            if parameters.grad is not None and not parameters.grad.isfinite().all():  # Rprop would not tell
                raise InputError("The kernel's gradient is not finite. Try another kernel.")
            parameters.clamp_(parameters.new_tensor(low), parameters.new_tensor(high))
        if not self.screened and all(descent.finished for descent in self.descents):
            self._screen()
        self.trainer.should_stop = self.finished

    def _screen(self) -> None:
        """Train a state once more without its outliers, and with slow noise if its residuals call for it."""
        self.screened, optimizer, correlated = True, self.trainer.optimizers[0], []
        is_series = len(self.axes) == 1 and self.settings.solver != "low_rank"
        for state, surrogate in self.surrogates().items() if is_series or self.settings.outliers else ():
            residuals = residuals_of(surrogate)
            if self.settings.outliers and (found := find_outliers(surrogate, residuals)):
                self.outliers[state] = {run: (i.tolist(), v.tolist()) for run, (i, v) in found.items()}
            if is_series and are_correlated(residuals):
                correlated.append(Descent(state, False, [], slow=True, log_offset=surrogate.log_offset))
        for descent, parameters in zip(self.descents, self.log_parameters):
            if descent.state in self.outliers:
                descent.losses, descent.finished = [], False
                parameters.copy_(parameters.new_tensor(descent.first))
                optimizer.state.pop(parameters, None)
                self._solvers.pop(descent.model, None)
                self._surrogates.pop(descent.state, None)
        for descent in correlated:
            self._add(replace(descent, first=self._limits(descent)[0].tolist()))
            optimizer.param_groups[0]["params"].append(self.log_parameters[-1])
            self._surrogates.pop(descent.state, None)

    def solvers(self, descent: Descent) -> list[Solver]:
        key = descent.model
        if key not in self._solvers:
            model = self._surrogate(descent, descent.first)
            blocks = training_blocks(
                model.runs,
                self.scales[descent.state],
                self.settings.subsample,
                np.random.default_rng([self.seed, self.level]),
                # Rival models are compared by their NLML, so they have to see the same samples.
                grids=self.lower(descent.state) is None,
            )
            pairs = [model.training_pair(run, samples) for run, samples in blocks]
            self._solvers[key] = solvers.for_training(pairs, axes=len(self.axes), name=self.settings.solver)
        return self._solvers[key]

    def winner(self, state: str, *, plain: bool = False) -> Descent:
        """The descent with the lowest NLML, after two nats for each hyperparameter; a GP's if `plain`."""
        own = (d for d in self.descents if d.state == state and d.losses)
        return min(
            own,
            key=lambda d: (
                d.multi_fidelity if plain else not (self.compete or d.multi_fidelity),
                min(d.losses) + 2 * len(d.best),
            ),
        )

    def lengths(self, state: str) -> np.ndarray | None:
        """The shortest length scales among the state's models that are clearly likelier than white noise."""
        found = []
        for descent in {id(d): d for d in (self.winner(state), self.winner(state, plain=True))}.values():
            y = torch.cat([solver.y.flatten() for solver in self.solvers(descent)])
            white = (
                0.5 * len(y) * (1 + math.log(2 * math.pi * max(float(y.square().mean()), start.NOISE_FLOOR)))
            )
            if y.any() and min(descent.losses) < white - LEAD_OVER_WHITE_NOISE / 2:
                found.append(self._surrogate(descent, descent.best).lengths)
        return np.min(found, axis=0) if found else None

    def surrogates(self) -> dict[str, Surrogate]:
        """The trained models, conditioned on all samples."""
        for state in self.samples.keys() - self._surrogates.keys():
            self._surrogates[state] = self._surrogate(self.winner(state), self.winner(state).best)
        return {state: self._surrogates[state] for state in self.samples}

    def _surrogate(self, descent: Descent, parameters: list[float]) -> Surrogate:
        runs: list[Samples | None] = list(self.samples[descent.state])
        for run, (index, values) in self.outliers.get(descent.state, {}).items():
            samples = runs[run]
            assert samples is not None
            runs[run] = samples.mended(index, values)
        scales = self.scales[descent.state]
        # Lightning moves the module to the CPU when a fit ends; the posteriors stay where it trained.
        device = self._trainer.strategy.root_device if self._trainer else self.device
        tensor = torch.tensor(parameters, dtype=torch.float64, device=device)
        lower = self.lower(descent.state) if descent.multi_fidelity else None
        return Surrogate(
            self.kernel,
            tensor,
            runs,
            scales.shift,
            scales.scale,
            lower,
            self.settings.solver,
            descent.log_offset,
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        descents = [asdict(descent) for descent in self.descents]
        checkpoint["progress"] = {"descents": descents, "outliers": self.outliers, "screened": self.screened}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        progress = checkpoint["progress"]
        self.descents, self.bounds, self.log_parameters = [], [], nn.ParameterList()
        for descent in progress["descents"]:  # format 1 has neither slow noise nor the logarithm of time
            self._add(Descent(**descent))
        self.outliers, self.screened = progress["outliers"], progress["screened"]


class MFGPModule(GPModule):
    """A level above the lowest, with the kernel k_rho·k_f + k_delta on the trained levels below.

    A plain GP of this level is trained beside it. With `compete` the likelier of the two is kept,
    so that a useless lower level does no harm.
    """

    def __init__(
        self,
        observations: Observations,
        level: int,
        below: Mapping[str, Surrogate],
        *,
        compete: bool,
        **options: Any,
    ) -> None:
        self.below = dict(below)
        super().__init__(observations, level, **options)
        self.compete = compete

    def kinds(self, state: str) -> list[bool]:
        if state not in self.below:
            return [False]
        return [True, False]

    def lower(self, state: str) -> Surrogate | None:
        return self.below.get(state)
