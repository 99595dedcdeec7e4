"""Subset selection for one equation among thousands of terms, some with nonlinear parameters.

Each term gives a column of a least-squares problem, and a set of terms is judged by its score: the deviance
(-2 log likelihood), which grows with |response - columns · coefficients|², plus the terms' penalties (-2 log
prior probability). A term is either a candidate, one of the model's usual terms such as a monomial, or a
function, a non-polynomial term such as x/(K + x). A function has a shape for each value of its parameters,
which is a vector of coefficients on a few basis columns. A parameter is given as the fraction, from 0 to 1,
of the way through its allowed range.

The search is best-first. A move adds, drops or swaps a term, and takes the best shape on a grid of the new
term's parameters. All parameters are then fitted by Gauss-Newton, with the coefficients profiled out
(separable least squares).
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
"""Maps each chosen term's index in `Screen.terms` to its parameters, an empty array if it has none."""


@dataclass(frozen=True)
class ScreenedTerm:
    """A term that may have parameters. Its column in the least-squares problem is `design @ shape`."""

    design: Array  # (length of the response, basis) the basis columns
    grid: Array  # (grid points, parameters)
    shapes: Array  # (basis, grid points)
    # From parameters to (basis, 1 + parameters): the shape, and its slopes (derivatives) in the parameters.
    with_slopes: Callable[[Array], Array]
    penalty: float
    is_function: bool  # as opposed to a candidate

    @classmethod
    def of_column(cls, column: Array, penalty: float) -> "ScreenedTerm":
        """Return a candidate, which is a single column and has no parameters."""
        one = np.ones((1, 1))
        return cls(column, np.zeros((1, 0)), one, lambda _: one, penalty, is_function=False)


