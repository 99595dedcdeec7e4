"""Noisy observations of a benchmark system."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfsindy.data.observations import Array, Observations, Run, Samples, grid_points
from mfsindy.errors import InputError, choices
from mfsindy.systems.base import System

_SHIFT = 1 / 16  # of the last axis, for the `shifted` source


@dataclass
class Level:
    """How one fidelity level is sampled: on a grid of `shape`, or at `points` random places."""

    noise: float
    shape: list[int]
    points: int | None = None
    source: str = "exact"


def observe(system: System, levels: Sequence[Level], seed: int) -> Observations:
    """`levels` has the lowest first. Adding lower levels leaves the top level's draws unchanged."""
    runs = [
        _run(system, level, np.random.default_rng([seed, depth])) for depth, level in enumerate(levels[::-1])
    ]
    return Observations(system.axes, system.states, tuple((run,) for run in runs[::-1]))


def _run(system: System, level: Level, rng: np.random.Generator) -> Run:
    if not level.noise >= 0:
        raise InputError(f"The noise ratio must be zero or more, not {level.noise}.")
    if len(level.shape) != len(system.axes) or min(level.shape) < 1 or (level.points or 1) < 1:
        raise InputError(
            f"Expected a positive size for each of the axes {', '.join(system.axes)}, but the shape is "
            f"{level.shape} and points is {level.points}."
        )
    if level.points:
        low, high = np.transpose(system.box)
        coords = rng.uniform(low, high, (level.points, len(system.axes)))
    else:
        coords = grid_points([np.linspace(*ends, n) for ends, n in zip(system.box, level.shape)])
    clean = _source(system, level.source, coords, rng)
    # The paper's noise model: one deviation for all states, a ratio of their root mean square.
    values = clean + level.noise * np.sqrt(np.mean(clean**2)) * rng.standard_normal(clean.shape)
    return Run({name: Samples.of(coords, column) for name, column in zip(system.states, values.T)})


def _source(system: System, name: str, coords: Array, rng: np.random.Generator) -> Array:
    if name == "noise":
        return rng.standard_normal((len(coords), len(system.states)))
    if name == "shifted":
        moved = coords.copy()
        moved[:, -1] += _SHIFT * np.ptp(system.box[-1])
        return system.sources["exact"]()(moved)
    if name not in system.sources:
        known = [*system.sources, "shifted", "noise"]
        raise InputError(f"This system has no fidelity source {name!r}. {choices(name, known)}")
    return system.sources[name]()(coords)
