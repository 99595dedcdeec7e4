"""A fault of Numba's cache costs a compilation, and nothing else."""

import errno
import runpy
from pathlib import Path

import pytest

SOURCE = """
from mfsindy.likelihood.kalman.compilation import compiled

@compiled
def doubled(x):
    return 2 * x
"""


@pytest.fixture
def fresh(monkeypatch):
    """Gives the function as a new process would have it, with its cache in the working folder."""
    Path("module.py").write_text(SOURCE)
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(Path("cache").resolve()))
    return lambda: runpy.run_path("module.py")["doubled"]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"], ids=["index", "code"])
def test_a_corrupt_cache_is_compiled_anew_and_mended(fresh, suffix):
    assert fresh()(1.5) == 3
    (path,) = Path("cache").rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:40])
    assert fresh()(1.5) == 3
    again = fresh()
    assert (again(1.5), sum(again.stats.cache_hits.values())) == (3, 1)


def test_a_cache_that_cannot_be_written_is_done_without(fresh, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._open_for_write", full)
    assert fresh()(1.5) == 3
