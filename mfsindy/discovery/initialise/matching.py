"""Gradient matching, for many sets of parameters at once.

The measured states follow their surrogates, and drive the unmeasured ones. That keeps even a chaotic or an
oscillating law in step with the data, so its misfit has few minima.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.model.terms.evaluation import Evaluator, slope, where_defined
from mfsindy.model.terms.poles import crossings, fractions


@dataclass(frozen=True)
class Target:
    """A right-hand side or an output, and what the surrogates make it. Arrays are (runs, steps)."""

    expression: Expr
    values: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Matching:
    """Values are (sets, runs, parameters), and paths (sets, runs, steps + 1, unmeasured)."""

    parameters: Sequence[Symbol]
    laws: Mapping[Symbol, Expr]  # of the unmeasured unknowns
    starts: Sequence[Expr]  # of those
    targets: Sequence[Target]
    times: Array  # (runs, steps + 1)
    known: Mapping[Symbol, Array]  # (runs, steps): in the middle of each step, or for a map at its start
    first: Mapping[Symbol, Array]  # (runs,): the inputs at the start
    discrete: bool

    def until(self, steps: int) -> "Matching":
        return Matching(
            self.parameters,
            self.laws,
            self.starts,
            [Target(t.expression, t.values[:, :steps], t.weights[:, :steps]) for t in self.targets],
            self.times[:, : steps + 1],
            {x: values[:, :steps] for x, values in self.known.items()},
            self.first,
            self.discrete,
        )

    @cached_property
    def _feedback(self) -> list[Expr]:
        return _slopes(list(self.laws.values()), list(self.laws))

    def _at_start(self, values: Array, expressions: Sequence[Expr]) -> Array:
        own = dict(zip(self.parameters, np.moveaxis(values, 2, 0)))
        return _columns(Evaluator({Symbol(""): np.zeros(values.shape[:2]), **own, **self.first}), expressions)

    def path(self, values: Array) -> Array:
        """By the linearly implicit midpoint rule, which no stiffness upsets."""
        lengths, d, laws = np.diff(self.times), len(self.laws), list(self.laws.values())
        path = np.empty((*values.shape[:2], self.times.shape[1], d))
        path[:, :, 0] = now = self._at_start(values, self.starts)
        own = dict(zip(self.parameters, np.moveaxis(values, 2, 0)))
        used = set().union(*(law.free_symbols for law in laws)) & self.known.keys()
        for k in range(lengths.shape[1] if d else 0):
            known = {x: self.known[x][:, k] for x in used}
            evaluate = Evaluator({**dict(zip(self.laws, np.moveaxis(now, 2, 0))), **own, **known})
            rates = _columns(evaluate, laws)
            if not self.discrete:
                feedback = _columns(evaluate, self._feedback).reshape(*now.shape, d)
                rates = now + (_implicit(feedback, lengths[:, k]) @ rates[..., None])[..., 0]
            path[:, :, k + 1] = now = rates
        return path

    def along(self, values: Array, path: Array) -> Evaluator:
        """At each step."""
        states = self._in_steps(path)
        own = dict(zip(self.parameters, np.moveaxis(values[:, :, None], 3, 0)))
        shape = {Symbol(""): np.broadcast_to(0.0, states.shape[:3])}
        return Evaluator({**shape, **dict(zip(self.laws, np.moveaxis(states, 3, 0))), **own, **self.known})

    def _in_steps(self, nodes: Array) -> Array:
        return nodes[:, :, :-1] if self.discrete else (nodes[:, :, :-1] + nodes[:, :, 1:]) / 2

    @cached_property
    def _weights(self) -> Array:
        weights = np.dstack([target.weights for target in self.targets])
        return weights / np.sqrt(weights.size)

    def residuals(self, values: Array, path: Array) -> Array:
        """(sets, runs, steps, targets), whose squares sum to their mean; undefined across a pole."""
        evaluate, sides = self.along(values, path), [target.expression for target in self.targets]
        found = _columns(evaluate, sides)
        for side in () if self.discrete else (*sides, *self.laws.values()):
            for fraction in fractions(evaluate, [(1, side)], frozenset(self.parameters)):
                found[crossings(fraction).any(2)] = np.nan
        return (found - np.dstack([target.values for target in self.targets])) * self._weights

    def jacobian(self, values: Array, path: Array) -> Array:
        """(sets, runs, steps, targets, parameters)"""
        evaluate, unmeasured = self.along(values, path), list(self.laws)

        def slopes(expressions: Sequence[Expr], symbols: Sequence[Symbol]) -> Array:
            found = where_defined(_columns(evaluate, _slopes(expressions, symbols)))
            return found.reshape(*evaluate.shape, len(expressions), len(symbols))

        laws, targets = list(self.laws.values()), [target.expression for target in self.targets]
        jacobian = slopes(targets, self.parameters)
        if laws:
            flow, forces = slopes(laws, unmeasured), slopes(laws, self.parameters)
            if not self.discrete:
                step = _implicit(flow, np.diff(self.times))
                flow, forces = np.eye(len(laws)) + step @ flow, step @ forces
            moved = np.empty((*path.shape, len(self.parameters)))
            moved[:, :, 0] = self._at_start(values, _slopes(self.starts, self.parameters)).reshape(
                moved[:, :, 0].shape
            )
            for k in range(flow.shape[2]):
                moved[:, :, k + 1] = flow[:, :, k] @ moved[:, :, k] + forces[:, :, k]
            jacobian += slopes(targets, unmeasured) @ self._in_steps(moved)
        return where_defined(jacobian * self._weights[..., None])


def _slopes(expressions: Sequence[Expr], symbols: Sequence[Symbol]) -> list[Expr]:
    return [slope(expression, x) for expression in expressions for x in symbols]


def _columns(evaluate: Evaluator, expressions: Sequence[Expr]) -> Array:
    return np.moveaxis(evaluate.matrix(expressions), 0, -1)


def _implicit(feedback: Array, lengths: Array) -> Array:
    """h (1 - h J/2)⁻¹"""
    lengths = lengths[..., None, None]
    matrix = np.eye(feedback.shape[-1]) - lengths / 2 * feedback
    if matrix.shape[-1] == 1:
        return lengths / matrix
    # One set that has overflowed must not stop the others.
    usable = np.abs(np.nan_to_num(np.linalg.det(matrix), posinf=0, neginf=0))[..., None, None] > 0
    return np.where(
        usable, lengths * np.linalg.inv(np.where(usable, matrix, np.eye(matrix.shape[-1]))), np.nan
    )
