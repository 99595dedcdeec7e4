"""What a trained surrogate's residuals show: correlation, and gross outliers that stand alone."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from mfsindy.data.observations import Array, Samples
from mfsindy.gp.surrogate import Surrogate

_MAD_TO_DEVIATION = 1.4826
_NEIGHBOURS = 10
_LARGEST_SHARE = 0.05  # more than this is heavy-tailed noise or a poor surrogate, not a few blunders

Outliers = dict[int, tuple[Array, Array]]
"""By run: the indices of the outliers, and the surrogate's values there."""


def residuals_of(surrogate: Surrogate) -> dict[int, Array]:
    runs = {i: samples for i, samples in enumerate(surrogate.runs) if samples is not None}
    return {i: samples.values - surrogate.mean(i, samples.coords) for i, samples in runs.items()}


def are_correlated(residuals: Mapping[int, Array]) -> bool:
    """Whether a series errs to one side for a while, and does so all along as noise would.

    The sharp features that a surrogate misses are correlated too, but they stand out from the rest.
    """
    alike = np.concatenate([np.sign(r[1:] * r[:-1]) for r in residuals.values()])
    squares = np.concatenate(list(residuals.values())) ** 2
    return bool(alike.sum() > 2 * np.sqrt(len(alike)) and np.mean(squares**2) < 5 * np.mean(squares) ** 2)


def find_outliers(surrogate: Surrogate, residuals: Mapping[int, Array]) -> Outliers:
    runs = {i: samples for i, samples in enumerate(surrogate.runs) if samples is not None}
    if any(samples.sigma is not None for samples in runs.values()):
        return {}  # a sample that is stated to be poor is no blunder
    pooled = np.abs(np.concatenate(list(residuals.values())))
    deviation = max(_MAD_TO_DEVIATION * np.median(pooled), 0.5 * surrogate.noise, 1e-3 * surrogate.scale)
    # Normal noise stays below √(2 ln n) deviations; the margin makes a false alarm rare.
    limit = np.sqrt(2 * np.log(len(pooled))) + 1.2
    found = {}
    for i, residual in residuals.items():
        own = _MAD_TO_DEVIATION * np.median(np.abs(residual))  # a run may be noisier than the others
        suspects = np.flatnonzero(np.abs(residual) > limit * max(deviation, own))
        if len(suspects):
            suspects = suspects[_isolated(runs[i], np.abs(residual), suspects, surrogate.lengths)]
        suspects = suspects[~_on_a_steep_start(runs[i], suspects)]
        if (censored := runs[i].censored) is not None:  # a bound may lie far from the truth
            suspects = suspects[censored[suspects] == 0]
        if len(suspects):
            found[i] = suspects, runs[i].values[suspects] - residual[suspects]
    return found if sum(len(index) for index, _ in found.values()) <= _LARGEST_SHARE * len(pooled) else {}


def _on_a_steep_start(samples: Samples, suspects: Array) -> Array:
    """A series often opens with a transient that is too fast for its surrogate, and that says the most."""
    if samples.coords.shape[1] > 1 or len(samples) < 5:
        return np.zeros(len(suspects), bool)
    steps = np.diff(samples.values[:4])
    return (suspects < 2) & (steps[0] * steps[1] > 0) & (np.abs(steps[0]) < 10 * np.abs(steps[1]))


def _isolated(samples: Samples, size: Array, suspects: Array, lengths: Array) -> Array:
    """Where a surrogate misses a sharp feature, the neighbours are missed too."""
    points = (samples.coords - samples.box[0]) / lengths
    neighbours = KDTree(points).query(
        points[suspects], k=list(range(2, min(_NEIGHBOURS + 2, len(size) + 1)))
    )[1]
    return size[suspects] > 4 * np.median(size[neighbours], axis=1)
