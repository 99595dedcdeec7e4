"""Checkpoints of the training of each fidelity level."""

import io
import logging
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins.io import TorchCheckpointIO

from mfsindy.errors import InputError
from mfsindy.postprocess.store.files import write_atomically

log = logging.getLogger(__name__)

FORMAT = 2
_SECONDS_BETWEEN = 30.0


def checkpoint_path(folder: Path, level: int) -> Path:
    return folder / "checkpoints" / f"level{level}.ckpt"


def read_checkpoint(path: Path, fingerprints: Sequence[str]) -> dict[str, Any]:
    """Tensors and plain types only: nothing in the file is run."""
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version, made_for = checkpoint["mfsindy"]["format"], checkpoint["mfsindy"]["fingerprint"]
    except Exception as error:  # torch raises many types for a damaged file
        raise InputError(
            f"The checkpoint {path} is missing, damaged or not from mfsindy ({type(error).__name__}). "
            "Train again with --overwrite (overwrite=true), or in another folder."
        ) from error
    if version > FORMAT:
        raise InputError(f"The checkpoint {path} has format {version}; it needs a newer mfsindy.")
    if made_for not in fingerprints:
        raise InputError(
            f"The checkpoint {path} was trained on other data, or with another seed, kernel or trainer "
            "setting. "
            "Use the same ones, or train again with --overwrite (overwrite=true) or in another folder."
        )
    return checkpoint


class AtomicIO(TorchCheckpointIO):
    """A run that is killed while it writes leaves the previous checkpoint whole."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_atomically(Path(path), buffer.getvalue())


class Checkpoints(Callback):
    """Saves every few steps, twice a minute if steps are slow, and at the end."""

    def __init__(self, path: Path, fingerprint: str, every: int, source: Path | None) -> None:
        self.path, self.fingerprint, self.every, self.source = path, fingerprint, every, source
        self._last, self._failed = time.monotonic(), False

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["mfsindy"] = {"format": FORMAT, "fingerprint": self.fingerprint}

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (
            source := self.source
        ) is not None and source != self.path:  # so that every output folder is whole
            self._attempt(lambda: write_atomically(self.path, source.read_bytes()))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (
            trainer.should_stop
            or trainer.global_step % self.every == 0
            or time.monotonic() - self._last > _SECONDS_BETWEEN
        ):
            self._attempt(lambda: trainer.save_checkpoint(self.path, weights_only=False))

    def _attempt(self, write: Callable[[], None]) -> None:
        try:
            if not self._failed:
                write()
        except OSError as error:  # a full disk must not cost the user the equations
            log.warning("Could not write the checkpoint %s: %s.", self.path, error.strerror)
            self._failed = True
        self._last = time.monotonic()
