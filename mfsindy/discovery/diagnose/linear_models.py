"""Marginal likelihoods of many normal linear models that share their columns.

Each model joins a base and a block, which are two sets of columns:

    response = X_base α + a · X_block M β + ε,        α, β and ε independent normal with the variance σ²

The matrix M mixes a block's columns, and the amplitude a stands on a grid. With α and β integrated out and σ
profiled out, -2 log likelihood is log det V + n log(responseᵀ V⁻¹ response) up to a constant, where σ²V is
the response's covariance. Every base is paired with every block, so the base is integrated out first. One
singular value decomposition of what is left of a block then serves for all amplitudes.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.quadratic import qr_factor
from mfsindy.model.terms.evaluation import zero_where_undefined


class Block(Protocol):
    """Some of the columns, and the matrix M that mixes them."""

    indices: Array
    mixing: Array


class Marginals(NamedTuple):
    """-2 log marginal likelihoods. All but the first array are (bases, blocks, amplitudes)."""

    of_bases: Array  # (bases,) without any block
    with_blocks: Array
    mean_squares: Array  # the posterior mean of a² βᵀMᵀ G M β, for the given matrices G


def marginals(
    design: Array,
    response: Array,
    n: float,
    bases: Sequence[Array],
    blocks: Sequence[Block],
    amplitudes: Array,
    grams: Array,
) -> Marginals:
    """Return the marginal likelihoods of all pairs of a base and a block.

    The bases are combinations of the design's first columns, each given as a matrix (those columns, α). The
    blocks index the other columns, and `grams` holds a matrix G of those for each base.
    """
    # Split the other columns and the response into their parts within the span of the first ones, and the
    # rest.
    count = len(bases[0])
    span, upper = np.linalg.qr(design[:, :count])
    columns = np.column_stack([design[:, count:], response])
    within = span.T @ columns
    beyond = np.asfortranarray(columns - span @ within)
    whiteners, log_determinants = map(np.array, zip(*(_whitener(upper @ base) for base in bases)))
    within = whiteners @ within  # (bases, span, columns)
    of_bases = log_determinants + n * np.log(np.sum(within[..., -1] ** 2, 1) + np.sum(beyond[:, -1] ** 2))

    by_width = defaultdict(list)  # blocks of one width are stacked, as (bases, blocks, rows, columns)
    for k, block in enumerate(blocks):
        by_width[len(block.indices)].append(k)
    with_blocks, mean_squares = np.empty((2, len(bases), len(blocks), len(amplitudes)))
    for group in by_width.values():
        indices = np.array([[*blocks[k].indices, -1] for k in group])  # the response comes last
        mixings = np.array([blocks[k].mixing for k in group])
        reduced = np.array([qr_factor(beyond[:, row]) for row in indices])
        rows = np.concatenate([within[:, :, indices].swapaxes(1, 2), np.stack([reduced] * len(bases))], 2)
        left, singular, right = np.linalg.svd(
            zero_where_undefined(rows[..., :-1] @ mixings), full_matrices=False
        )
        signal = left.mT @ rows[..., -1:]
        ratios = 1 + (singular[..., None] * amplitudes) ** 2  # of prior to posterior variance
        squares = np.sum((rows[..., -1:] - left @ signal) ** 2, 2) + np.sum(signal**2 / ratios, 2)
        with_blocks[:, group] = log_determinants[:, None, None] + np.log(ratios).sum(2) + n * np.log(squares)

        directions = mixings @ right.mT
        gram = directions.mT @ grams[:, indices[:, :-1, None], indices[:, None, :-1]] @ directions
        variances = amplitudes**2 / ratios
        means = variances * singular[..., None] * signal
        mean_squares[:, group] = np.sum(
            means * (gram @ means) + gram.diagonal(0, 2, 3)[..., None] * variances, 2
        )
    return Marginals(of_bases, with_blocks, mean_squares)


def posterior_mean(design: Array, response: Array) -> Array:
    """Return the posterior mean of the weights of one model, whose prior variance is that of the noise."""
    identity = np.eye(design.shape[1])
    return np.linalg.lstsq(np.vstack([design, identity]), np.pad(response, (0, len(identity))))[0]


def _whitener(design: Array) -> tuple[Array, float]:
    """Return W with WᵀW = (I + XXᵀ)⁻¹, and log det(I + XXᵀ), for a design X."""
    basis, upper = np.linalg.qr(np.vstack([design, np.eye(design.shape[1])]), mode="complete")
    return basis[: len(design), design.shape[1] :].T, 2 * float(np.log(np.abs(upper.diagonal())).sum())
