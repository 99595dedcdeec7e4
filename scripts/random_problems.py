"""Random sparse laws with noisy samples, so that nobody chooses the cases. A seed gives one problem.

A law is drawn again until its solution is bounded, keeps moving and is resolved by the samples, and until
each term is a twentieth of its rate or more, in root mean squares. In a third of the problems one term is
outside the library. Nothing here imports mfsindy, so that any release can be given the same problems.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import sympy
from numpy.typing import NDArray
from scipy.signal import lfilter
from sympy import Expr, Float, Symbol, exp, sin

Array = NDArray[np.float64]
Generator = np.random.Generator
Law = list[list[Expr]]  # the summands of each right-hand side
T = TypeVar("T")

OUTSIDE = ("function", "hidden_state", "delay", "drift")
NOISES = ("white", "filtered", "smooth", "drift", "relative", "heavy", "rounded", "process")
TIME, INPUT, HIDDEN, LAGGED = sympy.symbols("t w h lagged")
U, U_X, U_XX, U_XXX = sympy.symbols("u u_x u_xx u_xxx")
_POSITIONS = 48  # at which a field is solved, on a ring of length 2π
_LEAST_TERM = 0.05


@dataclass(frozen=True)
class Problem:
    """The arguments of `mfsindy.discover`, and what only the judge may see."""

    data: Any
    options: dict[str, Any]
    truth: dict[str, list[str]]  # the summands of each measured state's equation
    outside: str | None  # the kind of term that the library lacks
    outside_fraction: float  # of the rate: what the equation's terms in the library cannot make up
    noise: str
    samples: int  # of each state
    is_field: bool


@dataclass(frozen=True)
class _System:
    """A law with all that it takes to solve it. The last axis of a state counts runs, or positions."""

    states: list[Symbol]
    law: Law
    start: Array  # (states, runs or positions), which is also the history before time zero
    duration: float
    forcing: Callable[[float], Array]
    lagged: int  # the index, among the states and then the input, of the variable that LAGGED delays
    lag: float
    counterpart: Expr  # the term of the library that the outside term came from

    @property
    def is_field(self) -> bool:
        return self.states[0] == U

    @property
    def symbols(self) -> list[Symbol]:
        return [*self.states, INPUT, LAGGED, TIME, *([U_X, U_XX, U_XXX] if self.is_field else [])]

    def values(self, t: float, y: Array, past: Array) -> list[Any]:
        """Return the value of each of the `symbols`, given the states now and one lag ago."""
        lagged = past[self.lagged] if self.lagged < len(y) else self.forcing(max(t - self.lag, 0))
        return [*y, self.forcing(t), lagged, t + 0 * y[0], *(_DERIVATIVES @ y[0] if self.is_field else [])]

    def solve(self, steps: int, kicks: Array | None = None) -> Array | None:
        """Return the `values` (steps + 1, symbols, runs) by Runge-Kutta, or None if they are unbounded."""
        sides = sympy.lambdify(
            self.symbols, [sympy.Add(*side, TIME, -TIME, evaluate=False) for side in self.law]
        )
        h, path, found = self.duration / steps, [self.start], []

        def at(step: float, y: Array) -> list[Any]:
            whole, part = divmod(max(step - self.lag / h, 0), 1)
            past = (1 - part) * path[int(whole)] + part * path[min(int(whole) + 1, len(path) - 1)]
            return self.values(step * h, y, past)

        for k in range(steps + 1):
            y = path[-1]
            if not np.abs(y).max() < 10:
                return None
            found.append(at(k, y))
            a = np.array(sides(*found[-1]))
            b = np.array(sides(*at(k + 0.5, y + h / 2 * a)))
            c = np.array(sides(*at(k + 0.5, y + h / 2 * b)))
            d = np.array(sides(*at(k + 1, y + h * c)))
            path.append(y + h / 6 * (a + 2 * b + 2 * c + d) + (0 if kicks is None else np.sqrt(h) * kicks[k]))
        return np.array(found)

    def columns(self, terms: Sequence[Expr], solution: Array) -> Array:
        """Return the terms (points, terms) along a solution."""
        values = np.moveaxis(solution, 1, 0).reshape(len(self.symbols), -1)
        return np.transpose(
            np.broadcast_arrays(*sympy.lambdify(self.symbols, terms)(*values), values[0])[:-1]
        )


def _spectral_derivatives() -> Array:
    """Return the matrices of the first three derivatives on the ring, without the top third of the waves."""
    k = np.fft.rfftfreq(_POSITIONS, 1 / _POSITIONS)[:, None]
    waves = np.fft.rfft(np.eye(_POSITIONS), axis=0) * (k <= _POSITIONS / 3)
    return np.array([np.fft.irfft((1j * k) ** n * waves, axis=0) for n in (1, 2, 3)])


_DERIVATIVES = _spectral_derivatives()


def _pick(rng: Generator, options: Sequence[T], weights: Sequence[float] | None = None) -> T:
    return options[rng.choice(len(options), p=weights)]


def _between(rng: Generator, low: float, high: float) -> float:
    """Return a draw that is uniform on a logarithmic scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _coefficient(rng: Generator) -> float:
    return _between(rng, 0.2, 2) * _pick(rng, (-1, 1))


