"""Simulated fields with known laws: in several dimensions, with fronts, and seen by cameras and probes."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from cases import Case, Generator
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.ndimage import gaussian_filter

from mfsindy.data.observations import Array
from mfsindy.systems.spectral import advection_equation, etdrk4

BURGERS = {"u_t": {"u_xx": 0.5, "u*u_x": -1.0}}
PLANE = {"axes": "t,x,y"}


def _noisy(u: Array, share: float, rng: Generator, blur: float = 0.0) -> Array:
    """With that share of its root mean square, blurred over so many samples."""
    noise = gaussian_filter(rng.standard_normal(u.shape), blur)
    return u + share * np.sqrt(np.mean(u**2)) * noise / noise.std()


def _burgers() -> tuple[dict[str, Array], Array]:
    x = np.linspace(-8, 8, 65)
    start = -np.sin(np.pi * np.linspace(-1, 1, 512, endpoint=False))
    u = advection_equation(start, 16, {2: 0.5}, -1, until=10, steps=1000, frames=41)
    return {"t": np.linspace(0, 10, 41), "x": x}, u[:, np.arange(0, 513, 8) % 512]


def blurred_camera(rng: Generator) -> Case:
    grid, u = _burgers()
    return Case(grid | {"u": _noisy(u, 0.05, rng, blur=1)}, BURGERS)


def sensor_offsets(rng: Generator) -> Case:
    grid, u = _burgers()
    return Case(grid | {"u": _noisy(u, 0.02, rng) + 0.03 * u.std() * rng.standard_normal(65)}, BURGERS)


def five_probes(rng: Generator) -> Case:
    """Ångström's experiment: one end of a rod is heated in cycles, in air at 22 degrees."""
    t, x, diffusivity, loss = 2.0 * np.arange(750), np.linspace(0.05, 0.25, 5), 1e-4, 1.5e-3
    u = np.full((len(t), len(x)), 22.0)
    for harmonic, amplitude in {0: 15, 1: 10, 3: 3.3}.items():
        pace = 2j * np.pi * harmonic / 300
        u += amplitude * np.outer(np.exp(pace * t), np.exp(-x * np.sqrt((loss + pace) / diffusivity))).real
    u += 0.1 * rng.standard_normal(u.shape) + 0.3 * rng.standard_normal(len(x))
    return Case({"t": t, "x": x, "u": u}, {"u_t": {"u_xx": diffusivity, "u": -loss, "1": 22 * loss}})


def shock(rng: Generator) -> Case:
    """A ramp that ends in a jump."""
    t, x = np.linspace(0, 2, 60), np.linspace(-1, 3, 120)
    ramp = np.outer(1 / (1 + t), x.clip(0))
    return Case({"t": t, "x": x, "u": _noisy(ramp * (ramp * x < 1), 0.05, rng)}, {"u_t": {"u*u_x": -1.0}})


def porous_medium(rng: Generator) -> Case:
    """Barenblatt's solution."""
    t, x = np.linspace(1, 4, 40), np.linspace(-7, 7, 100)
    u = (1 / np.cbrt(t)[:, None] - np.outer(1 / t, x**2) / 12).clip(0)
    return Case({"t": t, "x": x, "u": _noisy(u, 0.05, rng)}, {"u_t": {"u*u_xx": 2.0, "u_x**2": 2.0}})


def cahn_hilliard(rng: Generator) -> Case:
    """A random mixture that separates."""
    k = np.fft.rfftfreq(128, 0.25 / (2 * np.pi))
    start = np.fft.rfft(rng.standard_normal(128)) * np.exp(-(k**2) / 1.5)
    start *= 0.3 / np.fft.irfft(start).std()

    def cubic(modes: Array) -> Array:
        return -(k**2) * np.fft.rfft(np.fft.irfft(modes) ** 3)

    u = np.fft.irfft(etdrk4(start, k**2 - k**4 / 2, cubic, until=20, steps=8000, frames=81))
    data = {"t": np.linspace(0, 20, 81), "x": np.arange(128) / 4, "u": _noisy(u, 0.01, rng)}
    return Case(data, {"u_t": {"u_xx": -1.0, "u_xxxx": -0.5, "u**2*u_xx": 3.0, "u*u_x**2": 6.0}})


