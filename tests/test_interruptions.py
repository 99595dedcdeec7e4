"""A job that is stopped, or runs out of memory, leaves no finished result."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import oscillator
from scipy import sparse

import mfsindy
from mfsindy.likelihood.spline.banded import sparse_lu

SWEEP = ["dataset.shape=[11,17]", "library.degree=1", "library.derivatives=2"]
SWEEP += ["logger=none", "report=false", "hydra.sweep.dir=sweep"]
JOINT_FIT = "mfsindy.discovery.select.local_minima.first_search"

# A kernel is the one place where a config brings code of our own into a worker.
TIMES_OUT = """
import os, signal
from contextlib import suppress
from pathlib import Path

from mfsindy.likelihood.spline import banded
from mfsindy.gp.kernels import SquaredExponential

def kernel():
    factor = banded.Factor.__init__

    def signalled(self, band):
        with suppress(FileExistsError):  # only the first job to get here
            Path("signalled").touch(exist_ok=False)
            os.kill(os.getpid(), signal.SIGUSR2)
        factor(self, band)

    banded.Factor.__init__ = signalled
    return SquaredExponential()
"""


def submit(requeues, *more):
    Path("times_out.py").write_text(TIMES_OUT)
    # So short a limit makes submitit take the signal for a time-out, and not for a pre-emption.
    launcher = ["hydra/launcher=submitit_local", "hydra.launcher.timeout_min=9"]
    words = ["sweep=slurm", *launcher, f"+hydra.launcher.max_num_timeout={requeues}", *SWEEP, *more]
    return subprocess.run(
        [sys.executable, "-m", "mfsindy", "train", *words, "kernel._target_=times_out.kernel"],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONPATH": str(Path.cwd())},
    )


@pytest.mark.usefixtures("undisturbed")
def test_submitits_time_out_in_the_joint_fit_leaves_no_result_and_the_rerun_finishes(cli, monkeypatch):
    done = submit(requeues=0)
    assert Path("signalled").exists() and not list(Path("sweep").glob("*/result.json"))
    assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    assert "timed-out" in done.stderr and "hydra.launcher.timeout_min" in done.stderr
    (folder,) = (path.parent for path in Path("sweep").glob("*/error.txt"))

    Path("times_out.py").write_text("from mfsindy.gp.kernels import SquaredExponential as kernel")
    monkeypatch.syspath_prepend(Path.cwd())
    code, _, errors = cli("train", "-m", *SWEEP, "kernel._target_=times_out.kernel")
    assert (code, "is read from" in errors, (folder / "error.txt").exists()) == (0, True, False)
    assert mfsindy.load(folder).method == "joint"


def test_the_slurm_config_runs_every_job_on_submitits_local_executor_and_requeues_one():
    done = submit(1, "seed=0,1")
    results = [mfsindy.load(path) for path in sorted(Path("sweep").glob("*/result.json"))]
    assert (done.returncode, Path("signalled").exists()) == (0, True), done.stderr
    assert [(result.provenance["seed"], result.method) for result in results] == [(0, "joint"), (1, "joint")]


def test_the_slurm_preset_requeues(cli):
    assert "max_num_timeout: 3" in cli("train", "sweep=slurm", "--cfg", "hydra")[1]


@pytest.mark.parametrize(
    "place",
    [
        "mfsindy.data.reading.formats.decode",
        "mfsindy.training.checkpoints.write_atomically",
        "pytorch_lightning.loggers.WandbLogger.log_metrics",
        JOINT_FIT,
    ],
)
def test_no_guard_swallows_the_error_of_a_signal_handler(monkeypatch, place):
    def time_out(*_):
        raise TimeoutError("the hour is over")

    oscillator().to_csv("data.csv", index=False)
    monkeypatch.setattr(place, lambda *_, **__: signal.raise_signal(signal.SIGUSR1))
    before = signal.signal(signal.SIGUSR1, time_out)
    try:
        with pytest.raises(TimeoutError, match="the hour is over"):
            mfsindy.discover("data.csv", out="out", overrides="logger=wandb" if "Wandb" in place else ())
        assert signal.getsignal(signal.SIGUSR1) is time_out
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert not Path("out/result.json").exists()


@pytest.mark.parametrize(
    "breakdown",
    [
        lambda: sparse_lu(sparse.csc_array(np.ones((2, 2)))),
        lambda: np.linalg.cholesky(-np.eye(2)),
        lambda: torch.linalg.cholesky(-torch.eye(2)),
    ],
    ids=["SuperLU", "NumPy", "torch"],
)
def test_a_numerical_breakdown_falls_back_to_stwls(monkeypatch, breakdown):
    monkeypatch.setattr(JOINT_FIT, lambda *_: breakdown())
    result = mfsindy.discover(oscillator())
    assert (result.method, result.verdict, "joint fit failed" in result.notes[0]) == ("paper", None, True)


def fail(error):
    raise error


@pytest.mark.parametrize("place", [JOINT_FIT, "mfsindy.training.callback.bic_per_sample"])
def test_no_other_error_does(cli, monkeypatch, place):
    monkeypatch.setattr(place, lambda *_: fail(RuntimeError("something else")))
    with pytest.raises(RuntimeError, match="something else"):
        cli("train", "-m", *SWEEP)
    assert not list(Path("sweep").glob("*/result.json"))


@pytest.mark.parametrize(
    ("place", "exhaust", "message"),
    [
        (JOINT_FIT, lambda: torch.empty(2**60, dtype=torch.uint8), "The machine ran out of memory"),
        (JOINT_FIT, lambda: np.empty(2**60, np.uint8), "The machine ran out of memory"),
        (
            "mfsindy.training.modules.GPModule.training_step",
            lambda: fail(torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")),
            "The GPU ran out of memory. Train on the CPU",
        ),
    ],
    ids=["torch", "NumPy", "CUDA"],
)
def test_a_lack_of_memory_is_named(cli, monkeypatch, place, exhaust, message):
    monkeypatch.setattr(place, lambda *_: exhaust())
    code, printed, errors = cli("train", "-m", *SWEEP)
    assert (code, printed, errors.splitlines()[-1].startswith(f"Error: {message}")) == (1, "", True)
    assert [path.name for path in Path("sweep").glob("*/*.*")] == ["error.txt"]
