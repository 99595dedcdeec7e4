"""Time stepping that keeps what it has when a solution blows up.

Throughout, `sizes` are the typical magnitudes of the solution's entries, and broadcast against the start.
They set the absolute tolerances, and a solution has blown up when it reaches `bound` times its size.
"""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import LSODA, RK45, OdeSolver, Radau

from mfsindy.data.observations import Array
from mfsindy.errors import InputError
from mfsindy.postprocess.simulate.pulses import PulseFinder, Signal
from mfsindy.progress import Progress

Rates = Callable[[float, Array], Array]
"""The right-hand side f(t, y) of y' = f(t, y)."""

Solver = Callable[..., OdeSolver]
"""One of SciPy's solvers with its options."""

BLOW_UP_BOUND = 1e6
_POWER_ITERATIONS = 12
# How SciPy's factorisations refuse a Jacobian that overflowed.
_OVERFLOW_MESSAGE = re.compile("infs or NaNs|singular")


def with_runaways_halted(rates: Rates, sizes: Array, limit: float) -> Rates:
    """Return rates that fade to zero in any column of y that grows from `limit` to twice that many sizes.

    The columns are independent solutions, and one that runs away must not stop the others.
    """
    return lambda t, y: np.nan_to_num(rates(t, y)) * np.clip(2 - np.abs(y / sizes).max(0) / limit, 0, 1)


def iterate(
    next_state: Rates, start: Array, times: Array, sizes: Array, bound: float = BLOW_UP_BOUND
) -> tuple[Array, float | None]:
    """Return what `integrate` does, for a map that leads from each of the times to the next."""
    path = [start]
    with np.errstate(all="ignore"):
        for before, now in zip(times.tolist(), times[1:].tolist()):
            state = next_state(before, path[-1])
            if np.isfinite(bound) and not (np.abs(state) < bound * sizes).all():
                return np.array(path), now
            path.append(np.nan_to_num(state).clip(-BLOW_UP_BOUND * sizes, BLOW_UP_BOUND * sizes))
    return np.array(path), None


def stiffness(rates: Rates, times: Array, start: Array, sizes: Array) -> float:
    """Return the span of the times over the quickest time scale at the start.

    That scale is one over the Jacobian's spectral radius, which the power method estimates.
    """
    initial_rates = rates(times[0], start)
    direction = np.random.default_rng(0).normal(size=start.shape)
    growths = []
    for _ in range(_POWER_ITERATIONS):
        direction = (rates(times[0], start + 1e-6 * sizes * direction) - initial_rates) / (1e-6 * sizes)
        growths.append(np.sqrt(np.mean(direction**2)) or 1e-300)
        direction /= growths[-1]
    # For a law of second order in time, the growth alternates between two values.
    return float(np.sqrt(growths[-1] * growths[-2]) * np.ptp(times))


def integrate(
    rates: Rates,
    start: Array,
    times: Array,
    sizes: Array,
    max_steps: int,
    *,
    bound: float = BLOW_UP_BOUND,
    tolerance: float = 1e-9,
    sparsity: Any = None,
    explicit: bool = False,
    signals: Sequence[Signal] = (),
) -> tuple[Array, float | None]:
    """Return the solution (times, *start.shape) up to any blow-up, and the time of that or None.

    A PDE is either `explicit` (Runge-Kutta) or gives the `sparsity` of its Jacobian (Radau). An ODE takes
    LSODA with the relative `tolerance`, and any columns of its start are independent solutions. No
    pulse of the `signals` is stepped over.
    """
    sizes = np.broadcast_to(sizes, start.shape)
    if explicit:
        solver: Solver = partial(RK45, rtol=1e-5, atol=1e-6 * sizes.ravel("F"))
    elif sparsity is not None:  # dispersion has imaginary eigenvalues, at which BDF methods are unstable
        solver = partial(Radau, rtol=1e-5, atol=1e-6 * sizes.ravel("F"), jac_sparsity=sparsity)
    else:
        solver = ode_solver(sizes, tolerance)
    path, elapsed = [start], 0.0
    with (
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore"),
        Progress("Simulating") as progress,
    ):
        for elapsed, y, passed in steps(
            rates, solver, start, times, PulseFinder(signals, times[0], times[-1])
        ):
            if not (np.abs(y) < bound * sizes).all():
                break
            path.extend(passed)
            progress.advance(f"time {times[0] + elapsed:.4g}")
            if progress.done >= max_steps and len(path) < len(times):
                raise InputError(
                    f"The simulation had only reached time {times[0] + elapsed:g} after {max_steps} "
                    "steps. Try a shorter span."
                )
    return np.array(path), float(times[0] + elapsed) if len(path) < len(times) else None


def ode_solver(sizes: Array, tolerance: float) -> Solver:
    """Return LSODA for a solution shaped like `sizes`. Columns are independent, so the Jacobian is banded."""
    band = {"lband": len(sizes) - 1, "uband": len(sizes) - 1} if sizes.ndim > 1 else {}
    return partial(LSODA, rtol=tolerance, atol=1e-2 * tolerance * sizes.ravel("F"), **band)


def steps(
    rates: Rates, solver: Solver, y: Array, times: Array, pulses: PulseFinder, elapsed: float = 0.0
) -> Iterator[tuple[float, Array, Array]]:
    """Yield after each step the elapsed time, y, and y (n, *y.shape) at the n times that the step has passed.

    The solver counts from the first of the times, which keeps digits. It starts from y when `elapsed` has
    passed, and goes on to the last time or to a step that fails.
    """
    shape, wanted = y.shape, times - times[0]

    def flat_rates(t: float, flat: Array) -> Array:
        return rates(times[0] + t, flat.reshape(shape, order="F")).ravel("F")

    def start_solver(stop: float) -> OdeSolver:
        return solver(flat_rates, elapsed, y.flatten("F"), stop, max_step=wanted[-1] / 100)

    stepper = start_solver(wanted[-1])
    while elapsed < wanted[-1]:
        if stepper.status == "finished":  # it was stopped at a pulse
            stepper = start_solver(wanted[-1])
        if not _try_step(stepper):
            return
        if (pulse := pulses.find_missed(times[0] + elapsed, times[0] + stepper.t)) is not None:
            stepper = start_solver(pulse - times[0])
            continue
        passed = wanted[slice(*wanted.searchsorted([elapsed, stepper.t], "right"))]
        values = stepper.dense_output()(passed) if len(passed) else np.zeros(0)
        elapsed, y = stepper.t, stepper.y.reshape(shape, order="F").copy()
        yield elapsed, y, values.T.reshape(len(passed), *shape[::-1]).swapaxes(1, -1)


def _try_step(solver: OdeSolver) -> bool:
    """Take one step, and return whether that worked. Any error but an overflow is raised."""
    before = solver.t
    try:
        solver.step()
    except (ValueError, RuntimeError) as error:
        if not _OVERFLOW_MESSAGE.search(str(error)):
            raise
        return False
    return bool(solver.status != "failed" and solver.t != before)
