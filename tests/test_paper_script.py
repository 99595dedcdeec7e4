"""The quick mode of the script that reruns the paper's experiments."""

import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).parents[1] / "scripts/paper.py"


def test_quick_mode_fills_every_section_and_a_rerun_only_reads_its_cache():
    def run():
        done = subprocess.run(
            [sys.executable, SCRIPT, "--quick", "--workers", "1"], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done

    first, again = run(), run()
    assert first.stdout.count("| `method=paper` | Default |") == 10
    kdv = next(line for line in first.stdout.splitlines() if line.startswith("| 41×81 | 3% | 12.12"))
    published, default, *peers = (float(cell.split()[0]) for cell in kdv.strip("| ").split(" | ")[4:])
    assert default < min(peers) < published
    assert (again.stdout, "jobs" in first.stderr, "jobs" in again.stderr) == (first.stdout, True, False)
