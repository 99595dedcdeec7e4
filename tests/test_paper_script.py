"""The quick mode of the script that reruns the paper's experiments."""

import os
from concurrent.futures import ThreadPoolExecutor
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


def test_quick_mode_fills_its_sections_and_a_rerun_only_reads_its_cache(monkeypatch, capsys):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    # A thread in place of the worker process, which would import everything again.
    monkeypatch.setattr("jobs.ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    monkeypatch.setenv("OMP_NUM_THREADS", os.environ["OMP_NUM_THREADS"])  # the script sets it
    monkeypatch.setattr(
        "sys.argv", ["paper.py", "--quick", "--sections", "KdV. Printed", "high fidelity alone"]
    )

    def run():
        import_module("paper").main()
        return capsys.readouterr()

    first, again = run(), run()
    assert first.out.count("| `method=paper` | Default |") == 2
    kdv = next(line for line in first.out.splitlines() if line.startswith("| 41×81 | 3% | 12.12"))
    published, default, *peers = (float(cell.split()[0]) for cell in kdv.strip("| ").split(" | ")[4:])
    assert default < min(peers) < published
    assert (again.out, "jobs" in first.err, "jobs" in again.err) == (first.out, True, False)
