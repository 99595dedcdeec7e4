"""Searching the subsets of a small least-squares problem, for the least deviance plus charges."""

import heapq
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.quadratic import Quadratic, Support, inverted
from mfsindy.model.prior import Prior

_BRANCHES = 6  # neighbours kept of each kind: add, drop and swap
_PAIRS = 4


@dataclass(frozen=True)
class Projection:
    """A quadratic's other columns and its target, split into what a support can do and the rest."""

    inverse: Array  # of the support's triangle
    along: Array  # (support, others + 1), in the support's coefficients
    rest: Array  # (rows, others + 1)

    @classmethod
    def of(cls, quadratic: Quadratic, support: Support, others: Array) -> "Projection":
        basis, upper = np.linalg.qr(quadratic.root[:, list(support)])
        columns = np.column_stack([quadratic.root[:, others], quadratic.target])
        inverse, inside = inverted(upper), basis.T @ columns
        return cls(inverse, inverse @ inside, columns - basis @ inside)


@dataclass(frozen=True)
class Subsets:
    quadratic: Quadratic
    prior: Prior
    # Searches from different starts soon pass through the same supports.
    _scores: dict[Support, float] = field(default_factory=dict, init=False, repr=False)
    _neighbours: dict[Support, list[tuple[float, Support]]] = field(
        default_factory=dict, init=False, repr=False
    )

    def score(self, support: Support) -> float:
        if support not in self._scores:
            self._scores[support] = self._score(support)
        return self._scores[support]

    def _score(self, support: Support) -> float:
        if self.prior.positive and (self.quadratic.solve(support) < 0).any():
            return math.inf
        return self.quadratic.least(support) + self.prior(support)

    def unused(self, support: Support) -> Array:
        unused = self.prior.free.copy()
        unused[list(support)] = False
        return np.flatnonzero(unused)

    def neighbours(self, support: Support) -> Iterator[tuple[float, Support]]:
        """The best supports one add, drop or swap away, from one factorisation and rank-one updates."""
        inside, outside, scale = np.array(support, int), self.unused(support), self.quadratic.scale
        split = Projection.of(self.quadratic, support, outside)
        c, through, left = split.along[:, -1], split.along[:, :-1], split.rest[:, -1]
        misfit, pull = self.quadratic.floor + left @ left, left @ split.rest[:, :-1]
        novel, spread = (split.rest[:, :-1] ** 2).sum(0).clip(1e-28), (split.inverse**2).sum(1)
        loss = np.where(self.prior.forced[inside], np.inf, c * c / spread)
        swap_pull = pull + through * (c / spread)[:, None]
        if self.prior.positive:
            pull, swap_pull = pull.clip(0), swap_pull.clip(0)
        swap_gain = swap_pull**2 / (novel + through**2 / spread[:, None])

        added, dropped = scale(misfit - pull**2 / novel), scale(misfit + loss)
        swapped = scale(misfit + loss[:, None] - swap_gain)
        members, new, old = set(support), self.prior.charges[outside], self.prior.charges[inside]
        moves = [(added[o], members | {int(outside[o])}) for o in _lowest(added + new)]
        moves += [(dropped[i], members - {support[i]}) for i in _lowest(dropped - old)]
        for i, o in (divmod(k, len(outside)) for k in _lowest((swapped + new - old[:, None]).ravel())):
            moves.append((swapped[i, o], members - {support[i]} | {int(outside[o])}))
        for deviance, terms in moves:
            other = tuple(sorted(terms))
            yield float(deviance) + self.prior(other), other

    def eliminate(self, support: Support) -> Iterator[tuple[float, Support]]:
        """Ever smaller supports with their scores, each without the term worth least for its charge."""
        inside, prior = np.array(support, int), self.prior
        spread = self.quadratic.spread(support) * self.quadratic.units[inside, None]
        c = (self.quadratic.solve(support) * self.quadratic.units)[inside]
        misfit = self.quadratic.misfit(support)
        while not prior.forced[inside].all():
            variances = (spread**2).sum(1)
            worth = c * (np.abs(c) if prior.positive else c) / variances / prior.charges[inside].clip(1e-300)
            i = int(np.where(prior.forced[inside], np.inf, worth).argmin())
            misfit += c[i] ** 2 / variances[i]
            keep, shared = np.arange(len(inside)) != i, spread @ spread[i] / variances[i]
            inside, c, spread = (
                inside[keep],
                (c - shared * c[i])[keep],
                (spread - np.outer(shared, spread[i]))[keep],
            )
            smaller = tuple(inside.tolist())
            yield float(self.quadratic.scale(np.array(misfit))) + prior(smaller), smaller

    def explore(self, starts: Iterable[Support], steps: int) -> dict[Support, float]:
        """Scores of the supports met in a best-first search, best first. It climbs out of shallow minima."""
        scores = {support: self.score(support) for support in starts}
        frontier = [(-np.inf, support) for support in scores]
        heapq.heapify(frontier)
        for _ in range(steps + len(frontier)):
            if not frontier:
                break
            support = heapq.heappop(frontier)[1]
            scores[support] = self.score(support)  # the rank-one estimate is poor for collinear terms
            if support not in self._neighbours:
                self._neighbours[support] = list(self.neighbours(support))
            for score, neighbour in self._neighbours[support]:
                if neighbour not in scores:
                    scores[neighbour] = score
                    heapq.heappush(frontier, (score, neighbour))
        for _, support in heapq.nsmallest(5, frontier):
            scores[support] = self.score(support)
        finite = (item for item in scores.items() if not np.isnan(item[1]))
        return dict(sorted(finite, key=lambda item: item[1]))


def closest(columns: Array) -> list[tuple[float, list[int]]]:
    """The columns and pairs of them that come closest to the last one, with their relative distances."""
    lengths = np.linalg.norm(columns, axis=0)
    usable = np.flatnonzero(lengths[:-1] > 1e-13)
    if len(usable) == 0 or not lengths[-1] > 0:
        return []
    unit = columns[:, usable] / lengths[usable]
    along, between = columns[:, -1] @ unit / lengths[-1], unit.T @ unit
    singles = 1 - along**2
    pairs = singles[:, None] - (along - between * along[:, None]) ** 2 / (1 - between**2).clip(1e-10)
    pairs[np.tril_indices(len(usable))] = np.inf
    best = np.transpose(np.unravel_index(np.argsort(pairs, None, kind="stable")[:_PAIRS], pairs.shape))
    found = [(singles[a], [a]) for a in np.argsort(singles, kind="stable")[:2]]
    found += [(pairs[a, b], [a, b]) for a, b in best if a < b]
    return [(math.sqrt(max(square, 0)), usable[chosen].tolist()) for square, chosen in found]


def _lowest(scores: Array) -> list[int]:
    lowest = scores.argsort(kind="stable")[:_BRANCHES]
    return lowest[np.isfinite(scores[lowest])].tolist()
