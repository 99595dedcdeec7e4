import errno
import json
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pytest
import sympy
import yaml
from helpers import OSCILLATOR, assert_law, heat, json_law, oscillator
from scipy.io import savemat

import mfsindy

QUIET = ["--set", "logger=none", "--set", "report=false"]
pytestmark = pytest.mark.usefixtures("blank_pictures")


def test_json_is_all_that_is_printed_and_is_what_is_saved(cli):
    name = "a,b=[c] ${d} é.csv"  # all of which Hydra's grammar would choke on
    oscillator().to_csv(name, index=False)
    code, printed, errors = cli("discover", name, "--json", "--out", "${out}")
    record = json.loads(printed)
    assert (code, record) == (0, json.loads(Path("${out}/result.json").read_text()))
    assert (record["format"], record["verdict"]) == (7, "supported")
    assert json_law(record) == pytest.approx(
        {(k, sympy.Symbol(t)): c for k, v in OSCILLATOR.items() for t, c in v.items()}, rel=0.02
    )
    assert "time t; states x, v; 300 values" in errors
    assert {p.name for p in Path("${out}").iterdir()} == {
        "result.json",
        "arrays.npz",
        "config.yaml",
        "report.html",
        "checkpoints",
        "wandb",
    }
    assert yaml.safe_load(Path("${out}/config.yaml").read_text())["dataset"]["files"] == [name]


def test_the_published_method_on_files_with_a_low_level(cli):
    for name, table in {
        "high": heat(noise=0.002),
        "low": heat(noise=0.002, seed=1).eval("u = u + 0.1 * u**2"),
    }.items():
        arrays = {"t": table.t.unique(), "x": table.x.unique(), "usol": table.u.to_numpy().reshape(21, 40).T}
        savemat("high.mat", arrays) if name == "high" else np.savez("low.npz", **arrays)
    record = json.loads(
        cli("discover", "high.mat", "--low", "low.npz", "--method", "paper", "--json", *QUIET)[1]
    )
    assert record["equations"] == [
        {
            "lhs": "u_t",
            "terms": [
                {
                    "term": "u_xx",
                    "coefficient": pytest.approx(0.1, rel=0.02),
                    "std_error": None,
                    "share": 1,
                    "probability": None,
                }
            ],
        }
    ]
    assert (record["verdict"], [s["multi_fidelity"] for s in record["surrogates"]]) == (None, [False, True])


BAD_FILES = {
    "words": lambda f: f.assign(v=["slow", "fast"] * 75),
    "two rows": lambda f: f[:2],
    "constant": lambda f: f.assign(x=1.5, v=2.5),
    "all zero": lambda f: f.assign(x=0, v=0),
    "infinite": lambda f: f.assign(x=f.x.where(f.index != 7, np.inf)),
}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["discover", "missing.csv"], "no such file"),
        (["discover", "words"], "'v' holds 'slow' in line 2"),
        (["discover", "two rows"], "Too few points"),
        (["discover", "constant"], "constant"),
        (["discover", "all zero"], "constant"),
        (["discover", "infinite"], "infinite in line 9"),
        (["discover", "good", "--states", "w"], "--states names 'w'"),
        (["discover", "good", "--term", "log(x)", *QUIET], "undefined"),
        (["discover", "good", "--set", "trainer.max_step=3"], "max_step"),
        (
            ["discover", "good", "--set", "kernel=matern", "--set", "kernel.nu=0.5"],
            "only 0 times differentiable",
        ),
        (["discover", "good", "--out", "good"], "is a file"),
        (["train", "trainer.max_step=3"], "max_step"),
        (["train", "+trainer.max_step=3"], "Did you mean 'max_steps'"),
        (["train", "trainer.max_steps=many"], "whole number"),
        (["train", "experiment=lorentz"], "lorenz"),
        (["train", "kernel=matern", "kernel.nu=2"], "half-integer"),
        (["train", "dataset=file"], "files"),
        (["train", "seed=1,2"], "--multirun"),
        (["train", "fidelity=heat", "dataset=kdv"], "no fidelity source 'heat'"),
        (["gather", "."], "no results"),
    ],
)
def test_bad_input_gives_one_paragraph_and_exit_2(cli, words, message):
    BAD_FILES.get(words[1], lambda f: f)(oscillator()).to_csv(
        words[1] if words[1] in BAD_FILES else "good", index=False
    )
    code, printed, errors = cli(*words)
    assert (code, printed) == (2, "")
    assert errors.splitlines()[-1].startswith("Error: ") and message in errors.splitlines()[-1]


