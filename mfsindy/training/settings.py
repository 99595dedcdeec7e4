"""The `trainer`, `method` and `logger` config groups, as plain values. Their defaults are in `conf/`."""

from dataclasses import dataclass
from typing import Any

from mfsindy.discovery.stwls import StwlsSettings
from mfsindy.errors import InputError, choices

SOLVERS = ("auto", "dense", "kronecker", "low_rank", "local")


def _one_of(key: str, value: str, known: tuple[str, ...]) -> None:
    if value not in known:
        raise InputError(f"{key} cannot be {value!r}. {choices(value, known)}")


@dataclass
class TrainerSettings:
    accelerator: str
    solver: str
    max_steps: int
    patience: int
    tolerance: float
    subsample: int | None
    restarts: int
    random_start: bool
    outliers: bool
    checkpoint_every: int
    optimizer: Any  # the config of a factory

    def __post_init__(self) -> None:
        _one_of("trainer.accelerator", self.accelerator, ("auto", "cpu", "cuda"))
        _one_of("trainer.solver", self.solver, SOLVERS)
        for key, least in {
            "max_steps": 1,
            "patience": 1,
            "subsample": 20,
            "restarts": 0,
            "checkpoint_every": 1,
        }.items():
            if (value := getattr(self, key)) is not None and value < least:
                raise InputError(f"trainer.{key} must be at least {least}, not {value}.")


@dataclass
class MethodSettings:
    name: str
    points: int
    at_data: bool
    reweight: bool
    stwls: StwlsSettings

    def __post_init__(self) -> None:
        _one_of("method.name", self.name, ("joint", "paper"))
        if self.points < 10:
            raise InputError(f"method.points must be at least 10, not {self.points}.")


@dataclass
class LoggerSettings:
    mode: str
    project: str
    entity: str | None
    group: str | None
    name: str | None
    tags: list[str]

    def __post_init__(self) -> None:
        _one_of("logger.mode", self.mode, ("offline", "online", "disabled"))
