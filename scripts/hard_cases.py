"""Experiments that invite a wrong law or a false precision, as arguments of `mfsindy.discover`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

Array = NDArray[np.float64]
Generator = np.random.Generator
Arguments = tuple[Any, dict[str, Any]]


def _solved(rates: Callable[..., Sequence[float]], start: Sequence[float], t: Array) -> Array:
    return solve_ivp(lambda _, y: rates(*y), t[[0, -1]], start, "LSODA", t, rtol=1e-10, atol=1e-12).y


def _noisy(path: Array, fraction: float, rng: Generator) -> Array:
    return rng.normal(path, fraction * path.std())


def five_temperatures(rng: Generator) -> Arguments:
    """A decay at five temperatures, by Arrhenius' law. A quadratic in T fits five rates nearly as well."""
    t = np.linspace(0, 10, 30)
    runs = [
        pd.DataFrame({"t": t, "c": rng.normal(2 * np.exp(-61744 * np.exp(-4000 / T) * t), 0.02), "T": T})
        for T in np.linspace(300, 340, 5)
    ]
    return runs, {"inputs": "T"}


def steep_switch(rng: Generator) -> Arguments:
    """A gene that activates itself, with a Hill exponent of ten."""
    t, starts = np.linspace(0, 8, 80), (0.9, 0.98, 1.03, 1.2, 3)
    paths = (_solved(lambda x: [2 / (1 + x**-10) - x], [start], t)[0] for start in starts)
    return [pd.DataFrame({"t": t, "x": _noisy(x, 0.01, rng)}) for x in paths], {}


def fast_step(rng: Generator) -> Arguments:
    """A → B → nothing, where A is gone before the second sample. The first rate only has a lower bound."""
    t = np.linspace(0, 5, 60)
    data = pd.DataFrame({"t": t, "B": rng.normal(np.exp(-0.8 * t) - np.exp(-5e4 * t), 0.02)})
    equations = ["A_t = -k1*A", "B_t = k1*A - k2*B"]
    return data, {"equations": equations, "params": ["k1:0..", "k2:0.."], "initial": ["A=1", "B=0"]}


def closed_loop(rng: Generator) -> Arguments:
    """x_t = -0.5 x + 0.8 u with random kicks, under the control u = -1.5 x."""
    x = lfilter([1], [1, -0.83], np.r_[1, rng.normal(0, 0.05, 999)])
    return pd.DataFrame({"t": np.arange(1000) / 10, "x": x, "u": -1.5 * x}), {"inputs": "u"}


def two_compartments(rng: Generator) -> Arguments:
    """Three doses of a drug that also enters a compartment where it is not measured."""
    t = np.linspace(0, 12, 60)
    c, _ = _solved(lambda c, h: [0.4 * h - 1.5 * c, c - 0.4 * h], [1, 0], t)
    return [pd.DataFrame({"t": t, "c": _noisy(dose * c, 0.01, rng)}) for dose in (5, 10, 20)], {}


def unseen_predator(rng: Generator) -> Arguments:
    """The prey of Lotka and Volterra, without its predator."""
    t = np.linspace(0, 30, 400)
    x, _ = _solved(lambda x, h: [x * (1.1 - 0.4 * h), h * (0.1 * x - 0.4)], [10, 4], t)
    return pd.DataFrame({"t": t, "x": _noisy(x, 0.02, rng)}), {}


def dead_time(rng: Generator) -> Arguments:
    """x_t = -0.5 x + 0.9 u(t - 1.7), under steps of the input."""
    u, kept = rng.uniform(0, 2, 16).repeat(50), np.exp(-0.05)
    x = lfilter([*np.zeros(18), 1.8 * (1 - kept)], [1, -kept], u)
    return pd.DataFrame({"t": np.arange(800) / 10, "x": _noisy(x, 0.03, rng), "u": u}), {"inputs": "u"}


def delayed_growth(rng: Generator) -> Arguments:
    """Hutchinson's equation, N_t = 0.9 N (1 - N(t - 2)/10), stepped in log N by the trapezoidal rule."""
    per_lag, t = 500, np.linspace(0, 40, 300)
    h, N = 2 / per_lag, [2.0] * (per_lag + 1)
    for k in range(20 * per_lag):
        N.append(N[-1] * np.exp(0.9 * h * (1 - (N[k] + N[k + 1]) / 20)))
    path = np.interp(t, h * np.arange(len(N) - per_lag), N[per_lag:])
    return pd.DataFrame({"t": t, "N": _noisy(path, 0.03, rng)}), {}


CASES = {
    make.__name__: make
    for make in (
        *(five_temperatures, steep_switch, fast_step, closed_loop),
        *(two_compartments, unseen_predator, dead_time, delayed_growth),
    )
}
