"""Loads the data that the `dataset` and `fidelity` config groups describe: simulated, or the user's own."""

from collections.abc import Mapping
from typing import Any

from mfsindy.config import instantiate, structured
from mfsindy.data.observations import Observations
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.reading.sources import read, sources
from mfsindy.errors import InputError
from mfsindy.systems.sampling import LevelSampling, observe
from mfsindy.systems.system import System, Truth


def load_dataset(dataset: Any, fidelity: Any, seed: int) -> tuple[Observations, Truth | None]:
    """Return the observations, and the true equations if they come from a simulator that states them."""
    if not isinstance(dataset, Mapping) or not isinstance(fidelity, Mapping):
        raise InputError("dataset and fidelity must be groups of settings.")
    settings = dict(dataset)
    if "system" in settings:
        system = instantiate(settings.pop("system"), "dataset.system")
        if not isinstance(system, System):
            raise InputError(
                f"dataset.system must give a mfsindy.systems.System, not a {type(system).__name__}."
            )
        levels = [structured(LevelSampling, level, f"fidelity.{name}") for name, level in fidelity.items()]
        levels.append(structured(LevelSampling, settings, "dataset"))
        return observe(system, levels, seed), system.truth or None
    if fidelity:
        raise InputError(
            "The fidelity group is for simulated datasets. Give low-fidelity files in dataset.low, or "
            "with --low."
        )
    if "files" not in settings:
        raise InputError("A dataset config needs either `files` or `system`.")
    top, low = settings.pop("files"), settings.pop("low", None)
    levels_below = [] if low is None else [sources(level) for level in sources(low)]
    return read(sources(top), levels_below, structured(ReadOptions, settings, "dataset")), None
