"""Speed as ratios to GPyTorch and PySINDy, the error of the approximate solvers, and growth with size.

Run it on an otherwise idle machine.
"""

import multiprocessing
import subprocess
import sys
import tempfile
import time
import warnings
from argparse import ArgumentParser
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import cases
import field_cases
import gpytorch
import numpy as np
import pysindy
import torch
from common import configured, simulated
from fields import SPIRAL, field
from jobs import FIRST_SEED, Job, Outcome, met, table
from peer import regression
from public_data import pde_file
from pytorch_lightning import Callback

from mfsindy import pipeline
from mfsindy.config import instantiate, structured
from mfsindy.data.observations import Observations, grid_points
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.reading.sources import read
from mfsindy.datasets import load_dataset
from mfsindy.training.fit import Training, fit_levels
from mfsindy.training.modules import GPModule
from mfsindy.training.settings import TrainerSettings


def fastest(action: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def observed(overrides: str) -> Observations:
    config = configured(overrides, FIRST_SEED)
    return load_dataset(config["dataset"], config["fidelity"], FIRST_SEED)[0]


def trained(overrides: str, *callbacks: Callback) -> GPModule:
    config = configured(overrides, FIRST_SEED)
    settings = structured(TrainerSettings, config["trainer"], "trainer")
    training = Training(
        instantiate(config["kernel"], "kernel"), instantiate(settings.optimizer, "optimizer"), settings
    )
    return fit_levels(observed(overrides), training, callbacks)[-1]


class Stopwatch(Callback):
    def __init__(self) -> None:
        self.times: list[float] = []

    def on_train_epoch_start(self, *_: Any) -> None:
        self.times.append(time.perf_counter())


class ExactModel(gpytorch.models.ExactGP):
    def __init__(self, x: torch.Tensor, y: torch.Tensor) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=x.shape[1]))

    def forward(self, x: torch.Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def gpytorch_step(overrides: str) -> float:
    samples = observed(overrides).runs[0].states["u"]
    x, y = torch.tensor(samples.coords), torch.tensor(samples.values / samples.values.std())
    model = ExactModel(x, y).double()
    model.kernel.base_kernel.lengthscale = torch.tensor([4.0, 1.8])  # near the optimum, as ours soon is
    optimizer, likelihood = (
        torch.optim.Rprop(model.parameters()),
        gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model),
    )

    def step() -> None:
        optimizer.zero_grad()
        (-likelihood(model(x), y)).backward()
        optimizer.step()

    with gpytorch.settings.fast_computations(False, False, False):
        return fastest(step)


def steps() -> None:
    rows = []
    for name, overrides, target in (
        ("41×65 grid", "", 300),
        ("2,665 scattered points", "dataset.points=2665", 3),
    ):
        stopwatch = Stopwatch()
        trained(f"{overrides} trainer.subsample=null", stopwatch)
        ours, theirs = float(np.median(np.diff(stopwatch.times))), gpytorch_step(overrides)
        rows.append(
            [
                name,
                f"{1e3 * ours:.1f}",
                f"{1e3 * theirs:.0f}",
                f"{theirs / ours:.0f}",
                target,
                met(theirs / ours >= target),
            ]
        )
    table(["One step on Burgers", "Ours (ms)", "GPyTorch exact (ms)", "Ratio", "Target", "Met"], rows)


def approximations() -> None:
    rows = []
    cases = [
        ("Burgers, 2,665 scattered points", "dataset.points=2665", "low_rank"),
        ("The same at 2% noise", "dataset.points=2665 dataset.noise=0.02", "low_rank"),
        ("`kdv_mf`", "experiment=kdv_mf", "low_rank"),
        (
            "Lorenz, 6,000 samples to t = 30",
            "dataset=lorenz dataset.shape=[6000] dataset.system.duration=30",
            "local",
        ),
    ]
    for name, overrides, solver in cases:
        surrogate = next(iter(trained(overrides).surrogates().values()))
        box = observed(overrides).runs[0].box
        points = grid_points([np.linspace(low, high, 1500 if len(box.T) == 1 else 30) for low, high in box.T])
        orders = [(0,), (1,), (2,)] if len(box.T) == 1 else [(1, 0), *((0, n) for n in range(5))]
        (exact, variance), (approximate, _) = (
            replace(surrogate, solver=s).predict(0, points, [], variances=orders) for s in ("dense", solver)
        )
        worst = max(np.max(np.abs(approximate[o] - exact[o]) / np.sqrt(variance[o])) for o in orders)
        rows.append([name, f"`{solver}`", f"{worst:.3f}", met(worst < 0.1)])
    table(["Derivative posteriors", "Solver", "Largest change, in deviations", "Below 0.1"], rows)


def discoveries() -> None:
    rows = []
    warnings.simplefilter("ignore")
    for experiment, target in (("burgers", 5), ("kdv", 5), ("kdv_mf", 40)):
        config, observations = (
            configured(f"experiment={experiment}", FIRST_SEED),
            observed(f"experiment={experiment}"),
        )

        def weak_fit(observations: Observations = observations, library: Any = config["library"]) -> None:
            pysindy.STLSQ(threshold=0.1).fit(*regression(observations, library, "weak", 0.2)[:2])

        def discover(experiment: str = experiment) -> None:
            pipeline.run(configured(f"experiment={experiment}", FIRST_SEED), None)

        ours, theirs = fastest(discover), fastest(weak_fit)
        rows.append(
            [
                f"`{experiment}`",
                f"{ours:.1f}",
                f"{theirs:.2f}",
                f"{ours / theirs:.1f}",
                target,
                met(ours / theirs <= target),
            ]
        )
    table(["A whole discovery", "Ours (s)", "One weak-form fit (s)", "Ratio", "Target", "Met"], rows)


