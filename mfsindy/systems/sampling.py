"""Draws noisy observations of a benchmark system, with one run at each fidelity level."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfsindy.data.observations import Array, Observations, Run, Samples, grid_points
from mfsindy.errors import InputError, describe_choices
from mfsindy.systems.system import System

_SHIFT = 1 / 16  # the fraction of the last axis by which the `shifted` source is moved


@dataclass
class LevelSampling:
    """How one fidelity level is sampled: on a grid of `shape`, or at `points` random places."""

    noise: float  # its standard deviation, over the root mean square of the states
    shape: list[int]
    points: int | None = None
    source: str = "exact"  # one of the system's models, or "shifted" or "noise"


def observe(system: System, levels: Sequence[LevelSampling], seed: int) -> Observations:
    """Return samples of the system at these levels, lowest first.

    A level's draws depend on its distance from the top, so adding lower levels changes no others.
    """
    runs = [
        _sample_level(system, level, np.random.default_rng([seed, depth]))
        for depth, level in enumerate(levels[::-1])
    ]
    return Observations(system.axes, system.states, tuple((run,) for run in runs[::-1]))


def _sample_level(system: System, level: LevelSampling, rng: np.random.Generator) -> Run:
    """Return one level's run, with white normal noise."""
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
    clean = _clean_values(system, level.source, coords, rng)
    # Meng and Qiu's noise model: one deviation for all states, a ratio of their root mean square.
    values = clean + level.noise * np.sqrt(np.mean(clean**2)) * rng.standard_normal(clean.shape)
    return Run({name: Samples.of(coords, column) for name, column in zip(system.states, values.T)})


def _clean_values(system: System, name: str, coords: Array, rng: np.random.Generator) -> Array:
    """Return the named source's values (n, states) at the coordinates.

    Every system has two sources that are bad on purpose: pure `noise`, and the `shifted` solution.
    """
    if name == "noise":
        return rng.standard_normal((len(coords), len(system.states)))
    if name == "shifted":
        shifted = coords.copy()
        shifted[:, -1] += _SHIFT * np.ptp(system.box[-1])
        return system.sources["exact"]()(shifted)
    if name not in system.sources:
        known = [*system.sources, "shifted", "noise"]
        raise InputError(f"This system has no fidelity source {name!r}. {describe_choices(name, known)}")
    return system.sources[name]()(coords)
