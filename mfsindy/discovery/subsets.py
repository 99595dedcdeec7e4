"""Searching the subsets of a small least-squares problem."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mfsindy.data.observations import Array

Support = tuple[int, ...]

_RIDGE = 1e-12
_BRANCHES = 6  # neighbours kept of each kind: add, drop and swap


@dataclass(frozen=True)
class Quadratic:
    """Minimise scale(constant - 2 c·moment + cᵀ gram c) plus the charges of the terms in use."""

    gram: Array
    moment: Array
    constant: float
    charges: Array
    free: Array
    forced: Array
    scale: Callable[[Array], Array] = lambda misfit: misfit

    def inverse(self, support: Support) -> Array:
        block = self.gram[np.ix_(support, support)]
        size = np.sqrt(block.diagonal().clip(1e-300))
        return np.linalg.inv(block / np.outer(size, size) + _RIDGE * np.eye(len(size))) / np.outer(size, size)

    def solve(self, support: Support) -> Array:
        c = np.zeros(len(self.moment))
        c[list(support)] = self.inverse(support) @ self.moment[list(support)]
        return c

    def score(self, support: Support) -> float:
        c = self.solve(support)
        misfit = self.constant - c @ (2 * self.moment - self.gram @ c)
        return float(self.scale(misfit) + self.charges[list(support)].sum())

    def neighbours(self, support: Support) -> Iterator[tuple[float, Support]]:
        """The best supports one add, drop or swap away, from one inverse and rank-one updates."""
        inside = np.array(support, int)
        unused = self.free.copy()
        unused[inside] = False
        outside = np.flatnonzero(unused)
        inverse, between = self.inverse(support), self.gram[np.ix_(inside, outside)]
        c, through = inverse @ self.moment[inside], inverse @ between
        misfit, charged = self.constant - c @ self.moment[inside], self.charges[inside].sum()
        pull = self.moment[outside] - c @ between
        size = self.gram.diagonal()[outside].clip(1e-300)
        novel = np.maximum(size - (between * through).sum(0), 100 * _RIDGE * size)
        spread = np.abs(inverse.diagonal())
        loss = np.where(self.forced[inside], np.inf, c * c / spread)
        swap_gain = (pull + through * (c / spread)[:, None]) ** 2 / (novel + through**2 / spread[:, None])

        added = self.scale(misfit - pull**2 / novel) + charged + self.charges[outside]
        dropped = self.scale(misfit + loss) + charged - self.charges[inside]
        swapped = self.scale(misfit + loss[:, None] - swap_gain) + charged + self.charges[outside]
        swapped -= self.charges[inside][:, None]
        members = set(support)
        for o in _lowest(added):
            yield added[o], tuple(sorted(members | {int(outside[o])}))
        for i in _lowest(dropped):
            yield dropped[i], tuple(sorted(members - {support[i]}))
        for i, o in (divmod(k, len(outside)) for k in _lowest(swapped.ravel())):
            yield swapped[i, o], tuple(sorted(members - {support[i]} | {int(outside[o])}))

    def eliminate(self, support: Support) -> Iterator[Support]:
        """Ever smaller supports, each without the term that was worth least for its charge."""
        inside, inverse = np.array(support, int), self.inverse(support)
        while not self.forced[inside].all():
            c = inverse @ self.moment[inside]
            worth = c * c / np.abs(inverse.diagonal()) / self.charges[inside].clip(1e-300)
            i = int(np.where(self.forced[inside], np.inf, worth).argmin())
            keep = np.arange(len(inside)) != i
            inside = inside[keep]
            if len(inside) < 40 or len(inside) % 20 == 0:  # downdates alone lose digits
                inverse = self.inverse(tuple(inside))
            else:
                inverse = (inverse - np.outer(inverse[i], inverse[i]) / inverse[i, i])[np.ix_(keep, keep)]
            yield tuple(inside.tolist())


def _lowest(scores: Array) -> list[int]:
    return [k for k in np.argsort(scores, kind="stable")[:_BRANCHES].tolist() if np.isfinite(scores[k])]


def explore(problem: Quadratic, starts: Iterable[Support], steps: int) -> dict[Support, float]:
    """Scores of the supports met in a best-first search, best first. It climbs out of shallow minima."""
    scores = {support: problem.score(support) for support in starts}
    frontier = [(-np.inf, support) for support in scores]
    heapq.heapify(frontier)
    for _ in range(steps + len(frontier)):
        if not frontier:
            break
        support = heapq.heappop(frontier)[1]
        scores[support] = problem.score(support)  # the rank-one estimate is poor for collinear terms
        for score, neighbour in problem.neighbours(support):
            if neighbour not in scores:
                scores[neighbour] = float(score)
                heapq.heappush(frontier, (float(score), neighbour))
    for _, support in heapq.nsmallest(5, frontier):
        scores[support] = problem.score(support)
    return dict(sorted(scores.items(), key=lambda item: item[1]))
