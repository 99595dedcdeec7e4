"""The Hydra callback that reports the outcome of an Optuna study, a sweep that optimises settings."""

import shlex
from pathlib import Path
from typing import Any

import yaml
from hydra.experimental.callback import Callback
from omegaconf import DictConfig


class BestTrial(Callback):
    """Prints the best trial, which the sweeper only writes to a file."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        """Print the best parameters as overrides, ready for the command line."""
        path = Path(config.hydra.sweep.dir, "optimization_results.yaml")
        if not path.exists():
            return
        best = yaml.safe_load(path.read_text(encoding="utf-8"))
        if "best_params" in best:
            overrides = shlex.join(f"{key}={value}" for key, value in best["best_params"].items())
            print(f"Best parameters, with an objective of {best['best_value']:.6g}: {overrides}", flush=True)
