"""The device that the surrogates train on."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from unittest.mock import patch

import torch

from mfsindy.errors import InputError


@dataclass(frozen=True)
class Device:
    gpu: int | None = None  # None is the CPU
    note: str = ""  # why a GPU that is there goes unused

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Even on the CPU, Lightning would start every CUDA device to save its random state."""
        with patch("torch.cuda.is_available", lambda: False) if self.gpu is None else nullcontext():
            yield


def choose_device(accelerator: str, worker: int = 0) -> Device:
    """The workers of a sweep take the GPUs in turn. Apple's MPS is never chosen: it has no float64."""
    if accelerator == "cpu":
        return Device()
    with warnings.catch_warnings(record=True) as caught:  # torch only warns of a driver that is too old
        warnings.simplefilter("always")
        count = max(torch.cuda.device_count(), 1) if torch.cuda.is_available() else 0
        faults = [str(warning.message) for warning in caught if "CUDA" in str(warning.message)]
        for gpu in ((worker + i) % count for i in range(count)):
            try:
                _try_out(gpu)
                return Device(gpu)
            except Exception as error:  # no kernels for this card, a busy one, or a missing library
                faults.append(str(error) or type(error).__name__)
    cause = faults and faults[-1].strip().splitlines()[0][:200].rstrip(".")
    if accelerator == "cuda":
        lack = f"cannot use the CUDA device ({cause})" if cause else "finds no CUDA device"
        raise InputError(f"trainer.accelerator=cuda, but PyTorch {lack}. Use trainer=default.")
    return Device(
        note=f"CUDA is present but unusable ({cause}), so the surrogates use the CPU." if cause else ""
    )


def _try_out(gpu: int) -> None:
    matrix = torch.eye(2, dtype=torch.float64, device=f"cuda:{gpu}")
    torch.linalg.cholesky(matrix @ matrix).sum().item()
