"""Logs one discovery to Weights & Biases (W&B). Whatever goes wrong with that, the discovery goes on.

In this module a run is W&B's record of a job, and not an experiment in the data.
"""

import logging
import multiprocessing
import os
import queue
import threading
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from unittest.mock import patch

from mfsindy.result import Result
from mfsindy.training.settings import LoggerSettings
from mfsindy.training.wandb_run import Table, WandbRun, serve

if TYPE_CHECKING:
    from mfsindy.report.figures import Picture

log = logging.getLogger(__name__)

FINISH_TIMEOUT = 30.0  # seconds that a finished job waits for W&B's process, which usually takes one or two


class _RunInThisProcess(WandbRun):
    """A run whose metrics go through Lightning's logger."""

    def start(self) -> None:
        from pytorch_lightning.loggers import WandbLogger

        super().start()
        self.logger = WandbLogger(experiment=self.run)
        if self.init_arguments["mode"] == "online":
            log.info("W&B run: %s", self.run.url)

    def log_metrics(self, metrics: Mapping[str, float]) -> None:
        self.logger.log_metrics(metrics)


class _RunInSubprocess:
    """A run that another process keeps. W&B takes two seconds to start, which another core can spend."""

    def __init__(self, run: WandbRun) -> None:
        context = multiprocessing.get_context("spawn")
        self.failure: str | None = None
        self._pipe, child_pipe = context.Pipe()
        self._process = context.Process(target=serve, args=(run, child_pipe), daemon=True)
        # Otherwise Python would look in the working folder first, where a user's signal.py hides its own.
        with patch.dict(os.environ, PYTHONSAFEPATH="1"):
            self._process.start()
        child_pipe.close()
        self._calls = queue.SimpleQueue[tuple[Any, ...]]()
        self._sender = threading.Thread(target=self._send, daemon=True)
        self._sender.start()

    def _send(self) -> None:
        """Pass on the queued calls until the last, and then receive the other process's failure or None.

        This runs in a thread, because a process that hangs lets the pipe fill up, and writing then blocks.
        """
        try:
            while True:
                method, *arguments = self._calls.get()
                self._pipe.send((method, *arguments))
                if method == "finish":
                    break
            self.failure = self._pipe.recv()
        except (EOFError, OSError):
            self.failure = self.failure or "its process has ended"

    def call(self, method: str, *arguments: Any) -> None:
        """Queue a call of a `WandbRun` method. After `finish`, wait for the process or end it."""
        self._calls.put((method, *arguments))
        if method == "finish":
            self._sender.join(FINISH_TIMEOUT)
            if self._sender.is_alive():
                self.failure = f"it did not finish within {FINISH_TIMEOUT:g} seconds"
                self._process.kill()


class Tracker:
    """Logs losses and the result. It is a context manager, so that the run is always finished.

    With `in_subprocess`, an offline run is kept by a process of its own, which starts at once.
    """

    def __init__(
        self,
        settings: LoggerSettings,
        config: Mapping[str, Any],
        folder: Path,
        *,
        in_subprocess: bool = False,
    ) -> None:
        self._run: _RunInThisProcess | _RunInSubprocess | None = None
        self._warned = False
        if "disabled" in (settings.mode, os.environ.get("WANDB_MODE", "").strip().lower()):
            return
        arguments = asdict(settings), config, folder.resolve()
        if in_subprocess and settings.mode == "offline":
            self._run = _RunInSubprocess(WandbRun(*arguments))
        else:
            self._run = _RunInThisProcess(*arguments)

    @property
    def is_logging(self) -> bool:
        """Whether W&B is enabled and has not failed."""
        return self._run is not None and self._run.failure is None

    def _call(self, method: str, *arguments: Any) -> None:
        """Call a method of the run, and warn once if the run has failed."""
        if self._run is not None:
            self._run.call(method, *arguments)
            if self._run.failure is not None and not self._warned:
                log.warning("W&B failed, and the run goes on without it: %s", self._run.failure)
                self._warned = True

    def __enter__(self) -> Self:
        self._call("start")
        return self

    def __exit__(self, kind: type | None, *error: object) -> None:
        exit_code = 0 if kind is None else 1
        self._call("finish", exit_code)

    def log_metrics(self, metrics: Mapping[str, float]) -> None:
        """Log the values of one training step."""
        self._call("log_metrics", dict(metrics))

    def log_result(self, result: Result, pictures: Sequence["Picture"]) -> None:
        """Log the result's summary, its tables and its figures."""
        if self.is_logging:
            figures = [(p.name, p.caption, p.png) for p in pictures if p.png]
            self._call("log_result", _summary_values(result), _tables(result), figures)


def _tables(result: Result) -> dict[str, Table]:
    """Return the tables of the equations, of their coefficients and of any nonlinear parameters."""
    frame = result.to_frame()
    tables: dict[str, Table] = {
        "equations": (["lhs", "equation"], [[e.lhs, str(e)] for e in result.equations]),
        "coefficients": (list(frame.columns), frame.to_numpy().tolist()),
    }
    if result.parameters:
        rows = [
            [p["name"], str(p["run"] if p["run"] is not None else ""), p["value"], p["std_error"]]
            for p in result.parameters
        ]
        tables["parameters"] = ["name", "run", "value", "std_error"], rows
    return tables


def _summary_values(result: Result) -> dict[str, Any]:
    """Return the result's single numbers and texts, by their keys in W&B."""
    entries: dict[str, Any] = {
        "equations_text": "\n".join(map(str, result.equations)),
        "verdict": result.verdict,
        "probability": result.probability,
        "objective": result.objective,
    }
    entries |= {f"metrics/{name}": value for name, value in (result.metrics or {}).items()}
    entries |= {f"parameters/{p['name']}": p["value"] for p in result.parameters if p["run"] is None}
    for surrogate in result._field.trained:
        prefix = f"hyperparameters/level{surrogate.level}/{surrogate.state}"
        entries |= {f"{prefix}/{name}": value for name, value in surrogate.hyperparameters.items()}
    return {key: value for key, value in entries.items() if value is not None}
