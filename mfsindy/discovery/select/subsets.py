"""Best-subset selection on a quadratic: the set of terms with the least deviance plus penalty.

The deviance, -2 log likelihood, is given as a `Quadratic` in the coefficients c of all terms:

    deviance(c) = transform(constant + |response - design (scales · c)|²)

The transform is increasing, and the design's columns have unit norm. A support is a set of terms, as the
sorted indices of their columns. Its score is the least deviance with those terms plus their penalty, -2 log
prior probability. The `Prior` also says which terms are candidates that may be chosen (`free`), which of them
every support has to have (`forced`), and whether all coefficients have to be `positive`.

This is stepwise regression (Miller, Subset Selection in Regression, 2002) run as a best-first search. The
scores of all sets that differ by one added, dropped or swapped term follow from one QR factorisation.
"""

import heapq
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.quadratic import Quadratic, Support, triangular_inverse
from mfsindy.model.prior import Prior
from mfsindy.tuning import CLOSEST_PAIRS, CLOSEST_SINGLES, SUBSET_BRANCHES, SUBSETS_RESCORED


@dataclass(frozen=True)
class Projection:
    """The regression of a quadratic's other columns, and lastly its response, on the columns of a support."""

    inverse: Array  # R⁻¹, where QR are the support's columns
    coefficients: Array  # (support, others + 1)
    residuals: Array  # (length of the response, others + 1)

    @classmethod
    def of(cls, quadratic: Quadratic, support: Support, others: Array) -> "Projection":
        """Return the regression of the columns with the indices `others`, and of the response."""
        basis, upper = np.linalg.qr(quadratic.design[:, list(support)])
        columns = np.column_stack([quadratic.design[:, others], quadratic.response])
        inverse, coordinates = triangular_inverse(upper), basis.T @ columns
        return cls(inverse, inverse @ coordinates, columns - basis @ coordinates)


