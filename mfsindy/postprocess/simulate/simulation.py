"""Integrating a discovered law, with bands from its coefficients' covariance and its process noise."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sympy import Expr, Symbol

from mfsindy.data.interpolation import Interpolant
from mfsindy.data.observations import Array, grid_points, spread
from mfsindy.errors import InputError, choices
from mfsindy.model.measurement.noise_model import FRONTS
from mfsindy.model.terms.evaluation import Evaluator
from mfsindy.model.terms.parser import parse_term
from mfsindy.model.terms.variables import Feature
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.denoised import Field
from mfsindy.postprocess.law.right_hand_side import Model
from mfsindy.postprocess.simulate.forcing import process_noise
from mfsindy.postprocess.simulate.integration import integrate, iterate, restrained, stiffness
from mfsindy.postprocess.simulate.method_of_lines import Lines
from mfsindy.postprocess.simulate.pulses import Signal

_OUTPUT_TIMES = {1: 1001, 2: 101, 3: 21}
_EXPLICIT_STEPS = 3e4
_WATCHED_POINTS = 100_000  # in time and space, at which a function of time is searched for pulses
_WATCHED_PLACES = 20


@dataclass(frozen=True)
class Simulation:
    frame: pd.DataFrame  # t, for a PDE the position, the states, and what is observed of them
    lower: pd.DataFrame | None = (
        None  # the 2.5% and 97.5% quantiles over draws of the coefficients and process noise
    )
    upper: pd.DataFrame | None = None
    blow_up: float | None = None  # when the solution left all bounds; the frame ends before it
    boundary: str | None = None


@dataclass(frozen=True)
class Request:
    """The arguments of `Result.simulate`."""

    initial: Mapping[str, Any] | Sequence[float] | None
    until: float | None
    times: ArrayLike | None
    inputs: Mapping[str, Any]
    boundary: str
    draws: int
    run: int
    seed: int
    most_steps: int = 2_000_000
    tolerance: float = 1e-9  # of an ODE


def unknowns_of(model: Model) -> dict[str, Feature]:
    """The states and, in second order, their rates."""
    variables = model.variables
    features = [
        (i, variables.in_time(k)) for k in range(variables.time_order) for i in range(len(variables.states))
    ]
    return {variables.symbol(feature).name: feature for feature in features}


def _function(name: str, given: Any, model: Model) -> Interpolant:
    """Of points (n, axes), from a number, an expression in the coordinates, or a function of them."""
    axes = model.variables.axes
    if callable(given):
        return lambda points: np.array([given(*point) for point in points.tolist()], float)
    term = parse_term(str(given), model.variables)
    if stray := {symbol.name for symbol in term.free_symbols} - set(axes):
        raise InputError(
            f"The value of {name} may depend on {', '.join(axes)}, but not on {', '.join(sorted(stray))}."
        )
    return lambda points: Evaluator(dict(zip(map(Symbol, axes), points.T))).matrix([term])[0]


def _inputs(model: Model, field: Field, given: Mapping[str, Any], run: int) -> dict[Symbol, Interpolant]:
    for name in given.keys() - set(model.variables.inputs):
        raise InputError(f"There is no input {name!r}. {choices(name, model.variables.inputs)}")
    recorded = field.observations.runs[run]
    return {
        Symbol(n): _function(n, given[n], model) if n in given else field.input(recorded, n)
        for n in model.inputs
    }


def right_hand_side(
    model: Model, field: Field, given: Mapping[str, Any], run: int, coefficients: Array | None = None
) -> Callable[[float, ArrayLike], Array]:
    if len(model.variables.axes) > 1:
        raise InputError("This law is a PDE, which has no right-hand side for solve_ivp. Use simulate().")
    names, inputs = [Symbol(name) for name in unknowns_of(model)], _inputs(model, field, given, run)
    time, states = Symbol(model.variables.axes[0]), len(model.variables.states)

    def rhs(t: float, y: ArrayLike) -> Array:
        y = np.asarray(y, float)
        if len(y) != len(names):
            raise InputError(f"Expected values of {', '.join(map(str, names))}, but got {len(y)} numbers.")
        known = {symbol: value(np.array([[t]]))[0] for symbol, value in inputs.items()}
        return np.concatenate(
            [y[states:], model.rates({**dict(zip(names, y)), time: np.array(t), **known}, coefficients)]
        )

    return rhs


def signals_of(
    model: Model, field: Field, given: Mapping[str, Any], times: Array, space: Sequence[Array] = ()
) -> list[Signal]:
    """Return the law's inputs and its other functions of time alone, for a simulation over these times."""
    run, axes = model.run or 0, list(map(Symbol, model.variables.axes))
    places = grid_points([np.zeros(1), *space])[:, 1:]
    places = places[spread(len(places), _WATCHED_PLACES)]
    dense = np.linspace(times[0], times[-1], _WATCHED_POINTS // len(places))

    def signal(function: Interpolant, own: Array) -> Signal:
        def values(t: Array) -> Array:
            points = np.column_stack([np.repeat(t, len(places)), np.tile(places, (len(t), 1))])
            return function(points).reshape(len(t), -1)

        return Signal(values, own)

    def of_term(term: Expr) -> Interpolant:
        return lambda points: Evaluator({**dict(zip(axes, points.T)), **model.named()}).matrix([term])[0]

    found = []
    for symbol, function in _inputs(model, field, given, run).items():
        sampled = np.unique(field.observations.runs[run].inputs[symbol.name].coords[:, 0])
        with_middles = np.union1d(sampled, (sampled[1:] + sampled[:-1]) / 2)
        found.append(signal(function, dense if symbol.name in given else with_middles))
    known = {*axes, *model.named()}
    in_time = {part for side in model.summands for term in side for part in _parts_in(term, known)}
    return found + [signal(of_term(x), dense) for x in sorted(in_time, key=str) if axes[0] in x.free_symbols]


def _parts_in(term: Expr, symbols: set[Symbol]) -> Iterator[Expr]:
    """Return the largest parts of a term that hold no other symbols."""
    if term.free_symbols <= symbols:
        yield term
    else:
        for part in term.args:
            yield from _parts_in(part, symbols)


def _times(model: Model, field: Field, request: Request) -> Array:
    run = field.observations.runs[request.run]
    first, last = run.box[:, 0]
    if model.step:
        ends = (
            [first, last if request.until is None else request.until]
            if request.times is None
            else request.times
        )
        begin, *_, end = np.r_[np.ravel(ends), np.ravel(ends)[-1:]]
        if not (count := (end - begin) / model.step) <= request.most_steps:
            raise InputError(f"That is over {request.most_steps} steps of the map. Try a shorter span.")
        times = begin + model.step * np.arange(int(count + 0.5) + 1)
    elif request.times is not None:
        times = np.array(request.times, float).ravel()
    else:
        times = np.linspace(
            first, last if request.until is None else request.until, _OUTPUT_TIMES[len(run.box.T)]
        )
    if len(times) < 2 or not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise InputError(
            f"The times must rise. A simulation starts where the data does, at {first:g}, so --until "
            "must lie after that."
        )
    for name in set(model.inputs) - request.inputs.keys():
        samples, slack = run.inputs[name], 0.02 * (last - first)
        steady = len(np.unique(samples.coords[:, 1:], axis=0)) >= len(
            np.unique(np.c_[samples.coords[:, 1:], samples.values], axis=0)
        )
        if not steady and (times[0] < samples.box[0, 0] - slack or times[-1] > samples.box[1, 0] + slack):
            raise InputError(
                f"The input {name} is known from {samples.box[0, 0]:g} to {samples.box[1, 0]:g} only. "
                f"Give it for other times, as in --input '{name}=sin(t)'."
            )
    return times


def _start(model: Model, field: Field, request: Request, points: Array) -> Array:
    """(unknowns, points)"""
    unknowns, given = unknowns_of(model), request.initial
    if given is not None and not isinstance(given, Mapping):
        if len(given) != len(unknowns):
            raise InputError(
                f"Expected initial values of {', '.join(unknowns)}, but got {len(given)} numbers."
            )
        given = dict(zip(unknowns, given))
    for name in (given or {}).keys() - unknowns.keys():
        raise InputError(f"The law has no state {name!r}. {choices(name, unknowns)}")
    if given and (missing := [name for name in unknowns if name not in given]):
        raise InputError(
            f"The initial state lacks {', '.join(missing)}. Give all of {', '.join(unknowns)}, or none."
        )
    rows = []
    for name, (i, orders) in unknowns.items():
        if not given:
            rows.append(field(model.variables.states[i], request.run, points, orders, spread=False)[0])
        elif callable(given[name]):  # of position alone
            rows.append(np.array([given[name](*point[1:]) for point in points.tolist()], float))
        else:
            rows.append(_function(name, given[name], model)(points))
    if not np.isfinite(rows).all():
        raise InputError("The initial state is not finite.")
    return np.array(rows)


def first_state(result: ResultContents, run: int) -> Array:
    """(unknowns,): of a series, as it was fitted."""
    request = Request(None, None, None, {}, "auto", 0, run, 0)
    return _start(result._model, result._field, request, result._observations.runs[run].box[:1])[:, 0]


def _sizes(result: ResultContents, run: int, start: Array) -> Array:
    """(unknowns, 1): each one's size in the data sets its tolerance and its bound."""
    own = result._observations.runs[run]

    def values(state: str) -> Array:
        times = np.linspace(own.box[0], own.box[1], 200)
        return (
            own.states[state].values
            if state in own.states
            else result._field(state, run, times, (0,), spread=False)[0]
        )

    sizes = np.array([np.fmax.reduce(np.abs(values(s)), initial=0) or 1.0 for s in result._variables.states])
    sizes = np.concatenate([sizes, sizes * 10 / np.ptp(own.box[:, 0])])[: len(start)]
    return np.maximum(sizes, np.abs(start).max(1))[:, None]


def with_outputs(
    model: Model,
    field: Field,
    given: Mapping[str, Any],
    times: Array,
    path: Array,
    coefficients: Array | None = None,
) -> Array:
    """(times, unknowns, ...) with the observed columns after the unknowns."""
    if not model.outputs:
        return path
    t = times[: len(path)].reshape(-1, *[1] * (path.ndim - 2))
    values = dict(zip(model.variables.state_vector, np.moveaxis(path, 1, 0))) | {
        Symbol(model.variables.axes[0]): t
    }
    values |= {
        x: f(t.reshape(-1, 1)).reshape(t.shape)
        for x, f in _inputs(model, field, given, model.run or 0).items()
    }
    return np.concatenate([path, np.moveaxis(model.observed(values, coefficients), 0, 1)], 1)


def simulate(result: ResultContents, request: Request) -> Simulation:
    model, field, variables = result._model_of(request.run), result._field, result._variables
    if len(variables.axes) > 3:
        raise InputError("A PDE in three space dimensions cannot be simulated.")
    times, covariance = _times(model, field, request), result._covariance
    lines = None
    if len(variables.axes) > 1:
        has_fronts = result.noise_model is not None and FRONTS in result.noise_model["kinds"]
        lines = Lines.of(model, field, request.run, request.boundary, times, has_fronts=has_fronts)
    space = list(lines.axes) if lines else []
    start = _start(model, field, request, grid_points([times[:1], *space]))
    sizes = _sizes(result, request.run, start)
    signals = [] if model.step else signals_of(model, field, request.inputs, times, space)
    if lines:
        rates = lines.rates(_inputs(model, field, request.inputs, request.run))
        # In a plane, or at a front, an implicit step is so dear that it only pays for a very stiff law.
        is_explicit = (len(space) > 1 or bool(lines.damped)) and stiffness(
            rates, times, start, sizes
        ) < _EXPLICIT_STEPS
        sparsity = None if is_explicit else lines.sparsity(len(start))
        path, blow_up = integrate(
            rates,
            start,
            times,
            sizes,
            request.most_steps,
            sparsity=sparsity,
            explicit=is_explicit,
            signals=signals,
        )
        path = lines.with_boundary(times[: len(path)], path)
    elif model.step:
        path, blow_up = iterate(
            right_hand_side(model, field, request.inputs, request.run), start[:, 0], times, sizes[:, 0]
        )
    else:
        path, blow_up = integrate(
            right_hand_side(model, field, request.inputs, request.run),
            start[:, 0],
            times,
            sizes[:, 0],
            request.most_steps,
            tolerance=request.tolerance,
            signals=signals,
        )

    path, names = (
        with_outputs(model, field, request.inputs, times, path),
        [*unknowns_of(model), *variables.observed],
    )

    def frame(values: Array) -> pd.DataFrame:
        coords = grid_points([times[: len(values)], *space])
        columns = np.moveaxis(values, 1, 0).reshape(len(names), -1)
        time = "t" if "t" not in variables.columns[1:] else variables.axes[0]
        return pd.DataFrame({**dict(zip((time, *variables.axes[1:]), coords.T)), **dict(zip(names, columns))})

    if lines or covariance is None or request.draws < 2 or len(model.coefficients) == 0 or len(path) < 2:
        return Simulation(frame(path), blow_up=blow_up, boundary=lines.kind if lines else None)
    lower, upper = _bands(result, covariance, request, start, times[: len(path)], sizes)
    return Simulation(frame(path), frame(lower), frame(upper), blow_up)


def _bands(
    result: ResultContents, covariance: Array, request: Request, start: Array, times: Array, sizes: Array
) -> Array:
    """All draws are integrated as one system. One that runs away is frozen, far outside any plot."""
    model, field, rng = result._model_of(request.run), result._field, np.random.default_rng(request.seed)
    size = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(size + (size == 0), size + (size == 0))
    noise = rng.multivariate_normal(0 * size, correlation, request.draws, check_valid="ignore")
    drawn, starts = model.drawn(size * noise), np.repeat(start, request.draws, 1)
    rhs = right_hand_side(model, field, request.inputs, request.run, drawn)
    force = process_noise(result, times, request.draws, rng)

    def forced(t: float, y: Array) -> Array:
        return rhs(t, y) + (force(t, y) if force else 0)

    if model.step:
        paths, _ = iterate(forced, starts, times, sizes, np.inf)
    else:
        paths, _ = integrate(
            restrained(forced, sizes, 50),
            starts,
            times,
            sizes,
            request.most_steps,
            bound=np.inf,
            tolerance=max(1e-4 if force else 1e-6, request.tolerance),
            independent=True,
            signals=signals_of(model, field, request.inputs, times),
        )
    paths = with_outputs(model, field, request.inputs, times, paths, drawn)
    quantiles = np.full((2, len(times), paths.shape[1]), np.nan)
    quantiles[:, : len(paths)] = np.quantile(paths, [0.025, 0.975], axis=2)
    return quantiles
