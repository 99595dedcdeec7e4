import re
import subprocess
import sys
import threading
import tomllib
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import packages_distributions
from pathlib import Path

import hydra
import pytest
import torch
from helpers import assert_law, oscillator
from hydra.core.utils import JobRuntime
from hydra.version import VersionBase
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

import mfsindy
from mfsindy.training.modules import GPModule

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


@pytest.mark.parametrize("base", ["1.2", None], ids=["set", "not set"])
def test_hydras_version_base_and_job_name_stay_as_they_were(monkeypatch, base):
    monkeypatch.setattr(
        VersionBase.instance(), "version_base", Version(base) if base else hydra.version._UNSPECIFIED_
    )
    before = hydra.version.getbase(), JobRuntime().get("name")
    mfsindy.discover(oscillator(), method="paper", overrides="trainer.max_steps=3")
    assert (hydra.version.getbase(), JobRuntime().get("name")) == before


def test_two_threads_at_once_leave_torch_as_it_was(monkeypatch):
    """The second starts while the first is training, and would end after it."""
    before, step = (torch.cuda.is_available, torch.get_default_dtype()), GPModule.training_step
    training = [threading.Event(), threading.Event()]

    def announced(module, *arguments):
        training[module.seed].set()
        if module.seed == 0 and module.global_step == 0:
            training[1].wait(1)
        elif module.seed == 1:
            first.result()
        return step(module, *arguments)

    monkeypatch.setattr(GPModule, "training_step", announced)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(mfsindy.discover, oscillator(), method="paper", seed=0)
        assert training[0].wait(60)
        second = pool.submit(mfsindy.discover, oscillator(), method="paper", seed=1)
    assert first.result().equations == second.result().equations
    assert (torch.cuda.is_available, torch.get_default_dtype()) == before


def test_every_imported_package_is_declared():
    root = Path(__file__).parents[1]
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    needed = [*project["dependencies"], *project["optional-dependencies"]["sbml"]]
    declared = {canonicalize_name(Requirement(text).name) for text in needed}
    owners = packages_distributions()
    for path in root.glob("mfsindy/**/*.py"):
        for name in re.findall(
            r"^ *(?:from (\w+)[.\w]* import|import (\w+))", path.read_text(), re.MULTILINE
        ):
            if (package := "".join(name)) not in {*sys.stdlib_module_names, "mfsindy"}:
                assert declared & set(map(canonicalize_name, owners[package])), (path, package)
    assert mfsindy.__version__ == "0.2.0"
