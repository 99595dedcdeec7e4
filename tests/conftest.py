import gc
import io
import logging
import os
from dataclasses import replace
from unittest.mock import patch

# Before NumPy and torch load: the test workers already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Workers inherit these. glibc would hand every large array back to the system, and fault it in again.
os.environ.update(MALLOC_MMAP_THRESHOLD_=str(2**25), MALLOC_TRIM_THRESHOLD_=str(2**30))
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")

import numpy as np
import PIL.Image
import pytest
from helpers import enzyme, heat, oscillator
from hypothesis import settings

import mfsindy
from mfsindy.cli import main
from mfsindy.datasets import load_dataset

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--disturb", type=int, metavar="SEED", help="change the last digits of all samples")


@pytest.fixture(scope="session", autouse=True)
def disturbed(request):
    """With --disturb, a test that hangs on round-off is likely to fail. Equal values stay equal."""
    if (seed := request.config.getoption("disturb")) is None:
        yield
        return

    def nudged(samples):
        change = 1e-12 * np.sin(np.frexp(samples.values)[0] * (1e6 + seed))
        return replace(samples, values=samples.values * (1 + change))

    def load(*arguments):
        observations, truth = load_dataset(*arguments)
        return observations.mapped(lambda run: run.mapped(nudged)), truth

    with patch("mfsindy.pipeline.load_dataset", load):
        yield


@pytest.fixture
def undisturbed(monkeypatch):
    """For a test whose data must be those of a stored checkpoint or of another process, bit for bit."""
    monkeypatch.setattr("mfsindy.pipeline.load_dataset", load_dataset)


def pytest_collection_finish():
    # The collector would walk torch's and SymPy's million objects again and again.
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def blank_pictures(monkeypatch):
    """Figures are still composed, but not laid out or rendered, for tests that never look at one."""
    pixel = io.BytesIO()
    PIL.Image.new("L", (1, 1)).save(pixel, "PNG")
    monkeypatch.setattr("mfsindy.report.figures.as_png", lambda figure: pixel.getvalue())


@pytest.fixture
def cli(capfd):
    """Runs `mfsindy` in this process, and gives its exit code, standard output and standard error."""
    logger = logging.getLogger("mfsindy")

    def run(*words):
        try:
            main([str(word) for word in words])
            code = 0
        except SystemExit as stop:
            code = stop.code
        return code, *capfd.readouterr()

    yield run
    logger.handlers.clear()
    logger.setLevel(logging.NOTSET)
    logger.propagate = True


@pytest.fixture(scope="session")
def ode_result():
    return mfsindy.discover(oscillator())


@pytest.fixture(scope="session")
def enzyme_result():
    return mfsindy.discover(enzyme(), equations=["S_t = -V*S/(K + S)", "P_t = V*S/(K + S)"], params="V,K")


@pytest.fixture(scope="session")
def pde_result():
    return mfsindy.discover(heat())
