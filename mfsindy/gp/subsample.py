"""The samples on which hyperparameters are trained. Posteriors and the joint fit use them all.

Samples are thinned only as far as still resolves the length scale. If too many remain, a few
windows of the domain stand for the whole.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mfsindy.data.observations import Array, Samples, spread
from mfsindy.gp.filling import filled
from mfsindy.gp.start import Scales

_PER_LENGTH = 12  # samples kept in a length scale of a series or of a grid's axis
_PER_CELL = 4  # scattered samples kept in a box of one length scale a side
_SERIES_WINDOW = 400
_GRID_SIDE = 160
_GRID_VALUES = 250_000

Block = tuple[int, Samples]


def training_blocks(
    runs: Sequence[Samples | None],
    scales: Scales,
    budget: int | None,
    rng: np.random.Generator,
    *,
    grids: bool,
) -> list[Block]:
    """Independent blocks with about `budget` samples in all; far more on `grids`, which are cheap."""
    present = [(i, filled(own) if grids else own) for i, own in enumerate(runs) if own is not None]
    total = sum(len(samples) for _, samples in present)
    if budget is None or total <= budget:
        return present
    if grids and len(scales.lengths) > 1 and all(s.grid is not None and s.grid.complete for _, s in present):
        blocks = [(i, w) for i, samples in present for w in _grid_windows(samples, scales)]
        return _a_few(blocks, min(_GRID_VALUES, 12 * max(len(w) for _, w in blocks)))
    if len(scales.lengths) == 1:
        stride = max(
            1, min(math.ceil(total / budget), int(scales.lengths[0] / scales.spacing[0] / _PER_LENGTH))
        )
        thinned = [(i, samples[:: max(1, min(stride, len(samples) // 10))]) for i, samples in present]
        if sum(len(s) for _, s in thinned) <= budget:
            return thinned
        return _a_few([(i, s[w]) for i, s in thinned for w in _windows(len(s), _SERIES_WINDOW // 2)], budget)
    cells = float(np.prod(np.maximum(scales.extent / scales.lengths, 1))) * len(present)
    share = min(1.0, max(budget, _PER_CELL * cells) / total)
    blocks = []
    for i, samples in present:
        kept = samples[np.sort(rng.permutation(len(samples))[: math.ceil(share * len(samples))])]
        most = 2 * budget if share * total <= 2 * budget else budget // 2
        blocks += [(i, box) for box in _boxes(kept, scales.lengths, most)]
    return _a_few(blocks, 2 * budget)


def _windows(n: int, most: int) -> list[Array]:
    return np.array_split(np.arange(n), math.ceil(n / most))


def _a_few(blocks: list[Block], budget: int) -> list[Block]:
    size = np.mean([len(samples) for _, samples in blocks])
    return [blocks[i] for i in spread(len(blocks), max(2, round(budget / size)))]


def _grid_windows(samples: Samples, scales: Scales) -> list[Samples]:
    assert samples.grid is not None
    shape = samples.grid.shape
    side = min(_GRID_SIDE, round(_GRID_VALUES ** (1 / len(shape))) + 10)
    per_axis = []
    for n, length, spacing in zip(shape, scales.lengths, scales.spacing):
        kept = np.arange(0, n, max(1, min(math.ceil(n / side), int(length / spacing / _PER_LENGTH))))
        per_axis.append([kept[w] for w in _windows(len(kept), side)])
    index = np.arange(len(samples)).reshape(shape)
    return [samples[index[np.ix_(*window)].ravel()] for window in itertools.product(*per_axis)]


def _boxes(samples: Samples, lengths: Array, most: int) -> list[Samples]:
    """Halve along the axis with the most length scales until no box holds more than `most` samples."""
    if len(samples) <= most:
        return [samples]
    order = np.argsort(samples.coords[:, np.argmax(np.ptp(samples.box, axis=0) / lengths)], kind="stable")
    return [box for half in np.array_split(order, 2) for box in _boxes(samples[np.sort(half)], lengths, most)]
