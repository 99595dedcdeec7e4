"""The best few terms for one equation among thousands of functions, by a quadratic.

Moves are proposed from a grid of each family's shapes, and the numbers are then fitted by Gauss-Newton.
"""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.quadratic import inverted, triangle

Choice = Mapping[int, Array]
"""Each term that is in, with its numbers as fractions of their ranges."""

# These bound the effort.
_BRANCHES = 4  # of each move, among the library's terms and among the functions
_STEPS = 5
_LONGEST_STEP = 0.15


@dataclass(frozen=True)
class Term:
    """Its column is `root @ shape`."""

    root: Array  # (rows, basis)
    grid: Array  # (points, numbers)
    shapes: Array  # (basis, points)
    at: Callable[[Array], Array]  # numbers -> (basis, 1 + numbers): the shape and its slopes
    charge: float
    is_function: bool


@dataclass(frozen=True)
class Solution:
    choice: Choice
    coefficients: Array
    columns: Array  # the terms', and then their slopes in their numbers
    deviance: float
    charge: float

    @property
    def score(self) -> float:
        return self.deviance + self.charge

    @property
    def count(self) -> int:
        """Of the coefficients and the numbers."""
        return self.columns.shape[1]


@dataclass(frozen=True, eq=False)
class Screen:
    terms: Sequence[Term]
    target: Array
    floor: float  # of the sum of squares
    samples: int
    rest: float  # of the deviance
    forced: frozenset[int]

    def deviance(self, misfit: Array | float) -> Array:
        """With the noise's level fitted too, so that a law that is far off does not look hopeless."""
        return self.rest + self.samples * (1 + np.log((self.floor + np.maximum(misfit, 0)) / self.samples))

    @cached_property
    def _all(self) -> tuple[Array, Array]:
        """The columns of every grid with unit length, and where each term's begin."""
        columns = np.hstack([term.root @ term.shapes for term in self.terms])
        edges = np.cumsum([0, *(len(term.grid) for term in self.terms)])
        return np.nan_to_num(columns / np.linalg.norm(columns, axis=0)), edges

    def _least(self, columns: Array) -> tuple[Array, float]:
        lengths = np.linalg.norm(columns, axis=0).clip(1e-300)
        ridge = 1e-9 * np.eye(len(lengths), len(lengths) + 1)
        upper = triangle(np.vstack([np.column_stack([columns / lengths, self.target]), ridge]))
        return inverted(upper[:-1, :-1]) @ upper[:-1, -1] / lengths, float(upper[-1, -1] ** 2)

    def _at(self, choice: Choice) -> Solution:
        blocks = [self.terms[i].root @ self.terms[i].at(numbers) for i, numbers in choice.items()]
        columns = np.hstack(
            [np.zeros((len(self.target), 0)), *(x[:, :1] for x in blocks), *(x[:, 1:] for x in blocks)]
        )
        coefficients, misfit = self._least(columns[:, : len(choice)])
        charge = sum(self.terms[i].charge for i in choice)
        return Solution(choice, coefficients, columns, float(self.deviance(misfit)), charge)

    def solved(self, choice: Choice) -> Solution:
        best, owners, length = self._at(choice), _owners(choice), 1.0
        for _ in range(_STEPS if len(owners) else 0):
            c, misfit = self._least(best.columns)
            if best.deviance - self.deviance(misfit) < 0.5:
                break
            steps = length * np.nan_to_num(c[len(choice) :] / c[owners]).clip(-_LONGEST_STEP, _LONGEST_STEP)
            moved = {i: (x + steps[owners == k]).clip(0, 1) for k, (i, x) in enumerate(best.choice.items())}
            if (trial := self._at(moved)).deviance < best.deviance:
                best = trial
            else:
                length /= 3
        return best

    def neighbours(self, here: Solution) -> Iterator[tuple[float, Choice]]:
        """The best choices one add, drop or swap away, with their expected scores."""
        (columns, edges), (basis, upper) = self._all, np.linalg.qr(here.columns)
        inside, along = basis.T @ columns, basis.T @ self.target
        novel, pull = 1 - np.sum(inside**2, 0), (self.target - basis @ along) @ columns
        misfit = self.target @ self.target - along @ along
        duals, owners = (
            np.nan_to_num(inverted(upper)),
            np.r_[np.arange(len(here.choice)), _owners(here.choice)],
        )
        for k, gone in [(-1, -1), *enumerate(here.choice)]:
            if gone in self.forced:
                continue
            freed = np.linalg.qr(duals[owners == k].T)[0].T if k >= 0 else np.zeros((0, len(along)))
            through, lost = freed @ inside, freed @ along
            rest = {i: numbers for i, numbers in here.choice.items() if i != gone}
            charge, left = sum(self.terms[i].charge for i in rest), misfit + lost @ lost
            if k >= 0:
                yield float(self.deviance(left)) + charge, rest
            gains = (pull + lost @ through) ** 2 / (novel + np.sum(through**2, 0)).clip(1e-11)
            scores = self.deviance(left - np.maximum.reduceat(gains, edges[:-1])) + charge + self._charges
            scores[list(here.choice)] = np.inf
            for kind in self._kinds:
                for i in kind[np.argsort(scores[kind], kind="stable")[:_BRANCHES]].tolist():
                    if np.isfinite(scores[i]):
                        yield (
                            float(scores[i]),
                            {**rest, i: self.terms[i].grid[gains[edges[i] : edges[i + 1]].argmax()]},
                        )

    @cached_property
    def _charges(self) -> Array:
        return np.array([term.charge for term in self.terms])

    @cached_property
    def _kinds(self) -> list[Array]:
        return [np.flatnonzero([term.is_function == kind for term in self.terms]) for kind in (False, True)]

    def explore(self, starts: Iterable[Choice]) -> Iterator[Solution]:
        """Best first, and in turn among the choices of each charge up to the best one's.

        With so many look-alikes, a long sum of wrong functions is soon found, and hides a short right one.
        """
        frontiers: dict[int, list[tuple[float, int, Choice]]] = defaultdict(list)
        seen, band, best = set[frozenset[int]](), 1.5 * self._charges[self._charges > 0].min(), None

        def push(score: float, choice: Choice) -> None:
            if frozenset(choice) not in seen and 2 * len(choice) < min(self.samples, len(self.target)):
                seen.add(frozenset(choice))
                heapq.heappush(
                    frontiers[int(self._charges[list(choice)].sum() / band)], (score, len(seen), choice)
                )

        for choice in starts:
            push(-np.inf, choice)
        for turn in itertools.count():
            if not (bands := [k for k in sorted(frontiers) if frontiers[k]]):
                return
            lowest = min(bands, key=lambda k: frontiers[k][0][0])
            bands = [k for k in bands if best is not None and k <= best.charge / band + 1] or [lowest]
            here = self.solved(
                heapq.heappop(frontiers[bands[turn // 2 % len(bands)] if turn % 2 else lowest])[2]
            )
            if np.isfinite(here.score):
                yield here
                best = here if best is None or here.score < best.score else best
                for score, choice in self.neighbours(here):
                    push(score, choice)


def _owners(choice: Choice) -> Array:
    """For each number, the position of its term."""
    return np.repeat(np.arange(len(choice)), list(map(len, choice.values())))
