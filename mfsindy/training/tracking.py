"""One W&B run for a job. Whatever goes wrong with it, the discovery goes on."""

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

PATIENCE = 30.0  # seconds that a finished job waits for W&B's process, which usually takes one or two


class _Here(WandbRun):
    def start(self) -> None:
        from pytorch_lightning.loggers import WandbLogger

        super().start()
        self.logger = WandbLogger(experiment=self.run)
        if self.names["mode"] == "online":
            log.info("W&B run: %s", self.run.url)

    def log_metrics(self, metrics: Mapping[str, float]) -> None:
        self.logger.log_metrics(metrics)


class _Aside:
    """W&B takes two seconds to start, which another core can spend."""

    def __init__(self, run: WandbRun) -> None:
        context = multiprocessing.get_context("spawn")
        self.failure: str | None = None
        self._pipe, other = context.Pipe()
        self._process = context.Process(target=serve, args=(run, other), daemon=True)
        # Or Python would look for its own modules in the working folder first, and find a user's signal.py.
        with patch.dict(os.environ, PYTHONSAFEPATH="1"):
            self._process.start()
        other.close()
        self._calls = queue.SimpleQueue[tuple[Any, ...]]()
        self._sender = threading.Thread(target=self._send, daemon=True)
        self._sender.start()

    def _send(self) -> None:
        """In a thread, because a process that hangs lets the pipe fill up, and writing to that blocks."""
        try:
            while (call := self._calls.get())[0] != "finish":
                self._pipe.send(call)
            self._pipe.send(call)
            self.failure = self._pipe.recv()
        except (EOFError, OSError):
            self.failure = self.failure or "its process has ended"

    def call(self, method: str, *arguments: Any) -> None:
        self._calls.put((method, *arguments))
        if method == "finish":
            self._sender.join(PATIENCE)
            if self._sender.is_alive():
                self.failure = f"it did not finish within {PATIENCE:g} seconds"
                self._process.kill()


class Tracker:
    """A context manager, so that the run is always finished.

    With `aside`, an offline run is kept by a process of its own, which starts at once.
    """

    def __init__(
        self, settings: LoggerSettings, config: Mapping[str, Any], folder: Path, *, aside: bool = False
    ) -> None:
        self._run: _Here | _Aside | None = None
        self._warned, given = False, (asdict(settings), config, folder.resolve())
        if "disabled" not in (settings.mode, os.environ.get("WANDB_MODE", "").strip().lower()):
            self._run = _Aside(WandbRun(*given)) if aside and settings.mode == "offline" else _Here(*given)

    @property
    def is_logging(self) -> bool:
        return self._run is not None and self._run.failure is None

    def _call(self, method: str, *arguments: Any) -> None:
        if self._run is not None:
            self._run.call(method, *arguments)
            if self._run.failure is not None and not self._warned:
                log.warning("W&B failed, and the run goes on without it: %s", self._run.failure)
                self._warned = True

    def __enter__(self) -> Self:
        self._call("start")
        return self

    def __exit__(self, kind: type | None, *error: object) -> None:
        self._call("finish", int(kind is not None))

    def log_metrics(self, metrics: Mapping[str, float]) -> None:
        self._call("log_metrics", dict(metrics))

    def log_result(self, result: Result, pictures: Sequence["Picture"]) -> None:
        if self.is_logging:
            figures = [(p.name, p.caption, p.png) for p in pictures if p.png]
            self._call("log_result", _entries(result), _tables(result), figures)


def _tables(result: Result) -> dict[str, Table]:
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


def _entries(result: Result) -> dict[str, Any]:
    entries: dict[str, Any] = {
        "equations_text": "\n".join(map(str, result.equations)),
        "verdict": result.verdict,
        "objective": result.objective,
    }
    entries |= {f"metrics/{name}": value for name, value in (result.metrics or {}).items()}
    entries |= {f"parameters/{p['name']}": p["value"] for p in result.parameters if p["run"] is None}
    for t in result._field.trained:
        entries |= {f"hyperparameters/level{t.level}/{t.state}/{k}": v for k, v in t.hyperparameters.items()}
    return {key: value for key, value in entries.items() if value is not None}
