"""Subset selection for one equation among thousands of functions, some with nonlinear parameters.

It is a best-first search on a quadratic. A move adds, drops or swaps a term, and takes the best shape on a
grid of the new term's parameters. Those are then fitted by Gauss-Newton, with the coefficients profiled out
(separable least squares). Parameters are given as fractions of their ranges.
"""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.capabilities import TrialQuadratic
from mfsindy.likelihood.quadratic import qr_factor, triangular_inverse
from mfsindy.tuning import (
    SCREEN_BRANCHES,
    SCREEN_LEAST_GAIN,
    SCREEN_LONGEST_STEP,
    SCREEN_NEWTON_STEPS,
    SCREEN_STEP_DIVISOR,
    SCREEN_STRATUM_WIDTH,
)

TermSet = Mapping[int, Array]
"""The indices of an equation's terms, each with the values of its parameters."""


@dataclass(frozen=True)
class ScreenedTerm:
    """A term that may have parameters. Its column in the least-squares problem is `root @ shape`."""

    design: Array  # (rows, basis)
    grid: Array  # (points, parameters)
    shapes: Array  # (basis, points) on that grid
    with_slopes: Callable[[Array], Array]  # parameters -> (basis, 1 + parameters): the shape and its slopes
    penalty: float
    is_function: bool  # and not one of the library's candidates

    @classmethod
    def of_column(cls, column: Array, penalty: float) -> "ScreenedTerm":
        """Return one of the library's candidates, whose column (rows, 1) has no parameters."""
        one = np.ones((1, 1))
        return cls(column, np.zeros((1, 0)), one, lambda _: one, penalty, is_function=False)


@dataclass(frozen=True)
class Solution:
    """A set of terms with its least-squares coefficients."""

    terms: TermSet
    coefficients: Array
    columns: Array  # those of the terms, and then their slopes in their parameters
    deviance: float
    penalty: float

    @property
    def score(self) -> float:
        """The deviance plus the prior's penalty."""
        return self.deviance + self.penalty

    @property
    def parameter_count(self) -> int:
        """The number of coefficients and parameters."""
        return self.columns.shape[1]


