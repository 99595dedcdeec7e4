import json
import multiprocessing
import os
import shutil
import signal
from pathlib import Path

import pytest
from helpers import oscillator, wandb_records

import mfsindy
from mfsindy.training.settings import LoggerSettings
from mfsindy.training.tracking import Tracker

OFFLINE = LoggerSettings("offline", "mfsindy", None, None, None, [])
pytestmark = pytest.mark.usefixtures("blank_pictures")


def test_one_offline_run_holds_everything(cli):
    assert cli("train", "experiment=burgers_heat_mf", "dataset.shape=[21,17]", "hydra.run.dir=out")[0] == 0
    (run,) = Path("out/wandb").glob("offline-run-*")
    records, result = wandb_records(run), mfsindy.load("out")
    history = [
        {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in r.history.item}
        for r in records
    ]
    last = {key: value for row in history for key, value in row.items()}

    assert last["metrics/e_2"] == result.metrics["e_2"]
    assert last["equations_text"] == str(result.equations[0])
    low = result.to_dict()["surrogates"][0]
    assert last["hyperparameters/level0/u/length_x"] == low["hyperparameters"]["length_x"]
    assert [row["train/level0/nlml_u"] for row in history if "train/level0/nlml_u" in row] == low["losses"]
    assert "train/level1/nlml_u" in last
    table = json.loads(next(run.glob("files/media/table/coefficients*")).read_text())
    assert table["data"] == result.to_frame().to_numpy().tolist()
    pictures = {path.name.partition("_")[0] for path in run.glob("files/media/images/figures/*.png")}
    assert pictures == {"fit", "derivatives", "residuals", "simulation", "levels", "training"}
    assert any(record.HasField("exit") for record in records)


@pytest.mark.parametrize(
    "broken", ["wandb.init", "wandb.Table", "pytorch_lightning.loggers.WandbLogger.log_metrics"]
)
def test_a_failure_of_wandb_costs_nothing_else(cli, monkeypatch, broken):
    def fail(*_, **__):
        raise RuntimeError("the service is down")

    monkeypatch.setattr(broken, fail)
    oscillator().to_csv("data.csv", index=False)
    code, printed, errors = cli("discover", "data.csv", "--out", "out", "--set", "report=false")
    assert (code, "x_t = " in printed, errors.count("W&B failed")) == (0, True, 1)
    assert mfsindy.load("out").verdict == "supported"


def test_one_override_asks_for_an_online_run(cli, monkeypatch):
    modes = []

    def refuse(**options):
        modes.append(options["mode"])
        raise ConnectionError("tests stay offline")

    monkeypatch.setattr("wandb.init", refuse)
    cli("train", "dataset.shape=[11,17]", "method=paper", "report=false", "logger.mode=online")
    assert modes == ["online"]


SMALL = ["dataset.shape=[11,17]", "method=paper", "report=false", "hydra.run.dir=out"]


@pytest.mark.parametrize("mode", ["offline", "online"])
def test_wandb_mode_disabled_is_obeyed(cli, monkeypatch, mode):
    started = []
    monkeypatch.setenv("WANDB_MODE", "disabled")
    monkeypatch.setattr("wandb.init", lambda **options: started.append(options))
    code = cli("train", *SMALL, f"logger.mode={mode}")[0]
    assert (code, started, Path("out/wandb").exists()) == (0, [], False)


def test_a_copied_offline_run_holds_its_tables_and_nothing_of_the_machine(cli):
    assert cli("train", *SMALL)[0] == 0
    frame = mfsindy.load("out").to_frame()
    (original,) = Path("out/wandb").glob("offline-run-*")
    wandb_records(original)  # waits until it is written
    run = Path(shutil.copytree(original, "copy", symlinks=True))
    shutil.rmtree("out")
    records = wandb_records(run)
    logged = {
        ".".join(i.nested_key) or i.key: json.loads(i.value_json) for r in records for i in r.history.item
    }
    tables = {
        key: json.loads((run / "files" / logged[f"{key}.path"]).read_text())
        for key in ("equations", "coefficients")
    }
    assert [row[:3] for row in tables["coefficients"]["data"]] == frame.iloc[:, :3].to_numpy().tolist()
    assert tables["equations"]["data"][0][0] == "u_t"
    assert not any("artifact" in key for key in logged) and not any(r.HasField("artifact") for r in records)
    assert str(Path.cwd()) not in str(records)
    assert [path.name for path in (run / "files").iterdir()] == ["media"]
    assert [r.run.host for r in records if r.HasField("run")] == [""]


def test_a_process_of_its_own_keeps_the_same_run_beside_a_users_modules(ode_result):
    for name in ("signal", "random"):
        Path(f"{name}.py").write_text("raise SystemExit('a script of the user')")
    with Tracker(OFFLINE, {"seed": 3}, Path("out"), in_subprocess=True) as tracker:
        tracker.log_metrics({"loss": 1.5})
        tracker.log_result(ode_result, [])
    (run,) = Path("out/wandb").glob("offline-run-*")
    logged = {i.key or i.nested_key[0]: i.value_json for r in wandb_records(run) for i in r.history.item}
    assert (logged["loss"], logged["verdict"]) == ("1.5", '"supported"')
    assert float(logged["probability"]) == ode_result.probability
    table = json.loads(next(run.glob("files/media/table/coefficients*")).read_text())
    assert table["data"] == ode_result.to_frame().to_numpy().tolist()


def test_the_end_of_that_process_costs_one_warning(caplog):
    before = set(multiprocessing.active_children())
    tracker = Tracker(OFFLINE, {}, Path("out"), in_subprocess=True)
    (process,) = set(multiprocessing.active_children()) - before
    process.kill()
    process.join()
    with tracker:
        tracker.log_metrics({"loss": 1.5})
    assert caplog.text.count("W&B failed") == 1


def test_a_process_that_hangs_costs_one_warning_and_is_ended(caplog, monkeypatch):
    monkeypatch.setattr("mfsindy.training.tracking.FINISH_TIMEOUT", 0.2)
    before = set(multiprocessing.active_children())
    tracker = Tracker(OFFLINE, {}, Path("out"), in_subprocess=True)
    (process,) = set(multiprocessing.active_children()) - before
    os.kill(process.pid, signal.SIGSTOP)
    with tracker:
        for _ in range(3):  # more than a pipe holds
            tracker.log_metrics({"loss" * 100_000: 1.5})
    process.join(10)
    assert (caplog.text.count("did not finish within"), process.is_alive()) == (1, False)
