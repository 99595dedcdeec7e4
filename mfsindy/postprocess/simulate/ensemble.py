"""Solving many draws of an ODE or a map as one system, so that a draw that fails does not stop the others.

Each column of y (state vector, draws) is one draw. A draw is *lost* once it passes the `limits` on the
magnitudes of its entries, its rates become undefined, or the solver cannot follow it. From then on an entry
that has passed its limit is ±∞, and any other is NaN, for unknown.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.postprocess.simulate.integration import Rates, ode_solver, steps
from mfsindy.postprocess.simulate.pulses import PulseFinder, Signal
from mfsindy.progress import Progress

# A draw has stalled, at a pole or a switch, if it forces so many steps within this fraction of the span.
_STALL_STEPS, _STALL_FRACTION = 1000, 1e-3


def iterate_draws(next_state: Rates, starts: Array, times: Array, limits: Array) -> Array:
    """Return the paths (times, state vector, draws) of a map that leads from each time to the next."""
    paths, is_lost = [starts], np.zeros(starts.shape[1], bool)
    with np.errstate(all="ignore"):
        for before in times[:-1].tolist():
            y = next_state(before, paths[-1])
            was_lost, is_lost = is_lost, is_lost | ~(np.abs(y) < limits).all(0)
            paths.append(np.where(was_lost, paths[-1], np.where(is_lost, _as_lost(y, limits), y)))
    return np.array(paths)


def integrate_draws(
    rates: Rates,
    starts: Array,
    times: Array,
    sizes: Array,
    limits: Array,
    *,
    max_steps: int,
    tolerance: float,
    signals: Sequence[Signal],
) -> Array:
    """Return the paths (times, state vector, draws) of an ODE. After `max_steps`, all draws are lost.

    `sizes` are the entries' typical magnitudes, and no pulse of the `signals` is stepped over.
    """
    watched = _WatchedRates(rates, sizes, np.ptp(times), starts.shape[1])
    solver = ode_solver(np.broadcast_to(sizes, starts.shape), tolerance)
    paths = np.full((len(times), *starts.shape), np.nan)
    paths[0], done = starts, 1
    elapsed, y = 0.0, starts

    def drop(lost: Array) -> None:
        paths[done:, :, lost] = _as_lost(y, limits)[:, lost]
        watched.is_active &= ~lost

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"), Progress("Bands") as progress:
        pulses = PulseFinder(signals, times[0], times[-1])
        while done < len(times) and watched.is_active.any() and progress.done < max_steps:
            # The solver starts afresh after each loss, with the lost draws at rest at their starts.
            for step in steps(
                watched, solver, np.where(watched.is_active, y, starts), times, pulses, elapsed
            ):
                elapsed, y, passed = step
                progress.advance(f"time {times[0] + elapsed:.4g}")
                if (lost := watched.failures(elapsed) | ~(np.abs(y) < limits).all(0)).any():
                    drop(lost)
                np.copyto(paths[done : done + len(passed)], passed, where=watched.is_active)
                done += len(passed)
                if lost.any() or progress.done >= max_steps:
                    break
            else:  # a step has failed, unless this is the end
                drop(watched.roughest())
    return paths


def _as_lost(y: Array, limits: Array) -> Array:
    return np.where(np.abs(y) >= limits, np.copysign(np.inf, y), np.nan)


class _WatchedRates:
    """Rates that are zero for the draws that are lost, and that keep track of which others cause trouble.

    The solver does not say which draw has limited a step. It is taken to be the one whose rates varied most.
    """

    def __init__(self, rates: Rates, sizes: Array, span: float, draws: int) -> None:
        self.rates, self.sizes, self.span = rates, sizes, span
        self.is_active = np.ones(draws, bool)
        self.is_undefined = np.zeros(draws, bool)  # at the last evaluation
        self.last = np.zeros((len(sizes), draws))
        self.variation = np.zeros(draws)  # of the rates, during the present step
        self.forced_steps, self.counted_since = np.zeros(draws, int), 0.0

    def __call__(self, t: float, y: Array) -> Array:
        rates = self.rates(t, y)
        self.is_undefined = self.is_active & ~np.isfinite(rates).all(0)
        rates = np.where(self.is_active & ~self.is_undefined, rates, 0.0)
        self.variation += np.abs((rates - self.last) / self.sizes).max(0)
        self.last = rates
        return rates

    def roughest(self) -> Array:
        """Return a mask of the one active draw whose rates have varied most."""
        return np.arange(len(self.variation)) == np.where(self.is_active, self.variation, -1).argmax()

    def failures(self, elapsed: float) -> Array:
        """Take note of a step that has ended then, and return which draws are undefined or have stalled."""
        if elapsed > self.counted_since + _STALL_FRACTION * self.span:
            self.forced_steps[:], self.counted_since = 0, elapsed
        self.forced_steps += self.roughest()
        self.variation[:] = 0
        return self.is_undefined | (self.is_active & (self.forced_steps > _STALL_STEPS))