@dataclass(frozen=True)
class Solution:
    """A set of terms with its least-squares coefficients."""

    terms: TermSet
    coefficients: Array
    columns: Array  # one for each term, and then one for each parameter: the slope of its term's column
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
    """The terms that one equation may have, and the least-squares problem in which they are compared.

    Of `quadratic` it uses the response, the number of samples, the `constant` sum of squares that no term can
    explain, and the `log_determinant`, the part of the deviance that is not a sum of squares.
    """

    terms: Sequence[ScreenedTerm]
    quadratic: TrialQuadratic
    forced: frozenset[int]  # the terms that cannot be dropped

    def deviance(self, squares: Array | float) -> Array:
        """Return the deviance for a sum of squared residuals, with the scale of the noise profiled out.

        At a fixed scale, a set of terms that fits badly would look so bad that the search never passed
        through it.
        """
        samples, total = self.quadratic.samples, self.quadratic.constant + np.maximum(squares, 0)
        return self.quadratic.log_determinant + samples * (1 + np.log(total / samples))

    def solve(self, terms: TermSet) -> Solution:
        """Return the solution with these terms, after a few Gauss-Newton steps from their parameters."""
        best, owners, step_length = self._with_fixed_parameters(terms), _parameter_owners(terms), 1.0
        if not len(owners):
            return best
        for _ in range(SCREEN_NEWTON_STEPS):
            c, squares = self._least_squares(best.columns)
            if best.deviance - self.deviance(squares) < SCREEN_LEAST_GAIN:
                break
            # The coefficient of a slope's column is the step times the coefficient of its term.
            steps = np.nan_to_num(c[len(terms) :] / c[owners])
            steps = step_length * steps.clip(-SCREEN_LONGEST_STEP, SCREEN_LONGEST_STEP)
            moved = {
                i: (fractions + steps[owners == k]).clip(0, 1)
                for k, (i, fractions) in enumerate(best.terms.items())
            }
            trial = self._with_fixed_parameters(moved)
            if trial.deviance < best.deviance:
                best = trial
            else:
                step_length /= SCREEN_STEP_DIVISOR
        return best

    def _with_fixed_parameters(self, terms: TermSet) -> Solution:
        blocks = [
            self.terms[i].design @ self.terms[i].with_slopes(fractions) for i, fractions in terms.items()
        ]
        none = np.zeros((len(self.quadratic.response), 0))
        columns = np.hstack([none, *(block[:, :1] for block in blocks), *(block[:, 1:] for block in blocks)])
        coefficients, squares = self._least_squares(columns[:, : len(terms)])
        penalty = sum(self.terms[i].penalty for i in terms)
        return Solution(terms, coefficients, columns, float(self.deviance(squares)), penalty)

    def _least_squares(self, columns: Array) -> tuple[Array, float]:
        """Return the coefficients of these columns, and the sum of squared residuals."""
        norms = np.linalg.norm(columns, axis=0).clip(1e-300)
        ridge = 1e-9 * np.eye(len(norms), len(norms) + 1)
        upper = qr_factor(np.vstack([np.column_stack([columns / norms, self.quadratic.response]), ridge]))
        # The last column of the QR factor is the response's, and its last entry is the residual norm, up to
        # sign.
        return triangular_inverse(upper[:-1, :-1]) @ upper[:-1, -1] / norms, float(upper[-1, -1] ** 2)

    def neighbours(self, solution: Solution) -> Iterator[tuple[float, TermSet]]:
        """Yield (expected score, terms) for the best sets with one term added, dropped or swapped.

        Let z and r be the residuals of a new column and of the response, regressed on the solution's columns.
        Adding the column lowers the sum of squares by (zᵀr)²/zᵀz. Dropping a term frees the directions that
        only its own columns span, and the components along those directions return to z and r.
        """
        columns, response = self._grid_columns, self.quadratic.response
        basis, upper = np.linalg.qr(solution.columns)
        columns_in_span, response_in_span = basis.T @ columns, basis.T @ response
        zz, zr = 1 - np.sum(columns_in_span**2, 0), (response - basis @ response_in_span) @ columns
        squares = response @ response - response_in_span @ response_in_span
        inverse = np.nan_to_num(triangular_inverse(upper))
        owners = np.r_[np.arange(len(solution.terms)), _parameter_owners(solution.terms)]
        for position, dropped in [(None, None), *enumerate(solution.terms)]:
            if dropped in self.forced:
                continue
            freed = np.zeros((0, len(response_in_span)))
            if dropped is not None:
                freed = np.linalg.qr(inverse[owners == position].T).Q.T
            columns_freed, response_freed = freed @ columns_in_span, freed @ response_in_span
            kept = {i: fractions for i, fractions in solution.terms.items() if i != dropped}
            penalty, squares_left = (
                sum(self.terms[i].penalty for i in kept),
                squares + response_freed @ response_freed,
            )
            if dropped is not None:
                yield float(self.deviance(squares_left)) + penalty, kept
            gains = (zr + response_freed @ columns_freed) ** 2 / (zz + np.sum(columns_freed**2, 0)).clip(
                1e-11
            )
            best_gains = np.maximum.reduceat(gains, self._grid_starts[:-1])
            scores = self.deviance(squares_left - best_gains) + penalty + self._penalties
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
        """Where each term begins in `_grid_columns`, and lastly the number of those columns."""
        return np.cumsum([0, *(len(term.grid) for term in self.terms)])

    @cached_property
    def _penalties(self) -> Array:
        return np.array([term.penalty for term in self.terms])

    @cached_property
    def _candidates_and_functions(self) -> tuple[Array, Array]:
        is_function = np.array([term.is_function for term in self.terms])
        return np.flatnonzero(~is_function), np.flatnonzero(is_function)

    def best_first_search(self, starts: Iterable[TermSet]) -> Iterator[Solution]:
        """Yield the solutions of a best-first search that is stratified by the penalty.

        With so many similar functions, a long sum of wrong ones is soon found, and would hide a short right
        one. So the waiting sets are grouped into strata of similar total penalty. Every second step takes the
        best set of one stratum, cycling through the strata up to the one just above the best solution's. The
        other steps take the best set of all.
        """
        strata: dict[int, list[tuple[float, int, TermSet]]] = defaultdict(list)  # heaps, by score
        seen, best = set[frozenset[int]](), None
        width = SCREEN_STRATUM_WIDTH * self._penalties[self._penalties > 0].min()
        observations = min(self.quadratic.samples, len(self.quadratic.response))

        def push(score: float, terms: TermSet) -> None:
            # A set may have fewer than half as many terms as the least-squares problem has observations.
            if frozenset(terms) not in seen and 2 * len(terms) < observations:
                seen.add(frozenset(terms))
                stratum = int(self._penalties[list(terms)].sum() / width)
                heapq.heappush(strata[stratum], (score, len(seen), terms))

        for terms in starts:
            push(-np.inf, terms)
        for step in itertools.count():
            waiting = [k for k in sorted(strata) if strata[k]]
            if not waiting:
                return
            stratum = min(waiting, key=lambda k: strata[k][0][0])  # the one with the lowest waiting score
            simpler = [k for k in waiting if best is not None and k <= best.penalty / width + 1]
            if step % 2 and simpler:
                stratum = simpler[step // 2 % len(simpler)]
            _, _, next_terms = heapq.heappop(strata[stratum])
            solution = self.solve(next_terms)
            if np.isfinite(solution.score):
                yield solution
                if best is None or solution.score < best.score:
                    best = solution
                for score, terms in self.neighbours(solution):
                    push(score, terms)


def _parameter_owners(terms: TermSet) -> Array:
    """Return, for each parameter, the position of its term in the set."""
    return np.repeat(np.arange(len(terms)), list(map(len, terms.values())))
