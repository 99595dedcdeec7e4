"""`mfsindy train`: a Hydra application, single runs and sweeps."""

import hashlib
import logging
import os
import re
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from mfsindy.cli import show_log
from mfsindy.config import PACKAGE, check_config_dir, config_errors, resolve

log = logging.getLogger(__name__)

_BOOKKEEPING = ("overwrite", "report", "logger", "sweep")  # keys that do not change a job's answer


def _job_name(overrides: Sequence[str]) -> str:
    text = ",".join(sorted(o for o in overrides if re.split(r"[.=]", o.lstrip("+~"))[0] not in _BOOKKEEPING))
    safe = re.sub(r"[^\w.,=+-]", "_", text, flags=re.ASCII)[:150]
    return (safe if safe == text else f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:8]}") or "default"


# At import, so that a launcher's workers have them too.
OmegaConf.register_new_resolver("job_name", _job_name, replace=True)
OmegaConf.register_new_resolver("first_of", lambda *names: next(filter(None, names)), replace=True)


def worker_threads(launcher: Mapping[str, Any], cores: int) -> int | None:
    """How many threads a job may use beside the launcher's other jobs; None if it is alone."""
    if "cpus_per_task" in launcher:
        return launcher["cpus_per_task"] or 1
    if "n_jobs" in launcher:
        jobs = launcher["n_jobs"] if launcher["n_jobs"] > 0 else max(1, cores + 1 + launcher["n_jobs"])
        return max(1, cores // jobs)
    return None


@contextmanager
def _threads(count: int | None) -> Iterator[None]:
    if count is None:
        yield
        return
    import scipy.linalg  # noqa: F401 (a thread pool can only be limited once it is loaded)
    import torch
    from threadpoolctl import threadpool_limits

    torch.set_num_threads(count)
    with threadpool_limits(count):
        log.info("This worker uses %d of the machine's threads.", torch.get_num_threads())
        yield


def _essence(config: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in config.items() if key not in _BOOKKEEPING}


def job(composed: DictConfig) -> float:
    """Returns the objective, for a sweeper."""
    from mfsindy import pipeline
    from mfsindy.results import storage
    from mfsindy.results.files import write_atomically

    show_log()
    hydra_config = HydraConfig.get()
    folder, config = Path(hydra_config.runtime.output_dir), resolve(composed)

    def discover() -> float | None:
        return pipeline.run(
            config, folder, objective=True, announce=lambda result: print(result, flush=True)
        ).objective

    if hydra_config.mode != RunMode.MULTIRUN:
        return _or_worst(discover())
    config["logger"] |= {
        "group": config["logger"]["group"] or folder.parent.name,
        "name": config["logger"]["name"] or folder.name,
    }
    if (folder / storage.RESULT).exists() and not config["overwrite"]:
        record = storage.read_record(folder)
        if _essence(record["provenance"]["config"]) == _essence(config):
            log.info("Skipping %s, which is finished.", folder.name)
            return _or_worst(record["objective"])
    log.info("Job %s", folder.name)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        (folder / storage.ERROR).unlink(missing_ok=True)
        with _threads(worker_threads(hydra_config.launcher, cores)):
            return _or_worst(discover())
    except Exception as error:  # Hydra runs the other jobs, and raises this when they are done
        log.warning("%s failed: %s", folder.name, error)
        with suppress(OSError):
            write_atomically(folder / storage.ERROR, str(error) or type(error).__name__)
        raise


def _or_worst(objective: float | None) -> float:
    return float("inf") if objective is None else objective


def run(arguments: Namespace) -> None:
    flags = ArgumentParser(add_help=False, allow_abbrev=False)
    flags.add_argument("--config-dir", "-cd", type=Path)
    flags.add_argument("--multirun", "-m", action="store_true")
    known, words = flags.parse_known_args(arguments.words)
    if known.config_dir is not None:
        check_config_dir(known.config_dir)
        words += ["--config-dir", str(known.config_dir)]
    # Hydra takes flags only before or after all overrides, and prints a traceback unless it may raise.
    argv = ["mfsindy train", *(["--multirun"] * known.multirun), *words]
    with patch.object(sys, "argv", argv), patch.dict(os.environ, HYDRA_FULL_ERROR="1"), config_errors():
        hydra.main(config_path=f"pkg://{PACKAGE}", config_name="config", version_base="1.3")(job)()
