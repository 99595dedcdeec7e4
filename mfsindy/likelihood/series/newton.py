"""Gauss-Newton on the path and the coefficients, with the noise following."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.series.discretisation import Discretisation
from mfsindy.likelihood.series.linearised import Filtered, Linearised
from mfsindy.likelihood.series.mesh import Mesh
from mfsindy.likelihood.series.noise import Noise
from mfsindy.likelihood.series.variances import tuned
from mfsindy.progress import heartbeat

_CONVERGED = 0.1


@dataclass(frozen=True, eq=False)
class Latent:
    path: Array
    noise: Noise


def filtered_at(grid: Discretisation, fit: Fit, chosen: Array | None = None) -> Filtered:
    chosen = np.array(fit.support, int) if chosen is None else chosen
    return Filtered(Linearised(grid, fit.latent.path, fit.coefficients, chosen), fit.latent.noise)


def with_noise(fit: Fit, noise: Noise) -> Fit:
    return replace(fit, latent=Latent(fit.latent.path, noise), kinds=noise.kinds, deviance=np.inf)


def carried(fit: Fit, old: Mesh, new: Mesh) -> Fit:
    return (
        fit if old is new else replace(fit, latent=Latent(new.carry(fit.latent.path, old), fit.latent.noise))
    )


def maximise(
    grid: Discretisation, start: Fit, steps: int, hopeless: float = np.inf, *, hold: bool = False
) -> Fit:
    """Gives up once the deviance cannot fall below `hopeless`. With `hold`, only the path moves."""
    try:
        filtered = filtered_at(grid, start, np.zeros(0, int) if hold else None)
    except Breakdown:
        return replace(start, deviance=np.inf, converged=False)
    converged, surprise, lowest = False, 0.0, np.inf
    for number in range(steps):
        heartbeat()
        before, tilt = filtered.deviance, filtered.tilt
        try:
            current = filtered if hold else tuned(filtered, tilt, 2)
        except Breakdown:
            break
        step = current.step(tilt)
        promised = current.least(tilt)
        # A path that is far from the law's own makes the linearised deviance a poor guide.
        allowed = max(before, current.deviance) + 10 + abs(before - promised) + 2 * surprise
        moved = next((trial for trial in shortened(current, step) if trial.deviance < allowed), None)
        if moved is None:
            filtered, surprise = current, max(surprise, abs(current.deviance - promised))
            break
        filtered, surprise = moved, abs(moved.deviance - promised)
        if converged := abs(before - promised) < 10 * _CONVERGED and surprise < _CONVERGED and number > 0:
            break
        gain, lowest = lowest - filtered.deviance, min(lowest, filtered.deviance)
        if number and lowest - 3 * max(gain, 0) > hopeless:
            break
    linearised = filtered.linearised
    latent = Latent(linearised.path, filtered.noise)
    return Fit(
        start.support,
        linearised.coefficients,
        latent,
        filtered.deviance + surprise,
        converged,
        latent.noise.kinds,
    )


def shortened(filtered: Filtered, step: Array) -> Iterator[Filtered]:
    """The step and ever shorter ones, as far as they can be evaluated."""
    linearised, move = filtered.linearised, filtered.move(step)
    for length in 0.35 ** np.arange(4):
        coefficients = linearised.coefficients.copy()
        coefficients.flat[linearised.chosen] += length * step
        with suppress(Breakdown):
            path = linearised.path + length * move
            yield Filtered(Linearised(linearised.grid, path, coefficients, linearised.chosen), filtered.noise)
