"""The best few terms for one equation among thousands of functions, by a quadratic.

A family's shapes lie on a grid. Between its points a shape is linear in its numbers, so those are fitted too.
"""

import heapq
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.quadratic import inverted, triangle

Choice = Mapping[int, int]
"""Each term that is in, with its point on the grid."""

_BRANCHES = 4  # of each move, among the library's terms and among the functions
_WALK = 5  # steps along a grid


@dataclass(frozen=True)
class Term:
    """Its columns are `root @ shapes`."""

    root: Array  # (rows, basis)
    shapes: Array  # (basis, points)
    slopes: Array  # (numbers, basis, points), for one step of the grid
    grid: tuple[int, ...]  # its shape
    charge: float
    is_function: bool


@dataclass(frozen=True)
class Solution:
    choice: Choice
    coefficients: Array
    offsets: Mapping[int, Array]  # (numbers,) from the grid's point, in its steps
    deviance: float
    charge: float

    @property
    def score(self) -> float:
        return self.deviance + self.charge


@dataclass(frozen=True, eq=False)
class Screen:
    terms: Sequence[Term]
    target: Array
    floor: float  # of the sum of squares
    samples: int
    forced: frozenset[int]

    def deviance(self, misfit: Array | float) -> Array:
        """With the noise's level fitted too, so that a law that is far off does not look hopeless."""
        return self.samples * np.log((self.floor + np.maximum(misfit, 0)) / self.samples)

    @cached_property
    def _all(self) -> tuple[Array, Array]:
        """Every column with unit length, and where each term's begin."""
        columns = np.hstack([term.root @ term.shapes for term in self.terms])
        edges = np.cumsum([0, *(term.shapes.shape[1] for term in self.terms)])
        return np.nan_to_num(columns / np.linalg.norm(columns, axis=0)), edges

    def _columns(self, choice: Choice) -> tuple[Array, Array, Array]:
        """The terms, their slopes in their numbers, and the position in the choice of each slope's term."""
        own = [(self.terms[i], point) for i, point in choice.items()]
        main = [term.root @ term.shapes[:, point] for term, point in own]
        slopes = [term.root @ slope for term, point in own for slope in term.slopes[:, :, point]]
        owners = np.repeat(np.arange(len(own)), [len(term.grid) for term, _ in own])
        first, second = (np.reshape(x, (len(x), len(self.target))).T for x in (main, slopes))
        return first, second, owners

    def _least(self, columns: Array) -> tuple[Array, float]:
        lengths = np.linalg.norm(columns, axis=0).clip(1e-300)
        ridge = 1e-9 * np.eye(len(lengths), len(lengths) + 1)
        upper = triangle(np.vstack([np.column_stack([columns / lengths, self.target]), ridge]))
        return inverted(upper[:-1, :-1]) @ upper[:-1, -1] / lengths, float(upper[-1, -1] ** 2)

    def solved(self, choice: Choice) -> Solution:
        """With each function's numbers moved along its grid, as far as that helps."""
        best = None
        for _ in range(_WALK):
            main, slopes, owners = self._columns(choice)
            c, misfit = self._least(np.hstack([main, slopes]))
            wanted = np.nan_to_num(c[len(choice) :] / c[owners])
            if len(owners):
                shifted = slopes * wanted.clip(-0.6, 0.6) @ (owners[:, None] == np.arange(len(choice)))
                c, misfit = self._least(main + shifted)
            offsets = {i: wanted[owners == k].clip(-0.6, 0.6) for k, i in enumerate(choice)}
            charge = sum(self.terms[i].charge for i in choice)
            found = Solution(choice, c, offsets, float(self.deviance(misfit)), charge)
            if best is not None and found.deviance >= best.deviance:
                break
            best = found
            moved = {i: self._moved(i, choice[i], wanted[owners == k]) for k, i in enumerate(choice)}
            if moved == choice:
                break
            choice = moved
        assert best is not None
        return best

    def _moved(self, term: int, point: int, steps: Array) -> int:
        if not (np.abs(steps) > 0.6).any():
            return point
        grid = self.terms[term].grid
        there = np.unravel_index(point, grid) + np.round(steps.clip(-3, 3)).astype(int)
        return int(np.ravel_multi_index(tuple(there), grid, mode="clip"))

    def neighbours(self, here: Solution) -> Iterator[tuple[float, Choice]]:
        """The best choices one add, drop or swap away, with their expected scores."""
        (columns, edges), (main, slopes, owners) = self._all, self._columns(here.choice)
        basis, upper = np.linalg.qr(np.hstack([main, slopes]))
        inside, along = basis.T @ columns, basis.T @ self.target
        novel, pull = 1 - np.sum(inside**2, 0), (self.target - basis @ along) @ columns
        misfit = self.target @ self.target - along @ along
        duals, owners = np.nan_to_num(inverted(upper)), np.r_[np.arange(len(here.choice)), owners]
        for k, gone in [(-1, -1), *enumerate(here.choice)]:
            if gone in self.forced:
                continue
            freed = np.linalg.qr(duals[owners == k].T)[0].T if k >= 0 else np.zeros((0, len(along)))
            through, lost = freed @ inside, freed @ along
            rest = {i: point for i, point in here.choice.items() if i != gone}
            charge, left = sum(self.terms[i].charge for i in rest), misfit + lost @ lost
            if k >= 0:
                yield float(self.deviance(left)) + charge, rest
            gains = (pull + lost @ through) ** 2 / (novel + np.sum(through**2, 0)).clip(1e-11)
            scores = self.deviance(left - np.maximum.reduceat(gains, edges[:-1])) + charge + self._charges
            scores[list(here.choice)] = np.inf
            for kind in self._kinds:
                for i in kind[np.argsort(scores[kind], kind="stable")[:_BRANCHES]].tolist():
                    if np.isfinite(scores[i]):
                        yield float(scores[i]), {**rest, i: int(gains[edges[i] : edges[i + 1]].argmax())}

    @cached_property
    def _charges(self) -> Array:
        return np.array([term.charge for term in self.terms])

    @cached_property
    def _kinds(self) -> list[Array]:
        return [np.flatnonzero([term.is_function == kind for term in self.terms]) for kind in (False, True)]

    def explore(self, starts: Iterable[Choice], steps: int) -> list[Solution]:
        """Those met in a best-first search, the best first."""
        choices = list({frozenset(choice): choice for choice in starts}.values())
        frontier, seen = [(-np.inf, k) for k in range(len(choices))], set(map(frozenset, choices))
        found = []
        for _ in range(steps + len(frontier)):
            if not frontier:
                break
            found.append(here := self.solved(choices[heapq.heappop(frontier)[1]]))
            for score, choice in self.neighbours(here):
                if frozenset(choice) not in seen and 2 * len(choice) < min(self.samples, len(self.target)):
                    seen.add(frozenset(choice))
                    heapq.heappush(frontier, (score, len(choices)))
                    choices.append(choice)
        return sorted((x for x in found if np.isfinite(x.score)), key=lambda x: x.score)
