"""Weighted sums of states that a first-order ODE keeps constant.

Write the law as dx/dt = Aᵀ φ(x), where A (functions, states) holds the coefficient of each distinct function
φ in each equation. The sum wᵀx is conserved if A w = 0.

Any two equations with the same single term keep some sum at their estimates, and that says nothing. So a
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

_MAX_STATE_SETS = 3000
_MAX_WHOLE_WEIGHT = 4
_MAX_IMBALANCE = 3 * SMALL_FRACTION  # of coefficients that are to cancel, over their absolute sum
_SIGNIFICANCE_LEVEL = 1e-3  # of the Wald test that they cancel
_ROUND_OFF = 1e-9


def conserved_sums(
    states: Sequence[str], equations: Sequence[Equation], covariance: Array, gradients: Array, searched: Array
) -> dict[str, bool]:
    """Return independent conserved sums with the fewest states, as text, and whether each is exact.

    The arrays have a row for each term of the equations. `covariance` is that of their coefficients, and
    `gradients` has those coefficients' derivatives in all estimates. `searched` says whether the search
    chose the term, as opposed to the user writing it.
    """
    law = _Coefficients(equations, covariance, gradients, searched)
    state_sets = list(itertools.islice(_sets_that_may_cancel(law.matrix != 0), _MAX_STATE_SETS))
    sums: list[Array] = []
    # Plain sums come first. States with fewer terms than there are states always have some conserved sum, so
    # other weights say less, and are only tried if they would bring in a state that no sum has yet.
    for propose in (_equal_weights, _whole_weights, _null_weights):
        for members in state_sets:
            is_covered = np.any([np.zeros(len(states)), *sums], 0)[members].all()
            if is_covered and propose is not _equal_weights:
                continue
            member_weights = propose(law.matrix[:, members])
            if member_weights is None:
                continue
            weights = member_weights @ np.eye(len(states))[members]
            if law.conserves(weights) and np.linalg.matrix_rank([*sums, weights]) > len(sums):
                sums.append(weights)
    return {_sum_text(states, weights): len(law.inexact_contrasts(weights)) == 0 for weights in sums}


class _Coefficients:
    """The coefficients of all equations in one vector, with the tests of A w = 0."""

    def __init__(
        self, equations: Sequence[Equation], covariance: Array, gradients: Array, searched: Array
    ) -> None:
        self.covariance, self.gradients, self.searched = covariance, gradients, searched
        terms = [term for equation in equations for term in equation.terms]
        functions = list(dict.fromkeys(term.term for term in terms))
        self.values = np.array([term.coefficient for term in terms])
        self.equation_index = np.array([e for e, eq in enumerate(equations) for _ in eq.terms], int)
        matches = [[term.term == function for term in terms] for function in functions]
        self.has_function = np.array(matches).reshape(len(functions), len(terms))
        self.matrix = (self.has_function * self.values) @ np.eye(len(equations))[self.equation_index]  # A

    def inexact_contrasts(self, weights: Array) -> Array:
        """Return the entries of A w that do not vanish identically, as rows that act on the coefficients."""
        contrasts = self.has_function * weights[self.equation_index]
        linearised = np.column_stack([self.values, self.gradients])
        tolerances = _ROUND_OFF * np.abs(contrasts) @ np.abs(linearised)
        return contrasts[(np.abs(contrasts @ linearised) > tolerances).any(1)]

    def conserves(self, weights: Array) -> bool:
        """Return whether the sum with these weights is conserved, exactly or to within the errors."""
        contrasts = self.inexact_contrasts(weights)
        if len(contrasts) == 0:
            return True
        if (weights % 1).any() or not (contrasts * self.searched).any(1).all():
            return False
        totals = contrasts @ self.values
        sizes = np.abs(contrasts) @ np.abs(self.values)
        if (np.abs(totals) > _MAX_IMBALANCE * sizes).any():
            return False
        imbalances = totals / sizes
        covariance = contrasts @ self.covariance @ contrasts.T / np.outer(sizes, sizes)
        wald = imbalances @ np.linalg.solve(covariance + 1e-10 * np.eye(len(contrasts)), imbalances)
        return bool(wald < chi2.isf(_SIGNIFICANCE_LEVEL, len(contrasts)))


def _equal_weights(block: Array) -> Array | None:
    """Return the weights of the plain sum, for a block of columns of A."""
    return np.ones(block.shape[1])


def _whole_weights(block: Array) -> Array | None:
    """Return `_null_weights` rounded, if they are small and there are enough functions to determine them."""
    if block.any(1).sum() < block.shape[1] - 1:
        return None
    weights = _null_weights(block)
    if weights is not None and np.abs(weights).max() < _MAX_WHOLE_WEIGHT + 0.5:
        return np.round(weights)
    return None


def _null_weights(block: Array) -> Array | None:
    """Return the weights that come closest to cancelling a block of columns of A, or None if one is zero.

    They are scaled so that the first is positive and the smallest in size is ±1.
    """
    block = block[block.any(1)]
    block = block / np.abs(block).max(1, keepdims=True)
    norms = np.linalg.norm(block, axis=0)
    singular_vector = np.linalg.svd(block / norms)[2][-1]
    if np.abs(singular_vector).min() > 1e-6:
        weights = singular_vector / norms
        return weights / np.abs(weights).min() * np.sign(singular_vector[0])
    return None


def _sets_that_may_cancel(is_nonzero: Array) -> Iterator[list[int]]:
    """Yield the sets of states in whose equations no function stands only once, the smallest first.

    `is_nonzero` is the pattern of A. With many states, only pairs, triples and the whole are tried.
    """
    eligible = np.flatnonzero(is_nonzero.any(0))
    while True:
        stands_once = is_nonzero[:, eligible].sum(1) == 1
        cannot_cancel = is_nonzero[stands_once][:, eligible].any(0)
        if not cannot_cancel.any():
            break
        eligible = eligible[~cannot_cancel]
    sizes = range(2, len(eligible) + 1) if 2 ** len(eligible) < _MAX_STATE_SETS else [2, 3, len(eligible)]
    for size in sizes:
        for members in itertools.combinations(eligible.tolist(), size):
            if not (is_nonzero[:, members].sum(1) == 1).any():
                yield list(members)


def _sum_text(states: Sequence[str], weights: Array) -> str:
    """Return a sum as in `A + 2*B - C`. Its first weight is positive."""
    pieces = []
    for state, weight in zip(states, weights.tolist()):
        if weight:
            pieces.append("-" if weight < 0 else "+")
            pieces.append(state if abs(weight) == 1 else f"{abs(weight):.3g}*{state}")
    return " ".join(pieces[1:])