@dataclass(frozen=True)
class Subsets:
    """Scores sets of terms, called supports, by a quadratic's minimum plus a prior's penalty."""

    quadratic: Quadratic
    prior: Prior
    # Caches, since searches from different starts soon pass through the same supports.
    _scores: dict[Support, float] = field(default_factory=dict, init=False, repr=False)
    _neighbours: dict[Support, list[tuple[float, Support]]] = field(
        default_factory=dict, init=False, repr=False
    )

    def score(self, support: Support) -> float:
        """Return the deviance plus the penalty, or infinity if a coefficient has a forbidden sign."""
        if support not in self._scores:
            if self.prior.positive and (self.quadratic.solve(support) < 0).any():
                self._scores[support] = math.inf
            else:
                self._scores[support] = self.quadratic.minimum(support) + self.prior.penalty(support)
        return self._scores[support]

    def unused(self, support: Support) -> Array:
        """Return the indices of the candidates that are not in the support."""
        unused = self.prior.free.copy()
        unused[list(support)] = False
        return np.flatnonzero(unused)

    def neighbours(self, support: Support) -> Iterator[tuple[float, Support]]:
        """Yield (score, support) for the best supports with one term added, dropped or swapped."""
        inside, outside = np.array(support, int), self.unused(support)
        added, dropped, swapped = self.deviances_after_moves(support, outside)
        members, added_penalties, dropped_penalties = (
            set(support),
            self.prior.penalties[outside],
            self.prior.penalties[inside],
        )
        moves = [(added[o], members | {int(outside[o])}) for o in _lowest(added + added_penalties)]
        moves += [(dropped[i], members - {support[i]}) for i in _lowest(dropped - dropped_penalties)]
        swap_scores = swapped + added_penalties - dropped_penalties[:, None]
        for i, o in (divmod(k, len(outside)) for k in _lowest(swap_scores.ravel())):
            moves.append((swapped[i, o], members - {support[i]} | {int(outside[o])}))
        for deviance, terms in moves:
            other = tuple(sorted(terms))
            yield float(deviance) + self.prior.penalty(other), other

    def deviances_after_moves(self, support: Support, outside: Array) -> tuple[Array, Array, Array]:
        """Return the deviances after each addition (outside,), drop (support,) and swap (support, outside).

        `outside` indexes the unused candidates. Let z and r be the residuals of a new column and of the
        response, regressed on the support. Adding the column lowers the sum of squares by (zᵀr)²/zᵀz.
        Dropping a term raises the sum by the term's Wald statistic c²/var(c). A swap is a drop followed by an
        addition.
        """
        projection, transform = Projection.of(self.quadratic, support, outside), self.quadratic.transform
        c, on_support = projection.coefficients[:, -1], projection.coefficients[:, :-1]
        r, z = projection.residuals[:, -1], projection.residuals[:, :-1]
        squares, zr, zz = self.quadratic.constant + r @ r, r @ z, (z**2).sum(0).clip(1e-28)
        variances = (projection.inverse**2).sum(1)
        wald = np.where(self.prior.forced[list(support)], np.inf, c * c / variances)
        zr_after_drop = zr + on_support * (c / variances)[:, None]
        if self.prior.positive:
            zr, zr_after_drop = zr.clip(0), zr_after_drop.clip(0)
        gain_after_drop = zr_after_drop**2 / (zz + on_support**2 / variances[:, None])
        return (
            transform(squares - zr**2 / zz),
            transform(squares + wald),
            transform(squares + wald[:, None] - gain_after_drop),
        )

    def eliminate(self, support: Support) -> Iterator[tuple[float, Support]]:
        """Yield (score, support) for each step of a backward elimination.

        Each step drops the term with the least ratio of its Wald statistic to its penalty.
        """
        inside, prior, quadratic = np.array(support, int), self.prior, self.quadratic
        # The coefficients c of the unit-norm columns have the covariance root @ root.T.
        root = quadratic.covariance_root(support) * quadratic.column_norms[inside, None]
        c = (quadratic.solve(support) * quadratic.column_norms)[inside]
        squares = quadratic.sum_of_squares(support)
        while not prior.forced[inside].all():
            variances = (root**2).sum(1)
            # A negative coefficient that ought to be positive goes first.
            wald = c * (np.abs(c) if prior.positive else c) / variances
            ratios = wald / prior.penalties[inside].clip(1e-300)
            i = int(np.where(prior.forced[inside], np.inf, ratios).argmin())
            squares += c[i] ** 2 / variances[i]
            # Condition the other coefficients on this one being zero.
            kept, slopes = np.arange(len(inside)) != i, root @ root[i] / variances[i]
            inside, c, root = (
                inside[kept],
                (c - slopes * c[i])[kept],
                (root - np.outer(slopes, root[i]))[kept],
            )
            smaller = tuple(inside.tolist())
            yield float(quadratic.transform(np.array(squares))) + prior.penalty(smaller), smaller

    def best_first_search(self, starts: Iterable[Support], steps: int) -> dict[Support, float]:
        """Return the scores of all supports that a best-first search meets, the best first.

        It takes all its steps even if the score rises, and so climbs out of shallow local minima.
        """
        scores = {support: self.score(support) for support in starts}
        frontier = [(-np.inf, support) for support in scores]
        heapq.heapify(frontier)
        for _ in range(steps + len(frontier)):
            if not frontier:
                break
            _, support = heapq.heappop(frontier)
            scores[support] = self.score(support)  # `neighbours` is inexact for collinear terms
            if support not in self._neighbours:
                self._neighbours[support] = list(self.neighbours(support))
            for score, neighbour in self._neighbours[support]:
                if neighbour not in scores:
                    scores[neighbour] = score
                    heapq.heappush(frontier, (score, neighbour))
        # Callers take the leading few, so the best unvisited supports get exact scores too.
        for _, support in heapq.nsmallest(SUBSETS_RESCORED, frontier):
            scores[support] = self.score(support)
        defined = (item for item in scores.items() if not np.isnan(item[1]))
        return dict(sorted(defined, key=lambda item: item[1]))


def best_approximations(columns: Array) -> list[tuple[float, list[int]]]:
    """Return the single columns and the pairs that approximate the last column best.

    Each item is (|the regression's residual| / |the last column|, indices of the columns).
    """
    norms = np.linalg.norm(columns, axis=0)
    usable = np.flatnonzero(norms[:-1] > 1e-13)
    if len(usable) == 0 or not norms[-1] > 0:
        return []
    unit = columns[:, usable] / norms[usable]
    with_last, between = columns[:, -1] @ unit / norms[-1], unit.T @ unit  # cosines
    # The squared relative residuals, 1 - R², for each single column and each pair.
    singles = 1 - with_last**2
    pairs = singles[:, None] - (with_last - between * with_last[:, None]) ** 2 / (1 - between**2).clip(1e-10)
    pairs[np.tril_indices(len(usable))] = np.inf
    best_pairs = np.unravel_index(np.argsort(pairs, None, kind="stable")[:CLOSEST_PAIRS], pairs.shape)
    found = [(singles[a], [a]) for a in np.argsort(singles, kind="stable")[:CLOSEST_SINGLES]]
    found += [(pairs[a, b], [a, b]) for a, b in zip(*best_pairs) if a < b]
    return [(math.sqrt(max(square, 0)), usable[chosen].tolist()) for square, chosen in found]


def _lowest(scores: Array) -> list[int]:
    """Return the indices of the few lowest finite scores."""
    lowest = scores.argsort(kind="stable")[:SUBSET_BRANCHES]
    return lowest[np.isfinite(scores[lowest])].tolist()
