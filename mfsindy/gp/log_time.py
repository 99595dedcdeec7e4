"""Gaussian processes in the logarithm of time, for series that are sampled over decades of time.

No one length scale can serve such a series. Its input becomes s = log(1 + t/δ), where t is the time since the
run's first sample, and the offset δ is chosen so that the samples are evenly spaced in s. Derivatives follow
from dⁿ/dtⁿ = (t + δ)⁻ⁿ Σₖ S(n, k) dᵏ/dsᵏ, where S are the signed Stirling numbers of the first kind.
"""

from collections.abc import Sequence

import numpy as np
from sympy.functions.combinatorial.numbers import stirling
from torch import Tensor

from mfsindy.data.observations import Orders, Samples
from mfsindy.gp.covariance import Operator
from mfsindy.tuning import (
    GP_INSPECTED_RUNS,
    GP_LOG_TIME_LEAST_ARGUMENT,
    GP_LOG_TIME_LEAST_UNEVENNESS,
    GP_LOG_TIME_OFFSET_DECADES,
    GP_LOG_TIME_OFFSETS,
    GP_LOG_TIME_UNEVENNESS_RATIO,
)


def choose_offset(runs: Sequence[Samples]) -> float | None:
    """Return the δ that spaces the samples most evenly, or None unless that is far more even than in t."""
    elapsed = [np.unique(samples.coords) - samples.coords[0, 0] for samples in runs[:GP_INSPECTED_RUNS]]
    elapsed = [times for times in elapsed if len(times) > 2]
    if not elapsed:
        return None

    def unevenness(offset: float) -> float:
        """Return the standard deviation of the logarithms of the steps in s, averaged over the runs."""
        return float(np.mean([np.log(np.diff(np.log1p(times / offset))).std() for times in elapsed]))

    first_step = np.median([times[1] for times in elapsed])
    best = min(first_step * np.logspace(*GP_LOG_TIME_OFFSET_DECADES, GP_LOG_TIME_OFFSETS), key=unevenness)
    # With an offset far beyond the last time, s is proportional to t.
    in_plain_time = unevenness(1e6 * max(times[-1] for times in elapsed))
    if in_plain_time > max(GP_LOG_TIME_LEAST_UNEVENNESS, GP_LOG_TIME_UNEVENNESS_RATIO * unevenness(best)):
        return float(best)
    return None


def transform_samples(samples: Samples, offset: float) -> Samples:
    """Return the samples with s in place of their times."""
    return Samples(np.log1p((samples.coords - samples.coords[0]) / offset), samples.values)


def inputs_and_operators(
    elapsed: Tensor, offset: float, orders: Sequence[Orders]
) -> tuple[Tensor, list[Operator]]:
    """Return s (n, 1) at the times t in `elapsed`, and each derivative in t as a sum of those in s."""
    shifted = (elapsed + offset).clamp_min(GP_LOG_TIME_LEAST_ARGUMENT * offset)
    operators: list[Operator] = []
    for (n,) in orders:
        lowest = 1 if n > 0 else 0  # S(n, 0) is zero for any n > 0
        numbers = {k: int(stirling(n, k, kind=1, signed=True)) for k in range(lowest, n + 1)}
        operators.append({(k,): number / shifted[:, 0] ** n for k, number in numbers.items()})
    return (shifted / offset).log(), operators
