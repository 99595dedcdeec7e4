"""Writes and reads the checkpoints from which the training of a fidelity level resumes.

Each holds a fingerprint: a hash of the data and of the settings that training depends on. A checkpoint with
another fingerprint is refused.
"""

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
_MOST_SECONDS_BETWEEN_SAVES = 30.0


def checkpoint_path(folder: Path, level: int) -> Path:
    """Return the path of a level's checkpoint in an output folder."""
    return folder / "checkpoints" / f"level{level}.ckpt"


def read_checkpoint(path: Path, fingerprints: Sequence[str]) -> dict[str, Any]:
    """Return the checkpoint, or raise InputError unless it has one of these fingerprints.

    Only tensors and plain types are read, so nothing in the file is run.
    """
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
            "setting. Use the same ones, or train again with --overwrite (overwrite=true) or in another "
            "folder."
        )
    return checkpoint


class AtomicIO(TorchCheckpointIO):
    """Writes checkpoints so that a process killed meanwhile leaves the previous one whole."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        """Replace the file at `path` by the checkpoint, in one step."""
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_atomically(Path(path), buffer.getvalue())


class Checkpoints(Callback):
    """Saves to `path` after `every` steps, twice a minute if steps are slow, and at the end.

    `source` is the checkpoint that training resumes from, if any.
    """

    def __init__(self, path: Path, fingerprint: str, every: int, source: Path | None) -> None:
        self.path, self.fingerprint, self.every, self.source = path, fingerprint, every, source
        self._last_attempt = time.monotonic()
        self._failed = False

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Add the format and the fingerprint to the checkpoint."""
        checkpoint["mfsindy"] = {"format": FORMAT, "fingerprint": self.fingerprint}

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Copy a checkpoint that comes from another folder, so that every output folder is complete."""
        source = self.source
        if source is not None and source != self.path:
            self._try_to_write(lambda: write_atomically(self.path, source.read_bytes()))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save a checkpoint if one is due. An epoch is one step."""
        if (
            trainer.should_stop
            or trainer.global_step % self.every == 0
            or time.monotonic() - self._last_attempt > _MOST_SECONDS_BETWEEN_SAVES
        ):
            self._try_to_write(lambda: trainer.save_checkpoint(self.path, weights_only=False))

    def _try_to_write(self, write: Callable[[], None]) -> None:
        """Call `write`. After a first failure, warn and write no more."""
        try:
            if not self._failed:
                write()
        except OSError as error:  # a full disk must not cost the user the equations
            log.warning("Could not write the checkpoint %s: %s.", self.path, error.strerror)
            self._failed = True
        self._last_attempt = time.monotonic()
