"""A written law as a problem of gradient matching, with polynomials that stand in for each `?`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.interpolation import interpolant
from mfsindy.data.observations import Array, Orders, Run, Samples
from mfsindy.discovery.initialise.curves import Curve, Tabulated
from mfsindy.discovery.initialise.matching import Matching, Target
from mfsindy.model.candidates.library import Library
from mfsindy.model.parameters import Parameter
from mfsindy.model.terms.evaluation import where_defined

_STEPS, _ALL_STEPS = 200, 480  # of one run, and of all, in a search
DOUBT = 0.1  # of a surrogate, at least, over the size of what it gives


@dataclass(frozen=True)
class Data:
    runs: Mapping[int, Run]
    curves: Mapping[str, Curve]  # of the columns
    length: float
    step: float  # of a map
    pace: float = 3.0  # steps in a length scale
    points: Sequence[Array] = ()  # of a field's runs, where its surrogates hold


class RoughLaw:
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
            zip(variables.state_vector, [*variables.state_vector[len(sides) :], *sides])
        )
        self.unmeasured = [x for x in variables.state_vector if variables.state_of(x) not in self.data.curves]

    def _times(self, runs: Sequence[int], whole: bool) -> Array:
        """(runs, steps + 1): closer where the samples are. Unless `whole`, a long run ends early."""
        data, grids = self.data, []
        for run in (data.runs[i] for i in runs):
            times = np.union1d(run.box[0, 0], np.concatenate([x.coords[:, 0] for x in run.states.values()]))
            if data.step:
                grids.append(times[0] + data.step * np.arange(round(np.ptp(times) / data.step) + 1))
                continue
            work = np.cumsum(
                np.r_[0, data.pace * np.diff(times) / data.length + 20 * data.pace / (len(times) - 1)]
            )
            grids.append(np.interp(np.linspace(0, work[-1], int(work[-1]) + 1), work, times))
        steps = max(map(len, grids))
        steps = steps if whole else min(steps, _STEPS + 1, _ALL_STEPS // len(runs) + 1)
        # A shorter run goes on beyond its end, where it has no weight.
        more = np.arange(1, steps) * data.step
        return np.array([np.r_[grid, grid[-1] + more][:steps] for grid in grids])

    def _points(self, runs: Sequence[int], whole: bool) -> tuple[Array, Array, Array]:
        """The times, the points (runs, steps, axes) at which the law is taken, and which of those count."""
        data = self.data
        if len(self.library.variables.axes) > 1:  # all is measured, so their order does not matter
            rng, own = np.random.default_rng(0), dict(zip(data.runs, data.points))
            at = np.array([rng.choice(own[i], _ALL_STEPS // len(runs) + 8) for i in runs])
            return np.pad(at[:, :, 0], ((0, 0), (0, 1)), "edge"), at, np.ones(at.shape[:2], bool)
        times, ends = self._times(runs, whole), np.array([[data.runs[i].box[1, 0]] for i in runs])
        at = times[:, :-1] if data.step else (times[:, :-1] + times[:, 1:]) / 2
        return times, at[:, :, None], (np.diff(times) > 0) & (times[:, 1:] <= ends + 1e-3 * np.diff(times))

    def matching(self, runs: Sequence[int], *, whole: bool) -> Matching:
        data, variables, (times, at, inside) = self.data, self.library.variables, self._points(runs, whole)

        def predicted(name: str, orders: Orders) -> Array:
            found = (data.curves[name].predict(i, x, [], variances=[orders]) for i, x in zip(runs, at))
            return np.array([[moment[orders] for moment in moments] for moments in found]).swapaxes(0, 1)

        def target(expression: Expr, name: str, orders: Orders) -> Target:
            mean, variance = predicted(name, orders)
            size = mean.var() if data.step or not any(orders) else np.mean(mean**2)
            return Target(expression, mean, inside / np.sqrt(variance + (DOUBT**2 * size or 1.0)))

        known, first = dict(zip(map(Symbol, variables.axes), np.moveaxis(at, 2, 0))), {}
        for name in variables.inputs:
            curves = [interpolant(data.runs[i].inputs[name], "linear") for i in runs]
            known[Symbol(name)] = np.array([curve(x) for curve, x in zip(curves, at)])
            first[Symbol(name)] = np.array([curve(data.runs[i].box[:1])[0] for curve, i in zip(curves, runs)])
        used = set(variables.state_vector).union(*(law.free_symbols for law in self.laws.values()))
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
            [self.library.initial_states[x] for x in self.unmeasured],
            [t for t in targets if t.expression.free_symbols & open_] or targets,
            times,
            known,
            first,
            bool(data.step),
        )

    def curves(self, whole: Matching, values: Array, path: Array) -> dict[str, Curve]:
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
            curves[state] = Tabulated([*tables, table(at, rate)], DOUBT)
        return curves


def size_of(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
