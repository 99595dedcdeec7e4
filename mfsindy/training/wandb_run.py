"""The calls to Weights & Biases (W&B) that make up its record of one job, which it calls a run.

This module imports little else, so that another process can make the calls while the job goes on.
"""

import io
import os
import signal
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any
from unittest.mock import patch

Table = tuple[list[str], list[list[Any]]]
"""The names of a table's columns, and its rows."""


class WandbRun:
    """A W&B run whose methods are reached through `call`, which keeps an error's message as `failure`."""

    def __init__(self, init_arguments: Mapping[str, Any], config: Mapping[str, Any], folder: Path) -> None:
        self.init_arguments = init_arguments
        self.config = config
        self.folder = folder
        self.run: Any = None
        self.failure: str | None = None

    @contextmanager
    def catching_failures(self) -> Iterator[None]:
        """Set W&B's environment variables within the block, and note an error in place of raising it."""
        # W&B would report its own crashes to its makers, and stage tables in the home folder.
        environment = {
            "WANDB_MODE": self.init_arguments["mode"],
            "WANDB_ERROR_REPORTING": "false",
            "WANDB_DATA_DIR": str(self.folder / "wandb"),
            "WANDB_SILENT": "true",
        }
        try:
            with patch.dict(os.environ, environment):
                yield
        except Exception as error:
            self.failure = self.failure or " ".join(str(error).split()) or type(error).__name__

    def start(self) -> None:
        """Start the run, with its files in the output folder."""
        import wandb

        self.folder.mkdir(parents=True, exist_ok=True)
        # No console, machine statistics, packages or git state: only what is logged is kept.
        quiet = wandb.Settings(
            silent=True,
            console="off",
            disable_git=True,
            x_disable_stats=True,
            x_disable_meta=True,
            x_save_requirements=False,
            save_code=False,
            host="",
        )
        self.run = wandb.init(
            **self.init_arguments,
            dir=self.folder,
            config=dict(self.config),
            settings=quiet,
            reinit="create_new",
        )

    def log_metrics(self, metrics: Mapping[str, float]) -> None:
        """Log the values of one training step."""
        self.run.log(dict(metrics))  # never with `step`, which restarts at every level

    def log_result(
        self,
        entries: Mapping[str, Any],
        tables: Mapping[str, Table],
        figures: Sequence[tuple[str, str, bytes]],
    ) -> None:
        """Log single values, tables and figures. A figure is a name, a caption and a PNG image."""
        import PIL.Image
        import wandb

        wandb_tables = {
            key: wandb.Table(columns=[*columns], data=rows) for key, (columns, rows) in tables.items()
        }
        if self.init_arguments["mode"] == "offline":
            # Otherwise a table becomes an artifact, which an offline run only points to by absolute path.
            for key, table in wandb_tables.items():
                table.bind_to_run(self.run, key, self.run.step)
        images = {
            f"figures/{name}": wandb.Image(PIL.Image.open(io.BytesIO(png)), caption=caption)
            for name, caption, png in figures
        }
        self.run.log({**wandb_tables, **entries, **images})

    def finish(self, code: int) -> None:
        """End the run with the job's exit code, if it was started."""
        if self.run is not None:
            self.run.finish(exit_code=code)

    def call(self, method: str, *arguments: Any) -> None:
        """Call the method of this name. After a failure, only `finish` is still tried."""
        if self.failure is None or method == "finish":
            with self.catching_failures():
                getattr(self, method)(*arguments)


def serve(run: WandbRun, job: Connection) -> None:
    """Make the job's calls until it finishes or dies, and tell it of a failure."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the job answers Ctrl-C, and then finishes the run
    with run.catching_failures():
        for module in ("wandb", "pandas", "PIL.PngImagePlugin"):  # slow ones, while the job imports Lightning
            import_module(module)
    method = None
    while method != "finish":
        try:
            method, *arguments = job.recv()
        except (EOFError, OSError):  # the job has died
            method, arguments = "finish", [1]
        run.call(method, *arguments)
    with suppress(OSError):
        job.send(run.failure)
