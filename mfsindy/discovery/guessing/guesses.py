"""The distinct minima of gradient matching, from starts that are drawn around the balanced sizes."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.interpolation import interpolant
from mfsindy.data.observations import Array, Orders, Run, Samples, spread
from mfsindy.discovery.guessing.curves import Curve, Tabulated
from mfsindy.discovery.guessing.descent import Coordinates, descended, misfits
from mfsindy.discovery.guessing.magnitudes import Balance
from mfsindy.discovery.guessing.matching import Matching, Target
from mfsindy.errors import InputError
from mfsindy.model.evaluation import where_defined
from mfsindy.model.library import Library
from mfsindy.model.parameters import START, Parameter, Slots
from mfsindy.model.tuning import LARGE_SHARE

log = logging.getLogger(__name__)

# These bound the effort.
_ROUNDS = ((192, 6), (48, 10), (16, 40))  # how many of the best sets take how many steps
_RUNS, _STEPS, _ALL_STEPS = 12, 200, 480
_MINIMA = 3
_RETRIES = 3
_DENSEST = 40  # coefficients that stand in for a `?`

_DOUBT = 0.1  # of a surrogate, at least, over the size of what it gives


@dataclass(frozen=True)
class Guess:
    library: Library  # whose parameters have their typical sizes
    numbers: Array
    curves: Mapping[str, Curve]  # of every quantity


@dataclass(frozen=True)
class Data:
    runs: Mapping[int, Run]
    curves: Mapping[str, Curve]  # of the columns
    length: float
    step: float  # of a map
    pace: float = 3.0  # steps in a length scale
    points: Sequence[Array] = ()  # of a field's runs, where its surrogates hold


def guesses(library: Library, data: Data, rng: np.random.Generator) -> list[Guess]:
    variables = library.variables
    # A column that is observed to be a state is as good as that state's own.
    renamed = {str(h): data.curves[y] for y, h in zip(variables.observed, library.outputs)}
    data = replace(data, curves={s: renamed[s] for s in variables.states if s in renamed} | dict(data.curves))
    if not library.parameters and data.curves.keys() >= set(variables.states):
        return [Guess(library, np.zeros(0), data.curves)]
    with np.errstate(all="ignore"):
        attempts = [_Attempt(library, data, stand_ins) for stand_ins in _stand_ins(library, data)]
        found = [guess for attempt in attempts for guess in attempt.guesses(_MINIMA // len(attempts), rng)]
    if not found:
        raise InputError(
            "The equations are undefined or overflow on this data, whatever their parameters. Look for a "
            "logarithm or a root of something negative, or give starts, as in --param K=2."
        )
    return found


def _stand_ins(library: Library, data: Data) -> list[Array]:
    """Candidates (states, terms) that are fitted along in place of each `?`: none, and ever more."""
    states = len(library.variables.states)
    free, own = library.free[:states], library.holds.sum(1) > 0
    unmeasured = {x for x in library.variables.unknowns if library.variables.state_of(x) not in data.curves}
    involved = own | [bool(term.free_symbols & unmeasured) for term in library.terms]
    matters = ((library.fixed != 0)[:states] & involved).any(1) | (free & own).any(1)
    matters |= [state not in data.curves for state in library.variables.states]
    least = free & (own | library.forced[:states])
    more = [least | (free & matters[:, None] & (library.complexity <= degree)) for degree in (2, 1)]
    more = [mask for mask in more if mask.sum() <= _DENSEST][: 1 + bool(unmeasured)]
    return list({mask.tobytes(): mask for mask in [*more, least]}.values())


class _Attempt:
    def __init__(self, library: Library, data: Data, stand_ins: Array) -> None:
        self.library, self.data, variables = library, data, library.variables
        extra = {(e, j): Parameter(f"coefficient {e} {j}") for e, j in np.argwhere(stand_ins).tolist()}
        self.parameters = [*library.parameters, *extra.values()]
        sides = [
            sympy.Add(*(c * term for c, term in zip(row.tolist(), library.terms) if c))
            for row in library.fixed[: len(variables.states)]
        ]
        for (e, j), coefficient in extra.items():
            sides[e] += coefficient.symbol * library.terms[j]
        self.laws: dict[Symbol, Expr] = dict(
            zip(variables.unknowns, [*variables.unknowns[len(sides) :], *sides])
        )
        self.unmeasured = [x for x in variables.unknowns if variables.state_of(x) not in self.data.curves]

    def guesses(self, most: int, rng: np.random.Generator) -> Iterator[Guess]:
        numbers = list(self.data.runs)
        some = [numbers[i] for i in spread(len(numbers), _RUNS)]
        matching = self._matching(some, max(min(_STEPS, _ALL_STEPS // len(some)), 2))
        coordinates, points, costs = self._descent(matching, rng)
        for _ in range(0 if self.library.free.any() else _RETRIES):  # a law that is whole should fit
            if (
                costs[0] > (LARGE_SHARE / _DOUBT) ** 2
                and (other := self._descent(matching, rng))[2][0] < costs[0]
            ):
                coordinates, points, costs = other
        whole = self._matching(numbers, None)
        for point in self._distinct(matching, coordinates, points, costs)[:most]:
            yield self._guess(whole, coordinates.values(point[None])[0], len(some) < len(numbers))

    def _descent(self, matching: Matching, rng: np.random.Generator) -> tuple[Coordinates, Array, Array]:
        coordinates, points = self._draws(matching, rng)
        # With no measured state to keep it in step, an oscillation is first followed for a short while.
        is_free = len(self.unmeasured) == len(self.laws)
        for part, (count, steps) in zip((5, 2, 1), _ROUNDS):
            early = matching.until(max(matching.times.shape[1] // part, 16)) if is_free else matching
            points, costs = descended(early, coordinates, points[:count], steps)
        return coordinates, points, costs

    def _times(self, runs: Sequence[int], most: int | None) -> Array:
        """(runs, steps + 1): closer where the samples are. If `most` steps are too few, they end early."""
        data, grids = self.data, []
        for run in (data.runs[i] for i in runs):
            times = np.unique(np.concatenate([samples.coords[:, 0] for samples in run.states.values()]))
            if data.step:
                grids.append(times[0] + data.step * np.arange(round(np.ptp(times) / data.step) + 1))
                continue
            work = np.cumsum(
                np.r_[0, data.pace * np.diff(times) / data.length + 20 * data.pace / (len(times) - 1)]
            )
            grids.append(np.interp(np.linspace(0, work[-1], int(work[-1]) + 1), work, times))
        steps = min(max(map(len, grids)), (most or 10**9) + 1)
        # A shorter run goes on beyond its end, where it has no weight.
        more = np.arange(1, steps) * data.step
        return np.array([np.r_[grid, grid[-1] + more][:steps] for grid in grids])

    def _points(self, runs: Sequence[int], most: int | None) -> tuple[Array, Array, Array]:
        """The times, the points (runs, steps, axes) at which the law is taken, and which of those count."""
        data = self.data
        if (
            len(self.library.variables.axes) > 1
        ):  # nothing is unmeasured there, so their order does not matter
            rng, own = np.random.default_rng(0), dict(zip(data.runs, data.points))
            at = np.array([rng.choice(own[i], _ALL_STEPS // len(runs) + 8) for i in runs])
            return np.pad(at[:, :, 0], ((0, 0), (0, 1)), "edge"), at, np.ones(at.shape[:2], bool)
        times, ends = self._times(runs, most), np.array([[data.runs[i].box[1, 0]] for i in runs])
        at = times[:, :-1] if data.step else (times[:, :-1] + times[:, 1:]) / 2
        return times, at[:, :, None], (np.diff(times) > 0) & (times[:, 1:] <= ends + 1e-3 * np.diff(times))

    def _matching(self, runs: Sequence[int], most: int | None) -> Matching:
        data, variables, (times, at, inside) = self.data, self.library.variables, self._points(runs, most)

        def predicted(name: str, orders: Orders) -> Array:
            found = (data.curves[name].predict(i, x, [], variances=[orders]) for i, x in zip(runs, at))
            return np.array([[moment[orders] for moment in moments] for moments in found]).swapaxes(0, 1)

        def target(expression: Expr, name: str, orders: Orders) -> Target:
            mean, variance = predicted(name, orders)
            size = mean.var() if data.step or not any(orders) else np.mean(mean**2)
            return Target(expression, mean, inside / np.sqrt(variance + (_DOUBT**2 * size or 1.0)))

        known, first = dict(zip(map(Symbol, variables.axes), np.moveaxis(at, 2, 0))), {}
        for name in variables.inputs:
            curves = [interpolant(data.runs[i].inputs[name], "linear") for i in runs]
            known[Symbol(name)] = np.array([curve(x) for curve, x in zip(curves, at)])
            first[Symbol(name)] = np.array([curve(data.runs[i].box[:1])[0] for curve, i in zip(curves, runs)])
        used = set(variables.unknowns).union(*(law.free_symbols for law in self.laws.values()))
        for x in sorted(used - set(self.unmeasured), key=str):
            if feature := variables.feature(x.name):
                known[x] = predicted(variables.states[feature[0]], feature[1])[0]
        sides = list(self.laws.values())[-len(variables.states) :]
        targets = [
            target(f, s, variables.rate) for s, f in zip(variables.states, sides) if s in self.data.curves
        ]
        targets += [target(h, y, variables.value) for y, h in zip(variables.observed, self.library.outputs)]
        open_ = {*self.unmeasured, *(p.symbol for p in self.parameters)}
        return Matching(
            [p.symbol for p in self.parameters],
            {x: self.laws[x] for x in self.unmeasured},
            [self.library.starts[x] for x in self.unmeasured],
            [t for t in targets if t.expression.free_symbols & open_] or targets,
            times,
            known,
            first,
            bool(data.step),
        )

    def _balance(self, matching: Matching, unmeasured: Mapping[Symbol, float]) -> Balance:
        """`unmeasured` are the sizes of those states, as far as they are known."""
        variables, span = self.library.variables, float(np.ptp(matching.times, axis=1).max())
        known = {x: _size(values) for x, values in matching.known.items()} | dict(unmeasured)
        symbols = [*matching.parameters, *(x for x in self.unmeasured if x not in unmeasured)]
        balance = Balance(symbols, known, Symbol(variables.axes[0]), 2 + 3 * span / self.data.length)
        usual = sympy.Float(
            np.exp(np.mean([np.log(np.hypot(c.shift, c.scale)) for c in self.data.curves.values()]))
        )
        for target in matching.targets:
            balance.match(target.expression, sympy.Float(_size(target.values) or 1.0))
        for x, law in matching.laws.items():
            balance.match(law, x if self.data.step else x / min(self.data.length, span))
            balance.match(x, usual, 0.1)
        for x, start in self.library.starts.items():
            balance.match(start, x, 0.5)
        for p in self.parameters:
            if p.start:
                balance.match(p.symbol, sympy.Float(p.start), 5.0)
        return balance

    def _coordinates(self, typical: Array, runs: int) -> Coordinates:
        counts = [runs if p.role == START else 1 for p in self.parameters]
        place = np.cumsum([0, *counts[:-1]]) + np.arange(runs)[:, None] * (np.array(counts) > 1)
        centre = np.array([size if p.start is None else p.start for p, size in zip(self.parameters, typical)])
        centre[len(self.library.parameters) :] = 0
        bounds = np.transpose([(p.low, p.high) for p in self.parameters])
        return Coordinates(place, *(np.repeat(x, counts) for x in (0.2 * typical, centre, *bounds)))

    def _draws(self, matching: Matching, rng: np.random.Generator) -> tuple[Coordinates, Array]:
        count, named = _ROUNDS[0][0], len(self.library.parameters)
        sizes = self._balance(matching, {}).draws(count, rng)[:, : len(self.parameters)]
        coordinates = self._coordinates(sizes[0], len(matching.times))
        # Scientists write out the signs, so most parameters are positive. A start may be either.
        odds = np.array([0.35 if p.role == START else 0.12 for p in self.parameters])
        values = sizes * np.where(
            rng.uniform(size=sizes.shape) < odds * (np.arange(count) > 0)[:, None], -1, 1
        )
        values[:, named:] *= (
            0.3 * rng.standard_normal(values[:, named:].shape) * (np.arange(count) % 2)[:, None]
        )
        for column, p in zip(values.T, self.parameters):
            column[:] = np.where((column < p.low) | (column > p.high), -column, column)
            if len(outside := np.flatnonzero((column < p.low) | (column > p.high))):
                low, high = max(p.low, min(p.high, 0) * 10 - 1), min(p.high, max(p.low, 0) * 10 + 1)
                ends = (p.low, p.high) if np.isfinite(p.high - p.low) else (low, high)
                column[outside] = rng.uniform(*ends, len(outside))
            if p.start is not None:
                column[: count // 2] = p.start
        spread_out = np.empty((count, len(coordinates.units)))
        spread_out[:, coordinates.place] = values[:, None]
        return coordinates, coordinates.of(spread_out)

    def _distinct(
        self, matching: Matching, coordinates: Coordinates, points: Array, costs: Array
    ) -> list[Array]:
        """One point from each valley whose floor is near the lowest."""
        near = np.isfinite(costs) & (costs < 4 * costs[0] + 0.2)
        points, costs = points[near], costs[near]
        if not len(points):
            return []
        _, paths, residuals = misfits(matching, coordinates, points)
        values, given = coordinates.values(points)[:, 0], [p.start is not None for p in self.parameters]
        named = [i < len(self.library.parameters) and p.role != START for i, p in enumerate(self.parameters)]
        away = np.abs(points - coordinates.of(coordinates.centre))[:, coordinates.place[0]]
        # Where misfits are alike, the nearest to the user's starts, and the fewest signs reversed.
        alike = np.floor(np.log((costs + 1e-3) / (costs[0] + 1e-3)) / 0.05)
        reversed_ = (values[:, named] < 0).sum(1)
        kept: list[int] = []
        for i in np.lexsort((away.sum(1), reversed_, np.round(away[:, given].sum(1), 1), alike)):
            between = misfits(matching, coordinates, (points[kept] + points[i]) / 2)[0] if kept else ()
            if not any(
                ridge < 1.05 * max(costs[i], costs[k]) + 1e-3
                or (
                    np.sum((residuals[i] - residuals[k]) ** 2) < 1e-3
                    and (reversed_[i] > reversed_[k] or not paths.size)
                )
                for k, ridge in zip(kept, between)
            ):
                kept.append(i)
                log.debug("Misfit %.3g at %s", costs[i], dict(zip(matching.parameters, values[i].tolist())))
        return list(points[kept])

    def _guess(self, whole: Matching, values: Array, has_more_runs: bool) -> Guess:
        """From the values (runs, parameters) of some of the runs."""
        library, runs = self.library, list(self.data.runs)
        if has_more_runs:
            coordinates = self._coordinates(np.abs(values).mean(0) + 1e-300, len(runs))
            start = np.empty((1, len(coordinates.units)))
            start[:, coordinates.place] = values.mean(0)
            values = coordinates.values(descended(whole, coordinates, coordinates.of(start), 8)[0])[0]
        path = where_defined(whole.path(values[None]))
        curves = dict(self.data.curves) | self._curves(whole, values, path)
        sizes = dict(zip(self.unmeasured, map(_size, np.moveaxis(path, 3, 0))))
        typical = self._balance(whole, sizes).draws(1, np.random.default_rng(0))[0]
        parameters = tuple(replace(p, typical=float(size)) for p, size in zip(library.parameters, typical))
        slots = Slots(parameters, len(runs))
        numbers = slots.filled()
        for k in range(len(parameters)):
            numbers[slots.of([k])] = values[: len(slots.of([k])), k]
        return Guess(replace(library, parameters=parameters), numbers, curves)

    def _curves(self, whole: Matching, values: Array, path: Array) -> dict[str, Curve]:
        """Of the unmeasured states."""
        variables, evaluate, curves = (
            self.library.variables,
            whole.along(values[None], path),
            dict[str, Curve](),
        )
        at = whole.known[Symbol(variables.axes[0])]

        def table(times: Array, columns: Array) -> dict[int, Samples]:
            return {i: Samples(t[:, None], y) for i, t, y in zip(self.data.runs, times, columns)}

        for state in {variables.state_of(x) or "" for x in self.unmeasured}:
            own = [x for x in self.unmeasured if variables.state_of(x) == state]
            tables = [table(whole.times, path[0, :, :, self.unmeasured.index(x)]) for x in own]
            rate = where_defined(evaluate.matrix([self.laws[own[-1]]])[0, 0])
            curves[state] = Tabulated([*tables, table(at, rate)], _DOUBT)
        return curves


def _size(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
