"""What discovery found, as arrays over a library."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, Problem
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.model.evaluation import Evaluator, slope
from mfsindy.model.library import Library
from mfsindy.model.noise import NoiseModel
from mfsindy.model.parameters import Parameter, Slots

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

    def estimate(self, expression: Expr, run: int = 0) -> tuple[float, float | None]:
        """Of a function of the parameters."""
        evaluate = Evaluator(self.slots.values(self.numbers, run))
        parts = [evaluate(slope(expression, x)) * self.unit(x, run) for x in expression.free_symbols]
        return (value := float(evaluate(expression))), self.error(value, np.sum(parts, 0))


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

    def doubted(self, doubt: str) -> "Law":
        if self.verdict == "supported":
            reason = (self.reason or "").replace(UNRIVALLED, "")
            return replace(self, verdict="ambiguous", reason=f"{doubt} {reason}")
        return replace(self, notes=[*self.notes, doubt])
