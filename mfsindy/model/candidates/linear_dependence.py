"""Linear dependence among the terms of differential equations that holds whatever the data.

The library lists the terms, and their coefficients are an array (rows, terms). A row is the equation of one
state (unknown function), or a flow, which changes several states at once as a reaction does.
`library.stoichiometry` (rows, states) says by how much each row changes each state. A support is a set of
coefficients, given by their flat indices, row · len(terms) + term.

Different supports can give the same equations, in two ways. A flow may be a combination of other flows. And a
term may be an operator: a sum of several summands, as u_xx + u_yy is, that may be terms themselves.
`library.summand_matrix` (terms, distinct summands) writes each term as a combination of summands.
"""

from collections.abc import Sequence

import numpy as np

from mfsindy.model.candidates.library import Library
from mfsindy.tuning import DEPENDENCE_ROUND_OFF


def redundant_terms(library: Library, support: Sequence[int]) -> list[int]:
    """Return the support's indices whose terms are linearly dependent, such as a Laplacian and its parts."""
    rows, terms = np.divmod(np.array(support, int), len(library.terms))
    rows_with_operators = {row for row, j in zip(rows, terms) if len(library.summands[j]) > 1}
    redundant = []
    for row in rows_with_operators:
        in_summands = library.summand_matrix[terms[rows == row]]
        eigenvalues, eigenvectors = np.linalg.eigh(in_summands @ in_summands.T)
        null_vectors = eigenvectors[:, eigenvalues < 1e-9]  # combinations of the terms that add up to zero
        in_null_space = np.abs(null_vectors).sum(axis=1) > DEPENDENCE_ROUND_OFF
        redundant += np.array(support)[rows == row][in_null_space].tolist()
    return redundant


def spans(library: Library, support: Sequence[int], other: Sequence[int]) -> bool:
    """Return whether all equations with the `other` support can also be written with `support`."""
    rows, terms = np.divmod(np.array(support, int), len(library.terms))
    other_rows, other_terms = np.divmod(np.array(other, int), len(library.terms))
    if library.operators and any(len(library.summands[j]) > 1 for j in (*terms, *other_terms)):
        # Each term that only `other` has must equal its projection on the terms of `support` in the same row.
        missing = ~np.isin(other, support)
        if not missing.any():
            return True
        targets = library.summand_matrix[other_terms[missing]]
        bases = [library.summand_matrix[terms[rows == row]] for row in other_rows[missing]]
        projections = [
            target @ np.linalg.pinv(basis, rcond=1e-9) @ basis for target, basis in zip(targets, bases)
        ]
        return np.allclose(projections, targets)
    if library.flows is None or not set(other_terms) <= set(terms):
        return set(other) <= set(support)
    # For each term, the rows in which `other` has it must be combinations of those in which `support` has it.
    rank = np.linalg.matrix_rank
    return all(
        rank(library.stoichiometry[[*rows[terms == j], *other_rows[other_terms == j]]])
        == rank(library.stoichiometry[rows[terms == j]])
        for j in set(other_terms)
    )