def _polynomial(rng: Generator, variables: Sequence[Symbol]) -> list[Expr]:
    """Return one to four monomials up to the third degree, with coefficients."""
    count, terms = _pick(rng, (1, 2, 3, 4), (0.25, 0.45, 0.25, 0.05)), dict[Expr, None]()
    while len(terms) < count:
        degree = _pick(rng, (0, 1, 2, 3), (0.1, 0.5, 0.25, 0.15))
        terms[sympy.Mul(*_pick(rng, list(itertools.combinations_with_replacement(variables, degree))))] = None
    return [_coefficient(rng) * term for term in terms]


def _listed_function(rng: Generator, x: Symbol) -> Expr:
    K = Float(_between(rng, 0.4, 1.5))
    return _pick(rng, [sin(x), x / (K + x), x**2 / (K + x**2), sympy.tanh(K * x), exp(-K * x)])


def _unlisted_function(rng: Generator, x: Symbol) -> Expr:
    z = _between(rng, 1, 4) * (x - rng.uniform(-0.5, 1))
    return _pick(rng, [exp(-(z**2)), (z + abs(z)) / 4, sympy.atan(z), sympy.log(1 + z**2) / 2, sin(z**2 / 4)])


def _field_terms(rng: Generator) -> list[Expr]:
    """Return diffusion or dispersion, and up to three terms of transport and reaction."""
    leading = _pick(rng, [_between(rng, 0.03, 0.3) * U_XX, _between(rng, 0.01, 0.06) * U_XXX], (0.8, 0.2))
    others = [U_X, U * U_X, U, U**2, U**3, sympy.S.One]
    chosen = rng.choice(len(others), _pick(rng, (0, 1, 2, 3), (0.15, 0.4, 0.35, 0.1)), replace=False)
    return [leading, *(_coefficient(rng) / 2 * others[i] for i in chosen)]


def _forcing(rng: Generator, width: int, is_field: bool) -> Callable[[float], Array]:
    """Return an input: for each run a sum of three sines, or one travelling source along a line."""
    speeds, phases = rng.uniform(0.3, 2.5, (3, width)), rng.uniform(0, 2 * np.pi, (3, width))
    if is_field:
        speeds, phases = speeds[:, :1], phases[:, :1] + np.outer([1, -1, 2], _ring())
    offset = _pick(rng, (0.0, 1.0))
    return lambda t: offset + 0.5 * np.sin(speeds * t + phases).sum(0)


def _ring() -> Array:
    return 2 * np.pi * np.arange(_POSITIONS) / _POSITIONS


