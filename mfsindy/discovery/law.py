"""What discovery found, as arrays over a library."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, Problem
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.model.candidates.library import Library
from mfsindy.model.measurement.noise_model import NoiseModel
from mfsindy.model.parameters import Parameter, Slots
from mfsindy.model.terms.evaluation import Evaluator, slope
from mfsindy.tuning import TIE

UNRIVALLED = "No other set of candidates comes close. "


@dataclass(frozen=True)
class Coefficients:
    """With the numbers inside their terms, and the errors of both."""

    library: Library
    slots: Slots
    values: Array  # (rows, terms)
    numbers: Array
    unknowns: Array  # as a fit has them
    covariance: Array | None = None  # of those
    loose: Array | None = None  # see Estimate

    @classmethod
    def of(
        cls, problem: Problem, fit: Fit, covariance: Array | None = None, loose: Array | None = None
    ) -> "Coefficients":
        unknowns = fit.unknowns(problem)
        return cls(problem.library, problem.slots, fit.coefficients, fit.numbers, unknowns, covariance, loose)

    @classmethod
    def plain(cls, problem: Problem, values: Array) -> "Coefficients":
        """With the numbers that a fit would start from."""
        numbers = problem.slots.filled(problem.numbers)
        return cls.of(problem, Fit(problem.library.support(values), values, None, numbers=numbers))

    @cached_property
    def support(self) -> Array:
        return self.unknowns[self.unknowns < self.values.size]

    @cached_property
    def used(self) -> list[Parameter]:
        return [self.library.parameters[k] for k in self.library.used(self.support.tolist())]

    @cached_property
    def errors(self) -> Array:
        """Of the unknowns, however loose."""
        assert self.covariance is not None
        return np.sqrt(self.covariance.diagonal() + (0 if self.loose is None else np.sum(self.loose**2, 1)))

    def slot(self, symbol: Symbol, run: int = 0) -> int:
        return int(self.slots.values(np.arange(len(self.slots)), run)[symbol])

    def unit(self, symbol: Symbol, run: int = 0) -> Array:
        """(unknowns,): the gradient of a parameter."""
        return 1.0 * (self.unknowns == self.values.size + self.slot(symbol, run))

    def error(self, value: float, gradient: Array) -> float | None:
        """Of a function of the unknowns. None if it mostly depends on what the samples leave loose."""
        if self.covariance is None:
            return None
        held = float(np.sqrt(max(gradient @ self.covariance @ gradient, 0)))
        loose = 0.0 if self.loose is None else float(np.linalg.norm(gradient @ self.loose))
        return None if loose > max(abs(value), 3 * held) else float(np.hypot(held, loose))

    def _linearised(self, expression: Expr, run: int = 0) -> tuple[float, Array]:
        evaluate = Evaluator(self.slots.values(self.numbers, run))
        parts = [evaluate(slope(expression, x)) * self.unit(x, run) for x in expression.free_symbols]
        return float(evaluate(expression)), np.sum(parts, 0)

    def estimate(self, expression: Expr, run: int = 0) -> tuple[float, float | None]:
        """Of a function of the parameters."""
        value, gradient = self._linearised(expression, run)
        return value, None if expression.free_symbols & self.idle else self.error(value, gradient)

    @cached_property
    def idle(self) -> set[Symbol]:
        """The parameters that only shape written terms which may as well be absent."""
        library, symbols = self.library, {p.symbol for p in self.library.parameters}
        idle, needed = (
            set[Symbol](),
            set[Symbol]().union(*(x.free_symbols for x in (*library.outputs, *library.starts.values()))),
        )
        for j in np.flatnonzero(self.values.any(0)) if symbols and self.covariance is not None else ():
            term = library.terms[j]
            factor, shape = term.as_independent(*term.free_symbols - symbols, as_Add=False)
            inner = shape.free_symbols & symbols
            needed |= factor.free_symbols & symbols
            (idle if inner and factor.free_symbols and self._may_vanish(factor, inner) else needed).update(
                inner
            )
        return idle - needed

    def _may_vanish(self, factor: Expr, inner: set[Symbol]) -> bool:
        """With the inner numbers held: Arrhenius' factor is only uncertain along with its exponent."""
        assert self.covariance is not None
        for run in range(self.slots.runs if self.slots.populations else 1):
            value, gradient = self._linearised(factor, run)
            rows = np.array([gradient, *(self.unit(x, run) for x in inner)])
            joint = rows @ self.covariance @ rows.T
            errors = np.sqrt(joint.diagonal()).clip(1e-150)
            joint /= np.outer(errors, errors)
            left = joint[0, 0] - joint[0, 1:] @ np.linalg.pinv(joint[1:, 1:]) @ joint[1:, 0]
            if value**2 > TIE * len(rows) * left * errors[0] ** 2:  # the inner ones were chosen to suit
                return False
        return True


@dataclass(frozen=True)
class RunnerUp:
    coefficients: Coefficients
    behind: float  # in chi-square, the terms' charges included


@dataclass(frozen=True)
class LevelUse:
    """What a lower fidelity level has in common with the one whose law this is, and what it has not."""

    shares: str  # see model.sharing
    probabilities: Mapping[str, float] | None  # of each thing that it might share, if they were weighed
    share: float  # of the information about the coefficients
    scale: dict[str, float]  # upper level ≈ offset + scale · this level
    offset: dict[str, float]
    law: Coefficients | None = None  # its own
    verdict: str | None = None  # on that law
    upper: Coefficients | None = None  # the upper level's law without this level's samples, to compare with
    # What it might share, but could not be tested for. The probabilities omit these.
    untried: Sequence[str] = ()


@dataclass(frozen=True)
class Law:
    coefficients: Coefficients
    method: str
    verdict: str | None = None
    reason: str | None = None
    rivals: Sequence[RunnerUp] = ()
    noise: Array | None = None  # of each measured quantity
    noise_model: NoiseModel | None = None
    shares: Array | None = None  # (equations, terms) of each equation's terms together
    unexplained: float | None = None  # root mean square of the residual over that of the rate
    pieces: Sequence[SplinePiece] = ()
    levels: dict[int, LevelUse] = field(default_factory=dict)
    notes: Sequence[str] = ()
    may_vary: bool = False  # see Judgement

    def doubted(self, doubt: str) -> "Law":
        if self.verdict == "supported":
            reason = (self.reason or "").replace(UNRIVALLED, "")
            return replace(self, verdict="ambiguous", reason=f"{doubt} {reason}")
        return replace(self, notes=[*self.notes, doubt])
