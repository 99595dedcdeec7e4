from importlib.resources import files
from pathlib import Path

import pytest
from helpers import OSCILLATOR, assert_law, oscillator

import mfsindy
from mfsindy import pipeline
from mfsindy.config import compose, instantiate, resolve, structured
from mfsindy.datasets import load_dataset

CHOICES = sorted(f"{path.parent.name}={path.stem}" for path in Path(files("mfsindy.conf")).glob("*/*.yaml"))


@pytest.mark.parametrize("choice", CHOICES)
def test_every_config_composes_into_valid_settings(choice):
    oscillator().to_csv("data.csv", index=False)
    config = resolve(compose([choice, *(["dataset.files=data.csv"] if choice == "dataset=file" else [])]))
    settings = structured(pipeline.Settings, config, "")
    observations, _ = load_dataset(settings.dataset, settings.fidelity, 0)
    assert len(observations.levels) == len(settings.fidelity) + 1
    assert callable(instantiate(settings.kernel, "kernel").derivative)


@pytest.mark.parametrize(
    ("overrides", "error"),
    [
        ("experiment=lorenz dataset.noise=0.05 method=paper", 0.03),
        ("experiment=burgers dataset.noise=0.02 method=paper", 0.03),
        ("experiment=burgers dataset.noise=0.02 method=paper kernel=matern", 0.03),
        ("experiment=burgers dataset.noise=0.02 method=paper kernel=rq", 0.03),
        ("experiment=burgers_mf dataset.noise=0.02 method=paper", 0.02),
        ("experiment=kdv_mf dataset.noise=0.03 method=paper", 0.16),
        ("experiment=lorenz", 0.015),
        ("experiment=burgers", 0.03),
        ("experiment=burgers_random", 0.06),
        ("experiment=kdv", 0.01),
        ("experiment=van_der_pol_mf", 0.1),
    ],
)
def test_an_experiment_finds_its_law(overrides, error):
    metrics = pipeline.run(resolve(compose([*overrides.split(), "logger=none"])), None).metrics
    assert metrics["tpr"] == 1
    assert metrics["e_2"] < error


def test_a_change_to_a_composed_config_does_not_reach_the_next():
    compose(["dataset=burgers"]).dataset.noise = 7.0
    assert compose(["dataset=burgers"]).dataset.noise == 0.1


def test_a_dataset_config_takes_every_option_of_the_command_line(cli):
    frame = oscillator().rename(columns={"t": "clock"}).assign(F=lambda f: f.clock % 1, shot=1)
    frame.to_csv("data.csv", sep=";", decimal=",", index=False)
    Path("mine/dataset").mkdir(parents=True)
    Path("mine/dataset/lab.yaml").write_text(
        "{files: data.csv, low: [data.csv], time: clock, states: [x, v], inputs: F, run: shot, decimal: ','}"
    )
    words = [
        "dataset=lab",
        "library.terms=['sin(x)']",
        "library.fix=['x_t: v=1']",
        "library.degree=1",
        "logger=none",
        "report=false",
        "hydra.run.dir=out",
    ]
    assert cli("train", "--config-dir", "mine", *words)[0] == 0
    assert_law(mfsindy.load("out"), OSCILLATOR)


def test_a_users_config_is_never_silently_shadowed(cli):
    Path("mine/kernel").mkdir(parents=True)
    Path("mine/kernel/matern.yaml").write_text("nu: 2.5")
    code, _, errors = cli("train", "--config-dir", "mine")
    assert (code, "Rename it" in errors) == (2, True)
