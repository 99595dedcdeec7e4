"""`mfsindy train`, a Hydra application that runs one config or a sweep of them.

Each config of a sweep is a job with its own output folder. A job that has already finished there with the
same settings is skipped, so the same command takes up a sweep that was interrupted.
"""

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
from mfsindy.cli.workers import core_count, limit_threads, lock_folder, worker_count, worker_threads
from mfsindy.config import PACKAGE, check_config_dir, config_errors, resolve
from mfsindy.errors import InputError, JobError

log = logging.getLogger(__name__)

_BOOKKEEPING = ("overwrite", "report", "logger", "sweep")  # keys that do not change a job's answer


def _job_name(overrides: Sequence[str]) -> str:
    """Return the name of a job's folder, from the overrides that can change its answer."""
    deciding = [o for o in overrides if re.split(r"[.=]", o.lstrip("+~"))[0] not in _BOOKKEEPING]
    text = ",".join(sorted(deciding))
    if not text:
        return "default"
    safe = re.sub(r"[^\w.,=+-]", "_", text, flags=re.ASCII)[:150]
    if safe == text:
        return text
    return f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"  # the hash keeps such names distinct


# The files in conf/ use these resolvers. They are registered at import, so that a sweep's workers have them.
OmegaConf.register_new_resolver("job_name", _job_name, replace=True)
OmegaConf.register_new_resolver("first_of", lambda *names: next(filter(None, names)), replace=True)
OmegaConf.register_new_resolver(
    "worker_count", lambda launcher: worker_count(launcher, core_count()), replace=True
)


def _deciding_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the part of a config that decides a job's answer.

    Settings that are None are left out, since the release that wrote an earlier result may have lacked them.
    """
    given = {
        group: {key: value for key, value in config.get(group, {}).items() if value is not None}
        for group in ("dataset", "measurement", "library", "law")
    }
    return {key: value for key, value in config.items() if key not in _BOOKKEEPING} | given


def job(composed: DictConfig) -> float:
    """Run one config and return its objective. In a sweep, an error is also saved in the job's folder."""
    prepare_process()
    from mfsindy.postprocess.store import storage
    from mfsindy.postprocess.store.files import write_atomically

    hydra_config = HydraConfig.get()
    folder = Path(hydra_config.runtime.output_dir)
    if hydra_config.mode != RunMode.MULTIRUN:
        return _discover(resolve(composed), folder)
    try:
        with lock_folder(folder):
            (folder / storage.ERROR).unlink(missing_ok=True)
            return _run_sweep_job(resolve(composed), folder, hydra_config.launcher, hydra_config.job.num)
    except Exception as error:  # Hydra runs the other jobs, and raises this when they are done
        log.warning("%s failed: %s", folder.name, error)
        with suppress(OSError):
            write_atomically(folder / storage.ERROR, str(error) or type(error).__name__)
        raise


def _run_sweep_job(config: dict[str, Any], folder: Path, launcher: Mapping[str, Any], number: int) -> float:
    """Return the job's objective: from an earlier result with the same settings, or else by running it."""
    from mfsindy.postprocess.store import storage
    from mfsindy.result import load

    config["logger"] |= {
        "group": config["logger"]["group"] or folder.parent.name,
        "name": config["logger"]["name"] or folder.name,
    }
    if (folder / storage.RESULT).exists() and not config["overwrite"]:
        record = storage.read_record(folder)
        if _deciding_settings(record["provenance"]["config"]) == _deciding_settings(config):
            log.info("Skipping %s, which is finished.", folder.name)
            if config["report"] and not (folder / "report.html").exists():  # it was stopped while drawing
                with suppress(InputError):  # the report may need a user's kernel, which is not loaded
                    load(folder).report(folder / "report.html")
            return _objective_or_infinity(record["objective"])
    log.info("Job %s", folder.name)
    threads = worker_threads(launcher, core_count())
    with limit_threads(threads):
        return _discover(config, folder, worker=0 if threads is None else number)


def _discover(config: Mapping[str, Any], folder: Path, worker: int = 0) -> float:
    """Run the pipeline, print the law and return its objective."""
    from mfsindy import pipeline

    result = pipeline.run(config, folder, objective=True, worker=worker, announce=partial(print, flush=True))
    return _objective_or_infinity(result.objective)


def _objective_or_infinity(objective: float | None) -> float:
    """Return the objective. One that could not be computed counts as the worst possible."""
    return float("inf") if objective is None else objective


@contextmanager
def _sweep_errors() -> Iterator[None]:
    """Reword errors of Optuna and submitit. Both are optional, so they are recognised without an import."""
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
    """Hand the command's arguments to Hydra, which calls `job` for each config."""
    flags = ArgumentParser(add_help=False, allow_abbrev=False)
    flags.add_argument("--config-dir", "-cd", type=Path)
    flags.add_argument("--multirun", "-m", action="store_true")
    known, words = flags.parse_known_args(arguments.words)
    if known.config_dir is not None:
        check_config_dir(known.config_dir)
        words += ["--config-dir", str(known.config_dir)]
    # Hydra takes flags only before or after all overrides, so --multirun is moved to the front.
    if known.multirun:
        words.insert(0, "--multirun")
    with (
        patch.object(sys, "argv", ["mfsindy train", *words]),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),  # so that Hydra raises errors, and prints no traceback
        config_errors(),
        _sweep_errors(),
    ):
        hydra.main(config_path=f"pkg://{PACKAGE}", config_name="config", version_base="1.3")(job)()
