"""Time stepping that keeps what it has when a solution blows up."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.integrate import LSODA, RK45, OdeSolver, Radau

from mfsindy.data.observations import Array
from mfsindy.errors import InputError
from mfsindy.postprocess.simulate.pulses import PulseFinder, Signal
from mfsindy.progress import Progress

_BLOW_UP = 1e6  # times the largest value of the data or of the start
_OVERFLOW = re.compile(
    "infs or NaNs|singular"
)  # how SciPy's factorisations refuse a Jacobian that overflowed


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
    signals: Sequence[Signal] = (),
) -> tuple[Array, float | None]:
    """The solution (times, *start.shape) up to any blow-up, and the time of that.

    `sizes` broadcasts against the start. With `independent`, its columns do not interact. No pulse of the
    `signals` is stepped over.
    """
    sizes = np.broadcast_to(sizes, start.shape).ravel("F")

    def flat(t: float, y: Array) -> Array:  # in time since the start, which keeps digits
        return rates(times[0] + t, y.reshape(start.shape, order="F")).ravel("F")

    elapsed, path = times - times[0], [start.ravel("F")]

    def solver_from(t: float, y: Array, stop: float) -> OdeSolver:
        common = {"fun": flat, "t0": t, "y0": y, "t_bound": stop, "max_step": elapsed[-1] / 100}
        if explicit:
            return RK45(**common, rtol=1e-5, atol=1e-6 * sizes)
        if sparsity is not None:  # dispersion has imaginary eigenvalues, at which BDF methods are unstable
            return Radau(**common, rtol=1e-5, atol=1e-6 * sizes, jac_sparsity=sparsity)
        band = {"lband": len(start) - 1, "uband": len(start) - 1} if independent else {}
        return LSODA(**common, rtol=tolerance, atol=1e-2 * tolerance * sizes, **band)

    with np.errstate(all="ignore"), warnings.catch_warnings(), Progress("Simulating") as progress:
        warnings.simplefilter("ignore")
        pulses, solver = PulseFinder(signals, times[0], times[-1]), solver_from(0.0, path[0], elapsed[-1])
        stopped = None
        while len(path) < len(times):
            if progress.done >= most_steps:
                raise InputError(
                    f"The simulation had only reached time {times[0] + solver.t:g} after {most_steps} "
                    "steps. Try a shorter span."
                )
            if solver.status == "finished":  # at a pulse
                solver = solver_from(solver.t, solver.y, elapsed[-1])
            before, state = solver.t, solver.y.copy()
            if not (_advances(solver) and (np.abs(solver.y) < bound * sizes).all()):
                stopped = float(times[0] + solver.t)
                break
            if (pulse := pulses.missed(times[0] + before, times[0] + solver.t)) is not None:
                solver = solver_from(before, state, pulse - times[0])
            elif len(due := elapsed[len(path) : np.searchsorted(elapsed, solver.t, "right")]):
                path.extend(solver.dense_output()(due).T)
            progress.advance(f"time {times[0] + solver.t:.4g}")
    return np.stack([y.reshape(start.shape, order="F") for y in path]), stopped


def _advances(solver: OdeSolver) -> bool:
    """Take one step, and return whether that worked. Any error but an overflow is raised."""
    before = solver.t
    try:
        solver.step()
    except (ValueError, RuntimeError) as error:
        if not _OVERFLOW.search(str(error)):
            raise
        return False
    return bool(solver.status != "failed" and solver.t != before)
