"""Benchmark PDEs on periodic domains, with the low-fidelity models of Meng and Qiu's paper.

A frame is the solution at one time, on an even grid that spans one period in space.
"""

from functools import cache

import numpy as np
from scipy.interpolate import RectBivariateSpline, RegularGridInterpolator

from mfsindy.data.observations import Array
from mfsindy.systems.spectral import advection_equation, etdrk4
from mfsindy.systems.system import Solution, Sources, System


def _periodic_interpolant(frames: Array, until: float, half_width: float, degree: int) -> Solution:
    """Return a spline through frames (times, n), from time 0 to `until` and within ±`half_width`."""
    closed = np.concatenate([frames, frames[:, :1]], 1)
    t, x = np.linspace(0, until, len(closed)), np.linspace(-half_width, half_width, closed.shape[1])
    spline = RectBivariateSpline(t, x, closed, kx=degree, ky=degree)
    return lambda p: spline.ev(p[:, 0], (p[:, 1] + half_width) % (2 * half_width) - half_width)[:, None]


def _burgers_start(n: int) -> Array:
    """Return -sin(πx/8) at n points of one period."""
    return -np.sin(np.pi * np.linspace(-8, 8, n, endpoint=False) / 8)


@cache
def burgers_solution(n: int = 320, steps: int = 1000, advection: float = -1.0) -> Solution:
    """Return the solution of u_t = 0.5 u_xx + advection · u u_x, by a spectral method on n points."""
    frames = advection_equation(
        _burgers_start(n), 16, {2: 0.5}, advection, until=10, steps=steps, frames=min(steps, 200) + 1
    )
    return _periodic_interpolant(frames, 10, 8, 5)


def _burgers_by_differences(*, centred: bool) -> Solution:
    """Return the solution by forward Euler with the paper's steps, with either difference for u_x.

    The paper does not state its scheme. The forward difference has the truncation error, -u·u_xx·dx/2,
    that shows in its equation for the low-fidelity data alone. The centred one is far more accurate.
    """
    dt, dx = 0.25, 0.5
    frames = [_burgers_start(32)]
    for _ in range(40):
        u = frames[-1]
        right, left = np.roll(u, -1), np.roll(u, 1)
        slope = (right - left) / (2 * dx) if centred else (right - u) / dx
        frames.append(u + dt * (0.5 * (right - 2 * u + left) / dx**2 - u * slope))
    return _periodic_interpolant(np.array(frames), 10, 8, 1)


def burgers() -> System:
    """Return Burgers' equation, u_t = 0.5 u_xx - u u_x.

    Its `coarse` and `centred` models are finite differences on a coarse grid, and `heat` lacks u u_x.
    """
    sources: Sources = {
        "exact": burgers_solution,
        "coarse": lambda: _burgers_by_differences(centred=False),
        "centred": lambda: _burgers_by_differences(centred=True),
        "heat": lambda: burgers_solution(advection=0.0),
    }
    return System(("t", "x"), ("u",), [(0, 10), (-8, 8)], {"u_t": {"u_xx": 0.5, "u*u_x": -1.0}}, sources)


@cache
def kdv_solution(n: int = 640, steps: int = 8000, degree: int = 5, advection: float = -1.0) -> Solution:
    """Return the solution of u_t = -u_xxx + advection · u u_x on n points, as a spline of this degree."""
    x = np.linspace(-20, 20, n, endpoint=False)
    start = np.exp(-np.pi * (x / 30) ** 2) * np.cos(np.pi * x / 10)
    frames = advection_equation(start, 40, {3: -1.0}, advection, until=40, steps=steps, frames=401)
    return _periodic_interpolant(frames, 40, 20, degree)


def kdv() -> System:
    """Return the Korteweg-de Vries equation, u_t = -u_xxx - u u_x.

    Its `coarse` model has few points and steps, and `linear` lacks u u_x.
    """
    sources: Sources = {
        "exact": kdv_solution,
        "coarse": lambda: kdv_solution(n=32, steps=400, degree=1),
        "linear": lambda: kdv_solution(steps=400, advection=0.0),
    }
    return System(("t", "x"), ("u",), [(0, 40), (-20, 20)], {"u_t": {"u_xxx": -1.0, "u*u_x": -1.0}}, sources)


@cache
def _spiral_solution(diffusion: float) -> Solution:
    """Return the solution of w_t = diffusion · ∇²w + w - (1 + i)|w|²w, where w = u + iv."""
    n, frames, until = 128, 50, 5.0
    x = np.linspace(-10, 10, n, endpoint=False)
    z = x[:, None] + 1j * x
    radius = np.abs(z)
    # The envelope makes the start periodic.
    start = np.tanh(radius) * np.exp(1j * (np.angle(z) - np.sqrt(1 + radius**2)) - (radius / 8) ** 8)
    k = 2 * np.pi * np.fft.fftfreq(n, 20 / n)

    def reaction(modes: Array) -> Array:
        w = np.fft.ifft2(modes)
        return np.fft.fft2(-(1 + 1j) * np.abs(w) ** 2 * w)

    linear = 1 - diffusion * (k[:, None] ** 2 + k**2)
    w = np.fft.ifft2(etdrk4(np.fft.fft2(start), linear, reaction, until=until, steps=196, frames=frames))
    axes = (np.linspace(0, until, frames), x, x)
    return RegularGridInterpolator(axes, np.stack([w.real, w.imag], -1), bounds_error=False, fill_value=None)


def reaction_diffusion(diffusion: float = 0.1) -> System:
    """Return a λ-ω reaction-diffusion system with a spiral wave.

    Its solution is exact at 50×64×64 or 50×127×127 samples, and linear between the nodes.
    """
    truth = {
        "u_t": {
            "u_xx": diffusion,
            "u_yy": diffusion,
            "u": 1,
            "u**3": -1,
            "u*v**2": -1,
            "u**2*v": 1,
            "v**3": 1,
        },
        "v_t": {
            "v_xx": diffusion,
            "v_yy": diffusion,
            "v": 1,
            "v**3": -1,
            "u**2*v": -1,
            "u**3": -1,
            "u*v**2": -1,
        },
    }
    box = [(0, 5.0), (-10, 10 - 20 / 64), (-10, 10 - 20 / 64)]
    return System(("t", "x", "y"), ("u", "v"), box, truth, {"exact": lambda: _spiral_solution(diffusion)})
