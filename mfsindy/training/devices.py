"""Chooses the device on which the Gaussian processes are trained: a GPU that works, or else the CPU."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from unittest.mock import patch

import torch

from mfsindy.errors import InputError


@dataclass(frozen=True)
class Device:
    """The CPU, or a CUDA device by its number."""

    gpu: int | None = None  # None is the CPU
    note: str = ""  # why a GPU that is there goes unused

    @contextmanager
    def hide_unused_gpus(self) -> Iterator[None]:
        """Hide CUDA within the block if this is the CPU.

        Lightning would otherwise start every CUDA device, only to save its random state.
        """
        with patch("torch.cuda.is_available", lambda: False) if self.gpu is None else nullcontext():
            yield


def choose_device(accelerator: str, worker: int = 0) -> Device:
    """Return the device for a value of `trainer.accelerator`. The workers of a sweep take the GPUs in turn.

    Apple's MPS is never chosen, since it has no float64.
    """
    if accelerator == "cpu":
        return Device()
    with warnings.catch_warnings(record=True) as caught:  # torch only warns of a driver that is too old
        warnings.simplefilter("always")
        count = max(torch.cuda.device_count(), 1) if torch.cuda.is_available() else 0
        failures = [str(warning.message) for warning in caught if "CUDA" in str(warning.message)]
        for i in range(count):
            gpu = (worker + i) % count
            try:
                _try_out(gpu)
                return Device(gpu)
            except Exception as error:  # no kernels for this card, a busy one, or a missing library
                failures.append(str(error) or type(error).__name__)
    cause = ""
    if failures:  # the first line of the last one
        cause = failures[-1].strip().splitlines()[0][:200].rstrip(".")
    if accelerator == "cuda":
        problem = f"cannot use the CUDA device ({cause})" if cause else "finds no CUDA device"
        raise InputError(f"trainer.accelerator=cuda, but PyTorch {problem}. Use trainer=default.")
    if cause:
        return Device(note=f"CUDA is present but unusable ({cause}), so the surrogates use the CPU.")
    return Device()


def _try_out(gpu: int) -> None:
    """Run a tiny factorisation on the GPU, which raises if the GPU cannot be used."""
    matrix = torch.eye(2, dtype=torch.float64, device=f"cuda:{gpu}")
    torch.linalg.cholesky(matrix @ matrix).sum().item()
