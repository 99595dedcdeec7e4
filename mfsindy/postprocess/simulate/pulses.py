"""Finding a pulse that an ODE solver has stepped over.

A solver sees an input, or a term in time, only at the points of its steps, and takes it to be smooth between
them. Where the solution is at rest its steps grow long, and a short pulse can fall between two points. So
after each step the input is compared with a cubic in time, which a smooth input follows and a pulse does not.
`integration.integrate` then takes the step again, up to the pulse.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from mfsindy.data.observations import Array

_NEGLIGIBLE = 1e-5  # of the area between a signal and its median, over the whole simulation
_EVEN_POINTS = 8  # in each step, besides the signal's own times


@dataclass(frozen=True)
class Signal:
    """A known function of time in the law."""

    values: Callable[[Array], Array]  # times (n,) -> (n, positions in space); (n, 1) for a series
    times: Array  # sorted, and so close that every pulse holds one of them


class PulseFinder:
    """Checks the steps of one simulation, from time `first` to `last`."""

    def __init__(self, signals: Sequence[Signal], first: float, last: float) -> None:
        self._signals = []
        for signal in signals:
            times, values = _sampled(signal, first, last)
            if (area := _area(times, values - np.median(values, 0))) > 0:
                self._signals.append((signal, _NEGLIGIBLE * area))

    def missed(self, before: float, after: float) -> float | None:
        """Return a time within a pulse that lies in this step, or None if every signal is smooth there."""
        for signal, allowed in self._signals:
            if len(own := _between(signal.times, before, after)):
                times, values = _sampled(signal, before, after)
                cubics = chebvander(2 * (times - before) / (after - before) - 1, 3)
                residuals = values - cubics @ np.linalg.lstsq(cubics, values)[0]
                if _area(times, residuals) > allowed:
                    return float(own[np.abs(residuals[np.searchsorted(times, own)]).max(1).argmax()])
        return None


def _between(times: Array, first: float, last: float) -> Array:
    """Return the times that lie inside by more than round-off, so that a step cut there gets shorter."""
    margin = 4 * np.spacing(max(abs(first), abs(last)))
    return times[np.searchsorted(times, first + margin, "right") : np.searchsorted(times, last - margin)]


def _sampled(signal: Signal, first: float, last: float) -> tuple[Array, Array]:
    times = np.union1d(np.linspace(first, last, _EVEN_POINTS), _between(signal.times, first, last))
    # A term that is not finite stops the solver itself, so it need not count as a pulse.
    return times, np.nan_to_num(signal.values(times), posinf=0, neginf=0)


def _area(times: Array, values: Array) -> float:
    return float(np.trapezoid(np.abs(values).sum(1), times))
