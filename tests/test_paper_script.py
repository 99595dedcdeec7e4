"""The quick mode of the script that reruns the paper's experiments."""

import subprocess
import sys
from importlib import import_module
from pathlib import Path

from mfsindy.config import compose, resolve

SCRIPT = Path(__file__).parents[1] / "scripts/paper.py"


def test_every_section_has_a_config_for_both_methods(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    cases = {case.section: case for case in import_module("paper").cases()}
    assert len(cases) == 10
    for case in cases.values():
        for method in ("paper", "joint"):
            config = resolve(compose(case.jobs(method, 1)[0][1].split()))
            assert (config["method"]["name"], config["dataset"]["noise"]) == (method, case.noise)


def test_quick_mode_fills_its_sections_and_a_rerun_only_reads_its_cache():
    def run():
        words = ["--quick", "--workers", "1", "--sections", "KdV. Printed", "high fidelity alone"]
        done = subprocess.run([sys.executable, SCRIPT, *words], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    first, again = run(), run()
    assert first.stdout.count("| `method=paper` | Default |") == 2
    kdv = next(line for line in first.stdout.splitlines() if line.startswith("| 41×81 | 3% | 12.12"))
    published, default, *peers = (float(cell.split()[0]) for cell in kdv.strip("| ").split(" | ")[4:])
    assert default < min(peers) < published
    assert (again.stdout, "jobs" in first.stderr, "jobs" in again.stderr) == (first.stdout, True, False)
