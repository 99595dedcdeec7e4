"""A Bayesian A-optimal design, chosen one measurement at a time.

All that is unknown is a standard normal vector z: the coefficients first, then the close runners-up, each
as a direction of its own, and then whatever else moves the states.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import block_diag

from mfsindy.data.observations import Array
from mfsindy.errors import InputError
from mfsindy.postprocess.contents import ResultContents

RIVAL = 0.5  # the deviation along a runner-up's direction, on which it lies at one; as if at even odds


def spread(result: ResultContents) -> tuple[Array, Array]:
    """Which of the coefficients were fitted, and a square root of their covariance."""
    if (covariance := result._covariance) is None or not (fitted := covariance.diagonal() > 0).any():
        raise InputError("Suggestions need a law with error bars, and this result has none.")
    size = np.sqrt(covariance.diagonal()[fitted])
    spectrum, basis = np.linalg.eigh(covariance[np.ix_(fitted, fitted)] / np.outer(size, size))
    return fitted, size[:, None] * basis * np.sqrt(spectrum.clip(0))


def errors(result: ResultContents, rivals: int, unknowns: int) -> Array:
    """As rows on z: each coefficient's relative error. The runners-up together count as much again."""
    fitted, root = spread(result)
    sizes = np.abs(result._model.coefficients[fitted, None])
    # A written parameter may well be zero.
    relative = root / (
        np.maximum(sizes, np.linalg.norm(root, axis=1, keepdims=True)) if result._form else sizes
    )
    rows = block_diag(relative, np.linalg.norm(relative) * np.eye(rivals) / np.sqrt(max(rivals, 1)))
    return np.pad(rows, ((0, 0), (0, unknowns - len(rows))))


def rounded(columns: Array, sizes: Array) -> Array:
    """To a hundredth of each one's size, since nobody can set up an experiment to sixteen digits."""
    return np.transpose([x.round(2 - int(np.floor(np.log10(size)))) for x, size in zip(columns.T, sizes)])


def chosen(rows: Array, errors: Array, near: Callable[[int], Array]) -> Iterator[tuple[int, float]]:
    """Candidates, each the best after those before it, and the share of the errors that then remains.

    `rows` (candidates, measurements, z) have unit noise. Those that are `near` a chosen one drop out.
    """
    total, open_ = np.linalg.norm(errors), np.ones(len(rows), bool)
    while open_.any():
        shared, own = rows @ errors.T, np.eye(rows.shape[1]) + rows @ rows.transpose(0, 2, 1)
        best = int(np.argmax(np.where(open_, (shared * np.linalg.solve(own, shared)).sum((1, 2)), -1)))
        _, sizes, seen = np.linalg.svd(rows[best], full_matrices=False)
        shrunk = (1 - 1 / np.hypot(1, sizes))[:, None] * seen
        rows, errors = rows - rows @ seen.T @ shrunk, errors - errors @ seen.T @ shrunk
        open_ &= ~near(best)
        yield best, float(np.linalg.norm(errors) / total)
