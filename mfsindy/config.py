"""Composes the Hydra config from the files in conf/, and turns it into plain values whose types are checked.

An argument `where` is the dotted key of a setting, for error messages.
"""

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

from mfsindy.errors import InputError, describe_choices

T = TypeVar("T")
PACKAGE = "mfsindy.conf"
_VERSION_BASE = "1.3"
PROCESS_SETTINGS = threading.RLock()
"""Held while settings of the whole process are changed: Hydra's, torch's default dtype, the thread pools.

Two threads that changed and restored them at once would each restore the other's change.
"""


@contextmanager
def config_errors() -> Iterator[None]:
    """Turn an error of Hydra, OmegaConf or YAML within the block into an InputError of one paragraph."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        text = str(error)
        # Cut off what Hydra appends for developers.
        for tail in (
            "Config search path:",
            "To append to your config",
            "See https://",
            "full_key",
            "Set the environment",
        ):
            text = text.partition(tail)[0]
        message = f"The config is not valid. {' '.join(text.split()).rstrip('.')}."
        if not isinstance(error, InstantiationException):
            message += " `mfsindy train --help` lists the groups and keys."
        raise InputError(message) from None


def check_config_dir(folder: Path) -> None:
    """Raise InputError if the user's folder of configs is missing, or reuses the name of a packaged one.

    Hydra would silently prefer the packaged config.
    """
    if not folder.is_dir():
        raise InputError(f"The config folder {folder} does not exist.")
    for path in folder.glob("*/*.yaml"):
        if files(PACKAGE).joinpath(path.parent.name).joinpath(path.name).is_file():
            raise InputError(
                f"{path} has the name of a config that comes with mfsindy, and would be ignored. Rename it."
            )


def compose(overrides: Sequence[str], config_dir: Path | None = None) -> DictConfig:
    """Return the default config with the overrides applied, which may pick configs from `config_dir`.

    This works inside a user's own Hydra application too, and leaves that as it was.
    """
    if config_dir is not None:
        check_config_dir(config_dir)
        location = QuotedString(f"file://{config_dir.resolve()}", Quote.single).with_quotes()
        overrides = [*overrides, f"hydra.searchpath=[{location}]"]
    if all(map(_is_cacheable, overrides)):
        return deepcopy(_compose_cached(tuple(overrides)))
    return _compose_afresh(overrides)


def _is_cacheable(override: str) -> bool:
    """Return whether it sets a value or picks a packaged file, which cannot change while we run."""
    if re.match(r"(report|seed|overwrite|(?!hydra\.)\w+\.[\w.]+)=", override):
        return True
    choice = re.fullmatch(r"(\w{1,40})=(\w{1,40})", override)
    if choice is None:
        return False
    group, option = choice.groups()
    return files(PACKAGE).joinpath(group).joinpath(f"{option}.yaml").is_file()


@lru_cache(64)
def _compose_cached(overrides: tuple[str, ...]) -> DictConfig:
    return _compose_afresh(overrides)


@contextmanager
def _isolated_hydra() -> Iterator[None]:
    """Clear Hydra's singletons within the block and restore them after, since they may be the user's."""
    with PROCESS_SETTINGS, config_errors():
        application = GlobalHydra.instance().hydra
        version_base = VersionBase.instance().version_base
        job_name = JobRuntime().get("name")
        GlobalHydra.instance().clear()
        hydra.version.setbase(_VERSION_BASE)
        try:
            yield
        finally:
            GlobalHydra.instance().hydra = application
            VersionBase.instance().version_base = version_base
            JobRuntime().set("name", job_name)


def _compose_afresh(overrides: Sequence[str]) -> DictConfig:
    with _isolated_hydra(), hydra.initialize_config_module(PACKAGE, version_base=_VERSION_BASE):
        return hydra.compose("config", list(overrides))


def resolve(config: DictConfig) -> dict[str, Any]:
    """Return the config as plain dicts and lists, with its interpolations filled in."""
    with config_errors():
        return typing.cast(
            dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        )


def instantiate(node: Any, where: str) -> Any:
    """Return the object that a config with a `_target_` describes."""
    if not isinstance(node, Mapping) or "_target_" not in node:
        raise InputError(f"{where} must be a config with a _target_, not {node!r}.")
    with _isolated_hydra():
        return hydra.utils.instantiate(dict(node), _convert_="all")


def structured(kind: type[T], values: Any, where: str) -> T:
    """Return an instance of the dataclass `kind` from plain values, with their names and types checked.

    OmegaConf's own structured configs would read `${` in a user's path or term as an interpolation.
    """
    if not isinstance(values, Mapping):
        raise InputError(f"{where} must be a group of settings, not {values!r}.")
    hints = typing.get_type_hints(kind)
    prefix = f"{where}." if where else ""
    unknown = values.keys() - hints.keys()
    if unknown:
        key = next(iter(unknown))
        raise InputError(f"There is no setting {prefix}{key}. {describe_choices(str(key), hints)}")
    for field in dataclasses.fields(typing.cast(Any, kind)):
        is_required = field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING
        if is_required and field.name not in values:
            raise InputError(f"The setting {prefix}{field.name} is missing.")
    return kind(**{key: _checked_value(hints[key], value, prefix + key) for key, value in values.items()})


def _checked_value(kind: Any, value: Any, where: str) -> Any:
    """Return the value as the type hint `kind` wants it, or raise InputError. One item will do as a list."""
    if isinstance(kind, types.UnionType):  # only ever `something | None`
        return None if value is None else _checked_value(typing.get_args(kind)[0], value, where)
    if kind is Any:
        return value
    if dataclasses.is_dataclass(kind):
        return structured(typing.cast(type, kind), value, where)
    if typing.get_origin(kind) is list:
        if value is None:
            return []
        items = value if isinstance(value, list | tuple) else [value]
        return [_checked_value(typing.get_args(kind)[0], item, where) for item in items]
    return _checked_scalar(kind, value, where)


def _checked_scalar(kind: type, value: Any, where: str) -> Any:
    """Return the value as a bool, str, float or int. A number will do as text, and 2.0 as a whole number."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
    is_acceptable = {
        bool: isinstance(value, bool),
        str: is_number or isinstance(value, str),
        float: is_number,
        int: is_number and value == int(value),
    }
    if is_acceptable[kind]:
        return kind(value)
    expected = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}[kind]
    raise InputError(f"{where} must be {expected}, not {value!r}.")
