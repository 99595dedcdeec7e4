import json
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml
from helpers import oscillator, wandb_records
from joblib.externals.loky import get_reusable_executor

from mfsindy.cli.workers import worker_threads
from mfsindy.postprocess.store.files import as_csv

SMALL = ["experiment=burgers", "dataset.shape=[21,33]", "method=paper", "report=false"]
QUIET = [*SMALL, "logger=none", "hydra.sweep.dir=sweep"]
pytestmark = pytest.mark.usefixtures("blank_pictures")


def records(folder="sweep"):
    return [json.loads(path.read_text()) for path in sorted(Path(folder).glob("*/result.json"))]


def test_a_sweep_survives_a_failure_skips_what_is_done_and_is_gathered(cli):
    code, _, errors = cli("train", "-m", *SMALL, "dataset.noise=-1,0.02", "seed=0,1")
    assert (code, errors.count(" failed: ")) == (2, 2)
    runs = [
        next(r.run for r in wandb_records(run) if r.HasField("run"))
        for run in Path().glob("multirun/burgers/*/wandb/offline-run-*")
    ]
    assert [run.run_group for run in runs] == ["burgers"] * 2

    code, _, errors = cli("train", *SMALL, "dataset.noise=0.02,0.1", "seed=0,1", "logger=none", "-m")
    assert (code, errors.count("Skipping"), errors.count("Saved in")) == (0, 2, 2)

    code, printed, _ = cli("gather", "multirun/burgers")
    table = pd.read_csv("multirun/burgers/sweep.csv")
    assert (code, table.status.value_counts().to_dict()) == (0, {"done": 4, "failed": 2})
    assert list(table)[:3] == ["job", "seed", "dataset.noise"]
    assert sorted(table.e_2.dropna()) == pytest.approx(
        sorted(r["metrics"]["e_2"] for r in records("multirun/burgers"))
    )
    assert [line.split()[:2] for line in printed.splitlines()[1:]] == [["0.02", "2"], ["0.1", "2"]]
    assert Path("multirun/burgers/sweep.png").read_bytes().startswith(b"\x89PNG")


def test_the_objective_prefers_the_true_terms_without_knowing_them(cli):
    oscillator().to_csv("data.csv", index=False)
    words = [
        "dataset=file",
        "dataset.files=data.csv",
        "method=paper",
        "method.stwls.eta=0,0.003,0.3",
        "logger=none",
        "report=false",
    ]
    assert cli("train", "-m", *words, "hydra.sweep.dir=sweep")[0] == 0
    best = min(records(), key=lambda record: record["objective"])
    assert (best["metrics"], [len(e["terms"]) for e in best["equations"]]) == (None, [1, 2])


def test_a_spreadsheet_gets_no_formulas():
    assert as_csv(pd.DataFrame({"file": ["=cmd()", "a.csv"], "x": [-1.5, 2]})).splitlines()[1:] == [
        "'=cmd(),-1.5",
        "a.csv,2.0",
    ]


@pytest.mark.parametrize(
    ("launcher", "threads"),
    [({}, None), ({"n_jobs": -1}, 1), ({"n_jobs": 2}, 4), ({"n_jobs": 20}, 1), ({"cpus_per_task": 2}, 2)],
)
def test_workers_share_the_cores(launcher, threads):
    assert worker_threads(launcher, 8) == threads


@pytest.fixture
def ascii_workers(monkeypatch):
    """joblib's workers start afresh, on an ASCII console and with no limit on their threads."""
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    monkeypatch.delenv("OMP_NUM_THREADS")
    get_reusable_executor().shutdown()
    yield
    get_reusable_executor().shutdown()


