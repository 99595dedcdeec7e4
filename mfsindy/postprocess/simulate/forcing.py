"""Draws of a result's process noise, as a force that an ODE solver can follow."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import BSpline

from mfsindy.data.observations import Array
from mfsindy.postprocess.contents import ResultContents

_PER_LENGTH = 3  # knots in a length scale; a law hardly feels a force that changes faster
_KNOTS = (100, 20_000)


def process_noise(
    result: ResultContents, times: Array, draws: int, rng: np.random.Generator
) -> Callable[[float, Array], Array] | None:
    """f(t, y) for y (unknowns, draws). It is a spline with the power of white noise at low frequencies."""
    states = [result.noise_model["states"][s] for s in result._variables.states] if result.noise_model else []
    constant, growing = (np.array([[state[key]] for state in states]) for key in ("process", "growing"))
    if not (constant.any() or growing.any()):
        return None
    if result._step:
        return lambda t, y: (
            np.hypot(constant, growing * y) * np.sqrt(result._step) * rng.standard_normal(y.shape)
        )
    count = int(np.clip(_PER_LENGTH * np.ptp(times) / result._field.shortest_length(0), *_KNOTS))
    step, m = np.ptp(times) / count, len(states)
    kicks = rng.standard_normal((count + 3, m, draws)) / np.sqrt(step)
    noise = BSpline(step * np.arange(-3, count + 4), kicks, 3)

    def force(t: float, y: Array) -> Array:
        forces = np.zeros_like(y)
        forces[-m:] = np.hypot(constant, growing * y[:m]) * noise(t - times[0])
        return forces

    return force
