"""`mfsindy.discover`, which turns its arguments into a config and runs the pipeline on that.

The command `mfsindy discover` takes the same route from `discover_with_settings` on.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mfsindy import pipeline
from mfsindy.config import compose, resolve
from mfsindy.data.reading.sources import sources, with_times
from mfsindy.errors import InputError, describe_choices
from mfsindy.result import Result

Names = str | Sequence[str]


def discover(
    data: Any,
    *,
    low: Any = None,
    time: Any = None,
    dt: float | None = None,
    space: Names | None = None,
    states: Names | None = None,
    inputs: Names | None = None,
    run: str | None = None,
    axes: Names | None = None,
    missing: Names | float | Sequence[float] | None = None,
    long: str | Mapping[str, str] | None = None,
    positions: Names | Sequence[float] | Mapping[str, float] | None = None,
    degree: int | None = None,
    derivatives: int | None = None,
    time_order: int | None = None,
    terms: Names | None = None,
    harmonics: int | None = None,
    explicit: Names | None = None,
    force: Names | None = None,
    exclude: Names | None = None,
    fix: Names | None = None,
    functions: bool | None = None,
    equations: Names | None = None,
    params: Names | Mapping[str, float | str | None] | None = None,
    per_run: Names | None = None,
    initial: Names | Mapping[str, float | str] | None = None,
    observe: Names | Mapping[str, str] | None = None,
    conserve: Names | None = None,
    discrete: bool | None = None,
    noise: Names | None = None,
    sigma: Names | float | Mapping[str, str | float] | None = None,
    hold: Names | None = None,
    angles: Names | None = None,
    low_shares: Names | None = None,
    method: str | None = None,
    seed: int | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
    overrides: Names = (),
    config_dir: str | PathLike[str] | None = None,
    **reading: str,
) -> Result:
    """Find the differential equation behind the data. Nothing is written unless `out` names a folder.

    `data` is a path, a DataFrame, an xarray object, a dict of arrays, or a list of these: independent
    runs. A plain array (samples, states) takes its sample times, or their step, in `time`; other data
    without times takes its step in `dt`. `low` lists lower fidelity levels, lowest first. The other
    arguments are the flags of `mfsindy discover`, with `overrides` for `--set`; `reading` takes decimal,
    dates, time_unit, encoding and sheet.
    """
    if time is not None and not isinstance(time, str):
        data, time = _with_times(data, time), None
    dataset = {"files": data, "low": low, "time": time, "dt": dt, "run": run, **reading}
    dataset |= {
        "space": _split_names(space),
        "states": _split_names(states),
        "inputs": _split_names(inputs),
        "axes": _split_names(axes),
        "sigma": _as_assignments(sigma),
        "missing": _as_strings(missing),
        "long": ",".join(_as_assignments(long)) if isinstance(long, Mapping) else long,
        "positions": _as_strings(_as_assignments(positions)),
    }
    library: dict[str, Any] = {
        "degree": degree,
        "derivatives": derivatives,
        "time_order": time_order,
        "harmonics": harmonics,
        "functions": functions,
    }
    library |= {
        "terms": terms,
        "explicit": _split_names(explicit),
        "force": force,
        "exclude": exclude,
        "fix": fix,
    }
    law = {
        "equations": equations,
        "per_run": _split_names(per_run),
        "conserve": conserve,
        "discrete": discrete,
    }
    law |= {
        "params": _as_assignments(params),
        "initial": _as_assignments(initial),
        "observe": _as_assignments(observe),
    }
    stated = {"noise": noise, "hold": hold, "angles": angles, "low_shares": low_shares}
    measurement = {key: _split_names(names) for key, names in stated.items()}
    general = {
        "seed": seed,
        "overwrite": overwrite,
        "checkpoint": str(checkpoint) if checkpoint else checkpoint,
    }
    overrides = [overrides] if isinstance(overrides, str) else list(overrides)
    if not any(entry.startswith("logger") for entry in overrides):
        overrides.insert(0, "logger=none")
    return discover_with_settings(
        {"dataset": dataset, "library": library, "law": law, "measurement": measurement},
        general,
        method,
        overrides,
        None if config_dir is None else Path(config_dir),
        None if out is None else Path(out),
    )


def discover_with_settings(
    groups: Mapping[str, dict[str, Any]],
    general: dict[str, Any],
    method: str | None,
    overrides: Sequence[str],
    config_dir: Path | None,
    folder: Path | None,
    announce: Callable[[Result], None] | None = None,
    wandb_in_subprocess: bool = False,
) -> Result:
    """Return the result for the default config, changed by Hydra's `overrides` and then by plain values.

    `groups` holds values by config group and `general` those at the top level; None means not given. They
    join the config after it is resolved, since Hydra's grammar would break paths, names and terms.
    `pipeline.run` describes the last three arguments.
    """
    if method not in (None, "joint", "paper"):
        raise InputError(
            f"There is no method {method!r}. {describe_choices(str(method), ['joint', 'paper'])}"
        )
    chosen = ["dataset=file"]
    if method is not None:
        chosen.append(f"method={method}")
    composed = compose([*chosen, *overrides], config_dir)
    if "files" not in composed.dataset.keys():  # noqa: SIM118 (`in` is false for a missing value)
        raise InputError("A simulated dataset cannot be combined with data. Use `mfsindy train` for it.")
    composed.dataset.files = None
    config = resolve(composed)
    for name, values in groups.items():
        config[name] |= _given_values(values)
    config |= _given_values(general)
    return pipeline.run(config, folder, announce=announce, wandb_in_subprocess=wandb_in_subprocess)


def _given_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that are not None, with NumPy's scalars as Python's."""
    return {key: v.item() if isinstance(v, np.generic) else v for key, v in values.items() if v is not None}


def _split_names(names: Names | None) -> list[str] | None:
    """Return a list of names, which may be given as "a,b"."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    return None if names is None else list(names)


def _as_strings(entries: Any) -> list[str] | None:
    """Return one or several names or numbers as the list of strings that a flag would give."""
    if entries is None or isinstance(entries, str):
        return _split_names(entries)
    return [str(entry) for entry in (entries if isinstance(entries, Iterable) else [entries])]


def _as_assignments(entries: Any) -> Any:
    """Return a dict as the list of NAME=VALUE that a flag would give, and anything else unchanged."""
    if isinstance(entries, Mapping):
        return [name if value is None else f"{name}={value}" for name, value in entries.items()]
    return entries


def _with_times(data: Any, time: Any) -> list[dict[str, Any]]:
    """Return each run's plain array with its times. `time` serves all runs, or has an entry for each."""
    runs = sources(data)
    is_per_run = isinstance(time, list | tuple) and len(time) == len(runs)
    times = time if is_per_run else [time] * len(runs)
    return [with_times(values, t) for values, t in zip(runs, times)]
