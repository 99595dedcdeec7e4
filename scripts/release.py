"""Discoveries timed in turn under the released code, from git, and under the present code."""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

FIRST_RELEASE, LAST_RELEASE = "a977d07", "4cc4c51"
ROOT = Path(__file__).parents[1]
FIRST = "the first in a process"


def unpack(release: str, folder: Path) -> None:
    """Write a release's code into a folder, from which it can be imported."""
    folder.mkdir(parents=True, exist_ok=True)
    archive = subprocess.run(["git", "archive", release], cwd=ROOT, check=True, capture_output=True)
    subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    shutil.copytree(folder / "conf", folder / "mfsindy" / "conf", dirs_exist_ok=True)


def timed(inputs: Mapping[str, Any], rounds: int) -> dict[str, tuple[float, float]]:
    """The median seconds of both, for tables or Hydra overrides. `FIRST` includes all the slow imports."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        unpack(FIRST_RELEASE, folder)
        payload = pickle.dumps({FIRST: next(iter(inputs.values())), **inputs})
        seconds = np.median([[_run(code, payload) for code in (folder, ROOT)] for _ in range(rounds)], 0)
    return {name: (before, now) for name, before, now in zip([FIRST, *inputs], *seconds)}


def _run(code: Path, payload: bytes) -> list[float]:
    environment = {k: v for k, v in os.environ.items() if k != "OMP_NUM_THREADS"} | {"PYTHONPATH": str(code)}
    done = subprocess.run([sys.executable, __file__], input=payload, env=environment, stdout=subprocess.PIPE)
    done.check_returncode()
    return list(map(float, done.stdout.split()))


def _main() -> None:
    import mfsindy
    from mfsindy import pipeline
    from mfsindy.config import compose, resolve

    for data in pickle.loads(sys.stdin.buffer.read()).values():  # noqa: S301 (from `timed`)
        start = time.perf_counter()
        if isinstance(data, str):
            pipeline.run(resolve(compose([data, "logger=none"])), None)
        else:
            mfsindy.discover(data)
        print(time.perf_counter() - start)


if __name__ == "__main__":
    _main()
