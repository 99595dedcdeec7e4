"""Choosing a device. There is no GPU to test on, so CUDA is made to look present."""

import warnings
from pathlib import Path

import pytest
import torch
from helpers import OSCILLATOR, assert_law, oscillator

import mfsindy
from mfsindy.training.devices import Device, choose_device

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine whose CUDA fails")


@pytest.fixture
def three_gpus(monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 3)


def test_auto_falls_back_to_the_cpu_with_a_note(three_gpus):
    result = mfsindy.discover(oscillator())
    assert_law(result, OSCILLATOR)
    assert result.notes[0].startswith("CUDA is present but unusable (")
    with pytest.raises(mfsindy.InputError, match="cannot use the CUDA device"):
        mfsindy.discover(oscillator(), overrides="trainer=gpu")
    assert choose_device("cpu") == Device()


def test_a_driver_that_is_too_old_gets_a_note_and_no_gpu_gets_none(monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    assert choose_device("auto") == Device()
    monkeypatch.setattr(
        "torch.cuda.is_available",
        lambda: warnings.warn("CUDA initialization: the driver is too old", stacklevel=1),
    )
    assert "the driver is too old" in choose_device("auto").note


def test_workers_take_the_usable_gpus_in_turn(three_gpus, monkeypatch):
    monkeypatch.setattr("mfsindy.training.devices._try_out", lambda gpu: None)
    assert [choose_device("auto", worker).gpu for worker in range(5)] == [0, 1, 2, 0, 1]
    monkeypatch.setattr("mfsindy.training.devices._try_out", lambda gpu: 1 / (gpu - 1))
    assert [choose_device("cuda", worker).gpu for worker in range(4)] == [0, 2, 2, 0]


def test_each_job_of_a_parallel_sweep_asks_lightning_for_its_gpu(three_gpus, monkeypatch, cli):
    def trainer(accelerator, devices, **_):
        raise mfsindy.InputError(f"{accelerator} {devices}")

    monkeypatch.setattr("mfsindy.training.devices._try_out", lambda gpu: None)
    monkeypatch.setattr("mfsindy.training.fit.Trainer", trainer)
    # With one worker, joblib stays in this process.
    cli(
        "train",
        "sweep=joblib",
        "hydra.launcher.n_jobs=1",
        "seed=0,1,2,3",
        "logger=none",
        "hydra.sweep.dir=sweep",
    )
    asked = [path.read_text() for path in sorted(Path("sweep").glob("*/error.txt"))]
    assert asked == ["cuda [0]", "cuda [1]", "cuda [2]", "cuda [0]"]