def test_one_constant_state_beside_others_gives_a_result():
    assert mfsindy.discover(oscillator().assign(c=0.0), states="x,v,c").equations[2].terms == ()


@pytest.mark.parametrize(
    ("words", "slow_import"),
    [(["--help"], "numpy"), (["train", "--help"], "torch"), (["discover", "missing.csv"], "torch")],
)
def test_help_and_input_errors_do_not_wait_for_slow_imports(words, slow_import):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mfsindy", *words], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "mfsindy.cli" in imported and slow_import not in imported


def test_an_ascii_terminal_still_gets_the_equations(cli):
    oscillator().rename(columns={"x": "θ"}).to_csv("data.csv", index=False)
    with Path("terminal").open("w", encoding="ascii") as terminal, redirect_stdout(terminal):
        code = cli("discover", "data.csv", *QUIET)[0]
    printed = Path("terminal").read_text()
    assert (code, printed.startswith("\\u03b8_t = ("), " +/- " in printed) == (0, True, True)


def test_an_earlier_result_is_kept_unless_asked(cli, ode_result):
    ode_result.save("out", report=False)
    heat().to_csv("heat.csv", index=False)
    assert cli("discover", "heat.csv", "--out", "out")[0] == cli("train", "hydra.run.dir=out")[0] == 2
    assert_law(mfsindy.load("out"), OSCILLATOR)
    assert cli("discover", "heat.csv", "--out", "out", "--overwrite", *QUIET)[0] == 0
    assert mfsindy.load("out").equations[0].lhs == "u_t"


def test_on_a_full_disk_the_equations_are_still_printed(cli, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    oscillator().to_csv("data.csv", index=False)
    monkeypatch.setattr("os.fsync", full)
    code, printed, errors = cli("discover", "data.csv", "--out", "out", *QUIET)
    assert (code, printed.startswith("x_t = ")) == (1, True)
    assert "Could not write to out: No space left on device" in errors
    assert not [path for path in Path("out").rglob("*") if path.is_file()]
    with pytest.raises(mfsindy.SaveError) as failure:
        mfsindy.discover(oscillator(), out="out")
    assert_law(failure.value.result, OSCILLATOR)


def test_slow_stages_report_their_progress(cli, monkeypatch):
    monkeypatch.setattr("mfsindy.progress._FIRST_LINE_SECONDS", 0)
    errors = cli("train", "dataset.shape=[11,17]", "logger=none")[2]
    assert all(
        stage in errors
        for stage in ("Training level 0: step 1", "Derivative posteriors:", "Joint fit", "Figures:")
    )


def test_a_step_gives_the_law_that_the_times_give(cli, ode_result):
    oscillator()[["x", "v"]].to_csv("data.csv", index=False)
    record = json.loads(cli("discover", "data.csv", "--dt", 12 / 149, "--json", *QUIET)[1])
    assert json_law(record) == pytest.approx(json_law(ode_result.to_dict()), rel=1e-6)
    assert np.array(record["covariance"]) == pytest.approx(ode_result.covariance, rel=1e-3)


def test_a_closed_pipe_does_not_lose_the_result(cli, monkeypatch):
    def closed(*_, **__):
        raise BrokenPipeError

    oscillator().to_csv("data.csv", index=False)
    monkeypatch.setattr("mfsindy.cli.discover.print", closed, raising=False)
    monkeypatch.setattr("sys.stdout", sys.stdout)
    assert cli("discover", "data.csv", "--out", "out", *QUIET)[0] == 1
    assert_law(mfsindy.load("out"), OSCILLATOR)
