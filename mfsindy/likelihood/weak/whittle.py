"""What both estimates of the noise need to maximise Whittle's likelihood.

Whittle's likelihood (Whittle 1953) takes the coefficients z_k of a field in a basis of waves as independent:

    deviance = Σ_k log S_k + z_k²/S_k,

where S_k is the variance that the noise model gives to z_k. A few thousand coefficients determine the noise,
so only a subsample is used. `noise_from_samples` applies this to the samples' cosine transform, and
`noise_from_residuals` to a law's weak residuals.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from mfsindy.data.observations import Array
from mfsindy.likelihood.weak.noise import GridNoise
from mfsindy.tuning import (
    WEAK_WHITTLE_COEFFICIENTS,
    WEAK_WHITTLE_DEVIANCE_TOLERANCE,
    WEAK_WHITTLE_DIFFERENCE_STEP,
    WEAK_WHITTLE_GRADIENT_TOLERANCE,
    WEAK_WHITTLE_STRIDE_OFFSET,
)

STATED_CORRELATION = "slow"
"""The word that stands for correlated noise in `Problem.stated_noise`."""


class Range(NamedTuple):
    """The starting value and the bounds of one positive parameter."""

    start: float
    lower: float
    upper: float


Ranges = dict[str, list[Range]]
"""For each field of `GridNoise` that is to be fitted, the range of each of its entries."""


def fit_noise(
    deviance: Callable[[GridNoise], float], noise: GridNoise, ranges: Ranges
) -> tuple[float, GridNoise]:
    """Return the least deviance within the ranges, and the noise that has it. Other fields keep their values.

    The ranges of the variances are for the states alone. The inputs' noise keeps its proportion to theirs.
    """
    start, *bounds = np.log([entry for entries in ranges.values() for entry in entries]).T
    ends = np.cumsum([len(entries) for entries in ranges.values()])[:-1]

    def noise_at(logarithms: Array) -> GridNoise:
        changes: dict[str, Any] = {}
        for name, values in zip(ranges, np.split(np.exp(logarithms), ends)):
            if name == "variances":
                factor = np.exp(np.mean(np.log(values / noise.variances[: len(values)])))
                changes[name] = np.r_[values, factor * noise.variances[len(values) :]]
            elif np.ndim(getattr(noise, name)):
                changes[name] = values
            else:
                changes[name] = float(values[0])
        return replace(noise, **changes)

    # The optimiser's tolerances apply to the change of the deviance, in units of its sampling error.
    initial = deviance(noise_at(start))
    unit = math.sqrt(WEAK_WHITTLE_COEFFICIENTS)
    result = minimize(
        lambda logarithms: (deviance(noise_at(logarithms)) - initial) / unit,
        start,
        method="L-BFGS-B",
        bounds=np.transpose(bounds),
        options={
            "ftol": WEAK_WHITTLE_DEVIANCE_TOLERANCE,
            "gtol": WEAK_WHITTLE_GRADIENT_TOLERANCE,
            "eps": WEAK_WHITTLE_DIFFERENCE_STEP,
        },
    )
    return initial + result.fun * unit, noise_at(result.x)


def subsample(indices: Array, count: float) -> Array:
    """Return about `count` of the indices, evenly spaced, or all of them if there are no more."""
    if len(indices) <= count:
        return indices
    stride = len(indices) / count + WEAK_WHITTLE_STRIDE_OFFSET
    return indices[np.arange(0, len(indices), stride).astype(int)]