def _draw_system(
    rng: Generator, states: list[Symbol], runs: int, has_input: bool, has_function: bool, outside: str | None
) -> _System:
    """Return a random law and its start. A function, or the term outside the library, is the very first."""
    is_field, variables = states[0] == U, [*states, *[INPUT] * has_input]
    if is_field:
        law, duration = (
            [[*_field_terms(rng), *[_coefficient(rng) / 2 * INPUT] * has_input]],
            _between(rng, 1, 5),
        )
        waves = np.arange(1, 4)[:, None]
        start = rng.normal(0, 0.7, (2, 3)) / waves.T @ np.sin(waves * _ring() + rng.uniform(0, 7, (3, 1)))
        start += _pick(rng, (0.0, 1.0))
    else:
        law, duration = [_polynomial(rng, variables) for _ in states], _between(rng, 3, 30)
        start = rng.uniform(_pick(rng, (-2, 0.1)), 2, (len(states) + 1, runs))
    first = law[0].pop(rng.integers(len(law[0])))
    counterpart, x = first, _pick(rng, states)
    factors = [v for v in variables if first.has(v)]
    lagged = _pick(rng, factors or states)
    if outside == "drift":
        shape = _pick(
            rng, [2 * TIME / duration - 1, sin(rng.uniform(3, 8) * TIME / duration + rng.uniform(0, 7))]
        )
        added = [first * (1 + rng.uniform(0.2, 0.9) * _pick(rng, (-1, 1)) * shape)]
    elif outside == "delay" and factors:
        added = [first / lagged * LAGGED]
    elif outside == "delay":
        counterpart, added = lagged, [_coefficient(rng) * LAGGED, first]
    elif outside == "hidden_state":
        added = [_coefficient(rng) * HIDDEN * _pick(rng, [sympy.S.One, states[0]], (0.7, 0.3)), first]
        law.append(
            [-_between(rng, 0.1, 1.5) * HIDDEN, _coefficient(rng) * x * _pick(rng, [1, x], (0.7, 0.3))]
        )
        states = [*states, HIDDEN]
    elif outside or has_function:
        added = [_coefficient(rng) * (_unlisted_function if outside else _listed_function)(rng, x), first]
    else:
        added = [first]
    law[0] = [*added, *law[0]]
    forcing = _forcing(rng, start.shape[1], is_field)
    lag, index = _between(rng, 0.3, 1.5), [*states, INPUT].index(lagged)
    return _System(states, law, start[: len(states)], duration, forcing, index, lag, counterpart)


def _rms(values: Array, axis: Any = 0) -> Array:
    return np.sqrt(np.mean(values**2, axis))


def _is_acceptable(system: _System, solution: Array | None, times: int, has_input: bool) -> bool:
    """Return whether a solution is one that an experimenter would record at so many times."""
    uses_input = system.lagged == len(system.states) or any(x.has(INPUT) for side in system.law for x in side)
    if solution is None or uses_input != has_input:
        return False
    for i, side in enumerate(system.law):
        terms, spread = system.columns(side, solution), solution[:, i].std()
        rate = terms.sum(1)
        is_resolved = _rms(rate) * system.duration / (times - 1) < spread
        keeps_moving = spread > 0.1 and np.median(np.abs(rate)) > 0.1 * _rms(rate)
        if not (is_resolved and keeps_moving and (_rms(terms) > _LEAST_TERM * _rms(rate)).all()):
            return False
    return True


def _outside_fraction(system: _System, solution: Array) -> float:
    """Return the fraction of the first rate that is left by a regression on its terms in the library."""
    columns = system.columns([*system.law[0], system.counterpart], solution)
    left = columns[:, 0] - columns[:, 1:] @ np.linalg.lstsq(columns[:, 1:], columns[:, 0])[0]
    return float(_rms(left) / _rms(columns[:, :-1].sum(1)))


