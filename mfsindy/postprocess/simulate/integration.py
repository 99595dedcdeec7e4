"""Time stepping that keeps what it has when a solution blows up.

Throughout, `sizes` are the typical magnitudes of the solution's entries, and broadcast against the start.
They set the absolute tolerances, and a solution has blown up when it reaches `bound` times its size.
"""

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

Rates = Callable[[float, Array], Array]
"""The right-hand side f(t, y) of y' = f(t, y)."""

_BLOW_UP_BOUND = 1e6
_POWER_ITERATIONS = 12
# How SciPy's factorisations refuse a Jacobian that overflowed.
_OVERFLOW_MESSAGE = re.compile("infs or NaNs|singular")


def with_runaways_halted(rates: Rates, sizes: Array, limit: float) -> Rates:
    """Return rates that fade to zero in any column of y that grows from `limit` to twice that many sizes.

    The columns are independent solutions, and one that runs away must not stop the others.
    """
    return lambda t, y: np.nan_to_num(rates(t, y)) * np.clip(2 - np.abs(y / sizes).max(0) / limit, 0, 1)


def iterate(
    next_state: Rates, start: Array, times: Array, sizes: Array, bound: float = _BLOW_UP_BOUND
) -> tuple[Array, float | None]:
    """Return what `integrate` does, for a map that leads from each of the times to the next."""
    path = [start]
    with np.errstate(all="ignore"):
        for before, now in zip(times.tolist(), times[1:].tolist()):
            state = next_state(before, path[-1])
            if np.isfinite(bound) and not (np.abs(state) < bound * sizes).all():
                return np.array(path), now
            path.append(np.nan_to_num(state).clip(-_BLOW_UP_BOUND * sizes, _BLOW_UP_BOUND * sizes))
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
    bound: float = _BLOW_UP_BOUND,
    tolerance: float = 1e-9,
    sparsity: Any = None,
    explicit: bool = False,
    independent: bool = False,
    signals: Sequence[Signal] = (),
) -> tuple[Array, float | None]:
    """Return the solution (times, *start.shape) up to any blow-up, and the time of that or None.

    A PDE is either `explicit` (Runge-Kutta) or gives the `sparsity` of its Jacobian (Radau). An ODE takes
    LSODA with the relative `tolerance`; if the start's columns are `independent`, its Jacobian is banded.
    No pulse of the `signals` is stepped over.
    """
    sizes = np.broadcast_to(sizes, start.shape).ravel("F")
    elapsed = times - times[0]  # the solver counts from the start, which keeps digits

    def flat_rates(t: float, y: Array) -> Array:
        return rates(times[0] + t, y.reshape(start.shape, order="F")).ravel("F")

    method, options = _solver_settings(len(start), sizes, tolerance, sparsity, explicit, independent)

    def solver_from(t: float, y: Array, stop: float) -> OdeSolver:
        return method(flat_rates, t, y, stop, max_step=elapsed[-1] / 100, **options)

    path = [start.ravel("F")]
    blow_up = None
    with np.errstate(all="ignore"), warnings.catch_warnings(), Progress("Simulating") as progress:
        warnings.simplefilter("ignore")
        pulses = PulseFinder(signals, times[0], times[-1])
        solver = solver_from(0.0, path[0], elapsed[-1])
        while len(path) < len(times):
            if progress.done >= max_steps:
                raise InputError(
                    f"The simulation had only reached time {times[0] + solver.t:g} after {max_steps} "
                    "steps. Try a shorter span."
                )
            if solver.status == "finished":  # it was stopped at a pulse
                solver = solver_from(solver.t, solver.y, elapsed[-1])
            t_before, y_before = solver.t, solver.y.copy()
            if not (_try_step(solver) and (np.abs(solver.y) < bound * sizes).all()):
                blow_up = float(times[0] + solver.t)
                break
            pulse = pulses.find_missed(times[0] + t_before, times[0] + solver.t)
            passed = elapsed[len(path) : np.searchsorted(elapsed, solver.t, "right")]
            if pulse is not None:
                solver = solver_from(t_before, y_before, pulse - times[0])
            elif len(passed):
                path.extend(solver.dense_output()(passed).T)
            progress.advance(f"time {times[0] + solver.t:.4g}")
    return np.stack([y.reshape(start.shape, order="F") for y in path]), blow_up


def _solver_settings(
    column_length: int, sizes: Array, tolerance: float, sparsity: Any, explicit: bool, independent: bool
) -> tuple[type[OdeSolver], dict[str, Any]]:
    """Return SciPy's solver and its options, for the arguments of `integrate`."""
    if explicit:
        return RK45, {"rtol": 1e-5, "atol": 1e-6 * sizes}
    if sparsity is not None:  # dispersion has imaginary eigenvalues, at which BDF methods are unstable
        return Radau, {"rtol": 1e-5, "atol": 1e-6 * sizes, "jac_sparsity": sparsity}
    band = {"lband": column_length - 1, "uband": column_length - 1} if independent else {}
    return LSODA, {"rtol": tolerance, "atol": 1e-2 * tolerance * sizes, **band}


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
