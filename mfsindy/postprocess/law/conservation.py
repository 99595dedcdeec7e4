"""Sums of states that a law keeps constant.

Any two equations with the same single term keep some sum at their fitted values, and that says nothing. So a
sum counts in two cases. Either the law keeps it exactly, whatever the values of all that was fitted. Or its
weights are small whole numbers, and coefficients that the search found cancel in it to within their errors.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.stats import chi2

from mfsindy.data.observations import Array
from mfsindy.postprocess.law.equations import Equation
from mfsindy.tuning import SMALL_FRACTION

_MOST_TRIED = 3000  # sets of states
_ROUND_OFF = 1e-9


def conserved(
    states: Sequence[str], equations: Sequence[Equation], covariance: Array, gradients: Array, searched: Array
) -> dict[str, bool]:
    """Return independent sums with the fewest states, and for each whether the law keeps it exactly.

    For each term, `gradients` has the slopes of its coefficient in all that was fitted, and `searched` says
    whether the search found it, as opposed to the user writing it.
    """
    entries = [(e, term) for e, equation in enumerate(equations) for term in equation.terms]
    names = list(dict.fromkeys(term.term for _, term in entries))
    owner, values = (
        np.array([e for e, _ in entries], int),
        np.array([term.coefficient for _, term in entries]),
    )
    place = np.array([[term.term == name for _, term in entries] for name in names]).reshape(
        len(names), len(entries)
    )
    law = (place * values) @ np.eye(len(states))[owner]  # (terms, states)

    def inexact(weights: Array) -> Array:
        """Return a row of weights over all terms for each function that does not cancel identically."""
        rows, both = place * weights[owner], np.column_stack([values, gradients])
        return rows[(np.abs(rows @ both) > _ROUND_OFF * np.abs(rows) @ np.abs(both)).any(1)]

    def holds(weights: Array) -> bool:
        if not len(rows := inexact(weights)):
            return True
        if (weights % 1).any() or not (rows * searched).any(1).all():
            return False
        left, sizes = rows @ values, np.abs(rows) @ np.abs(values)
        if (np.abs(left) > 3 * SMALL_FRACTION * sizes).any():
            return False
        spread = rows @ covariance @ rows.T / np.outer(sizes, sizes) + 1e-10 * np.eye(len(rows))
        return bool((left / sizes) @ np.linalg.solve(spread, left / sizes) < chi2.isf(1e-3, len(rows)))

    found: list[Array] = []
    sets = list(itertools.islice(_closed_sets(law != 0), _MOST_TRIED))
    # Plain sums first. Any states with fewer terms than themselves have some sum, so that says less.
    for candidates in (_plain, _whole, _nearest):
        for own in sets:
            if candidates is _plain or not np.any([np.zeros(len(states)), *found], 0)[own].all():
                for weights in (x @ np.eye(len(states))[own] for x in candidates(law[:, own])):
                    if holds(weights) and np.linalg.matrix_rank([*found, weights]) > len(found):
                        found.append(weights)
                        break
    return {_text(states, weights): not len(inexact(weights)) for weights in found}


def _nearest(block: Array) -> Iterator[Array]:
    """The weights that come closest to cancelling these terms (terms, states), unless some are zero."""
    block = block[block.any(1)]
    block = block / np.abs(block).max(1, keepdims=True)
    units = np.linalg.norm(block, axis=0)
    if np.abs(weights := np.linalg.svd(block / units)[2][-1]).min() > 1e-6:
        yield weights / units / np.abs(weights / units).min() * np.sign(weights[0])


def _plain(block: Array) -> Iterator[Array]:
    yield np.ones(block.shape[1])


def _whole(block: Array) -> Iterator[Array]:
    if block.any(1).sum() >= block.shape[1] - 1:
        yield from (np.round(weights) for weights in _nearest(block) if np.abs(weights).max() < 4.5)


def _closed_sets(has: Array) -> Iterator[list[int]]:
    """Of states, in whose equations no term stands only once. The smallest come first."""
    able = np.flatnonzero(has.any(0))
    while (alone := has[has[:, able].sum(1) == 1][:, able].any(0)).any():
        able = able[~alone]
    sizes = range(2, len(able) + 1) if 2 ** len(able) < _MOST_TRIED else [2, 3, len(able)]
    for own in itertools.chain(*(itertools.combinations(able.tolist(), size) for size in sizes)):
        if not (has[:, own].sum(1) == 1).any():
            yield list(own)


def _text(states: Sequence[str], weights: Array) -> str:
    parts = (
        f"{'-' if w < 0 else '+'} " + f"{abs(w):.3g}*" * (abs(w) != 1) + x
        for x, w in zip(states, weights.tolist())
        if w
    )
    return " ".join(parts)[2:]
