import subprocess
import sys
from pathlib import Path

import hydra
import pytest
from helpers import assert_law, oscillator

import mfsindy

UNTOUCHED = """
import logging, os, random, signal, warnings
import matplotlib, numpy as np, pytorch_lightning, threadpoolctl, torch
import mfsindy
mfsindy.discover

def state():
    return [
        dict(os.environ), os.getcwd(), torch.get_default_dtype(), torch.get_num_threads(),
        torch.is_grad_enabled(), torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.benchmark,
        torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate(), np.geterr(),
        list(logging.root.handlers), logging.root.level, logging.getLogger("pytorch_lightning").level,
        [signal.getsignal(s) for s in (signal.SIGINT, signal.SIGTERM)], list(warnings.filters),
        {p["filepath"]: p["num_threads"] for p in threadpoolctl.threadpool_info()},
    ]

t = np.linspace(0, 5, 60)
with torch.no_grad():
    before = state()
    result = mfsindy.discover(np.exp(-t), time=t)
    for old, new in zip(before, state()):
        assert old == new, (old, new)
assert result.verdict == "supported"
"""


def test_discover_leaves_no_files_settings_or_noise(tmp_path):
    done = subprocess.run([sys.executable, "-c", UNTOUCHED], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr, list(tmp_path.iterdir())) == (0, "", "", [])


@pytest.mark.parametrize("time", [oscillator().t.to_numpy(), 12 / 149], ids=["times", "a step"])
def test_a_plain_array_with_its_times(time):
    result = mfsindy.discover(oscillator()[["x", "v"]].to_numpy(), time=time, states="x,q", method="paper")
    assert_law(result, {"x_t": {"q": 1}, "q_t": {"x": -2, "q": -0.3}})


def test_it_runs_inside_a_users_own_hydra_application():
    Path("mine.yaml").write_text("answer: 42")
    with hydra.initialize_config_dir(str(Path.cwd()), version_base="1.3"):
        assert mfsindy.discover(oscillator(), method="paper").equations
        assert hydra.compose("mine").answer == 42


def test_a_mistyped_argument_is_named():
    with pytest.raises(mfsindy.InputError, match="degre"):
        mfsindy.discover(oscillator(), degre=2)


def test_data_in_memory_is_recorded_by_its_type_alone():
    columns = oscillator().to_dict("list")
    columns["x"][3] = float("nan")
    mfsindy.discover(columns, terms=("sin(x)",), method="paper", out="out", overrides="report=false")
    assert mfsindy.load("out").provenance["config"]["dataset"]["files"] == "<dict>"