class _Torus:
    """The Fourier modes of a periodic square, 2π a side."""

    def __init__(self, n: int) -> None:
        self.kx, self.ky = np.ix_(np.fft.fftfreq(n, 1 / n), np.fft.rfftfreq(n, 1 / n))
        self.squares, self.x = self.kx**2 + self.ky**2, np.linspace(0, 2 * np.pi, n, endpoint=False)

    def random(self, rng: Generator, deviation: float) -> Array:
        modes = np.fft.rfft2(rng.standard_normal((len(self.x),) * 2)) * np.exp(-self.squares / 8)
        modes[0, 0] = 0
        return modes * deviation / np.fft.irfft2(modes).std()

    def grid(self, until: float, frames: int) -> dict[str, Array]:
        return {"t": np.linspace(0, until, frames), "x": self.x, "y": self.x}


def vorticity(rng: Generator, frames: int = 40, side: int = 64) -> Case:
    """The velocities are inputs, as noisy as the vorticity."""
    torus = _Torus(side)
    stream = 1j / torus.squares.clip(1)

    def velocities(w: Array) -> Array:
        return np.fft.irfft2([torus.ky * stream * w, -torus.kx * stream * w])

    def advection(w: Array) -> Array:
        slopes = np.fft.irfft2([1j * torus.kx * w, 1j * torus.ky * w])
        return -np.fft.rfft2(np.sum(velocities(w) * slopes, 0)) * (torus.squares < 21**2)

    start, steps = torus.random(rng, 2), 10 * (frames - 1)
    w = etdrk4(start, -0.02 * torus.squares, advection, until=3.9, steps=steps, frames=frames)
    fields = {name: _noisy(x, 0.05, rng) for name, x in zip("wuv", [np.fft.irfft2(w), *velocities(w)])}
    law = {"w_t": {"w_xx": 0.02, "w_yy": 0.02, "u*w_x": -1.0, "v*w_y": -1.0}}
    return Case(torus.grid(3.9, frames) | fields, law, PLANE | {"inputs": "u,v"})


def _reacting(
    reaction: Callable[[Array], Array], along_y: float, rng: Generator
) -> tuple[dict[str, Array], Array]:
    torus = _Torus(48)
    linear, start = -0.05 * torus.kx**2 - along_y * torus.ky**2, torus.random(rng, 0.7)
    modes = etdrk4(
        start, linear, lambda v: np.fft.rfft2(reaction(np.fft.irfft2(v))), until=2, steps=200, frames=30
    )
    return torus.grid(2, 30), np.fft.irfft2(modes)


def anisotropic(rng: Generator) -> Case:
    grid, u = _reacting(np.zeros_like, 0.06, rng)
    return Case(grid | {"u": _noisy(u, 0.05, rng)}, {"u_t": {"u_xx": 0.05, "u_yy": 0.06}}, PLANE)


def filmed_allen_cahn(rng: Generator) -> Case:
    """Blurred noise, and an offset for each pixel."""
    grid, u = _reacting(lambda u: u - u**3, 0.05, rng)
    seen = _noisy(u, 0.05, rng, blur=1) + 0.03 * u.std() * rng.standard_normal(u.shape[1:])
    return Case(grid | {"u": seen}, {"u_t": {"u_xx": 0.05, "u_yy": 0.05, "u": 1.0, "u**3": -1.0}}, PLANE)


def _waves(points: Sequence[Array], rng: Generator) -> Array:
    """Eight plane waves that drift along x and fade."""
    t, x, *others = points
    phases = [
        (k @ k, sum(a * b for a, b in zip(k, [x - 0.5 * t + 1, *others])))
        for k in rng.normal(0, 1.2, (8, len(points) - 1))
    ]
    return np.sum([np.exp(-0.2 * square * t) * np.sin(phase) for square, phase in phases], 0)


def cube(rng: Generator, frames: int = 16, side: int = 20) -> Case:
    grid = {"t": np.linspace(0, 1, frames)} | dict.fromkeys("xyz", np.linspace(0, 3, side))
    law = {"u_t": {"u_xx": 0.2, "u_yy": 0.2, "u_zz": 0.2, "u_x": -0.5}}
    return Case(
        grid | {"u": _noisy(_waves(np.ix_(*grid.values()), rng), 0.05, rng)}, law, {"axes": "t,x,y,z"}
    )


