"""The calls to W&B. This imports little else, so that another process can make them while the job runs."""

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
"""Its columns and rows."""


class WandbRun:
    """`names` are arguments of `wandb.init`."""

    def __init__(self, names: Mapping[str, Any], config: Mapping[str, Any], folder: Path) -> None:
        self.names, self.config, self.folder = names, config, folder
        self.run: Any = None
        self.failure: str | None = None

    @contextmanager
    def guarded(self) -> Iterator[None]:
        # W&B would report its own crashes to its makers, and stage tables in the home folder.
        private = {
            "WANDB_MODE": self.names["mode"],
            "WANDB_ERROR_REPORTING": "false",
            "WANDB_DATA_DIR": str(self.folder / "wandb"),
            "WANDB_SILENT": "true",
        }
        try:
            with patch.dict(os.environ, private):
                yield
        except Exception as error:
            self.failure = self.failure or " ".join(str(error).split()) or type(error).__name__

    def start(self) -> None:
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
            **self.names, dir=self.folder, config=dict(self.config), settings=quiet, reinit="create_new"
        )

    def log_metrics(self, metrics: Mapping[str, float]) -> None:
        self.run.log(dict(metrics))  # never with `step`, which restarts at every level

    def log_result(
        self,
        entries: Mapping[str, Any],
        tables: Mapping[str, Table],
        figures: Sequence[tuple[str, str, bytes]],
    ) -> None:
        import PIL.Image
        import wandb

        made = {key: wandb.Table(columns=[*columns], data=rows) for key, (columns, rows) in tables.items()}
        if self.names["mode"] == "offline":
            # Otherwise a table becomes an artifact, which an offline run only points to by absolute path.
            for key, table in made.items():
                table.bind_to_run(self.run, key, self.run.step)
        images = {
            f"figures/{name}": wandb.Image(PIL.Image.open(io.BytesIO(png)), caption=caption)
            for name, caption, png in figures
        }
        self.run.log({**made, **entries, **images})

    def finish(self, code: int) -> None:
        if self.run is not None:
            self.run.finish(exit_code=code)

    def call(self, method: str, *arguments: Any) -> None:
        """After a failure, only the run's end is still tried."""
        if self.failure is None or method == "finish":
            with self.guarded():
                getattr(self, method)(*arguments)


def serve(run: WandbRun, job: Connection) -> None:
    """Make the job's calls until it finishes or dies, and tell it of a failure."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the job answers Ctrl-C, and then finishes the run
    with run.guarded():
        for slow in ("wandb", "pandas", "PIL.PngImagePlugin"):  # while the job imports Lightning
            import_module(slow)
    call = None
    while call is None or call[0] != "finish":
        try:
            call = job.recv()
        except (EOFError, OSError):
            call = "finish", 1
        run.call(*call)
    with suppress(OSError):
        job.send(run.failure)
