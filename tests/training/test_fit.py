import logging
import multiprocessing
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import command, law_of, oscillator
from pytorch_lightning import LightningModule
from scipy.optimize import minimize

import mfsindy
from mfsindy.cli import main
from mfsindy.config import compose, instantiate, resolve, structured
from mfsindy.datasets import load_dataset
from mfsindy.gp.covariance import Covariance
from mfsindy.training.devices import choose_device
from mfsindy.training.fit import Training, fit_levels
from mfsindy.training.settings import TrainerSettings

QUIET = ["--set", "logger=none", "--set", "report=false"]


def trained(*overrides):
    config = resolve(compose(["dataset.shape=[11,17]", *overrides]))
    settings = structured(TrainerSettings, config["trainer"], "trainer")
    training = Training(
        instantiate(config["kernel"], "kernel"),
        instantiate(settings.optimizer, "optimizer"),
        settings,
        device=choose_device(settings.accelerator),
    )
    return fit_levels(load_dataset(config["dataset"], config["fidelity"], 0)[0], training)


@pytest.mark.parametrize(
    "overrides",
    [[], ["kernel=matern"], ["kernel=rq"], ["trainer.random_start=true", "trainer.restarts=2"]],
    ids=str,
)
def test_rprop_stops_early_at_the_optimum_that_scipy_finds(overrides):
    (module,) = trained(*overrides)
    descent = module.best_descent("u")
    (solver,) = module.solvers(descent)
    best = minimize(
        lambda p: solver.nlml(Covariance.from_parameters(module.kernel, torch.tensor(p), 2)).item(),
        descent.best,
        method="Nelder-Mead",
    )
    assert isinstance(module, LightningModule) and isinstance(module.trainer.optimizers[0], torch.optim.Rprop)
    assert min(descent.losses) - best.fun < 0.5
    assert len(descent.losses) < 100


def test_the_hyperparameters_are_those_in_the_papers_table():
    variance, time_length, space_length, noise = np.exp(
        trained("dataset.shape=[41,65]", "dataset.noise=0.02")[0].best_descent("u").best
    )
    assert [variance, time_length**2, space_length**2, noise] == pytest.approx(
        [0.493, 10.112, 2.542, 0.0004], rel=0.15
    )


def test_subsampling_trains_on_few_samples_and_conditions_on_all(caplog):
    with caplog.at_level(logging.INFO, "mfsindy"):
        (module,) = trained("dataset.points=900", "trainer.subsample=300")
    assert "on 300 of 900 values with the dense solver" in caplog.text
    assert len(module.surrogates()["u"].runs[0]) == 900


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_gives_the_cpus_answer():
    gpu, cpu = (trained("fidelity=heat", f"trainer={name}")[-1].surrogates()["u"] for name in ("gpu", "cpu"))
    assert gpu.log_parameters.is_cuda
    points = np.array([[3.0, 1.0], [5.0, -2.0]])
    assert gpu.mean(0, points) == pytest.approx(cpu.mean(0, points), abs=1e-3)


def test_a_slurm_job_with_several_tasks_trains_alone(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    monkeypatch.setenv("SLURM_JOB_NAME", "sweep")
    assert trained()[0].trainer.world_size == 1


@pytest.mark.parametrize(("how", "code"), [(signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_killed_run_resumes_to_the_same_answer(cli, how, code):
    oscillator(np.linspace(0, 12, 40)).to_csv("data.csv", index=False)
    # With no tolerance training takes every step, so the kill lands in the middle.
    words = [
        "discover",
        "data.csv",
        *QUIET,
        "--set=trainer.tolerance=0",
        "--set=trainer.max_steps=60",
        "--set=trainer.checkpoint_every=2",
        "--degree=1",
    ]

    def job():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        torch.set_num_threads(1)  # a fork has none of its parent's other threads
        main([*words, "--out", "killed"])

    process = multiprocessing.get_context("fork").Process(target=job)  # which spares it the imports
    process.start()
    while not Path("killed/checkpoints/level0.ckpt").exists() and process.is_alive():
        time.sleep(0.005)
    os.kill(process.pid, how)
    process.join()
    assert process.exitcode == code and not Path("killed/result.json").exists()

    assert "resumes from" in cli(*words, "--out", "killed")[2]
    cli(*words, "--out", "whole")
    resumed, whole = (mfsindy.load(name).to_dict() for name in ("killed", "whole"))
    assert (resumed["surrogates"], resumed["equations"]) == (whole["surrogates"], whole["equations"])


def test_another_library_runs_from_a_checkpoint_without_training(monkeypatch):
    top, low = oscillator(np.linspace(0, 12, 30)), oscillator(seed=1)
    mfsindy.discover(top, low=low, method="paper", out="first", overrides="report=false")
    expected = mfsindy.discover(top, low=low, degree=1)
    monkeypatch.setattr(
        "mfsindy.training.modules.GPModule.training_step", lambda *_: pytest.fail("it trained")
    )
    again = mfsindy.discover(top, low=low, degree=1, checkpoint="first")
    assert law_of(again) == law_of(expected)
    with pytest.raises(mfsindy.InputError, match="other data"):
        mfsindy.discover(top.assign(x=top.x + 0.01), low=low, checkpoint="first")


def test_a_corrupt_checkpoint_gives_a_clear_error_and_overwrite_starts_again(cli):
    oscillator().to_csv("data.csv", index=False)
    Path("out/checkpoints").mkdir(parents=True)
    Path("out/checkpoints/level0.ckpt").write_bytes(b"PK\x03\x04 cut short")
    code, _, errors = cli("discover", "data.csv", "--out", "out", *QUIET)
    assert (code, "damaged" in errors, "--overwrite" in errors) == (2, True, True)
    assert cli("discover", "data.csv", "--out", "out", "--overwrite", *QUIET)[0] == 0


@pytest.mark.usefixtures("undisturbed")
def test_the_same_seed_gives_the_same_result_in_another_process(cli):
    words = [
        "train",
        "experiment=burgers",
        "dataset.points=300",
        "trainer.subsample=200",
        "trainer.random_start=true",
        "library.degree=2",
        "library.derivatives=2",
        "logger=none",
        "report=false",
    ]
    assert command(*words, "hydra.run.dir=one").returncode == cli(*words, "hydra.run.dir=two")[0] == 0
    assert Path("one/result.json").read_text() == Path("two/result.json").read_text()


def test_a_strangers_checkpoint_in_the_working_folder_is_ignored(monkeypatch):
    expected = trained()[0].best_descent("u").best
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "sweep")
    torch.save(
        {"state_dict": {"other": torch.zeros(3)}, "pytorch-lightning_version": "2.6.6"}, "hpc_ckpt_1.ckpt"
    )
    assert trained()[0].best_descent("u").best == expected
