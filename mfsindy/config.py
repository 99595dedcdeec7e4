"""Composing the Hydra config, and turning it into checked plain values."""

import dataclasses
import math
import re
import threading
import types
import typing
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import lru_cache
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar

import hydra
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException, InstantiationException
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mfsindy.errors import InputError, choices

T = TypeVar("T")
PACKAGE = "mfsindy.conf"
_VERSION_BASE = "1.3"
PROCESS_SETTINGS = threading.RLock()
"""Held while settings of the whole process are changed: Hydra's, torch's default dtype, the thread pools.

Two threads that changed and restored them at once would each restore the other's change.
"""


@contextmanager
def config_errors() -> Iterator[None]:
    """Hydra's errors as one paragraph."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        text = str(error)
        for tail in (
            "Config search path:",
            "To append to your config",
            "See https://",
            "full_key",
            "Set the environment",
        ):
            text = text.partition(tail)[0]
        hint = (
            ""
            if isinstance(error, InstantiationException)
            else " `mfsindy train --help` lists the groups and keys."
        )
        raise InputError(f"The config is not valid. {' '.join(text.split()).rstrip('.')}.{hint}") from None


def check_config_dir(folder: Path) -> None:
    """Hydra would silently prefer a packaged config to the user's own of the same name."""
    if not folder.is_dir():
        raise InputError(f"The config folder {folder} does not exist.")
    for path in folder.glob("*/*.yaml"):
        if files(PACKAGE).joinpath(path.parent.name).joinpath(path.name).is_file():
            raise InputError(
                f"{path} has the name of a config that comes with mfsindy, and would be ignored. Rename it."
            )


def compose(overrides: Sequence[str], config_dir: Path | None = None) -> DictConfig:
    """Works inside a user's own Hydra application too, and leaves it as it was."""
    if config_dir is not None:
        check_config_dir(config_dir)
        location = QuotedString(f"file://{config_dir.resolve()}", Quote.single).with_quotes()
        overrides = [*overrides, f"hydra.searchpath=[{location}]"]
    return (
        deepcopy(_packaged(tuple(overrides))) if all(map(_is_packaged, overrides)) else _composed(overrides)
    )


def _is_packaged(override: str) -> bool:
    """Whether it sets a value or picks one of our own files, which do not change while the process runs."""
    if re.match(r"(report|seed|overwrite|(?!hydra\.)\w+\.[\w.]+)=", override):
        return True
    choice = re.fullmatch(r"(\w{1,40})=(\w{1,40})", override)
    return bool(choice and files(PACKAGE).joinpath(choice[1]).joinpath(f"{choice[2]}.yaml").is_file())


@lru_cache(64)
def _packaged(overrides: tuple[str, ...]) -> DictConfig:
    return _composed(overrides)


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Hydra keeps its application, version base and job name in singletons, which may be the user's."""
    application, base, job = GlobalHydra.instance, VersionBase.instance, JobRuntime
    with PROCESS_SETTINGS, config_errors():
        before = application().hydra, base().version_base, job().get("name")
        application().clear()
        hydra.version.setbase(_VERSION_BASE)
        try:
            yield
        finally:
            application().hydra, base().version_base = before[:2]
            job().set("name", before[2])


def _composed(overrides: Sequence[str]) -> DictConfig:
    with _own_hydra(), hydra.initialize_config_module(PACKAGE, version_base=_VERSION_BASE):
        return hydra.compose("config", list(overrides))


def resolve(config: DictConfig) -> dict[str, Any]:
    with config_errors():
        return typing.cast(
            dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        )


def instantiate(node: Any, where: str) -> Any:
    if not isinstance(node, Mapping) or "_target_" not in node:
        raise InputError(f"{where} must be a config with a _target_, not {node!r}.")
    with _own_hydra():
        return hydra.utils.instantiate(dict(node), _convert_="all")


def structured(kind: type[T], values: Any, where: str) -> T:
    """A dataclass from plain values, with its types checked.

    OmegaConf's own structured configs would read `${` in a user's path or term as an interpolation.
    """
    if not isinstance(values, Mapping):
        raise InputError(f"{where} must be a group of settings, not {values!r}.")
    hints, prefix = typing.get_type_hints(kind), f"{where}." if where else ""
    for key in values.keys() - hints.keys():
        raise InputError(f"There is no setting {prefix}{key}. {choices(str(key), hints)}")
    for field in dataclasses.fields(typing.cast(Any, kind)):
        if field.name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"The setting {prefix}{field.name} is missing.")
    return kind(**{key: _typed(hints[key], value, prefix + key) for key, value in values.items()})


def _typed(kind: Any, value: Any, where: str) -> Any:
    if isinstance(kind, types.UnionType):  # only ever `something | None`
        return None if value is None else _typed(typing.get_args(kind)[0], value, where)
    if kind is Any:
        return value
    if dataclasses.is_dataclass(kind):
        return structured(typing.cast(type, kind), value, where)
    if typing.get_origin(kind) is list:
        items = value if isinstance(value, list | tuple) else [] if value is None else [value]
        return [_typed(typing.get_args(kind)[0], item, where) for item in items]
    number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
    if (kind is bool and isinstance(value, bool)) or (kind is str and (number or isinstance(value, str))):
        return kind(value)
    if number and (kind is float or (kind is int and value == int(value))):
        return kind(value)
    expected = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}[kind]
    raise InputError(f"{where} must be {expected}, not {value!r}.")
