"""Finding a pulse that an ODE solver has stepped over.

A *signal* is a known function of time in the law: an input, or a part of a term. A solver sees it only at the
points of its steps, and takes it to be smooth between them. Where the solution is at rest its steps grow
long, and a short pulse can fall between two points. So after each step the signal is compared with a cubic in
time, which a smooth signal follows and a pulse does not. `integration.integrate` then takes the step again,
up to the pulse.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from sympy import Expr, Symbol

from mfsindy.data.interpolation import Interpolant
from mfsindy.data.observations import Array, evenly_spaced_indices, grid_points
from mfsindy.model.terms.evaluation import Evaluator
from mfsindy.postprocess.denoised import DenoisedField
from mfsindy.postprocess.law.law_function import LawFunction
from mfsindy.postprocess.simulate.request import input_functions

_NEGLIGIBLE_FRACTION = 1e-5  # of the area between a signal and its median, over the whole simulation
_EVEN_POINTS = 8  # in each step, besides the signal's times
_SEARCHED_POINTS = 100_000  # in time and space, at which a signal without samples is searched for pulses
_SEARCHED_POSITIONS = 20  # in space


@dataclass(frozen=True)
class Signal:
    """A known function of time in the law."""

    values: Callable[[Array], Array]  # times (n,) -> (n, positions in space); (n, 1) for a series
    times: Array  # sorted, and so close that every pulse holds one of them


def time_signals(
    law: LawFunction,
    field: DenoisedField,
    given: Mapping[str, Any],
    times: Array,
    space: Sequence[Array] = (),
) -> list[Signal]:
    """Return the law's signals for a simulation over these times, and for a PDE on the nodes in `space`.

    `given` holds the inputs that the user has replaced. The others are as the run recorded them.
    """
    run = law.run or 0
    axes = list(map(Symbol, law.variables.axes))
    positions = grid_points([np.zeros(1), *space])[:, 1:]
    positions = positions[evenly_spaced_indices(len(positions), _SEARCHED_POSITIONS)]
    dense_times = np.linspace(times[0], times[-1], _SEARCHED_POINTS // len(positions))

    def as_signal(function: Interpolant, signal_times: Array) -> Signal:
        def values(t: Array) -> Array:
            points = np.column_stack([np.repeat(t, len(positions)), np.tile(positions, (len(t), 1))])
            return function(points).reshape(len(t), -1)

        return Signal(values, signal_times)

    def as_function(part: Expr) -> Interpolant:
        return lambda points: Evaluator({**dict(zip(axes, points.T)), **law.named_values()}).matrix([part])[0]

    signals = []
    for symbol, function in input_functions(law, field, given, run).items():
        sampled = np.unique(field.observations.runs[run].inputs[symbol.name].coords[:, 0])
        with_midpoints = np.union1d(sampled, (sampled[1:] + sampled[:-1]) / 2)
        signals.append(as_signal(function, dense_times if symbol.name in given else with_midpoints))
    known = {*axes, *law.named_values()}
    parts = {part for side in law.summands for summand in side for part in _largest_parts_in(summand, known)}
    for part in sorted(parts, key=str):
        if axes[0] in part.free_symbols:
            signals.append(as_signal(as_function(part), dense_times))
    return signals


class PulseFinder:
    """A check for the steps of one simulation, which runs from time `first` to `last`."""

    def __init__(self, signals: Sequence[Signal], first: float, last: float) -> None:
        self._signals_and_tolerances = []
        for signal in signals:
            times, values = _sample(signal, first, last)
            area = _absolute_area(times, values - np.median(values, 0))
            if area > 0:
                self._signals_and_tolerances.append((signal, _NEGLIGIBLE_FRACTION * area))

    def find_missed(self, before: float, after: float) -> float | None:
        """Return a time within a pulse that lies in this step, or None if every signal is smooth there."""
        for signal, tolerance in self._signals_and_tolerances:
            inner_times = _strictly_between(signal.times, before, after)
            if len(inner_times) == 0:
                continue
            times, values = _sample(signal, before, after)
            cubics = chebvander(2 * (times - before) / (after - before) - 1, 3)
            residuals = values - cubics @ np.linalg.lstsq(cubics, values)[0]
            if _absolute_area(times, residuals) > tolerance:
                inner_residuals = residuals[np.searchsorted(times, inner_times)]
                return float(inner_times[np.abs(inner_residuals).max(1).argmax()])
        return None


def _largest_parts_in(expression: Expr, symbols: set[Symbol]) -> Iterator[Expr]:
    """Yield the largest parts of an expression that hold no other symbols than these."""
    if expression.free_symbols <= symbols:
        yield expression
    else:
        for part in expression.args:
            yield from _largest_parts_in(part, symbols)


def _strictly_between(times: Array, first: float, last: float) -> Array:
    """Return the times that lie inside by more than round-off, so that a step cut there gets shorter."""
    margin = 4 * np.spacing(max(abs(first), abs(last)))
    return times[np.searchsorted(times, first + margin, "right") : np.searchsorted(times, last - margin)]


def _sample(signal: Signal, first: float, last: float) -> tuple[Array, Array]:
    """Return the signal's times in an interval with a few evenly spaced ones, and its values there."""
    times = np.union1d(np.linspace(first, last, _EVEN_POINTS), _strictly_between(signal.times, first, last))
    # A term that is not finite stops the solver itself, so it need not count as a pulse.
    return times, np.nan_to_num(signal.values(times), posinf=0, neginf=0)


def _absolute_area(times: Array, values: Array) -> float:
    """Return the integral of |values| over time, summed over the positions."""
    return float(np.trapezoid(np.abs(values).sum(1), times))
