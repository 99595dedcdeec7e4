"""Solves periodic PDEs by Fourier modes in space and ETDRK4 in time (Cox and Matthews, 2002).

ETDRK4 is the fourth-order Runge-Kutta scheme with exponential time differencing. It integrates the stiff
linear part exactly. A frame is the solution at one of the times that are returned.
"""

import math
from collections.abc import Callable

import numpy as np

from mfsindy.data.observations import Array

_CONTOUR_POINTS = 32


def etdrk4(
    modes: Array, linear: Array, nonlinear: Callable[[Array], Array], *, until: float, steps: int, frames: int
) -> Array:
    """Return evenly spaced frames of v' = linear·v + nonlinear(v), from v = `modes` at time 0 to `until`.

    At least `steps` steps are taken in all.
    """
    steps_per_frame = math.ceil(steps / (frames - 1))
    h = until / (steps_per_frame * (frames - 1))
    full_step, half_step = np.exp(h * linear), np.exp(h * linear / 2)
    # The functions φ₁ = (eᶻ - 1)/z, φ₂ and φ₃ lose their digits near 0. So each is taken as its mean over a
    # circle around z, which is equal by Cauchy's formula (Kassam and Trefethen, 2005).
    z = h * linear[..., None] + np.exp(2j * np.pi * (np.arange(_CONTOUR_POINTS) + 0.5) / _CONTOUR_POINTS)
    phi1 = np.expm1(z) / z
    phi2 = (phi1 - 1) / z
    phi3 = (phi2 - 0.5) / z
    stage_weight, first_weight, middle_weight, last_weight = (
        h * f.mean(-1)
        for f in (np.expm1(z / 2) / z, phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2)
    )
    saved = [modes]
    for _ in range(frames - 1):
        for _ in range(steps_per_frame):
            n0 = nonlinear(modes)
            a = half_step * modes + stage_weight * n0
            n1 = nonlinear(a)
            n2 = nonlinear(half_step * modes + stage_weight * n1)
            n3 = nonlinear(half_step * a + stage_weight * (2 * n2 - n0))
            modes = full_step * modes + first_weight * n0 + middle_weight * (n1 + n2) + last_weight * n3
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
    """Return frames (frames, n) of u_t = Σ linear[k] ∂ᵏu/∂xᵏ + advection·u·u_x.

    `start` holds n evenly spaced values that span one period.
    """
    n = len(start)
    ik = 2j * np.pi * np.fft.rfftfreq(n, period / n)
    linear_modes = np.sum([c * ik**order for order, c in linear.items()], axis=0)
    flux = 0.5 * advection * ik  # since u·u_x = (u²/2)_x

    def nonlinear(modes: Array) -> Array:
        return flux * np.fft.rfft(np.fft.irfft(modes, n) ** 2)

    return np.fft.irfft(
        etdrk4(np.fft.rfft(start), linear_modes, nonlinear, until=until, steps=steps, frames=frames), n
    )
