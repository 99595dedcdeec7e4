"""Finds the sizes at which a differential equation's parameters matter, as dimensional analysis does.

A size is a typical magnitude. The summands of a sum should be about equally large, and the argument of a
function about one; each such requirement is a balance. In dx/dt = -V·x/(K + x) they give K ≈ x and
V ≈ dx/dt. In logarithms a product is a sum, so each balance is a linear equation in the logarithms of the
unknown sizes, and all together are a least-squares problem. Perturbing the balances at random gives scattered
starting values for an optimiser.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.model.terms.evaluation import Abs
from mfsindy.tuning import BALANCE_DEFAULT_WEIGHT, BALANCE_EXPONENT_WEIGHT, BALANCE_LOG_DEVIATION


class Balance:
    """Collects balances, and solves them.

    The logarithm of a size is kept as a vector (unknowns + 1,): the coefficient of each unknown's logarithm,
    and lastly a constant. A balance is the weighted difference of two such vectors, which should be zero.
    """

    def __init__(
        self, unknown: Sequence[Symbol], known: Mapping[Symbol, float], time: Symbol, most_radians: float
    ) -> None:
        """Take the sizes that are known, and the largest angle that a sinusoid of time may pass through."""
        self._time, self._most_radians = time, most_radians
        identity = np.eye(len(unknown) + 1)
        self._constant = identity[-1]
        self._log_sizes = {x: np.log(size or 1.0) * self._constant for x, size in known.items()}
        self._log_sizes.update(zip(unknown, identity))
        # With a tiny weight each unknown size is one, which settles those that no other balance does.
        self._balances: list[Array] = list(BALANCE_DEFAULT_WEIGHT * identity[:-1])
        self._log_ranges = [0.0] * len(self._balances)  # how far above zero each balance may lie

    def match(self, expression: Expr, other: Expr, weight: float = 1.0, log_range: float = 0.0) -> None:
        """Ask that each summand of `expression` be 1 to exp(log_range) times as large as `other`."""
        if expression.is_zero:
            return
        for summand in sympy.Add.make_args(expression):
            self._add(weight * (self._log_size(summand) - self._log_size(other)), log_range)

    def draw_sizes(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count` sets of sizes (count, unknowns).

        The first set is the least-squares solution. The others solve for randomly perturbed balances.
        """
        balances, log_ranges = np.array(self._balances), np.array(self._log_ranges)
        design, constants = balances[:, :-1], balances[:, -1]
        # Each balance was stored times its weight, so a weight below one shows in its largest coefficient.
        weights = np.abs(design).max(1, initial=0).clip(max=1)
        # A balance without a range is missed by a normal error in the logarithm. A balance with a range is
        # missed by a factor between 1 and exp(log_range), more often a small factor.
        misses = (
            BALANCE_LOG_DEVIATION * weights * rng.standard_normal((count, len(balances))) * (log_ranges == 0)
        )
        misses += np.log1p(np.expm1(log_ranges) * rng.uniform(size=misses.shape) ** 2)
        misses[0] = 0
        log_sizes = (misses - constants) @ np.linalg.pinv(design).T
        return np.exp(log_sizes.clip(-150, 150))  # so that their products do not overflow

    def _add(self, balance: Array, log_range: float = 0.0) -> None:
        self._balances.append(balance)
        self._log_ranges.append(log_range)

    def _log_size(self, term: Expr) -> Array:
        """Return the logarithm of the term's size, and add the balances of its sums and functions."""
        if term.is_number:
            return np.log(abs(float(term)) or 1.0) * self._constant
        if term.is_Symbol:
            return self._log_sizes[term]
        if term.is_Mul or term.func is Abs:
            return np.sum([self._log_size(factor) for factor in term.args], 0)
        if term.is_Add:
            summands = [self._log_size(summand) for summand in term.args]
            for other in summands[1:]:
                self._add(other - summands[0])
            return np.mean(summands, 0)
        if term.is_Pow and term.exp.is_number:
            return float(term.exp) * self._log_size(term.base)
        if term.is_Pow:  # an exponent that is a parameter is taken to be about one
            self.match(term.exp, sympy.S.One, weight=BALANCE_EXPONENT_WEIGHT)
            return self._log_size(term.base)
        self._match_argument(term)
        return np.zeros_like(self._constant)  # the function's value is then about one too

    def _match_argument(self, function: Expr) -> None:
        """Ask that the function's argument be about one, or for a sinusoid of time up to many periods."""
        for summand in sympy.Add.make_args(function.args[0]):
            oscillates = function.func in (sympy.sin, sympy.cos) and self._time in summand.free_symbols
            self.match(summand, sympy.S.One, log_range=np.log(self._most_radians) if oscillates else 0.0)


def root_mean_square(values: Array) -> float:
    """Return the root mean square, which is the size of a variable."""
    return float(np.sqrt(np.mean(values**2)))
