"""Simulated experiments with known laws: noise as instruments make it, and data that is awkward otherwise."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sympy
from scipy.integrate import solve_ivp
from scipy.signal import cont2discrete, lfilter

from mfsindy.data.observations import Array
from mfsindy.systems.system import Truth

Generator = np.random.Generator


@dataclass(frozen=True)
class Case:
    data: Any
    truth: Truth
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class System:
    """The right-hand sides are this file's own text, or a benchmark file's."""

    sides: Mapping[str, str]
    start: Sequence[float]
    times: Array

    @property
    def expressions(self) -> list[sympy.Expr]:
        names = {name: sympy.Symbol(name) for name in self.sides}
        return [sympy.sympify(side, names).expand() for side in self.sides.values()]

    @property
    def truth(self) -> Truth:
        return {
            f"{name}_t": {str(term): float(c) for term, c in side.as_coefficients_dict().items()}
            for name, side in zip(self.sides, self.expressions)
        }

    def rates(self) -> Callable[[Array], Array]:
        function = sympy.lambdify([list(map(sympy.Symbol, self.sides))], self.expressions)
        return lambda y: np.array(function(y))

    def path(self, method: str = "LSODA") -> Array:
        """(times, states), from time zero."""
        rates, span = self.rates(), (0, self.times[-1])
        return solve_ivp(
            lambda _, y: rates(y), span, self.start, method, self.times, rtol=1e-10, atol=1e-16
        ).y.T

    def kicked(self, rng: Generator, size: float = 0.03, substeps: int = 10) -> Array:
        """With process noise in proportion to each state."""
        rates, y, h = self.rates(), np.array(self.start, float), (self.times[1] - self.times[0]) / substeps
        path = [y]
        for kick in size * np.sqrt(h) * rng.standard_normal((substeps * (len(self.times) - 1), len(y))):
            path.append(y := y + kick * y + h * rates(y + h / 2 * rates(y)))
        return np.array(path[::substeps])

    def case(self, values: Array, **options: Any) -> Case:
        frame = pd.DataFrame({"t": self.times, **dict(zip(self.sides, values.T))})
        return Case(frame, self.truth, options)


SYSTEMS = {
    "predators": System({"a": "1.1*a - 0.4*a*b", "b": "0.1*a*b - 0.4*b"}, [10, 8], np.linspace(0, 30, 900)),
    "oscillator": System({"x": "v", "v": "-2*x - 0.2*v"}, [2, 0], np.linspace(0, 25, 900)),
    "van_der_pol": System({"x": "v", "v": "1.5*v - x - 1.5*x**2*v"}, [0.3, 0], np.linspace(0, 30, 900)),
    "lorenz": System(
        {"x": "10*y - 10*x", "y": "28*x - y - x*z", "z": "x*y - 8*z/3"}, [-8, 7, 27], np.linspace(0, 9, 900)
    ),
}
_SHORT = np.linspace(0, 11, 2)
# Over a period or two, several of these are close to a linear law.
SHORT_RUNS = {
    "oscillator": System({"x": "y", "y": "-x - 0.2*y"}, [1.5, 0], _SHORT),
    "duffing": System({"x": "y", "y": "-x - 0.3*y - 0.8*x**3"}, [1.5, 0], _SHORT),
    "van_der_pol": System({"x": "y", "y": "-x + y - x**2*y"}, [2, 0], _SHORT),
    "rayleigh": System({"x": "y", "y": "-x + 0.8*y - 0.5*y**3"}, [0.8, 0], _SHORT),
    "saturating": System({"x": "0.4*x - y - 0.4*x**3", "y": "x - 0.3*y**3"}, [0.6, 0], _SHORT),
    "fitzhugh_nagumo": System({"x": "x - x**3/3 - y", "y": "0.4*x"}, [1.5, 0], _SHORT),
    "predators": System({"x": "x - 0.5*x*y", "y": "0.4*x*y - 0.8*y"}, [4, 1], _SHORT),
    "brusselator": System({"x": "1 - 3.2*x + x**2*y", "y": "2.2*x - x**2*y"}, [1.6, 1], _SHORT),
}
NOISES = ("white", "filtered", "smooth", "drift", "relative", "heavy", "rounded", "process")


def with_white(path: Array, share: float, rng: Generator) -> Array:
    return path + share * path.std(0) * rng.standard_normal(path.shape)


def _autoregressive(shape: tuple[int, ...], correlation: float, rng: Generator) -> Array:
    shocks = rng.standard_normal(shape)
    shocks[1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], shocks, axis=0)


def noisy(system: System, kind: str, rng: Generator) -> Case:
    y = system.path()
    size, white = y.std(0), rng.standard_normal(y.shape)
    kinds: dict[str, Callable[[], Array]] = {
        "white": lambda: y + 0.05 * size * white,
        "filtered": lambda: y + 0.05 * size * _autoregressive(y.shape, 0.5, rng),
        "smooth": lambda: y + 0.05 * size * _autoregressive(y.shape, 0.9, rng),
        "drift": lambda: y + size * (0.02 * white + 0.03 * _autoregressive(y.shape, 0.995, rng)),
        "relative": lambda: y + 0.1 * y * white,
        "heavy": lambda: y + 0.03 * size * rng.standard_t(2.5, y.shape),
        "rounded": lambda: 0.15 * size * np.round(y / (0.15 * size) + white / 30),
        "process": lambda: system.kicked(rng) + 0.02 * size * white,
    }
    return system.case(kinds[kind]())


def decay(rng: Generator) -> Case:
    system = System({"c": "-0.5*c"}, [10], np.linspace(0, 14, 100))
    return system.case(rng.normal(1, 0.05, (100, 1)) * system.path())


def epidemics(rng: Generator) -> Case:
    sides = {"S": "-4e-5*S*I", "I": "4e-5*S*I - 0.1*I", "R": "0.1*I"}
    starts = [9990, 10, 0], [6000, 100, 2000], [13000, 30, 500]
    systems = [System(sides, start, np.arange(101.0)) for start in starts]
    runs = [s.case(np.round(rng.normal(1, 0.05, (101, 3)) * s.path())).data for s in systems]
    return Case(runs, systems[0].truth)


def _lag(rate: float, gain: float, u: Array, noise: float, rng: Generator) -> Case:
    """A first-order lag under an input that is held for a tenth of a time unit."""
    numerator, denominator, step = cont2discrete(([gain], [1, rate]), 0.1)
    x = with_white(lfilter(numerator[0], denominator, u), noise, rng)
    frame = pd.DataFrame({"t": step * np.arange(len(u)), "x": x, "u": u})
    return Case(frame, {"x_t": {"x": -rate, "u": gain}}, {"inputs": "u"})


def set_points(rng: Generator) -> Case:
    return _lag(0.4, 0.8, rng.uniform(0, 2, 20).repeat(75), 0.05, rng)


def on_off(rng: Generator) -> Case:
    return _lag(0.3, 0.3, np.tile(np.repeat([0.0, 1.0], [120, 180]), 3), 0.01, rng)


def kelvin_rod(rng: Generator) -> Case:
    t, x, k = np.linspace(0, 4, 21), np.linspace(0, 2 * np.pi, 40), np.arange(1, 4)[:, None]
    u = np.exp(-(0.3 + 0.1 * k**2) * t).T @ np.sin(k * (x + 1))
    return Case({"t": t, "x": x, "u": rng.normal(300 + u, 0.02)}, {"u_t": {"u_xx": 0.1, "u": -0.3, "1": 90}})


def cooling_cup(rng: Generator) -> Case:
    """Kelvin in half degrees against Unix time. Only the room and the first reading are random."""
    seconds, room = 10.0 * np.arange(500), rng.uniform(294, 296)
    kelvin = room + rng.uniform(58, 62) * np.exp(-seconds / 900)
    frame = pd.DataFrame({"t": 1.7e9 + seconds, "K": np.round(2 * kelvin) / 2})
    return Case(frame, {"K_t": {"1": room / 900, "K": -1 / 900}})


def stiff_reactions(rng: Generator) -> Case:
    """Robertson's kinetics without noise, over nine decades of time that start at random."""
    sides = {"A": "1e4*B*C - 0.04*A", "B": "0.04*A - 1e4*B*C - 3e7*B**2", "C": "3e7*B**2"}
    system = System(sides, [1, 0, 0], np.logspace(-5, 4, 300) * rng.uniform(0.5, 2))
    return system.case(system.path("Radau"), degree=2)


