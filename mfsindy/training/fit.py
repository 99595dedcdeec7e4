"""Training the fidelity levels one after another, each with a Lightning Trainer of its own."""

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

MetricsSink = Callable[[Mapping[str, float]], None]


@dataclass(frozen=True)
class Training:
    kernel: Kernel
    optimizer: OptimizerFactory
    settings: TrainerSettings
    seed: int = 0
    compete: bool = True  # see MFGPModule
    save_to: Path | None = None
    resume_from: Path | None = None
    fingerprints: Sequence[str] = ("",)  # of all that training depends on; then any that will do as well
    device: Device = Device()


class _Report(Callback):
    """The progress bar and the loss curves."""

    def __init__(self, level: int, sink: MetricsSink | None) -> None:
        self.progress, self.sink = Progress(f"Training level {level}"), sink

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.progress.__enter__()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, GPModule)
        losses = {state: pl_module.winner(state).losses[-1] for state in pl_module.started}
        self.progress.advance(f"step {trainer.global_step}, NLML {sum(losses.values()):.1f}")
        if self.sink is not None:
            self.sink({f"train/level{pl_module.level}/nlml_{state}": loss for state, loss in losses.items()})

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
    """Lightning announces the hardware and gives tips at every fit."""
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
    module: GPModule, training: Training, after: Sequence[Callback] = (), sink: MetricsSink | None = None
) -> None:
    """Train one level, or take it up from its checkpoint. The callbacks' `on_fit_end` runs either way."""
    callbacks: list[Callback] = [_Report(module.level, sink)]
    resume = checkpoint_path(training.resume_from, module.level) if training.resume_from else None
    if resume is not None and resume.exists():
        module.on_load_checkpoint(read_checkpoint(resume, training.fingerprints))
        log.info(
            "Level %d %s %s.", module.level, "is read from" if module.finished else "resumes from", resume
        )
    else:
        resume = None
    if training.save_to is not None:
        path = checkpoint_path(training.save_to, module.level)
        callbacks.append(
            Checkpoints(path, training.fingerprints[0], training.settings.checkpoint_every, resume)
        )
    gpu = training.device.gpu
    with _quiet_lightning(), training.device.alone():
        trainer = Trainer(
            accelerator="cpu" if gpu is None else "cuda",
            devices=1 if gpu is None else [gpu],
            default_root_dir=os.devnull,  # under SLURM, Lightning resumes from any hpc_ckpt_*.ckpt in it
            precision="64-true",
            max_epochs=0 if module.finished else -1,  # an epoch is one step, and the module says when to stop
            callbacks=[*callbacks, *after],
            logger=False,
            plugins=[LightningEnvironment(), AtomicIO()],  # a SLURM job's tasks are not ours to share
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(
            module, train_dataloaders=[0], ckpt_path=None if module.finished else resume, weights_only=True
        )


def fit_levels(
    observations: Observations,
    training: Training,
    after: Sequence[Callback] = (),
    sink: MetricsSink | None = None,
) -> list[GPModule]:
    """Every level's trained module, lowest first. The callbacks run with the top level's Trainer."""
    options = {name: getattr(training, name) for name in ("kernel", "optimizer", "settings", "seed")}
    modules: list[GPModule] = []
    below: dict[str, Surrogate] = {}
    for level in range(len(observations.levels)):
        if level == 0:
            module = GPModule(observations, level, **options)
        else:
            module = MFGPModule(observations, level, below, compete=training.compete, **options)
        module.earlier = list(modules)
        fit_module(module, training, after if level == len(observations.levels) - 1 else (), sink)
        modules.append(module)
        below |= module.surrogates()
    return modules
