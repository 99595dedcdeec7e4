"""Draws of a result's process noise, as a force that an ODE solver can follow.

Process noise is white noise in the law itself, with the strength √(a² + (b·x)²) for a state x. A solver
cannot follow white noise. A cubic spline with knots h apart and independent N(0, 1/h) coefficients stands in
for it, which has the same power at low frequencies.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import BSpline

from mfsindy.data.observations import Array
from mfsindy.postprocess.contents import ResultContents

_KNOTS_PER_LENGTH = 3  # in a length scale; a law hardly feels a force that changes faster
_MIN_KNOTS, _MAX_KNOTS = 100, 20_000


def draw_process_noise(
    result: ResultContents, times: Array, draws: int, rng: np.random.Generator
) -> Callable[[float, Array], Array] | None:
    """Return the force f(t, y) for y (state vector, draws), or None if the result has no process noise."""
    if not result.noise_model:
        return None
    by_state = [result.noise_model["states"][state] for state in result._variables.states]
    a = np.array([[noise["process"]] for noise in by_state])
    b = np.array([[noise["growing"]] for noise in by_state])
    if not (a.any() or b.any()):
        return None
    if result._step:  # a map takes a new draw at each step
        return lambda t, y: np.hypot(a, b * y) * np.sqrt(result._step) * rng.standard_normal(y.shape)
    wanted = _KNOTS_PER_LENGTH * np.ptp(times) / result._field.shortest_length(0)
    intervals = int(np.clip(wanted, _MIN_KNOTS, _MAX_KNOTS))
    h = np.ptp(times) / intervals
    states = len(by_state)
    coefficients = rng.standard_normal((intervals + 3, states, draws)) / np.sqrt(h)
    spline = BSpline(h * np.arange(-3, intervals + 4), coefficients, 3)

    def force(t: float, y: Array) -> Array:
        forces = np.zeros_like(y)  # in second order, only the rates of the states are driven
        forces[-states:] = np.hypot(a, b * y[:states]) * spline(t - times[0])
        return forces

    return force
