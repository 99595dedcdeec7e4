"""Two tests on the residuals of a trained surrogate, the Gaussian process of one state.

One finds gross outliers: single samples that lie further out than the largest of n normal residuals would,
while their neighbours do not. The other tells whether the noise of a series is correlated in time.
"""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from mfsindy.data.observations import Array, Samples
from mfsindy.gp.surrogate import Surrogate
from mfsindy.tuning import (
    GP_MOST_OUTLIER_FRACTION,
    GP_OUTLIER_LEAST_NOISE_FRACTION,
    GP_OUTLIER_LEAST_STATE_FRACTION,
    GP_OUTLIER_MARGIN,
    GP_OUTLIER_NEIGHBOUR_RATIO,
    GP_OUTLIER_NEIGHBOURS,
    GP_SIGN_TEST_ERRORS,
    GP_SLOW_NOISE_MOST_KURTOSIS,
    GP_TRANSIENT_SAMPLES,
    GP_TRANSIENT_SHORTEST_SERIES,
    GP_TRANSIENT_STEP_RATIO,
)

_MAD_TO_DEVIATION = 1.4826  # a normal variable's standard deviation over its median absolute deviation

Outliers = dict[int, tuple[Array, Array]]
"""By run: the indices of the outliers, and the surrogate's values there."""


def residuals_of(surrogate: Surrogate) -> dict[int, Array]:
    """Return the samples less the posterior mean, by run."""
    return {i: samples.values - surrogate.mean(i, samples.coords) for i, samples in _runs(surrogate).items()}


def are_correlated(residuals: Mapping[int, Array]) -> bool:
    """Return whether the residuals of a series look like noise that is correlated in time.

    Successive ones have to agree in sign more often than by chance. Sharp features that a surrogate misses do
    that too, but they stand out from the other residuals, so the kurtosis has to be low as well.
    """
    agreements = np.concatenate([np.sign(r[1:] * r[:-1]) for r in residuals.values()])
    squares = np.concatenate(list(residuals.values())) ** 2
    return bool(
        agreements.sum() > GP_SIGN_TEST_ERRORS * np.sqrt(len(agreements))
        and np.mean(squares**2) < GP_SLOW_NOISE_MOST_KURTOSIS * np.mean(squares) ** 2
    )


def find_outliers(surrogate: Surrogate, residuals: Mapping[int, Array]) -> Outliers:
    """Return the gross outliers, or none if they are too many to be blunders."""
    runs = _runs(surrogate)
    if any(samples.sigma is not None for samples in runs.values()):
        return {}  # the user has stated each sample's error, and one that is known to be poor is no blunder
    sizes = np.abs(np.concatenate(list(residuals.values())))
    deviation = max(
        _MAD_TO_DEVIATION * np.median(sizes),
        GP_OUTLIER_LEAST_NOISE_FRACTION * surrogate.noise,
        GP_OUTLIER_LEAST_STATE_FRACTION * surrogate.scale,
    )
    limit = np.sqrt(2 * np.log(len(sizes))) + GP_OUTLIER_MARGIN
    outliers = {}
    for i, residual in residuals.items():
        run_deviation = _MAD_TO_DEVIATION * np.median(np.abs(residual))  # a run may be noisier than the rest
        suspects = np.flatnonzero(np.abs(residual) > limit * max(deviation, run_deviation))
        if len(suspects):
            suspects = suspects[_is_isolated(runs[i], np.abs(residual), suspects, surrogate.lengths)]
        suspects = suspects[~_is_in_opening_transient(runs[i], suspects)]
        censored = runs[i].censored
        if censored is not None:  # such a sample is only a bound, which may lie far from the truth
            suspects = suspects[censored[suspects] == 0]
        if len(suspects):
            outliers[i] = suspects, runs[i].values[suspects] - residual[suspects]
    count = sum(len(indices) for indices, _ in outliers.values())
    return outliers if count <= GP_MOST_OUTLIER_FRACTION * len(sizes) else {}


def _runs(surrogate: Surrogate) -> dict[int, Samples]:
    """Return the samples of the runs in which the state was measured, by run."""
    return {i: samples for i, samples in enumerate(surrogate.runs) if samples is not None}


def _is_in_opening_transient(samples: Samples, suspects: Array) -> Array:
    """Return whether each suspect is among the first samples of a series that starts steadily up or down.

    A series often opens with a transient that is too fast for its surrogate, and that says most about the
    law.
    """
    if samples.coords.shape[1] > 1 or len(samples) < GP_TRANSIENT_SHORTEST_SERIES:
        return np.zeros(len(suspects), bool)
    first, second = np.diff(samples.values[:3])
    is_transient = first * second > 0 and abs(first) < GP_TRANSIENT_STEP_RATIO * abs(second)
    return (suspects < GP_TRANSIENT_SAMPLES) & is_transient


def _is_isolated(samples: Samples, sizes: Array, suspects: Array, lengths: Array) -> Array:
    """Return whether each suspect's absolute residual, in `sizes`, is far above those of its neighbours.

    Where a surrogate misses a sharp feature, it misses the neighbours too.
    """
    points = (samples.coords - samples.box[0]) / lengths
    last_rank = min(GP_OUTLIER_NEIGHBOURS + 1, len(sizes))
    ranks = list(range(2, last_rank + 1))  # the nearest point, of rank 1, is the suspect itself
    _, neighbours = KDTree(points).query(points[suspects], k=ranks)
    return sizes[suspects] > GP_OUTLIER_NEIGHBOUR_RATIO * np.median(sizes[neighbours], axis=1)