def _measured(rng: Generator, clean: Array, kind: str, level: float) -> Array:
    """Return noisy samples (times, states, runs or positions). The level is a fraction of each deviation."""
    size, white = level * clean.std((0, 2), keepdims=True), rng.standard_normal(clean.shape)

    def correlated(correlation: float) -> Array:
        shocks = rng.standard_normal(clean.shape)
        shocks[1:] *= np.sqrt(1 - correlation**2)
        return lfilter([1], [1, -correlation], shocks, axis=0)

    errors: dict[str, Callable[[], Array]] = {
        "filtered": lambda: correlated(0.5),
        "smooth": lambda: correlated(0.9),
        "drift": lambda: 0.6 * white + 0.8 * correlated(1 - 5 / (5 + len(clean))),
        "relative": lambda: white * clean / _rms(clean, (0, 2))[:, None],
        "heavy": lambda: 0.6 * rng.standard_t(2.5, clean.shape),
        "rounded": lambda: 3 * np.round(clean / (3 * size) + white / 10) - clean / size,
    }
    return clean + size * errors.get(kind, lambda: white)()


def problem(seed: int) -> Problem:
    """Return the problem of this seed."""
    rng = np.random.default_rng([seed, *b"random problem"])
    names = _pick(rng, ["x", "x y", "x y z", "u"], (0.3, 0.35, 0.2, 0.15))
    states, is_field = [Symbol(name) for name in names.split()], names == "u"
    outside = _pick(rng, OUTSIDE) if rng.random() < 1 / 3 else None
    has_input, has_function = rng.random() < 0.3, rng.random() < 0.15 and not is_field
    noise, level = _pick(rng, NOISES), _between(rng, 0.005, 0.15)
    samples = round(_between(rng, 150 if is_field else 15, 1000))
    runs = min(_pick(rng, (1, 2, 3), (0.5, 0.3, 0.2)), samples // 15)
    positions = 12 if samples < 400 else 24
    times = samples // (positions if is_field else runs)
    substeps = -(-(1000 if is_field else 600) // (times - 1))
    steps = substeps * (times - 1)
    with np.errstate(all="ignore"):
        while True:
            system = _draw_system(rng, states, runs, has_input, has_function, outside)
            # A rough solution first, since most draws fail.
            if not _is_acceptable(system, system.solve(600 if is_field else 100), times, has_input):
                continue
            solution = system.solve(steps)
            if solution is not None and noise == "process":
                kicks = _kicks(rng, system, solution, steps, level)
                solution = system.solve(steps, kicks)
            if solution is not None and _is_acceptable(system, solution, times, has_input):
                break
    sampled = solution[::substeps, :, :: _POSITIONS // positions if is_field else 1]
    columns = dict(
        zip(names.split(), np.moveaxis(_measured(rng, sampled[:, : len(states)], noise, level), 1, 0))
    )
    options: dict[str, Any] = {}
    if has_input:
        columns["w"], options["inputs"] = sampled[:, system.symbols.index(INPUT)], "w"
    t = np.linspace(0, system.duration, times)
    data: Any
    if is_field:
        data, options["axes"] = {"t": t, "x": _ring()[:: _POSITIONS // positions], **columns}, "t,x"
    else:
        data = [pd.DataFrame({"t": t, **{k: v[:, run] for k, v in columns.items()}}) for run in range(runs)]
    truth = {f"{x}_t": list(map(str, side)) for x, side in zip(states, system.law)}
    fraction = _outside_fraction(system, solution) if outside else 0.0
    return Problem(data, options, truth, outside, fraction, noise, sampled[:, 0].size, is_field)


def _kicks(rng: Generator, system: _System, solution: Array, steps: int, level: float) -> Array:
    """Return process noise that moves a state by `level` deviations in unit time, smooth along a line."""
    white = rng.standard_normal((steps + 1, *system.start.shape))
    if system.is_field:
        waves = np.outer(np.arange(1, 4), _ring())
        white = white[:, :, :6] @ np.vstack([np.sin(waves), np.cos(waves)]) / np.sqrt(3)
    return level * solution[:, : len(system.states)].std((0, 2))[:, None] * white
