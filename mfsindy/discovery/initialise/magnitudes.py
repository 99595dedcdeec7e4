"""The sizes at which parameters matter: those that balance the terms of each sum, as units do.

In logarithms a product is a sum, so balancing all the sums of a law is one linear least-squares problem.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.model.terms.evaluation import Abs

_IMBALANCE = 1.5  # the deviation, in the logarithm, by which a draw misses each balance


class Balance:
    def __init__(
        self, unknown: Sequence[Symbol], known: Mapping[Symbol, float], time: Symbol, turns: float
    ) -> None:
        """`turns` bounds the angle that a sinusoid of time passes through."""
        self.time, self.turns, basis = time, turns, np.eye(len(unknown) + 1)
        self.one, self.count = basis[-1], len(unknown)
        self.logs = {x: np.log(size or 1.0) * self.one for x, size in known.items()} | dict(
            zip(unknown, basis)
        )
        self.rows: list[Array] = list(1e-3 * basis[:-1])  # if nothing else tells, a size is one
        self.ranges = [0.0] * len(self.rows)

    def match(self, expression: Expr, other: Expr, weight: float = 1.0, reach: float = 0.0) -> None:
        """Each of its summands is about as large as the other, or up to exp(reach) times that."""
        for part in sympy.Add.make_args(expression) if not expression.is_zero else ():
            self._add(weight * (self._log(part) - self._log(other)), reach)

    def _add(self, row: Array, reach: float = 0.0) -> None:
        self.rows.append(row)
        self.ranges.append(reach)

    def _log(self, term: Expr) -> Array:
        """As an affine function of the unknowns' logarithms."""
        if term.is_number:
            return np.log(abs(float(term)) or 1.0) * self.one
        if term.is_Symbol:
            return self.logs[term]
        if term.is_Mul or term.func is Abs:
            return np.sum([self._log(factor) for factor in term.args], 0)
        if term.is_Add:
            first, *others = parts = [self._log(part) for part in term.args]
            for other in others:
                self._add(other - first)
            return np.mean(parts, 0)
        if term.is_Pow:
            if not term.exp.is_number:
                self.match(term.exp, sympy.S.One, 2.0)
            return (float(term.exp) if term.exp.is_number else 1.0) * self._log(term.base)
        for part in sympy.Add.make_args(term.args[0]):
            waves = term.func in (sympy.sin, sympy.cos) and self.time in part.free_symbols
            self.match(part, sympy.S.One, reach=np.log(self.turns) * waves)
        return 0 * self.one

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """(count, unknowns) sizes. The first is the balanced one."""
        rows, ranges = np.array(self.rows), np.array(self.ranges)
        weights = np.abs(rows[:, :-1]).max(1, initial=0).clip(max=1)
        misses = _IMBALANCE * weights * rng.standard_normal((count, len(rows))) * (ranges == 0)
        misses += np.log1p(np.expm1(ranges) * rng.uniform(size=misses.shape) ** 2)
        misses[0] = 0
        logs = (misses - rows[:, -1]) @ np.linalg.pinv(rows[:, :-1]).T
        return np.exp(logs.clip(-150, 150))