def test_joblibs_workers_share_the_threads_and_a_trial_that_was_drawn_twice(ascii_workers, cli):
    """One test, so that both sweeps use the same two workers, which take seconds to import Lightning."""
    code, printed, errors = cli("train", "sweep=joblib", "hydra.launcher.n_jobs=2", "seed=0,1", *QUIET)
    threads = max(1, len(os.sched_getaffinity(0)) // 2)
    assert (code, len(records()), errors.count(f"uses {threads} of the machine's threads")) == (0, 2, 2), (
        errors
    )

    oscillator().rename(columns={"x": "θ"}).to_csv("data.csv", index=False)
    shutil.rmtree("sweep")
    study = ["sweep=optuna", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweeper.n_trials=2"]
    fixed = ["kernel=se", "method.stwls.eta=0.01", "dataset=file", "dataset.files=data.csv", *QUIET[2:]]
    code, printed, errors = cli("train", *study, *fixed)
    assert (code, errors.count("Saved in"), errors.count("Skipping")) == (0, 1, 1), errors
    assert (records()[0]["equations"][0]["lhs"], "\\u03b8_t = " in printed) == ("θ_t", True)


def test_a_gathered_sweep_has_the_probabilities_of_the_laws(cli, ode_result):
    ode_result.save("sweep/0", report=False)
    (record,) = records("sweep")
    Path("sweep/0/result.json").write_text(json.dumps(record | {"objective": 1.0, "probability": 0.625}))
    assert "0.625" in cli("gather", "sweep")[1]
    assert pd.read_csv("sweep/sweep.csv").probability.tolist() == [0.625]


def test_the_optuna_sweeper_outlives_a_failed_trial_and_reports_the_lowest_objective(cli):
    study = ["hydra.sweeper.n_trials=5", "hydra.sweeper.storage=sqlite:///study.db"]
    code, printed, errors = cli(
        "train", "sweep=optuna", *study, "+hydra.sweeper.params.seed='choice(-1,0)'", *QUIET
    )
    assert (code, "The seed must be zero or more" in errors) == (0, True), errors
    best = yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())
    assert best["best_value"] == min(record["objective"] for record in records())
    assert f"kernel={best['best_params']['kernel']} " in printed.splitlines()[-1]


def test_optuna_runs_as_many_trials_at_once_as_joblib_has_workers(cli):
    def at_once(*words):
        return yaml.safe_load(
            cli("train", "sweep=optuna", *words, "--cfg=hydra", "-phydra.sweeper", "--resolve")[1]
        )["n_jobs"]

    assert at_once() == 1
    assert at_once("hydra/launcher=joblib") == len(os.sched_getaffinity(0))
    assert at_once("hydra/launcher=joblib", "hydra.launcher.n_jobs=5") == 5


@pytest.mark.parametrize("storage", ["null", "sqlite:///study.db"])
def test_a_study_whose_trials_all_fail_says_why(cli, storage):
    study = ["sweep=optuna", "hydra.sweeper.n_trials=2", f"hydra.sweeper.storage={storage}"]
    code, _, errors = cli("train", *study, "seed=-1", *QUIET)
    assert (code, errors.count("failed: The seed must be zero or more")) == (2, 2)
    assert errors.splitlines()[-1].startswith("Error: Every trial of the study failed")


def test_a_rerun_skips_a_job_of_a_release_with_fewer_keys_and_draws_its_missing_report(cli):
    words = [
        "train",
        "-m",
        "dataset=file",
        "dataset.files=[data.csv]",
        "dataset.low=[low.csv]",
        "logger=none",
        "hydra.sweep.dir=sweep",
    ]
    shutil.copytree(Path(__file__).parents[1] / "fixtures/format1", "sweep/old")
    code, _, errors = cli(*words, "library.terms=['sin(x)']", "hydra.sweep.subdir=old")
    assert (code, "Skipping old" in errors, Path("sweep/old/report.html").exists()) == (0, True, True), errors


def test_the_command_line_of_the_wandb_sweep_logs_its_metric(cli):
    sweep = yaml.safe_load((Path(__file__).parents[2] / "scripts/wandb_sweep.yaml").read_text())
    chosen = [
        f"{name}={spec.get('values', [spec.get('min')])[-1]}" for name, spec in sweep["parameters"].items()
    ]
    environment, program, *words, parameters = sweep["command"]
    assert (environment, program, parameters) == ("${env}", "mfsindy", "${args_no_hyphens}")
    assert cli(*words, *chosen, "logger.mode=offline", "report=false", "hydra.run.dir=out")[0] == 0
    keys = {
        item.key or item.nested_key[0]
        for r in wandb_records(next(Path().glob("out/wandb/offline-run-*")))
        for item in r.history.item
    }
    assert sweep["metric"]["name"] in keys
