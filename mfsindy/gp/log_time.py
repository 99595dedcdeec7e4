"""Series that are sampled over decades of time, for which no one length scale can serve."""

from collections.abc import Sequence

import numpy as np
from sympy.functions.combinatorial.numbers import stirling
from torch import Tensor

from mfsindy.data.observations import Orders, Samples
from mfsindy.gp.covariance import Operator


def offset_for(runs: Sequence[Samples]) -> float | None:
    """The δ with which log(time since the first sample + δ) is the most even, if that is far more even."""
    elapsed = [np.unique(samples.coords) - samples.coords[0, 0] for samples in runs[:50]]
    elapsed = [times for times in elapsed if len(times) > 2]
    if not elapsed:
        return None

    def unevenness(offset: float) -> float:
        return float(np.mean([np.log(np.diff(np.log1p(times / offset))).std() for times in elapsed]))

    offsets = np.median([times[1] for times in elapsed]) * np.logspace(-1, 3, 17)
    best, plain = min(offsets, key=unevenness), unevenness(1e6 * max(times[-1] for times in elapsed))
    return float(best) if plain > max(1, 2 * unevenness(best)) else None


def warped(samples: Samples, offset: float) -> Samples:
    return Samples(np.log1p((samples.coords - samples.coords[0]) / offset), samples.values)


def inputs(elapsed: Tensor, offset: float, orders: Sequence[Orders]) -> tuple[Tensor, list[Operator]]:
    """The logarithms (n, 1), and the derivatives in time as sums of those in the logarithm."""
    age = (elapsed + offset).clamp_min(1e-3 * offset)
    operators: list[Operator] = [
        {(k,): int(stirling(n, k, kind=1, signed=True)) / age[:, 0] ** n for k in range(n > 0, n + 1)}
        for (n,) in orders
    ]
    return (age / offset).log(), operators
