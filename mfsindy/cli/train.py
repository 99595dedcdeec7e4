"""`mfsindy train`: a Hydra application, single runs and sweeps."""

import hashlib
import logging
import os
import re
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from mfsindy.cli import prepare_process
from mfsindy.cli.workers import claim, cores, threads, worker_count, worker_threads
from mfsindy.config import PACKAGE, check_config_dir, config_errors, resolve
from mfsindy.errors import InputError, JobError

log = logging.getLogger(__name__)

_BOOKKEEPING = ("overwrite", "report", "logger", "sweep")  # keys that do not change a job's answer


def _job_name(overrides: Sequence[str]) -> str:
    text = ",".join(sorted(o for o in overrides if re.split(r"[.=]", o.lstrip("+~"))[0] not in _BOOKKEEPING))
    safe = re.sub(r"[^\w.,=+-]", "_", text, flags=re.ASCII)[:150]
    return (safe if safe == text else f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:8]}") or "default"


# At import, so that a launcher's workers have them too.
OmegaConf.register_new_resolver("job_name", _job_name, replace=True)
OmegaConf.register_new_resolver("first_of", lambda *names: next(filter(None, names)), replace=True)
OmegaConf.register_new_resolver(
    "worker_count", lambda launcher: worker_count(launcher, cores()), replace=True
)


def _essence(config: Mapping[str, Any]) -> dict[str, Any]:
    """What decides a job's answer. A flag that is not given may be one that its release lacked."""
    given = {
        group: {key: value for key, value in config.get(group, {}).items() if value is not None}
        for group in ("dataset", "measurement", "library", "law")
    }
    return {key: value for key, value in config.items() if key not in _BOOKKEEPING} | given


def job(composed: DictConfig) -> float:
    """Returns the objective, for a sweeper."""
    prepare_process()
    from mfsindy.postprocess.store import storage
    from mfsindy.postprocess.store.files import write_atomically

    hydra_config = HydraConfig.get()
    folder = Path(hydra_config.runtime.output_dir)
    if hydra_config.mode != RunMode.MULTIRUN:
        return _discover(resolve(composed), folder)
    try:
        with claim(folder):
            (folder / storage.ERROR).unlink(missing_ok=True)
            return _sweep_job(resolve(composed), folder, hydra_config.launcher, hydra_config.job.num)
    except Exception as error:  # Hydra runs the other jobs, and raises this when they are done
        log.warning("%s failed: %s", folder.name, error)
        with suppress(OSError):
            write_atomically(folder / storage.ERROR, str(error) or type(error).__name__)
        raise


def _sweep_job(config: dict[str, Any], folder: Path, launcher: Mapping[str, Any], number: int) -> float:
    from mfsindy.postprocess.store import storage
    from mfsindy.result import load

    config["logger"] |= {
        "group": config["logger"]["group"] or folder.parent.name,
        "name": config["logger"]["name"] or folder.name,
    }
    if (folder / storage.RESULT).exists() and not config["overwrite"]:
        record = storage.read_record(folder)
        if _essence(record["provenance"]["config"]) == _essence(config):
            log.info("Skipping %s, which is finished.", folder.name)
            if config["report"] and not (folder / "report.html").exists():  # it was stopped while drawing
                with suppress(InputError):  # a kernel of the user's own is not loaded
                    load(folder).report(folder / "report.html")
            return _or_worst(record["objective"])
    log.info("Job %s", folder.name)
    share = worker_threads(launcher, cores())
    with threads(share):
        return _discover(config, folder, worker=0 if share is None else number)


def _discover(config: Mapping[str, Any], folder: Path, worker: int = 0) -> float:
    from mfsindy import pipeline

    result = pipeline.run(config, folder, objective=True, worker=worker, announce=partial(print, flush=True))
    return _or_worst(result.objective)


def _or_worst(objective: float | None) -> float:
    return float("inf") if objective is None else objective


@contextmanager
def _sweep_errors() -> Iterator[None]:
    """The errors of Optuna and submitit, which are optional and so are not imported."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ValueError) and re.match(
            "No trials are completed|Record does not exist", str(error)
        ):
            raise InputError(
                "Every trial of the study failed. The warnings above give the causes, as does error.txt in "
                "each trial's folder."
            ) from error
        if type(error).__module__.startswith("submitit"):
            cause = str(error).strip().partition("\n")[0].rstrip(".:")
            raise JobError(
                f"A job was stopped before it finished ({cause}). If it timed out, raise "
                "hydra.launcher.timeout_min. The same command takes up the unfinished jobs."
            ) from error
        raise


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
    with (
        patch.object(sys, "argv", argv),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        config_errors(),
        _sweep_errors(),
    ):
        hydra.main(config_path=f"pkg://{PACKAGE}", config_name="config", version_base="1.3")(job)()