def _with_memory(job: Callable[..., Outcome], *arguments: Any) -> Outcome:
    outcome = job(*arguments)
    # Linux only. getrusage would report the parent's peak, which a new process inherits.
    kilobytes = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return outcome | {"gigabytes": int(kilobytes) * 1024 / 1e9}


def isolated(*job: Any) -> Outcome:
    """In a process of its own, whose peak memory includes the imports and the simulated data."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, *job).result()


def growth() -> None:
    lorenz = "experiment=lorenz dataset.shape=[{}] dataset.system.duration={}"
    overrides = {
        "Lorenz, 10⁵ → 10⁶ samples": (lorenz.format(10**5, 100), lorenz.format(10**6, 1000)),
        "Scattered Burgers, 10⁴ → 10⁵ points": ("dataset.points=10000", "dataset.points=100000"),
        "Burgers grid, 10⁵ → 10⁶ values": ("dataset.shape=[250,400]", "dataset.shape=[800,1250]"),
    }
    pairs: dict[str, list[Job]] = {
        k: [(simulated, x, FIRST_SEED) for x in own] for k, own in overrides.items()
    }
    for name, text, sizes in (("vorticity", "100×128×128", (100, 128)), ("cube", "28×36×36×36", (28, 36))):
        pairs[f"`{name}` → {text}"] = [(field, name, FIRST_SEED, *own) for own in ((), sizes)]
    rows = []
    for name, jobs in pairs.items():
        small, large = (isolated(*job) for job in jobs)
        times, memory = (
            f"{small[k]:.1f} → {large[k]:.1f} (×{large[k] / small[k]:.1f})" for k in ("seconds", "gigabytes")
        )
        linear = all(large[k] <= 12 * small[k] for k in ("seconds", "gigabytes")) and large["gigabytes"] < 4
        rows.append([name, times, memory, met(small["exact"] and large["exact"]), met(linear)])
    table(["Ten times the data", "Seconds", "Peak GB", "Exact terms", "At most ×12 and 4 GB"], rows)


def _weak_fit_of(name: str) -> float:
    """Seconds, at PySINDy's default window, with cubic terms and second derivatives of all the columns."""
    if name == "spiral":
        observations = observed(SPIRAL)
    else:
        case = field_cases.FIELDS[name](np.random.default_rng(FIRST_SEED))
        observations = read([case.data], [], ReadOptions(axes=case.options["axes"].split(",")))
    library = {"degree": 3 if name == "spiral" else 2, "derivatives": 2}
    return fastest(lambda: pysindy.STLSQ().fit(*regression(observations, library, "weak", 0.05)[:2]))


def large_fields(folder: Path | None) -> None:
    warnings.simplefilter("ignore")
    rows: list[list[object]] = []
    for name, size in {"spiral": "2 × 50×64×64", "vorticity": "3 × 40×64×64", "cube": "16×20×20×20"}.items():
        o, theirs = isolated(field, name, FIRST_SEED), None if name == "cube" else _weak_fit_of(name)
        ratio = [f"{theirs:.2f}", f"{o['seconds'] / theirs:.1f}"] if theirs else ["–", "–"]
        is_quick = o["seconds"] <= (15 * theirs if theirs else 60) and o["gigabytes"] < 4
        rows.append(
            [
                f"`{name}`, {size}",
                f"{o['seconds']:.1f}",
                *ratio,
                f"{o['gigabytes']:.1f}",
                met(o["exact"]),
                met(is_quick),
            ]
        )
    if folder is not None:
        o = isolated(pde_file, str(folder / "kuramoto_sivishinky.mat"), 0, 0)
        name = "`kuramoto_sivishinky.mat`, 1024×251"
        rows.append([name, f"{o['seconds']:.1f}", "–", "–", f"{o['gigabytes']:.1f}", met(o["exact"]), "–"])
    header = ["Large field", "Seconds", "One weak-form fit (s)", "Ratio", "Peak GB", "Exact terms"]
    table([*header, "At most 15 fits or 60 s, and 4 GB"], rows)


def start_up() -> None:
    command = [sys.executable, "-X", "importtime", "-m", "mfsindy", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    print(f"`mfsindy --help` {'imports' if ' torch' in imports else 'does not import'} torch.\n")
    system = replace(cases.SYSTEMS["predators"], times=np.linspace(0, 20, 300))
    data = system.case(cases.with_white(system.path(), 0.02, np.random.default_rng(FIRST_SEED))).data
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        actions = [
            partial(subprocess.run, [sys.executable, *words], cwd=folder, capture_output=True, check=True)
            for words in (["-m", "mfsindy", "discover", "data.csv"], ["-c", "import pytorch_lightning"])
        ]
        ours, lightning = np.median([[fastest(action, 1) for action in actions] for _ in range(9)], 0)
    row = [f"{ours:.1f}", f"{lightning:.1f}", f"{ours - lightning:.1f}", met(ours - lightning <= 3)]
    table(
        ["300 rows, with the report and W&B (s)", "Importing Lightning (s)", "More (s)", "At most 3"], [row]
    )


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds kuramoto_sivishinky.mat")
    parser.add_argument(
        "parts",
        nargs="*",
        help="steps, approximations, discoveries, growth, large_fields, start_up; default: all",
    )
    options = parser.parse_args()
    parts: dict[str, Callable[[], None]] = {
        part.__name__: part for part in (steps, approximations, discoveries, growth)
    }
    parts |= {"large_fields": lambda: large_fields(options.data), "start_up": start_up}
    for name in options.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
