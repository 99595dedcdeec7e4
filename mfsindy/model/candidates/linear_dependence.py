"""Linear dependence among candidates, whatever the data.

An operator, such as a Laplacian, is a sum of other candidates. A flow, which changes several states at once,
may be a combination of other flows. So different supports, or sets of terms, can give the same law.
"""

from collections.abc import Sequence

import numpy as np

from mfsindy.model.candidates.library import Library
from mfsindy.tuning import DEPENDENCE_ROUND_OFF


def redundant_terms(library: Library, support: Sequence[int]) -> list[int]:
    """Return the flat indices of linearly dependent terms, such as a Laplacian and its parts."""
    rows, terms = np.divmod(np.array(support, int), len(library.terms))
    rows_with_operators = {row for row, j in zip(rows, terms) if len(library.summands[j]) > 1}
    redundant = []
    for row in rows_with_operators:
        factors = library.summand_matrix[terms[rows == row]]
        eigenvalues, eigenvectors = np.linalg.eigh(factors @ factors.T)
        in_null_space = np.abs(eigenvectors[:, eigenvalues < 1e-9]).sum(1) > DEPENDENCE_ROUND_OFF
        redundant += np.array(support)[rows == row][in_null_space].tolist()
    return redundant


def spans(library: Library, support: Sequence[int], other: Sequence[int]) -> bool:
    """Return whether every law with the `other` support can also be written with `support`."""
    rows, terms = np.divmod(np.array(support, int), len(library.terms))
    other_rows, other_terms = np.divmod(np.array(other, int), len(library.terms))
    if library.operators and any(len(library.summands[j]) > 1 for j in (*terms, *other_terms)):
        # Each missing term has to equal its projection on the terms that the support has in its row.
        missing = ~np.isin(other, support)
        if not missing.any():
            return True
        targets = library.summand_matrix[other_terms[missing]]
        bases = [library.summand_matrix[terms[rows == row]] for row in other_rows[missing]]
        projections = [target @ np.linalg.pinv(basis, 1e-9) @ basis for target, basis in zip(targets, bases)]
        return np.allclose(projections, targets)
    if library.flows is None or not set(other_terms) <= set(terms):
        return set(other) <= set(support)
    # For each term, the other's flows have to be combinations of the support's.
    rank = np.linalg.matrix_rank
    return all(
        rank(library.stoichiometry[[*rows[terms == j], *other_rows[other_terms == j]]])
        == rank(library.stoichiometry[rows[terms == j]])
        for j in set(other_terms)
    )