@dataclass(frozen=True, eq=False)
class Screen:
    """The terms that one equation may have, and the quadratic whose target they are to explain."""

    terms: Sequence[ScreenedTerm]
    quadratic: TrialQuadratic
    forced: frozenset[int]  # the terms that cannot be dropped

    def deviance(self, squares: Array | float) -> Array:
        """Return the deviance for a sum of squared residuals, with the scale of the noise profiled out.

        At a fixed scale, a law that is far off would look so bad that the search never passed through it.
        """
        samples, total = self.quadratic.samples, self.quadratic.constant + np.maximum(squares, 0)
        return self.quadratic.log_determinant + samples * (1 + np.log(total / samples))

    def solve(self, terms: TermSet) -> Solution:
        """Return the solution with these terms, after a few Gauss-Newton steps from their parameters."""
        best, owners, length = self._with_fixed_parameters(terms), _parameter_owners(terms), 1.0
        if not len(owners):
            return best
        for _ in range(SCREEN_NEWTON_STEPS):
            c, squares = self._least_squares(best.columns)
            if best.deviance - self.deviance(squares) < SCREEN_LEAST_GAIN:
                break
            # The coefficient of a slope's column is the step times the coefficient of its term.
            steps = np.nan_to_num(c[len(terms) :] / c[owners])
            steps = length * steps.clip(-SCREEN_LONGEST_STEP, SCREEN_LONGEST_STEP)
            moved = {i: (x + steps[owners == k]).clip(0, 1) for k, (i, x) in enumerate(best.terms.items())}
            trial = self._with_fixed_parameters(moved)
            if trial.deviance < best.deviance:
                best = trial
            else:
                length /= SCREEN_STEP_DIVISOR
        return best

    def _with_fixed_parameters(self, terms: TermSet) -> Solution:
        blocks = [self.terms[i].design @ self.terms[i].with_slopes(values) for i, values in terms.items()]
        none = np.zeros((len(self.quadratic.response), 0))
        columns = np.hstack([none, *(x[:, :1] for x in blocks), *(x[:, 1:] for x in blocks)])
        coefficients, squares = self._least_squares(columns[:, : len(terms)])
        penalty = sum(self.terms[i].penalty for i in terms)
        return Solution(terms, coefficients, columns, float(self.deviance(squares)), penalty)

    def _least_squares(self, columns: Array) -> tuple[Array, float]:
        """Return the coefficients of these columns, and the sum of squared residuals."""
        norms = np.linalg.norm(columns, axis=0).clip(1e-300)
        ridge = 1e-9 * np.eye(len(norms), len(norms) + 1)
        upper = qr_factor(np.vstack([np.column_stack([columns / norms, self.quadratic.response]), ridge]))
        return triangular_inverse(upper[:-1, :-1]) @ upper[:-1, -1] / norms, float(upper[-1, -1] ** 2)

    def neighbours(self, solution: Solution) -> Iterator[tuple[float, TermSet]]:
        """Yield the best sets with one term added, dropped or swapped, each after its expected score.

        Adding a column whose residual is z lowers the sum of squares by (zᵀr)²/zᵀz, where r is the target's
        residual. Dropping a term returns to all residuals the directions that only its columns span.
        """
        columns, target = self._grid_columns, self.quadratic.response
        basis, upper = np.linalg.qr(solution.columns)
        columns_inside, target_inside = basis.T @ columns, basis.T @ target
        zz, zr = 1 - np.sum(columns_inside**2, 0), (target - basis @ target_inside) @ columns
        squares = target @ target - target_inside @ target_inside
        inverse = np.nan_to_num(triangular_inverse(upper))
        owners = np.r_[np.arange(len(solution.terms)), _parameter_owners(solution.terms)]
        for position, dropped in [(None, None), *enumerate(solution.terms)]:
            if dropped in self.forced:
                continue
            freed = np.zeros((0, len(target_inside)))
            if dropped is not None:
                freed = np.linalg.qr(inverse[owners == position].T)[0].T
            columns_freed, target_freed = freed @ columns_inside, freed @ target_inside
            kept = {i: values for i, values in solution.terms.items() if i != dropped}
            penalty, left = sum(self.terms[i].penalty for i in kept), squares + target_freed @ target_freed
            if dropped is not None:
                yield float(self.deviance(left)) + penalty, kept
            gains = (zr + target_freed @ columns_freed) ** 2 / (zz + np.sum(columns_freed**2, 0)).clip(1e-11)
            best_gains = np.maximum.reduceat(gains, self._grid_starts[:-1])
            scores = self.deviance(left - best_gains) + penalty + self._penalties
            scores[list(solution.terms)] = np.inf
            for i in self._most_promising(scores):
                on_grid = gains[self._grid_starts[i] : self._grid_starts[i + 1]]
                yield float(scores[i]), {**kept, i: self.terms[i].grid[on_grid.argmax()]}

    def _most_promising(self, scores: Array) -> Iterator[int]:
        """Yield the few candidates with the lowest finite scores, and then the few functions."""
        for indices in self._candidates_and_functions:
            lowest = indices[np.argsort(scores[indices], kind="stable")[:SCREEN_BRANCHES]]
            yield from lowest[np.isfinite(scores[lowest])].tolist()

    @cached_property
    def _grid_columns(self) -> Array:
        """The normalised columns of every term at every point of its grid."""
        columns = np.hstack([term.design @ term.shapes for term in self.terms])
        return np.nan_to_num(columns / np.linalg.norm(columns, axis=0))

    @cached_property
    def _grid_starts(self) -> Array:
        """Where each term's columns begin among those, and lastly their number."""
        return np.cumsum([0, *(len(term.grid) for term in self.terms)])

    @cached_property
    def _penalties(self) -> Array:
        return np.array([term.penalty for term in self.terms])

    @cached_property
    def _candidates_and_functions(self) -> tuple[Array, Array]:
        is_function = np.array([term.is_function for term in self.terms])
        return np.flatnonzero(~is_function), np.flatnonzero(is_function)

    def explore(self, starts: Iterable[TermSet]) -> Iterator[Solution]:
        """Yield the solutions of a best-first search that is stratified by the penalty.

        With so many similar functions, a long sum of wrong ones is soon found, and would hide a short right
        one. So every second step goes to one of the strata up to the best solution's, in turn.
        """
        strata: dict[int, list[tuple[float, int, TermSet]]] = defaultdict(list)
        seen, best = set[frozenset[int]](), None
        width = SCREEN_STRATUM_WIDTH * self._penalties[self._penalties > 0].min()
        rows = min(self.quadratic.samples, len(self.quadratic.response))

        def push(score: float, terms: TermSet) -> None:
            if frozenset(terms) not in seen and 2 * len(terms) < rows:
                seen.add(frozenset(terms))
                stratum = int(self._penalties[list(terms)].sum() / width)
                heapq.heappush(strata[stratum], (score, len(seen), terms))

        for terms in starts:
            push(-np.inf, terms)
        for step in itertools.count():
            waiting = [k for k in sorted(strata) if strata[k]]
            if not waiting:
                return
            stratum = min(waiting, key=lambda k: strata[k][0][0])
            simpler = [k for k in waiting if best is not None and k <= best.penalty / width + 1]
            if step % 2 and simpler:
                stratum = simpler[step // 2 % len(simpler)]
            solution = self.solve(heapq.heappop(strata[stratum])[2])
            if np.isfinite(solution.score):
                yield solution
                if best is None or solution.score < best.score:
                    best = solution
                for score, terms in self.neighbours(solution):
                    push(score, terms)


def _parameter_owners(terms: TermSet) -> Array:
    """Return, for each parameter, the position of its term in the set."""
    return np.repeat(np.arange(len(terms)), list(map(len, terms.values())))
