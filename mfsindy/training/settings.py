"""The `trainer`, `method` and `logger` config groups, as plain values. Their defaults are in `conf/`."""

from dataclasses import dataclass
from typing import Any

from mfsindy.discovery.stwls import StwlsSettings
from mfsindy.errors import InputError, describe_choices

SOLVERS = ("auto", "dense", "kronecker", "low_rank", "local")


def _check_choice(key: str, value: str, known: tuple[str, ...]) -> None:
    """Raise InputError unless the value is one of the known ones."""
    if value not in known:
        raise InputError(f"{key} cannot be {value!r}. {describe_choices(value, known)}")


@dataclass
class TrainerSettings:
    """How the states' Gaussian processes are trained."""

    accelerator: str
    solver: str
    max_steps: int
    patience: int  # training stops when so many steps lie within `tolerance` of the lowest loss
    tolerance: float
    subsample: int | None  # about so many samples train the hyperparameters; None for all
    restarts: int  # further optimisations from random starts
    random_start: bool  # whether the first start is random too
    outliers: bool  # whether gross outliers are looked for and left out
    checkpoint_every: int
    optimizer: Any  # the config of a factory

    def __post_init__(self) -> None:
        _check_choice("trainer.accelerator", self.accelerator, ("auto", "cpu", "cuda"))
        _check_choice("trainer.solver", self.solver, SOLVERS)
        minimums = {"max_steps": 1, "patience": 1, "subsample": 20, "restarts": 0, "checkpoint_every": 1}
        for key, least in minimums.items():
            value = getattr(self, key)
            if value is not None and value < least:
                raise InputError(f"trainer.{key} must be at least {least}, not {value}.")


@dataclass
class MethodSettings:
    """How the law is found: by the published sparse regression alone, or with the joint fit after it."""

    name: str
    points: int  # about so many prediction points enter the sparse regression
    at_data: bool  # whether they are the places of the samples
    reweight: bool  # whether a second pass adds the chosen terms' variance to the weights
    stwls: StwlsSettings

    def __post_init__(self) -> None:
        _check_choice("method.name", self.name, ("joint", "paper"))
        if self.points < 10:
            raise InputError(f"method.points must be at least 10, not {self.points}.")


@dataclass
class LoggerSettings:
    """The arguments of `wandb.init` that say where a job is logged, and under which names."""

    mode: str
    project: str
    entity: str | None
    group: str | None
    name: str | None
    tags: list[str]

    def __post_init__(self) -> None:
        _check_choice("logger.mode", self.mode, ("offline", "online", "disabled"))
