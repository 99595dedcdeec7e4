"""One W&B run for a job. Whatever goes wrong with it, the discovery goes on."""

import io
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from unittest.mock import patch

from pytorch_lightning.loggers import WandbLogger

from mfsindy.result import Result
from mfsindy.training.settings import LoggerSettings

if TYPE_CHECKING:
    from mfsindy.report.figures import Picture

log = logging.getLogger(__name__)


class Tracker:
    """A context manager, so that the run is always finished."""

    def __init__(self, settings: LoggerSettings, config: Mapping[str, Any], folder: Path) -> None:
        if os.environ.get("WANDB_MODE", "").strip().lower() == "disabled":  # whatever the config says
            settings = replace(settings, mode="disabled")
        self.settings, self.config, self.folder = settings, config, folder.resolve()
        self.logger: WandbLogger | None = None
        self._run: Any = None

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        # W&B would report its own crashes to its makers, and stage tables in the home folder.
        private = {
            "WANDB_MODE": self.settings.mode,
            "WANDB_ERROR_REPORTING": "false",
            "WANDB_DATA_DIR": str(self.folder / "wandb"),
            "WANDB_SILENT": "true",
        }
        try:
            with patch.dict(os.environ, private):
                yield
        except Exception as error:
            log.warning(
                "W&B failed, and the run goes on without it: %s",
                " ".join(str(error).split()) or type(error).__name__,
            )
            self.logger = None

    def __enter__(self) -> Self:
        if self.settings.mode != "disabled":
            with self._guarded():
                import wandb

                self.folder.mkdir(parents=True, exist_ok=True)
                names = {
                    key: getattr(self.settings, key)
                    for key in ("mode", "project", "entity", "group", "name", "tags")
                }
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
                self._run = wandb.init(
                    **names, dir=self.folder, config=dict(self.config), settings=quiet, reinit="create_new"
                )
                self.logger = WandbLogger(experiment=self._run)
                if self.settings.mode == "online":
                    log.info("W&B run: %s", self._run.url)
        return self

    def __exit__(self, kind: type | None, *error: object) -> None:
        if self._run is not None:
            with self._guarded():
                self._run.finish(exit_code=int(kind is not None))

    def log_metrics(self, metrics: Mapping[str, float]) -> None:
        if self.logger is not None:
            with self._guarded():
                self.logger.log_metrics(metrics)  # never with `step`, which restarts at every level

    def log_result(self, result: Result, pictures: Sequence["Picture"]) -> None:
        if self.logger is None:
            return
        with self._guarded():
            import PIL.Image
            import wandb

            equations = [[e.lhs, str(e)] for e in result.equations]
            tables = {
                "equations": wandb.Table(columns=["lhs", "equation"], data=equations),
                "coefficients": wandb.Table(dataframe=result.to_frame()),
            }
            if result.parameters:
                rows = [
                    [p["name"], str(p["run"] if p["run"] is not None else ""), p["value"], p["std_error"]]
                    for p in result.parameters
                ]
                tables["parameters"] = wandb.Table(columns=["name", "run", "value", "std_error"], data=rows)
            if self.settings.mode == "offline":
                # Otherwise a table becomes an artifact, which an offline run only points to by absolute path.
                for key, table in tables.items():
                    table.bind_to_run(self._run, key, self._run.step)
            entries: dict[str, Any] = {
                **tables,
                "equations_text": "\n".join(map(str, result.equations)),
                "verdict": result.verdict,
                "objective": result.objective,
            }
            entries |= {f"metrics/{name}": value for name, value in (result.metrics or {}).items()}
            entries |= {f"parameters/{p['name']}": p["value"] for p in result.parameters if p["run"] is None}
            for t in result._field.trained:
                entries |= {
                    f"hyperparameters/level{t.level}/{t.state}/{k}": v for k, v in t.hyperparameters.items()
                }
            entries |= {
                f"figures/{p.name}": wandb.Image(PIL.Image.open(io.BytesIO(p.png)), caption=p.caption)
                for p in pictures
                if p.png
            }
            self._run.log({key: value for key, value in entries.items() if value is not None})
