"""The end of an Optuna study."""

import shlex
from pathlib import Path
from typing import Any

import yaml
from hydra.experimental.callback import Callback
from omegaconf import DictConfig


class BestTrial(Callback):
    """Prints the best parameters as overrides. The sweeper only writes them to a file."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        path = Path(config.hydra.sweep.dir, "optimization_results.yaml")
        if path.exists() and "best_params" in (best := yaml.safe_load(path.read_text(encoding="utf-8"))):
            overrides = shlex.join(f"{key}={value}" for key, value in best["best_params"].items())
            print(f"Best parameters, with an objective of {best['best_value']:.6g}: {overrides}", flush=True)
