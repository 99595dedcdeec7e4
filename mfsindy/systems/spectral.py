"""Periodic PDEs by Fourier modes in space and ETDRK4 in time (Cox and Matthews, 2002)."""

from collections.abc import Callable

import numpy as np

from mfsindy.data.observations import Array

_CONTOUR_POINTS = 32


def etdrk4(
    modes: Array, linear: Array, nonlinear: Callable[[Array], Array], *, until: float, steps: int, frames: int
) -> Array:
    """`frames` evenly spaced solutions of v' = linear·v + nonlinear(v), the first at time 0."""
    between = -(-steps // (frames - 1))
    h = until / (between * (frames - 1))
    full, half = np.exp(h * linear), np.exp(h * linear / 2)
    # The φ functions cancel badly near 0, so each is a mean over a circle around its argument.
    z = h * linear[..., None] + np.exp(2j * np.pi * (np.arange(_CONTOUR_POINTS) + 0.5) / _CONTOUR_POINTS)
    phi1 = np.expm1(z) / z
    phi2 = (phi1 - 1) / z
    phi3 = (phi2 - 0.5) / z
    stage, first, middle, last = (
        h * f.mean(-1)
        for f in (np.expm1(z / 2) / z, phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2)
    )
    saved = [modes]
    for _ in range(frames - 1):
        for _ in range(between):
            n0 = nonlinear(modes)
            a = half * modes + stage * n0
            n1 = nonlinear(a)
            n2 = nonlinear(half * modes + stage * n1)
            n3 = nonlinear(half * a + stage * (2 * n2 - n0))
            modes = full * modes + first * n0 + middle * (n1 + n2) + last * n3
        saved.append(modes)
    return np.stack(saved)


def advection_equation(
    start: Array,
    period: float,
    linear: dict[int, float],
    advection: float,
    *,
    until: float,
    steps: int,
    frames: int,
) -> Array:
    """(frames, n): u_t = Σ linear[k] ∂ᵏu + advection·u·u_x, from n values that span one period."""
    n = len(start)
    ik = 2j * np.pi * np.fft.rfftfreq(n, period / n)
    symbol = np.sum([c * ik**order for order, c in linear.items()], axis=0)
    flux = 0.5 * advection * ik

    def nonlinear(modes: Array) -> Array:
        return flux * np.fft.rfft(np.fft.irfft(modes, n) ** 2)

    return np.fft.irfft(
        etdrk4(np.fft.rfft(start), symbol, nonlinear, until=until, steps=steps, frames=frames), n
    )
