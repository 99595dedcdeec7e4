"""Benchmark ODEs. A system's `truth` lists its equations, and its `sources` solve it and its variants."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline

from mfsindy.data.observations import Array
from mfsindy.systems.system import Solution, System

Rates = Callable[[float, Array], Sequence[float]]


def _integrate(rates: Rates, start: Sequence[float], duration: float) -> Solution:
    """Return the solution from time 0, with an error far below any noise that is added."""
    solution = solve_ivp(rates, (0, duration), start, "DOP853", dense_output=True, rtol=1e-10, atol=1e-10).sol
    return lambda points: solution(points[:, 0]).T


def _midpoint_rule(rates: Rates, start: Sequence[float], duration: float, step: float) -> Solution:
    """Return the solution by the explicit midpoint rule, with a cubic spline between its steps."""
    times, h = np.linspace(0, duration, round(duration / step) + 1, retstep=True)
    path = [np.array(start, float)]
    for t in times[:-1]:
        halfway = path[-1] + h / 2 * np.array(rates(t, path[-1]))
        path.append(path[-1] + h * np.array(rates(t + h / 2, halfway)))
    spline = make_interp_spline(times, np.array(path))
    return lambda points: spline(points[:, 0])


@lru_cache(2)
def _lorenz_solution(duration: float) -> Solution:
    def rates(_: float, s: Array) -> list[float]:
        x, y, z = s
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    return _integrate(rates, [-8, 7, 27], duration)


def lorenz(duration: float = 10.0) -> System:
    """Return Lorenz's chaotic system, with σ = 10, ρ = 28 and β = 8/3."""
    truth = {
        "x_t": {"x": -10.0, "y": 10.0},
        "y_t": {"x": 28.0, "y": -1.0, "x*z": -1.0},
        "z_t": {"z": -8 / 3, "x*y": 1.0},
    }
    return System(
        ("t",), ("x", "y", "z"), [(0, duration)], truth, {"exact": lambda: _lorenz_solution(duration)}
    )


def van_der_pol(duration: float = 20.0, mu: float = 1.0) -> System:
    """Return the van der Pol oscillator. Its `coarse` model is the midpoint rule with a step of 0.2."""

    def rates(_: float, s: Array) -> list[float]:
        return [s[1], mu * (1 - s[0] ** 2) * s[1] - s[0]]

    sources = {
        "exact": lambda: _integrate(rates, [0.5, 0], duration),
        "coarse": lambda: _midpoint_rule(rates, [0.5, 0], duration, 0.2),
    }
    truth = {"x_t": {"v": 1.0}, "v_t": {"x": -1.0, "v": mu, "v*x**2": -mu}}
    return System(("t",), ("x", "v"), [(0, duration)], truth, sources)


def duffing(duration: float = 10.0, hardening: float = 0.5) -> System:
    """Return the Duffing oscillator, a damped spring that hardens.

    Its `linear` model lacks x³, its `undamped` model has no damping, and its `detuned` model has 5% more.
    """

    def solve(damping: float, cubic: float) -> Solution:
        return _integrate(lambda _, s: [s[1], -s[0] - damping * s[1] - cubic * s[0] ** 3], [1.5, 0], duration)

    sources = {
        "exact": lambda: solve(0.2, hardening),
        "linear": lambda: solve(0.2, 0),
        "undamped": lambda: solve(0, hardening),
        "detuned": lambda: solve(0.21, hardening),
    }
    truth = {"x_t": {"v": 1.0}, "v_t": {"x": -1.0, "v": -0.2, "x**3": -hardening}}
    return System(("t",), ("x", "v"), [(0, duration)], truth, sources)


def predator_prey(duration: float = 12.0, crowding: float = 0.1) -> System:
    """Return predators with prey that compete for food.

    In its `uncrowded` model the prey do not compete, which leaves Lotka and Volterra's equations.
    """

    def solve(c: float) -> Solution:
        def rates(_: float, s: Array) -> list[float]:
            return [s[0] * (1 - c * s[0] - 0.5 * s[1]), s[1] * (0.4 * s[0] - 0.8)]

        return _integrate(rates, [4, 0.5], duration)

    truth = {"x_t": {"x": 1.0, "x**2": -crowding, "x*y": -0.5}, "y_t": {"y": -0.8, "x*y": 0.4}}
    sources = {"exact": lambda: solve(crowding), "uncrowded": lambda: solve(0)}
    return System(("t",), ("x", "y"), [(0, duration)], truth, sources)