def huge_candidate(rng: Generator) -> Case:
    system = System({"x": "200*v", "v": "-0.01*x - 0.3*v"}, [400, 0], np.linspace(0, 12, 200))
    return system.case(with_white(system.path(), 0.03, rng), degree=1, terms=["exp(x)"])


def wrapped_angle(rng: Generator) -> Case:
    system = System({"theta": "w", "w": "-9.81*sin(theta) - 0.15*w"}, [0, 8.5], np.linspace(0, 12, 400))
    y = rng.normal(system.path(), 0.02)
    y[:, 0] = np.angle(np.exp(1j * y[:, 0]))
    return system.case(y, terms=["sin(theta)"])


def predators(rng: Generator) -> Case:
    return noisy(SYSTEMS["predators"], "smooth", rng)


AWKWARD = {
    make.__name__: make
    for make in (
        *(predators, decay, epidemics, set_points, on_off, kelvin_rod, cooling_cup),
        *(stiff_reactions, huge_candidate, wrapped_angle),
    )
}


def pure_noise(rng: Generator) -> Case:
    return Case(pd.DataFrame({"t": np.arange(500.0), "x": rng.standard_normal(500)}), {})


def random_walk(rng: Generator) -> Case:
    x, y = rng.standard_normal((2, 500)).cumsum(1)
    frame = pd.DataFrame({"t": np.arange(500.0), "x": x, "y": y})
    return Case(frame[["t", "x"]] if rng.random() < 0.5 else frame, {})


def relay_oscillator(rng: Generator) -> Case:
    """A constant force that points to the origin, which no polynomial is."""
    system = System({"x": "v", "v": "-tanh(1000*x)"}, [rng.uniform(0.5, 2), 0], np.linspace(0, 25, 600))
    return Case(system.case(with_white(system.path(), rng.uniform(0.01, 0.05), rng)).data, {})


LAWLESS = {make.__name__: make for make in (pure_noise, random_walk, relay_oscillator)}


def chaotic_systems(path: Path) -> dict[str, System]:
    """500 samples of each system in dysts_half.json, at 128 a period."""
    return {
        entry["name"]: System(
            {f"s{i}": side for i, side in enumerate(entry["rhs"])},
            entry["start"],
            np.arange(500) * entry["period"] / 128,
        )
        for entry in json.loads(path.read_text())
    }
