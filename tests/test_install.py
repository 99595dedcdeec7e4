"""The package as users install it, outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from helpers import oscillator

ROOT = Path(__file__).parents[1]
KERNEL = """
from mfsindy.gp.kernels import Kernel, SquaredExponential

class Mixture(Kernel):
    def derivative(self, r, n):
        se = SquaredExponential()
        return 0.5 * se.derivative(r, n) + 0.5 * se.derivative(r / 2, n) / 2**n
"""


def run(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_from_another_folder(source, tmp_path):
    copy, venv = tmp_path / "source", tmp_path / "venv"
    for name in ("mfsindy", "conf"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", copy)
        target = next(tmp_path.glob("*.whl"))
    else:
        for words in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "Copy"],
        ):
            run("git", *words, cwd=copy)
        target = f"git+{copy.as_uri()}"
    # The new environment borrows the dependencies. A path entry does not bring the editable install along.
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    (next(venv.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    run(
        venv / "bin/python",
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--ignore-installed",
        target,
    )
    shutil.rmtree(copy)
    assert run(venv / "bin/python", "-c", "import mfsindy.conf as c; print(c.__file__)").startswith(str(venv))

    experiment = {"wheel": "burgers_few", "git": "burgers"}[source]
    run(venv / "bin/mfsindy", "train", f"experiment={experiment}", "hydra.run.dir=out")
    assert json.loads(Path("out/result.json").read_text())["metrics"]["tpr"] == 1
    assert Path("out/report.html").exists()

    oscillator().to_csv("data.csv", index=False)
    Path("my_kernels.py").write_text(KERNEL)
    for name, text in {
        "dataset/lab": "files: data.csv",
        "kernel/mixture": "_target_: my_kernels.Mixture",
    }.items():
        Path("mine", name).parent.mkdir(parents=True)
        Path("mine", f"{name}.yaml").write_text(text)
    words = {
        "wheel": ["train", "dataset=lab", "kernel=mixture", "logger=none"],
        "git": ["discover", "data.csv", "--set", "kernel=mixture", "--set", "logger=none"],
    }
    printed = run(
        venv / "bin/mfsindy", *words[source], "--config-dir", "mine", env=os.environ | {"PYTHONPATH": "."}
    )
    assert "Verdict: supported" in printed
    assert (
        json.loads(next(Path().glob("outputs/*/result.json")).read_text())["kernel"]["name"]
        == "my_kernels.Mixture"
    )
