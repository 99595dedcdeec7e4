"""Time stepping that keeps what it has when a solution blows up."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import LSODA, RK45, Radau

from mfsindy.data.observations import Array
from mfsindy.errors import InputError
from mfsindy.progress import Progress

_BLOW_UP = 1e6  # times the largest value of the data or of the start


def restrained(
    rates: Callable[[float, Array], Array], sizes: Array, limit: float
) -> Callable[[float, Array], Array]:
    """For independent columns, so that one that runs away to `limit` times the sizes comes to a halt."""
    return lambda t, y: np.nan_to_num(rates(t, y)) * np.clip(2 - np.abs(y / sizes).max(0) / limit, 0, 1)


def iterate(
    step: Callable[[float, Array], Array], start: Array, times: Array, sizes: Array, bound: float = _BLOW_UP
) -> tuple[Array, float | None]:
    """As `integrate`, for a map that leads from each of the times to the next."""
    path = [start]
    with np.errstate(all="ignore"):
        for before, now in zip(times.tolist(), times[1:].tolist()):
            following = step(before, path[-1])
            if np.isfinite(bound) and not (np.abs(following) < bound * sizes).all():
                return np.array(path), now
            path.append(np.nan_to_num(following).clip(-_BLOW_UP * sizes, _BLOW_UP * sizes))
    return np.array(path), None


def stiffness(rates: Callable[[float, Array], Array], times: Array, start: Array, sizes: Array) -> float:
    """The span over the quickest time scale at the start, by the power method."""
    base, direction, growth = rates(times[0], start), np.random.default_rng(0).normal(size=start.shape), []
    for _ in range(12):
        direction = (rates(times[0], start + 1e-6 * sizes * direction) - base) / (1e-6 * sizes)
        growth.append(np.sqrt(np.mean(direction**2)) or 1e-300)
        direction /= growth[-1]
    return float(np.sqrt(growth[-1] * growth[-2]) * np.ptp(times))  # second order alternates between two


def integrate(
    rates: Callable[[float, Array], Array],
    start: Array,
    times: Array,
    sizes: Array,
    most_steps: int,
    *,
    bound: float = _BLOW_UP,
    tolerance: float = 1e-9,
    sparsity: Any = None,
    explicit: bool = False,
    independent: bool = False,
) -> tuple[Array, float | None]:
    """The solution (times, *start.shape) up to any blow-up, and the time of that.

    `sizes` broadcasts against the start. With `independent`, its columns do not interact.
    """
    sizes = np.broadcast_to(sizes, start.shape).ravel("F")

    def flat(t: float, y: Array) -> Array:  # in time since the start, which keeps digits
        return rates(times[0] + t, y.reshape(start.shape, order="F")).ravel("F")

    elapsed, path = times - times[0], [start.ravel("F")]
    # A step limit keeps a pulse of an input from being stepped over.
    common = {"fun": flat, "t0": 0.0, "y0": path[0], "t_bound": elapsed[-1], "max_step": elapsed[-1] / 100}
    with np.errstate(all="ignore"), warnings.catch_warnings(), Progress("Simulating") as progress:
        warnings.simplefilter("ignore")
        if explicit:
            solver = RK45(**common, rtol=1e-5, atol=1e-6 * sizes)
        elif sparsity is not None:  # dispersion has imaginary eigenvalues, at which BDF methods are unstable
            solver = Radau(**common, rtol=1e-5, atol=1e-6 * sizes, jac_sparsity=sparsity)
        else:
            band = {"lband": len(start) - 1, "uband": len(start) - 1} if independent else {}
            solver = LSODA(**common, rtol=tolerance, atol=1e-2 * tolerance * sizes, **band)
        stopped = None
        while solver.status == "running":
            if progress.done >= most_steps:
                raise InputError(
                    f"The simulation had only reached time {times[0] + solver.t:g} after {most_steps} "
                    "steps. Try a shorter span."
                )
            before = solver.t
            try:
                solver.step()
            except (ValueError, RuntimeError) as error:  # an overflow in the Jacobian
                if isinstance(error, RuntimeError) and "singular" not in str(error):  # not SuperLU's
                    raise
                solver.status = "failed"
            if (
                solver.status == "failed"
                or solver.t == before
                or not (np.abs(solver.y) < bound * sizes).all()
            ):
                stopped = float(times[0] + solver.t)
                break
            if len(due := elapsed[len(path) : np.searchsorted(elapsed, solver.t, "right")]):
                path.extend(solver.dense_output()(due).T)
            progress.advance(f"time {times[0] + solver.t:.4g}")
    return np.stack([y.reshape(start.shape, order="F") for y in path]), stopped
