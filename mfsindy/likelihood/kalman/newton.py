"""Gauss-Newton on the path, the coefficients and the numbers, with the noise following."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.linearised import Filtered, Linearised
from mfsindy.likelihood.kalman.mesh import Mesh
from mfsindy.likelihood.kalman.noise import Noise
from mfsindy.likelihood.kalman.sensitivities import respread
from mfsindy.likelihood.kalman.variances import tuned
from mfsindy.progress import heartbeat

_CONVERGED = 0.1


@dataclass(frozen=True, eq=False)
class Latent:
    path: Array
    noise: Noise


def filtered_at(grid: Discretisation, fit: Fit, chosen: Array | None = None) -> Filtered:
    chosen = fit.fitted_indices(grid.problem) if chosen is None else chosen
    return Filtered(
        Linearised(grid, fit.latent.path, fit.coefficients, chosen, fit.parameters), fit.latent.noise
    )


def fit_of(filtered: Filtered, like: Fit) -> Fit:
    """With the terms and the deviance of `like`."""
    linearised, noise = filtered.linearised, filtered.noise
    fit = like.with_values(linearised.values)
    return replace(fit, latent=Latent(linearised.path, noise), noise_kinds=noise.kinds)


def with_noise(fit: Fit, noise: Noise) -> Fit:
    return replace(fit, latent=Latent(fit.latent.path, noise), noise_kinds=noise.kinds, deviance=np.inf)


def carried(fit: Fit, old: Mesh, new: Mesh) -> Fit:
    return (
        fit if old is new else replace(fit, latent=Latent(new.carry(fit.latent.path, old), fit.latent.noise))
    )


def maximise(
    grid: Discretisation,
    start: Fit,
    steps: int,
    abandon_above: float = np.inf,
    *,
    hold: bool = False,
    chosen: Array | None = None,
) -> Fit:
    """Gives up once the deviance cannot fall below `hopeless`. With `hold`, only the path moves.

    `chosen` are the values to fit, if not all the start's unknowns.
    """
    try:
        filtered = filtered_at(grid, start, np.zeros(0, int) if hold else chosen)
    except Breakdown:
        return replace(start, deviance=np.inf, converged=False)
    converged, surprise, lowest, last = False, 0.0, np.inf, np.zeros(len(filtered.spread))
    for number in range(steps):
        heartbeat()
        before, tilt = filtered.deviance, filtered.tilt
        try:
            current = filtered if hold else tuned(filtered, tilt, 2)
        except Breakdown:
            break
        step = current.step(tilt)
        promised = current.least(tilt)
        # Across a curved valley Gauss-Newton overshoots, and could go back and forth for ever.
        ahead, behind = (current.reduced[:-1, :-1] @ x for x in (step, last))
        last = step = step / 2 if ahead @ behind < -0.7 * max(ahead @ ahead, behind @ behind, 1) else step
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
        if number and lowest - 3 * max(gain, 0) > abandon_above:
            break
    return replace(fit_of(filtered, start), deviance=filtered.deviance + surprise, converged=converged)


def shortened(filtered: Filtered, step: Array) -> Iterator[Filtered]:
    """The step and ever shorter ones, as far as they can be evaluated and bring no pole into the path."""
    linearised, move = filtered.linearised, filtered.move(step)
    grid, chosen, linear = linearised.grid, linearised.chosen, linearised.linear
    for length in 0.35 ** np.arange(4):
        coefficients, path, trials = linearised.coefficients.copy(), linearised.path + length * move, []
        coefficients.flat[chosen[:linear]] += length * step[:linear]
        for numbers in _stepped(filtered, length * step[linear:]):
            with suppress(Breakdown):
                moved = Linearised(grid, path, coefficients, chosen, numbers)
                if linearised.crosses_pole or not moved.crosses_pole:
                    trials.append(Filtered(moved, filtered.noise))
        yield from sorted(trials, key=lambda trial: trial.deviance)[:1]


def _stepped(filtered: Filtered, step: Array) -> Iterator[Array]:
    """The numbers after a step; and if that is long, after one in their logarithms.

    A valley such as that of Arrhenius' two numbers is only straight in those.
    """
    linearised, slots = filtered.linearised, filtered.linearised.grid.problem.layout
    if not len(chosen := linearised.slots):
        yield linearised.numbers
        return
    old = linearised.numbers[chosen]
    held = (linearised.sides != 0) & (np.abs(step) < 1e-6 * linearised.sizes)
    ratio = step / np.where(old == 0, np.inf, old)
    scaled = np.where(old == 0, step, old * np.exp(ratio.clip(-2, 2)))
    for new in [old + step] + [scaled] * bool(np.abs(ratio).max() > 0.02):
        numbers = linearised.numbers.copy()
        numbers[chosen] = np.where(held, old, new.clip(slots.low[chosen], slots.high[chosen]))
        yield respread(slots, numbers, chosen, filtered.spread[linearised.of_numbers])
