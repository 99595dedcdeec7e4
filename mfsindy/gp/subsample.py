"""Chooses the samples on which hyperparameters are trained. Posteriors and the joint fit use them all.

Samples are thinned only as far as still resolves the length scale. If too many remain, a few parts of the
domain stand for the whole. The result is a list of blocks, whose likelihoods are taken to be independent.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mfsindy.data.observations import Array, Samples, evenly_spaced_indices
from mfsindy.gp.filling import fill_gaps
from mfsindy.gp.initial_hyperparameters import Scales
from mfsindy.tuning import (
    GP_BOX_BUDGET_DIVISOR,
    GP_FEWEST_BLOCKS,
    GP_GRID_TRAINING_VALUES,
    GP_GRID_WINDOW_SIDE,
    GP_GRID_WINDOW_SPARE_NODES,
    GP_GRID_WINDOWS,
    GP_LEAST_THINNED_SAMPLES,
    GP_SAMPLES_PER_CELL,
    GP_SAMPLES_PER_LENGTH,
    GP_SCATTERED_BUDGET_FACTOR,
    GP_SERIES_WINDOW,
)

Block = tuple[int, Samples]
"""A run's number, and some or all of its samples."""


def training_blocks(
    runs: Sequence[Samples | None],
    scales: Scales,
    budget: int | None,
    rng: np.random.Generator,
    *,
    use_grids: bool,
) -> list[Block]:
    """Return blocks with about `budget` samples in all, or with every sample if that is None.

    With `use_grids`, complete grids stay grids and keep far more samples, since their solver is cheap.
    """
    whole = [(i, samples) for i, samples in enumerate(runs) if samples is not None]
    if use_grids:
        whole = [(i, fill_gaps(samples)) for i, samples in whole]
    if budget is None or _sample_count(whole) <= budget:
        return whole
    if len(scales.lengths) == 1:
        return _series_blocks(whole, scales, budget)
    if use_grids and all(samples.grid is not None and samples.grid.complete for _, samples in whole):
        return _grid_blocks(whole, scales)
    return _scattered_blocks(whole, scales, budget, rng)


def _series_blocks(runs: list[Block], scales: Scales, budget: int) -> list[Block]:
    """Return every n-th sample of each series, or a few windows of those if they are still too many."""
    stride = _stride(_sample_count(runs), budget, scales.lengths[0] / scales.spacing[0])
    thinned = []
    for i, samples in runs:
        run_stride = max(1, min(stride, len(samples) // GP_LEAST_THINNED_SAMPLES))
        thinned.append((i, samples[::run_stride]))
    if _sample_count(thinned) <= budget:
        return thinned
    windows = [(i, samples[w]) for i, samples in thinned for w in _windows(len(samples), GP_SERIES_WINDOW)]
    return _choose_evenly(windows, budget)


def _grid_blocks(runs: list[Block], scales: Scales) -> list[Block]:
    """Return a few windows of the thinned grids."""
    windows = [(i, window) for i, samples in runs for window in _grid_windows(samples, scales)]
    largest = max(len(window) for _, window in windows)
    return _choose_evenly(windows, min(GP_GRID_TRAINING_VALUES, GP_GRID_WINDOWS * largest))


def _scattered_blocks(
    runs: list[Block], scales: Scales, budget: int, rng: np.random.Generator
) -> list[Block]:
    """Return a random subset of each run, or a few boxes of those if they are still too many."""
    total = _sample_count(runs)
    cells = float(np.prod(np.maximum(scales.extent / scales.lengths, 1))) * len(runs)
    fraction = min(1.0, max(budget, GP_SAMPLES_PER_CELL * cells) / total)
    limit = GP_SCATTERED_BUDGET_FACTOR * budget
    box_size = limit if fraction * total <= limit else budget // GP_BOX_BUDGET_DIVISOR
    blocks = []
    for i, samples in runs:
        kept = samples[np.sort(rng.permutation(len(samples))[: math.ceil(fraction * len(samples))])]
        blocks += [(i, box) for box in _boxes(kept, scales.lengths, box_size)]
    return _choose_evenly(blocks, limit)


def _sample_count(blocks: list[Block]) -> int:
    return sum(len(samples) for _, samples in blocks)


def _stride(count: int, wanted: int, samples_per_length: float) -> int:
    """Return the stride that thins `count` samples to `wanted`, or as far as still resolves the length."""
    return max(1, min(math.ceil(count / wanted), int(samples_per_length / GP_SAMPLES_PER_LENGTH)))


def _windows(count: int, most: int) -> list[Array]:
    """Return `range(count)` in consecutive windows of nearly equal size, with at most `most` in each."""
    return np.array_split(np.arange(count), math.ceil(count / most))


def _choose_evenly(blocks: list[Block], budget: int) -> list[Block]:
    """Return evenly spaced blocks with about `budget` samples in all."""
    size = np.mean([len(samples) for _, samples in blocks])
    return [
        blocks[i] for i in evenly_spaced_indices(len(blocks), max(GP_FEWEST_BLOCKS, round(budget / size)))
    ]


def _grid_windows(samples: Samples, scales: Scales) -> list[Samples]:
    """Return a complete grid, thinned along each axis and cut into smaller complete grids."""
    assert samples.grid is not None
    shape = samples.grid.shape
    side = round(GP_GRID_TRAINING_VALUES ** (1 / len(shape))) + GP_GRID_WINDOW_SPARE_NODES
    side = min(GP_GRID_WINDOW_SIDE, side)
    per_axis = []
    for nodes, length, spacing in zip(shape, scales.lengths, scales.spacing):
        kept = np.arange(0, nodes, _stride(nodes, side, length / spacing))
        per_axis.append([kept[window] for window in _windows(len(kept), side)])
    index = np.arange(len(samples)).reshape(shape)
    return [samples[index[np.ix_(*window)].ravel()] for window in itertools.product(*per_axis)]


def _boxes(samples: Samples, lengths: Array, most: int) -> list[Samples]:
    """Return boxes of at most `most` samples, by halving along the axis that spans the most length scales."""
    if len(samples) <= most:
        return [samples]
    axis = np.argmax(np.ptp(samples.box, axis=0) / lengths)
    order = np.argsort(samples.coords[:, axis], kind="stable")
    return [box for half in np.array_split(order, 2) for box in _boxes(samples[np.sort(half)], lengths, most)]