def scattered_plane(rng: Generator) -> Case:
    points = {name: rng.uniform(0, end, 3000) for name, end in zip("txy", (1, 3, 3))}
    data = pd.DataFrame(points | {"u": _noisy(_waves(list(points.values()), rng), 0.03, rng)})
    return Case(data, {"u_t": {"u_xx": 0.2, "u_yy": 0.2, "u_x": -0.5}}, {"space": "x,y"})


def rod(diffusivity: Callable[[Array], Array], rng: Generator) -> Case:
    """By finite volumes, five to a sample, with cold ends."""
    t, x = np.linspace(0, 1, 60), np.linspace(0, 1, 401)
    slopes = np.diff(np.eye(len(x))[:, 1:-1], axis=0) / x[1]
    step = expm(-t[1] * slopes.T * diffusivity(x[1:] - x[1] / 2) @ slopes)
    frames = [np.sum([a * np.sin(k * np.pi * x[1:-1]) for k, a in {1: 1, 3: 0.6, 4: 0.5, 6: 0.3}.items()], 0)]
    for _ in t[1:]:
        frames.append(step @ frames[-1])
    return Case({"t": t, "x": x[::5], "u": _noisy(np.pad(frames, ((0, 0), (1, 1)))[:, ::5], 0.03, rng)}, {})


def _changing_rod(diffusivity: Callable[[Array, float], Array | float], rng: Generator) -> Case:
    """Its diffusivity depends on the state or on time, and not on position."""
    t, x = np.linspace(0, 1, 60), np.linspace(0, 1, 241)

    def rate(time: float, inner: Array) -> Array:
        u = np.pad(inner, 1)
        return np.diff(diffusivity((u[1:] + u[:-1]) / 2, time) * np.diff(u)) / x[1] ** 2

    start = np.sum([a * np.sin(k * np.pi * x[1:-1]) for k, a in {1: 1, 2: 0.5, 5: 0.2}.items()], 0)
    inner = solve_ivp(rate, (0, 1), start, "LSODA", t, lband=1, uband=1, rtol=1e-8, atol=1e-10).y.T
    return Case({"t": t, "x": x[::3], "u": _noisy(np.pad(inner, ((0, 0), (1, 1)))[:, ::3], 0.03, rng)}, {})


def _beyond(reaction: Callable[[Array], Array], rng: Generator) -> Case:
    grid, u = _reacting(reaction, 0.05, rng)
    return Case(grid | {"u": _noisy(u, 0.05, rng)}, {}, PLANE)


def _smooth_noise(rng: Generator) -> Case:
    return Case(
        _Torus(48).grid(2, 30) | {"u": gaussian_filter(rng.standard_normal((30, 48, 48)), 2)}, {}, PLANE
    )


FIELDS: dict[str, Callable[[Generator], Case]] = {
    case.__name__: case
    for case in (
        vorticity,
        cube,
        shock,
        porous_medium,
        blurred_camera,
        sensor_offsets,
        five_probes,
        cahn_hilliard,
        anisotropic,
        filmed_allen_cahn,
        scattered_plane,
    )
}
DIFFUSIVITIES: dict[str, Callable[[Array], Array]] = {
    "A ramp, threefold": lambda x: 0.01 + 0.02 * x,
    "A wave, threefold": lambda x: 0.02 + 0.01 * np.sin(2 * np.pi * x),
    "A soft step, threefold": lambda x: 0.02 + 0.01 * np.tanh((x - 0.4) / 0.15),
    "A ramp of 30%": lambda x: 0.017 + 0.005 * x,
}
LAWLESS: dict[str, Callable[[Generator], Case]] = {
    "A rod, diffusivity 1/(1 + 2u²)": partial(_changing_rod, lambda u, t: 0.03 / (1 + 2 * u**2)),
    "A rod, diffusivity exp(-2t)": partial(_changing_rod, lambda u, t: 0.04 * np.exp(-2 * t)),
    "A plane, reaction sin 3u": partial(_beyond, lambda u: np.sin(3 * u)),
    "A plane, a source that acts from afar": partial(_beyond, lambda u: 0.5 * np.roll(u, 9, 0)),
    "A plane of smooth noise": _smooth_noise,
}
