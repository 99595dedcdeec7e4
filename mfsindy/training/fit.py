"""Trains the surrogates of the fidelity levels one after another, each with a Lightning Trainer of its own.

A surrogate is the Gaussian process of one state, and its loss is the negative log marginal likelihood (NLML).
"""

import logging
import os
import signal
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import SIGTERMException

from mfsindy.data.observations import Observations
from mfsindy.gp.kernels import Kernel
from mfsindy.gp.surrogate import Surrogate
from mfsindy.progress import Progress
from mfsindy.training.checkpoints import AtomicIO, Checkpoints, checkpoint_path, read_checkpoint
from mfsindy.training.devices import Device
from mfsindy.training.modules import GPModule, MFGPModule, OptimizerFactory
from mfsindy.training.settings import TrainerSettings

log = logging.getLogger(__name__)

MetricsLogger = Callable[[Mapping[str, float]], None]


@dataclass(frozen=True)
class Training:
    """How the levels are trained, and where their checkpoints go."""

    kernel: Kernel
    optimizer: OptimizerFactory
    settings: TrainerSettings
    seed: int = 0
    always_multi_fidelity: bool = False  # whether a level builds on the one below even if that is useless
    save_to: Path | None = None  # the output folder that gets the checkpoints
    resume_from: Path | None = None  # an output folder whose checkpoints are taken up
    # Hashes of all that training depends on. The first is written, and a checkpoint with any is accepted.
    fingerprints: Sequence[str] = ("",)
    device: Device = Device()


class _ProgressReport(Callback):
    """Advances the progress bar and logs each state's loss at every step."""

    def __init__(self, level: int, log_metrics: MetricsLogger | None) -> None:
        self.progress = Progress(f"Training level {level}")
        self.log_metrics = log_metrics

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.progress.__enter__()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, GPModule)
        losses = {state: pl_module.best_descent(state).losses[-1] for state in pl_module.started_states}
        self.progress.advance(f"step {trainer.global_step}, NLML {sum(losses.values()):.1f}")
        if self.log_metrics is not None:
            self.log_metrics(
                {f"train/level{pl_module.level}/nlml_{state}": loss for state, loss in losses.items()}
            )

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.progress.__exit__()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.progress.__exit__()
        if isinstance(exception, KeyboardInterrupt):  # Lightning would ignore SIGINT from here on, and exit
            raise exception
        if isinstance(exception, SIGTERMException):  # which would end a pre-empted job with exit code 0
            raise SystemExit(128 + signal.SIGTERM)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Silence Lightning, which announces the hardware and gives tips at every fit, and enable gradients."""
    names = ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        for logger in levels:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(), torch.enable_grad():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            warnings.filterwarnings("ignore", message=".*LeafSpec.*")
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def fit_module(
    module: GPModule,
    training: Training,
    extra_callbacks: Sequence[Callback] = (),
    log_metrics: MetricsLogger | None = None,
) -> None:
    """Train one level, or take it up from its checkpoint. The callbacks' `on_fit_end` runs either way."""
    callbacks: list[Callback] = [_ProgressReport(module.level, log_metrics)]
    resume = _load_checkpoint(module, training)
    if training.save_to is not None:
        path = checkpoint_path(training.save_to, module.level)
        callbacks.append(
            Checkpoints(path, training.fingerprints[0], training.settings.checkpoint_every, resume)
        )
    gpu = training.device.gpu
    with _quiet_lightning(), training.device.hide_unused_gpus():
        trainer = Trainer(
            accelerator="cpu" if gpu is None else "cuda",
            devices=1 if gpu is None else [gpu],
            default_root_dir=os.devnull,  # under SLURM, Lightning resumes from any hpc_ckpt_*.ckpt in it
            precision="64-true",
            max_epochs=0 if module.finished else -1,  # an epoch is one step, and the module says when to stop
            callbacks=[*callbacks, *extra_callbacks],
            logger=False,
            plugins=[LightningEnvironment(), AtomicIO()],  # never spread over a SLURM job's tasks
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        # The module holds its data, so one dummy batch makes an epoch.
        trainer.fit(
            module, train_dataloaders=[0], ckpt_path=None if module.finished else resume, weights_only=True
        )


def _load_checkpoint(module: GPModule, training: Training) -> Path | None:
    """Load the level's checkpoint into the module and return its path, or return None if there is none."""
    if training.resume_from is None:
        return None
    path = checkpoint_path(training.resume_from, module.level)
    if not path.exists():
        return None
    module.on_load_checkpoint(read_checkpoint(path, training.fingerprints))
    log.info("Level %d %s %s.", module.level, "is read from" if module.finished else "resumes from", path)
    return path


def fit_levels(
    observations: Observations,
    training: Training,
    extra_callbacks: Sequence[Callback] = (),
    log_metrics: MetricsLogger | None = None,
) -> list[GPModule]:
    """Return every level's trained module, lowest first. The callbacks run with the top level's Trainer."""
    options = {name: getattr(training, name) for name in ("kernel", "optimizer", "settings", "seed")}
    modules: list[GPModule] = []
    lower_surrogates: dict[str, Surrogate] = {}
    for level in range(len(observations.levels)):
        if level == 0:
            module = GPModule(observations, level, **options)
        else:
            module = MFGPModule(
                observations,
                level,
                lower_surrogates,
                always_multi_fidelity=training.always_multi_fidelity,
                **options,
            )
        module.lower_modules = list(modules)
        is_top = level == len(observations.levels) - 1
        fit_module(module, training, extra_callbacks if is_top else (), log_metrics)
        modules.append(module)
        lower_surrogates |= module.surrogates()
    return modules
