"""The package as users install it, outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from helpers import heat

ROOT = Path(__file__).parents[1]
PLAIN = ["--no-deps", "--no-build-isolation"]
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


def installed(target, venv):
    """The package's files, in a new environment that borrows the dependencies."""
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    packages = next(venv.glob("lib/*/site-packages"))
    # A path entry does not bring the editable install along.
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    run(venv / "bin/python", "-m", "pip", "install", *PLAIN, "--ignore-installed", "--no-compile", target)
    paths = [*packages.glob("mfsindy/**/*.*"), *packages.glob("*/entry_points.txt")]
    return {path.relative_to(packages): path.read_bytes() for path in paths}


def test_a_wheel_and_git_install_the_same_copy_and_it_runs_from_another_folder(tmp_path):
    copy, venv = tmp_path / "source", tmp_path / "venv"
    for name in ("mfsindy", "conf"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for words in (["init"], ["add", "."], [*author, "commit", "-m", "Copy"]):
        run("git", *words, cwd=copy)
    run(sys.executable, "-m", "pip", "wheel", *PLAIN, copy)
    files = installed(next(tmp_path.glob("*.whl")), venv)
    assert files == installed(f"git+{copy.as_uri()}", tmp_path / "other")
    shutil.rmtree(copy)
    assert {path.relative_to(ROOT) for path in ROOT.glob("mfsindy/**/*.py")} <= files.keys()
    assert run(venv / "bin/python", "-c", "import mfsindy.conf as c; print(c.__file__)").startswith(str(venv))

    assert {Path("mfsindy", path.relative_to(ROOT)) for path in ROOT.glob("conf/**/*.yaml")} <= files.keys()
    run(venv / "bin/mfsindy", "train", "experiment=burgers", "hydra.run.dir=out")
    assert json.loads(Path("out/result.json").read_text())["metrics"]["tpr"] == 1
    assert Path("out/report.html").exists()

    heat().to_csv("data.csv", index=False)
    Path("my_kernels.py").write_text(KERNEL)
    Path("mine/kernel").mkdir(parents=True)
    Path("mine/kernel/mixture.yaml").write_text("_target_: my_kernels.Mixture")
    words = ["discover", "data.csv", "--set=kernel=mixture", "--config-dir=mine", "--degree=1"]
    printed = run(venv / "bin/mfsindy", *words, env=os.environ | {"PYTHONPATH": "."})
    assert "Verdict: supported" in printed
    assert next(Path().glob("outputs/*/report.html")) and next(Path().glob("outputs/*/wandb/offline-run-*"))
    assert (
        json.loads(next(Path().glob("outputs/*/result.json")).read_text())["kernel"]["name"]
        == "my_kernels.Mixture"
    )
